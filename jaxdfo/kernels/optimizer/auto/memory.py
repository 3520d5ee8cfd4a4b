"""Everything that the method remembers, and how evaluations, steps and new models change it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import select
from jaxdfo.kernels.optimizer.auto import archive, scales as scalings
from jaxdfo.kernels.optimizer.auto.archive import Archive, empty_archive, insert
from jaxdfo.kernels.optimizer.auto.model import FitRequest, LocalModel, Scaling, blank_model
from jaxdfo.kernels.optimizer.auto.region import (
    Region,
    TrialStep,
    blocked_moves,
    first_region,
    no_trial,
)
from jaxdfo.kernels.optimizer.auto.surrogate import Surrogate
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings


class AutoMemory(NamedTuple):
    """The state of one search."""

    tuning: Tuning
    surrogate: Surrogate
    archive: Archive
    scaling: Scaling
    sensitive: Array  # (n,): the variables that the function is known to depend on
    learned: Any  # what the surrogate keeps between fits
    model: LocalModel
    reported_hessian: Array  # the last one that rounding had not yet spoiled, in the user's units
    region: Region
    trial: TrialStep
    roughness: Array  # unstated noise, as a confirmation or the constraints showed it
    value_spacing: Array  # the unit of the values' last digit if they are rounded, or zero
    first_value: Array  # the run's first finite one
    last_progress: Array  # the best value when the search last made progress
    since_progress: Array  # the evaluations since then
    since_fit: Array  # the evaluations since the last model
    since_learning: Array  # the evaluations since the terms' variances last changed
    proposals: Array  # the points that this search has proposed after its initial ones
    batch_points: Array  # how many of them have gone out since the last step
    steps: Array  # how many of them were steps
    restarts: Array  # the searches before this one

    @property
    def unstated_noise(self) -> Array:
        """The noise that a confirmation has measured, or that the values' last digit implies."""
        return jnp.maximum(self.roughness, self.value_spacing / 3)


def empty_memory(
    settings: Settings, slots: int, surrogate: Surrogate, tuning: Tuning
) -> AutoMemory:
    x0, zero = settings.x0, jnp.int32(0)
    never = jnp.full((), jnp.inf, x0.dtype)
    return AutoMemory(
        tuning,
        surrogate,
        empty_archive(x0, slots, len(settings.outputs.low)),
        Scaling(settings.radius, jnp.ones((), x0.dtype)),
        jnp.zeros(len(x0), bool),
        surrogate.start(settings, tuning),
        blank_model(x0, settings.radius),
        jnp.zeros((len(x0), len(x0)), x0.dtype),
        first_region(x0, tuning.first_radius),
        no_trial(x0),
        *[jnp.zeros((), x0.dtype)] * 2,
        *[never] * 2,
        *[zero] * 7,
    )


def noise_level(memory: AutoMemory, settings: Settings) -> Array:
    """The uncertainty of a value near the best: stated, measured, or from rounding."""
    rounding = settings.epsilon * jnp.abs(memory.archive.best[1])
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
    scatter = jnp.maximum(settings.noise * memory.model.noise_factor, memory.unstated_noise)
    return jnp.maximum(scatter, jnp.maximum(rounding, memory.model.rounding_error))


def travelled(memory: AutoMemory, settings: Settings) -> Array:
    """The distance from x0 to the model's centre, in radii, and at most 1.

    Tolerances on lengths are multiplied by it, so that they tighten if the radii are far too long.
    """
    distance = jnp.linalg.norm((memory.model.center - settings.x0) / memory.scaling.scales)
    return jnp.clip(distance, 1e-6, 1)


def _least_rise(memory: AutoMemory, settings: Settings) -> Array:
    """The least curvature along a variable, times the square of the distance travelled.

    Progress is measured against it, so that the test does not depend on the function's units.
    """
    return jnp.abs(jnp.diag(memory.model.hessian)).min() * travelled(memory, settings) ** 2


