"""The stages of one confirmation, as a machine that hands out rounds of probes.

A probe is one evaluation near the claimed point. Most lie on n lines through it, which at first are
the variables' axes. A coupling is the cross term of two lines in the merit's quadratic.

    LADDER    Find a step length for each line, and the function's shape along it.
    EDGES     Where the function is level along a variable, search outward for the end of that.
    PAIRS     Measure the couplings that are in doubt. If they show a valley, turn the lines into
              its directions, and go back to LADDER.
    SPOT      If some couplings were not measured, test the curvature along the Newton step.
              If several variables have no effect, move them all at once.
    DESCENT   If the measured quadratic promises a gain, look for it.
    JACOBIAN  For residuals at a minimum, measure slopes that are fit for standard errors.

The search's model supplies the first lengths. It also supplies the couplings of the variables whose
curvature it predicted well, and those are called "believed" until they are measured. Every verdict
rests on values that the confirmation has asked for itself.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import or_one, select
from jaxdfo.kernels.optimizer.confirm import jacobian, ladders, lines, plateau, quadratic, tolerance
from jaxdfo.kernels.optimizer.confirm.ladders import Ladder, Profile
from jaxdfo.kernels.optimizer.confirm.lines import Anchor, Probes
from jaxdfo.kernels.optimizer.confirm.tolerance import Levels
from jaxdfo.kernels.optimizer.method import Claim, Settings
from jaxdfo.kernels.optimizer.status import Doubt

# The first probe moves a variable by at most this share of its reach, lest it step over a dip.
_LOCAL = 1e-2
_MOST_TURNS = 3
# The spot check must find this share of the believed curvature. More measures couplings needlessly.
_AS_BELIEVED = 0.75
# A side that has stayed level for so many growing rungs is level for good.
_LONG_CLIMB = 5
# The descent lengthens or shortens its step by this factor, up to so many times.
_LEAP, _MOST_LEAPS = 4.0, 12


class Stage(enum.IntEnum):
    IDLE = -1  # The search is running.
    LADDER = 0
    EDGES = 1
    PAIRS = 2
    SPOT = 3
    DESCENT = 4
    JACOBIAN = 5
    DONE = 6


class Descent(NamedTuple):
    """A search along the step to the measured quadratic's minimum."""

    step: Array
    promise: Array
    gradient: Array  # (n,): the merit's, over the variables that no bound holds
    multiple: Array  # of the step, to try next
    gain: Array  # the most so far
    leaps: Array


class Check(NamedTuple):
    stage: Array
    anchor: Anchor
    first_value: Array  # of the run
    suspected_noise: Array
    reach: Array  # (n,): how far a variable may be moved to find its shape
    probes: Probes
    levels: Levels
    ladder: Ladder
    fresh: Array  # (n,): the lines that were probed since the last turn
    turns: Array  # how many times the lines have been turned; at 0 they are the variables
    couplings: quadratic.Couplings
    trusting: Array  # Some couplings may be only believed, and no spot check has tested them yet.
    thorough: Array  # whether the variables' couplings are all measured, and none is believed
    edges: plateau.Edges
    descent: Descent
    slopes: jacobian.Slopes
    # What the probes along the variables themselves showed.
    units: Array  # (n,): the move of each that raises the merit by the aim
    axis_slopes: Array  # (n,), per `settings.radius`; zero unless a bound holds the variable
    axis_bends: Array  # (n,), per radius
    axis_shapes: Array
    axis_jacobian: Array  # (m, n)
    varied: Array  # whether any probe has changed the merit notably
    act_jointly: Array  # whether the variables that have no effect alone have one together
    lowest_point: Array  # of all that have been told since the check began
    lowest_outputs: Array

    def at(self, stage: Any, probes: Probes) -> "Check":
        """Move on to this stage, and to its round of probes."""
        return self._replace(stage=jnp.asarray(stage, jnp.int32), probes=probes)

    @property
    def fall(self) -> Array:
        """How far the lowest merit that this check has seen lies below the claimed one."""
        return -self.anchor.change(self.lowest_outputs)

    @property
    def is_rough(self) -> Array:
        return self.suspected_noise > jnp.maximum(self.levels.negligible, self.levels.known_noise)


