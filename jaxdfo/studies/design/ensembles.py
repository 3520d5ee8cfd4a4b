"""The random matrices, in NumPy or in JAX, and the random supports: functions of a trial's key."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.runtime.precision import float64, real_array
from jaxdfo.studies.design import generator

Generator = Callable[[np.random.Generator, int, int], Any]

# A product of another shape may round differently.
_SAME_ROWS = 1e-14


class Ensemble(NamedTuple):
    label: str
    entries: Callable[[Any, int, int], Any]  # (key, rows, width) -> (rows, width)
    points: bool  # the entries are sample points, and the matrix is a basis at them


def _independent(distribution: Callable[[Any], Any]) -> Callable[[Any, int, int], Any]:
    return lambda key, rows, width: distribution(generator.bits(key, range(rows), width))


def _round(dropped: int) -> Callable[[Any, int, int], Any]:
    """Uniform on a sphere; with two more coordinates drawn and dropped, uniform in a ball.

    The radius gives each coordinate the variance that it has on the cube, 1/3.
    """

    def entries(key: Any, rows: int, n: int) -> Any:
        normal = generator.normal(generator.bits(key, range(rows), n + dropped))
        squares = (normal * normal).sum(axis=-1, keepdims=True)
        return normal[..., :n] * ((n + dropped) / 3 / squares) ** 0.5

    return entries


ENSEMBLES = {
    "psi": Ensemble("the cube", _independent(generator.uniform), True),
    "ball": Ensemble("the ball", _round(2), True),
    "sphere": Ensemble("the sphere", _round(0), True),
    "gaussian": Ensemble("Gaussian", _independent(generator.normal), False),
    "rademacher": Ensemble("Rademacher", _independent(generator.sign), False),
}


def generate(function: Generator, key: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The user's matrix for one trial."""
    rng = np.random.Generator(np.random.Philox(key=int(key[0]) << 32 | int(key[1])))
    with float64():  # the same on every thread, and in `draw_trial`
        matrix = np.array(real_array("the ensemble's matrix", function(rng, rows, columns)), float)
    if matrix.shape != (rows, columns):
        raise ValueError(
            f"ensemble(rng, {rows}, {columns}) returned shape {matrix.shape}: "
            f"it must return a matrix of shape {(rows, columns)}"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("the ensemble returned NaN or infinity: every entry must be finite")
    return matrix


def generate_nested(
    function: Generator, key: np.ndarray, fewest: int, rows: int, columns: int
) -> np.ndarray:
    """The same, after a check that the matrix of `fewest` rows is the top of this one."""
    matrix = generate(function, key, rows, columns)
    if fewest < rows:
        top = generate(function, key, fewest, columns)
        if np.abs(top - matrix[:fewest]).max() > _SAME_ROWS * np.abs(top).max():
            raise ValueError(
                f"the ensemble cannot be nested: its matrix of {fewest} rows is not the top of its "
                f"matrix of {rows}. Draw row by row, with no scaling that depends on their number, "
                "or leave out nested"
            )
    return matrix


def name_of(function: Generator, columns: int) -> str:
    """Its name and a digest of one draw, since two generators may well share a name."""
    first, again = (generate(function, np.zeros(2), min(columns, 8), columns) for _ in range(2))
    if not np.array_equal(first, again):
        raise ValueError(
            "the ensemble gave two matrices for one seed: draw only from the `rng` that it is given"
        )
    digest = zlib.crc32(first.astype("<f4").tobytes())
    return f"{getattr(function, '__name__', type(function).__name__)}#{digest:08x}"


def _diagonal(n: int, sparsity: int) -> np.ndarray:
    row, column = np.triu_indices(n)
    return row != column


def _banded(n: int, sparsity: int) -> np.ndarray:
    row, column = np.triu_indices(n)
    return column - row


def _arrowhead(n: int, sparsity: int) -> np.ndarray:
    row, column = np.triu_indices(n)
    return np.where(row == column, 0, n - column)


def _block(n: int, sparsity: Any) -> Any:
    """The diagonal, then one block after another, of the smallest size that has room."""
    (row, column), k = np.triu_indices(n), np.arange(1, n + 1)
    room = (n // k) * k * (k + 1) + (n % k) * (n % k + 1)
    size = 1 + (2 * sparsity > room).sum()
    inside = row // size == column // size
    return (inside * (1 + row // size) + ~inside * (n + 1)) * (row != column)


# (n, sparsity) -> a tier for each of the n(n+1)/2 entries. The support fills the lowest tier
# first, and takes a random part of the last tier that it reaches.
PATTERNS: dict[str, Callable[[int, Any], Any]] = {
    "random": lambda n, sparsity: np.zeros(1, int),
    "diagonal": _diagonal,
    "banded": _banded,
    "arrowhead": _arrowhead,
    "block": _block,
}


def support_ranks(words: Any, tiers: Any) -> Any:
    """Random words -> distinct numbers, whose lowest are the support."""
    # The column in the lowest bits breaks ties, so that every library picks the same entries.
    columns = np.arange(len(words), dtype=np.uint64)
    return (words >> 6).astype(np.uint64) << 26 | tiers.astype(np.uint64) << 52 | columns
