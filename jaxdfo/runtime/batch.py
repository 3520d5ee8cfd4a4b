"""The batch driver, which solves many problems of one shape with any solver of solver.py.

1. `solve_batch` broadcasts the arguments, and prepares the matrix once if all share it.
2. `plan` chooses the size of a chunk, which is what a device is given in one call.
3. A thread for each core or device calls `solve_padded` on one chunk after another.
4. That pads the chunk to the planned size, so that one compiled program of lanes.py serves all.

Studies make their own chunks, and so use only `plan` and `solve_padded`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.runtime import devices, machine, workers
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.lanes import map_rows, solve_chunk
from jaxdfo.runtime.precision import is_traced
from jaxdfo.runtime.solver import Chunk, DirectSolver, LockstepSolver, Plan, Solver, StagedSolver

AnySolver = Solver | DirectSolver | LockstepSolver | StagedSolver

# A CPU's chunk has at most this many bytes of input, which is enough to hide the cost of a call.
_CPU_CHUNK_BYTES = 2**22
# A CPU's chunk has at most this many times the problems that a GPU's would have for one lane.
_CPU_CHUNK_FACTOR = 32
# A lockstep solver computes its padding too. A chunk of this size makes its matrix products
# efficient, and still leaves work for every core.
_CPU_LOCKSTEP_CHUNK = 64
# Each CPU worker gets at least this many chunks, so that none is left working alone for long.
_CHUNKS_PER_WORKER = 8
# A call plans on this share of a GPU's memory, since another runs beside it, and XLA makes copies.
_MEMORY_SHARE = 1 / (4 * workers.PER_GPU)
# On a GPU a small batch is padded to a power of this. A lower base wastes less, and compiles more.
_PADDING_BASE = 4

_prepare = compiled(lambda solver, matrix: solver.prepare(matrix), static=1)
# The device ran out of memory with each of these pairs of a solver and a plan.
_too_large: set[tuple[AnySolver, Plan]] = set()


class Workload(NamedTuple):
    """What a plan must know of a solver's work. The first two fields pass into the `Plan`."""

    steps_per_check: int = 1
    narrow_tail: bool = False  # This pays if a few problems take far longer than most.
    problems_per_lane: int = 8  # More keep the lanes fuller, and delay a chunk's results.
    float64: bool = True


