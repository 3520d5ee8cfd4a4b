"""The optimiser: pure `init`, `ask` and `tell`, around a method that chooses the steps.

A driver owns the loop, the budget, the history and the list of pending points.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import in_any_lane, select
from jaxdfo.kernels.optimizer.goal import Goal
from jaxdfo.kernels.optimizer.method import Method, Pending, RunStatus, Settings, first_status

# A failed point is moved toward x0 by each of these factors in turn, and then given up.
_RETREATS = (0.5, 0.2, 0.1, 0.1)
# The second point crosses x0 only if it has this share of the first one's distance to go.
_LEAST_SHARE = 0.25


class Queue(NamedTuple):
    points: Array  # (2n + 1, n); the first is x0
    waiting: Array  # not handed out yet
    unanswered: Array  # waiting, or handed out with no value yet
    failures: Array


def plan(settings: Settings, sides: int) -> Queue:
    """x0 ± radius·eᵢ, on so many sides, or the nearest that the bounds allow."""
    x0, radius = settings.x0, settings.radius
    above, below = settings.upper - x0, x0 - settings.lower
    upward = (above >= radius) | (above >= below)
    ahead, behind = jnp.where(upward, above, below), jnp.where(upward, below, above)
    first = jnp.minimum(radius, ahead)
    second = jnp.where(behind >= _LEAST_SHARE * first, -jnp.minimum(radius, behind), first / 2)
    offsets = jnp.where(upward, 1, -1) * jnp.stack([first, second])
    coordinates = settings.move(x0, offsets)  # (2, n)
    on_axis = jnp.eye(len(x0), dtype=bool)
    points = jnp.concatenate([x0[None], *(jnp.where(on_axis, row, x0) for row in coordinates)])
    distinct = coordinates != x0
    distinct = distinct.at[1].set(distinct[1] & (coordinates[1] != coordinates[0]))
    wanted = jnp.concatenate([jnp.array([True]), distinct.at[sides:].set(False).ravel()])
    return Queue(points, wanted, wanted, jnp.zeros(len(points), jnp.int32))


def take(queue: Queue) -> tuple[Queue, Array]:
    """The first point that is waiting."""
    index = jnp.argmax(queue.waiting)
    return queue._replace(waiting=queue.waiting.at[index].set(False)), queue.points[index]


def answer(queue: Queue, settings: Settings, point: Array, failed: Array) -> Queue:
    """Tick off the point if it is one of these; if it failed, plan another nearer x0."""
    answered = queue.unanswered & (queue.points == point).all(axis=1)
    retreat = jnp.array(_RETREATS, point.dtype)[jnp.minimum(queue.failures, len(_RETREATS) - 1)]
    nearer = settings.representable(settings.x0 + retreat[:, None] * (point - settings.x0))
    is_new = (nearer != settings.x0).any(axis=1) & (nearer != point).any(axis=1)
    retry = answered & failed & is_new & (queue.failures < len(_RETREATS))
    return Queue(
        jnp.where(retry[:, None], nearer, queue.points),
        jnp.where(answered, retry, queue.waiting),
        jnp.where(answered, retry, queue.unanswered),
        queue.failures + (answered & failed),
    )


# A radius is raised to this many rounding errors of x0, or the first points would all be x0.
_LEAST_RADIUS = 64


class RunState(NamedTuple):
    queue: Queue
    memory: Any  # the method's
    best_point: Array
    best_value: Array  # +inf until a value is finite
    best_outputs: Array
    best_excess: Array  # over the constraints, which counts before the value
    steps: Array  # points asked for after the initial ones
    unbounded: Array


class Proposal(NamedTuple):
    """Unless `status` is RUNNING there is no point, and `state` serves only for its model."""

    state: RunState
    point: Array
    status: Array


def usable_radius(radius: Array, x0: Array, epsilon: Array) -> Array:
    return jnp.maximum(radius, _LEAST_RADIUS * jnp.minimum(epsilon, 1e-3) * jnp.abs(x0))


def init(method: Method, settings: Settings) -> RunState:
    no_value = jnp.array(jnp.inf, settings.x0.dtype)
    memory = method.start(settings)
    best = settings.x0, no_value, jnp.full_like(settings.outputs.low, jnp.nan), no_value
    return RunState(plan(settings, method.sides), memory, *best, jnp.int32(0), jnp.bool(0))


def tell(
    goal: Goal, method: Method, settings: Settings, state: RunState, point: Array, outputs: Array
) -> RunState:
    """Take in one evaluation, whether or not it was asked for. A merit of NaN or ±inf fails."""
    value, limits = goal.merit(outputs), jnp.finfo(point.dtype)
    failed = ~jnp.isfinite(value)
    excess = settings.outputs.excess(outputs)
    lower = jnp.where(
        excess == state.best_excess, value < state.best_value, excess < state.best_excess
    )
    better = ~failed & lower
    # So far out, the start has been lost in rounding; so far down, the models would overflow.
    reach = jnp.maximum(jnp.maximum(settings.radius, 1), jnp.abs(settings.x0)) / (4 * limits.eps)
    ran_away = better & (jnp.abs(point - settings.x0) > reach).any()
    plunged = (value < -(limits.max**0.75)) & ~(excess > 0)
    return RunState(
        answer(state.queue, settings, point, failed),
        method.observe(state.memory, settings, point, jnp.where(failed, jnp.inf, value), outputs),
        jnp.where(better, point, state.best_point),
        jnp.where(better, value, state.best_value),
        jnp.where(better, outputs, state.best_outputs),
        jnp.where(better, excess, state.best_excess),
        state.steps,
        state.unbounded | ran_away | plunged,
    )


def _overruled(settings: Settings, proposal: Proposal) -> Proposal:
    """The reasons to stop that need no model come first."""
    state = proposal.state
    feasible = state.best_excess == 0
    fixed = (settings.lower == settings.upper).all() & (state.best_value < jnp.inf)
    reasons = {
        RunStatus.TARGET: feasible & (state.best_value <= settings.target),
        RunStatus.FAILED_START: (state.queue.failures[0] > 0) | ~jnp.isfinite(settings.x0).all(),
        RunStatus.INFEASIBLE: ~feasible & (fixed | state.unbounded | (proposal.status >= 0)),
        RunStatus.UNBOUNDED: state.unbounded,
        RunStatus.CONVERGED: fixed,
    }
    stop = first_status(reasons)
    return proposal._replace(status=jnp.where(stop == RunStatus.RUNNING, proposal.status, stop))


def ask_planned(settings: Settings, state: RunState) -> Proposal:
    """The next initial point. It is what `ask` gives while one is waiting."""
    queue, point = take(state.queue)
    running = jnp.int32(RunStatus.RUNNING)
    return _overruled(settings, Proposal(state._replace(queue=queue), point, running))


def ask_method(method: Method, settings: Settings, state: RunState, pending: Pending) -> Proposal:
    """The method's next point or, where it cannot know one yet, a point that adds information."""
    memory, point, status = method.propose(state.memory, settings, pending)
    point, status = settings.representable(point), jnp.asarray(status, jnp.int32)

    incomplete = state.queue.unanswered.any() & pending.mask.any()
    premature = (state.best_value == jnp.inf) | (incomplete & (status != RunStatus.RUNNING))
    repeated = pending.holds(point)
    lost = premature | ~jnp.isfinite(point).all()
    distance = jnp.max(jnp.abs(point - state.best_point) / settings.radius)
    lengths = settings.radius * jnp.where(lost | (distance == 0), 1, distance)
    filler = settings.scattered(state.best_point, lengths, state.steps)

    memory = lax.cond(premature, lambda: state.memory, lambda: memory)
    state = state._replace(memory=memory, steps=state.steps + 1)
    status = jnp.where(premature, jnp.int32(RunStatus.RUNNING), status)
    return _overruled(settings, Proposal(state, jnp.where(lost | repeated, filler, point), status))


def ask(method: Method, settings: Settings, state: RunState, pending: Pending) -> Proposal:
    """One more point to evaluate, or the reason to stop."""
    waiting, planned = state.queue.waiting.any(), ask_planned(settings, state)
    return lax.cond(
        in_any_lane(~waiting),
        lambda: select(waiting, planned, ask_method(method, settings, state, pending)),
        lambda: planned,
    )
