"""The user's problem: its translation to the reduced program and back, and the final check.

The check uses only the user's own A and b, so no error of the search can pass for a solution.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.conditioning import ROUNDINGS, PivotedQR, length, lengths, rank_cutoff
from jaxdfo.kernels.l1.objective import Checked
from jaxdfo.kernels.l1.solve.program import Form, Point, ReducedProgram, Target, ray_slope
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.linalg import library, norm, or_one

# An x ≥ 0 may be this many times as long as the shortest x, and so round that much worse.
_NONNEGATIVE_REACH = 300


class SolveStatus(enum.IntEnum):
    SOLVED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    INVALID = 4


class WeightedMatrix(NamedTuple):
    A: Array  # (p, q)
    weights: Array | None = None  # (q - free,). None stands for ones, and is quicker.


class L1Problem(NamedTuple):
    b: Array  # (p,)
    level: Array  # This is the limit on the residual, or the penalty.
    start: tuple[Array, Array]  # These are x and the dual of an earlier answer, or zeros.
    tol: Array  # This limits the relative duality gap.
    residual_tol: Array  # This limits the relative residual, where that should be zero.
    max_iterations: Array


class Solution(NamedTuple):
    x: Array
    dual: Array
    objective: Array
    gap: Array
    residual: Array
    status: Array
    iterations: Array

    @classmethod
    def of(cls, found: Checked, tol: Any, otherwise: Any, iterations: Any) -> "Solution":
        """A checked answer, which has the status `otherwise` unless it is proved to `tol`."""
        xp, valid = library(*found), otherwise != int(SolveStatus.INVALID)
        is_solved = valid & (found.error[..., 0, 0] <= tol)
        status = xp.where(is_solved, int(SolveStatus.SOLVED), otherwise).astype(xp.int32)
        x, dual, *numbers = found[:5]
        if xp is jnp or not valid.all():
            x, dual, *numbers = (xp.where(valid[..., None, None], a, xp.nan) for a in found[:5])
        objective, gap, residual = (number[..., 0, 0] for number in numbers)
        return cls(x, dual, objective, gap, residual, status, iterations + 0 * status)


def reason_for_failing(is_valid: Any, is_infeasible: Any, is_out_of_steps: Any) -> Any:
    xp = library(is_valid, is_infeasible, is_out_of_steps)
    status = xp.where(is_out_of_steps, int(SolveStatus.ITERATION_LIMIT), int(SolveStatus.STALLED))
    status = xp.where(is_infeasible, int(SolveStatus.INFEASIBLE), status)
    return xp.where(is_valid, status, int(SolveStatus.INVALID))


def check(form: Form, reduction: Reduction, problem: L1Problem, x: Array, dual: Array) -> tuple:
    """Check x and its dual on the user's own data.

    Returns:
        The first five fields of a `Solution`, whether x is feasible, and whether the duality gap
        shows that it is optimal.
    """
    A, b, level = reduction.A, problem.b, problem.level
    prices = form.prices(reduction.weights, level)
    r = b - A @ x
    residual = form.size(r, length)
    cost = jnp.sum(prices * jnp.abs(x))

    slopes = dual @ A
    steepest = form.steepest(jnp.where(prices > 0, slopes / or_one(prices), 0))
    # On a free column the slope must vanish, next to the terms that it sums.
    terms = length(dual / reduction.rows) / reduction.columns
    vanishes_on_free = jnp.all((prices > 0) | (jnp.abs(slopes) <= problem.tol * terms))

    size = length(b * reduction.rows)
    met = length(r * reduction.rows) <= problem.residual_tol * size
    dual, lower = form.dual_bound(b, level, dual, steepest)
    objective, feasible, is_zero = form.assess(b, level, cost, residual, met)
    if form.nonnegative:
        feasible &= jnp.all((x >= 0) | (prices == 0))
    gap = jnp.where(is_zero, 0, jnp.abs(objective - lower) / or_one(jnp.maximum(objective, lower)))
    return (x, dual, objective, gap, residual), feasible, vanishes_on_free & (gap <= problem.tol)


def is_out_of_reach(reduction: Reduction, problem: L1Problem) -> Array:
    """Whether b is too far from the range of A, with every column at length 1.

    As the weights scale them, short columns can be lost in the rounding of long ones.
    """
    A, b = reduction.A * reduction.rows[:, None], problem.b * reduction.rows
    found = PivotedQR.of(A / or_one(lengths(A, axis=0)), rank_cutoff(A.dtype), square=False)
    span = found.rotation * found.kept
    radius, rounding = problem.level * reduction.rows[0], problem.residual_tol * length(b)
    allowed = jnp.where(problem.level > 0, radius, rounding)
    return (found.kept.sum() < len(b)) & (length(b - span @ (b @ span)) > allowed / 10)


def proves_infeasible(form: Form, reduction: Reduction, problem: L1Problem, dual: Array) -> Array:
    """Whether the dual is a Farkas certificate, which shows that no x ≥ 0 is feasible.

    It has Aᵀy ≤ 0, so no such x brings Ax forward along y, and b lies beyond the level there.
    """
    A, b, rows = reduction.A, problem.b, reduction.rows
    gain = b @ dual - problem.level * form.dual_size(dual, length)
    slopes = jnp.where(reduction.weights == 0, jnp.abs(dual @ A), dual @ A) * length(b * rows)
    doubt = 100 * ROUNDINGS * jnp.finfo(b.dtype).eps * (jnp.abs(b) @ jnp.abs(dual))
    allowed = ray_slope(b.dtype) * gain * lengths(A * rows[:, None], axis=0)
    return (gain > doubt) & jnp.all(slopes <= allowed)


class Translation(NamedTuple):
    target: Target
    unit: Array  # The user's equilibrated b is this many times the program's.
    infeasible: Array  # It is already clear that b is too far from the range of A.


def translate(form: Form, reduction: Reduction, problem: L1Problem) -> Translation:
    """Take b and the level into the reduced program, in whose units the shortest x has length 1."""
    size = or_one(length(problem.b * reduction.rows))
    b = problem.b * reduction.rows / size
    rounding = ROUNDINGS * jnp.finfo(b.dtype).eps
    # If the free columns explain b, what is left of it is rounding error, and no signal.
    free_part = reduction.free_inverse @ b
    unexplained = norm(b - reduction.A @ _with_free(reduction, free_part) * reduction.rows)
    reduced = reduction.transform @ b * (unexplained > rounding * (4 + norm(free_part)))
    inverse_gram = reduction.inverse_gram
    multiplier = reduced if inverse_gram is None else inverse_gram @ reduced
    shortest = or_one(jnp.sqrt(reduced @ multiplier))
    reduced /= shortest

    extent = jnp.ones_like(size)
    level = form.reduced_level(problem.level, reduction.rows[0], size, shortest)
    if form.limits_r:
        beyond = jnp.maximum(jnp.abs(reduced) - level, 0) * (reduction.lengths > 0)
        extent = norm(beyond / or_one(reduction.lengths))
    reach = extent * (_NONNEGATIVE_REACH if form.nonnegative and form.limits_r else 1)
    terms = reduction.entry * (reach + norm(free_part) / shortest)
    rounding *= form.rounded_terms(b, shortest, terms)

    program = ReducedProgram(form, reduction, Target(reduced, level, extent, rounding))
    infeasible = program.separates(reduced) if form.limits_r else jnp.array(False)
    target = program.target._replace(level=form.attainable_level(program, infeasible))
    return Translation(target, size * shortest, infeasible)


def _with_free(reduction: Reduction, free_part: Array) -> Array:
    """The user's x, from the scaled coefficients of the last columns."""
    return jnp.pad(free_part, (len(reduction.columns) - len(free_part), 0)) * reduction.columns


