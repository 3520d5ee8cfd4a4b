"""How a solution moves with the data, by implicit differentiation on its support.

With B the columns of the support and c their signed prices, the optimum meets

    Bᵀy = c    and    Bx + r = b,

where r is zero (exact), t·y for a number t (ball, penalised), or ±level wherever y ≠ 0 (box).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1.solve.optimality import Solution, SolveStatus
from jaxdfo.kernels.l1.solve.program import peak
from jaxdfo.kernels.linalg import norm, or_one


class Data(NamedTuple):
    A: Array
    b: Array
    weights: Array  # (q,), zero on the free columns
    level: Array


def tangent(form: str, data: Data, solution: Solution, change: Data) -> tuple[Array, ...]:
    """The changes of x, dual, objective and residual: linear in `change`, so it transposes."""
    # A problem with NaN data has no derivative, and must not spoil that of a shared matrix.
    valid = solution.status != SolveStatus.INVALID
    A, b, weights, level, x, y = (jnp.where(valid, v, 0) for v in (*data, *solution[:2]))
    d_prices = change.weights
    if form == "penalised":
        d_prices = level * change.weights + change.level * weights
    support, rows = _active(form, A, weights, x, y)
    inverse = _pseudo_inverse(A * support * rows[:, None]) * rows * support[:, None]
    moved = change.b - change.A @ x
    tilt = (d_prices * jnp.sign(x) - y @ change.A) @ inverse
    r = b - A @ x
    d_objective = y @ moved + jnp.abs(x) @ d_prices
    if form == "exact":
        return inverse @ moved, tilt, d_objective, jnp.zeros_like(d_objective)
    if form == "box":
        dx, dy = inverse @ (moved - jnp.sign(y) * change.level), tilt
        outward, dual_norm = jnp.sign(r) * (jnp.abs(r) == peak(r)), jnp.sum(jnp.abs(y))
        outward /= or_one(jnp.sum(jnp.abs(outward)))
    else:
        outward, dual_norm = r / or_one(norm(r)), norm(y)
        # A penalised fit that is exact leaves a residual of rounding errors, and a shorter dual.
        slack = (form == "penalised") & (dual_norm < 1 - jnp.finfo(y.dtype).eps ** 0.5)
        t = jnp.where(slack | (level == 0) | (dual_norm == 0), 0, norm(r) / or_one(dual_norm))
        across = y - A @ (inverse @ y)
        push = across @ moved + t * (y @ tilt)
        if form == "ball":
            dt = (dual_norm * change.level - push) / or_one(jnp.sum((y - across) ** 2))
        else:
            dt = push * ((t > 0) / or_one(across @ across))
        dx = inverse @ (moved - dt * y - t * tilt)
        dy = jnp.where(t > 0, (moved - dt * y - A @ dx) / or_one(t), tilt)
        outward *= ~slack
    if form != "penalised":
        d_objective -= dual_norm * change.level
    return dx, dy, d_objective, outward @ (moved - A @ dx)


def _active(form: str, A: Array, weights: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The support, and a factor for each row that is zero unless the row binds x."""
    epsilon = jnp.finfo(A.dtype).eps
    # Rounding b leaves small numbers in place of zeros, and an unpolished answer has larger ones.
    polished = jnp.sum((x != 0) & (weights != 0)) <= min(len(A), len(x) - 1)
    negligible = jnp.where(polished, epsilon**0.7, epsilon**0.5)
    costs = weights * jnp.abs(x)
    support = (weights == 0) | (costs > negligible * peak(costs))
    rows = jnp.ones_like(y)
    if form == "box":
        rows = (jnp.abs(y) >= negligible * peak(y)).astype(A.dtype)
    elif form == "exact":
        # Where every row is needed their sizes do not matter, and equal ones lose fewer digits.
        rows = jnp.where(jnp.sum(support) >= len(A), 1 / or_one(jnp.max(jnp.abs(A), axis=1)), 1)
    return support, rows


def _pseudo_inverse(matrix: Array) -> Array:
    sizes = or_one(jnp.max(jnp.abs(matrix), axis=0))
    cutoff = 10 * float(jnp.finfo(matrix.dtype).eps)
    return jnp.linalg.pinv(matrix / sizes, rtol=cutoff) / sizes[:, None]
