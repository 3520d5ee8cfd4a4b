"""A fitted model, and its least value in a trust region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.learned import dense
from jaxdfo.kernels.learned.terms import Terms, monomials
from jaxdfo.kernels.trust_region.subproblem import box_step

_WALL = 1e3
_NEWTON_STEPS = 3
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.0)


class Polynomial(NamedTuple):
    """It is zero at the origin."""

    gradient: Array
    terms: Terms
    coefficients: Array
    metric: Array
    kernel_weights: Array
    points: Array  # those that the dense kernels are attached to
    multipliers: Array


def evaluate(model: Polynomial, points: Array) -> Array:
    """At one point, or at each row."""
    kernel = dense.combined(model.kernel_weights, model.metric, model.points, points)
    sparse = model.coefficients @ monomials(model.terms, points.T)
    return points @ model.gradient + sparse + kernel @ model.multipliers


def descend(
    model: Polynomial, radius: Array, lower: Array, upper: Array, wall: Array
) -> tuple[Array, Array, Array]:
    """A step within the ball and the box, the model's value there, and its Hessian at the origin.

    Each Newton step minimises the local quadratic over the same ball, then searches back. A
    nonzero `wall` is a unit vector along which any movement is made costly.
    """
    n, dtype = len(model.gradient), model.gradient.dtype
    lengths = jnp.array(_LENGTHS, dtype)[:, None]

    def newton(turn: Array, search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, _, first_hessian = search
        slope, bend = jax.linearize(jax.grad(lambda point: evaluate(model, point)), step)
        hessian = jax.vmap(bend)(jnp.eye(n, dtype=dtype))
        stiffness = _WALL * (jnp.abs(hessian).max() + jnp.abs(slope).max() / radius)
        walled = hessian + stiffness * jnp.outer(wall, wall)
        target = box_step(slope - hessian @ step, walled, radius, lower, upper)
        candidates = jnp.where(lengths == 1, target, step + lengths * (target - step))
        values = evaluate(model, candidates)
        best = jnp.argmin(values)
        return candidates[best], values[best], jnp.where(turn == 0, hessian, first_hessian)

    start = jnp.zeros(n, dtype), jnp.zeros((), dtype), jnp.zeros((n, n), dtype)
    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)
