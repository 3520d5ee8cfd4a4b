"""What is to be minimised. The drivers know a function's outputs only through its goal."""

from dataclasses import dataclass
from typing import Any, Protocol

from jaxdfo.kernels.optimizer.auto.method import Auto
from jaxdfo.kernels.optimizer.method import Method
from jaxdfo.kernels.optimizer.paper.method import Paper

METHODS: dict[str, Method] = {"auto": Auto(), "l1": Paper("l1"), "frobenius": Paper("frobenius")}


class Goal(Protocol):
    """A frozen dataclass, static under `jit`."""

    @property
    def outputs(self) -> int:
        """How many numbers one evaluation gives."""

    def merit(self, outputs: Any) -> Any:
        """(..., outputs) -> (...), in NumPy or JAX. Lower is better, and NaN or +inf a failure."""

    def method(self, name: str) -> Method:
        """The method of this name, with the model that it should minimise for this goal."""


@dataclass(frozen=True)
class PlainValue:
    """The one output is the merit, and the model is of that."""

    outputs = 1

    def merit(self, outputs: Any) -> Any:
        return outputs[..., 0]

    def method(self, name: str) -> Method:
        return METHODS[name]
