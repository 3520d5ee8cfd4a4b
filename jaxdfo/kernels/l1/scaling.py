"""Rescale a problem so that its weights are all 1 and its size no longer matters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one


class Scaled(NamedTuple):
    """matrix = rows · A · columns. Its solution times `columns` solves the original problem."""

    matrix: Array
    rows: Array  # (p,)
    columns: Array  # (q,)


def lengths(matrix: Array, axis: int) -> Array:
    """2-norms that neither overflow nor underflow."""
    largest = or_one(jnp.max(jnp.abs(matrix), axis=axis, keepdims=True, initial=0))
    return jnp.squeeze(largest, axis) * jnp.sqrt(jnp.sum((matrix / largest) ** 2, axis=axis))


def equilibrate(A: Array, weights: Array, *, each_row: bool) -> Scaled:
    """Absorb the weights, where zero marks a free column, and bring the rows to length 1.

    Without `each_row` all rows get one factor, which keeps the shape of a ball around b.
    """
    free = weights == 0
    columns = 1 / or_one(weights)

    def row_factors(matrix: Array) -> Array:
        sizes = lengths(matrix, axis=1)
        largest = or_one(jnp.max(sizes, initial=0))
        return 1 / jnp.where((sizes > 0) & each_row, sizes, largest)

    # A free column may have any length, so it gets that of the others, and cannot drown them.
    rows = row_factors(A * jnp.where(free & ~free.all(), 0, columns))
    sizes = lengths(A * columns * rows[:, None], axis=0)
    typical = jnp.sum(sizes * ~free) / or_one(jnp.sum(~free)).astype(A.dtype)
    columns = jnp.where(free, or_one(typical) / or_one(sizes), columns)
    rows = row_factors(A * columns)
    return Scaled(A * columns * rows[:, None], rows, columns)
