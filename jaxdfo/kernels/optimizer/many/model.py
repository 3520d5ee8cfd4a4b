"""The model of all the outputs: one model that they share, and one each for those that are sparse.

An output of a few variables needs only a few points, so its own model follows it much sooner.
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
from jaxdfo.kernels.optimizer.many.kernel import KernelModel, fit_kernel_model


class SparseModels(NamedTuple):
    """Every field has an axis of outputs in front."""

    models: KernelModel
    variables: Array  # (m, k)
    used: Array  # (m, k); none for an output that is not sparse


class OutputModel(NamedTuple):
    """All the outputs, in the user's units, as a function of the offset in radii."""

    center: Array  # (m,)
    slopes: Array  # (m, n), of the outputs that are known to be linear
    shared: KernelModel
    shares: Array  # Some output uses the shared model.
    own: SparseModels | None

    def outputs(self, offset: Array) -> Array:
        change = zeros_unless(self.shares, lambda: self.shared.change(offset))
        if self.own:
            change += self._of_own(KernelModel.change, offset)[:, 0]
        return self.center + self.slopes @ offset + change

    def jacobian(self, offset: Array) -> Array:
        jacobian = zeros_unless(self.shares, lambda: self.shared.jacobian(offset))
        if self.own:
            rows = self._of_own(KernelModel.jacobian, offset)[:, 0] * self.own.used
            jacobian = jacobian.at[jnp.arange(len(rows))[:, None], self.own.variables].add(rows)
        return self.slopes + jacobian

    def hessian(self, offset: Array, weights: Array) -> Array:
        """The Hessian of the sum of the outputs, with these weights."""
        hessian = zeros_unless(self.shares, lambda: self.shared.hessian(offset, weights))
        if self.own:
            _, variables, used = self.own
            blocks = self._of_own(KernelModel.hessian, offset, weights[:, None])
            blocks *= used[:, None] & used[:, :, None]
            hessian = hessian.at[variables[:, None], variables[:, :, None]].add(blocks)
        return (hessian + hessian.T) / 2

    def _of_own(self, method: Callable, offset: Array, *more: Array) -> Array:
        assert self.own
        models, variables, used = self.own
        each = functools.partial(jax.vmap(method), models, offset[variables] * used, *more)
        return zeros_unless(used.any(), each)


def fit_shared(
    samples: Samples, wanted: Array, units: Array, metric: Array, levels: Array, tuning: Tuning
) -> tuple[KernelModel, Evidence, Array]:
    """Fit the `wanted` outputs, whose values are in these `units`. The others stay at zero."""
    samples = samples._replace(values=samples.values * wanted)
    fit = functools.partial(fit_kernel_model, samples, metric, levels, tuning)
    model, evidence, root = zeros_unless(wanted.any(), fit)
    share = or_one(jnp.mean(wanted, dtype=units.dtype))
    return _in_units(model, units), evidence._replace(energy=evidence.energy / share), root


def fit_sparse(
    samples: Samples, pattern: Array, units: Array, levels: Array, tuning: Tuning
) -> tuple[SparseModels, Evidence]:
    """Fit each output in the variables of its row of `pattern`, to the points nearest in those."""
    size = min(tuning.sparse_variables, pattern.shape[1])
    count = min(tuning.sparse_points, len(samples.used))
    variables, used = jax.vmap(lambda row: first_indices(row, size))(pattern)

    def fit_one(row: tuple[Array, Array, Array, Array]) -> tuple[KernelModel, Evidence]:
        variables, used, values, unit = row
        offsets = samples.offsets[:, variables] * used
        distances = jnp.where(samples.used, jnp.sum(offsets**2, axis=1), jnp.inf)
        order = jnp.argsort(distances)
        # Points that differ only in other variables are one point here.
        is_new = (jnp.arange(len(order)) == 0) | (distances[order] > jnp.roll(distances[order], 1))
        places, taken = first_indices(is_new & samples.used[order], count)
        rows = order[places]
        offsets, values = offsets[rows] * taken[:, None], values[rows] * taken
        nearest = Samples(offsets, values[:, None], taken, samples.noise[rows])
        no_metric = jnp.zeros((size, size), unit.dtype)
        model, evidence, _ = fit_kernel_model(nearest, no_metric, levels, tuning)
        return _in_units(model, unit), evidence

    def if_sparse(row: Any) -> tuple[KernelModel, Evidence]:
        model, evidence = zeros_unless(row[1].any(), lambda: fit_one(row))
        return model._replace(length=or_one(model.length)), evidence

    models, evidence = lax.map(if_sparse, (variables, used, samples.values.T, units))
    sparse = or_one(jnp.sum(used.any(axis=1), dtype=units.dtype))
    return SparseModels(models, variables, used), Evidence(*(e.sum(0) / sparse for e in evidence))


def _in_units(model: KernelModel, units: Array) -> KernelModel:
    return model._replace(affine=model.affine * units, multipliers=model.multipliers * units)
