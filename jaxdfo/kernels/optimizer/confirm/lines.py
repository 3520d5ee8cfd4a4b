"""Probes on lines through the claimed point, and the parabolas that their outputs lie on.

The merit of several outputs is a linear part plus a quadratic penalty, so its second-order model
follows from the outputs' slopes and bends. A plain value is the case of one output and no penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one
from jaxdfo.kernels.optimizer.merit import Merit
from jaxdfo.kernels.optimizer.method import Settings

# A line is probed on one side only if the other has less than this share of the length as room.
_CRAMPED = 0.25
# The shortest probe moves some variable by this many of its spacings.
_LEAST_SPACINGS = 4.0


class Anchor(NamedTuple):
    """The point to be confirmed, and what its own evaluation says."""

    point: Array
    outputs: Array  # (m,)
    merit: Merit

    @property
    def value(self) -> Array:
        return self.merit.value(self.outputs)

    @property
    def pull(self) -> Array:
        """(m,): the derivative of the merit with respect to each output."""
        return self.merit.linear + self.merit.forces(self.outputs)

    @property
    def stiffness(self) -> Array:
        """(m,): the second derivative of the merit with respect to each output."""
        return self.merit.stiffness * self.merit.pressed(self.outputs)[0]

    def change(self, outputs: Array) -> Array:
        """The merit's rise from here, which is infinite where the function failed."""
        rise = self.merit.value(outputs) - self.value
        return jnp.where(jnp.isfinite(rise) & jnp.isfinite(outputs).all(axis=-1), rise, jnp.inf)


class Probes(NamedTuple):
    """One round of points, which may be evaluated together. There are two slots for each line."""

    points: Array  # (2, n, n)
    waiting: Array  # (2, n): yet to be handed out
    awaited: Array  # (2, n): wanted, and with no value yet
    outputs: Array  # (2, n, m); NaN until the value is back


def new_round(points: Array, wanted: Array, anchor: Anchor) -> Probes:
    """A point that rounding has put on the anchor needs no evaluation."""
    moved = (points != anchor.point).any(axis=-1)
    wanted = wanted & moved & jnp.isfinite(points).all(axis=-1)
    return Probes(points, wanted, wanted, jnp.where(moved[..., None], jnp.nan, anchor.outputs))


def recorded(probes: Probes, point: Array, outputs: Array) -> Probes:
    hits = probes.awaited & (probes.points == point).all(axis=-1)
    outputs = jnp.where(hits[..., None], outputs, probes.outputs)
    return Probes(probes.points, probes.waiting & ~hits, probes.awaited & ~hits, outputs)


def room_along(axes: Array, point: Array, settings: Settings) -> Array:
    """(2, k): how many times each row of `axes` fits between the point and the bounds, each way."""
    moves = jnp.stack([axes, -axes])
    gaps = jnp.where(moves > 0, settings.upper, settings.lower) - point
    return jnp.min(jnp.where(moves != 0, gaps / or_one(moves), jnp.inf), axis=-1)


def times_within(axes: Array, sizes: Array) -> Array:
    """(k,): the multiple of each row at which its first variable has moved by its own size."""
    return 1 / jnp.max(jnp.abs(axes) / sizes, axis=1)


def shortest(axes: Array, point: Array, settings: Settings) -> Array:
    return times_within(axes, _LEAST_SPACINGS * settings.spacing(point))


def places(axes: Array, lengths: Array, point: Array, settings: Settings) -> Array:
    """(2, n), as shares of the lengths: both ways if there is room, or else far and half way."""
    ahead, behind = jnp.minimum(room_along(axes, point, settings) / or_one(lengths), 1)
    far = jnp.where(ahead >= behind, ahead, -behind)
    two_sided = jnp.minimum(ahead, behind) >= _CRAMPED
    return jnp.where(two_sided, jnp.stack([ahead, -behind]), jnp.stack([far, far / 2]))


def along(axes: Array, lengths: Array, point: Array, settings: Settings) -> Array:
    """(2, n, n): the two probes of each line."""
    offsets = places(axes, lengths, point, settings) * lengths
    return settings.move(point, offsets[..., None] * axes)


class Parabolas(NamedTuple):
    """Along each line the outputs change by slopes·t + bends·t², where t counts lengths."""

    lengths: Array  # (n,); zero for a line that has not been probed
    places: Array  # (2, n): the t of the two probes
    changes: Array  # (2, n): of the merit, at the probes
    slopes: Array  # (n, m)
    bends: Array  # (n, m)

    @property
    def failed(self) -> Array:
        return ~jnp.isfinite(self.changes).all(axis=0)

    @property
    def one_sided(self) -> Array:
        return self.places[0] * self.places[1] > 0

    def merit_slope(self, anchor: Anchor) -> Array:
        return self.slopes @ anchor.pull

    def merit_bend(self, anchor: Anchor) -> Array:
        return self.bends @ anchor.pull + self.slopes**2 @ anchor.stiffness / 2


def fitted(probes: Probes, axes: Array, lengths: Array, anchor: Anchor, units: Array) -> Parabolas:
    """Through the probes as they were rounded. `units` are comparable moves of the variables."""
    steps = lengths[:, None] * axes / units
    offsets = (probes.points - anchor.point) / units
    t = jnp.sum(offsets * steps, axis=-1) / or_one(jnp.sum(steps**2, axis=-1))
    changes = anchor.change(probes.outputs)
    secants = (probes.outputs - anchor.outputs) / or_one(t)[..., None]
    secants = jnp.where(jnp.isfinite(changes).all(axis=0)[:, None], secants, 0)
    bends = (secants[0] - secants[1]) / or_one(t[0] - t[1])[:, None]
    return Parabolas(lengths, t, changes, secants[0] - bends * t[0][:, None], bends)


def merged(chosen: Array, new: Parabolas, old: Parabolas) -> Parabolas:
    """The new parabolas on the chosen lines, and the old ones on the rest."""
    return Parabolas(
        jnp.where(chosen, new.lengths, old.lengths),
        jnp.where(chosen, new.places, old.places),
        jnp.where(chosen, new.changes, old.changes),
        jnp.where(chosen[:, None], new.slopes, old.slopes),
        jnp.where(chosen[:, None], new.bends, old.bends),
    )


def no_parabolas(anchor: Anchor) -> Parabolas:
    zeros = jnp.zeros_like(anchor.point)
    table = jnp.outer(zeros, jnp.zeros_like(anchor.outputs))
    return Parabolas(zeros, jnp.stack([zeros + 1, zeros - 1]), jnp.stack([zeros] * 2), table, table)
