"""Everything that the method remembers, and how evaluations and new models change it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.optimizer.auto import archive
from jaxdfo.kernels.optimizer.auto.archive import Archive, empty_archive, insert
from jaxdfo.kernels.optimizer.auto.outlook import Frame, Outlook, no_outlook, survey
from jaxdfo.kernels.optimizer.auto.prior import Weights, first_weights
from jaxdfo.kernels.optimizer.auto.probes import Probes, no_probes, record
from jaxdfo.kernels.optimizer.auto.region import Region, TrialStep, first_region, no_trial, walls
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings


class AutoMemory(NamedTuple):
    tuning: Tuning
    archive: Archive
    frame: Frame
    sensitive: Array  # the variables that the function is known to depend on
    weights: Weights
    outlook: Outlook
    curvature: Array  # the last Hessian that rounding had not yet spoiled, in the user's units
    region: Region
    trial: TrialStep
    probes: Probes
    roughness: Array  # noise that the user did not state, as the probes measured it
    stall: Array  # the best value when the run last stalled
    milestone: Array  # the best value when it last made progress
    idle: Array  # evaluations since then
    unfitted: Array  # evaluations since the last model
    unlearned: Array  # and since the weights last changed
    proposals: Array
    companions: Array  # points that have gone out beside the trial


def empty_memory(settings: Settings, slots: int, tuning: Tuning) -> AutoMemory:
    x0, zero = settings.x0, jnp.int32(0)
    never = jnp.full((), jnp.inf, x0.dtype)
    return AutoMemory(
        tuning,
        empty_archive(x0, slots),
        Frame(settings.radius, jnp.ones((), x0.dtype)),
        jnp.zeros(len(x0), bool),
        first_weights(len(x0), settings.has_sparsity, x0.dtype, tuning),
        no_outlook(x0, settings.radius),
        jnp.zeros((len(x0), len(x0)), x0.dtype),
        first_region(x0, tuning.first_radius),
        no_trial(x0),
        no_probes(x0),
        jnp.zeros((), x0.dtype),
        never,
        never,
        *[zero] * 5,
    )


def noise_level(memory: AutoMemory, settings: Settings) -> Array:
    """The uncertainty of a value near the best: stated, measured, or from rounding."""
    rounding = settings.epsilon * jnp.abs(memory.archive.best[1])
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
    return jnp.maximum(jnp.maximum(settings.noise, memory.roughness), rounding)


def travelled(memory: AutoMemory, settings: Settings) -> Array:
    """From x0, in radii, up to 1: a unit of length for a run whose radius was far too long."""
    distance = jnp.linalg.norm((memory.outlook.center - settings.x0) / memory.frame.scales)
    return jnp.clip(distance, 1e-6, 1)


def _depth(memory: AutoMemory, settings: Settings) -> Array:
    """A unit of value near the centre: the rise over that length along the flattest variable."""
    return jnp.abs(jnp.diag(memory.outlook.hessian)).min() * travelled(memory, settings) ** 2


def remember(memory: AutoMemory, settings: Settings, point: Array, value: Array) -> AutoMemory:
    scales, noise = memory.frame.scales, noise_level(memory, settings)
    progress = value < memory.milestone - jnp.maximum(
        noise, memory.tuning.slight * _depth(memory, settings)
    )
    return memory._replace(
        archive=insert(
            memory.archive, point, value, scales * memory.region.radius, noise, memory.tuning
        ),
        trial=memory.trial._replace(lowest=jnp.minimum(memory.trial.lowest, value)),
        probes=record(memory.probes, point, value, scales),
        milestone=jnp.where(progress, value, memory.milestone),
        idle=jnp.where(progress | (memory.proposals == 0), 0, memory.idle + 1),
        unfitted=memory.unfitted + 1,
        unlearned=memory.unlearned + 1,
    )


def _calibration(memory: AutoMemory, settings: Settings) -> tuple[Frame, Array]:
    """Units from the first points, which lie along the axes, and the variables that mattered."""
    variation = archive.axis_variation(memory.archive, settings.x0, settings.radius, memory.tuning)
    variation = jnp.where(variation > 10 * noise_level(memory, settings), variation, 0)
    rises = memory.archive.values - memory.archive.best[1]
    unit = jnp.where(variation.max() > 0, archive.typical(variation), archive.typical(rises))
    return Frame(
        archive.first_scales(variation, settings.x0, settings.radius, memory.tuning), unit
    ), variation > 0


def refitted(memory: AutoMemory, settings: Settings, wanted: Array) -> AutoMemory:
    """With a new outlook if one is `wanted`. The first takes several rounds of learning."""
    first = memory.proposals == 0
    frame, sensitive = lax.cond(
        first, lambda: _calibration(memory, settings), lambda: (memory.frame, memory.sensitive)
    )
    relearn = first | (memory.unlearned * memory.tuning.learning_pace >= len(settings.x0))
    change = archive.drift(memory.outlook.hessian, sensitive, memory.tuning) * wanted
    frame = frame._replace(scales=archive.rescaled(frame.scales, settings.radius, change))

    def again(_: Array, latest: tuple[Outlook, Weights]) -> tuple[Outlook, Weights]:
        return survey(
            latest[0],
            memory.archive,
            latest[1],
            frame,
            settings,
            radius=memory.region.radius,
            noise=jnp.maximum(settings.noise, memory.roughness),
            walls=walls(memory.region, memory.tuning),
            relearn=relearn,
            tuning=memory.tuning,
        )

    rounds = jnp.where(first, memory.tuning.first_fits, wanted)
    outlook, weights = lax.fori_loop(0, rounds, again, (memory.outlook, memory.weights))
    spaced = outlook.nearest > jnp.cbrt(settings.epsilon) * travelled(memory, settings)
    curvature = outlook.hessian / outlook.scales / outlook.scales[:, None]
    return memory._replace(
        curvature=jnp.where(spaced | first, curvature, memory.curvature),
        frame=frame,
        sensitive=sensitive,
        outlook=outlook,
        weights=weights,
        unfitted=jnp.where(wanted, 0, memory.unfitted),
        unlearned=jnp.where(wanted & relearn, 0, memory.unlearned),
    )
