"""The trust region: its radius, the step on trial, and what failed steps have shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one
from jaxdfo.kernels.optimizer.auto.archive import Archive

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
# The share of the largest blame at which a variable is held back.
_ACCUSED = 0.8


class TrialStep(NamedTuple):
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
    blame: Array  # (n,), signed: each variable's part in the latest failures of the function
    blocked: Array  # whether the next step should hold back those most to blame


def no_trial(x0: Array) -> TrialStep:
    zero = jnp.zeros((), x0.dtype)
    return TrialStep(jnp.bool_(False), x0, jnp.zeros_like(x0), zero, zero, zero)


def first_region(x0: Array, radius: Array | float) -> Region:
    return Region(
        jnp.full((), radius, x0.dtype), jnp.int32(0), jnp.zeros_like(x0), jnp.bool_(False)
    )


def walls(region: Region) -> Array:
    """For each variable, the sign of the moves that the next step must avoid, or zero."""
    most_blamed = jnp.abs(region.blame) >= _ACCUSED * jnp.abs(region.blame).max()
    return jnp.sign(region.blame) * (most_blamed & region.blocked)


def after_trial(region: Region, trial: TrialStep, noise: Array, archive: Archive) -> Region:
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

    # A failure is blamed on the variables that went where no finite value has been seen.
    seen = jnp.where(jnp.isfinite(archive.values)[:, None], archive.points, archive.best[0])
    beyond = (trial.point > seen.max(axis=0)) | (trial.point < seen.min(axis=0))
    blame = jnp.where(failed, region.blame / 2 + beyond * trial.step / or_one(length), region.blame)
    sliding = region.blocked & good & (length > 0.9 * region.radius)
    blocked = (failed & beyond.any()) | sliding
    return Region(radius, jnp.where(poor, region.poor_steps + 1, 0), blame, blocked)
