"""When the search has nothing more to offer. Whether that is a minimum is for `confirm/` to say.

These tests may trust the model, since a wrong one only changes when the confirmation begins. The
exception is `is_at_zero`: residuals that have vanished end the run with no confirmation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.optimizer.auto import archive
from jaxdfo.kernels.optimizer.auto.memory import AutoMemory, noise_level, travelled
from jaxdfo.kernels.optimizer.auto.model import room
from jaxdfo.kernels.optimizer.method import Settings

# Residuals are zero if their norm is below this many roundings of what they are made of.
_ZERO_ROUNDINGS = 100.0


class Assessment(NamedTuple):
    ended: Array  # The search should hand over to the confirmation.
    at_zero: Array  # The residuals have vanished, so there is nothing to confirm.


def judge(memory: AutoMemory, settings: Settings) -> Assessment:
    """The search ends if it has arrived, if it is stuck, or if it has taken too many steps."""
    ended = has_arrived(memory, settings) | is_stuck(memory, settings) | is_overdue(memory)
    return Assessment(ended, is_at_zero(memory, settings))


def shortest_step(memory: AutoMemory, settings: Settings) -> Array:
    """In radii: the user's `min_radius` or the default, but long enough to move a variable."""
    center, scales = memory.model.center, memory.scaling.scales
    stated = settings.min_radius / jnp.maximum(settings.radius, scales).max()
    default = memory.tuning.shortest_step * travelled(memory, settings)
    spacing = jnp.min(settings.spacing(center) / scales) / 2
    return jnp.maximum(jnp.where(jnp.isnan(stated), default, stated), spacing)


def worthwhile_decrease(memory: AutoMemory, settings: Settings) -> Array:
    """The least decrease that is worth a step, given the progress, the rounding and the noise."""
    model, tuning, lowest = memory.model, memory.tuning, memory.archive.best[1]
    curvatures, length = jnp.abs(jnp.diag(model.hessian)), travelled(memory, settings)
    local_rise = archive.typical(length * (jnp.abs(model.gradient) + length * curvatures))
    # A start on a steep wall makes the gain so far no measure of what is left.
    gap = jnp.fmin(jnp.abs(memory.first_value - lowest), tuning.local_gap * local_rise)
    of_progress = jnp.minimum(tuning.share_of_gap * gap, tuning.share_of_value * jnp.abs(lowest))
    # A sum of squares stays accurate down to the square of the rounding error.
    power = 2 if memory.surrogate.fits_residuals else 1
    zero = gap * tuning.zero_share**power
    of_progress = jnp.where(jnp.abs(lowest) <= zero, zero / 100, of_progress)

    # Rounding x changes the value too. A curvature far below the largest is only a guess.
    spacings = settings.spacing(model.center) / model.scales
    rounding_of_x = (curvatures * (curvatures > 1e-6 * curvatures.max())) @ spacings**2 / 80
    rounding = jnp.maximum(2 * settings.epsilon * jnp.abs(model.value), memory.value_spacing / 5)
    noise = tuning.share_of_noise * noise_level(memory, settings)
    least = local_rise * tuning.shortest_step ** (power + 1) / 100
    return jnp.stack([of_progress, rounding_of_x, rounding, noise, least]).max()


def _promised_decrease(memory: AutoMemory) -> Array:
    """The decrease that the model expects of its step.

    In noise the best value is a lucky one, so the model always promises a decrease from there.
    After a long wait for progress, the decrease counts from the point that the model rates best.
    """
    patience = memory.tuning.noisy_patience * len(memory.scaling.scales) + 10
    has_waited = memory.since_progress > patience
    return jnp.where(has_waited, memory.model.decrease_from_best, memory.model.decrease)


def _is_unhindered(memory: AutoMemory) -> Array:
    """Whether the step ends at the model's minimum, and not on a small region's edge or a wall."""
    region = memory.region
    inside = (norm(memory.model.step) < 0.9 * region.radius) | (region.radius >= 1)
    return inside & ~region.blocked


def _is_short(memory: AutoMemory, settings: Settings) -> Array:
    return _is_unhindered(memory) & (norm(memory.model.step) <= shortest_step(memory, settings))


