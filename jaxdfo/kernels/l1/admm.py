"""The one ADMM step, the matrices that it runs on, and the factor that its projections use."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels import basis
from jaxdfo.kernels.linalg import whitener


class Dense(NamedTuple):
    matrix: Array  # (p, q)

    def apply(self, x: Array) -> Array:
        return self.matrix @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.matrix

    def gram(self) -> Array:
        return self.matrix @ self.matrix.T

    def row(self, index: Array) -> Array:
        return self.matrix[index]

    def columns(self, indices: Array) -> Array:
        """(k,) -> (k, p): one column of the matrix in each row."""
        return self.matrix.T[indices]

    def column_sizes(self) -> Array:
        return jnp.sqrt(jnp.sum(self.matrix**2, axis=0))


class Psi(NamedTuple):
    """The ψ matrix of p points, never formed: it takes pn numbers where the matrix takes pn²/2."""

    lifted: Array  # (n + 1, p): each point with a 1 under it, or all zeros for a padding row

    @classmethod
    def of(cls, points: Array, used: Array) -> "Psi":
        """From (p, n) points in [-1, 1]ⁿ. Rows that are not `used` are zero."""
        return cls(jnp.vstack([points.T, jnp.ones_like(points[:, 0])]) * used)

    @property
    def _terms(self) -> basis.BasisTable:
        return basis.layout(len(self.lifted) - 1, "psi", self.lifted.dtype)

    def apply(self, x: Array) -> Array:
        form = basis.quadratic_form(x, len(self.lifted) - 1, "psi")
        return jnp.sum((form @ self.lifted) * self.lifted, axis=0)

    def adjoint(self, y: Array) -> Array:
        terms = self._terms
        moments = (self.lifted * y) @ self.lifted.T
        return terms.scale * moments[terms.first, terms.second] - terms.offset * moments[-1, -1]

    def gram(self) -> Array:
        # Summing ψ(x)ψ(y) over the basis and completing both squares leaves two inner products:
        # 4.5 (x·y + 1/3)² + 6.75 (x² - 5/9)·(y² - 5/9) + 1/2 - 5n/6.
        points, used = self.lifted[:-1], self.lifted[-1]
        squares = points**2 - 5 / 9
        products = 4.5 * (points.T @ points + 1 / 3) ** 2 + 6.75 * (squares.T @ squares)
        return (products + (0.5 - 5 * len(points) / 6)) * used * used[:, None]

    def row(self, index: Array) -> Array:
        first, second, scale, offset = self._terms[:4]
        point = self.lifted[:, index]
        return scale * point[first] * point[second] - offset * point[-1]

    def columns(self, indices: Array) -> Array:
        first, second, scale, offset = (table[indices] for table in self._terms[:4])
        products = self.lifted[first] * self.lifted[second]
        return scale[:, None] * products - offset[:, None] * self.lifted[-1]

    def column_sizes(self) -> Array:
        """The norm that every column has on average, since the basis is orthonormal."""
        return jnp.sqrt(jnp.sum(self.lifted[-1]))


Operator = Dense | Psi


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


def steepness(slopes: Any, nonnegative: bool) -> Any:
    """What a dual must keep below the prices. An entry that cannot fall may slope down freely."""
    return slopes if nonnegative else abs(slopes)


def into_box(slopes: Array, size: Array | float, nonnegative: bool) -> Array:
    """The nearest slopes of that steepness at most."""
    return jnp.minimum(slopes, size) if nonnegative else slopes.clip(-size, size)


def ridge(dtype: jnp.dtype) -> float:
    return 1e-12 if dtype == jnp.float64 else 1e-6


class RowFactor(NamedTuple):
    """A matrix with the W that makes the rows of WA orthonormal, where they are independent."""

    operator: Operator
    whiten: Array  # (p, p)

    @classmethod
    def of(cls, operator: Operator, splits: int = 2) -> "RowFactor":
        gram = operator.gram()
        return cls(operator, whitener(gram, ridge(gram.dtype), splits=splits))

    def least_norm(self, b: Array) -> Array:
        """The shortest x with Ax = b."""
        return self.operator.adjoint((self.whiten @ b) @ self.whiten)
