"""Minimum-ℓ1 and minimum-Frobenius interpolation, for the optimiser's points.

    minimise ‖x‖₁ or ‖x‖₂  subject to  Qx + Fz = values.

x holds the quadratic coefficients, and the linear part z is free.

1. Weight the rows, since the points may lie at distances that span many decades.
2. Project onto the complement of F's range, which leaves a problem in x alone.
3. Find the x of least 2-norm, by QR. For ℓ1, find the sparsest x with the same values.
4. Fit z to what x leaves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdfo.kernels.basis import basis_matrix, layout
from jaxdfo.kernels.l1.solve.solver import solve_l1
from jaxdfo.kernels.linalg import add_diagonal, in_any_lane, norm, or_one

MODELS = ("l1", "frobenius")

# With dependent rows, the Gram matrix's diagonal grows by this many rounding errors. More would be
# safer, but would blur rows that are merely close.
_JITTER = 100
_REFINEMENTS = 3
# A row within this many rounding errors of the others' span depends on them.
_DEPENDENT = 1000


class Derivatives(NamedTuple):
    value: Array
    gradient: Array  # (n,)
    hessian: Array  # (n, n)


class Spectrum(NamedTuple):
    """A singular value decomposition, without the part that is only rounding error."""

    left: Array  # (p, k), with zero columns past the rank
    values: Array  # (k,), zero past the rank
    right: Array  # (k, q), with zero rows past the rank

    @classmethod
    def of(cls, matrix: Array, negligible: Array | float) -> "Spectrum":
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        kept = values > negligible
        return cls(left * kept, values * kept, right * kept[:, None])

    @property
    def rank(self) -> Array:
        return jnp.sum(self.values > 0, dtype=jnp.int32)

    def remove(self, vectors: Array) -> Array:
        """The part of the vectors outside the range. A second pass clears the first's rounding."""
        for _ in range(2):
            vectors -= self.left @ (self.left.T @ vectors)
        return vectors

    def solve(self, b: Array) -> Array:
        """The least-squares solution of least norm."""
        return (b @ self.left / or_one(self.values)) @ self.right


def least_frobenius(free: int, A: Array, b: Array) -> Array:
    """The best fit to b whose part before the last `free` columns has the smallest 2-norm."""
    penalised, rest = jnp.split(A, [A.shape[1] - free], axis=1)
    linear, reduced = spectra(penalised, rest)
    x = reduced.solve(linear.remove(b))
    return jnp.concatenate([x, linear.solve(b - penalised @ x)])


def spectra(penalised: Array, free: Array, blur: Array | float = 0) -> tuple[Spectrum, Spectrum]:
    """The SVD of the free columns, and that of the others with the free ones projected out.

    Singular values below `blur`, which is the error of the entries, count as zero.
    """
    # Removing the free columns leaves rounding error where a column lay wholly in their range.
    blur += 16 * jnp.finfo(free.dtype).eps * norm(jnp.hstack([penalised, free]))
    linear = Spectrum.of(free, blur)
    return linear, Spectrum.of(linear.remove(penalised), blur)


def interpolate(offsets: Array, values: Array, used: Array, model: str) -> Derivatives:
    """The quadratic of least Hessian norm through the used points, expanded at offset zero.

    Where no quadratic passes through them all, it fits them by least squares, with the most
    weight on the nearest. Where they do not span the space, the gradient has the least norm.

    Args:
        offsets: Shape (p, n). Rows that are not used may hold anything.
        values: Shape (p,).
        used: Shape (p,).
    """
    n, epsilon = offsets.shape[1], jnp.finfo(offsets.dtype).eps
    offsets = jnp.where(used[:, None], offsets, 0)
    length = or_one(jnp.abs(offsets).max())
    offsets /= length
    weights = _row_weights(offsets, used)
    level = values[jnp.argmax(weights)]
    b = jnp.where(used, values - level, 0)
    height = or_one(jnp.abs(b).max())
    b = b / height * weights

    matrix = basis_matrix(offsets, "canonical") * weights[:, None]
    quadratic, slopes, constant = matrix[:, : -n - 1], matrix[:, -n - 1 : -1], weights
    sizes = or_one(jnp.abs(slopes).max()), or_one(constant.max())
    linear = jnp.column_stack([slopes / sizes[0], constant / sizes[1]])
    free = Spectrum.of(linear, len(linear) * epsilon)

    size = or_one(jnp.sum(quadratic**2, axis=1).max())
    x, independent = _least_norm(free.remove(quadratic), free.remove(b), free.left, used, size)

    def least_l1() -> Array:
        # The values of x replace b, since they have no linear part and cannot be contradictory.
        A = jnp.column_stack([quadratic, linear])
        sparse = solve_l1(A, quadratic @ x, free=n + 1, admm=False).x[: -n - 1]
        return jnp.where(jnp.isfinite(sparse).all(), sparse, x)

    if model == "l1":
        only_one_fits = independent & (used.sum() == matrix.shape[1])
        has_choice = in_any_lane(~only_one_fits)
        x = lax.cond(has_choice, lambda: jnp.where(only_one_fits, x, least_l1()), lambda: x)
    z = free.solve(b - quadratic @ x) * height
    hessian = x[layout(n, "canonical", x.dtype).column[:n, :n]] * (height / length / length)
    return Derivatives(level + z[-1] / sizes[1], z[:-1] / sizes[0] / length, hessian)


def _row_weights(offsets: Array, used: Array) -> Array:
    """One over the squared distance, so that far points do not drown the curvature of near ones."""
    squares = jnp.sum(offsets**2, axis=1)
    nearest = jnp.min(jnp.where(squares > 0, squares, 1))
    floor = jnp.maximum(nearest, jnp.finfo(offsets.dtype).eps ** (2 / 3))
    return used / jnp.maximum(squares, floor)


def _least_norm(
    A: Array, b: Array, removed: Array, used: Array, size: Array
) -> tuple[Array, Array]:
    """The shortest x with Ax = b, and whether the used rows are independent.

    A and b have no part along the columns of `removed`. `size` is the square of A's longest row.
    """
    epsilon = jnp.finfo(A.dtype).eps
    padding = jnp.sqrt(size) * jnp.concatenate([removed.T, jnp.diag(~used)])
    # The Gram matrix squares the condition number, and so loses the weak curvatures of a valley.
    upper = jnp.linalg.qr(jnp.concatenate([A.T, padding]), mode="r")
    independent = jnp.abs(jnp.diagonal(upper)).min() > _DEPENDENT * epsilon * jnp.sqrt(size)

    def damped() -> Array:
        gram = add_diagonal(upper.T @ upper, _JITTER * epsilon * size)
        return jnp.where(independent, upper, lax.linalg.cholesky(gram).T)

    factor = lax.cond(in_any_lane(~independent), damped, lambda: upper)

    def refine(_: Array, x: Array) -> Array:
        return x + cho_solve((factor, False), b - A @ x) @ A

    return lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros(A.shape[1], A.dtype)), independent
