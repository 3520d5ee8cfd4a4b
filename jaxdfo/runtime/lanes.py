"""The batch driver's compiled half: run a solver over a chunk of problems on one device.

`vmap` over a `while_loop` makes every problem wait for the slowest, which near a phase transition
takes a hundred times the median. Here a finished problem leaves its lane and the next one takes
it. A CPU core runs one lane, so that the problem stays in its cache; a GPU runs many.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.runtime.compiling import compiled

# Steps between two looks at the lanes. Each look makes a GPU wait for the host.
_STEPS_PER_LOOK = 4
# Lanes are refilled a quarter at a time: more often would leave `init` with too small a batch.
_REFILL_GROUPS = 4


class Solver(Protocol):
    """A hashable iteration. Its state is a pytree with a boolean field `done`."""

    def prepare(self, matrix: Any, /) -> Any:
        """The work that problems with the same matrix can share."""

    def init(self, prepared: Any, problem: Any, /) -> Any: ...

    def advance(self, prepared: Any, state: Any, /) -> Any: ...

    def finish(self, prepared: Any, state: Any, /) -> Any: ...


def run_to_end(solver: Solver, prepared: Any, state: Any) -> Any:
    state = lax.while_loop(lambda s: ~s.done, functools.partial(solver.advance, prepared), state)
    return solver.finish(prepared, state)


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
        return run_to_end(solver, prepared(own), state)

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
