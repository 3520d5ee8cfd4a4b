"""A model of several outputs from the same points, with one factorisation for them all.

Each output is c + g·s + a Gaussian process, whose kernel is a weighted sum of powers: of sᵀMt, of
sᵀt, and of each coordinate. As for one output, far points count as noisy, and the weights are those
under which the data are most likely.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import add_diagonal, or_one
from jaxdfo.kernels.optimizer.auto.model import Samples, regression
from jaxdfo.kernels.optimizer.auto.prior import Evidence, variance_change
from jaxdfo.kernels.optimizer.auto.tuning import Tuning

_POWERS = (2, 3, 4, 5)
# Of each class: the three families in turn, and then the misfit.
_DEGREES = (*_POWERS * 3, 6)


class KernelModel(NamedTuple):
    """The posterior mean of m outputs, as a function of the offset from the centre."""

    points: Array  # (samples, n), divided by `length`
    mapped: Array  # the same, times M
    length: Array
    weights: Array  # (3, powers)
    affine: Array  # (n + 1, m)
    multipliers: Array  # (samples, m)

    def change(self, offset: Array) -> Array:
        """(m,): how far the outputs differ from those at the centre."""
        in_metric, isotropic, separable = self._families(offset, 0)
        kernel = in_metric + isotropic + jnp.sum(separable, axis=1)
        return offset / self.length @ self.affine[1:] + kernel @ self.multipliers

    def jacobian(self, offset: Array) -> Array:
        in_metric, isotropic, separable = self._families(offset, 1)
        slopes = in_metric[:, None] * self.mapped + (isotropic[:, None] + separable) * self.points
        return (self.affine[1:] + slopes.T @ self.multipliers).T / self.length

    def hessian(self, offset: Array, weights: Array) -> Array:
        """The Hessian of the sum of the outputs, with these weights."""
        in_metric, isotropic, separable = self._families(offset, 2)
        mixed = self.multipliers @ weights
        full = (self.mapped.T * (mixed * in_metric)) @ self.mapped
        full += (self.points.T * (mixed * isotropic)) @ self.points
        return add_diagonal(full, mixed @ (separable * self.points**2)) / self.length**2

    def _families(self, offset: Array, order: int) -> list[Any]:
        """Each family of kernels at every sample, or its derivative of this order."""
        s = offset / self.length
        parts = self.mapped @ s, self.points @ s, self.points * s
        return [
            sum(row[k] * math.perm(p, order) * part ** (p - order) for k, p in enumerate(_POWERS))
            for row, part in zip(self.weights, parts, strict=True)
        ]


def first_levels(dtype: jnp.dtype, tuning: Tuning) -> Array:
    """The logarithm of each class's weight, for outputs whose slopes are about 1."""
    decay = 2 * math.log(tuning.output_prior_distance)
    return jnp.array([-decay * (degree - 1) for degree in _DEGREES], dtype)


def fit_kernel_model(
    samples: Samples, metric: Array, levels: Array, tuning: Tuning
) -> tuple[KernelModel, Evidence, Array]:
    """The model, each class's mean evidence, and a root of the gradient's covariance."""
    length = or_one(jnp.linalg.norm(samples.offsets, axis=1).max())
    points = samples.offsets / length
    levels += 2 * jnp.array(_DEGREES, levels.dtype) * jnp.log(length)
    largest = jnp.maximum(jnp.abs(samples.values).max(), samples.noise.max())
    top = jnp.maximum(levels[:-1].max(), 2 * jnp.log(largest) - 30)
    weights, height = jnp.exp(jnp.minimum(levels - top, 40)), jnp.exp(top / 2)
    values, mapped = samples.values / height, points @ metric

    inners = mapped @ points.T, points @ points.T
    kernels = [inner**power for inner in inners for power in _POWERS]
    kernels += [points**power @ (points**power).T for power in _POWERS]
    misfit = weights[-1] * jnp.sum(points**2, axis=1) ** _DEGREES[-1]
    covariance: Any = sum(weights[k] * kernel for k, kernel in enumerate(kernels))
    noise = misfit + (samples.noise / height) ** 2
    # However large the kernel's weights are, the linear part stays freer.
    sizes = jnp.maximum(jnp.abs(values).max(axis=1), jnp.sqrt(jnp.diag(covariance) + misfit))
    solved = regression(covariance, noise, samples.used, points, sizes, tuning)
    affine, multipliers = solved.of(values)

    def explained(moment: Array) -> Array:
        by_kernel = jnp.stack([kernel.ravel() @ moment.ravel() for kernel in kernels])
        return jnp.append(weights[:-1] * by_kernel, jnp.diag(moment) @ misfit)

    residual = solved.residual()
    moments = multipliers @ multipliers.T / values.shape[1], residual.T @ residual
    evidence = Evidence._make(map(explained, moments))
    parts = weights[:-1].reshape(3, -1), affine * height, multipliers * height
    return KernelModel(points, mapped, length, *parts), evidence, solved.root[1:] * height / length


def learn_levels(levels: Array, evidence: Evidence, tuning: Tuning) -> Array:
    """One step of MacKay's update. A class without evidence follows the others."""
    energy, freedom = (jnp.maximum(part, 0).sum() for part in evidence)
    common = (energy + tuning.class_inertia) / (freedom + tuning.class_inertia)
    change = variance_change(evidence, tuning.output_inertia, common, tuning)
    return jnp.clip(levels + change, -tuning.weight_limit, tuning.weight_limit)
