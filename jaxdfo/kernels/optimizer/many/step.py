"""The step that minimises the merit of several outputs on their model:

    merit(model(s))  subject to  ‖s‖ ≤ radius  and  lower ≤ s ≤ upper.

Each iteration linearises the model's outputs at the current s, adds their weighted curvature,
solves that problem by Newton's method, and backtracks on the model itself. No evaluation is used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.optimizer.many.model import OutputModel
from jaxdfo.kernels.optimizer.merit import Merit
from jaxdfo.kernels.optimizer.subproblem import box_step, model_change

_HALVINGS = 8
_BISECTIONS = 45


class StepBox(NamedTuple):
    """Where a step may end: within the radius, and between these offsets."""

    radius: Array
    lower: Array
    upper: Array


def _linearised_step(
    merit: Merit, outputs: Array, jacobian: Array, bend: Array, start: Array, box: StepBox
) -> Array:
    """The least merit for outputs that are linear about `start`, plus a quadratic from there.

    Newton's method, whose exact line search brings in the constraints that a step would cross.
    """

    def at(step: Array) -> Array:
        return outputs + jacobian @ (step - start)

    def height(step: Array) -> Array:
        return merit.value(at(step)) + model_change(0 * step, bend, step - start)

    def turn(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, count, _ = search
        gradient, hessian = merit.derivatives(at(step), jacobian)
        gradient, hessian = gradient + bend @ (step - start), hessian + bend
        target = box_step(gradient - hessian @ step, hessian, *box)
        same = (merit.pressed(at(target))[0] == merit.pressed(at(step))[0]).all()
        move, here = target - step, at(step)
        rates, bent = jacobian @ move, move @ bend

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            slope = (merit.linear + merit.forces(here + middle * rates)) @ rates
            rising = slope + bent @ (step - start + middle * move) > 0
            return jnp.where(rising, ends[0], middle), jnp.where(rising, middle, ends[1])

        ends = 0 * box.radius, 0 * box.radius + 1
        stopped = step + move * lax.fori_loop(0, jnp.where(same, 0, _BISECTIONS), bisect, ends)[1]
        takes_target = same | (height(target) <= height(stopped))
        return jnp.where(takes_target, target, stopped), count + 1, same

    most = 2 * min(jacobian.shape) + 4
    first = start, jnp.int32(0), jnp.bool_(False)
    return lax.while_loop(lambda search: ~search[2] & (search[1] < most), turn, first)[0]


def composite_step(
    model: OutputModel, merit: Merit, box: StepBox, turns: int, adapt: Array | bool
) -> tuple[Array, Merit, Array]:
    """A step, the merit that it lowers, and whether it meets the model's constraints.

    Each turn is a step of sequential quadratic programming on the model. If it may `adapt` the
    multipliers, those follow too, and are dropped when the region holds no feasible point.
    """
    zero = jnp.zeros_like(box.lower)
    halvings = 0.5 ** jnp.arange(_HALVINGS, dtype=zero.dtype)[:, None]

    def lowest(merit: Merit, steps: Array) -> Array:
        """The first of them, unless another is lower by more than rounding."""
        values = merit.value(jax.vmap(model.outputs)(steps))
        values = values.at[0].add(-8 * jnp.finfo(values.dtype).eps * jnp.abs(values[0]))
        return steps[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))]

    def turn(search: tuple) -> tuple:
        step, merit, _, count, _ = search
        outputs, jacobian = model.outputs(step), model.jacobian(step)
        # Far from feasible, the penalty's pull says little of the curvature that will matter.
        pull = jnp.where(count > 0, merit.forces(outputs), merit.multipliers)
        bend = model.hessian(step, merit.linear + pull)
        target = _linearised_step(merit, outputs, jacobian, bend, step, box)

        reached = outputs + jacobian @ (target - step)
        misses = jnp.abs(reached - jnp.clip(reached, merit.low, merit.high))
        feasible = (misses <= 0.05 * box.radius * jnp.linalg.norm(jacobian, axis=1)).all()
        multipliers = jnp.where(adapt, merit.forces(reached) * feasible, merit.multipliers)
        merit = merit._replace(multipliers=multipliers)
        further = lowest(merit, jnp.vstack([target, step + halvings[1:] * (target - step), step]))
        settled = (count > 0) & (norm(target - step) <= 1e-6 * norm(target))
        return further, merit, feasible, count + 1, settled

    first = zero, merit, jnp.bool_(False), jnp.int32(0), jnp.bool_(False)
    step, merit, feasible, *_ = lax.while_loop(lambda s: ~s[4] & (s[3] < turns), turn, first)
    return step, merit, feasible
