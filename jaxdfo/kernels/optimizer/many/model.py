"""The model of all the outputs: one patch that they share, and one each for those that are sparse.

An output of a few variables needs only a few points, so its own patch follows it much sooner.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import first_indices, or_one, zeros_unless
from jaxdfo.kernels.optimizer.auto.model import Samples
from jaxdfo.kernels.optimizer.auto.prior import Evidence
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.many.kernel import Patch, fit_patch


class OwnPatches(NamedTuple):
    """Every field has an axis of outputs in front."""

    patches: Patch
    variables: Array  # (m, k)
    used: Array  # (m, k); none for an output that is not sparse


class OutputModel(NamedTuple):
    """In the user's units of the outputs, at an offset in radii."""

    center: Array  # (m,)
    slopes: Array  # (m, n), of the outputs that are known to be linear
    shared: Patch
    shares: Array  # whether any output uses it
    own: OwnPatches | None

    def outputs(self, offset: Array) -> Array:
        change = zeros_unless(self.shares, lambda: self.shared.change(offset))
        if self.own:
            change += self._of_own(Patch.change, offset)[:, 0]
        return self.center + self.slopes @ offset + change

    def jacobian(self, offset: Array) -> Array:
        jacobian = zeros_unless(self.shares, lambda: self.shared.jacobian(offset))
        if self.own:
            rows = self._of_own(Patch.jacobian, offset)[:, 0] * self.own.used
            jacobian = jacobian.at[jnp.arange(len(rows))[:, None], self.own.variables].add(rows)
        return self.slopes + jacobian

    def hessian(self, offset: Array, weights: Array) -> Array:
        """Of the sum of the outputs, with these weights."""
        hessian = zeros_unless(self.shares, lambda: self.shared.hessian(offset, weights))
        if self.own:
            _, variables, used = self.own
            blocks = self._of_own(Patch.hessian, offset, weights[:, None])
            blocks *= used[:, None] & used[:, :, None]
            hessian = hessian.at[variables[:, None], variables[:, :, None]].add(blocks)
        return (hessian + hessian.T) / 2

    def _of_own(self, method: Callable, offset: Array, *more: Array) -> Array:
        assert self.own
        patches, variables, used = self.own
        each = functools.partial(jax.vmap(method), patches, offset[variables] * used, *more)
        return zeros_unless(used.any(), each)


def fit_shared(
    samples: Samples, wanted: Array, units: Array, metric: Array, levels: Array, tuning: Tuning
) -> tuple[Patch, Evidence, Array]:
    """For the `wanted` outputs, whose values are in these `units`. The others stay at zero."""
    samples = samples._replace(values=samples.values * wanted)
    patch, evidence, doubt = zeros_unless(
        wanted.any(), lambda: fit_patch(samples, metric, levels, tuning)
    )
    share = or_one(jnp.mean(wanted, dtype=units.dtype))
    return _in_units(patch, units), evidence._replace(energy=evidence.energy / share), doubt


def fit_own(
    samples: Samples, pattern: Array, units: Array, levels: Array, tuning: Tuning
) -> tuple[OwnPatches, Evidence]:
    """For each output whose row of `pattern` has an entry, from the points nearest in those."""
    size = min(tuning.few_variables, pattern.shape[1])
    count = min(tuning.own_points, len(samples.used))
    variables, used = jax.vmap(lambda row: first_indices(row, size))(pattern)

    def fit_one(row: tuple[Array, Array, Array, Array]) -> tuple[Patch, Evidence]:
        variables, used, values, unit = row
        offsets = samples.offsets[:, variables] * used
        distances = jnp.where(samples.used, jnp.sum(offsets**2, axis=1), jnp.inf)
        order = jnp.argsort(distances)
        # Points that differ only in other variables are one point here.
        is_new = (jnp.arange(len(order)) == 0) | (distances[order] > jnp.roll(distances[order], 1))
        places, taken = first_indices(is_new & samples.used[order], count)
        rows = order[places]
        nearest = Samples(
            offsets[rows] * taken[:, None],
            (values[rows] * taken)[:, None],
            taken,
            samples.noise[rows],
        )
        patch, evidence, _ = fit_patch(nearest, jnp.zeros((size, size), unit.dtype), levels, tuning)
        return _in_units(patch, unit), evidence

    def if_sparse(row: Any) -> tuple[Patch, Evidence]:
        patch, evidence = zeros_unless(row[1].any(), lambda: fit_one(row))
        return patch._replace(length=or_one(patch.length)), evidence

    patches, evidence = lax.map(if_sparse, (variables, used, samples.values.T, units))
    sparse = or_one(jnp.sum(used.any(axis=1), dtype=units.dtype))
    return OwnPatches(patches, variables, used), Evidence(*(e.sum(0) / sparse for e in evidence))


def _in_units(patch: Patch, units: Array) -> Patch:
    return patch._replace(affine=patch.affine * units, multipliers=patch.multipliers * units)
