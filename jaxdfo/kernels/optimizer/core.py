"""The optimiser as pure functions, `init`, `ask` and `tell`, around a method that chooses steps.

1. `ask` hands out x0 and the initial points along the axes. One that fails is tried nearer x0.
2. After those, `ask` gives the method's proposal, or the reason to stop.
3. `tell` takes any evaluation, keeps the best point, and passes the evaluation to the method.

A driver owns the loop, the budget, the history and the list of pending points. When the default
method ends its search, the driver turns to `confirm/verdict.py`, which may start another.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import in_any_lane, select
from jaxdfo.kernels.optimizer.goal import Goal
from jaxdfo.kernels.optimizer.method import ConfirmedMethod, Method, Pending, Settings
from jaxdfo.kernels.optimizer.status import RunStatus, first_status

# A failed point is moved toward x0 by each of these factors in turn, and then given up.
_RETREATS = (0.5, 0.2, 0.1, 0.01, 0.01)
# So is one whose value is this many times that at x0. It is a penalty, or close to an overflow.
_HUGE = 1e6
# The second point crosses x0 only if it has this share of the first one's distance to go.
_LEAST_SHARE = 0.25


class Queue(NamedTuple):
    """The initial points of a search."""

    points: Array  # (2n + 1, n); the first is x0
    waiting: Array  # not handed out yet
    unanswered: Array  # waiting, or handed out with no value yet
    failures: Array


def plan(settings: Settings, sides: int) -> Queue:
    """Queue x0 ± radius·eᵢ, on this many sides, or the nearest points that the bounds allow."""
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


def is_huge(queue: Queue, point: Array, value: Array, start_value: Array) -> Array:
    """Whether a planned point's value would swamp the others, and it can be tried again nearer."""
    planned = queue.unanswered & (queue.points == point).all(axis=1)
    movable = (planned & (queue.failures < len(_RETREATS)))[1:].any()
    return movable & (start_value != 0) & (value > _HUGE * jnp.abs(start_value))


def answer(queue: Queue, settings: Settings, point: Array, failed: Array) -> Queue:
    """Tick off the point if it is one of these; if it failed, plan another nearer x0."""
    answered = queue.unanswered & (queue.points == point).all(axis=1)
    retreat = jnp.array(_RETREATS, point.dtype)[jnp.minimum(queue.failures, len(_RETREATS) - 1)]
    nearer = settings.representable(settings.x0 + retreat[:, None] * (point - settings.x0))
    is_new = (nearer != settings.x0).any(axis=1) & (nearer != point).any(axis=1)
    retry = answered & failed & is_new & (queue.failures < len(_RETREATS))
    points = jnp.where(retry[:, None], nearer, queue.points)
    waiting, unanswered = select(answered, (retry, retry), (queue.waiting, queue.unanswered))
    return Queue(points, waiting, unanswered, queue.failures + (answered & failed))


# A radius is raised to this many rounding errors of x0, or the first points would all be x0.
_LEAST_RADIUS = 64


class Search(NamedTuple):
    """Where the latest search began. The first begins at x0, with no best point before it."""

    x0: Array
    radius: Array
    best_value: Array
    best_excess: Array
    fruitless: Array  # the searches before it, in a row, that did not better the best point
    retried: Array  # whether the run has gone back to x0 for a second attempt
    resumptions: Array  # how often this search has gone on after a confirmation, in stated noise
    passes: Array  # how many of the latest of those confirmations passed


class RunState(NamedTuple):
    """All that changes during a run, but for the confirmation's state."""

    queue: Queue
    memory: Any  # the method's
    best_point: Array
    best_value: Array  # +inf until a value is finite
    best_outputs: Array
    best_excess: Array  # over the constraints, which counts before the value
    steps: Array  # points asked for after the initial ones
    unbounded: Array
    search: Search
    start_value: Array  # where that search began; +inf until it is known
    start_outputs: Array  # at x0
    tolerance: Array  # (m,): the violation of each constraint that counts as none
    roughness: Array  # (m,): the part of that which is due to noise that a confirmation measured

    def of_search(self, settings: Settings) -> Settings:
        """The settings as the method sees them."""
        facts = settings.outputs._replace(tolerance=self.tolerance)
        return settings._replace(x0=self.search.x0, radius=self.search.radius, outputs=facts)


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
    queue = plan(settings, method.sides)
    none, no = jnp.int32(0), jnp.bool(False)
    search = Search(settings.x0, settings.radius, no_value, no_value, none, no, none, none)
    tolerance, zeros = jnp.asarray(settings.outputs.tolerance), jnp.zeros_like(best[2])
    return RunState(queue, memory, *best, none, no, search, no_value, zeros, tolerance, zeros)


def restarted(
    method: ConfirmedMethod, settings: Settings, state: RunState, outputs: Array, noise: Array
) -> RunState:
    """Begin `state.search`, whose start has these outputs. Only the best point is kept."""
    settings, point = state.of_search(settings), state.search.x0
    memory = method.restarted(state.memory, settings, noise)
    value = method.claim(memory, settings).merit.value(outputs)
    queue = answer(plan(settings, method.sides), settings, point, jnp.bool_(False))
    memory = method.observe(memory, settings, point, value, outputs)
    return state._replace(start_value=value, queue=queue, memory=memory)


