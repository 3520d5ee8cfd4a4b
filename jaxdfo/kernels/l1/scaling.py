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
