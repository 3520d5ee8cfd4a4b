"""The records that both ways of walking a staircase are given, and give back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1.certify.verdict import Planted


class Axes(NamedTuple):
    """The grid, which all trials share. Entries past the lengths are padding."""

    samples: Any  # Both axes are in ascending order.
    sparsity: Any
    samples_length: Any
    sparsity_length: Any


class Nesting(NamedTuple):
    """The order in which a trial's columns become fixed: the free ones, then its nonzeros."""

    order: Array  # (capacity,): columns
    place: Array  # (q,): each column's position in that order
    signs: Array  # (q,): zero on the free columns
    counts: Array  # (sparsities,): how many columns are fixed at each
    labels: Array | None = None  # (q,): each column's group, if they come in groups

    def planted(self, count: Array) -> Planted:
        fixed = self.place < count
        return Planted(self.signs * fixed, fixed, self.labels)


class Claims(NamedTuple):
    """For each sparsity, the last verdict of one kind that the walk reached there."""

    at: Array  # (sparsities,): the index of the sample count; -1 if there was none
    vectors: Array  # (sparsities, q): Aᵀy for a yes, and d for a no

    def record(self, wanted: Array, column: Array, index: Array, vector: Array) -> "Claims":
        column = jnp.where(wanted, column, len(self.at))
        at = self.at.at[column].set(index, mode="drop")
        return Claims(at, self.vectors.at[column].set(vector, mode="drop"))


class Bounds(NamedTuple):
    """For each sparsity, the samples before index `low` fail, and those from `high` succeed."""

    low: Any
    high: Any


def too_few(axes: Axes, count: Array) -> Array:
    """How many sample counts are below the number of unknowns, and so fail without a search."""
    return jnp.minimum(jnp.sum(axes.samples < count, -1, jnp.int32), axes.samples_length)
