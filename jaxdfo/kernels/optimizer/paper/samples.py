"""The paper's sample set, padded and masked: steps 6 and 7 of Algorithm 5.1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.basis import coefficient_count
from jaxdfo.kernels.optimizer.method import Settings

# Step 7 keeps the points within this many radii, doubled until it holds `_LEAST_KEPT` of them.
_NEAR = 100
_LEAST_KEPT = 3
# Below this many rows a model costs less than a few hundredths of a compilation.
_FIRST_CAPACITY = 256


class SampleSet(NamedTuple):
    points: Array  # (capacity, n)
    values: Array
    used: Array


def capacity(n: int, count: int) -> int:
    """The rows for `count` points: one of a few sizes, the last of which determines a quadratic."""
    rows, most = _FIRST_CAPACITY, coefficient_count(n)
    while rows < count:
        rows *= 2
    return most if 3 * rows >= 2 * most else rows


def empty(x0: Array) -> SampleSet:
    rows = capacity(len(x0), 0)
    values = jnp.zeros(rows, x0.dtype)
    return SampleSet(jnp.zeros((rows, len(x0)), x0.dtype), values, jnp.zeros(rows, bool))


def with_room(samples: SampleSet, count: int) -> SampleSet:
    rows, n = samples.points.shape
    extra = capacity(n, count) - rows
    if extra <= 0:
        return samples
    return SampleSet(*(jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)) for a in samples))


def first_radius(settings: Settings) -> Array:
    """The one radius that stands for all: the nearest to 1, which the paper's constants assume."""
    return jnp.clip(1, settings.radius.min(), settings.radius.max())


def proportions(settings: Settings) -> Array:
    """Each variable's unit. With one radius for all, distances are plain Euclidean ones."""
    return settings.radius / first_radius(settings)


def distances(points: Array, center: Array, settings: Settings) -> Array:
    return jnp.linalg.norm((points - center) / proportions(settings), axis=-1)


def on_bound(point: Array, settings: Settings) -> Array:
    return (point == settings.lower) | (point == settings.upper)


def insert(
    samples: SampleSet, point: Array, value: Array, center: Array, settings: Settings
) -> tuple[SampleSet, Array]:
    """Add the point; in a full set, in place of the farthest, unless it is farther still.

    Points on one face of the bounds fill up as soon as they determine a quadratic on that face.
    Also returns whether the point went in.
    """
    held = on_bound(point, settings) & (point == center)
    on_face = samples.used & ((samples.points == point) | ~held).all(axis=1)
    face_full = on_face.sum() >= coefficient_count(jnp.sum(~held))
    full = face_full | samples.used.all()
    rivals = jnp.where(face_full, on_face, samples.used)
    remoteness = jnp.where(rivals, distances(samples.points, center, settings), -1)
    slot = jnp.where(full, jnp.argmax(remoteness), jnp.argmin(samples.used))
    near_enough = ~full | (distances(point, center, settings) <= remoteness.max())
    enters = jnp.isfinite(value) & near_enough & ~holds(samples, point)
    slot = jnp.where(enters, slot, len(samples.used))
    entry = point, value, True
    updated = (a.at[slot].set(new, mode="drop") for a, new in zip(samples, entry, strict=True))
    return SampleSet(*updated), enters


def holds(samples: SampleSet, point: Array) -> Array:
    return (samples.used & (samples.points == point).all(axis=1)).any()


def near_only(samples: SampleSet, center: Array, radius: Array, settings: Settings) -> Array:
    """Which points to keep: those within 100, 200, 400… radii, the least that holds three."""
    lengths = jnp.where(samples.used, distances(samples.points, center, settings), jnp.inf)
    needed = jnp.sort(lengths)[_LEAST_KEPT - 1]
    doublings = jnp.ceil(jnp.log2(jnp.maximum(needed / (_NEAR * radius), 1)))
    return samples.used & (lengths <= jnp.maximum(_NEAR * radius * 2**doublings, needed))