def plan(input_bytes: int, working_bytes: int, work: Workload, count: float = math.inf) -> Plan:
    """Choose the sizes for `count` problems, from the bytes that one takes to state and to solve.

    On a CPU the count plays no part, so another count needs no new compilation.
    """
    facts, input_bytes = devices.facts(), max(input_bytes, 1)
    if not facts.has_many_lanes:
        fitting = max(_CPU_CHUNK_BYTES // input_bytes, 1)
        return Plan(1, min(fitting, _CPU_CHUNK_FACTOR * work.problems_per_lane))
    lane_input_bytes = work.problems_per_lane * input_bytes
    # Where float64 is slow, far fewer lanes keep the arithmetic units full.
    most = facts.lanes * (max(2 * facts.float64_speed, 1 / 8) if work.float64 else 1)
    most = min(most, _MEMORY_SHARE * devices.memory() / (working_bytes + lane_input_bytes))
    # The host holds the inputs of every device before it uploads them.
    host_bytes = lane_input_bytes * len(devices.local())
    if host_bytes * most > _CPU_CHUNK_BYTES:
        most = min(most, _MEMORY_SHARE * machine.host_memory() / host_bytes)
    lanes = 2 ** int(math.log2(max(most, 1)))
    size = work.problems_per_lane * lanes
    if count < size:
        size = min(_PADDING_BASE ** math.ceil(math.log(max(count, 1), _PADDING_BASE) - 1e-9), size)
    return Plan(min(lanes, size), size, work.steps_per_check, work.narrow_tail)


def solve_padded(solver: AnySolver, sizes: Plan, chunk: Chunk) -> Any:
    """Solve a chunk that may be shorter than planned. It and the results are NumPy arrays.

    A device that runs out of memory gets half as many problems at a time, from then on.
    """
    if _too_large and (solver, sizes) in _too_large:
        return _solve_in_halves(solver, sizes, chunk)
    count = chunk.problem_count

    def pad(rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((sizes.chunk_size, *rows.shape[1:]), rows.dtype)
        padded[:count] = rows
        return padded

    try:
        padded = chunk if count == sizes.chunk_size else _with_rows(chunk, count, pad)
        if isinstance(solver, StagedSolver):
            results = solver.solve_in_stages(sizes, padded)
        else:
            results, _ = solve_chunk(solver, sizes, padded._replace(problem_count=np.int32(count)))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
            raise
        if sizes.chunk_size == 1:
            raise ValueError(
                "the device has no memory left for even one problem of this size: make it "
                "smaller, or stop other programs that use the device"
            ) from error
    _too_large.add((solver, sizes))
    return _solve_in_halves(solver, sizes, chunk)


def _solve_in_halves(solver: AnySolver, sizes: Plan, chunk: Chunk) -> Any:
    size = -(-sizes.chunk_size // 2)
    half = sizes._replace(lanes=max(sizes.lanes // 2, 1), chunk_size=size)

    def solve_from(first: int) -> Any:
        count = min(size, chunk.problem_count - first)
        part = _with_rows(chunk, count, lambda rows: rows[first : first + size], first)
        return solve_padded(solver, half, part)

    parts = map(solve_from, range(0, max(chunk.problem_count, 1), size))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _with_rows(chunk: Chunk, count: int, change: Callable, first: int = 0) -> Chunk:
    """The chunk of `count` problems from number `first` on, whose arrays `change` returns."""
    problems, matrices = map_rows(change, (chunk.problems, chunk.matrices), first)
    return Chunk(count, problems, matrices, chunk.shared)


class Batched:
    """An argument whose last `axes` axes belong to one problem. The others are batch axes."""

    def __init__(self, name: str, array: Any, axes: int) -> None:
        self.name, self.array = name, array
        self.batch_shape = array.shape[: array.ndim - axes]
        self.own_shape = array.shape[array.ndim - axes :]

    def rows(self, shape: tuple[int, ...], indices: Any) -> np.ndarray:
        """These problems of the flattened batch of this shape. The others are not copied."""
        if not shape:
            return self.array[None][indices]
        return np.broadcast_to(self.array, shape + self.own_shape)[np.unravel_index(indices, shape)]

    def only(self, shape: tuple[int, ...], indices: np.ndarray) -> "Batched":
        """The same argument for a batch of these problems alone. A shared one is not repeated."""
        rows = self.rows(shape, indices) if self.batch_shape else self.array
        return Batched(self.name, rows, len(self.own_shape))

    def flattened(self, shape: tuple[int, ...]) -> jax.Array:
        everything = jnp.broadcast_to(self.array, shape + self.own_shape)
        return everything.reshape(math.prod(shape), *self.own_shape)


def batch_shape(*trees: Any) -> tuple[int, ...]:
    """The shape that the batch axes of all the `Batched` in these pytrees broadcast to."""
    arguments = jax.tree.leaves(trees)
    try:
        return np.broadcast_shapes(*(argument.batch_shape for argument in arguments))
    except ValueError:
        shapes = ", ".join(f"{a.name} has {a.batch_shape}" for a in arguments if a.batch_shape)
        raise ValueError(
            f"the batch axes do not broadcast ({shapes}): make them equal, or 1"
        ) from None


def one_problem(arguments: Any, shape: tuple[int, ...], index: Any) -> Any:
    """The arrays of one problem of the flattened batch, from a pytree of `Batched`."""
    return jax.tree.map(lambda argument: argument.rows(shape, index), arguments)


def solve_batch(
    solver: Solver | DirectSolver,
    matrix: Any,
    problem: Any,
    working_bytes: int,
    traced: bool,
    work: Workload = Workload(),
    first_pass: LockstepSolver | None = None,
) -> Any:
    """Solve every problem of a batch. `matrix` and `problem` are pytrees of `Batched`.

    The results have the batch's shape in front. If the call is `traced`, they are JAX arrays in
    the caller's trace. Otherwise they are NumPy arrays, computed on every core, and `solver` gets
    only the problems that `first_pass` leaves unsolved.
    """
    shape = batch_shape(matrix, problem)
    count = math.prod(shape)
    devices.require_memory(working_bytes, "one problem of this size", "make it smaller")
    shared = None
    if count > 1 and math.prod(batch_shape(matrix)) == 1:
        single = jax.tree.map(lambda a: a.array.reshape(a.own_shape), matrix)
        shared, matrix = _prepare(solver, single), None
    input_bytes = sum(8 * math.prod(a.own_shape) for a in jax.tree.leaves((matrix, problem)))
    sizes = plan(input_bytes, working_bytes, work, count)
    whole = Chunk(count, problem, matrix, shared)

    def on_host(solver: AnySolver, sizes: Plan, indices: np.ndarray) -> Any:
        return _solve_on_host(solver, sizes, whole, shape, indices, working_bytes)

    if traced:
        results = _solve_in_trace(solver, sizes, whole, shape)
    elif first_pass is None:
        results = on_host(solver, sizes if count > 1 else Plan(1, 1), np.arange(count))
    else:
        if sizes.lanes == 1:
            sizes = sizes._replace(chunk_size=min(sizes.chunk_size, _CPU_LOCKSTEP_CHUNK))
        results, solved = on_host(first_pass, sizes, np.arange(count))
        if (left := np.flatnonzero(~solved)).size:
            sizes = plan(input_bytes, working_bytes, work, len(left))
            _fill(results, left, on_host(solver, sizes, left))
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), results)


def _solve_in_trace(solver: AnySolver, sizes: Plan, whole: Chunk, shape: tuple[int, ...]) -> Any:
    """The whole batch is one chunk. An empty batch gets a row of padding, to give it shapes."""
    count, rows = whole.problem_count, max(whole.problem_count, 1)

    def flatten(argument: Batched) -> jax.Array:
        flat = argument.flattened(shape)
        return flat if count else jnp.zeros((1, *argument.own_shape), flat.dtype)

    sizes = sizes._replace(lanes=min(sizes.lanes, rows), chunk_size=rows)
    return solve_chunk(solver, sizes, _with_rows(whole, count, flatten))[0]


def _solve_on_host(
    solver: AnySolver, sizes: Plan, whole: Chunk, shape: tuple, indices: np.ndarray, bytes_each: int
) -> Any:
    """Solve the problems at these indices of the flattened batch, whose arguments `whole` holds."""
    count = len(indices)

    def solve(places: slice) -> tuple[slice, Any]:
        some = indices[places]
        chunk = _with_rows(whole, len(some), lambda argument: argument.rows(shape, some))
        return places, solve_padded(solver, sizes, chunk)

    if count <= 1:
        with workers.one_blas_thread():
            return solve(slice(None))[1]
    # From the host, each worker can take the shared matrix to its own device.
    whole = whole._replace(shared=jax.device_get(whole.shared))
    threads, step = workers.worker_count(bytes_each), sizes.chunk_size
    if sizes.lanes == 1 and not isinstance(solver, LockstepSolver):
        step = min(step, math.ceil(count / (_CHUNKS_PER_WORKER * threads)))
    chunks = (slice(first, first + step) for first in range(0, count, step))
    results = None
    for places, part in workers.on_devices(solve, chunks, threads):
        if results is None:
            results = jax.tree.map(lambda a: _allocate(count, a), part)
        _fill(results, places, part)
    return results


def _fill(results: Any, places: Any, part: Any) -> None:
    for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
        whole[places] = piece


def _allocate(count: int, like: np.ndarray) -> np.ndarray:
    what = f"the result of {count:,} problems"
    machine.require_memory(count * like[0].nbytes, what, "split the batch")
    return np.empty((count, *like.shape[1:]), like.dtype)


def solve_in_turn(solve: Callable, *arguments: Any) -> Any:
    """Call `solve(*arguments)`. On a CPU, the caller's `vmap` of this becomes a loop.

    Batched LAPACK calls that run side by side can deadlock JAX's thread pool. In a loop, too, no
    problem waits for the slowest.
    """
    if not (is_traced(arguments) and devices.facts().platform == "cpu"):
        return solve(*arguments)
    return jax.custom_batching.sequential_vmap(solve)(*jax.lax.stop_gradient(arguments))
