"""Branches and loops that stay cheap under `vmap`."""

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def in_any_lane(condition: Array) -> Array:
    """The condition or, under `vmap`, whether it holds anywhere in the batch.

    A branch on a batched condition runs both ways, and a loop on one copies all that it carries.
    """
    return condition


@in_any_lane.def_vmap
def _in_any_lane_of_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_lane(condition.any()), False
