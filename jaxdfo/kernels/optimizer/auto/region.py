"""The trust region: its radius, the step on trial, and what failed steps have shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one
from jaxdfo.kernels.optimizer.auto.archive import Archive
from jaxdfo.kernels.optimizer.auto.tuning import Tuning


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
    blame: Array  # (n,), signed: each variable's part in the latest failures of the function
    blocked: Array  # whether the next step should hold back those most to blame


def no_trial(x0: Array) -> TrialStep:
    zero = jnp.zeros((), x0.dtype)
    return TrialStep(jnp.bool_(False), x0, jnp.zeros_like(x0), zero, zero, zero)


def first_region(x0: Array, radius: Array | float) -> Region:
    return Region(jnp.full((), radius, x0.dtype), jnp.zeros_like(x0), jnp.bool_(False))


def walls(region: Region, tuning: Tuning) -> Array:
    """For each variable, the sign of the moves that the next step must avoid, or zero."""
    most_blamed = jnp.abs(region.blame) >= tuning.accused * jnp.abs(region.blame).max()
    return jnp.sign(region.blame) * (most_blamed & region.blocked)


def after_trial(
    region: Region, trial: TrialStep, noise: Array, archive: Archive, tuning: Tuning
) -> Region:
    length, radius = norm(trial.step), region.radius
    achieved = trial.base - trial.lowest
    failed = jnp.isinf(trial.lowest)
    poor = achieved < tuning.poor * trial.decrease - tuning.blur * noise
    good = achieved > tuning.good * trial.decrease - tuning.blur * noise
    radius = jnp.select(
        [failed, poor, good],
        [
            tuning.shrink * length,
            tuning.shrink * radius,
            jnp.maximum(tuning.keep * radius, tuning.grow * length),
        ],
        jnp.maximum(tuning.keep * radius, length),
    )

    # A failure is blamed on the variables that went where no finite value has been seen.
    seen = jnp.where(jnp.isfinite(archive.values)[:, None], archive.points, archive.best[0])
    beyond = (trial.point > seen.max(axis=0)) | (trial.point < seen.min(axis=0))
    blame = jnp.where(failed, region.blame / 2 + beyond * trial.step / or_one(length), region.blame)
    sliding = region.blocked & good & (length > 0.9 * region.radius)
    blocked = (failed & beyond.any()) | sliding
    return Region(radius, blame, blocked)
