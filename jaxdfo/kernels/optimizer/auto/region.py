"""The trust region, and how the outcome of a step changes it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one
from jaxdfo.kernels.optimizer.auto.archive import Archive
from jaxdfo.kernels.optimizer.auto.tuning import Tuning


class TrialStep(NamedTuple):
    """A step that has been handed out. The other points of its batch share in its outcome."""

    active: Array  # Its value has not been judged yet.
    point: Array
    step: Array  # (n,), in radii
    base: Array  # the model's value at the centre
    decrease: Array  # as the model predicted it
    lowest: Array  # the least of the values that have come back since


class Region(NamedTuple):
    """The trust region, and what is known of the places where the function fails."""

    radius: Array
    blame: Array  # (n,), signed: each variable's part in the latest failures of the function
    blocked: Array  # The next step must hold back the variables that are most to blame.
    poor_steps: Array  # in a row


def no_trial(x0: Array) -> TrialStep:
    zero = jnp.zeros((), x0.dtype)
    return TrialStep(jnp.bool_(False), x0, jnp.zeros_like(x0), zero, zero, zero)


def first_region(x0: Array, radius: Array | float) -> Region:
    radius = jnp.full((), radius, x0.dtype)
    return Region(radius, jnp.zeros_like(x0), jnp.bool_(False), jnp.int32(0))


def blocked_moves(region: Region, tuning: Tuning) -> Array:
    """For each variable, the sign of the moves that the next step must avoid, or zero."""
    most_blamed = jnp.abs(region.blame) >= tuning.blame_share * jnp.abs(region.blame).max()
    return jnp.sign(region.blame) * (most_blamed & region.blocked)


def after_trial(
    region: Region, trial: TrialStep, noise: Array, archive: Archive, tuning: Tuning
) -> Region:
    """Grow after a good prediction, and shrink after a poor one or a failure of the function."""
    length, radius = norm(trial.step), region.radius
    achieved = trial.base - trial.lowest
    failed = jnp.isinf(trial.lowest)
    poor = achieved < tuning.poor_ratio * trial.decrease - tuning.forgiven_noise * noise
    good = achieved > tuning.good_ratio * trial.decrease - tuning.forgiven_noise * noise
    least = tuning.least_kept * radius
    grown, kept = jnp.maximum(least, tuning.grow * length), jnp.maximum(least, length)
    shrunk = [tuning.shrink * length, tuning.shrink * radius]
    radius = jnp.select([failed, poor, good], [*shrunk, grown], kept)

    # A failure is blamed on the variables that went where no finite value has been seen.
    seen = jnp.where(jnp.isfinite(archive.values)[:, None], archive.points, archive.best[0])
    beyond = (trial.point > seen.max(axis=0)) | (trial.point < seen.min(axis=0))
    blame = jnp.where(failed, region.blame / 2 + beyond * trial.step / or_one(length), region.blame)
    # A good step along the edge of the failures suggests that the edge goes on.
    sliding = region.blocked & good & (length > 0.9 * region.radius)
    blocked = (failed & beyond.any()) | sliding
    return Region(radius, blame, blocked, jnp.where(poor, region.poor_steps + ~failed, 0))
