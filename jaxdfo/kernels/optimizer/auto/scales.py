"""The variables' scales: the first radii, and how the function's values correct them.

A variable keeps the radius that it was given unless the function is far more, or far less,
sensitive to it than to the others. The initial points, which lie along the axes, give the first
correction. Each later model adds a small one.
"""

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one
from jaxdfo.kernels.optimizer.auto.archive import Archive, typical
from jaxdfo.kernels.optimizer.auto.tuning import Tuning


def plain_radius(x0: Array, lower: Array, upper: Array) -> Array:
    """The radius if the start says nothing of a variable's size. Very wide bounds are ignored."""
    width = jnp.where(upper > lower, upper - lower, jnp.inf)
    radius = jnp.maximum(jnp.maximum(1, jnp.abs(x0) / 10), jnp.where(width < 1e8, width / 10, 0))
    return jnp.minimum(radius, width / 5)


def default_radius(x0: Array, lower: Array, upper: Array) -> Array:
    """Half of |x0| up to 2, then 1, and a tenth of |x0| from 10 on, so no variable changes sign.

    It is never more than `plain_radius`, which is what a variable that starts at zero gets.
    """
    size, plain = jnp.abs(x0), plain_radius(x0, lower, upper)
    own = jnp.minimum(jnp.maximum(1, size / 10), size / 2)
    return jnp.where(size > 1e-14 * size.max(), jnp.minimum(own, plain), plain)


def axis_variation(archive: Archive, x0: Array, radius: Array) -> Array:
    """How much the function changes over one radius of each variable; zero where none is seen."""
    offsets = jnp.abs(archive.points - x0) / radius
    distances = offsets.max(axis=1)
    known = jnp.isfinite(archive.values)
    first = archive.values[jnp.argmin(jnp.where(known, distances, jnp.inf))]
    on_axis = (offsets > 0) & (known & (jnp.sum(offsets > 0, axis=1) == 1))[:, None]
    changes = jnp.abs(archive.values - first) / or_one(distances) ** 2
    return jnp.max(jnp.where(on_axis, changes[:, None], 0), axis=0)


def _along_axes(archive: Archive, origin: Array, radius: Array) -> tuple[Array, Array]:
    """The offsets of the points that move one variable alone, and their changes in the outputs."""
    offsets = (archive.points - origin) / radius
    moved, known = jnp.sum(offsets != 0, axis=1), jnp.isfinite(archive.values)
    nearest = jnp.argmin(jnp.where(known, moved, len(origin) + 1))
    changes = archive.outputs - archive.outputs[nearest]
    on_axis = (known & (moved == 1))[:, None]
    return jnp.where(on_axis, offsets, 0), jnp.where(on_axis, changes, 0)


def axis_slopes(archive: Archive, origin: Array, radius: Array) -> Array:
    """(m, n): each output's slope along each axis, per radius."""
    t, changes = _along_axes(archive, origin, radius)
    return changes.T @ t / or_one(jnp.sum(t**2, axis=0))


def axis_bends(archive: Archive, origin: Array, radius: Array) -> Array:
    """(n,): the first output's curvature along each axis, from the two points on it."""
    t, changes = _along_axes(archive, origin, radius)
    rises, (second, third, fourth) = changes[:, 0], (jnp.sum(t**k, axis=0) for k in (2, 3, 4))
    return (second * (rises @ t**2) - third * (rises @ t)) / (second * fourth - third**2)


def sizes_mislead(bends: Array, radius: Array, plain: Array, tuning: Tuning) -> Array:
    """Whether `radius`, which follows the sizes in x0, fails to even out the curvatures.

    To be trusted, it must make them clearly more alike than the `plain` radii would.
    """

    def spread(curvatures: Array) -> Array:
        usable = (curvatures > 0) & jnp.isfinite(curvatures)
        return jnp.abs(jnp.log(jnp.where(usable, curvatures / typical(curvatures), 1))).sum()

    evening = spread(jnp.abs(bends) * (plain / radius) ** 2) - spread(jnp.abs(bends))
    return evening <= tuning.least_evening * len(bends)


def correction(sensitivity: Array, tuning: Tuning) -> Array:
    """The logarithm of the factor on each radius that would balance these curvatures."""
    excess = jnp.log(jnp.where(sensitivity > 0, sensitivity / typical(sensitivity), 1))
    return (jnp.clip(excess, -tuning.tolerated_imbalance, tuning.tolerated_imbalance) - excess) / 2


def rescaled(scales: Array, radius: Array, change: Array) -> Array:
    """The scales after this change, kept to a range whose sixth powers the dtype can hold."""
    limit = jnp.finfo(scales.dtype).max ** (1 / 26)
    return jnp.clip(scales * jnp.exp(change), radius / limit, jnp.maximum(radius, 1) * limit)


def first_scales(variation: Array, x0: Array, radius: Array, tuning: Tuning) -> Array:
    """The radii, corrected by the initial points.

    A function that explodes within a radius would get far too short a one, so x0 sets a floor.
    """
    floor = jnp.where(jnp.abs(x0) < radius, jnp.abs(x0) / 10, 0)
    return jnp.maximum(rescaled(radius, radius, correction(variation, tuning)), floor)


def drift(curvatures: Array, rounding: Array, tuning: Tuning) -> Array:
    """The logarithmic change of the scales that one model asks for. It is mostly small.

    Beside a variable that has lost its effect, the others would shrink until they had none either.
    So no scale shrinks so far that its curvature is lost in the rounding.
    """
    room = jnp.log(jnp.fmin(tuning.least_curvature * rounding / curvatures, 1)) / 2
    wanted = jnp.maximum(correction(curvatures, tuning), room)
    usual, extreme = jnp.clip(wanted, -2, 2), wanted - jnp.clip(wanted, -5, 5)
    return tuning.rescaling_rate * (usual + 2 * extreme)
