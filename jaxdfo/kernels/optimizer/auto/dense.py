"""Terms in all the variables at once, as kernels of an inner product sᵀMt.

There are two inner products: the plain one, and that of the model's Hessian, since a function
tends to bend in new ways along the directions in which it already bends most.
"""

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.auto.tuning import Tuning

# The kernel (r, p) is (sᵀMs · tᵀMt)ʳ (sᵀMt)ᵖ. Those with r > 0 fit functions of a quadratic.
_CURVED = ((0, 2), (0, 3), (0, 4), (0, 5), (0, 6), (1, 1), (2, 0))
_PLAIN = ((1, 1), (2, 0))
CLASS_DEGREES = tuple(2 * r + p for r, p in _CURVED + _PLAIN)


def hessian_metric(hessian: Array, tuning: Tuning) -> Array:
    """The Hessian with its eigenvalues made positive, and their mean 1."""
    curvatures, axes = jnp.linalg.eigh(hessian)
    sizes = jnp.abs(curvatures)
    sizes = jnp.where(sizes.max() > 0, sizes / sizes.max(), 0) + tuning.flattest
    return (axes * (sizes / sizes.mean())) @ axes.T


def kernels(metric: Array, points: Array) -> list[Array]:
    """Each kernel, between all pairs of rows."""
    found = []
    for mapped, forms in ((points @ metric, _CURVED), (points, _PLAIN)):
        inner, squares = mapped @ points.T, jnp.sum(mapped * points, axis=1)
        found += [jnp.outer(squares, squares) ** r * inner**p for r, p in forms]
    return found


def quadratic_part(weights: Array, metric: Array, points: Array, multipliers: Array) -> Array:
    """The Hessian at the origin of Σₖ multipliersₖ · kernel(pointsₖ, s). Only the first has one."""
    mapped = points @ metric
    return 2 * weights[0] * (mapped.T * multipliers) @ mapped