def begin(claim: Claim, settings: Settings) -> Check:
    anchor, radius = Anchor(claim.point, claim.outputs, claim.merit), settings.radius
    x, n = claim.point, len(claim.point)
    size = jnp.where(settings.is_logarithmic, 1, jnp.abs(x))
    reach = jnp.maximum(jnp.maximum(jnp.abs(x - settings.x0), radius), size / 2)

    hessian = jnp.nan_to_num(claim.hessian * radius * radius[:, None], posinf=0, neginf=0)
    on_bound = (x == settings.lower) | (x == settings.upper)
    slopes = jnp.nan_to_num(jnp.abs(claim.gradient) * radius * on_bound, posinf=0)
    bends, zero = jnp.abs(jnp.diag(hessian)) / 2, jnp.zeros((), x.dtype)
    seen = tolerance.Seen(slopes, bends, zero, claim.noise)
    levels = tolerance.levels(anchor, claim.first, seen, settings)
    lengths = jnp.minimum(jnp.sqrt(levels.aim / bends), levels.aim / slopes)
    noisy = jnp.maximum(claim.noise, levels.noise) > levels.negligible
    lengths = jnp.minimum(lengths, jnp.where(noisy, 1, _LOCAL) * reach / radius)
    expected = jnp.diag(hessian) / 2
    ladder = ladders.new_ladder(jnp.diag(radius), expected, lengths, reach, anchor, settings)

    rows = jnp.nan_to_num(claim.jacobian * radius, posinf=0, neginf=0)
    cross = (hessian - (rows.T * anchor.stiffness) @ rows) / 2
    nothing, zeros = jnp.zeros((n, n), bool), jnp.zeros_like(x)
    no_probes = plateau.Sides(*jnp.full((2, 2, n), jnp.nan, x.dtype))
    return Check(
        stage=jnp.int32(Stage.LADDER),
        anchor=anchor,
        first_value=claim.first,
        suspected_noise=claim.noise,
        reach=reach,
        probes=_rung_probes(ladder, anchor, settings),
        levels=levels,
        ladder=ladder,
        fresh=jnp.ones(n, bool),
        turns=jnp.int32(0),
        couplings=quadratic.Couplings(cross, nothing, nothing),
        trusting=jnp.bool_(True),
        thorough=jnp.bool_(False),
        edges=plateau.new_edges(nothing[0], no_probes, zero, noisy, x, settings),
        descent=Descent(zeros, zero, zeros, zero + 1, zero, jnp.int32(0)),
        slopes=jacobian.no_slopes(anchor),
        units=ladder.lengths * radius,
        axis_slopes=slopes,
        axis_bends=bends,
        axis_shapes=ladder.shapes,
        axis_jacobian=jnp.zeros_like(claim.jacobian),
        varied=jnp.bool_(False),
        act_jointly=jnp.bool_(False),
        lowest_point=x,
        lowest_outputs=claim.outputs,
    )


def record(check: Check, point: Array, outputs: Array) -> Check:
    """Take in any evaluation, whether or not it is a probe."""
    change = check.anchor.change(outputs)
    lower = change < -check.fall
    return check._replace(
        probes=lines.recorded(check.probes, point, outputs),
        varied=check.varied | (jnp.isfinite(change) & (jnp.abs(change) > check.levels.notable)),
        lowest_point=jnp.where(lower, point, check.lowest_point),
        lowest_outputs=jnp.where(lower, outputs, check.lowest_outputs),
    )


def advance(check: Check, settings: Settings, wants_jacobian: bool) -> Check:
    """Take in the round that has come back, and plan the next. That may have no points."""
    stages = [_after_rung, _after_edges, _after_pairs, _after_spot]
    stages.append(functools.partial(_after_descent, wants_jacobian=wants_jacobian))
    stages += [_after_slopes] * wants_jacobian
    return lax.switch(check.stage, stages, check, settings)


def _rung_probes(ladder: Ladder, anchor: Anchor, settings: Settings) -> Probes:
    points = lines.along(ladder.axes, ladder.lengths, anchor.point, settings)
    return lines.new_round(points, ladder.shapes == Profile.OPEN, anchor)


