"""Between the end of a search and a success: run the confirmation, then stop or search again."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import in_any_lane, or_one, select
from jaxdfo.kernels.optimizer import core
from jaxdfo.kernels.optimizer.confirm import check as checks, jacobian
from jaxdfo.kernels.optimizer.confirm.check import Check, Stage
from jaxdfo.kernels.optimizer.confirm.ladders import Profile
from jaxdfo.kernels.optimizer.core import Proposal, RunState
from jaxdfo.kernels.optimizer.method import ConfirmedMethod, Pending, Settings
from jaxdfo.kernels.optimizer.status import Doubt, RunStatus, first_status

# A new search's first steps raise the merit by at least this many times what the probes did.
_LEAST_WIDENING = 1e4
# A parameter that has grown to this many times its start may have run away.
_RUN_AWAY = 100.0
# A gain in a curved valley counts from this share of the cost. Less mistakes the slopes' errors.
_HIDDEN = 1e-6
# A second attempt's first steps are this share of the first one's.
_CAUTION = 0.03
_MOST_FRUITLESS = 2
# In stated noise a success takes this many confirmations in a row. Each sharpens the model.
_NOISY_PASSES = 2
# A search goes on after so many confirmations before a refuted one is begun afresh.
_MOST_RESUMPTIONS = 6


class Findings(NamedTuple):
    """What a confirmation adds to the result. It holds only if `complete`."""

    complete: Array
    doubts: Array  # (n,): a `Doubt` for each variable
    jacobian: Array  # (m, n), of all the outputs
    inverse: Array  # (n, n): (JᵀJ)⁻¹ of residuals, or NaN
    multipliers: Array  # of constraints, as the result gives them


class Ruling(NamedTuple):
    status: Array  # RUNNING if there is to be another search
    retry: Array  # whether that begins at x0, and not at the lowest point
    progressed: Array  # whether the latest search bettered the one before it
    resumes: Array  # whether the same search goes on instead, with all that it has learned
    passed: Array  # whether this confirmation found a minimum
    is_undercut: Array  # whether the next search begins at a feasible point that is lower still


def begin(method: ConfirmedMethod, settings: Settings, state: RunState) -> Check:
    """A variable that may have run away is in a valley that the search's model can overlook."""
    check = checks.begin(method.claim(state.memory, state.of_search(settings)), settings)
    return check._replace(thorough=_has_grown(check, settings).any())


def idle(method: ConfirmedMethod, settings: Settings, state: RunState) -> Check:
    """A placeholder for use while the search runs, since a compiled loop must carry a check."""
    return begin(method, settings, state)._replace(stage=jnp.int32(Stage.IDLE))


def ask(
    method: ConfirmedMethod, settings: Settings, state: RunState, check: Check, pending: Pending
) -> tuple[Proposal, Check]:
    """Propose the next probe, or give the verdict.

    If there is to be another search, this proposes its first point, and the check becomes idle.
    """

    def is_due(check: Check) -> Array:
        probes = check.probes
        # A probe that is no longer out, and was never told, counts as a failure.
        out = pending.mask & (pending.points == probes.points[:, :, None]).all(axis=-1)
        busy = probes.waiting.any() | (probes.awaited & out.any(axis=-1)).any()
        return ~busy & (check.stage < Stage.DONE) & (check.stage != Stage.IDLE)

    advance = functools.partial(
        checks.advance, settings=settings, wants_jacobian=method.fits_residuals
    )
    check = lax.while_loop(is_due, advance, check)
    done = check.stage == Stage.DONE
    state = select(done, _with_own_tolerance(state, check, settings), state)
    ruling = _ruling(method, state, check, settings)
    status = jnp.where(done, ruling.status, RunStatus.RUNNING)

    probes = check.probes
    slot = jnp.unravel_index(jnp.argmax(probes.waiting), probes.waiting.shape)
    # While the last probes of a round are out, a spare worker looks around them.
    spare = settings.scattered(check.anchor.point, 3 * check.units, state.steps)
    point = jnp.where(probes.waiting.any(), probes.points[slot], spare)
    same = (probes.points == point).all(axis=-1)
    check = check._replace(probes=probes._replace(waiting=probes.waiting & ~same))
    proposal = Proposal(state._replace(steps=state.steps + 1), point, status.astype(jnp.int32))

    again = done & (status == RunStatus.RUNNING)
    restarted = _restarted(method, settings, state, check, ruling)
    resumed = _resumed(method, settings, state, check, ruling)
    following = select(ruling.resumes, resumed, core.ask_planned(settings, restarted))
    proposal = select(again, following, proposal)
    stage = jnp.where(again, Stage.IDLE, check.stage).astype(jnp.int32)
    return core.overruled(settings, proposal), check._replace(stage=stage)


