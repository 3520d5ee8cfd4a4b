"""Dense algebra and branching that stay quick on small matrices, and batch well on a GPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# Blocks this small go to LAPACK. Smaller leaves run a little faster and compile much slower.
_LEAF = 64
# Rare work is done for this share of a batch at a time. Less wastes less, and launches more often.
_RARE_SHARE = 1 / 8
# A GPU's library forms the Q of larger matrices one at a time.
_LARGEST_BATCHED_Q = 128


def library(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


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
    """A Gram matrix that is safe to factor. Vectors that are not `used` are zero, and get a 1.

    The others' diagonal grows by the share `ridge`. That keeps the factor of dependent vectors
    finite, and biases a solve by about as much.
    """
    return add_diagonal(gram, jnp.where(used, ridge * or_one(jnp.diagonal(gram)), 1))


def whitener(gram: Array, ridge: float, used: Array | bool = True, splits: int = 2) -> Array:
    """The W that makes the used vectors orthonormal and the others zero, from their Gram matrix."""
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


def rarely(condition: Array, rare: Callable[[], T], usual: Callable[[], T]) -> T:
    """`lax.cond`, for a branch that few problems take.

    Under `vmap`, `lax.cond` runs both branches for every lane. This runs the usual one for all, and
    then gathers the lanes that need the rare one, a small group at a time. Both branches are traced
    first, since `custom_vmap` must be given the arrays that they close over as arguments.
    """
    rare_trace, shapes = jax.make_jaxpr(rare, return_shape=True)()
    usual_trace = jax.make_jaxpr(usual)()
    run_rare = functools.partial(jax.core.eval_jaxpr, rare_trace.jaxpr)
    run_usual = functools.partial(jax.core.eval_jaxpr, usual_trace.jaxpr)

    @custom_vmap
    def branch(condition: Array, for_rare: list, for_usual: list) -> list:
        return lax.cond(condition, lambda: run_rare(for_rare), lambda: run_usual(for_usual))

    @branch.def_vmap
    def gathered(size: int, batched: Any, condition: Array, for_rare: list, for_usual: list) -> Any:
        rare_axes, usual_axes = ([0 if own else None for own in part] for part in batched[1:])
        group = max(int(size * _RARE_SHARE), min(size, 2))

        def next_group(carry: tuple[Array, list]) -> tuple[Array, list]:
            waiting, results = carry
            lanes = jnp.argsort(~waiting)[:group]
            taken = [a[lanes] if own else a for a, own in zip(for_rare, batched[1], strict=True)]
            found = jax.vmap(run_rare, (rare_axes,), axis_size=group)(taken)
            lanes = jnp.where(waiting[lanes], lanes, size)
            results = [a.at[lanes].set(b, mode="drop") for a, b in zip(results, found, strict=True)]
            return waiting.at[lanes].set(False, mode="drop"), results

        results = jax.vmap(run_usual, (usual_axes,), axis_size=size)(for_usual)
        first = jnp.broadcast_to(condition, size), results
        results = lax.while_loop(lambda carry: carry[0].any(), next_group, first)[1]
        return results, [True] * len(results)

    results = branch(condition, rare_trace.consts, usual_trace.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def householder_qr(matrix: Array, *, square: bool, pivoting: bool) -> tuple[Array, Array, Array]:
    """Q, R and the order of the columns, with no library call, so that any batch runs as one."""
    rows, size = len(matrix), min(matrix.shape)

    def reflect(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, reflectors, chosen_at = carry
        below = jnp.arange(rows) >= step
        squares = jnp.where(chosen_at == size, jnp.sum((rest * below[:, None]) ** 2, axis=0), -1)
        column = jnp.argmax(squares).astype(step.dtype) if pivoting else step
        v = rest[:, column] * below
        v /= or_one(jnp.abs(v).max())
        v = v.at[step].add(jnp.where(v[step] < 0, -1, 1) * norm(v))
        v /= or_one(norm(v))
        rest -= 2 * jnp.outer(v, v @ rest)
        return rest, reflectors.at[step].set(v), chosen_at.at[column].set(step)

    unused = jnp.full(matrix.shape[1], size, jnp.int32)
    start = matrix, jnp.zeros((size, rows), matrix.dtype), unused
    rest, reflectors, chosen_at = lax.fori_loop(jnp.int32(0), jnp.int32(size), reflect, start)
    # The product of the reflections is I - VᵀTV, where T⁻¹ is the upper part of VVᵀ, with halves.
    inverse = add_diagonal(jnp.triu(reflectors @ reflectors.T, 1), 0.5)
    width = rows if square else size
    mixed = lax.linalg.triangular_solve(inverse, reflectors[:, :width], left_side=True)
    order = jnp.argsort(chosen_at).astype(jnp.int32)
    rotation = jnp.eye(rows, width, dtype=matrix.dtype) - reflectors.T @ mixed
    return rotation, jnp.triu(rest[:width, order]), order


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """`jnp.linalg.qr`, in a form that a GPU can run on a whole batch at any size."""

    def by_library() -> tuple[Array, Array]:
        return tuple(jnp.linalg.qr(matrix))  # type: ignore[return-value]

    if len(matrix) <= _LARGEST_BATCHED_Q:
        return by_library()
    by_reflections = functools.partial(householder_qr, matrix, square=False, pivoting=False)
    return lax.platform_dependent(cpu=by_library, default=lambda: by_reflections()[:2])


def zeros_unless(condition: Array | bool, compute: Callable[[], T]) -> T:
    """`compute()`, or zeros of its shape.

    On a CPU only a branch stops fusion. So a condition that always holds, unknown to the compiler,
    keeps XLA from repeating the work inside each loop that uses its result.
    """
    return lax.cond(
        condition, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    )
