"""When the run may stop, and what it may then claim. No test depends on the units of x or f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.optimizer.auto import probes
from jaxdfo.kernels.optimizer.auto.memory import AutoMemory, noise_level, travelled
from jaxdfo.kernels.optimizer.auto.model import room
from jaxdfo.kernels.optimizer.method import RunStatus, Settings, first_status


class Assessment(NamedTuple):
    quiet: Array  # the steps have nothing more to offer
    longer: Array  # the last probes were taken here, and need another round
    visits: Array  # checks that have passed here in a row
    final: Array  # the probes have nothing more to offer either
    status: Array  # if quiet and final: why the run stops, or RUNNING if it should start afresh
    roughness: Array  # the noise that it should then allow for


def shortest_step(memory: AutoMemory, settings: Settings) -> Array:
    """The user's limit or the default, but never so short that rounding would undo the step."""
    center, scales = memory.outlook.center, memory.frame.scales
    stated = settings.min_radius / settings.radius.max()
    default = jnp.maximum(memory.tuning.shortest_step, settings.epsilon) * travelled(
        memory, settings
    )
    spacing = settings.epsilon * jnp.max(jnp.abs(center) / scales)
    return jnp.maximum(jnp.where(jnp.isnan(stated), default, stated), spacing)


def is_noisy(memory: AutoMemory, settings: Settings) -> Array:
    return (settings.noise > 0) | (memory.roughness > 0)


def _is_level(memory: AutoMemory, settings: Settings) -> Array:
    """Whether the model's gradient, less what the bounds hold back, is within a stated `gtol`."""
    outlook = memory.outlook
    lower, upper = room(outlook.center, outlook.scales, settings)
    held = jnp.where(outlook.gradient > 0, lower, upper) == 0
    return norm(jnp.where(held, 0, outlook.gradient / outlook.scales)) <= settings.gtol


def _has_arrived(memory: AutoMemory, settings: Settings, shortest: Array) -> Array:
    """Whether the model's own minimum is too near, or too little lower, to be worth a step."""
    outlook, region, noise = memory.outlook, memory.region, noise_level(memory, settings)
    rounding = 2 * settings.epsilon * jnp.abs(outlook.value)
    flattest = jnp.abs(jnp.diag(outlook.hessian)).min() * shortest**2 / 2
    negligible = jnp.maximum(jnp.maximum(memory.tuning.below_noise * noise, rounding), flattest)
    weary = memory.idle > memory.tuning.noisy_patience * len(settings.x0) + 10
    decrease, length = jnp.where(weary, outlook.gain, outlook.decrease), norm(outlook.step)
    # A step that the radius or a wall cut short proves nothing by promising little.
    unhindered = ((length < 0.9 * region.radius) | (region.radius >= 1)) & ~region.blocked
    return unhindered & ((decrease <= negligible) | (length <= shortest))


def judge(memory: AutoMemory, settings: Settings) -> Assessment:
    check, lowest = memory.probes, memory.archive.best[1]
    noise, shortest = noise_level(memory, settings), shortest_step(memory, settings)
    checked = check.value - lowest <= jnp.maximum(probes.largest_change(check), 10 * noise)
    least_radius = jnp.maximum(shortest, checked * check.lengths.min() / 10)
    idle = memory.idle > memory.tuning.patience * len(settings.x0) + 50
    stuck = (memory.region.radius <= least_radius) | idle | ~memory.outlook.sound
    level = _is_level(memory, settings) & memory.outlook.sound
    success = probes.passed(check, noise, memory.tuning).all() | level

    # Probes that had to grow before they passed have measured noise that nobody stated. A run
    # that has since fallen far further was mistaken about it.
    least = jnp.maximum(100 * noise, memory.tuning.faint * memory.frame.unit)
    rough = success & ~level & (check.rounds >= 3) & (check.roughness > least)
    outgrown = (memory.roughness > 0) & (lowest < memory.stall - 1e4 * noise)
    again = (~success | rough | outgrown) & (lowest < memory.stall - 100 * noise)
    reasons = {
        RunStatus.STALLED: ~success,
        RunStatus.NOISE: ~level & (settings.noise >= noise) & (noise > 0),
        RunStatus.PRECISION: ~level & ((settings.epsilon > 1e-10) | (memory.roughness > 0) | rough),
        RunStatus.CONVERGED: success,
    }
    longer = checked & ~success & ~probes.have_failed(check, noise, memory.tuning)
    visits = jnp.where(success & (check.value - lowest <= 3 * noise), check.visits + 1, 0)
    unsure = success & is_noisy(memory, settings) & (visits < memory.tuning.noisy_checks)
    return Assessment(
        _has_arrived(memory, settings, shortest) | level | stuck,
        longer,
        visits,
        checked & ~longer & ~unsure,
        jnp.where(again, jnp.int32(RunStatus.RUNNING), first_status(reasons)),
        jnp.where(rough, check.roughness / 2, 0),
    )
