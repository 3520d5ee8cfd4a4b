"""Between the user's coordinates and the reduced program's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.solve.optimality import ROUNDINGS, L1Problem, length
from jaxdfo.kernels.l1.solve.program import Point, ReducedProgram, Target, peak
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.linalg import norm, or_one

# Alternating projections that pull a residual into its ball. Each gains about a digit.
_REPAIRS = 30


class Translation(NamedTuple):
    target: Target
    unit: Array  # the user's equilibrated b is this many times the program's
    infeasible: Array


def translate(form: str, reduction: Reduction, problem: L1Problem) -> Translation:
    size = or_one(length(problem.b * reduction.rows))
    b = problem.b * reduction.rows / size
    rounding = ROUNDINGS * jnp.finfo(b.dtype).eps
    # If the free columns explain b, what is left of it is rounding error, and no signal.
    free_part = reduction.free_inverse @ b
    unexplained = norm(b - reduction.A @ _with_free(reduction, free_part) * reduction.rows)
    reduced = reduction.transform @ b * (unexplained > rounding * (4 + norm(free_part)))
    inverse_gram = reduction.inverse_gram
    shortest = or_one(
        jnp.sqrt(reduced @ (reduced if inverse_gram is None else inverse_gram @ reduced))
    )
    reduced /= shortest

    extent = jnp.ones_like(size)
    if form == "penalised":
        level = 1 / (reduction.rows[0] * problem.level)
    else:
        level = jnp.minimum(problem.level * reduction.rows[0] / size, 2) / shortest
    if form in ("ball", "box"):
        beyond = jnp.maximum(jnp.abs(reduced) - level, 0) * (reduction.lengths > 0)
        extent = norm(beyond / or_one(reduction.lengths))
    terms = reduction.entry * (extent + norm(free_part) / shortest)
    if form == "box":
        rounding *= 2 * (peak(b) / shortest + terms)
    else:
        rounding *= 1 / shortest + len(b) ** 0.5 * terms

    target, infeasible = Target(reduced, level, extent, rounding), jnp.array(False)
    if form in ("ball", "box"):
        infeasible = ReducedProgram(form, reduction, target).separates(reduced)
    if form == "ball":
        # The nearest that x can come is still of use: its residual is a radius that works.
        least = (1 + 1e-3) * norm(reduced * (reduction.lengths == 0))
        target = target._replace(level=jnp.where(infeasible, least, level))
    return Translation(target, size * shortest, infeasible)


def _with_free(reduction: Reduction, free_part: Array) -> Array:
    """The user's x, from the scaled coefficients of the last columns."""
    return jnp.pad(free_part, (len(reduction.columns) - len(free_part), 0)) * reduction.columns


def to_program(program: ReducedProgram, unit: Array, b: Array, x: Array, dual: Array) -> Point:
    reduction = program.reduction
    penalised = reduction.weights[: program.count] != 0
    u = (x / reduction.columns / unit)[: program.count] * penalised
    dual = dual * (program.target.level * reduction.rows[0] if program.form == "penalised" else 1)
    if program.form == "exact":
        slopes = (dual @ reduction.A * reduction.columns)[: program.count]
        return Point(u, program.apply(slopes * penalised))
    r = (b - reduction.A @ x) * reduction.rows / unit
    r = reduction.transform @ r if program.conic else r
    return Point(jnp.concatenate([u, r]), reduction.transform @ (dual / reduction.rows))


def to_user(program: ReducedProgram, unit: Array, b: Array, point: Point) -> tuple[Array, Array]:
    """x, with its free part filled in by least squares, and the dual."""
    reduction = program.reduction
    x, r = program.split(point.u)
    x = jnp.pad(x * unit, (0, len(reduction.columns) - len(x)))
    x = jnp.where(reduction.weights == 0, 0, x * reduction.columns)
    left_over = r * unit if program.form == "box" else 0

    def fit_free(_: Array, x: Array) -> Array:
        change = reduction.free_inverse @ ((b - reduction.A @ x) * reduction.rows - left_over)
        return x + _with_free(reduction, change)

    if reduction.free_inverse.size:
        x = lax.fori_loop(0, 2, fit_free, x)
    dual = point.y @ reduction.transform * reduction.rows
    if program.form == "penalised":
        dual /= program.target.level * reduction.rows[0]
    return x, dual


def repair(program: ReducedProgram, u: Array, on_support: Array) -> Array:
    """Move a nearly feasible u until its residual is inside the ball, or is rounding error."""
    if program.form == "penalised":
        return u
    if program.form == "exact":
        return jnp.where(on_support, u, program.project(u)[0])

    def outside(carry: tuple[Array, Array]) -> Array:
        u, count = carry
        r = program.residual(u, program.target.b - program.apply(u))
        radius = program.radius(share=0.5)
        return (program.size(r) > radius) & ((radius > 0) | ~on_support) & (count < _REPAIRS)

    def pull_in(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, r), count = program.split(carry[0]), carry[1]
        inside = jnp.concatenate([x, program.confine(r, program.radius())])
        return program.project(inside)[0], count + 1

    return lax.while_loop(outside, pull_in, (u, jnp.int32(0)))[0]
