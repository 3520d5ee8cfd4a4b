"""Tell a variable that has no effect from one that has lost it, as a large k has in exp(-kt).

On each side of a variable along which nothing changes, the search goes outward until something
does, and then bisects for the edge of the level ground. Any dip that the run overshot lies at that
edge. If the function goes on rising beyond it, as a power of the distance, the level ground is the
floor of a true minimum. Otherwise it is a plateau, and nothing can be said of what lies beyond.

Positions are spaced as their logarithms are, on both sides of zero, since a rate or a width may be
many decades from where it matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.confirm.lines import Anchor, Probes, new_round
from jaxdfo.kernels.optimizer.method import Settings

# The search goes out to this many times the variable's size, or to a bound. It goes much further if
# there is reason to think that the size is wrong.
_FAR, _VERY_FAR = 1e2, 1e10
# Positions nearer to zero than this share of the variable's size are spaced evenly.
_FINEST = 1e-10
_BISECTIONS = 8
# Between level ground and an overflow there is a rise, however narrow. So while the far end of the
# bracket is a failure, up to this many more bisections look for it.
_FAILING_BISECTIONS = 24
# From twice the distance of the edge to four times, the rise of a power grows by a factor in here.
_POWER_GROWTH = (1.8, 100.0)


class Sides(NamedTuple):
    """One probe above each variable and one below it, or NaN for a side without one."""

    positions: Array  # (2, n)
    changes: Array  # (2, n): of the merit


class Edges(NamedTuple):
    """Each field has a row for the upper side and one for the lower, and a column per variable."""

    active: Array
    level: Array  # the furthest position known to be level
    changed: Array  # the nearest known not to be, or NaN
    failing: Array  # whether the function failed there
    limit: Array  # of the outward search
    turns: Array  # the probes so far; the count starts again when the bisection begins
    spare: Array  # the bisections towards a failure that are left
    rise: Array  # the merit's change at the latest probe, which the next is compared with
    is_floor: Array
    sizes: Array  # (n,)
    searched: Array  # (n,)

    @property
    def has_effect(self) -> Array:
        """(n,). Failures far out are the end of the function's domain, and no effect."""
        return (~jnp.isnan(self.changed) & ~self.failing).any(axis=0)

    @property
    def is_level(self) -> Array:
        """(n,): whether a searched variable has no effect, all the way out, on some side."""
        return self.searched & (jnp.isnan(self.changed).any(axis=0) | ~self.has_effect)

    @property
    def is_plateau(self) -> Array:
        return (~jnp.isnan(self.changed) & ~self.failing & ~self.is_floor).any(axis=0)


def new_edges(
    chosen: Array, outermost: Sides, notable: Array, coarse: Array, x: Array, settings: Settings
) -> Edges:
    """Start from the probes that lie furthest from x.

    A `chosen` variable is searched unless the merit has changed notably on both of its sides.
    """
    (positions, changes), sides = outermost, jnp.array([[1], [-1]], x.dtype)
    is_changed = jnp.abs(changes) > notable
    chosen &= ~is_changed.all(axis=0)
    sizes = jnp.where(settings.is_logarithmic, 1, jnp.maximum(jnp.abs(x), settings.radius))
    # A start at zero says nothing of a size. Nor does a change that rounding may have swallowed.
    unsized = (settings.x0 == 0) | coarse | ((changes != 0) & ~jnp.isnan(changes)).any(axis=0)
    limit = x + sides * sizes * jnp.where(unsized & ~settings.is_logarithmic, _VERY_FAR, _FAR)
    bounds = jnp.stack([settings.upper, settings.lower])
    limit = jnp.where(jnp.abs(bounds - x) < _VERY_FAR * sizes, bounds, limit)
    # Many functions make no sense with the other sign, so the search stops short of zero.
    crosses = (limit * x < 0) & ~settings.is_logarithmic & (settings.x0 * x >= 0)
    limit = jnp.where(crosses, _FINEST * x, limit)
    level = jnp.where(is_changed | jnp.isnan(positions), x, positions)
    return Edges(
        chosen & (is_changed | (sides * (limit - level) > 0)),
        level,
        jnp.where(chosen & is_changed, positions, jnp.nan),
        jnp.isinf(changes),
        limit,
        jnp.zeros(changes.shape, jnp.int32),
        jnp.full(changes.shape, _FAILING_BISECTIONS, jnp.int32),
        jnp.zeros_like(changes),
        jnp.zeros(changes.shape, bool),
        sizes,
        chosen,
    )


def next_positions(edges: Edges, anchor: Anchor, settings: Settings) -> Array:
    """(2, n): further out, or between the level and the changed, or beyond the edge."""
    x, turns = anchor.point, edges.turns.astype(anchor.point.dtype)
    # A variable that is searched in its logarithm needs no other spacing.
    unit = jnp.where(settings.is_logarithmic, 1e3, _FINEST * edges.sizes)
    level, changed, limit = (
        jnp.arcsinh(position / unit) for position in (edges.level, edges.changed, edges.limit)
    )
    leap = jnp.where(settings.is_logarithmic, 2.3 / unit, 2.3) * 2**turns
    outward = unit * jnp.sinh(level + jnp.clip(limit - level, -leap, leap))
    outward = jnp.where(jnp.abs(limit - level) <= leap, edges.limit, outward)
    halved = unit * jnp.sinh((level + changed) / 2)
    factor, distance = 2 ** (turns - _BISECTIONS + 1), edges.changed - x
    in_proportion = jnp.log1p(jnp.maximum(factor * jnp.expm1(distance), -0.999))
    beyond = x + jnp.where(settings.is_logarithmic, in_proportion, factor * distance)
    inward = jnp.where(edges.turns < _BISECTIONS, halved, beyond)
    return jnp.where(jnp.isnan(edges.changed), outward, inward)


def next_round(edges: Edges, anchor: Anchor, settings: Settings) -> Probes:
    on_axis = jnp.eye(len(anchor.point), dtype=bool)
    points = jnp.where(on_axis, next_positions(edges, anchor, settings)[..., None], anchor.point)
    return new_round(settings.representable(points), edges.active, anchor)


def narrowed(
    edges: Edges, probes: Probes, notable: Array, anchor: Anchor, settings: Settings
) -> Edges:
    """Take in the values of `next_round`. A variable is done once it has shown a lower one."""
    positions, changes = next_positions(edges, anchor, settings), anchor.change(probes.outputs)
    outward = jnp.isnan(edges.changed)
    seeking = edges.active & (outward | (edges.turns < _BISECTIONS))
    is_changed = jnp.abs(changes) > notable
    last = edges.active & ~outward & (edges.turns > _BISECTIONS)
    growth = changes / edges.rise
    exhausted = outward & ~is_changed & (positions == edges.limit)
    fell = (edges.active & (changes < -notable)).any(axis=0)
    prolonged = seeking & ~outward & edges.failing & (edges.spare > 0)
    return edges._replace(
        active=edges.active & ~(last | exhausted | fell),
        level=jnp.where(seeking & ~is_changed, positions, edges.level),
        changed=jnp.where(seeking & is_changed, positions, edges.changed),
        failing=jnp.where(seeking & is_changed, jnp.isinf(changes), edges.failing),
        turns=jnp.where((outward & is_changed) | prolonged, 0, edges.turns + 1),
        spare=edges.spare - prolonged,
        rise=changes,
        is_floor=edges.is_floor
        | (last & (growth > _POWER_GROWTH[0]) & (growth < _POWER_GROWTH[1])),
    )