def meets_tolerances(memory: AutoMemory, settings: Settings) -> Array:
    """Whether the model meets a `gtol`, `min_radius`, `xtol` or `ftol` that the user stated."""
    model = memory.model
    step = model.step * model.scales
    lower, upper = room(model.center, model.scales, settings)
    held = jnp.where(model.gradient > 0, lower, upper) == 0
    # A step makes the model's gradient small by design, so it must also have been small before.
    slopes = jnp.stack([model.gradient, model.hessian @ memory.trial.step]) / model.scales
    meets_gtol = (jnp.linalg.norm(jnp.where(held, 0, slopes), axis=1) <= settings.gtol).all()
    # A model that curves downward gains more than its slope says.
    meets_gtol &= model.decrease <= 2 * settings.gtol * norm(step)
    # The model is often wrong by a large factor, and a failed confirmation is costly.
    meets_min_radius = norm(model.step) <= shortest_step(memory, settings) / 10
    meets_min_radius &= settings.min_radius > 0
    meets_xtol = (jnp.abs(step) <= settings.xtol * settings.sizes(model.center) / 10).all()
    meets_ftol = _promised_decrease(memory) <= settings.forgiven(model.value) / 100
    is_near = _is_unhindered(memory) & (meets_min_radius | meets_xtol | meets_ftol)
    return model.is_valid & (meets_gtol | is_near)


def is_step_worthless(memory: AutoMemory, settings: Settings) -> Array:
    """Whether no step is worth taking, by the model's promise or by the latest steps' results."""
    worthwhile, lowest = worthwhile_decrease(memory, settings), memory.archive.best[1]
    promise = _promised_decrease(memory)
    at_minimum = _is_unhindered(memory) & (promise <= worthwhile)
    at_minimum |= _is_short(memory, settings) & (promise <= 100 * worthwhile)
    # In a flat valley every step ends on the edge of the region. There the model's promises may be
    # mere rounding, while step after step changes nothing.
    level = jnp.sum(memory.archive.values <= lowest + worthwhile) >= memory.tuning.level_values
    unchanging = level & (memory.trial.lowest <= lowest + worthwhile)
    unchanging &= (settings.noise == 0) & (memory.roughness == 0)
    return at_minimum | (((promise <= worthwhile / 10) | unchanging) & ~memory.region.blocked)


def has_arrived(memory: AutoMemory, settings: Settings) -> Array:
    """Whether the model is at its minimum and, under constraints, a feasible point is as good."""
    tuning, noise = memory.tuning, noise_level(memory, settings)
    worthwhile = worthwhile_decrease(memory, settings)
    slack = jnp.where(worthwhile > tuning.share_of_noise * noise, 10 * worthwhile, noise / 2)
    slack = jnp.fmax(slack, settings.forgiven(memory.model.value) / 10)
    settled = memory.surrogate.is_settled(memory.learned, memory.archive, settings, slack, tuning)
    # The last step to a feasible point may be too short to change the merit.
    was_taken = norm(memory.trial.step) <= shortest_step(memory, settings)
    settled |= _is_short(memory, settings) & was_taken
    return (meets_tolerances(memory, settings) | is_step_worthless(memory, settings)) & settled


def is_stuck(memory: AutoMemory, settings: Settings) -> Array:
    """Whether the steps keep failing, as they do at a kink, in noise, or with wrong scales."""
    tuning, n = memory.tuning, len(settings.x0)
    collapsed = memory.region.radius <= shortest_step(memory, settings)
    return collapsed | (memory.since_progress > tuning.patience * n + 20) | ~memory.model.is_valid


def is_overdue(memory: AutoMemory) -> Array:
    """Whether the search has crawled for so long that its scales are worth measuring afresh."""
    n = len(memory.scaling.scales)
    allowed = memory.tuning.steps_per_search * (n + 1) * max(1, n / 4)
    return memory.steps > allowed * (1 + memory.restarts / 4)


def is_at_zero(memory: AutoMemory, settings: Settings) -> Array:
    """Whether the residuals are down to rounding error.

    They are compared with the smaller of their first values and the terms |J|·|x| that make them.
    """
    if not memory.surrogate.fits_residuals:
        return jnp.bool_(False)
    point, lowest = memory.archive.best
    terms = jnp.abs(memory.learned.jacobian) @ settings.sizes(point)
    size = jnp.minimum(memory.first_value, terms @ terms / 2)
    return lowest <= (_ZERO_ROUNDINGS * settings.epsilon) ** 2 * size
