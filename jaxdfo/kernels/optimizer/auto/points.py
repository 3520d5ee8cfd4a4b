"""The points that are evaluated for what they teach the model, not in the hope of a decrease."""

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.auto.memory import AutoMemory
from jaxdfo.kernels.optimizer.auto.outlook import Outlook, room
from jaxdfo.kernels.optimizer.auto.stopping import shortest_step
from jaxdfo.kernels.optimizer.method import Settings, move, scattered


def point_at(offset: Array, outlook: Outlook, settings: Settings) -> Array:
    """An offset that reaches a bound lands on it exactly."""
    lower, upper = room(outlook.center, outlook.scales, settings)
    offset = jnp.where(offset <= lower, -jnp.inf, jnp.where(offset >= upper, jnp.inf, offset))
    return move(outlook.center, offset * outlook.scales, settings)


def scout(memory: AutoMemory, settings: Settings) -> Array:
    """Out to the radius, in a direction that moves every variable and never repeats."""
    lengths = memory.region.radius * memory.outlook.scales
    return scattered(memory.outlook.center, lengths, memory.proposals, settings)


def informative(memory: AutoMemory, settings: Settings, repair: Array) -> Array:
    """A point along a direction in which the gradient is uncertain.

    To `repair` the model it lies one radius from the centre, in the least certain direction.
    Otherwise it is a companion of the step: further along it, or around its end, where the next
    model will need its gradient.
    """
    outlook, radius, n = memory.outlook, memory.region.radius, len(settings.x0)
    lap, place = jnp.divmod(memory.companions, n + 1)
    direction = jnp.linalg.eigh(outlook.doubt)[1][:, -jnp.where(repair, 1, place)]
    direction = jnp.where(direction @ outlook.gradient > 0, -direction, direction)

    sign, wider = (1 - 2 * (lap % 2)).astype(radius.dtype), 1 + (lap // 2).astype(radius.dtype) / 2
    length = jnp.maximum(jnp.linalg.norm(outlook.step), radius / 100)
    length = jnp.maximum(length, 10 * shortest_step(memory, settings))
    shift = direction * jnp.where(repair, radius, sign * wider * memory.tuning.spread * length)
    start = jnp.where(repair, 0, outlook.step)

    # A coordinate that a bound would cut short goes the other way.
    lower, upper = room(outlook.center, outlook.scales, settings)
    ahead, back = jnp.clip(start + shift, lower, upper), jnp.clip(start - shift, lower, upper)
    beside = jnp.where(2 * jnp.abs(ahead - start) >= jnp.abs(back - start), ahead, back)
    along = outlook.step * (memory.tuning.leap * wider) ** sign
    return point_at(jnp.where(repair | (place > 0), beside, along), outlook, settings)
