"""The evaluations nearest the best, which the model is fitted to, and the units that they set.

A variable keeps the radius that it was given unless the function is far more, or far less,
sensitive to it than to the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one
from jaxdfo.kernels.optimizer.auto.tuning import Tuning


class Archive(NamedTuple):
    points: Array
    values: Array  # infinite in an empty slot
    outputs: Array  # (slots, m)

    @property
    def best(self) -> tuple[Array, Array]:
        index = jnp.argmin(self.values)
        return self.points[index], self.values[index]


def empty_archive(x0: Array, slots: int, outputs: int) -> Archive:
    values = jnp.full(slots, jnp.inf, x0.dtype)
    return Archive(jnp.tile(x0, (slots, 1)), values, jnp.zeros((slots, outputs), x0.dtype))


def enlarged(archive: Archive, slots: int) -> Archive:
    extra = empty_archive(archive.points[0], slots - len(archive.values), archive.outputs.shape[1])
    return Archive(*(jnp.concatenate(parts) for parts in zip(archive, extra, strict=True)))


def insert(
    archive: Archive,
    point: Array,
    value: Array,
    outputs: Array,
    radii: Array,
    noise: Array,
    tuning: Tuning,
) -> Archive:
    """Add a finite evaluation, in an empty slot or in place of the least useful one."""
    center, lowest = archive.best
    center = jnp.where(value < lowest, point, center)
    distances = jnp.linalg.norm((archive.points - center) / radii, axis=1)
    useless = jnp.maximum(distances, tuning.crowded / jnp.maximum(distances, tuning.crowded**4))
    # Values that differ only by noise must not push out those that give the model its shape.
    level = archive.values <= lowest + 10 * noise
    useless = jnp.where(2 * level.sum() > len(level), level * distances, useless)
    useless = useless.at[jnp.argmin(archive.values)].set(-1)
    slot = jnp.argmax(jnp.where(jnp.isinf(archive.values), jnp.inf, useless))
    kept = jnp.isfinite(value)
    entries = zip(archive, (point, value, outputs), strict=True)
    return Archive(*(old.at[slot].set(jnp.where(kept, new, old[slot])) for old, new in entries))


def plain_radius(x0: Array, lower: Array, upper: Array) -> Array:
    """For a variable whose start says nothing of its size. Bounds far apart say nothing either."""
    width = jnp.where(upper > lower, upper - lower, jnp.inf)
    radius = jnp.maximum(jnp.maximum(1, jnp.abs(x0) / 10), jnp.where(width < 1e8, width / 10, 0))
    return jnp.minimum(radius, width / 5)


def default_radius(x0: Array, lower: Array, upper: Array) -> Array:
    """A tenth of a large variable and half of a small one, so that none changes sign, and at most
    a fifth of the room between its bounds."""
    size, plain = jnp.abs(x0), plain_radius(x0, lower, upper)
    own = jnp.minimum(jnp.maximum(1, size / 10), size / 2)
    return jnp.where(size > 1e-14 * size.max(), jnp.minimum(own, plain), plain)


def quantum(archive: Archive) -> Array:
    """The power of 10 or 2 that all the values are multiples of, if it is near their differences.

    So it is for a program that prints seven digits, or that computes in float32.
    """
    values, lowest = archive.values, archive.best[1]
    finest = jnp.min(jnp.where(values > lowest, values - lowest, jnp.inf)) * 1.001
    powers = jnp.arange(12, dtype=values.dtype)
    tens = 10 ** (jnp.floor(jnp.log10(finest)) - powers[:4])
    units = jnp.append(tens, jnp.ldexp(0.5**powers, jnp.frexp(finest)[1] - 1))[:, None]
    multiples, blur = values / units, 30 * jnp.finfo(values.dtype).eps
    # Nearer zero, a value with as many digits has a finer last one.
    alike = jnp.abs(values) >= jnp.abs(lowest) / 1.01
    counted = alike & (values > lowest) & (blur * jnp.abs(multiples) < 1e-2)
    whole = jnp.abs(multiples - jnp.round(multiples)) <= blur * jnp.abs(multiples)
    fits = (whole | ~counted).all(axis=1) & (counted.sum(axis=1) >= 5)
    return jnp.max(jnp.where(fits, units[:, 0], 0))


def axis_variation(archive: Archive, x0: Array, radius: Array, tuning: Tuning) -> Array:
    """How much the function changes over one radius of each variable; zero where none is seen."""
    offsets = jnp.abs(archive.points - x0) / radius
    distances = offsets.max(axis=1)
    known = jnp.isfinite(archive.values)
    first = archive.values[jnp.argmin(jnp.where(known, distances, jnp.inf))]
    on_axis = (offsets > 0) & (known & (jnp.sum(offsets > 0, axis=1) == 1))[:, None]
    changes = jnp.abs(archive.values - first) / or_one(distances) ** 2
    largest = jnp.max(jnp.where(on_axis, changes[:, None], 0), axis=0)
    smallest = jnp.min(
        jnp.where(on_axis & (changes > 0)[:, None], changes[:, None], jnp.inf), axis=0
    )
    # A cliff on one side only says nothing about the variable's size.
    return jnp.where(
        largest > tuning.cliff * smallest, jnp.minimum(largest, typical(largest)), largest
    )


def _along_axes(archive: Archive, origin: Array, radius: Array) -> tuple[Array, Array]:
    """The offsets of the points that move one variable alone, and their changes in the outputs."""
    offsets = (archive.points - origin) / radius
    moved, known = jnp.sum(offsets != 0, axis=1), jnp.isfinite(archive.values)
    changes = (
        archive.outputs - archive.outputs[jnp.argmin(jnp.where(known, moved, len(origin) + 1))]
    )
    on_axis = (known & (moved == 1))[:, None]
    return jnp.where(on_axis, offsets, 0), jnp.where(on_axis, changes, 0)


def axis_slopes(archive: Archive, origin: Array, radius: Array) -> Array:
    """(m, n), per radius."""
    t, changes = _along_axes(archive, origin, radius)
    return changes.T @ t / or_one(jnp.sum(t**2, axis=0))


def axis_bends(archive: Archive, origin: Array, radius: Array) -> Array:
    """Of the first output, from two points on each axis."""
    t, changes = _along_axes(archive, origin, radius)
    rises, (second, third, fourth) = changes[:, 0], (jnp.sum(t**k, axis=0) for k in (2, 3, 4))
    return (second * (rises @ t**2) - third * (rises @ t)) / (second * fourth - third**2)


def sizes_mislead(bends: Array, radius: Array, plain: Array) -> Array:
    """Whether the curvatures over `plain` radii are about as alike as they are over these."""

    def spread(curvatures: Array) -> Array:
        usable = (curvatures > 0) & jnp.isfinite(curvatures)
        return jnp.abs(jnp.log(jnp.where(usable, curvatures / typical(curvatures), 1))).sum()

    return spread(jnp.abs(bends) * (plain / radius) ** 2) <= spread(jnp.abs(bends)) + len(bends)


def quantile(values: Array, counted: Array, share: float) -> Array:
    """The least counted value with this share of them at or below it. Sorting is slower."""
    ranks = jnp.sum(counted & (values <= values[:, None]), axis=1, dtype=values.dtype)
    enough = ranks >= share * jnp.sum(counted, dtype=values.dtype)
    return jnp.min(jnp.where(counted & enough, values, jnp.inf))


def typical(sizes: Array) -> Array:
    """The lower median of those that are positive and finite, or else 1."""
    counted = (sizes > 0) & jnp.isfinite(sizes)
    return jnp.where(counted.any(), quantile(sizes, counted, 0.5), 1)


def correction(sensitivity: Array, tuning: Tuning) -> Array:
    """The logarithm of the factor on each radius that would balance these curvatures."""
    excess = jnp.log(jnp.where(sensitivity > 0, sensitivity / typical(sensitivity), 1))
    return (jnp.clip(excess, -tuning.imbalance, tuning.imbalance) - excess) / 2


def rescaled(scales: Array, radius: Array, change: Array) -> Array:
    """The scales after this change, kept to a range whose sixth powers the dtype can hold."""
    limit = jnp.finfo(scales.dtype).max ** (1 / 26)
    return jnp.clip(scales * jnp.exp(change), radius / limit, jnp.maximum(radius, 1) * limit)


def first_scales(variation: Array, x0: Array, radius: Array, tuning: Tuning) -> Array:
    """A function that explodes within a radius asks for far too short a one: x0 sets a floor."""
    floor = jnp.where(jnp.abs(x0) < radius, jnp.abs(x0) / 10, 0)
    return jnp.maximum(rescaled(radius, radius, correction(variation, tuning)), floor)


def drift(curvatures: Array, rounding: Array, tuning: Tuning) -> Array:
    """The change of scales that one model asks for: small, unless they are wildly wrong.

    Beside a variable that has lost its effect, the others would shrink until they had none either.
    """
    room = jnp.log(jnp.fmin(tuning.faintest * rounding / curvatures, 1)) / 2
    wanted = jnp.maximum(correction(curvatures, tuning), room)
    return tuning.rescaling * (jnp.clip(wanted, -2, 2) + 2 * (wanted - jnp.clip(wanted, -5, 5)))
