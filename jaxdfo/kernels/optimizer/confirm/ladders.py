"""Find, along each line, a step at which the function shows its shape.

Each rung of the ladder is two probes at one step length. Its rise is the second-order part of the
merit's change over that length. The step shrinks if the rise is large enough to hide a gain that
matters, and grows if it is too faint to see. `tolerance.py` sets those levels.

A line is settled when a rung bears out what was expected of it: by the search's model, or by the
rung before. While rungs disagree the step keeps growing, which takes it above any noise, and what
then remains of the disagreement measures that noise. At a kink, a wall or the edge of a plateau
they never agree.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one
from jaxdfo.kernels.optimizer.confirm import lines
from jaxdfo.kernels.optimizer.confirm.lines import Anchor, Parabolas
from jaxdfo.kernels.optimizer.confirm.tolerance import Levels
from jaxdfo.kernels.optimizer.method import Settings

# A rise of more than this many times the aim could hide a gain that matters.
_STRONG = 100.0
# Two rungs agree if the longer predicts the shorter to this share of its rise.
_AGREEMENT = 0.3
# A curvature is as expected within this factor.
_FORESEEN = 1.5
# The ratio of lengths between rungs that are compared: when they nearly agree, and otherwise.
_STRIDE, _LONG_STRIDE = 3.0, 7.0
# The power of the length with which a rise grows: at a kink, and at a minimum of higher order.
_KINK_ORDER, _STEEP_ORDER = (0.85, 1.15), (1.6, 12.0)
# Below this power, a rise that noise has kept from agreeing with a parabola is still taken for one.
_SQUARE_ORDER = 2.5
_MOST_RUNGS = 24


class Profile(enum.IntEnum):
    """What the function does along a line."""

    OPEN = 0  # It is not known yet.
    SQUARE = 1  # It is a parabola, which may open either way.
    STEEP = 2  # It rises on both sides, and faster than a parabola.
    HELD = 3  # It rises from a bound with a slope, or the line has no room.
    FLAT = 4  # It shows no curvature as far out as the line may be followed.
    BROKEN = 5  # It has a kink or a jump, or it fails.


class Ladder(NamedTuple):
    axes: Array  # (n, n), by row, in the variables' own units
    expected: Array  # (n,): the bend of the merit over one axis, as it was believed to be
    shortest: Array  # (n,). Every length is a multiple of its line's row of `axes`.
    longest: Array
    lengths: Array  # (n,): of the next rung
    rung: Parabolas  # the latest
    shapes: Array
    floor: Array  # (n,): the longest length that was too short, or zero
    ceiling: Array  # (n,): the shortest length that was too long, or infinity
    climbs: Array  # (n,): the rungs that have been tried in search of agreement
    kinks: Array  # (n,): the rungs in a row whose rise grew in proportion to the length
    discord: Array  # (n,): the largest miss between rungs that noise may have kept apart
    rungs: Array
    output_noise: Array  # (m,): the roughness of each output, as far as it has shown
    noise: Array  # and of the merit


def new_ladder(
    axes: Array, expected: Array, lengths: Array, reach: Array, anchor: Anchor, settings: Settings
) -> Ladder:
    """No probe will move a variable further than its `reach`."""
    zeros, counts = jnp.zeros_like(lengths), jnp.zeros(len(lengths), jnp.int32)
    room = lines.room_along(axes, anchor.point, settings).max(axis=0)
    shortest = lines.shortest(axes, anchor.point, settings)
    longest = jnp.minimum(jnp.maximum(lines.times_within(axes, reach), 10 * shortest), room)
    return Ladder(
        axes,
        expected,
        shortest,
        longest,
        jnp.minimum(jnp.fmax(lengths, shortest), longest),
        lines.no_parabolas(anchor),
        jnp.where(room >= shortest / 2, Profile.OPEN, Profile.HELD).astype(jnp.int32),
        zeros,
        zeros + jnp.inf,
        counts,
        counts,
        zeros,
        jnp.int32(0),
        jnp.zeros_like(anchor.outputs),
        zeros[0],
    )


def rises(rung: Parabolas, anchor: Anchor) -> Array:
    """(n,): how much each line shows. Beside a bound, a slope that leads off it counts too."""
    inward = jnp.maximum(rung.merit_slope(anchor) * rung.places[0], 0) * rung.one_sided
    return jnp.where(rung.failed, jnp.inf, jnp.abs(rung.merit_bend(anchor)) + inward)


def _is_held(rung: Parabolas) -> Array:
    """Whether the merit rises from a bound in proportion to the distance, or as a root of it."""
    far, half = rung.changes
    return rung.one_sided & (far > 0) & (half > 0.45 * far) & (half < 0.9 * far)


class Comparison(NamedTuple):
    """Two rungs on each line. Where the earlier one is missing, `known` is false."""

    known: Array
    short_rise: Array
    order: Array  # the power of the length with which the rise grows between them
    miss: Array  # of the longer rung's prediction of the shorter
    output_misses: Array  # (n, m)
    noise: Array  # the part of the miss that the merit would show as noise


def compared(new: Parabolas, old: Parabolas, anchor: Anchor) -> Comparison:
    grew = new.lengths > old.lengths
    long, short = lines.merged(grew, new, old), lines.merged(grew, old, new)
    ratio = short.lengths / or_one(long.lengths)
    known = (ratio > 0) & (ratio < 0.6) & ~new.failed & ~old.failed
    share = ratio[:, None]
    predicted = long._replace(slopes=long.slopes * share, bends=long.bends * share**2)
    slopes, bends = short.slopes - predicted.slopes, short.bends - predicted.bends
    miss = jnp.abs(short.merit_bend(anchor) - predicted.merit_bend(anchor))
    outputs = jnp.maximum(jnp.abs(slopes), jnp.abs(bends))
    noise = jnp.maximum(jnp.abs(slopes @ anchor.pull), jnp.abs(bends @ anchor.pull))
    noise += outputs**2 @ anchor.stiffness / 2
    miss += jnp.abs(slopes @ anchor.pull)
    order = jnp.log(rises(short, anchor) / rises(long, anchor)) / jnp.log(ratio)
    return Comparison(known, rises(short, anchor), order, miss, outputs, noise)


def _within(value: Array, limits: tuple[Array | float, Array | float]) -> Array:
    return (value > limits[0]) & (value < limits[1])


def is_foreseen(rung: Parabolas, expected: Array, anchor: Anchor) -> Array:
    ratio = rung.merit_bend(anchor) / (expected * rung.lengths**2)
    return _within(ratio, (1 / _FORESEEN, _FORESEEN))


def climbed(
    ladder: Ladder, new: Parabolas, anchor: Anchor, levels: Levels, suspected: Array
) -> Ladder:
    """Take in a rung on each open line, and settle the line or choose its next length.

    If any noise is `suspected`, every line takes two rungs, which measure it.
    """
    is_open, length = ladder.shapes == Profile.OPEN, new.lengths
    pair, rise = compared(new, ladder.rung, anchor), rises(new, anchor)
    climbing, plausible = ladder.climbs > 0, pair.noise <= levels.roughest
    faint, at_longest = rise < levels.visible, length >= 0.99 * ladder.longest

    # A rise that a shorter step has not lessened is noise, and no step can be shorter than those
    # that showed nothing. In both cases the only way left is up.
    persistent = pair.known & (length < ladder.rung.lengths) & (pair.order < 0.5)
    cornered = length <= jnp.maximum(_STRIDE**2 * ladder.floor, 1.5 * ladder.shortest)
    must_climb = climbing | cornered | (persistent & (rise <= levels.roughest))
    too_long = (rise > _STRONG * levels.aim) & ~must_climb
    short_enough = (pair.short_rise <= _STRONG * levels.aim) | must_climb

    agree = pair.miss <= _AGREEMENT * pair.short_rise + 4 * levels.known_noise
    agree &= pair.known & short_enough & (pair.short_rise >= levels.visible / 10) & plausible
    foreseen = is_foreseen(new, ladder.expected, anchor) & ~too_long & (suspected == 0) & ~climbing
    both_rise = new.changes.min(axis=0) > 0.01 * new.changes.max(axis=0)
    steep = pair.known & _within(pair.order, _STEEP_ORDER) & both_rise & (ladder.climbs < 2)
    steep &= _within(pair.short_rise, (levels.visible / 10, _STRONG * levels.aim))
    linear = pair.known & climbing & _within(pair.order, _KINK_ORDER) & ~_is_held(new)
    kinks = jnp.where(linear, ladder.kinks + 1, 0)
    hopeless = must_climb & (new.failed | (climbing & (at_longest | ~plausible)))
    shapes = jnp.select(
        [
            faint & at_longest,
            ~faint & ~too_long & ~new.failed & _is_held(new) & (rise <= levels.roughest),
            ~faint & (foreseen | agree | (steep & (pair.order < _SQUARE_ORDER))),
            ~faint & steep,
            hopeless | (kinks >= 2) | (ladder.rungs >= _MOST_RUNGS),
        ],
        [Profile.FLAT, Profile.HELD, Profile.SQUARE, Profile.STEEP, Profile.BROKEN],
        Profile.OPEN,
    )

    floor = jnp.where(faint, length, ladder.floor)
    ceiling = jnp.where(too_long, length, ladder.ceiling)
    fitting = (levels.aim / rise) ** jnp.where(_is_held(new), 1, 0.5)
    shorter = length * jnp.where(new.failed, 1e-2, jnp.maximum(fitting, 1e-4))
    longer = length * jnp.clip(fitting, _STRIDE, 300)
    between = jnp.sqrt(floor) * jnp.sqrt(ceiling)
    stride = jnp.where(climbing & (pair.miss > pair.short_rise), _LONG_STRIDE, _STRIDE)
    longer = jnp.where(ceiling > _STRIDE**2 * length, jnp.fmin(longer, between), _STRIDE * length)
    is_cramped = (2 * length > ladder.longest) & ~climbing
    lengths = [jnp.fmax(shorter, between), longer, length / _STRIDE]
    following = jnp.select([too_long, faint, is_cramped], lengths, stride * length)

    # A miss may also be a term of higher order. So it counts as noise only as far as shorter rungs
    # have shown as much, or as it was suspected.
    credible = jnp.minimum(3 * jnp.maximum(ladder.discord, suspected) / or_one(pair.noise), 1)
    credible *= is_open & (shapes == Profile.SQUARE) & agree
    discordant = is_open & pair.known & must_climb & plausible & ~agree
    return ladder._replace(
        lengths=jnp.clip(following, ladder.shortest, ladder.longest),
        rung=lines.merged(is_open, new, ladder.rung),
        shapes=jnp.where(is_open, shapes, ladder.shapes).astype(jnp.int32),
        floor=jnp.where(is_open, floor, ladder.floor),
        ceiling=jnp.where(is_open, ceiling, ladder.ceiling),
        climbs=ladder.climbs + (is_open & ~too_long & ~faint),
        kinks=jnp.where(is_open, kinks, ladder.kinks),
        rungs=ladder.rungs + 1,
        discord=jnp.maximum(ladder.discord, jnp.where(discordant, pair.noise, 0)),
        output_noise=jnp.fmax(
            ladder.output_noise, jnp.nanmax(credible[:, None] * pair.output_misses, axis=0)
        ),
        noise=jnp.fmax(ladder.noise, jnp.nanmax(credible * pair.noise)),
    )


def on_level_side(ladder: Ladder, chosen: Array, notable: Array) -> Ladder:
    """Confine the chosen lines, which cross the edge of level ground, to their level side.

    A parabola across an edge means nothing. But a variable with no effect of its own may still be
    coupled to another, so a line is held only if neither of its probes was level.
    """
    rung = ladder.rung
    level = jnp.abs(rung.changes) <= notable
    far = jnp.where(level[0], rung.places[0], rung.places[1])
    zeros = jnp.zeros_like(rung.slopes)
    flat = Parabolas(rung.lengths, jnp.stack([far, far / 2]), 0 * rung.places, zeros, zeros)
    shapes = jnp.where(level.any(axis=0), Profile.FLAT, Profile.HELD)
    shapes = jnp.where(chosen, shapes, ladder.shapes).astype(jnp.int32)
    return ladder._replace(rung=lines.merged(chosen & level.any(axis=0), flat, rung), shapes=shapes)


def reviewed(ladder: Ladder, anchor: Anchor, levels: Levels) -> Ladder:
    """Reopen the lines whose rise is lost in noise that has been measured since they settled."""
    rung, rise = ladder.rung, rises(ladder.rung, anchor)
    lost = (rung.lengths > 0) & (rise < levels.visible / 2) & (ladder.rungs < _MOST_RUNGS)
    lost &= (ladder.shapes != Profile.OPEN) & (ladder.shapes != Profile.FLAT)
    shapes = jnp.where(rung.lengths >= 0.99 * ladder.longest, Profile.FLAT, Profile.OPEN)
    longer = rung.lengths * jnp.clip(jnp.sqrt(levels.aim / rise), _STRIDE, 300)
    return ladder._replace(
        shapes=jnp.where(lost, shapes, ladder.shapes).astype(jnp.int32),
        lengths=jnp.where(lost, jnp.minimum(longer, ladder.longest), ladder.lengths),
        ceiling=jnp.where(lost, jnp.inf, ladder.ceiling),
    )
