"""The one ADMM step, in its Douglas–Rachford form, and the row factor that its projections use."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1.operators import Operator
from jaxdfo.kernels.linalg import add_diagonal, inverse_cholesky, or_one

Extra = TypeVar("Extra")

# Over-relaxation: 1 is plain ADMM, and 2 no longer converges.
_RELAXATION = 1.6


def douglas_rachford(
    project: Callable[[Array], tuple[Array, Extra]], prox: Callable[[Array], Array], z: Array
) -> tuple[Array, Array, Extra]:
    """One step towards the minimum of a convex function over an affine set.

    `project` returns the nearest point of the set, and whatever else it found on the way.
    Returns the next z, then both results of `project(z)`.
    """
    w, extra = project(z)
    return z + _RELAXATION * (prox(2 * w - z) - w), w, extra


def ridge(dtype: jnp.dtype) -> float:
    """Keeps a Cholesky factor of dependent vectors finite, and biases a solve by about as much."""
    return 1e-12 if dtype == jnp.float64 else 1e-6


class RowFactor(NamedTuple):
    """A matrix with the W that makes the rows of WA orthonormal, where they are independent."""

    operator: Operator
    whiten: Array  # (p, p)

    @classmethod
    def of(cls, operator: Operator) -> "RowFactor":
        gram = operator.gram()
        sizes = or_one(jnp.diagonal(gram))
        return cls(operator, inverse_cholesky(add_diagonal(gram, ridge(gram.dtype) * sizes)))

    def least_norm(self, b: Array) -> Array:
        """The shortest x with Ax = b."""
        return self.operator.adjoint((self.whiten @ b) @ self.whiten)
