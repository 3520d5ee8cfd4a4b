"""The evaluations that the model is fitted to: a fixed number of those nearest the best."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.auto.tuning import Tuning


class Archive(NamedTuple):
    points: Array
    values: Array  # infinite in an empty slot

    @property
    def best(self) -> tuple[Array, Array]:
        index = jnp.argmin(self.values)
        return self.points[index], self.values[index]


def capacity(n: int) -> int:
    """More points help dense problems most, and a fit takes time in their square."""
    return max(60, min(12 * n + 20, 8 * n + 80))


def empty_archive(x0: Array, slots: int) -> Archive:
    return Archive(jnp.tile(x0, (slots, 1)), jnp.full(slots, jnp.inf, x0.dtype))


def enlarged(archive: Archive, slots: int) -> Archive:
    extra = empty_archive(archive.points[0], slots - len(archive.values))
    return Archive(*(jnp.concatenate(parts) for parts in zip(archive, extra, strict=True)))


def insert(
    archive: Archive, point: Array, value: Array, radii: Array, noise: Array, tuning: Tuning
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
    return Archive(
        archive.points.at[slot].set(jnp.where(kept, point, archive.points[slot])),
        archive.values.at[slot].set(jnp.where(kept, value, archive.values[slot])),
    )
