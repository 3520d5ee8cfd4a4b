"""The last rounds of a check that has passed along flat axes: a search for the plateau's edge.

A step can overshoot a minimum onto ground where a rate or a sigmoid has saturated, and where no
short probe shows anything. If the function is higher on the way back to x0, bisection finds where
it leaves the level, and so any dip that lies there. A place on that way runs from 0 at x0 to 1 at
the anchor, as the logarithm of the distance does.
"""

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.auto.probes import Probes, flat_axes
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings


def _way(probes: Probes, settings: Settings, tuning: Tuning) -> tuple[Array, Array]:
    """Back to x0 in the variables that have no effect, and its length in the user's radii."""
    squares = probes.axes**2
    idle = (
        jnp.sum(squares, axis=0, where=flat_axes(probes, tuning)[:, None]) > squares.sum(axis=0) / 2
    )
    offset = jnp.where(idle, settings.x0 - probes.anchor, 0)
    return offset, jnp.max(jnp.abs(offset) / settings.radius)


def _bracket(probes: Probes, tuning: Tuning) -> Array:
    """A place that is higher and one that is level. The first middle is x0's own."""
    level = probes.rises[0] <= tuning.resolved[0] * probes.slack.max()
    halved = jnp.where(jnp.stack([~level, level]), probes.edge.mean(), probes.edge)
    return jnp.where(probes.passed.all(), halved, probes.edge)


def is_unsearched(probes: Probes, settings: Settings, tuning: Tuning) -> Array:
    length, (higher, level) = _way(probes, settings, tuning)[1], _bracket(probes, tuning)
    wide = (level - jnp.maximum(higher, 0)) * jnp.log1p(length) > tuning.edge
    return wide & (length > tuning.strayed)


def next_round(probes: Probes, settings: Settings, tuning: Tuning) -> Probes:
    (offset, length), edge = _way(probes, settings, tuning), _bracket(probes, tuning)
    share = 1 - jnp.expm1(edge.mean() * jnp.log1p(length)) / length
    return probes._replace(
        flat=flat_axes(probes, tuning),
        edge=edge,
        points=probes.points.at[0].set(settings.representable(probes.anchor + share * offset)),
        waiting=probes.waiting.at[0].set(True),
        rises=probes.rises.at[0].set(jnp.nan),
        passed=jnp.ones_like(probes.passed),
    )
