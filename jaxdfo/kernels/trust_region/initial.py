"""The first points of a run: x0, and two more along each axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.trust_region.method import Settings, move, representable

# A failed point is moved toward x0 by each of these factors in turn, and then given up.
_RETREATS = (0.5, 0.2, 0.1, 0.1)
# The second point crosses x0 only if it has this share of the first one's distance to go.
_LEAST_SHARE = 0.25


class Queue(NamedTuple):
    points: Array  # (2n + 1, n); the first is x0
    waiting: Array  # not handed out yet
    unanswered: Array  # waiting, or handed out with no value yet
    failures: Array


def plan(settings: Settings) -> Queue:
    """x0 ± radius·eᵢ, or the nearest that the bounds allow."""
    x0, radius = settings.x0, settings.radius
    above, below = settings.upper - x0, x0 - settings.lower
    upward = (above >= radius) | (above >= below)
    ahead, behind = jnp.where(upward, above, below), jnp.where(upward, below, above)
    first = jnp.minimum(radius, ahead)
    second = jnp.where(behind >= _LEAST_SHARE * first, -jnp.minimum(radius, behind), first / 2)
    offsets = jnp.where(upward, 1, -1) * jnp.stack([first, second])
    coordinates = move(x0, offsets, settings)  # (2, n)
    on_axis = jnp.eye(len(x0), dtype=bool)
    points = jnp.concatenate([x0[None], *(jnp.where(on_axis, row, x0) for row in coordinates)])
    distinct = coordinates != x0
    distinct = distinct.at[1].set(distinct[1] & (coordinates[1] != coordinates[0]))
    wanted = jnp.concatenate([jnp.array([True]), distinct.ravel()])
    return Queue(points, wanted, wanted, jnp.zeros(len(points), jnp.int32))


def take(queue: Queue) -> tuple[Queue, Array]:
    """The first point that is waiting."""
    index = jnp.argmax(queue.waiting)
    return queue._replace(waiting=queue.waiting.at[index].set(False)), queue.points[index]


def answer(queue: Queue, settings: Settings, point: Array, failed: Array) -> Queue:
    """Tick off the point if it is one of these; if it failed, plan another nearer x0."""
    answered = queue.unanswered & (queue.points == point).all(axis=1)
    retreat = jnp.array(_RETREATS, point.dtype)[jnp.minimum(queue.failures, len(_RETREATS) - 1)]
    nearer = representable(settings.x0 + retreat[:, None] * (point - settings.x0), settings)
    is_new = (nearer != settings.x0).any(axis=1) & (nearer != point).any(axis=1)
    retry = answered & failed & is_new & (queue.failures < len(_RETREATS))
    return Queue(
        jnp.where(retry[:, None], nearer, queue.points),
        jnp.where(answered, retry, queue.waiting),
        jnp.where(answered, retry, queue.unanswered),
        queue.failures + (answered & failed),
    )
