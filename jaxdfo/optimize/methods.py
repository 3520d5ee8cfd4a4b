"""The methods, by the names that users give."""

from jaxdfo.kernels.learned.method import Auto
from jaxdfo.kernels.trust_region.method import Method
from jaxdfo.kernels.trust_region.paper import Paper

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "l1": Paper("l1"),
    "frobenius": Paper("frobenius"),
}