def _finished(check: Check) -> Check:
    """It has no probe left to hand out or to wait for."""
    nothing = jnp.zeros_like(check.probes.waiting)
    return check.at(Stage.DONE, check.probes._replace(waiting=nothing, awaited=nothing))


def _with_axis_facts(check: Check, ladder: Ladder, settings: Settings) -> Check:
    """While the lines are the variables, their rungs replace what the search believed."""
    rung, anchor, lengths = ladder.rung, check.anchor, or_one(ladder.rung.lengths)
    smooth = (ladder.shapes != Profile.OPEN) & (ladder.shapes != Profile.BROKEN)
    held = ladder.shapes == Profile.HELD
    bends = jnp.abs(rung.merit_bend(anchor)) / lengths**2 * ~held
    slopes = jnp.abs(rung.merit_slope(anchor)) / lengths * held
    rises = ladders.rises(rung, anchor)
    factors = jnp.where(smooth & (rises > check.levels.visible), check.levels.aim / rises, 1)
    return check._replace(
        units=lengths * jnp.sqrt(factors) * settings.radius,
        axis_slopes=jnp.where(smooth, slopes, 0),
        axis_bends=jnp.where(smooth, bends, jnp.fmin(bends, check.axis_bends)),
        axis_shapes=ladder.shapes,
        axis_jacobian=rung.slopes.T / (lengths * settings.radius) * smooth,
    )


def _after_rung(check: Check, settings: Settings) -> Check:
    anchor, ladder, on_axes = check.anchor, check.ladder, check.turns == 0
    rung = lines.fitted(check.probes, ladder.axes, ladder.lengths, anchor, or_one(check.units))
    suspected = check.suspected_noise * (check.is_rough & on_axes)
    ladder = ladders.climbed(ladder, rung, anchor, check.levels, suspected)
    check = select(on_axes, _with_axis_facts(check, ladder, settings), check)
    seen = tolerance.Seen(check.axis_slopes, check.axis_bends, ladder.noise, check.suspected_noise)
    levels = tolerance.levels(anchor, check.first_value, seen, settings)
    ladder = ladders.reviewed(ladder, anchor, levels)
    shapes = jnp.where(on_axes, ladder.shapes, check.axis_shapes)
    probes = _rung_probes(ladder, anchor, settings)
    check = check._replace(ladder=ladder, levels=levels, axis_shapes=shapes, probes=probes)
    return select((ladder.shapes == Profile.OPEN).any(), check, _seeking_edges(check, settings))


def _seeking_edges(check: Check, settings: Settings) -> Check:
    """Only variables have edges to seek. On turned lines this stage passes at once."""
    anchor, ladder, rung = check.anchor, check.ladder, check.ladder.rung
    # The farthest probe on each side, if there is one.
    sides = jnp.array([[1], [-1]])
    first, second = (place * sides > 0 for place in rung.places)
    places, changes = (
        jnp.where(first, field[0], jnp.where(second, field[1], jnp.nan))
        for field in (rung.places, rung.changes)
    )
    outermost = plateau.Sides(anchor.point + places * rung.lengths * settings.radius, changes)
    chosen = (ladder.shapes == Profile.FLAT) | (ladder.shapes == Profile.BROKEN)
    coarse = (settings.epsilon > 1e-10) | (check.levels.aim > 1e3 * check.levels.negligible)
    edges = plateau.new_edges(
        chosen, outermost, check.levels.notable, coarse, anchor.point, settings
    )
    return _with_edges_planned(check, select(check.turns == 0, edges, check.edges), settings)


def _with_edges_planned(check: Check, edges: plateau.Edges, settings: Settings) -> Check:
    probes = plateau.next_round(edges, check.anchor, settings)
    return check._replace(edges=edges).at(Stage.EDGES, probes)


