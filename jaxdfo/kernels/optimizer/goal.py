"""What is to be minimised. The drivers know a function's outputs only through its goal."""

from dataclasses import dataclass
from typing import Any

from jaxdfo.kernels.optimizer.auto.method import Auto
from jaxdfo.kernels.optimizer.many.method import Sketching
from jaxdfo.kernels.optimizer.many.surrogate import Constraints, Residuals
from jaxdfo.kernels.optimizer.method import Method
from jaxdfo.kernels.optimizer.paper.method import Paper

METHODS: dict[str, Method] = {"auto": Auto(), "l1": Paper("l1"), "frobenius": Paper("frobenius")}


@dataclass(frozen=True)
class Goal:
    """A plain value: the one output is the merit. Other goals override this, and stay hashable."""

    def merit(self, outputs: Any) -> Any:
        """(..., outputs) -> (...), in NumPy or JAX. Lower is better, and NaN or +inf a failure."""
        return outputs[..., 0]

    def method(self, name: str) -> Method:
        """The method of this name, with the model that it should minimise for this goal."""
        return METHODS[name]


@dataclass(frozen=True)
class SumOfSquares(Goal):
    sparse: bool  # whether to look for a sparse Jacobian

    def merit(self, outputs: Any) -> Any:
        return outputs.__array_namespace__().einsum("...i,...i", outputs, outputs) / 2

    def method(self, name: str) -> Method:
        return Sketching() if self.sparse else Auto(surrogate=Residuals(), sides=1)


@dataclass(frozen=True)
class ConstrainedValue(Goal):
    """The first output is the value. The core ranks points by their violation, then by that."""

    def merit(self, outputs: Any) -> Any:
        library = outputs.__array_namespace__()
        is_finite = library.isfinite(outputs[..., 1:]).all(-1)
        return library.where(is_finite, outputs[..., 0], library.nan)

    def method(self, name: str) -> Method:
        return Auto(surrogate=Constraints(), sides=1)
