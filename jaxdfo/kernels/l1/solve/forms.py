"""The five forms of the problem. They differ in what they ask of the residual r = b - Ax.

Each overrides what differs from `Form` in program.py, which says what every method means.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1 import objective
from jaxdfo.kernels.l1.conditioning import ROUNDINGS, length
from jaxdfo.kernels.l1.solve import polish
from jaxdfo.kernels.l1.solve.derivative import Linearised, Tangents
from jaxdfo.kernels.l1.solve.program import Form, Point, ReducedProgram, peak
from jaxdfo.kernels.linalg import norm, or_one

# Repairing a residual of the exact form moves the gap by about this many times that residual.
_STRICTNESS = 10


@dataclass(frozen=True)
class Exact(Form):
    """The residual must be zero."""

    ridge_share, whitens_rows = 0.03, True
    misfit = objective.Misfit()

    def residual(self, program: ReducedProgram, u: Array, miss: Array) -> Array:
        return miss

    def infeasibility(self, program: ReducedProgram, excess: Array) -> Array:
        return _STRICTNESS * excess

    def zero_point(self, program: ReducedProgram, b: Array) -> tuple[Array, Array]:
        return b[:0], jnp.zeros_like(b)

    def reduced_start(self, program: ReducedProgram, x: Array, r: Array, dual: Array) -> Point:
        reduction, count = program.reduction, program.count
        slopes = (dual @ reduction.A * reduction.columns)[:count]
        return Point(x, program.apply(slopes * (reduction.weights[:count] != 0)))

    def solve_on_support(self, *arguments: Any) -> polish.Guess:
        return polish.at_vertex(*arguments, dual_is_open=True)

    def repair(self, program: ReducedProgram, u: Array, on_support: Array) -> Array:
        return jnp.where(on_support, u, program.admissible(program.project(u)[0]))

    def binding_rows(self, A: Array, support: Array, y: Array, negligible: Array) -> Array:
        # Where every row is needed their sizes do not matter, and equal ones lose fewer digits.
        return jnp.where(jnp.sum(support) >= len(A), 1 / or_one(jnp.max(jnp.abs(A), axis=1)), 1)

    def tangents(self, at: Linearised) -> Tangents:
        return Tangents(at.inverse @ at.dr, at.least_dy, jnp.zeros_like(at.r))


@dataclass(frozen=True)
class Ball(Form):
    """The residual must have ‖r‖₂ ≤ level."""

    ridge_share, r_in_cone, limits_r = 0.02, True, True
    misfit = objective.WithinRadius()

    def attainable_level(self, program: ReducedProgram, infeasible: Array) -> Array:
        """If no x is feasible, find the nearest, since its residual tells what radius works."""
        least = (1 + 1e-3) * norm(program.target.b * (program.reduction.lengths == 0))
        return jnp.where(infeasible, least, program.target.level)

    def solve_on_support(self, program: ReducedProgram, *arguments: Any) -> polish.Guess:
        def ratio(rest: Array, least: Array) -> Array:
            return jnp.sqrt((program.radius() - rest) * (program.radius() + rest)) / least

        return polish.on_cone(ratio, program, *arguments)

    def tangents(self, at: Linearised) -> Tangents:
        def change(t: Array, radial: Array, across: Array) -> Array:
            return (norm(at.y) * at.d_level - radial) / or_one(jnp.sum((at.y - across) ** 2))

        return at.on_cone(change, slack=jnp.array(False))


@dataclass(frozen=True)
class Box(Form):
    """The residual must have ‖r‖∞ ≤ level.

    A rotation of the rows does not keep a box, so r stays unrotated, with its own columns in K.
    """

    ridge_share, r_in_matrix, limits_r = 0.05, True, True

    def size(self, r: Array, two_norm: Any = norm) -> Array:
        return peak(r)

    def dual_size(self, slopes: Array, two_norm: Any = norm) -> Array:
        return jnp.sum(jnp.abs(slopes))

    def confine(self, r: Array, radius: Array) -> Array:
        return r.clip(-radius, radius)

    def residual(self, program: ReducedProgram, u: Array, miss: Array) -> Array:
        return program.split(u)[1] + miss @ program.reduction.transform

    def rounded_terms(self, b: Array, shortest: Array, terms: Array) -> Array:
        return 2 * (peak(b) / shortest + terms)

    def zero_point(self, program: ReducedProgram, b: Array) -> tuple[Array, Array]:
        # Least squares in the free columns may raise the largest entry of the residual.
        r = program.target.b @ program.reduction.transform
        r = jnp.where((peak(r) > program.radius()) & (peak(b) < peak(r)), b, r)
        return r, jnp.zeros_like(b)

    def admm_scores(self, program: ReducedProgram, scores: Array, r: Array) -> tuple[Array, bool]:
        """The optimum is a vertex among many close ones, which ADMM does not single out."""
        return jnp.concatenate([scores, 1 - jnp.abs(r) / or_one(program.radius())]), False

    def optimum_without_x(self, program: ReducedProgram, point: Point) -> tuple[Point, Array]:
        """If the free columns alone reach the box, any r inside will do."""
        (x, r), transform = program.split(point.u), program.reduction.transform
        r += (program.target.b - transform @ r) @ transform
        u = jnp.concatenate([jnp.zeros_like(x), r])
        return Point(u, jnp.zeros_like(point.y)), peak(u) <= program.radius()

    def solve_on_support(self, *arguments: Any) -> polish.Guess:
        return polish.at_vertex(*arguments, dual_is_open=False)

    def binding_rows(self, A: Array, support: Array, y: Array, negligible: Array) -> Array:
        return (jnp.abs(y) >= negligible * peak(y)).astype(A.dtype)

    def tangents(self, at: Linearised) -> Tangents:
        outward = jnp.sign(at.r) * (jnp.abs(at.r) == peak(at.r))
        dx = at.inverse @ (at.dr - jnp.sign(at.y) * at.d_level)
        return Tangents(dx, at.least_dy, outward / or_one(jnp.sum(jnp.abs(outward))))


@dataclass(frozen=True)
class Penalised(Form):
    """The user minimises ‖r‖₂ + level·‖x‖₁, and the reduced program ‖x‖₁ + level·‖r‖₂."""

    ridge_share, r_in_cone, level_name = 0.1, True, "penalty"
    misfit = objective.Distance()

    def accepts(self, level: Array) -> Array:
        return (level > 0) & (level < jnp.inf)

    def prices(self, weights: Array, level: Array) -> Array:
        return weights * level

    def reduced_level(self, level: Array, row: Array, size: Array, shortest: Array) -> Array:
        return 1 / (row * level)

    def dual_unit(self, program: ReducedProgram) -> Array:
        return program.target.level * program.reduction.rows[0]

    def prox(self, program: ReducedProgram, r: Array) -> Array:
        shrink = program.step * program.reduction.ridge * program.target.level
        return r * jnp.maximum(1 - shrink / or_one(norm(r)), 0)

    def bounds(self, program: ReducedProgram, point: Point, r: Array, slopes: Array) -> tuple:
        level, (on_x, on_r) = program.target.level, program.split(slopes)
        misfit = norm(r) * (norm(r) > program.target.rounding)
        upper = jnp.sum(jnp.abs(program.split(point.u)[0])) + level * misfit
        steepest = jnp.maximum(jnp.maximum(self.steepest(on_x), norm(on_r) / level), 1)
        return upper, jnp.sum(program.target.b * point.y) / steepest, jnp.zeros_like(upper)

    def infeasibility(self, program: ReducedProgram, excess: Array) -> Array:
        return excess

    def zero_point(self, program: ReducedProgram, b: Array) -> tuple[Array, Array]:
        r = program.target.b
        return r, program.target.level * r / or_one(norm(r))

    def solve_on_support(self, program: ReducedProgram, *arguments: Any) -> polish.Guess:
        def ratio(rest: Array, least: Array) -> Array:
            return rest / jnp.sqrt((program.target.level - least) * (program.target.level + least))

        return polish.on_cone(ratio, program, *arguments)

    def repair(self, program: ReducedProgram, u: Array, on_support: Array) -> Array:
        return u

    def dual_bound(self, b: Array, level: Array, dual: Array, steepest: Array) -> tuple:
        dual /= jnp.maximum(jnp.maximum(steepest, length(dual)), 1)
        return dual, jnp.sum(b * dual)

    def assess(self, b: Array, level: Array, cost: Array, residual: Array, met: Array) -> tuple:
        """Beside a tiny penalty, the rounding of an exact fit would pass for a gap."""
        exact = residual <= 16 * ROUNDINGS * jnp.finfo(b.dtype).eps * length(b)
        return cost + jnp.where(exact, 0, residual), jnp.array(True), exact & (cost == 0)

    def tangents(self, at: Linearised) -> Tangents:
        def change(t: Array, radial: Array, across: Array) -> Array:
            return radial * ((t > 0) / or_one(across @ across))

        # A fit that is exact leaves a residual of rounding errors, and a shorter dual.
        return at.on_cone(change, slack=norm(at.y) < 1 - jnp.finfo(at.y.dtype).eps ** 0.5)


@dataclass(frozen=True)
class Lasso(Form):
    """The user minimises ½‖r‖² + level·‖x‖₁. homotopy.py solves it, with no reduced program."""

    level_name, misfit = "lasso", objective.HalfSquare()

    def accepts(self, level: Array) -> Array:
        return (level >= 0) & (level < math.inf)

    def prices(self, weights: Array, level: Array) -> Array:
        return weights * level

    def tangents(self, at: Linearised) -> Tangents:
        dx = at.inverse @ (at.dr - at.least_dy)
        return Tangents(dx, at.dr - at.A @ dx, at.r / or_one(norm(at.r)))
