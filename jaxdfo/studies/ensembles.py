"""The random matrices. Each is a function of a trial's key, in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxdfo.studies import threefry


class Ensemble(NamedTuple):
    label: str
    entries: Callable[[Any, int, int], Any]  # (key, rows, width) -> (rows, width)
    points: bool  # the entries are sample points, and the matrix is ψ of them


def _independent(distribution: Callable[[Any], Any]) -> Callable[[Any, int, int], Any]:
    return lambda key, rows, width: distribution(threefry.bits(key, range(rows), width))


ENSEMBLES = {
    "psi": Ensemble("ψ on the cube", _independent(threefry.uniform), True),
    "gaussian": Ensemble("Gaussian", _independent(threefry.normal), False),
}