def to_program(program: ReducedProgram, unit: Array, b: Array, x: Array, dual: Array) -> Point:
    """The user's x and dual, as a point of the reduced program."""
    reduction = program.reduction
    penalised = reduction.weights[: program.count] != 0
    u = (x / reduction.columns / unit)[: program.count] * penalised
    r = (b - reduction.A @ x) * reduction.rows / unit
    return program.form.reduced_start(program, u, r, dual)


def to_user(program: ReducedProgram, unit: Array, b: Array, point: Point) -> tuple[Array, Array]:
    """The user's x and dual. The free part of x is filled in by least squares."""
    reduction = program.reduction
    x, r = program.split(point.u)
    x = jnp.pad(x * unit, (0, len(reduction.columns) - len(x)))
    x = jnp.where(reduction.weights == 0, 0, x * reduction.columns)
    left_over = r * unit if program.form.r_in_matrix else 0

    def fit_free(_: Array, x: Array) -> Array:
        change = reduction.free_inverse @ ((b - reduction.A @ x) * reduction.rows - left_over)
        return x + _with_free(reduction, change)

    if reduction.free_inverse.size:
        x = lax.fori_loop(0, 2, fit_free, x)
    return x, point.y @ reduction.transform * reduction.rows / program.form.dual_unit(program)
