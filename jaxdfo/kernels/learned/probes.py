"""The check before any stop: one short step along each of the model's principal axes.

The probes give the next model a gradient that owes nothing to distant points, and they show
whether the function is smooth here, without which a small model gradient would mean nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import add_diagonal, norm, or_one
from jaxdfo.kernels.trust_region.method import Pending

# A probe is long enough to raise the function by this many deviations of its noise.
_SIGNAL = 100.0
# In a smooth function a probe's slope is below this share of the slopes further out.
_KINK = 1e-3


class Probes(NamedTuple):
    """The second half mirrors the first. It is used under noise, and after a surprise."""

    anchor: Array
    value: Array  # at the anchor; infinite before the first check
    points: Array  # (2n, n)
    waiting: Array  # (2n,): yet to be handed out
    rises: Array  # (2n,): the change in the function; NaN while unknown, infinite on failure
    free: Array  # (n,): not a probe away from a bound that holds its variable
    expected: Array  # (n,): the rise that the model foresees


def no_probes(x0: Array) -> Probes:
    n = len(x0)
    return Probes(
        x0,
        jnp.full((), jnp.inf, x0.dtype),
        jnp.tile(x0, (2 * n, 1)),
        jnp.zeros(2 * n, bool),
        jnp.full(2 * n, jnp.nan, x0.dtype),
        jnp.zeros(n, bool),
        jnp.zeros_like(x0),
    )


def probe_offsets(
    gradient: Array, hessian: Array, lower: Array, upper: Array, shortest: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Offsets from the centre, one per row, with `Probes.free` and `Probes.expected`.

    A variable on a bound is probed alone. Each offset points the way that the box cuts less.
    """
    n = len(gradient)
    held = jnp.minimum(-lower, upper) <= shortest
    block = jnp.where(held | held[:, None], 0, hessian)
    # Distinct eigenvalues above the rest keep each held variable's axis to itself.
    apart = or_one(jnp.abs(block).sum()) * (2 + jnp.arange(n, dtype=block.dtype))
    axes = jnp.linalg.eigh(add_diagonal(block, held * apart))[1].T
    free = axes**2 @ held.astype(axes.dtype) < 0.5

    curvatures = jnp.abs(jnp.sum(axes @ hessian * axes, axis=1))
    slopes = jnp.where(free, 0, jnp.abs(axes @ gradient))
    signal = _SIGNAL * noise
    lengths = jnp.minimum(jnp.sqrt(2 * signal / curvatures), signal / slopes)
    lengths = jnp.maximum(jnp.minimum(jnp.where(noise > 0, lengths, 0), 1), shortest)
    ahead, back = (jnp.clip(sign * lengths[:, None] * axes, lower, upper) for sign in (1, -1))
    forward = (jnp.sum(ahead**2, axis=1) >= jnp.sum(back**2, axis=1))[:, None]
    offsets = jnp.concatenate([jnp.where(forward, ahead, back), jnp.where(forward, back, ahead)])
    return offsets, free, curvatures * lengths**2 / 2


def record(probes: Probes, point: Array, value: Array, scales: Array) -> Probes:
    """Take in an evaluation if it is one of the probes, give or take the caller's rounding."""
    misses = jnp.linalg.norm((probes.points - point) / scales, axis=1)
    index = jnp.argmin(misses)
    hit = misses[index] < norm((probes.points[index] - probes.anchor) / scales) / 2
    hit = (jnp.arange(len(misses)) == index) & hit & jnp.isnan(probes.rises)
    rise, axis = value - probes.value, index % len(point)
    foreseen = jnp.abs(rise - probes.expected[axis]) <= probes.expected[axis] / 2
    surprise = jnp.isinf(value) | (probes.free[axis] & ~foreseen & (rise != 0))
    mirror = jnp.roll(hit, len(point)) & surprise & jnp.isnan(probes.rises)
    return probes._replace(
        waiting=(probes.waiting & ~hit) | (mirror & distinct(probes)),
        rises=jnp.where(hit, rise, probes.rises),
    )


def distinct(probes: Probes) -> Array:
    """Those that neither the bounds nor rounding have put back on the anchor."""
    return jnp.any(probes.points != probes.anchor, axis=1)


def is_pending(points: Array, pending: Pending) -> Array:
    """Whether any of these rows has been handed out and has not come back."""
    return jnp.any(jnp.all(points[:, None] == pending.points, axis=-1) & pending.mask)


def sizes(probes: Probes) -> Array:
    """How much the function changed along each free axis; infinite if it could not be learned."""
    n = len(probes.free)
    known = jnp.where(jnp.isnan(probes.rises), jnp.inf, jnp.abs(probes.rises))
    return jnp.where(probes.free & distinct(probes)[:n], jnp.minimum(known[:n], known[n:]), 0)


def largest_change(probes: Probes) -> Array:
    changes = sizes(probes)
    return jnp.where(jnp.isfinite(changes), changes, 0).max()


def all_rose(probes: Probes, allowance: Array) -> Array:
    return ~jnp.any(probes.rises < -allowance)


def are_smooth(probes: Probes, scales: Array, steepness: Array, allowance: Array) -> Array:
    """Whether the function was level along every free axis, up to `allowance` in its value."""
    offsets = (probes.points[: len(scales)] - probes.anchor) / scales
    return jnp.all(
        sizes(probes) <= allowance + _KINK * steepness * jnp.linalg.norm(offsets, axis=1)
    )
