"""The batch driver: broadcast the problems, cut them into chunks, and run a solver over each.

`vmap` over a `while_loop` makes every problem wait for the slowest, which near a phase transition
takes a hundred times the median. Here a finished problem leaves its lane and the next one takes
it. A CPU core runs one lane, so that the problem stays in its cache; a GPU runs many.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdfo.runtime import machine
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.precision import is_traced

# Steps between two looks at the lanes. Each look makes a GPU wait for the host.
_STEPS_PER_LOOK = 4
# Lanes are refilled a quarter at a time: more often would leave `init` with too small a batch.
_REFILL_GROUPS = 4
# A CPU chunk is this many bytes of input at most: large enough to hide the cost of a call.
_CPU_CHUNK_BYTES = 2**22
_CPU_CHUNK = 256
# Lanes beyond this no longer fill a GPU any better, and lengthen the tail of a chunk.
_MOST_LANES = 2048
_CHUNK_PER_LANE = 8


class Solver(Protocol):
    """A hashable iteration. Its state is a pytree with a boolean field `done`."""

    def prepare(self, matrix: Any, /) -> Any:
        """The work that problems with the same matrix can share."""

    def init(self, prepared: Any, problem: Any, /) -> Any: ...

    def advance(self, prepared: Any, state: Any, /) -> Any: ...

    def finish(self, prepared: Any, state: Any, /) -> Any: ...


@functools.partial(compiled, static=2)
def solve_chunk(
    solver: Solver, lanes: int, shared: Any, matrices: Any, problems: Any, count: Any
) -> Any:
    """Solve the first `count` problems. The rest are padding: they cost nothing and give zeros.

    Either `shared` is one prepared matrix, or `matrices` has one entry per problem.
    """

    def start(index: Array) -> tuple[Any, Any]:
        own = None if matrices is None else solver.prepare(_take(matrices, index))
        return own, solver.init(prepared(own), _take(problems, index))

    def prepared(own: Any) -> Any:
        return shared if own is None else own

    def solve(index: Array) -> Any:
        own, state = start(index)
        step = functools.partial(solver.advance, prepared(own))
        return solver.finish(prepared(own), lax.while_loop(lambda s: ~s.done, step, state))

    size = len(jax.tree.leaves(problems)[0])
    if lanes == 1:
        results = _zeros(solve, size)
        return lax.fori_loop(0, count, lambda i, done: _put(done, i, solve(i)), results)

    def advance(lane: tuple[Any, Any]) -> tuple[Any, Any]:
        own, state = lane
        after = solver.advance(prepared(own), state)
        return own, jax.tree.map(lambda old, new: jnp.where(state.done, old, new), state, after)

    def finish(lane: tuple[Any, Any]) -> Any:
        return solver.finish(prepared(lane[0]), lane[1])

    pool = _Pool(
        _zeros(start, lanes), jnp.full(lanes, -1, jnp.int32), jnp.int32(0), _zeros(solve, size)
    )
    return _keep_lanes_full(pool, start, advance, finish, jnp.asarray(count, jnp.int32))


class _Pool(NamedTuple):
    lanes: Any
    owner: Array  # (lanes,): the problem in each lane, or -1
    issued: Array  # problems started so far
    results: Any


def _keep_lanes_full(
    pool: _Pool, start: Callable, advance: Callable, finish: Callable, count: Array
) -> Any:
    width, size = len(pool.owner), len(jax.tree.leaves(pool.results)[0])
    group = max(1, width // _REFILL_GROUPS)

    def needs_service(pool: _Pool) -> Array:
        return jnp.where(pool.owner >= 0, pool.lanes[1].done, pool.issued < count)

    def worth_stepping(pool: _Pool) -> Array:
        running = (pool.owner >= 0) & ~pool.lanes[1].done
        return running.any() & (needs_service(pool).sum() < group)

    def step(pool: _Pool) -> _Pool:
        lanes = lax.fori_loop(0, _STEPS_PER_LOOK, lambda _, x: jax.vmap(advance)(x), pool.lanes)
        return pool._replace(lanes=lanes)

    def retire_and_refill(pool: _Pool) -> _Pool:
        pool = lax.while_loop(worth_stepping, step, pool)
        wanted = needs_service(pool)
        slots = jnp.argsort(~wanted)[:group]
        served, leaving = wanted[slots], pool.owner[slots]
        finished = jax.vmap(finish)(_take(pool.lanes, slots))
        results = _put(pool.results, jnp.where(served & (leaving >= 0), leaving, size), finished)
        arriving = pool.issued + jnp.cumsum(served, dtype=jnp.int32) - 1
        slots = jnp.where(served, slots, width)
        return _Pool(
            _put(pool.lanes, slots, jax.vmap(start)(arriving.clip(0, size - 1))),
            _put(pool.owner, slots, jnp.where(arriving < count, arriving, -1)),
            arriving[-1] + 1,
            results,
        )

    def work_remains(pool: _Pool) -> Array:
        return (pool.issued < count) | (pool.owner >= 0).any()

    return lax.while_loop(work_remains, retire_and_refill, pool).results


def _take(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _put(tree: Any, index: Array, values: Any) -> Any:
    """An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, values)


def _zeros(function: Callable, size: int) -> Any:
    shapes = jax.eval_shape(function, jnp.int32(0))
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)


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
        if not shape:
            return self.array[None][indices]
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
        with machine.one_blas_thread():
            return solve(np.arange(count))[1]
    shared = jax.device_get(shared)  # so that each worker can take it to its own device
    threads = machine.worker_count(working_bytes)
    # Several chunks per CPU worker, so that none is left alone with a long tail.
    step = min(sizes.chunk, math.ceil(count / (threads * (8 if sizes.lanes == 1 else 1))))
    chunks = (np.arange(first, min(first + step, count)) for first in range(0, count, step))
    results = None
    for indices, part in machine.on_devices(solve, chunks, threads):
        if results is None:
            results = jax.tree.map(lambda a: _allocate(count, a), part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[indices] = piece
    return results


def _allocate(count: int, like: np.ndarray) -> np.ndarray:
    what = f"the result of {count:,} problems"
    machine.require_memory(count * like[0].nbytes, what, "split the batch")
    return np.empty((count, *like.shape[1:]), like.dtype)


def solve_in_turn(solve: Callable, *arguments: Any) -> Any:
    """`solve(*arguments)`, which a CPU maps by a loop.

    Batched LAPACK calls that run side by side can deadlock JAX's thread pool. In a loop, too, no
    problem waits for the slowest.
    """
    if not (is_traced(arguments) and machine.on_cpu()):
        return solve(*arguments)
    return jax.custom_batching.sequential_vmap(solve)(*jax.lax.stop_gradient(arguments))
