"""Terms in all the variables at once, as kernels of an inner product sᵀMt.

There are two inner products: the plain one, and that of the model's Hessian, since a function
tends to bend in new ways along the directions in which it already bends most.
"""

import jax.numpy as jnp
from jax import Array

# The kernel (r, p) is (sᵀMs · tᵀMt)ʳ (sᵀMt)ᵖ. Those with r > 0 fit functions of a quadratic.
_FORMS = ((0, 2), (0, 3), (0, 4), (0, 5), (0, 6), (1, 1), (2, 0))
CLASS_DEGREES = tuple(2 * r + p for r, p in _FORMS) * 2
# The Hessian's eigenvalues are raised by this share of the largest, so no direction is lost.
_FLATTEST = 1e-4


def hessian_metric(hessian: Array) -> Array:
    """The Hessian with its eigenvalues made positive, and their mean 1."""
    curvatures, axes = jnp.linalg.eigh(hessian)
    sizes = jnp.abs(curvatures)
    sizes = jnp.where(sizes.max() > 0, sizes / sizes.max(), 0) + _FLATTEST
    return (axes * (sizes / sizes.mean())) @ axes.T


def kernels(metric: Array, points: Array, others: Array) -> list[Array]:
    """Each kernel, between the rows of `points` and those of `others` (or its one point)."""
    found = []
    for left, right in ((points @ metric, others @ metric), (points, others)):
        inner = others @ left.T
        squares = jnp.sum(right * others, axis=-1)[..., None] * jnp.sum(left * points, axis=-1)
        found += [squares**r * inner**p for r, p in _FORMS]
    return found


def combined(weights: Array, metric: Array, points: Array, others: Array) -> Array:
    parts = kernels(metric, points, others)
    return sum((weights[k] * part for k, part in enumerate(parts)), start=jnp.zeros_like(parts[0]))
