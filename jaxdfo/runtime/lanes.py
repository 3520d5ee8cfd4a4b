"""Run a solver over a chunk of problems, inside one compiled program.

A lane is a place in a `vmap` that holds one problem at a time. A plain `vmap` over a `while_loop`
makes every problem wait for the slowest, which near a phase transition takes a hundred times as
many steps as the median. So a GPU, which has many lanes, repeats these steps:

1. Advance all the lanes, until a group of them has finished.
2. Write out that group's results, and start the next problems in its lanes.
3. Once no problem is left to start, move the unfinished ones into ever fewer lanes.

A CPU core has one lane. It solves one problem after another, so that each stays in its cache.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.solver import Chunk, DirectSolver, Generated, LockstepSolver, Plan, Solver

# This share of the lanes is refilled at a time. A smaller share leaves fewer lanes idle, but gives
# `init` a smaller batch.
_REFILL_SHARE = 1 / 8
# At the end of a chunk the number of lanes is halved this many times, and then quartered. Each
# number of lanes has to be compiled.
_HALVINGS = 3


class Usage(NamedTuple):
    """The steps of all the lanes, added up. Their ratio says how busy the lanes were."""

    useful: Any  # These steps were taken on problems that had not finished.
    total: Any


@functools.partial(compiled, static=2)
def solve_chunk(
    solver: Solver | DirectSolver | LockstepSolver, plan: Plan, chunk: Chunk
) -> tuple[Any, Usage | None]:
    """The results of a chunk, and the usage if there are many lanes.

    The rows of padding cost nothing, and their results are zeros. The exception is a
    `LockstepSolver`, which computes them with the rest.
    """
    count = jnp.asarray(chunk.problem_count, jnp.int32)
    if isinstance(solver, LockstepSolver):
        wanted = jnp.arange(plan.chunk_size) < count
        return solver.solve_together(chunk.shared, chunk.problems, wanted), None
    iteration = _AsIteration(solver) if isinstance(solver, DirectSolver) else solver

    # In these functions, `own` is the problem's prepared matrix, or None if the matrix is shared.
    def start(index: Array) -> tuple[Any, Any]:
        matrix, problem = _take((chunk.matrices, chunk.problems), index)
        own = None if matrix is None else iteration.prepare(matrix)
        return own, iteration.init(prepared(own), problem)

    def prepared(own: Any) -> Any:
        return chunk.shared if own is None else own

    def advance(own: Any, state: Any) -> Any:
        return iteration.advance(prepared(own), state)

    def finish(own: Any, state: Any) -> Any:
        return iteration.finish(prepared(own), state)

    def solve(index: Array) -> Any:
        own, state = start(index)
        return finish(own, lax.while_loop(lambda s: ~s.done, lambda s: advance(own, s), state))

    # Each `jit` here lets a function be traced once, although it is called in several places.
    if plan.lanes == 1:
        solve = jax.jit(solve)
        results = _zeros(solve, plan.chunk_size)
        return lax.fori_loop(0, count, lambda i, done: _put(done, i, solve(i)), results), None
    steps = _Steps(jax.jit(start), jax.jit(advance), jax.jit(finish))
    own, states = _zeros(steps.start, plan.lanes)
    lanes = _Lanes(own, _mark_done(states, True), Usage(jnp.float32(0), jnp.float32(0)))
    results = _zeros(lambda index: steps.finish(*steps.start(index)), plan.chunk_size)
    progress = _Progress(lanes, jnp.full(plan.lanes, -1, jnp.int32), jnp.int32(0), results)
    progress = _keep_lanes_full(progress, plan, steps, count)
    return progress.results, progress.lanes.usage


class _DirectState(NamedTuple):
    result: Any
    done: Array


class _AsIteration:
    """A `DirectSolver` as a `Solver` whose first state is its last."""

    def __init__(self, solver: DirectSolver) -> None:
        self.prepare, self._solve = solver.prepare, solver.solve

    def init(self, prepared: Any, problem: Any) -> _DirectState:
        return _DirectState(self._solve(prepared, problem), jnp.array(True))

    def advance(self, prepared: Any, state: _DirectState) -> _DirectState:
        return state

    def finish(self, prepared: Any, state: _DirectState) -> Any:
        return state.result


class _Steps(NamedTuple):
    """The solver's methods, as functions of one lane."""

    start: Callable
    advance: Callable
    finish: Callable


class _Lanes(NamedTuple):
    own: Any  # Each lane's prepared matrix, or None if they share one.
    states: Any  # The state of an empty lane is marked as done.
    usage: Usage


class _Progress(NamedTuple):
    lanes: _Lanes
    occupant: Array  # (lanes,): the index of the problem in each lane, or -1 if it is empty.
    started: Array  # This many problems have been given a lane so far.
    results: Any


