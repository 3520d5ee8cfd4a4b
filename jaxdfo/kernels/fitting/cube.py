"""Models through random points of the cube [-1, 1]ⁿ, which need no test of their rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.fitting.pruning import least_squares, prune
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.kernels.l1.solve.solver import solve_l1
from jaxdfo.kernels.linalg import or_one


class Candidates(NamedTuple):
    """Two sets of coefficients."""

    plain: Array  # of least ℓ1 norm or, with a row for every term, of least squares
    pruned: Array


def fit_cube(
    terms: Terms, determined: bool, points: Array, values: Array, used: Array, noise: Array
) -> Candidates:
    """`determined` says that the used rows are at least as many as the terms."""
    A, level = terms.matrix(points) * used[:, None], values[jnp.argmax(used)]
    b = jnp.where(used, values - level, 0)
    height = or_one(jnp.abs(b).max())
    b /= height
    if determined:
        plain = least_squares(A, b, jnp.ones(terms.size, bool)).x
    else:
        # Only the larger coefficients matter: pruning fits them again.
        plain = solve_l1(A, b, free=terms.free, tol=jnp.finfo(A.dtype).eps ** 0.4, admm=False).x
    rows = used.sum(dtype=jnp.int32)
    pruned = prune(A, b, plain, kept=terms.lower, rows=rows, noise=noise / height).x
    return Candidates(*((x * height).at[-1].add(level) for x in (plain, pruned)))