def ask_either(
    method: ConfirmedMethod, settings: Settings, state: RunState, check: Check, pending: Pending
) -> tuple[Proposal, Check]:
    """Ask the search until it ends, and then the confirmation, in one program."""
    searching = check.stage == Stage.IDLE
    ended = Proposal(state, state.best_point, jnp.int32(RunStatus.UNCONFIRMED))
    proposal = lax.cond(
        in_any_lane(searching),
        lambda: select(searching, core.ask(method, settings, state, pending), ended),
        lambda: ended,
    )
    checking = proposal.status == RunStatus.UNCONFIRMED

    def confirm() -> tuple[Proposal, Check]:
        now = proposal.state._replace(steps=state.steps)
        current = select(searching & checking, begin(method, settings, now), check)
        return select(checking, ask(method, settings, now, current, pending), (proposal, check))

    return lax.cond(in_any_lane(checking), confirm, lambda: (proposal, check))


def _with_own_tolerance(state: RunState, check: Check, settings: Settings) -> RunState:
    """Judge the constraints by the slopes and the roughness that the probes measured."""
    facts, anchor = settings.outputs, check.anchor
    tolerance = settings.feasibility(anchor.point, check.axis_jacobian)
    # A rough inequality can still be met as it stands, but a rough equality cannot.
    noise = 3 * check.ladder.output_noise * (facts.low == facts.high)
    state = state._replace(roughness=jnp.maximum(state.roughness, noise))
    return core.rejudged(state, settings, tolerance, anchor.point, anchor.outputs)


def _is_attained(state: RunState, check: Check) -> Array:
    """Whether a feasible point's value is as low as the confirmed merit.

    Whatever its multipliers, the merit is nowhere above the value at a feasible point. So that
    point is a local solution, even if the search's multipliers were wrong.
    """
    allowed = _allowance(state, check)
    return (state.best_excess == 0) & (state.best_value <= check.anchor.value + allowed)


def _is_undercut(state: RunState, check: Check) -> Array:
    """Whether a feasible point is far below the merit's minimum, and so lies somewhere else.

    That point would be the result, and the confirmation says nothing of it.
    """
    margin = 10 * (_allowance(state, check) + check.suspected_noise) + check.fall
    return (state.best_excess == 0) & (state.best_value < check.anchor.value - margin)


def _allowance(state: RunState, check: Check) -> Array:
    """How much the noise and the constraints' tolerances can move a feasible point's value."""
    slack = jnp.where(jnp.isfinite(state.tolerance), state.tolerance, 0)
    return check.levels.notable + jnp.abs(check.anchor.pull) @ slack


def _has_grown(check: Check, settings: Settings) -> Array:
    """(n,): the variables that are so far above their start that they may have run away."""
    x, far = check.anchor.point, _RUN_AWAY * jnp.maximum(jnp.abs(settings.x0), settings.radius)
    return jnp.where(settings.is_logarithmic, x > jnp.log(_RUN_AWAY), jnp.abs(x) > far)


def _has_run_along_a_valley(state: RunState, check: Check, settings: Settings) -> Array:
    """Whether the latest search has carried a grown variable far along a valley.

    A curved valley may fall without end, too gently for straight probes to show. A plain value has
    no Jacobian to tell by, so such a point counts only once a new search has stayed near it.
    """
    x = check.anchor.point
    moved = jnp.abs(x - state.search.x0) > settings.sizes(x) / 5
    return (check.turns > 0) & (_has_grown(check, settings) & moved).any()


def _is_value_adrift(check: Check, settings: Settings) -> Array:
    """Whether a grown variable lies in a valley whose probes have met only its curved walls.

    They then rise faster than a parabola, and say nothing of the floor. A value that has vanished
    needs no such evidence.
    """
    in_valley = checks.variables_of(check, check.ladder.shapes == Profile.STEEP) & (check.turns > 0)
    has_vanished = jnp.abs(check.anchor.value) <= check.levels.near_zero
    return (_has_grown(check, settings) & in_valley).any() & ~has_vanished


def _is_fit_adrift(check: Check, settings: Settings) -> Array:
    """Whether a fit is on the slope of a curved valley, which straight probes cannot follow.

    If its parameters have run away along one, what is left to gain can be negligible, and yet the
    linearised fit moves them as far again.
    """
    x, step = check.anchor.point, jacobian.gauss_newton_step(check.slopes, check.anchor)
    is_exact = check.levels.aim <= 1e3 * check.levels.negligible
    regular = (check.ladder.shapes == Profile.SQUARE).all() & ~check.ladder.rung.one_sided.any()
    adrift = (_has_grown(check, settings) & (jnp.abs(step) > settings.sizes(x) / 5)).any()
    if len(check.anchor.outputs) > len(x):
        hidden = jacobian.gain_around_bends(check.ladder, check.reach, check.anchor)
        adrift |= hidden > 10 * check.levels.notable + _HIDDEN * check.anchor.value
    return is_exact & regular & adrift


