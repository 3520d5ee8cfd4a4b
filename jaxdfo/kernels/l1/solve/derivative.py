"""How a solution moves with the data, by implicit differentiation on its support.

With B the columns of the support and c their signed prices, the optimum meets

    Bᵀy = c    and    Bx + r = b,

where r is zero (exact), t·y for a number t (ball, penalised), or ±level wherever y ≠ 0 (box).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1.solve.problem import Solution, SolveStatus
from jaxdfo.kernels.l1.solve.program import Form, peak
from jaxdfo.kernels.linalg import norm, or_one


class Data(NamedTuple):
    A: Array
    b: Array
    weights: Array  # (q,), zero on the free columns
    level: Array


class Moves(NamedTuple):
    dx: Array
    dy: Array
    outward: Array  # the gradient of the residual's norm


class Linearised(NamedTuple):
    """An optimum, and what a change of the data does while x and y stay put."""

    A: Array
    y: Array
    r: Array
    level: Array
    inverse: Array  # of B, on the rows that bind
    moved: Array  # the change of r
    tilt: Array  # the least change of y that restores Bᵀy = c
    d_level: Array

    def on_cone(self, change: Callable[[Array, Array, Array], Array], slack: Array) -> Moves:
        """For r = t·y, where the form gives the `change` of t. With `slack`, r stays zero."""
        A, y, r, level, inverse, moved, tilt, _ = self
        t = jnp.where(slack | (level == 0) | (norm(y) == 0), 0, norm(r) / or_one(norm(y)))
        across = y - A @ (inverse @ y)
        dt = change(t, across @ moved + t * (y @ tilt), across)
        dx = inverse @ (moved - dt * y - t * tilt)
        dy = jnp.where(t > 0, (moved - dt * y - A @ dx) / or_one(t), tilt)
        return Moves(dx, dy, r / or_one(norm(r)) * ~slack)


def tangent(form: Form, data: Data, solution: Solution, change: Data) -> tuple[Array, ...]:
    """The changes of x, dual, objective and residual: linear in `change`, so it transposes."""
    # A problem with NaN data has no derivative, and must not spoil that of a shared matrix.
    valid = solution.status != SolveStatus.INVALID
    A, b, weights, level, x, y = (jnp.where(valid, v, 0) for v in (*data, *solution[:2]))
    d_prices = jax.jvp(form.prices, (weights, level), (change.weights, change.level))[1]
    support, rows = _active(form, A, weights, x, y)
    inverse = _pseudo_inverse(A * support * rows[:, None]) * rows * support[:, None]
    moved = change.b - change.A @ x
    tilt = (d_prices * jnp.sign(x) - y @ change.A) @ inverse
    at = Linearised(A, y, b - A @ x, level, inverse, moved, tilt, change.level)
    dx, dy, outward = form.moves(at)
    d_objective = y @ moved + jnp.abs(x) @ d_prices
    if form.capped:
        d_objective -= form.dual_size(y) * change.level
    return dx, dy, d_objective, outward @ (moved - A @ dx)


def _active(form: Form, A: Array, weights: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The support, and the rows that bind it."""
    epsilon = jnp.finfo(A.dtype).eps
    # Rounding b leaves small numbers in place of zeros, and an unpolished answer has larger ones.
    polished = jnp.sum((x != 0) & (weights != 0)) <= min(len(A), len(x) - 1)
    negligible = jnp.where(polished, epsilon**0.7, epsilon**0.5)
    costs = weights * jnp.abs(x)
    support = (weights == 0) | (costs > negligible * peak(costs))
    return support, form.binding_rows(A, support, y, negligible)


def _pseudo_inverse(matrix: Array) -> Array:
    sizes = or_one(jnp.max(jnp.abs(matrix), axis=0))
    cutoff = 10 * float(jnp.finfo(matrix.dtype).eps)
    return jnp.linalg.pinv(matrix / sizes, rtol=cutoff) / sizes[:, None]
