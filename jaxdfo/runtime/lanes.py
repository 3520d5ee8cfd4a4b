"""Run a solver over a chunk of problems, inside one compiled program.

`vmap` over a `while_loop` makes every problem wait for the slowest, which near a phase transition
takes a hundred times the median. Here a finished problem leaves its lane and the next one takes
it. When none is left to start, the survivors move into ever narrower pools. A CPU core runs one
lane, so that the problem stays in its cache; a GPU runs many.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.runtime.compiling import compiled

# Lanes are refilled this share at a time. Less idles fewer, and leaves `init` a smaller batch.
_REFILL_SHARE = 1 / 8
# The first few narrower pools halve the width, and the rest quarter it. Each one is compiled.
_HALVINGS = 3


class Solver(Protocol):
    """A hashable iteration. Its state is a NamedTuple with a boolean `done`."""

    def prepare(self, matrix: Any, /) -> Any:
        """The work that problems with the same matrix can share."""

    def init(self, prepared: Any, problem: Any, /) -> Any: ...

    def advance(self, prepared: Any, state: Any, /) -> Any: ...

    def finish(self, prepared: Any, state: Any, /) -> Any: ...


class Plan(NamedTuple):
    lanes: int  # problems in flight on one device
    chunk: int  # problems per call
    stride: int = 1  # steps between two looks at the lanes, each of which waits for the host
    narrows: bool = False  # a few problems take far longer than most, so the tail is pooled


class Numbered(NamedTuple):
    """In place of an array of problems: each is (source, its number), and is made on the device."""

    source: Any
    first: Any


class Usage(NamedTuple):
    """Lane-steps: those of problems that were not yet done, and all."""

    useful: Any
    total: Any


@functools.partial(compiled, static=2)
def solve_chunk(
    solver: Solver, plan: Plan, shared: Any, matrices: Any, problems: Any, count: Any
) -> tuple[Any, Usage | None]:
    """Solve the first `count` problems. The rest are padding: they cost nothing and give zeros.

    Either `shared` is one prepared matrix, or `matrices` has one entry per problem. A solver
    with `solve_together` takes the whole chunk in step, and also says which problems it solved.
    """
    count = jnp.asarray(count, jnp.int32)
    if hasattr(solver, "solve_together"):
        return solver.solve_together(shared, problems, jnp.arange(plan.chunk) < count), None

    def start(index: Array) -> tuple[Any, Any]:
        matrix, problem = _take((matrices, problems), index)
        own = None if matrix is None else solver.prepare(matrix)
        return own, solver.init(prepared(own), problem)

    def prepared(own: Any) -> Any:
        return shared if own is None else own

    def advance(own: Any, state: Any) -> Any:
        return solver.advance(prepared(own), state)

    def finish(own: Any, state: Any) -> Any:
        return solver.finish(prepared(own), state)

    def solve(index: Array) -> Any:
        own, state = start(index)
        return finish(own, lax.while_loop(lambda s: ~s.done, lambda s: advance(own, s), state))

    if plan.lanes == 1:
        solve = jax.jit(solve)  # so that it is traced once
        results = _zeros(solve, plan.chunk)
        return lax.fori_loop(0, count, lambda i, done: _put(done, i, solve(i)), results), None
    start, finish = jax.jit(start), jax.jit(finish)
    own, states = _zeros(start, plan.lanes)
    lanes = _Lanes(own, _ended(states, True), Usage(jnp.float32(0), jnp.float32(0)))
    results = _zeros(lambda index: finish(*start(index)), plan.chunk)
    pool = _Pool(lanes, jnp.full(plan.lanes, -1, jnp.int32), jnp.int32(0), results)
    pool = _keep_lanes_full(pool, plan, (start, jax.jit(advance), finish), count)
    return pool.results, pool.lanes.usage


class _Lanes(NamedTuple):
    own: Any
    states: Any  # an empty lane is done
    usage: Usage


class _Pool(NamedTuple):
    lanes: _Lanes
    owner: Array  # (lanes,): the problem in each lane, or -1
    issued: Array  # problems started so far
    results: Any


def _keep_lanes_full(pool: _Pool, plan: Plan, solver: tuple[Callable, ...], count: Array) -> _Pool:
    start, advance, finish = solver
    width, group = plan.lanes, max(1, int(plan.lanes * _REFILL_SHARE))
    narrower = _narrower_widths(width) if plan.narrows else []

    def retire_and_refill(pool: _Pool) -> _Pool:
        waiting = pool.issued < count
        most = jnp.where(waiting, width - group, [*narrower, 0][0])
        lanes = _step_down_to(most, pool.lanes, advance, plan.stride)
        if narrower:
            # A narrow step is brief, so there a look costs more, and an idle lane less.
            tail = functools.partial(_run_out, narrower, advance, 2 * plan.stride)
            lanes = lax.cond(waiting | lanes.states.done.all(), lambda same: same, tail, lanes)

        wanted = lanes.states.done & (waiting | (pool.owner >= 0))
        slots = jnp.argsort(~wanted)[:group]
        served, leaving = wanted[slots], pool.owner[slots]
        leaving = jnp.where(served & (leaving >= 0), leaving, plan.chunk)
        finished = _if(leaving.min() < plan.chunk, finish, *_take(lanes[:2], slots))

        arriving = pool.issued + jnp.cumsum(served, dtype=jnp.int32) - 1
        own, states = _if(waiting, start, jnp.minimum(arriving, count - 1).clip(0))
        states = _ended(states, arriving >= count)
        slots = jnp.where(served, slots, width)
        return _Pool(
            _Lanes(_put(lanes.own, slots, own), _put(lanes.states, slots, states), lanes.usage),
            _put(pool.owner, slots, jnp.where(arriving < count, arriving, -1)),
            arriving[-1] + 1,
            _put(pool.results, leaving, finished),
        )

    def work_remains(pool: _Pool) -> Array:
        return (pool.issued < count) | (pool.owner >= 0).any()

    return lax.while_loop(work_remains, retire_and_refill, pool)


def _ended(states: Any, which: Any) -> Any:
    """A state whose `done` is no field is always done."""
    return states._replace(done=states.done | which) if "done" in states._fields else states


def _step_down_to(most: Any, lanes: _Lanes, advance: Callable, stride: int) -> _Lanes:
    """Step every lane until at most so many are running."""

    def one(own: Any, state: Any) -> Any:
        after = advance(own, state)
        return jax.tree.map(lambda old, new: jnp.where(state.done, old, new), state, after)

    def step(_: Array, carry: tuple[Any, Usage]) -> tuple[Any, Usage]:
        states, (useful, total) = carry
        usage = Usage(useful + jnp.sum(~states.done, dtype=useful.dtype), total + len(states.done))
        return jax.vmap(one)(lanes.own, states), usage

    moving = lax.while_loop(
        lambda carry: jnp.sum(~carry[0].done) > most,
        lambda carry: lax.fori_loop(0, stride, step, carry),
        (lanes.states, lanes.usage),
    )
    return _Lanes(lanes.own, *moving)


def _run_out(widths: list[int], advance: Callable, stride: int, lanes: _Lanes) -> _Lanes:
    """Finish the running lanes, which fit in the first of these widths, in one after another."""
    if not widths:
        return lanes
    slots = jnp.argsort(lanes.states.done)[: widths[0]]
    few = _Lanes(_take(lanes.own, slots), _take(lanes.states, slots), lanes.usage)
    few = _step_down_to([*widths, 0][1], few, advance, stride)
    few = _run_out(widths[1:], advance, stride, few)
    return _Lanes(lanes.own, _put(lanes.states, slots, few.states), few.usage)


def _narrower_widths(width: int) -> list[int]:
    widths: list[int] = []
    while width > 1:
        widths.append(width := max(width // (2 if len(widths) < _HALVINGS else 4), 1))
    return widths


def _if(needed: Array, function: Callable, *arguments: Any) -> Any:
    """The function over a batch, or zeros."""
    mapped = functools.partial(jax.vmap(function), *arguments)
    return lax.cond(needed, mapped, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped)))


def _take(tree: Any, index: Array) -> Any:
    def one(leaf: Any) -> Any:
        return (leaf.source, leaf.first + index) if isinstance(leaf, Numbered) else leaf[index]

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Numbered))


def _put(tree: Any, index: Array, values: Any) -> Any:
    """An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, values)


def _zeros(function: Callable, size: int) -> Any:
    shapes = jax.eval_shape(function, jnp.int32(0))
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
