"""The optimiser: pure `init`, `ask` and `tell`, around a method that chooses the steps.

A driver owns the loop, the budget, the history and the list of pending points.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.branching import in_any_lane
from jaxdfo.kernels.linalg import select
from jaxdfo.kernels.trust_region import initial
from jaxdfo.kernels.trust_region.method import (
    Method,
    Pending,
    RunStatus,
    Settings,
    first_status,
    representable,
    scattered,
)

# A radius is raised to this many rounding errors of x0, or the first points would all be x0.
_LEAST_RADIUS = 64


class RunState(NamedTuple):
    queue: initial.Queue
    memory: Any  # the method's
    best_point: Array
    best_value: Array  # +inf until a value is finite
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
    return RunState(
        initial.plan(settings), memory, settings.x0, no_value, jnp.int32(0), jnp.bool(0)
    )


def tell(
    method: Method, settings: Settings, state: RunState, point: Array, value: Array
) -> RunState:
    """Take in one evaluation, whether or not it was asked for. NaN and ±inf are failures."""
    limits = jnp.finfo(point.dtype)
    failed = ~jnp.isfinite(value)
    better = ~failed & (value < state.best_value)
    # So far out, the start has been lost in rounding; so far down, the models would overflow.
    reach = jnp.maximum(settings.radius, jnp.abs(settings.x0)) / (4 * limits.eps)
    ran_away = better & (jnp.abs(point - settings.x0) > reach).any()
    plunged = value < -(limits.max**0.75)
    return RunState(
        initial.answer(state.queue, settings, point, failed),
        method.observe(state.memory, settings, point, jnp.where(failed, jnp.inf, value)),
        jnp.where(better, point, state.best_point),
        jnp.where(better, value, state.best_value),
        state.steps,
        state.unbounded | ran_away | plunged,
    )


def _overruled(settings: Settings, proposal: Proposal) -> Proposal:
    """The reasons to stop that need no model come first."""
    state = proposal.state
    reasons = {
        RunStatus.TARGET: state.best_value <= settings.target,
        RunStatus.FAILED_START: (state.queue.failures[0] > 0) | ~jnp.isfinite(settings.x0).all(),
        RunStatus.UNBOUNDED: state.unbounded,
        RunStatus.CONVERGED: (settings.lower == settings.upper).all()
        & (state.best_value < jnp.inf),
    }
    stop = first_status(reasons)
    return proposal._replace(status=jnp.where(stop == RunStatus.RUNNING, proposal.status, stop))


def ask_planned(settings: Settings, state: RunState) -> Proposal:
    """The next initial point. It is what `ask` gives while one is waiting."""
    queue, point = initial.take(state.queue)
    running = jnp.int32(RunStatus.RUNNING)
    return _overruled(settings, Proposal(state._replace(queue=queue), point, running))


def ask_method(method: Method, settings: Settings, state: RunState, pending: Pending) -> Proposal:
    """The method's next point or, where it cannot know one yet, a point that adds information."""
    memory, point, status = method.propose(state.memory, settings, pending)
    point, status = representable(point, settings), jnp.asarray(status, jnp.int32)

    incomplete = state.queue.unanswered.any() & pending.mask.any()
    premature = (state.best_value == jnp.inf) | (incomplete & (status != RunStatus.RUNNING))
    repeated = pending.holds(point)
    lost = premature | ~jnp.isfinite(point).all()
    distance = jnp.max(jnp.abs(point - state.best_point) / settings.radius)
    lengths = settings.radius * jnp.where(lost | (distance == 0), 1, distance)
    filler = scattered(state.best_point, lengths, state.steps, settings)

    state = state._replace(memory=select(premature, state.memory, memory), steps=state.steps + 1)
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