def _after_edges(check: Check, settings: Settings) -> Check:
    anchor, ladder, levels = check.anchor, check.ladder, check.levels
    edges = plateau.narrowed(check.edges, check.probes, levels.notable, anchor, settings)
    check = _with_edges_planned(check, edges, settings)

    crosses_edge = (check.turns == 0) & edges.is_level
    crosses_edge &= (jnp.abs(ladder.rung.changes) > levels.notable).any(axis=0)
    ladder = ladders.on_level_side(ladder, crosses_edge, levels.notable)
    # A turned line that is level on one side runs along the floor of a minimum.
    has_floor = (ladder.shapes == Profile.BROKEN) & (check.turns > 0)
    has_floor &= jnp.abs(ladder.rung.changes.min(axis=0)) <= levels.negligible
    has_floor &= (ladder.climbs >= _LONG_CLIMB) & ~ladder.rung.failed
    shapes = jnp.where(has_floor, Profile.HELD, ladder.shapes)
    ladder = ladder._replace(shapes=shapes.astype(jnp.int32))
    anchor = select(check.turns == 0, quadratic.balanced(ladder, anchor, levels), anchor)
    wanted = quadratic.in_doubt(ladder, check.fresh, check.turns > 0, anchor)
    every = quadratic.unmeasured(ladder, check.couplings, jnp.bool_(False), anchor)
    wanted = jnp.where(check.thorough & (check.turns == 0), every, wanted)
    # A model that was wrong about a variable's curvature is not believed about its couplings.
    sound = ladders.is_foreseen(ladder.rung, ladder.expected, anchor) | (check.turns > 0)
    cross = jnp.where(sound & sound[:, None], check.couplings.cross, 0)
    wanted &= ~(shapes == Profile.BROKEN).any()
    couplings = check.couplings._replace(cross=cross, wanted=wanted)
    lowest = check.lowest_point, check.lowest_outputs
    lowest = select(anchor.change(lowest[1]) < 0, lowest, (anchor.point, anchor.outputs))
    following = check._replace(anchor=anchor, ladder=ladder, couplings=couplings)
    following = following._replace(lowest_point=lowest[0], lowest_outputs=lowest[1])
    following = _with_pairs_planned(following, settings)
    return select(edges.active.any(), check, following)


def _with_pairs_planned(check: Check, settings: Settings) -> Check:
    probes = quadratic.pair_round(check.couplings, check.ladder, check.anchor, settings)
    return check.at(Stage.PAIRS, probes)


def _after_pairs(check: Check, settings: Settings) -> Check:
    anchor, ladder, levels = check.anchor, check.ladder, check.levels
    couplings = quadratic.with_pairs(check.couplings, check.probes, ladder, anchor)
    believed = quadratic.unmeasured(ladder, couplings, jnp.bool_(False), anchor).any()
    trusting = check.trusting & (believed | (check.turns > 0))
    check = check._replace(couplings=couplings, trusting=trusting)
    model = quadratic.bowl(ladder, couplings, anchor, levels)
    new, new_couplings = quadratic.turned(ladder, model, check.reach, anchor, levels, settings)
    fresh = new.shapes == Profile.OPEN
    turns = fresh.any() & (check.turns < _MOST_TURNS) & ~(ladder.shapes == Profile.BROKEN).any()
    # A line that curves downward has been measured doing so, and is a way down as it stands.
    turns &= ~((ladder.shapes == Profile.SQUARE) & (jnp.diag(model.curvature) < -0.5)).any()

    def turn() -> Check:
        changed = check._replace(
            ladder=new, couplings=new_couplings, fresh=fresh, turns=check.turns + 1
        )
        return changed.at(Stage.LADDER, _rung_probes(new, anchor, settings))

    branch = jnp.argmax(jnp.stack([couplings.wanted.any(), turns, True]))
    measure = functools.partial(_with_pairs_planned, check, settings)
    return lax.switch(branch, [measure, turn, lambda: _descending(check, model, settings)])


def _descending(check: Check, model: quadratic.Bowl, settings: Settings) -> Check:
    anchor, levels, x = check.anchor, check.levels, check.anchor.point
    step, promise = quadratic.newton_step(model, anchor, levels, settings)
    # A variable that is pressed towards a bound, but is not quite on it, goes the rest of the way.
    slopes, held = anchor.pull @ check.axis_jacobian, check.axis_shapes == Profile.HELD
    rest = jnp.where(slopes > 0, settings.lower, settings.upper) - x
    rest = jnp.where(held & (jnp.abs(rest) <= check.units), rest, 0)
    step, promise = step + rest, promise - slopes @ rest
    descent = check.descent._replace(step=step, promise=promise, gradient=slopes * ~held)
    # The spot check goes as far along the step as should raise the merit by the aim.
    room = lines.room_along(descent.step[None], x, settings)[0, 0]
    far = jnp.minimum(jnp.sqrt(levels.aim / descent.promise), room)
    spot = check.trusting & (far > 1) & (far**2 * descent.promise > levels.visible)
    check = check._replace(stage=jnp.int32(Stage.SPOT), descent=descent._replace(multiple=far))
    return _with_joint_probe(_with_trial(check._replace(trusting=spot), spot, settings), settings)


