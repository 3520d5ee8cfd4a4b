"""What is to be minimised. The drivers know a function's outputs only through its goal."""

from dataclasses import dataclass
from typing import Any

from jaxdfo.kernels.optimizer.auto.method import Auto
from jaxdfo.kernels.optimizer.method import Method
from jaxdfo.kernels.optimizer.paper.method import Paper

METHODS: dict[str, Method] = {"auto": Auto(), "l1": Paper("l1"), "frobenius": Paper("frobenius")}


@dataclass(frozen=True)
class Goal:
    """A plain value: the one output is the merit. Other goals override this, and stay hashable."""

    outputs = 1  # numbers in one evaluation

    def merit(self, outputs: Any) -> Any:
        """(..., outputs) -> (...), in NumPy or JAX. Lower is better, and NaN or +inf a failure."""
        return outputs[..., 0]

    def method(self, name: str) -> Method:
        """The method of this name, with the model that it should minimise for this goal."""
        return METHODS[name]