def _keep_lanes_full(progress: _Progress, plan: Plan, steps: _Steps, count: Array) -> _Progress:
    width, group = plan.lanes, max(1, int(plan.lanes * _REFILL_SHARE))
    narrower = _narrower_widths(width) if plan.narrow_tail else []

    def retire_and_refill(progress: _Progress) -> _Progress:
        waiting = progress.started < count
        most_running = jnp.where(waiting, width - group, [*narrower, 0][0])
        lanes = _advance_until(most_running, progress.lanes, steps.advance, plan.steps_per_check)
        if narrower:
            # A step of few lanes is brief, so there a check costs more, and an idle lane less.
            tail = functools.partial(_run_tail, narrower, steps.advance, 2 * plan.steps_per_check)
            lanes = lax.cond(waiting | lanes.states.done.all(), lambda same: same, tail, lanes)

        # Choose a group of finished lanes, and compute the results of the problems in them.
        available = lanes.states.done & (waiting | (progress.occupant >= 0))
        slots = jnp.argsort(~available)[:group]
        served, leaving = available[slots], progress.occupant[slots]
        leaving = jnp.where(served & (leaving >= 0), leaving, plan.chunk_size)
        any_leaves = leaving.min() < plan.chunk_size
        finished = _map_if(any_leaves, steps.finish, *_take((lanes.own, lanes.states), slots))

        # Start the next problems in those lanes.
        arriving = progress.started + jnp.cumsum(served, dtype=jnp.int32) - 1
        own, states = _map_if(waiting, steps.start, jnp.minimum(arriving, count - 1).clip(0))
        states = _mark_done(states, arriving >= count)
        slots = jnp.where(served, slots, width)
        lanes = _Lanes(_put(lanes.own, slots, own), _put(lanes.states, slots, states), lanes.usage)
        occupant = _put(progress.occupant, slots, jnp.where(arriving < count, arriving, -1))
        return _Progress(
            lanes, occupant, arriving[-1] + 1, _put(progress.results, leaving, finished)
        )

    def work_remains(progress: _Progress) -> Array:
        return (progress.started < count) | (progress.occupant >= 0).any()

    return lax.while_loop(work_remains, retire_and_refill, progress)


def _mark_done(states: Any, which: Any) -> Any:
    return states._replace(done=states.done | which)


def _advance_until(most_running: Any, lanes: _Lanes, advance: Callable, steps: int) -> _Lanes:
    """Advance all the lanes, `steps` at a time, until at most `most_running` are unfinished."""

    def advance_one(own: Any, state: Any) -> Any:
        after = advance(own, state)
        return jax.tree.map(lambda old, new: jnp.where(state.done, old, new), state, after)

    def step(_: Array, carry: tuple[Any, Usage]) -> tuple[Any, Usage]:
        states, (useful, total) = carry
        usage = Usage(useful + jnp.sum(~states.done, dtype=useful.dtype), total + len(states.done))
        return jax.vmap(advance_one)(lanes.own, states), usage

    states, usage = lax.while_loop(
        lambda carry: jnp.sum(~carry[0].done) > most_running,
        lambda carry: lax.fori_loop(0, steps, step, carry),
        (lanes.states, lanes.usage),
    )
    return _Lanes(lanes.own, states, usage)


def _run_tail(widths: list[int], advance: Callable, steps: int, lanes: _Lanes) -> _Lanes:
    """Finish the running problems in each of these numbers of lanes in turn. They fit the first."""
    if not widths:
        return lanes
    slots = jnp.argsort(lanes.states.done)[: widths[0]]
    few = _Lanes(_take(lanes.own, slots), _take(lanes.states, slots), lanes.usage)
    few = _advance_until([*widths, 0][1], few, advance, steps)
    few = _run_tail(widths[1:], advance, steps, few)
    return _Lanes(lanes.own, _put(lanes.states, slots, few.states), few.usage)


def _narrower_widths(width: int) -> list[int]:
    widths: list[int] = []
    while width > 1:
        width = max(width // (2 if len(widths) < _HALVINGS else 4), 1)
        widths.append(width)
    return widths


def _map_if(needed: Array, function: Callable, *arguments: Any) -> Any:
    """The function mapped over a batch if it is needed, and otherwise zeros of that shape."""
    mapped = functools.partial(jax.vmap(function), *arguments)
    return lax.cond(needed, mapped, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped)))


def map_rows(function: Callable, tree: Any, shift: Any = 0) -> Any:
    """Apply a function to each array of a chunk's rows, and add `shift` to `Generated` numbers."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, Generated):
            return leaf._replace(number=leaf.number + shift)
        return function(leaf)

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Generated))


def _take(tree: Any, index: Array) -> Any:
    return map_rows(lambda leaf: leaf[index], tree, index)


def _put(tree: Any, index: Array, values: Any) -> Any:
    """An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), tree, values)


def _zeros(function: Callable, rows: int) -> Any:
    """Zeros with room for so many results of `function(index)`."""
    shapes = jax.eval_shape(function, jnp.int32(0))
    return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
