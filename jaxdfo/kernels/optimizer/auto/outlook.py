"""From the archive to a model of the function near its best point, and the step that it advises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one, select
from jaxdfo.kernels.optimizer.auto.archive import Archive, quantile
from jaxdfo.kernels.optimizer.auto.prior import Weights, hessian_metric
from jaxdfo.kernels.optimizer.auto.regression import Samples, fit
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings
from jaxdfo.kernels.optimizer.subproblem import box_step, model_change


class Frame(NamedTuple):
    """The method's units: of each variable, and of the function."""

    scales: Array
    unit: Array


class Outlook(NamedTuple):
    """The centre is in the user's coordinates, and so are all values. Lengths are in `scales`."""

    center: Array
    scales: Array
    value: Array  # the model's, at the centre
    gradient: Array
    hessian: Array
    step: Array
    decrease: Array  # that the model expects of the step
    gain: Array  # the same, but from the sample that the model rates best, which noise can hide
    doubt: Array  # (n, n): the covariance of the gradient, up to a factor
    nearest: Array  # the distance to the nearest other sample
    sound: Array  # false if the fit broke down, when the rest is stale


def no_outlook(x0: Array, scales: Array) -> Outlook:
    zero, zeros, axes = jnp.zeros((), x0.dtype), jnp.zeros_like(x0), jnp.diag(jnp.ones_like(x0))
    return Outlook(
        x0, scales, zero, zeros, 0 * axes, zeros, zero, zero, axes, zero, jnp.bool_(True)
    )


def room(center: Array, scales: Array, settings: Settings) -> tuple[Array, Array]:
    """The bounds, as offsets from the centre."""
    return (settings.lower - center) / scales, (settings.upper - center) / scales


def _samples(
    archive: Archive, frame: Frame, settings: Settings, noise: Array, tuning: Tuning
) -> Samples:
    center, lowest = archive.best
    values = (archive.values - lowest) / frame.unit
    used = values / tuning.penalty < quantile(values, (values > 0) & jnp.isfinite(values), 0.25)
    offsets = jnp.where(used[:, None], (archive.points - center) / frame.scales, 0)
    order = jnp.argsort(jnp.where(used, jnp.sum(offsets**2, axis=1), jnp.inf))
    deviations = jnp.maximum(noise, settings.epsilon * jnp.abs(archive.values)) / frame.unit
    values, deviations = jnp.where(used, values, 0), jnp.where(used, deviations, 0)
    return Samples(offsets[order], values[order], used[order], deviations[order])


def survey(
    previous: Outlook,
    archive: Archive,
    weights: Weights,
    frame: Frame,
    settings: Settings,
    *,
    radius: Array,
    noise: Array,
    walls: Array,
    relearn: Array,
    tuning: Tuning,
) -> tuple[Outlook, Weights]:
    """Fit a model and minimise it within `radius`, moving no variable the way of its `walls`."""
    center, lowest = archive.best
    samples = _samples(archive, frame, settings, noise, tuning)
    excluded = settings.has_sparsity & ~settings.sparsity & ~jnp.eye(len(center), dtype=bool)
    ratios = frame.scales / previous.scales
    metric = hessian_metric(previous.hessian * ratios * ratios[:, None], tuning)
    model = fit(samples, weights, excluded, metric, relearn, tuning)

    lower, upper = room(center, frame.scales, settings)
    gradient, hessian = model.gradient, model.hessian
    box = jnp.where(walls < 0, 0, lower), jnp.where(walls > 0, 0, upper)
    step = box_step(gradient, hessian, radius, *box)
    decrease = -model_change(gradient, hessian, step)

    plausible = jnp.maximum(model.fitted, samples.values - 3 * samples.noise)
    lead = jnp.max(jnp.where(samples.used, model.constant - plausible, 0))
    # More certainty about a variable that is pressed against its bound would change nothing.
    pressure = jnp.where(lower == 0, gradient, 0) - jnp.where(upper == 0, gradient, 0)
    settled = (pressure > 3 * jnp.linalg.norm(model.doubt, axis=1)) | (lower == upper)
    doubt = jnp.where(settled[:, None], 0, model.doubt / or_one(jnp.abs(model.doubt).max()))
    outlook = Outlook(
        center,
        frame.scales,
        lowest + model.constant * frame.unit,
        gradient * frame.unit,
        hessian * frame.unit,
        step,
        decrease * frame.unit,
        (decrease - jnp.maximum(lead, 0)) * frame.unit,
        doubt @ doubt.T,
        jnp.where(samples.used[1], jnp.linalg.norm(samples.offsets[1]), jnp.inf),
        jnp.bool_(True),
    )
    parts = outlook.gradient, outlook.hessian, outlook.doubt, step, model.weights.own
    sound = jnp.isfinite(sum(part.sum() for part in parts) + outlook.gain)
    stale = previous._replace(center=center, sound=jnp.bool_(False))
    return select(sound, (outlook, model.weights), (stale, weights))
