"""When the run may stop, and what it may then claim. No test depends on the units of x or f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.learned import probes
from jaxdfo.kernels.learned.memory import Memory, noise_level
from jaxdfo.kernels.learned.outlook import room
from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.trust_region.method import Settings, Status, first_status

# The default for `min_radius`, in radii, or in the distance from x0 if that is less.
_SHORTEST_STEP = 1e-10
# A model that averages many values can still gain from a decrease of this share of their noise.
_BELOW_NOISE = 0.05
# Evaluations without progress, per variable, after which the run counts as stuck.
_PATIENCE = 30
# The same, for making the lowest noisy value one that the model also rates best.
_NOISY_PATIENCE = 5


class Verdict(NamedTuple):
    quiet: Array  # the steps have nothing more to offer
    checked: Array  # and the probes were taken here
    status: Array  # if both: why the run stops, or RUNNING if it should start afresh


def shortest_step(memory: Memory, settings: Settings) -> Array:
    """The user's limit or the default, but never so short that rounding would undo the step."""
    stated = settings.min_radius / settings.radius.max()
    center = memory.outlook.center
    spacing = settings.epsilon * jnp.max(jnp.abs(center) / memory.frame.scales)
    travelled = jnp.clip(norm((center - settings.x0) / memory.frame.scales), 1e-6, 1)
    default = jnp.maximum(_SHORTEST_STEP, settings.epsilon) * travelled
    return jnp.maximum(jnp.where(jnp.isnan(stated), default, stated), spacing)


def judge(memory: Memory, settings: Settings) -> Verdict:
    outlook, radius, n = memory.outlook, memory.region.radius, len(settings.x0)
    noise, shortest = noise_level(memory, settings), shortest_step(memory, settings)
    rounding = settings.epsilon * jnp.abs(outlook.value)
    noisy, length = noise > 2 * rounding, norm(outlook.step)

    lower, upper = room(outlook.center, outlook.scales, settings)
    held = jnp.where(outlook.gradient > 0, lower, upper) == 0
    level = norm(jnp.where(held, 0, outlook.gradient / outlook.scales)) <= settings.gtol
    flattest = jnp.abs(jnp.diag(outlook.hessian)).min() * shortest**2 / 2
    negligible = jnp.maximum(jnp.where(noisy, _BELOW_NOISE * noise, 2 * rounding), flattest)
    decrease = jnp.where(memory.idle > _NOISY_PATIENCE * n + 10, outlook.gain, outlook.decrease)
    # A step that the radius cut short proves nothing by promising little.
    unhindered = (length < 0.9 * radius) | (radius >= 1)
    arrived = (
        unhindered & ~memory.region.blocked & ((decrease <= negligible) | (length <= shortest))
    )
    stuck = (radius <= shortest) | (memory.idle > _PATIENCE * n + 50) | ~outlook.sound

    checked = memory.probes.value - memory.archive.best[1] <= jnp.maximum(
        probes.largest_change(memory.probes), 10 * noise
    )
    return Verdict(arrived | level | stuck, checked, _status(memory, settings, level))


def grain(memory: Memory) -> Array:
    """The smallest step in value, if the probes saw none, as when values have few digits."""
    steps = memory.archive.values - memory.archive.best[1]
    smallest = jnp.min(jnp.where(steps > 0, steps, jnp.inf))
    flat = jnp.all(probes.sizes(memory.probes) == 0) & memory.probes.free.any()
    return jnp.where(flat & jnp.isfinite(smallest), smallest, 0)


def _status(memory: Memory, settings: Settings, level: Array) -> Array:
    """What the probes allow the run to claim."""
    outlook, noise, lowest = memory.outlook, noise_level(memory, settings), memory.archive.best[1]
    known = jnp.maximum(settings.noise, settings.epsilon * jnp.abs(lowest))
    coarse = ~jnp.isnan(settings.min_radius) | memory.grainy
    allowance = 1e3 * known + 10 * coarse * memory.probes.expected
    smooth = probes.are_smooth(memory.probes, memory.frame.scales, outlook.steepness, allowance)
    # Under noise the probes are too long to test the slope, so the model must vouch for it.
    blurred = (settings.noise > 0) | (memory.roughness > 0)
    flat = jnp.where(blurred, outlook.gain <= 3 * noise, probes.all_rose(memory.probes, 30 * noise))
    resolved = blurred | (grain(memory) <= 1e3 * known)
    success = outlook.sound & ((smooth & flat & resolved) | level)
    reasons = {
        Status.STALLED: ~success,
        Status.NOISE: ~level & (settings.noise >= noise) & (noise > 0),
        Status.PRECISION: ~level & ((settings.epsilon > 1e-10) | (memory.roughness > 0)),
        Status.CONVERGED: success,
    }
    hopeful = ~success & (lowest < memory.stall - 100 * noise)
    return jnp.where(hopeful, jnp.int32(Status.RUNNING), first_status(reasons))
