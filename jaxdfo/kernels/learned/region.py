"""The trust region: its radius, the step on trial, and what failed steps have shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one

# A step is poor or good by the share of its promised decrease that came true.
_POOR = 0.1
_GOOD = 0.7
_GROW = 2.0
# The radius falls slowly, because a poor step has mostly taught the model what it lacked.
_SHRINK = 0.65
_KEEP = 0.75
# A rise of this many times the promised decrease shows that the radius is far too long.
_AWFUL = 30.0
_COLLAPSE = 0.3
# Differences within this many deviations of the noise say nothing about the model.
_BLUR = 3.0


class Trial(NamedTuple):
    """A step that has been handed out. Points that went out beside it share in its outcome."""

    active: Array
    point: Array
    step: Array
    base: Array  # the model's value at the centre
    decrease: Array
    lowest: Array  # of the values that have come back since


class Region(NamedTuple):
    radius: Array
    poor_steps: Array  # in a row
    wall: Array  # the sum of the directions in which the function lately failed
    blocked: Array  # whether the next step should slide along that wall


def no_trial(x0: Array) -> Trial:
    zero = jnp.zeros((), x0.dtype)
    return Trial(jnp.bool_(False), x0, jnp.zeros_like(x0), zero, zero, zero)


def first_region(x0: Array, radius: Array | float) -> Region:
    return Region(
        jnp.full((), radius, x0.dtype), jnp.int32(0), jnp.zeros_like(x0), jnp.bool_(False)
    )


def wall_normal(region: Region) -> Array:
    return region.blocked * region.wall / or_one(norm(region.wall))


def after_trial(region: Region, trial: Trial, noise: Array) -> Region:
    length, radius = norm(trial.step), region.radius
    achieved = trial.base - trial.lowest
    failed = jnp.isinf(trial.lowest)
    awful = achieved < -_AWFUL * trial.decrease - _BLUR * noise
    poor = achieved < _POOR * trial.decrease - _BLUR * noise
    good = achieved > _GOOD * trial.decrease - _BLUR * noise
    radius = jnp.select(
        [failed, awful, poor, good],
        [
            _SHRINK * length,
            _COLLAPSE * radius,
            _SHRINK * radius,
            jnp.maximum(_KEEP * radius, _GROW * length),
        ],
        jnp.maximum(_KEEP * radius, length),
    )
    wall = jnp.where(failed, region.wall + trial.step / or_one(length), 0.9 * region.wall)
    poor_steps = jnp.where(poor, region.poor_steps + 1, 0)
    return Region(radius, poor_steps, wall, failed & ~region.blocked)