def _merits(memory: AutoMemory, values: Array, outputs: Array) -> Array:
    """The merits of these outputs under the current penalty. A failure stays infinite."""
    merits = memory.surrogate.merit(memory.learned, outputs)
    return jnp.where(jnp.isfinite(values) & jnp.isfinite(merits), merits, jnp.inf)


def _ranked(memory: AutoMemory) -> AutoMemory:
    """Rank the archive by the latest merit. A change of the merit does not count as progress."""
    old = memory.archive
    new = old._replace(values=_merits(memory, old.values, old.outputs))
    shift = jnp.nan_to_num(new.values[jnp.argmin(old.values)] - old.best[1], posinf=0)
    return memory._replace(archive=new, last_progress=memory.last_progress + shift)


def _is_penalty(memory: AutoMemory, value: Array) -> Array:
    """Whether a value is so far above all the others that it counts as a failure.

    It is taken for an overflow, or a penalty of the user's own, which says nothing of the shape.
    """
    values, lowest = memory.archive.values, memory.archive.best[1]
    highest = jnp.max(jnp.where(jnp.isfinite(values), values, lowest))
    span = jnp.maximum(highest - lowest, jnp.abs(lowest))
    has_range = (memory.proposals > 0) & (highest > lowest)
    return has_range & (value - lowest > memory.tuning.failure_factor * span)


def remember(
    memory: AutoMemory, settings: Settings, point: Array, value: Array, outputs: Array
) -> AutoMemory:
    """Put an evaluation in the archive, and note whether it made progress."""
    if memory.surrogate.constrained:
        value = _merits(memory, value, outputs)
    value = jnp.where(_is_penalty(memory, value), jnp.inf, value)
    scales, noise = memory.scaling.scales, noise_level(memory, settings)
    slight = memory.tuning.least_progress * _least_rise(memory, settings)
    radii = scales * memory.region.radius
    progress = value < memory.last_progress - jnp.maximum(noise, slight)
    return memory._replace(
        archive=insert(memory.archive, point, value, outputs, radii, noise),
        trial=memory.trial._replace(lowest=jnp.minimum(memory.trial.lowest, value)),
        first_value=jnp.where(jnp.isinf(memory.first_value), value, memory.first_value),
        last_progress=jnp.where(progress, value, memory.last_progress),
        since_progress=jnp.where(progress | (memory.proposals == 0), 0, memory.since_progress + 1),
        since_fit=memory.since_fit + 1,
        since_learning=memory.since_learning + 1,
    )


def _calibration(memory: AutoMemory, settings: Settings) -> tuple[Scaling, Array, Any]:
    """From the initial points: the scaling, the variables that mattered, and what was learned."""
    surrogate, tuning, seen = memory.surrogate, memory.tuning, memory.archive
    learned, variation, bends = surrogate.calibrated(memory.learned, seen, settings, tuning)
    if not surrogate.constrained:  # Under constraints the variation has no units.
        variation = jnp.where(variation > 10 * noise_level(memory, settings), variation, 0)
    rises = seen.values - seen.best[1]
    unit = jnp.where(variation.max() > 0, archive.typical(variation), archive.typical(rises))
    # A small entry of x0 may be that variable's true size, or only a start near zero. The default
    # radii assume the first, so they give way to plain ones unless the curvatures bear them out.
    x0, radius, box = settings.x0, settings.radius, (settings.lower, settings.upper)
    guessed, plain = radius == scalings.default_radius(x0, *box), scalings.plain_radius(x0, *box)
    misled = guessed.all() & scalings.sizes_mislead(bends, radius, plain, tuning)
    units = jnp.where(misled, plain * jnp.minimum(2 * jnp.max(radius / plain), 1), radius)
    scales = scalings.first_scales(variation * (units / radius) ** 1.5, x0, units, tuning)
    scales = jnp.minimum(scales, surrogate.largest_scales(x0, jnp.maximum(plain, radius)))
    scales = jnp.where(guessed & (variation == 0), plain, scales)
    return Scaling(scales, unit), variation > 0, learned