def _real_gain(check: Check, is_constrained: bool) -> Array:
    """The least gain that justifies another search.

    Under a noisy constraint, some point that only seemed feasible is always a little lower.
    """
    return jnp.maximum(check.levels.notable, 3 * check.suspected_noise * is_constrained)


def _has_progressed(state: RunState, check: Check, notable: Array) -> Array:
    """Whether the latest search, with its confirmation, has bettered the one before it."""
    before = state.search
    lower = state.best_value < before.best_value - notable
    # A second attempt is far above the best point for a long while.
    lower |= before.retried & (check.anchor.value - check.fall < state.start_value - notable)
    return jnp.where(before.best_excess > 0, state.best_excess < 0.99 * before.best_excess, lower)


def _ruling(method: ConfirmedMethod, state: RunState, check: Check, settings: Settings) -> Ruling:
    """What follows from a finished check."""
    levels, search = check.levels, state.search
    is_constrained = not method.fits_residuals and len(check.anchor.outputs) > 1
    content, real_gain = checks.is_content(check, settings), _real_gain(check, is_constrained)
    progressed = _has_progressed(state, check, real_gain)
    attained = _is_attained(state, check) | (content & (state.best_excess == 0))
    adrift = unsettled = jnp.bool_(False)
    if method.fits_residuals:
        adrift = ~content & _is_fit_adrift(check, settings)
    elif not is_constrained:
        adrift = ~content & _is_value_adrift(check, settings)
        unsettled = ~content & _has_run_along_a_valley(state, check, settings)
    is_minimum = checks.is_minimum(check, settings, ~progressed) & attained
    is_undercut = _is_undercut(state, check) & is_constrained
    confirmed = is_minimum & ~adrift & ~unsettled & ~is_undercut
    hopeful = progressed & (check.varied | (state.best_excess > 0))
    # Under constraints the merit can fall while the best feasible point stays as it was.
    hopeful |= (check.fall > real_gain) & (search.fruitless < _MOST_FRUITLESS)

    # Long first steps can throw a run onto a plateau, or into a valley without end. So a run that
    # ends there, or a fit that ends in any way unconfirmed, gets a second attempt with short ones.
    on_plateau = (checks.doubts(check) == Doubt.FLAT).any()
    lost = check.varied & (method.fits_residuals | on_plateau | adrift | unsettled)
    retry = ~confirmed & lost & ~search.retried & (~hopeful | (is_minimum & adrift))
    retry &= (state.best_value < check.first_value) & (not is_constrained)
    # The result is the best point, so a minimum above what the first attempt reached is no success.
    outdone = search.retried & (state.best_value < check.anchor.value - check.fall - levels.notable)
    status = jnp.where(confirmed & ~outdone, _success(check, settings), RunStatus.STALLED)
    status = jnp.where(~confirmed & (hopeful | retry), RunStatus.RUNNING, status)
    resumes = _goes_on_in_noise(status, retry, search, check, settings) & (not is_constrained)
    status = jnp.where(resumes, RunStatus.RUNNING, status)
    return Ruling(status, retry, progressed, resumes, confirmed, is_undercut)


def _goes_on_in_noise(
    status: Array, retry: Array, search: core.Search, check: Check, settings: Settings
) -> Array:
    """In stated noise a model needs many values, and a new search would throw them away.

    So the same search goes on, and gets the probes, which measure its curvatures well.
    """
    has_hope = (status == RunStatus.RUNNING) | ((status == RunStatus.STALLED) & (search.passes > 0))
    goes_on = has_hope & ~retry & (search.resumptions < _MOST_RESUMPTIONS)
    is_early = (status == RunStatus.NOISE) & (search.passes + 1 < _NOISY_PASSES)
    return _is_limited_by_noise(check, settings) & (goes_on | is_early)


def _is_limited_by_noise(check: Check, settings: Settings) -> Array:
    """Whether the noise that the user stated is what hides smaller gains."""
    levels = check.levels
    is_large = 10 * levels.known_noise >= levels.negligible
    return (settings.noise > 0) & is_large & (3 * levels.known_noise >= levels.noise)


