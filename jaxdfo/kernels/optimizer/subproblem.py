"""The trust-region subproblem: minimise g·s + ½ sᵀHs subject to ‖s‖₂ ≤ radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import add_diagonal, norm, or_one

# Newton's method on the secular equation takes about 6 steps, and up to 60 near the hard case.
_NEWTON_STEPS = 100
# Each search along a projected path tries this many lengths, each half of the one before.
_HALVINGS = 16


def model_change(gradient: Array, hessian: Array, steps: Array) -> Array:
    """g·s + ½ sᵀHs for one step, or for each row."""
    return jnp.sum(steps * (gradient + 0.5 * steps @ hessian), axis=-1)


def ball_step(gradient: Array, hessian: Array, radius: Array) -> Array:
    """The global minimiser: (H + λI)s = −g, with H + λI ⪰ 0, λ ≥ 0 and λ(radius − ‖s‖) = 0."""
    eps = jnp.finfo(gradient.dtype).eps
    scale = or_one(jnp.maximum(jnp.abs(gradient).max(), radius * jnp.abs(hessian).max()))
    curvatures, axes = jnp.linalg.eigh(hessian * radius / scale)
    slopes = (gradient / scale) @ axes
    slopes = jnp.where(jnp.abs(slopes) > eps * jnp.abs(slopes).max(), slopes, 0)
    slopes = jnp.where(jnp.abs(slopes) > jnp.finfo(gradient.dtype).tiny / eps, slopes, 0)
    # Measuring λ from the lowest eigenvalue keeps all its digits near the hard case.
    gaps = curvatures - jnp.minimum(curvatures[0], 0)
    step = _secular_step(slopes, gaps)

    room = 1 - step @ step
    curves_down = curvatures[0] < -4 * eps * jnp.abs(curvatures).max()
    hard_case = curves_down & (step[0] == 0) & (room > 8 * eps)
    step = step.at[0].add(jnp.where(hard_case, jnp.sqrt(jnp.abs(room)), 0))
    step = axes @ step
    finite = jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
    return jnp.where(finite, radius * step / jnp.maximum(norm(step), 1), jnp.nan)


def _secular_step(slopes: Array, gaps: Array) -> Array:
    """−slopes/(gaps + μ) for the least μ ≥ 0 that brings it into the unit ball.

    1/‖step‖ is concave in μ, so Newton's method climbs to the root from below.
    """
    eps = jnp.finfo(slopes.dtype).eps

    def step_at(shift: Array) -> Array:
        return -slopes / or_one(gaps + shift)

    def outside(search: tuple[Array, Array]) -> Array:
        shift, count = search
        return (norm(step_at(shift)) > 1 + 4 * eps) & (count < _NEWTON_STEPS)

    def newton(search: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, count = search
        squares = step_at(shift) ** 2
        slope = jnp.sum(squares / or_one(gaps + shift))
        return shift + (jnp.sqrt(squares.sum()) - 1) * squares.sum() / slope, count + 1

    least = jnp.maximum(jnp.max(jnp.abs(slopes) - gaps), 0)
    return step_at(lax.while_loop(outside, newton, (least, jnp.int32(0)))[0])


class _Face(NamedTuple):
    step: Array
    held: Array  # the variables that are kept on a bound
    best: Array
    turns: Array
    settled: Array


def box_step(gradient: Array, hessian: Array, radius: Array, lower: Array, upper: Array) -> Array:
    """A step that also keeps lower ≤ s ≤ upper, where lower ≤ 0 ≤ upper, by an active set.

    It is `ball_step` wherever the bounds are out of reach, and the minimiser if H is positive
    definite. A variable that reaches a bound equals it exactly.
    """
    eps = jnp.finfo(gradient.dtype).eps
    halvings = 0.5 ** jnp.arange(_HALVINGS, dtype=gradient.dtype)

    def lowest(steps: Array) -> Array:
        return steps[jnp.argmin(model_change(gradient, hessian, steps))]

    def blocked(step: Array, slope: Array) -> Array:
        return ((step <= lower) & (slope >= 0)) | ((step >= upper) & (slope <= 0))

    def turn(face: _Face) -> _Face:
        target = _face_step(gradient, hessian, radius, face.step, face.held)
        feasible = ((lower <= target) & (target <= upper)).all()

        direction = target - face.step
        room = jnp.where(direction > 0, upper, lower) - face.step
        first_bound = jnp.min(jnp.where(direction != 0, room / or_one(direction), 1))
        lengths = jnp.minimum(jnp.maximum(halvings, first_bound * (1 + 8 * eps)), 1)
        stopped = lowest(jnp.clip(face.step + lengths[:, None] * direction, lower, upper))
        step = jnp.where(feasible, target, stopped)

        slope, moving = gradient + hessian @ step, jnp.where(face.held, 0, step)
        multiplier = jnp.maximum(-(slope @ moving) / or_one(moving @ moving), 0)
        still_held = face.held & blocked(step, slope + multiplier * step)
        held = jnp.where(feasible, still_held, face.held | blocked(step, -direction))
        best = lowest(jnp.stack([step, face.best]))
        return _Face(step, held, best, face.turns + 1, feasible & (held == face.held).all())

    def unsettled(face: _Face) -> Array:
        finite = jnp.isfinite(face.step).all()
        return ~face.settled & finite & (face.turns < 2 * len(gradient) + 4)

    zero = jnp.zeros_like(gradient)
    downhill = jnp.where(blocked(zero, gradient), 0, -gradient / or_one(jnp.abs(gradient).max()))
    lengths = jnp.append(halvings**2, 0) * radius / or_one(norm(downhill))
    cauchy = lowest(jnp.clip(lengths[:, None] * downhill, lower, upper))
    held = blocked(zero, gradient) & ((gradient != 0) | (lower == upper))
    start = _Face(zero, held, cauchy, jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(unsettled, turn, start).best


def _face_step(gradient: Array, hessian: Array, radius: Array, step: Array, held: Array) -> Array:
    """The minimiser over the ball when the held variables keep their values in `step`."""
    kept = jnp.where(held, step, 0)
    rest = radius * jnp.sqrt(jnp.maximum(1 - jnp.sum((kept / or_one(radius)) ** 2), 0))
    block = jnp.where(held | held[:, None], 0, hessian)
    block = add_diagonal(block, held * jnp.abs(block).max())
    moved = ball_step(jnp.where(held, 0, gradient + hessian @ kept), block, rest)
    return jnp.where(held, step, moved)
