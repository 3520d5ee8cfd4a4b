"""The check before any stop: short steps each way along the model's principal axes.

An axis passes when the function itself, not the model, shows a smooth minimum along it. Most
pass on one probe, whose rise the model foresaw. The rest are probed both ways, and then ten
times further at each round, until the values rise above their noise and grow like a square.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import add_diagonal, norm, or_one
from jaxdfo.kernels.optimizer.auto.model import Outlook, room
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings


class Probes(NamedTuple):
    anchor: Array
    value: Array  # at the anchor; infinite before the first check
    axes: Array  # (n, n), by row, in the user's coordinates and one radius long
    lengths: Array  # (n,), in radii
    longest: Array  # (n,): one radius, or one of the user's radii if that is more
    held: Array  # (n,): the axis is a variable on its bound
    expected: Array  # (n,): the rise that the model foresees in the first round
    points: Array  # (2n, n): ahead along each axis, then back
    waiting: Array  # (2n,): yet to be handed out
    rises: Array  # (2n,): NaN while unknown, and infinite where the function failed
    passed: Array  # (n,), in an earlier round
    earlier: Array  # (n,): the largest rise in the round before
    kinks: Array  # (n,): the rounds in a row in which it grew as at a kink
    rounds: Array
    visits: Array  # earlier checks that passed here
    roughness: Array  # the largest change in the first round that saw any


def no_probes(x0: Array) -> Probes:
    n, zeros, zero = len(x0), jnp.zeros_like(x0), jnp.zeros((), x0.dtype)
    return Probes(
        anchor=x0,
        value=zero + jnp.inf,
        axes=jnp.diag(zeros),
        lengths=zeros,
        longest=zeros,
        held=jnp.zeros(n, bool),
        expected=zeros,
        points=jnp.tile(x0, (2 * n, 1)),
        waiting=jnp.zeros(2 * n, bool),
        rises=jnp.full(2 * n, jnp.nan, x0.dtype),
        passed=jnp.zeros(n, bool),
        earlier=zeros + jnp.inf,
        kinks=jnp.zeros(n, jnp.int32),
        rounds=jnp.int32(0),
        visits=jnp.int32(0),
        roughness=zero,
    )


def first_round(
    outlook: Outlook,
    settings: Settings,
    value: Array,
    shortest: Array,
    noise: Array,
    tuning: Tuning,
) -> Probes:
    """Not yet placed. A variable on a bound is an axis of its own, which points into the box."""
    lower, upper = room(outlook.center, outlook.scales, settings)
    on_bound = jnp.minimum(-lower, upper) <= shortest
    block = jnp.where(on_bound | on_bound[:, None], 0, outlook.hessian)
    # Distinct eigenvalues above the rest keep those axes apart.
    apart = or_one(jnp.abs(block).sum()) * (2 + jnp.arange(len(block), dtype=block.dtype))
    axes = jnp.linalg.eigh(add_diagonal(block, on_bound * apart))[1].T
    held = axes**2 @ on_bound.astype(axes.dtype) > 0.5
    axes = jnp.where((axes @ jnp.where(upper < -lower, -1, 1) < 0)[:, None], -axes, axes)

    curvatures = jnp.abs(jnp.sum(axes @ outlook.hessian * axes, axis=1))
    slopes = jnp.where(held, jnp.abs(axes @ outlook.gradient), 0)
    lengths = jnp.minimum(
        jnp.sqrt(2 * tuning.signal * noise / curvatures), tuning.signal * noise / slopes
    )
    # Values with few digits look flat close up, so a low curvature alone earns no long probe.
    local = jnp.where(noise > settings.epsilon * jnp.abs(value), 1, settings.epsilon**0.25)
    lengths = jnp.where((curvatures == 0) & (slopes == 0), 1, jnp.minimum(lengths, local))
    lengths = jnp.where(jnp.isnan(lengths), 0, lengths)
    lengths = jnp.minimum(jnp.maximum(lengths, tuning.stride * shortest), 1)
    longest = 1 / jnp.linalg.norm(axes * jnp.minimum(outlook.scales / settings.radius, 1), axis=1)
    return no_probes(outlook.center)._replace(
        value=value,
        axes=axes * outlook.scales,
        lengths=lengths,
        longest=jnp.where(longest < 2, 1, longest),
        held=held,
        expected=curvatures * lengths**2 / 2,
    )


def next_round(probes: Probes, noise: Array, tuning: Tuning) -> Probes:
    """Not yet placed: longer probes along the axes that have not passed."""
    done = passed(probes, noise, tuning)
    return probes._replace(
        lengths=jnp.where(
            done, probes.lengths, jnp.minimum(tuning.stride * probes.lengths, probes.longest)
        ),
        expected=jnp.full_like(probes.expected, jnp.nan),
        passed=done,
        earlier=_extremes(probes)[1],
        kinks=_kinks(probes, noise, tuning),
        roughness=jnp.where(probes.roughness > 0, probes.roughness, largest_change(probes)),
    )


def placed(probes: Probes, settings: Settings, both_ways: Array) -> Probes:
    offsets = probes.lengths[:, None] * probes.axes
    points = settings.representable(probes.anchor + jnp.concatenate([offsets, -offsets]))
    moved = jnp.any(points != probes.anchor, axis=1)
    wanted = jnp.concatenate([~probes.passed, ~probes.passed & both_ways])
    return probes._replace(
        points=points,
        waiting=wanted & moved,
        rises=jnp.where(moved, jnp.nan, jnp.zeros_like(probes.rises)),
        rounds=probes.rounds + 1,
    )


def _foreseen(rises: Array, expected: Array) -> Array:
    return jnp.abs(rises - expected) < expected / 2


def record(probes: Probes, point: Array, value: Array, scales: Array) -> Probes:
    """Take in an evaluation if it is one of the probes. A surprise calls for the other side."""
    n, rise = len(point), value - probes.value
    misses = jnp.linalg.norm((probes.points - point) / scales, axis=1)
    index = jnp.argmin(misses)
    hit = misses[index] < norm((probes.points[index] - probes.anchor) / scales) / 2
    hit = (jnp.arange(2 * n) == index) & hit & jnp.isnan(probes.rises)
    surprise = (index < n) & (probes.rounds == 1) & ~_foreseen(rise, probes.expected[index % n])
    other_side = jnp.roll(hit, n) & surprise & jnp.isnan(probes.rises)
    return probes._replace(
        waiting=(probes.waiting & ~hit) | other_side, rises=jnp.where(hit, rise, probes.rises)
    )


def _extremes(probes: Probes) -> tuple[Array, Array]:
    """The lower and the higher rise along each axis, of those that are known."""
    rises = probes.rises.reshape(2, -1)
    known = jnp.isfinite(rises)
    return jnp.where(known, rises, jnp.inf).min(0), jnp.where(known, rises, -jnp.inf).max(0)


def largest_change(probes: Probes) -> Array:
    counted = jnp.isfinite(probes.rises) & ~jnp.tile(probes.held, 2)
    return jnp.where(counted, jnp.abs(probes.rises), 0).max()


def _grew(rises: Array, earlier: Array, growth: tuple[float, float]) -> Array:
    return (rises > growth[0] * earlier) & (rises < growth[1] * earlier)


def _kinks(probes: Probes, noise: Array, tuning: Tuning) -> Array:
    low, high = _extremes(probes)
    linear = _grew(high, probes.earlier, tuning.kink_growth)
    return jnp.where(linear & (low >= 0) & (high > tuning.resolved[1] * noise), probes.kinks + 1, 0)


def passed(probes: Probes, noise: Array, tuning: Tuning) -> Array:
    """(n,): whether the function has a smooth minimum, or a bound, at the anchor."""
    low, high = _extremes(probes)
    no_fall = jnp.isfinite(low) & (low >= -tuning.fall * noise)
    two_sided = jnp.isfinite(probes.rises.reshape(2, -1)).all(axis=0)
    clear = high >= tuning.resolved[0] * noise
    small = high <= tuning.resolved[1] * noise
    curved = _grew(high, probes.earlier, tuning.smooth_growth)
    level = (low <= tuning.fall * noise) & (probes.lengths >= probes.longest)
    bracketed = two_sided & ((clear & (high > 0) & (small | curved)) | level)
    pressed = probes.held & clear & (high > 0)
    return probes.passed | (no_fall & (_foreseen(high, probes.expected) | bracketed | pressed))


def have_failed(probes: Probes, noise: Array, tuning: Tuning) -> Array:
    """Whether longer probes could no longer pass."""
    return jnp.any(
        ~passed(probes, noise, tuning)
        & (
            (probes.lengths >= probes.longest)
            | (_kinks(probes, noise, tuning) >= tuning.kinked_rounds)
        )
    )
