"""Make a matrix fit to solve with: bring it to scale, and find its independent columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import householder_qr, or_one

# Evaluating Ax - b is good to about this many roundings of its terms.
ROUNDINGS = 4


class Scaled(NamedTuple):
    """matrix = rows · A · columns. Its solution times `columns` solves the original problem."""

    matrix: Array
    rows: Array  # (p,)
    columns: Array  # (q,)


def lengths(matrix: Array, axis: int) -> Array:
    """2-norms that neither overflow nor underflow."""
    largest = or_one(jnp.max(jnp.abs(matrix), axis=axis, keepdims=True, initial=0))
    return jnp.squeeze(largest, axis) * jnp.sqrt(jnp.sum((matrix / largest) ** 2, axis=axis))


def length(vector: Array) -> Array:
    return lengths(vector, axis=0)


def equilibrate(A: Array, weights: Array, *, each_row: bool) -> Scaled:
    """Absorb the weights, where zero marks a free column, and bring the rows to length 1.

    Without `each_row` all rows get one factor, which keeps the shape of a ball around b.
    """
    free = weights == 0
    columns = 1 / or_one(weights)
    weighted = A * columns
    peaks = jnp.max(jnp.abs(weighted), axis=1)
    peaks = jnp.where((peaks > 0) & each_row, peaks, or_one(jnp.max(peaks)))
    squares = (weighted * (1 / peaks)[:, None]) ** 2

    # A free column may have any length, so it gets that of the others, and cannot drown them.
    sizes = jnp.sqrt(jnp.sum(squares, axis=0))
    typical = jnp.sum(sizes * ~free) / or_one(jnp.sum(~free)).astype(A.dtype)
    stretch = jnp.where(free, or_one(typical) / or_one(sizes), 1)
    sizes = jnp.sqrt(squares @ stretch**2)
    rows = 1 / (peaks * jnp.where((sizes > 0) & each_row, sizes, or_one(jnp.max(sizes))))
    return Scaled(weighted * stretch * rows[:, None], rows, columns * stretch)


def rank_cutoff(dtype: jnp.dtype) -> float:
    """What is left of a vector of length 1 counts as rounding error below this."""
    return float(jnp.finfo(dtype).eps) ** 0.8


class PivotedQR(NamedTuple):
    """A largest set of independent columns of a p × m matrix M, from a pivoted QR.

    With k = min(p, m), M[:, chosen] · inverse = rotation[:, :k] · kept.
    """

    rotation: Array  # (p, p) and orthogonal, or its first k columns
    chosen: Array  # (k,): columns, the most independent first
    inverse: Array  # (k, k), upper triangular, and zero beyond the rank
    kept: Array  # (k,): true up to the rank

    @classmethod
    def of(cls, matrix: Array, cutoff: Array | float, *, square: bool = True) -> "PivotedQR":
        # A GPU has no pivoted QR of its own, and would send every matrix to the host.
        rotation, triangle, order = lax.platform_dependent(
            cpu=lambda: tuple(lax.linalg.qr(matrix, pivoting=True, full_matrices=square)),
            default=lambda: householder_qr(matrix, square=square, pivoting=True),
        )
        size = min(matrix.shape)
        triangle, identity = triangle[:size, :size], jnp.eye(size, dtype=matrix.dtype)
        kept = jnp.cumsum(jnp.abs(jnp.diagonal(triangle)) <= cutoff) == 0
        triangle = jnp.where(kept, triangle, identity)
        inverse = lax.linalg.triangular_solve(triangle, identity, left_side=True)
        return cls(rotation, order[:size], inverse * kept, kept)
