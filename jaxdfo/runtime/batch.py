"""The batch driver's host half: broadcast the problems, cut them into chunks, collect results."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.runtime import machine, workers
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.lanes import Solver, solve_chunk

# A CPU chunk is this many bytes of input at most: large enough to hide the cost of a call.
_CPU_CHUNK_BYTES = 2**22
_CPU_CHUNK = 256
# Lanes beyond this no longer fill a GPU any better, and lengthen the tail of a chunk.
_MOST_LANES = 2048
_CHUNK_PER_LANE = 8

_prepare = compiled(lambda solver, matrix: solver.prepare(matrix), static=1)


class Plan(NamedTuple):
    lanes: int  # problems in flight on one device
    chunk: int  # problems per call


def plan(input_bytes: int, working_bytes: int) -> Plan:
    """Size the batches from what one problem takes to state and to solve.

    The number of problems plays no part, so another batch size needs no new compilation.
    """
    if machine.on_cpu():
        return Plan(1, min(max(_CPU_CHUNK_BYTES // max(input_bytes, 1), 1), _CPU_CHUNK))
    budget = machine.device_memory(jax.local_devices()[0]) // 2
    affordable = max(budget // (working_bytes + _CHUNK_PER_LANE * input_bytes), 1)
    lanes = min(2 ** int(math.log2(affordable)), _MOST_LANES)
    return Plan(lanes, _CHUNK_PER_LANE * lanes)


def solve_padded(solver: Solver, sizes: Plan, shared: Any, matrices: Any, problems: Any) -> Any:
    """Solve up to a chunk of problems, given and returned as NumPy arrays."""
    count = len(jax.tree.leaves(problems)[0])

    def pad(leaf: np.ndarray) -> np.ndarray:
        if count == sizes.chunk:
            return leaf
        padded = np.zeros((sizes.chunk, *leaf.shape[1:]), leaf.dtype)
        padded[:count] = leaf
        return padded

    inputs = jax.tree.map(pad, (matrices, problems))
    results = solve_chunk(solver, sizes.lanes, shared, *inputs, np.int32(count))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)


class Batched:
    """An argument whose last `axes` axes belong to one problem. The others are batch axes."""

    def __init__(self, name: str, array: Any, axes: int) -> None:
        self.name, self.array = name, array
        self.batch_shape = array.shape[: array.ndim - axes]
        self.own_shape = array.shape[array.ndim - axes :]

    def rows(self, shape: tuple[int, ...], indices: Any) -> np.ndarray:
        """Some problems of the flattened batch, without copying the others."""
        shape = shape or (1,)
        return np.broadcast_to(self.array, shape + self.own_shape)[np.unravel_index(indices, shape)]

    def flattened(self, shape: tuple[int, ...]) -> jax.Array:
        everything = jnp.broadcast_to(self.array, shape + self.own_shape)
        return everything.reshape(math.prod(shape), *self.own_shape)


def batch_shape(*trees: Any) -> tuple[int, ...]:
    arguments = jax.tree.leaves(trees)
    try:
        return np.broadcast_shapes(*(argument.batch_shape for argument in arguments))
    except ValueError:
        shapes = ", ".join(f"{a.name} has {a.batch_shape}" for a in arguments if a.batch_shape)
        raise ValueError(
            f"the batch axes do not broadcast ({shapes}): make them equal, or 1"
        ) from None


def solve_batch(
    solver: Solver, matrix: Any, problem: Any, *, working_bytes: int, traced: bool
) -> Any:
    """Solve every problem of a batch. `matrix` and `problem` are pytrees of `Batched`.

    A matrix without batch axes is prepared once. Results have the batch's shape in front: JAX
    arrays inside the caller's trace, and otherwise NumPy arrays, computed on every core.
    """
    shape = batch_shape(matrix, problem)
    count = math.prod(shape)
    machine.require_memory(working_bytes, "one problem of this size", "make it smaller")
    shared = None
    if count > 1 and math.prod(batch_shape(matrix)) == 1:
        single = jax.tree.map(lambda a: a.array.reshape(a.own_shape), matrix)
        shared, matrix = _prepare(solver, single), None
    each = sum(8 * math.prod(a.own_shape) for a in jax.tree.leaves((matrix, problem)))
    sizes = plan(each, working_bytes)
    if traced:
        inputs = jax.tree.map(lambda a: a.flattened(shape), (matrix, problem))
        if count == 0:
            inputs = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), inputs)
        results = solve_chunk(solver, min(sizes.lanes, max(count, 1)), shared, *inputs, count)
    else:
        sizes = sizes if count > 1 else Plan(1, 1)
        results = _solve_on_host(solver, sizes, shared, (matrix, problem), working_bytes, shape)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), results)


def _solve_on_host(
    solver: Solver, sizes: Plan, shared: Any, inputs: Any, working_bytes: int, shape: tuple
) -> Any:
    count = math.prod(shape)

    def solve(indices: np.ndarray) -> tuple[np.ndarray, Any]:
        chunk = jax.tree.map(lambda argument: argument.rows(shape, indices), inputs)
        return indices, solve_padded(solver, sizes, shared, *chunk)

    if count <= 1:
        with workers.one_blas_thread():
            return solve(np.arange(count))[1]
    shared = jax.device_get(shared)  # so that each worker can take it to its own device
    threads = workers.worker_count(working_bytes)
    # Several chunks per CPU worker, so that none is left alone with a long tail.
    step = min(sizes.chunk, math.ceil(count / (threads * (8 if sizes.lanes == 1 else 1))))
    chunks = (np.arange(first, min(first + step, count)) for first in range(0, count, step))
    results = None
    for indices, part in workers.on_devices(solve, chunks, threads):
        if results is None:
            results = jax.tree.map(lambda a: _allocate(count, a), part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[indices] = piece
    return results


def _allocate(count: int, like: np.ndarray) -> np.ndarray:
    what = f"the result of {count:,} problems"
    machine.require_memory(count * like[0].nbytes, what, "split the batch")
    return np.empty((count, *like.shape[1:]), like.dtype)
