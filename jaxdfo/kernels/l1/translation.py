"""Between the user's coordinates and the reduced program's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.optimality import Problem, length
from jaxdfo.kernels.l1.program import ROUNDINGS, Point, Program, Target, peak
from jaxdfo.kernels.l1.reduction import Reduction
from jaxdfo.kernels.linalg import norm, or_one

# Alternating projections that pull a residual into its ball. Each gains about a digit.
_REPAIRS = 30


class Translation(NamedTuple):
    target: Target
    unit: Array  # the user's equilibrated b is this many times the program's
    infeasible: Array


def translate(form: str, reduction: Reduction, problem: Problem) -> Translation:
    b, factor = problem.b * reduction.rows, reduction.rows[0]
    epsilon = jnp.finfo(b.dtype).eps
    size = or_one(length(b))
    b /= size
    # If the free columns explain b, what is left of it is rounding error, and no signal.
    free_part = reduction.free_inverse @ b
    first = len(reduction.columns) - len(free_part)
    explained = reduction.A[:, first:] @ (free_part * reduction.columns[first:]) * reduction.rows
    rounding = ROUNDINGS * epsilon
    signal = norm(b - explained) > 4 * rounding * (1 + norm(free_part) / 4)
    reduced = reduction.transform @ b * signal
    inverse_gram = reduction.inverse_gram
    shortest = jnp.sqrt(reduced @ (reduced if inverse_gram is None else inverse_gram @ reduced))
    shortest = or_one(shortest)
    if form == "penalised":
        level = 1 / (factor * problem.level)
    else:
        level = jnp.minimum(problem.level * factor / size, 2) / shortest
    terms = reduction.entry * norm(free_part) / 2
    rounding *= (peak(b) + 2 * terms if form == "box" else 1 + len(b) ** 0.5 * terms) / shortest
    target, infeasible = Target(reduced / shortest, level, rounding), jnp.array(False)
    if form in ("ball", "box"):
        infeasible = Program(form, reduction, target).separates(target.b)
    if form == "ball":
        # The nearest that x can come is still of use: its residual is the least radius that works.
        least = (1 + 1e-3) * norm(target.b * (reduction.lengths == 0))
        target = target._replace(level=jnp.where(infeasible, least, level))
    return Translation(target, size * shortest, infeasible)


def to_program(program: Program, unit: Array, b: Array, x: Array, dual: Array) -> Point:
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


def to_user(program: Program, unit: Array, b: Array, point: Point) -> tuple[Array, Array]:
    """x, with its free part filled in by least squares, and the dual."""
    reduction = program.reduction
    x, r = program.split(point.u)
    x = jnp.pad(x * unit, (0, len(reduction.columns) - len(x)))
    x = jnp.where(reduction.weights == 0, 0, x * reduction.columns)
    left_over = r * unit if program.form == "box" else 0
    first = len(x) - len(reduction.free_inverse)

    def fit_free(_: Array, x: Array) -> Array:
        change = reduction.free_inverse @ ((b - reduction.A @ x) * reduction.rows - left_over)
        return x + jnp.pad(change, (first, 0)) * reduction.columns

    if first < len(x):
        x = lax.fori_loop(0, 2, fit_free, x)
    dual = point.y @ reduction.transform * reduction.rows
    if program.form == "penalised":
        dual /= program.target.level * reduction.rows[0]
    return x, dual


def repair(program: Program, u: Array, on_support: Array) -> Array:
    """Move a nearly feasible u until its residual is inside the ball, or is rounding error."""
    if program.form == "penalised":
        return u
    if program.form == "exact":
        return jnp.where(on_support, u, program.project(u)[0])

    def outside(carry: tuple[Array, Array]) -> Array:
        u, count = carry
        r = program.residual(u, program.target.b - program.apply(u))
        radius = program.radius(program.split(u)[0], share=0.5)
        return (program.size(r) > radius) & ((radius > 0) | ~on_support) & (count < _REPAIRS)

    def pull_in(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, r), count = program.split(carry[0]), carry[1]
        inside = jnp.concatenate([x, program.confine(r, program.radius(x))])
        return program.project(inside)[0], count + 1

    return lax.while_loop(outside, pull_in, (u, jnp.int32(0)))[0]
