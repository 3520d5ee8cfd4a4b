"""The random matrices. Each is a function of a trial's key, in NumPy or in JAX."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.runtime.precision import float64, real_array
from jaxdfo.studies import threefry

Generator = Callable[[np.random.Generator, int, int], Any]


class Ensemble(NamedTuple):
    label: str
    entries: Callable[[Any, int, int], Any]  # (key, rows, width) -> (rows, width)
    points: bool  # the entries are sample points, and the matrix is a basis at them


def _independent(distribution: Callable[[Any], Any]) -> Callable[[Any, int, int], Any]:
    return lambda key, rows, width: distribution(threefry.bits(key, range(rows), width))


def _round(dropped: int) -> Callable[[Any, int, int], Any]:
    """Uniform on a sphere; with two more coordinates drawn and dropped, uniform in a ball.

    The radius gives each coordinate the variance that it has on the cube, 1/3.
    """

    def entries(key: Any, rows: int, n: int) -> Any:
        normal = threefry.normal(threefry.bits(key, range(rows), n + dropped))
        squares = (normal * normal).sum(axis=-1, keepdims=True)
        return normal[..., :n] * ((n + dropped) / 3 / squares) ** 0.5

    return entries


ENSEMBLES = {
    "psi": Ensemble("the cube", _independent(threefry.uniform), True),
    "ball": Ensemble("the ball", _round(2), True),
    "sphere": Ensemble("the sphere", _round(0), True),
    "gaussian": Ensemble("Gaussian", _independent(threefry.normal), False),
    "rademacher": Ensemble("Rademacher", _independent(threefry.sign), False),
}


def generate(generator: Generator, key: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The user's matrix for one trial."""
    rng = np.random.Generator(np.random.Philox(key=int(key[0]) << 32 | int(key[1])))
    with float64():  # the same on every thread, and in `draw_trial`
        matrix = np.array(real_array("the ensemble's matrix", generator(rng, rows, columns)), float)
    if matrix.shape != (rows, columns):
        raise ValueError(
            f"ensemble(rng, {rows}, {columns}) returned shape {matrix.shape}: "
            f"it must return a matrix of shape {(rows, columns)}"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("the ensemble returned NaN or infinity: every entry must be finite")
    return matrix


def name_of(generator: Generator, columns: int) -> str:
    """Its name and a digest of one draw, since two generators may well share a name."""
    first, again = (generate(generator, np.zeros(2), min(columns, 8), columns) for _ in range(2))
    if not np.array_equal(first, again):
        raise ValueError(
            "the ensemble gave two matrices for one seed: draw only from the `rng` that it is given"
        )
    digest = zlib.crc32(first.astype("<f4").tobytes())
    return f"{getattr(generator, '__name__', type(generator).__name__)}#{digest:08x}"