def _success(check: Check, settings: Settings) -> Array:
    """Which of the successes a confirmed minimum is: what limits its accuracy."""
    levels, anchor, content = check.levels, check.anchor, checks.is_content(check, settings)
    rounding = 1e3 * settings.epsilon * (jnp.abs(anchor.value) + jnp.abs(check.first_value))
    is_rough = jnp.maximum(check.ladder.noise, check.suspected_noise) > rounding
    is_exact = ~content | (check.descent.promise <= levels.negligible)
    is_coarse = is_exact & (is_rough | (settings.epsilon > 1e-10))
    limits = {
        RunStatus.NOISE: _is_limited_by_noise(check, settings),
        RunStatus.PRECISION: is_coarse,
    }
    return first_status(limits, RunStatus.CONVERGED)


def _fresh_radius(state: RunState, check: Check, settings: Settings) -> Array:
    """For a search from the lowest point, in the units that the probes found for the variables."""
    point, levels = check.lowest_point, check.levels
    gain = jnp.maximum(check.fall, jnp.minimum(check.descent.promise, jnp.abs(check.anchor.value)))
    widening = jnp.sqrt(jnp.fmax(gain / levels.aim, _LEAST_WIDENING))
    smooth = (check.axis_shapes == Profile.SQUARE) | (check.axis_shapes == Profile.STEEP)
    moved = jnp.abs(point - check.anchor.point)
    usual = state.search.radius / 10
    radius = jnp.where(smooth, jnp.minimum(check.units * widening, check.reach / 2), usual)
    # A variable that has crossed decades of a plateau is now of its own size.
    across = jnp.where(settings.is_logarithmic, 1, jnp.minimum(moved, or_one(jnp.abs(point))) / 2)
    return jnp.where(~smooth & (moved > 0), across, radius)


def _restarted(
    method: ConfirmedMethod, settings: Settings, state: RunState, check: Check, ruling: Ruling
) -> RunState:
    retry = ruling.retry
    at_x0 = settings.x0, state.start_outputs, _CAUTION * settings.radius
    at_lowest = check.lowest_point, check.lowest_outputs, _fresh_radius(state, check, settings)
    point, outputs, radius = select(retry, at_x0, at_lowest)
    noise = jnp.where(retry, 0 * check.ladder.noise, check.ladder.noise)
    at_best = state.best_point, state.best_outputs, _CAUTION * state.search.radius
    point, outputs, radius = select(ruling.is_undercut, at_best, (point, outputs, radius))
    radius = jnp.maximum(radius, 64 * settings.spacing(point))
    fruitless = jnp.where(retry | ruling.progressed, 0, state.search.fruitless + 1)
    best, retried = (state.best_value, state.best_excess), retry | state.search.retried
    search = core.Search(point, radius, *best, fruitless, retried, jnp.int32(0), jnp.int32(0))
    return core.restarted(method, settings, state._replace(search=search), outputs, noise)


def _resumed(
    method: ConfirmedMethod, settings: Settings, state: RunState, check: Check, ruling: Ruling
) -> Proposal:
    """The search goes on, with the measured quadratic's minimum as its next point."""
    search = state.search._replace(
        best_value=state.best_value,
        best_excess=state.best_excess,
        fruitless=jnp.where(ruling.progressed | ruling.passed, 0, state.search.fruitless + 1),
        resumptions=state.search.resumptions + 1,
        passes=jnp.where(ruling.passed, state.search.passes + 1, 0),
    )
    memory = method.resumed(state.memory)
    state = state._replace(search=search, memory=memory, steps=state.steps + 1)
    step = jnp.nan_to_num(check.descent.step, posinf=0, neginf=0)
    point = settings.move(check.anchor.point, step)
    return Proposal(state, point, jnp.int32(RunStatus.RUNNING))


def findings(method: ConfirmedMethod, check: Check) -> Findings:
    doubts, slopes = checks.doubts(check), check.axis_jacobian
    inverse = jnp.full((len(doubts),) * 2, jnp.nan, slopes.dtype)
    if method.fits_residuals and len(slopes) > len(doubts):
        checked, inverse, weak = jacobian.conclusion(check.slopes, check.units)
        flat = (check.ladder.shapes == Profile.FLAT) | ~check.ladder.rung.slopes.any(axis=1)
        undetermined = checks.variables_of(check, flat) * Doubt.UNDETERMINED
        weak = jnp.where(flat.any(), undetermined, weak)
        slopes = jnp.where(weak.any(), slopes, checked)
        inverse = jnp.where(weak.any(), jnp.nan, inverse)
        refuted = ((doubts == Doubt.FLAT) | (doubts == Doubt.ROUGH)).any()
        doubts = jnp.where(refuted, doubts, weak).astype(jnp.int32)
    multipliers = 0 - check.anchor.pull[1:]
    return Findings(check.stage == Stage.DONE, doubts, slopes, inverse, multipliers)