def _offered(
    state: RunState, settings: Settings, point: Array, value: Array, outputs: Array
) -> RunState:
    """Keep the point if it is the best: by its excess over the constraints, then by its value."""
    excess = state.of_search(settings).outputs.excess(outputs)
    is_tie = excess == state.best_excess
    lower = jnp.where(is_tie, value < state.best_value, excess < state.best_excess)
    offered = state._replace(
        best_point=point, best_value=value, best_outputs=outputs, best_excess=excess
    )
    return select(jnp.isfinite(value) & lower, offered, state)


def rejudged(
    state: RunState, settings: Settings, tolerance: Array, point: Array, outputs: Array
) -> RunState:
    """Adopt a new tolerance of the constraints, which may make this evaluated point the best."""
    if len(tolerance) == 1:
        return state
    state = state._replace(tolerance=tolerance + state.roughness)
    excess = state.of_search(settings).outputs.excess(state.best_outputs)
    state = state._replace(best_excess=jnp.where(state.best_value < jnp.inf, excess, jnp.inf))
    has_constraints = jnp.isinf(settings.outputs.low[0]) & (state.best_value < jnp.inf)
    value = jnp.where(has_constraints, outputs[0], jnp.nan)
    return _offered(state, settings, point, value, outputs)


def tell(
    goal: Goal, method: Method, settings: Settings, state: RunState, point: Array, outputs: Array
) -> RunState:
    """Take in one evaluation, whether or not it was asked for. A merit of NaN or ±inf fails."""
    value, limits, local = goal.merit(outputs), jnp.finfo(point.dtype), state.of_search(settings)
    failed = ~jnp.isfinite(value) | is_huge(state.queue, point, value, state.start_value)
    at_start = (point == state.search.x0).all()
    state = state._replace(start_value=jnp.where(at_start, value, state.start_value))
    at_x0 = (point == settings.x0).all() & ~failed
    state = state._replace(start_outputs=jnp.where(at_x0, outputs, state.start_outputs))
    state = _offered(state, settings, point, value, outputs)
    # The function seems unbounded if the best point is so far out that rounding has lost the
    # start, or if the value is so far down that the models would overflow.
    reach = jnp.maximum(jnp.maximum(settings.radius, 1), jnp.abs(settings.x0)) / (4 * limits.eps)
    ran_away = jnp.abs(state.best_point - settings.x0) > reach
    ran_away |= settings.is_logarithmic & (state.best_point > jnp.log(limits.max) / 2)
    plunged = (value < -(limits.max**0.75)) & ~(local.outputs.excess(outputs) > 0)
    value = jnp.where(failed, jnp.inf, value)
    queue = answer(state.queue, local, point, failed)
    memory = method.observe(state.memory, local, point, value, outputs)
    unbounded = state.unbounded | ran_away.any() | plunged
    return state._replace(queue=queue, memory=memory, unbounded=unbounded)


def overruled(settings: Settings, proposal: Proposal) -> Proposal:
    """Let the reasons to stop that need no model override the proposal's status."""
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
    return proposal._replace(status=first_status(reasons, proposal.status))


def ask_planned(settings: Settings, state: RunState) -> Proposal:
    """The next initial point of a search. It is what `ask` gives while one is waiting."""
    queue, point = take(state.queue)
    steps = state.steps + (state.search.best_value < jnp.inf)
    running = jnp.int32(RunStatus.RUNNING)
    return overruled(settings, Proposal(state._replace(queue=queue, steps=steps), point, running))


def ask_method(method: Method, settings: Settings, state: RunState, pending: Pending) -> Proposal:
    """The method's next point or, where it cannot know one yet, a point that adds information."""
    local = state.of_search(settings)
    memory, point, status = method.propose(state.memory, local, pending)
    point, status = settings.representable(point), jnp.asarray(status, jnp.int32)

    # With initial points still out, the method may know too little to propose, or to stop.
    incomplete = state.queue.unanswered.any() & pending.mask.any()
    premature = (state.best_value == jnp.inf) | (incomplete & (status != RunStatus.RUNNING))
    repeated = pending.holds(point)
    lost = premature | ~jnp.isfinite(point).all()
    distance = jnp.max(jnp.abs(point - state.best_point) / local.radius)
    lengths = local.radius * jnp.where(lost | (distance == 0), 1, distance)
    filler = settings.scattered(state.best_point, lengths, state.steps)

    memory = lax.cond(premature, lambda: state.memory, lambda: memory)
    state = state._replace(memory=memory, steps=state.steps + 1)
    status = jnp.where(premature, jnp.int32(RunStatus.RUNNING), status)
    if isinstance(method, ConfirmedMethod) and not method.fits_residuals:
        claim = method.claim(memory, local)
        tolerance = settings.feasibility(claim.point, claim.jacobian)
        state = rejudged(state, settings, tolerance, claim.point, claim.outputs)
    return overruled(settings, Proposal(state, jnp.where(lost | repeated, filler, point), status))


def ask(method: Method, settings: Settings, state: RunState, pending: Pending) -> Proposal:
    """One more point to evaluate, or the reason to stop."""
    waiting, planned = state.queue.waiting.any(), ask_planned(settings, state)
    return lax.cond(
        in_any_lane(~waiting),
        lambda: select(waiting, planned, ask_method(method, settings, state, pending)),
        lambda: planned,
    )