def _is_idle(check: Check) -> Array:
    """(n,): the variables that have shown no effect, however far each was moved alone."""
    return check.edges.searched & ~check.edges.has_effect & (check.axis_jacobian == 0).all(axis=0)


def _with_joint_probe(check: Check, settings: Settings) -> Check:
    """Add a probe that moves every idle variable, since the factors of a product are idle at 0."""
    idle, x, probes = _is_idle(check), check.anchor.point, check.probes
    upward = jnp.isnan(check.edges.changed[0]) & (x < settings.upper)
    point = settings.move(x, jnp.where(upward, 0.5, -0.5) * check.units * idle)
    wanted = probes.waiting.at[1, 0].set(idle.sum() > 1)
    points = probes.points.at[1, 0].set(point)
    return check._replace(probes=lines.new_round(points, wanted, check.anchor))


def _after_spot(check: Check, settings: Settings) -> Check:
    """Measure the remaining couplings if the spot check refutes the believed ones, or else descend.

    A search stops with some slope left in the directions that its model misjudged. So a valley that
    it missed shows along the Newton step, as less curvature than was believed.
    """
    descent, anchor = check.descent, check.anchor
    bend = anchor.change(check.probes.outputs[0, 0]) + 2 * descent.multiple * descent.promise
    refuted = check.trusting & (bend < _AS_BELIEVED * descent.multiple**2 * descent.promise)
    joint = jnp.abs(anchor.change(check.probes.outputs[1, 0])) > check.levels.notable
    joint &= _is_idle(check).sum() > 1
    check = check._replace(trusting=jnp.bool_(False), act_jointly=joint)
    wanted = quadratic.unmeasured(check.ladder, check.couplings, check.turns > 0, anchor)
    measuring = check._replace(couplings=check.couplings._replace(wanted=wanted))

    descent = descent._replace(multiple=jnp.ones_like(descent.multiple))
    check = check._replace(stage=jnp.int32(Stage.DESCENT), descent=descent)
    trying = _with_trial(check, _is_worth_a_step(check, settings), settings)
    return select(refuted, _with_pairs_planned(measuring, settings), trying)


def _is_worth_a_step(check: Check, settings: Settings) -> Array:
    return (check.descent.promise > check.levels.negligible) & ~is_content(check, settings)


def _with_trial(check: Check, wanted: Array, settings: Settings) -> Check:
    point = settings.move(check.anchor.point, check.descent.multiple * check.descent.step)
    first = jnp.zeros_like(check.probes.waiting).at[0, 0].set(wanted)
    points = jnp.broadcast_to(point, check.probes.points.shape)
    return check._replace(probes=lines.new_round(points, first, check.anchor))


def _after_descent(check: Check, settings: Settings, wants_jacobian: bool) -> Check:
    """Go further while that gains more, or back while a shorter step could still gain notably."""
    descent, notable = check.descent, check.levels.notable
    gain = -check.anchor.change(check.probes.outputs[0, 0])
    tried = _is_worth_a_step(check, settings)
    as_promised = (descent.leaps == 0) & (jnp.abs(gain - descent.promise) < descent.promise / 5)
    further = (gain > jnp.maximum(descent.gain, notable)) & (descent.multiple >= 1) & ~as_promised
    back = (jnp.maximum(gain, descent.gain) <= notable) & (descent.multiple <= 1)
    back &= descent.promise * descent.multiple / 2 > notable
    multiple = descent.multiple * jnp.where(further, _LEAP, 1 / _LEAP)
    gain = jnp.maximum(gain, descent.gain)
    descent = descent._replace(multiple=multiple, gain=gain, leaps=descent.leaps + 1)
    check = check._replace(descent=descent)
    following = _finished(check)
    if wants_jacobian:
        slopes = jacobian.new_slopes(check.ladder, check.reach, check.anchor, settings)
        slopes = slopes._replace(active=slopes.active & is_minimum(check, settings, True))
        following = _with_slopes_planned(check, slopes, settings)
    goes_on = tried & (further | back) & (descent.leaps < _MOST_LEAPS)
    return select(goes_on, _with_trial(check, goes_on, settings), following)


