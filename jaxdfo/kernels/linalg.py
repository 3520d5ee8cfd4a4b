"""Dense algebra and branching that stay quick on small matrices, and batch well on a GPU."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# Blocks this small go to LAPACK. Smaller leaves run a little faster and compile much slower.
_LEAF = 64


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))


def or_one(divisor: Array) -> Array:
    """The divisor with its zeros replaced by ones."""
    return jnp.where(divisor == 0, 1, divisor)


def inverse_cholesky(matrix: Array, splits: int = 2) -> Array:
    """The lower triangular W with WᵀW = matrix⁻¹; NaN unless the matrix is positive definite.

    At a few hundred rows a matrix product is ten times as efficient as a triangular solve, so
    the matrix is halved up to `splits` times, and the halves are joined by products.
    """
    size = len(matrix)
    if size <= _LEAF or splits == 0:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        identity = jnp.eye(size, dtype=matrix.dtype)
        return lax.linalg.triangular_solve(factor, identity, lower=True, transpose_a=True).T
    half = size // 2
    top = inverse_cholesky(matrix[:half, :half], splits - 1)
    coupling = matrix[half:, :half] @ top.T
    bottom = inverse_cholesky(matrix[half:, half:] - coupling @ coupling.T, splits - 1)
    zeros = jnp.zeros((half, size - half), matrix.dtype)
    return jnp.block([[top, zeros], [-bottom @ (coupling @ top), bottom]])


def add_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, 0)


def ridged(gram: Array, ridge: float, used: Array | bool) -> Array:
    """A Gram matrix made safe to factor: vectors that are not `used` are zero, and get a 1.

    The others' diagonal grows by the share `ridge`. That keeps the factor of dependent vectors
    finite, and biases a solve by about as much.
    """
    return add_diagonal(gram, jnp.where(used, ridge * or_one(jnp.diagonal(gram)), 1))


def whitener(gram: Array, ridge: float, used: Array | bool = True, splits: int = 2) -> Array:
    """The one Gram factor: the W that makes the used vectors orthonormal, and the others zero."""
    return inverse_cholesky(ridged(gram, ridge, used), splits) * used


def first_indices(mask: Array, capacity: int) -> tuple[Array, Array]:
    """The positions of the first `capacity` true entries, and which of those slots are in use."""
    seen = jnp.cumsum(mask, dtype=jnp.int32)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    positions = jnp.sum(seen <= slots[:, None], axis=1, dtype=jnp.int32)
    return jnp.minimum(positions, len(mask) - 1), slots < seen[-1]


@custom_vmap
def in_any_lane(condition: Array) -> Array:
    """The condition or, under `vmap`, whether it holds anywhere in the batch.

    A branch on a batched condition runs both ways, and a loop on one copies all that it carries.
    """
    return condition


@in_any_lane.def_vmap
def _in_any_lane_of_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_lane(condition.any()), False
