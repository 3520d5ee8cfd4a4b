"""The check before any stop: short steps along the model's principal axes, and off each bound.

A probe proves something only if the function's rise is a modest multiple of the gain that it is to
rule out: a smaller one is lost in the tolerance, and a larger one hides a slope. Most axes pass on
one probe, whose rise the model foresaw. The rest are probed both ways, at lengths that change until
the rise is of that size, and is seen to grow like a square.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import add_diagonal, or_one
from jaxdfo.kernels.optimizer.auto.model import Outlook, room
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings


class Slack(NamedTuple):
    """Changes in the value that a check may overlook."""

    noise: Array  # of one value
    known: Array  # the part of it that is stated, or due to rounding
    strict: Array  # off a bound, where a saddle has no slope to give it away
    allowed: Array  # elsewhere: the same, unless the user's tolerances allow more


class Probes(NamedTuple):
    anchor: Array
    value: Array  # at the anchor; infinite before the first check
    lowest: Array  # of the probes' values
    axes: Array  # (n, n), by row, in the user's coordinates and one radius long
    slack: Array  # (n,): the gain to rule out along each
    lengths: Array  # (n,), in radii
    longest: Array  # (n,): one radius, or one of the user's radii if that is more
    shortest: Array  # (n,): to need a shorter probe, an axis must be nothing like the model's
    strides: Array  # (n,): the lengths over those of the round before
    held: Array  # (n,): the axis is a variable on its bound
    expected: Array  # (n,): the rise that the model foresees in the first round
    points: Array  # (2n, n): ahead along each axis, then back
    waiting: Array  # (2n,): yet to be handed out
    rises: Array  # (2n,): NaN while unknown, and infinite where the function failed
    passed: Array  # (n,), in an earlier round
    flat: Array  # (n,): and had no rise then
    earlier: Array  # (n,): the largest rise in the round before
    kinks: Array  # (n,): the rounds in a row in which it grew as at a kink
    edge: Array  # (2,): the bracket of the search in plateau.py
    rounds: Array
    visits: Array  # earlier checks that passed here


def no_probes(x0: Array) -> Probes:
    n, zeros, never = len(x0), jnp.zeros_like(x0), jnp.full((), jnp.inf, x0.dtype)
    return Probes(
        anchor=x0,
        value=never,
        lowest=never,
        axes=jnp.diag(zeros),
        slack=zeros,
        lengths=zeros,
        longest=zeros,
        shortest=zeros,
        strides=zeros + 10,
        held=jnp.zeros(n, bool),
        expected=zeros,
        points=jnp.tile(x0, (2 * n, 1)),
        waiting=jnp.zeros(2 * n, bool),
        rises=jnp.full(2 * n, jnp.nan, x0.dtype),
        passed=jnp.zeros(n, bool),
        flat=jnp.zeros(n, bool),
        earlier=zeros + jnp.nan,
        kinks=jnp.zeros(n, jnp.int32),
        edge=jnp.array([-1, 1], x0.dtype),
        rounds=jnp.int32(0),
        visits=jnp.int32(0),
    )


def first_round(
    outlook: Outlook, settings: Settings, value: Array, slack: Slack, tuning: Tuning
) -> Probes:
    """Not yet placed. A variable on a bound is an axis of its own, which points into the box."""
    lower, upper = room(outlook.center, outlook.scales, settings)
    nearest = jnp.minimum(-lower, upper)
    effect = nearest * (jnp.abs(outlook.gradient) + nearest * jnp.abs(jnp.diag(outlook.hessian)))
    on_bound = (effect <= slack.strict) & (nearest <= tuning.near)
    block = jnp.where(on_bound | on_bound[:, None], 0, outlook.hessian)
    # Distinct eigenvalues above the rest keep those axes apart.
    apart = or_one(jnp.abs(block).sum()) * (2 + jnp.arange(len(block), dtype=block.dtype))
    axes = jnp.linalg.eigh(add_diagonal(block, on_bound * apart))[1].T
    held = axes**2 @ on_bound.astype(axes.dtype) > 0.5
    axes = jnp.where((axes @ jnp.where(upper < -lower, -1, 1) < 0)[:, None], -axes, axes)

    curvatures = jnp.sum(axes @ outlook.hessian * axes, axis=1)
    slopes = jnp.where(held, axes @ outlook.gradient, 0)
    gains = jnp.where(held, slack.strict, slack.allowed)
    rises = tuning.signal * gains
    lengths = jnp.fmin(jnp.sqrt(2 * rises / jnp.abs(curvatures)), rises / jnp.abs(slopes))
    # A low curvature alone earns no long probe, which might step over a dip.
    noisy = slack.noise > settings.epsilon * jnp.abs(value)
    lengths = jnp.fmin(lengths, jnp.where(noisy | (gains > slack.strict), 1, tuning.local))
    lengths = jnp.where((curvatures == 0) & (slopes == 0), 1, lengths)
    spacings = settings.epsilon * jnp.abs(outlook.center) / outlook.scales
    resolvable = 2 * jnp.min(jnp.where(axes**2 > 0.1 / len(axes), spacings / jnp.abs(axes), 1), 1)
    lengths = jnp.maximum(lengths, jnp.minimum(resolvable, 1))
    longest = 1 / jnp.linalg.norm(axes * jnp.minimum(outlook.scales / settings.radius, 1), axis=1)
    expected = lengths * (slopes + curvatures * lengths / 2)
    in_range = (expected > tuning.resolved[0] * gains) | noisy
    return no_probes(outlook.center)._replace(
        value=value,
        axes=axes * outlook.scales,
        slack=gains,
        lengths=lengths,
        longest=jnp.where(longest < 2, 1, longest),
        shortest=lengths * ~held / jnp.where(in_range, tuning.surprise, tuning.surprise**2),
        held=held,
        expected=jnp.where(in_range & (expected < tuning.resolved[1] * gains), expected, jnp.nan),
    )


def next_round(probes: Probes, slack: Slack, tuning: Tuning) -> Probes:
    """Not yet placed: other lengths along the axes that have not passed."""
    done, (_, high) = passed(probes, slack, tuning), _extremes(probes)
    wanted = jnp.sqrt(tuning.signal * probes.slack / jnp.maximum(jnp.abs(high), slack.noise))
    least, most = tuning.stride
    longer = jnp.minimum(jnp.fmin(jnp.fmax(wanted, least), most), probes.longest / probes.lengths)
    shorter = jnp.fmin(jnp.fmax(wanted, 1 / least**2), 1 / least)
    strides = jnp.where(done, 1, jnp.where(_too_long(probes, slack, tuning), shorter, longer))
    return probes._replace(
        lengths=probes.lengths * strides,
        strides=strides,
        expected=jnp.full_like(probes.expected, jnp.nan),
        flat=flat_axes(probes, tuning),
        passed=done,
        earlier=high,
        kinks=_kinks(probes, slack, tuning),
    )


def placed(probes: Probes, settings: Settings, both_ways: Array) -> Probes:
    offsets = probes.lengths[:, None] * probes.axes
    points = settings.representable(probes.anchor + jnp.concatenate([offsets, -offsets]))
    moved = jnp.any(points != probes.anchor, axis=1)
    wanted = jnp.concatenate([~probes.passed, ~probes.passed & both_ways & ~probes.held])
    return probes._replace(
        points=points,
        waiting=wanted & moved,
        rises=jnp.where(moved, jnp.nan, jnp.zeros_like(probes.rises)),
        rounds=probes.rounds + 1,
    )


def flat_axes(probes: Probes, tuning: Tuning) -> Array:
    """Of the axes that have passed, those with no rise to speak of."""
    slight = tuning.share_of_value * jnp.abs(probes.value) * (probes.lengths / probes.longest) ** 2
    flat = _extremes(probes)[0] <= jnp.maximum(probes.slack, slight)
    return jnp.where(probes.passed, probes.flat, flat)


def _foreseen(rises: Array, expected: Array) -> Array:
    return jnp.abs(rises - expected) < expected / 2


def record(probes: Probes, point: Array, value: Array) -> Probes:
    """Take in an evaluation if it is one of the probes. A surprise calls for the other side."""
    n, rise = len(point), value - probes.value
    index = jnp.argmax((probes.points == point).all(axis=1) & jnp.isnan(probes.rises))
    hit = (probes.points[index] == point).all() & jnp.isnan(probes.rises[index])
    axis = index % n
    # Where nothing shows, a longer probe is due anyway.
    faint = (jnp.abs(rise) <= probes.slack[axis]) & ~_at_longest(probes)[axis]
    surprise = (index < n) & ~_foreseen(rise, probes.expected[axis]) & ~faint & ~probes.held[axis]
    here = hit & (jnp.arange(2 * n) == index)
    other_side = jnp.roll(here, n) & surprise & (probes.rounds == 1) & jnp.isnan(probes.rises)
    return probes._replace(
        waiting=(probes.waiting & ~here) | other_side,
        rises=jnp.where(here, rise, probes.rises),
        lowest=jnp.where(hit, jnp.minimum(value, probes.lowest), probes.lowest),
    )


def _extremes(probes: Probes) -> tuple[Array, Array]:
    """The lower and the higher rise along each axis, of those that are known."""
    rises = probes.rises.reshape(2, -1)
    known = jnp.isfinite(rises).at[1].min(~probes.held)
    return jnp.where(known, rises, jnp.inf).min(0), jnp.where(known, rises, -jnp.inf).max(0)


def _at_longest(probes: Probes) -> Array:
    return probes.lengths >= 0.99 * probes.longest


def _falls(probes: Probes, slack: Slack, tuning: Tuning) -> Array:
    return _extremes(probes)[0] < -jnp.maximum(tuning.fall * slack.noise, probes.slack)


def _too_long(probes: Probes, slack: Slack, tuning: Tuning) -> Array:
    high, failed = _extremes(probes)[1], jnp.isinf(probes.rises).reshape(2, -1).any(axis=0)
    ample = jnp.maximum(tuning.signal * probes.slack, tuning.resolved[1] * slack.noise)
    steep = (high > ample) | _at_longest(probes)
    return (steep | failed) & ~_falls(probes, slack, tuning)


def _order(probes: Probes, slack: Slack) -> Array:
    """The power of the length with which the rise grew over the last two rounds, or NaN."""
    now, before = (jnp.maximum(r, slack.noise) for r in (_extremes(probes)[1], probes.earlier))
    telling = jnp.abs(jnp.log(probes.strides)) > 1
    return jnp.where(telling, jnp.log(now / before) / jnp.log(probes.strides), jnp.nan)


def _within(value: Array, limits: tuple[float, float]) -> Array:
    return (value > limits[0]) & (value < limits[1])


def _kinks(probes: Probes, slack: Slack, tuning: Tuning) -> Array:
    low, high = _extremes(probes)
    linear = _within(_order(probes, slack), tuning.kink_order) & ~probes.held
    return jnp.where(linear & (low >= 0) & (high > tuning.fall * slack.noise), probes.kinks + 1, 0)


def roughness(probes: Probes, slack: Slack, tuning: Tuning) -> Array:
    """The noise that shows as a rise on both sides which does not change with the length."""
    low, high = _extremes(probes)
    steady = jnp.abs(_order(probes, slack)) < tuning.kink_order[0]
    short = probes.lengths * jnp.maximum(1, 1 / probes.strides) <= tuning.local * probes.longest
    seen = steady & short & (jnp.abs(low) > high / 10) & (high > tuning.resolved[0] * probes.slack)
    return jnp.where(seen & ~probes.passed & ~probes.held, high, 0).max() / 2


def passed(probes: Probes, slack: Slack, tuning: Tuning) -> Array:
    """(n,): whether the function has a smooth minimum, or a bound, at the anchor."""
    (low, high), gains = _extremes(probes), jnp.maximum(probes.slack, slack.noise)
    two_sided = jnp.isfinite(probes.rises.reshape(2, -1)).all(axis=0) | probes.held
    clear = jnp.fmax(high, probes.earlier) >= tuning.resolved[0] * gains
    modest = jnp.fmin(high, probes.earlier) <= tuning.resolved[1] * gains
    curved = _within(_order(probes, slack), tuning.smooth_order) & clear & modest
    as_modelled = _within((low + high) / 2 / probes.expected, (1 / 3, 3))
    # A rise this near the noise cannot be told from a square's, and one off a bound need not be.
    most = tuning.resolved[1] * jnp.where(probes.held, gains, slack.known)
    plain = (high > tuning.resolved[0] * gains) & (high <= most)
    level = _at_longest(probes) & ((low <= gains) | (high <= tuning.resolved[1] * gains))
    walled = (probes.strides < 1) & (high <= gains) & (probes.lengths >= tuning.local / 10)
    bracketed = two_sided & (curved | as_modelled | plain | level | walled)
    no_fall = jnp.isfinite(low) & ~_falls(probes, slack, tuning)
    return probes.passed | (no_fall & (_foreseen(high, probes.expected) | bracketed))


def have_failed(probes: Probes, slack: Slack, tuning: Tuning) -> Array:
    """Whether other lengths could no longer pass."""
    kinked = _kinks(probes, slack, tuning) >= tuning.kinked_rounds
    hopeless = kinked | (_at_longest(probes) & _falls(probes, slack, tuning))
    return jnp.any(~passed(probes, slack, tuning) & (hopeless | (probes.rounds >= tuning.rounds)))