def _with_slopes_planned(check: Check, slopes: jacobian.Slopes, settings: Settings) -> Check:
    axes, lengths, wanted = jacobian.next_lines(slopes)
    points = lines.along(axes, lengths, check.anchor.point, settings)
    stage = jnp.where(slopes.active.any(), Stage.JACOBIAN, Stage.DONE)
    return check._replace(slopes=slopes).at(stage, lines.new_round(points, wanted, check.anchor))


def _after_slopes(check: Check, settings: Settings) -> Check:
    axes, lengths, _ = jacobian.next_lines(check.slopes)
    rung = lines.fitted(check.probes, axes, lengths, check.anchor, check.units)
    return _with_slopes_planned(check, jacobian.advanced(check.slopes, rung), settings)


def is_content(check: Check, settings: Settings) -> Array:
    """Whether the user's tolerances forgive what the measured quadratic still promises."""
    descent, x = check.descent, check.anchor.point
    length = jnp.linalg.norm(descent.step)
    slope = jnp.linalg.norm(descent.gradient)
    # A small slope is no excuse where the function curves downward, and so gains more than it says.
    gentle = (slope <= settings.gtol) & (descent.promise <= slope * length)
    short = jnp.linalg.norm(descent.step / settings.radius) * settings.radius.max()
    relative = (jnp.abs(descent.step) <= settings.xtol * settings.sizes(x)).all()
    slight = descent.promise <= settings.forgiven(check.anchor.value)
    return gentle | (short <= settings.min_radius) | relative | slight


def variables_of(check: Check, chosen: Array) -> Array:
    """(n,): the variables that take a real part in the chosen lines."""
    shares = jnp.abs(check.ladder.axes / or_one(check.units))
    return ((shares > 0.1 * shares.max(axis=1, keepdims=True)) & chosen[:, None]).any(axis=0)


def doubts(check: Check) -> Array:
    """(n,): a `Doubt` for each variable."""
    edges, broken = check.edges, variables_of(check, check.ladder.shapes == Profile.BROKEN)
    idle, is_flat = _is_idle(check), check.axis_shapes == Profile.FLAT
    flat = (edges.is_plateau & (edges.is_level | is_flat)) | (is_flat & ~check.varied)
    flat |= idle & check.act_jointly
    found = jnp.select([flat, broken, idle], [Doubt.FLAT, Doubt.ROUGH, Doubt.IDLE], Doubt.NONE)
    return found.astype(jnp.int32)


def is_minimum(check: Check, settings: Settings, repeated: Array | bool) -> Array:
    """Whether every line is smooth, nothing notably lower was found, and none is promised.

    If the search has been `repeated` to no avail, a fall that is slight beside the probes' own rise
    is taken for noise that they did not catch.
    """
    descent, levels, found = check.descent, check.levels, doubts(check)
    smooth = ((found == Doubt.NONE) | (found == Doubt.IDLE)).all()
    # If a small gain came out as the quadratic promised, that step has left far less to gain.
    polished = jnp.abs(check.fall - descent.promise) < descent.promise / 5
    polished &= check.fall <= 100 * levels.negligible
    # The same holds if the value had all but vanished, and the fall took most of what remained.
    value = check.anchor.value
    polished |= (value <= levels.near_zero) & (jnp.abs(value - check.fall) < value / 2)
    content = is_content(check, settings)
    forgiven = jnp.maximum(levels.notable, 2 * descent.promise * content)
    forgiven = jnp.maximum(forgiven, repeated * levels.aim / 5)
    # A promise that a step failed to keep, and that is small beside the probes' own rise, was only
    # the error of their slopes.
    kept = descent.promise <= jnp.maximum(levels.notable, levels.aim / 2)
    return smooth & (polished | ((check.fall <= forgiven) & (kept | content)))