def refitted(memory: AutoMemory, settings: Settings, wanted: Array, stepped: Array) -> AutoMemory:
    """Update the scales or the penalty, and fit a new model, if one is `wanted`.

    `stepped` says that the value of a step has just come back. The first model of a search is
    fitted several times, since each fit also improves the variances of its terms.
    """
    surrogate, tuning, first = memory.surrogate, memory.tuning, memory.proposals == 0
    so_far = memory.scaling, memory.sensitive, memory.learned
    calibrate = functools.partial(_calibration, memory, settings)
    scaling, sensitive, learned = lax.cond(first, calibrate, lambda: so_far)
    relearn = first | (memory.since_learning * tuning.variables_per_update >= len(settings.x0))
    # The initial points are often round numbers, and so are their values. So the search looks for
    # rounding only once it has proposed enough points of its own.
    has_own_points = memory.proposals > len(settings.x0) + 1
    value_spacing = jnp.where(has_own_points, archive.value_spacing(memory.archive, tuning), 0)
    roughness = surrogate.roughness(learned, memory.archive, settings.radius, tuning)
    roughness = jnp.maximum(memory.roughness, roughness)
    memory = memory._replace(
        scaling=scaling,
        sensitive=sensitive,
        learned=learned,
        value_spacing=value_spacing,
        roughness=roughness,
    )
    rounds, stepped = jnp.where(first, tuning.first_fits, wanted), wanted & (first | stepped)
    if surrogate.constrained:
        # The penalty shapes the merit's Hessian, which therefore says nothing of the scales.
        updated = surrogate.with_updated_penalty(learned, scaling.scales, memory.roughness, tuning)
        learned = select(stepped, updated, learned)
        # The first fit finds the multipliers, and a second starts from the best point under them.
        memory, rounds = _ranked(memory._replace(learned=learned)), rounds + stepped
    else:
        curvatures = surrogate.curvatures(learned, memory.model) * sensitive
        rounding = settings.epsilon * jnp.abs(memory.archive.best[1])
        change = scalings.drift(curvatures, rounding, tuning) * (wanted & ~first)
        scales = scalings.rescaled(scaling.scales, settings.radius, change)
        largest_scales = surrogate.largest_scales(memory.model.center, scaling.scales)
        scaling = scaling._replace(scales=jnp.minimum(scales, largest_scales))

    def fit_once(turn: Array, latest: tuple) -> tuple[LocalModel, Any, Array]:
        model, learned, values = latest
        seen, region = memory.archive._replace(values=values), memory.region
        rest = memory.unstated_noise, relearn, stepped & (turn < rounds - 1), tuning
        request = FitRequest(seen, scaling, region.radius, blocked_moves(region, tuning), *rest)
        model, learned = surrogate.fit_and_step(model, learned, request, settings)
        if surrogate.constrained:
            values = _merits(memory._replace(learned=learned), values, seen.outputs)
        return model, learned, values

    start = memory.model, memory.learned, memory.archive.values
    model, learned, _ = lax.fori_loop(0, rounds, fit_once, start)
    # Points that lie too close together give a Hessian that is mostly rounding error.
    spaced = model.nearest_distance > jnp.cbrt(settings.epsilon) * travelled(memory, settings)
    curvature = model.hessian / model.scales / model.scales[:, None]
    memory = memory._replace(
        reported_hessian=jnp.where(spaced | first, curvature, memory.reported_hessian),
        scaling=scaling,
        model=model,
        learned=learned,
        since_fit=jnp.where(wanted, 0, memory.since_fit),
        since_learning=jnp.where(wanted & relearn, 0, memory.since_learning),
    )
    return _ranked(memory) if surrogate.constrained else memory
