"""Check an answer against the user's own data, and say what it is worth."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1.conditioning import lengths
from jaxdfo.kernels.l1.solve.program import peak
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.linalg import or_one

# Evaluating Ax - b is good to about this many roundings of its terms.
ROUNDINGS = 4


class SolveStatus(enum.IntEnum):
    SOLVED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    INVALID = 4


class L1Problem(NamedTuple):
    b: Array  # (p,)
    level: Array  # the ball's radius, or the penalty
    start: tuple[Array, Array]  # x and dual of an earlier answer, or zeros
    tol: Array  # on the relative gap
    residual_tol: Array  # on the relative residual, where that should be zero
    max_iterations: Array


class Solution(NamedTuple):
    x: Array
    dual: Array
    objective: Array
    gap: Array
    residual: Array
    status: Array
    iterations: Array


class Checked(NamedTuple):
    dual: Array  # scaled to be feasible
    objective: Array
    gap: Array
    residual: Array
    feasible: Array
    optimal: Array


def length(vector: Array) -> Array:
    return lengths(vector, axis=0)


def check(form: str, reduction: Reduction, problem: L1Problem, x: Array, dual: Array) -> Checked:
    """The duality gap and the residual. Of the reduction it uses only A, the weights and scales."""
    A, b, level = reduction.A, problem.b, problem.level
    epsilon = jnp.finfo(A.dtype).eps
    prices = reduction.weights * (level if form == "penalised" else 1)
    r = b - A @ x
    residual = peak(r) if form == "box" else length(r)
    objective = jnp.sum(prices * jnp.abs(x))

    slopes = jnp.abs(dual @ A)
    steepest = peak(jnp.where(prices > 0, slopes / or_one(prices), 0))
    # On a free column the slope must vanish, next to the terms that it sums.
    terms = length(dual / reduction.rows) / reduction.columns
    level_with_free = jnp.all((prices > 0) | (slopes <= problem.tol * terms))

    size = length(b * reduction.rows)
    met = length(r * reduction.rows) <= problem.residual_tol * size
    if form == "penalised":
        dual /= jnp.maximum(jnp.maximum(steepest, length(dual)), 1)
        objective += residual
        lower, feasible = jnp.sum(b * dual), jnp.array(True)
    else:
        dual /= jnp.maximum(steepest, 1)
        spread = jnp.sum(jnp.abs(dual)) if form == "box" else length(dual)
        lower = jnp.sum(b * dual) - jnp.where(spread > 0, level * spread, 0)
        feasible = jnp.where(level > 0, residual <= level, met)
    gap = jnp.abs(objective - lower) / or_one(jnp.maximum(objective, lower))
    if form == "penalised":
        # The free columns alone explain b: the optimum is zero, and this is its rounding error.
        explained = jnp.all(prices * x == 0) & (residual <= 16 * ROUNDINGS * epsilon * length(b))
        gap = jnp.where(explained, 0, gap)
    return Checked(dual, objective, gap, residual, feasible, level_with_free & (gap <= problem.tol))
