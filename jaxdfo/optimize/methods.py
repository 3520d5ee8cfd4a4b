"""The methods, by the names that users give."""

from jaxdfo.kernels.optimizer.auto.method import Auto
from jaxdfo.kernels.optimizer.method import Method
from jaxdfo.kernels.optimizer.paper.method import Paper

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "l1": Paper("l1"),
    "frobenius": Paper("frobenius"),
}
