"""The reduced program, and the interface of its four forms.

    minimise ‖x‖₁  subject to  Kx + r = b,  and to what the form asks of r.

K has no free columns and no weights. The iterations work on u = (x, r), where r is empty in the
exact form, and on the dual y.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import into_box, steepness
from jaxdfo.kernels.l1.conditioning import length, rank_cutoff
from jaxdfo.kernels.l1.objective import Misfit
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.linalg import norm, or_one

# ADMM's step is this share of the typical entry of the least-norm solution.
_STEP = 0.3
# Up to this many alternating projections bring a residual within its limit. Each gains a digit.
_REPAIRS = 30


class Target(NamedTuple):
    """What differs between problems with one matrix. The least-norm solution has length 1."""

    b: Array  # (p,)
    level: Array
    extent: Array  # This estimates ‖x‖, which is large if b needs K's short rows.
    rounding: Array  # Evaluating Ax - b may add this much to the residual.


class Point(NamedTuple):
    u: Array
    y: Array


def peak(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def ray_slope(dtype: Any) -> float:
    """A problem counts as infeasible if Ax could reach b only by terms of ‖b‖ over this number."""
    return float(jnp.finfo(dtype).eps) ** 0.5


@dataclass(frozen=True)
class ReducedProgram:
    form: "Form"
    reduction: Reduction
    target: Target

    @property
    def count(self) -> int:
        """The length of x."""
        p, width = len(self.reduction.A), self.reduction.matrix.shape[1]
        return width - p if self.form.r_in_matrix else width

    @property
    def rank(self) -> Array:
        """How many rows are left, and so how many columns a vertex has."""
        return jnp.sum(~self.reduction.removed)

    @property
    def step(self) -> float:
        return _STEP / max(self.count, 1) ** 0.5

    @property
    def metric(self) -> Array:
        """How readily each entry of u moves in a projection."""
        rows, width = self.reduction.matrix.shape
        is_x = jnp.arange(width + self.form.r_in_cone * rows) < self.count
        return jnp.where(is_x, 1, self.reduction.ridge)

    def in_float32(self) -> "ReducedProgram":
        """A cheaper copy, without the removed rows, which is good enough for guessing a support."""
        reduction = self.reduction
        skipped = len(reduction.matrix) - len(reduction.matrix32)
        inverse_gram = reduction.inverse_gram
        if inverse_gram is not None:
            inverse_gram = inverse_gram[skipped:, skipped:].astype(jnp.float32)
        matrix, ridge = reduction.matrix32, reduction.ridge.astype(jnp.float32)
        smaller = reduction._replace(matrix=matrix, inverse_gram=inverse_gram, ridge=ridge)
        target = self.target._replace(b=self.target.b[skipped:])
        target = Target(*(part.astype(jnp.float32) for part in target))
        return ReducedProgram(self.form, smaller, target)

    def split(self, u: Array) -> tuple[Array, Array]:
        return u[: self.count], u[self.count :]

    def apply(self, u: Array) -> Array:
        if not self.form.r_in_cone:
            return self.reduction.matrix @ u
        x, r = self.split(u)
        return self.reduction.matrix @ x + r

    def adjoint(self, y: Array) -> Array:
        image = y @ self.reduction.matrix
        return jnp.concatenate([image, y]) if self.form.r_in_cone else image

    def project(self, u: Array) -> tuple[Array, Array]:
        """The nearest point that meets the equations, and its multiplier."""
        y = self.target.b - self.apply(u)
        if self.reduction.inverse_gram is not None:
            y = self.reduction.inverse_gram @ y
        return u + self.metric * self.adjoint(y), y

    def prox(self, u: Array) -> Array:
        """ADMM's proximal step: a soft threshold on x, and the form's own step on r."""
        x, r = self.split(u)
        r = self.form.prox(self, r)
        return jnp.concatenate([x - into_box(x, self.step, self.form.nonnegative), r])

    def admissible(self, u: Array) -> Array:
        """With x ≥ 0, set the negative entries of x to zero."""
        if not self.form.nonnegative:
            return u
        return jnp.where((jnp.arange(len(u)) < self.count) & (u < 0), 0, u)

    def radius(self, share: float = 1) -> Array:
        """The ball's radius, less a share of what rounding may add to the residual."""
        return jnp.maximum(self.target.level - share * self.target.rounding, 0)

    def separates(self, y: Array) -> Array:
        """Does y, on the rows that no x reaches, prove that b is too far from them?"""
        y *= (self.reduction.lengths == 0) & ~self.reduction.removed
        spread = self.form.dual_size(self.split(self.adjoint(y))[1])
        # Rows count as out of reach below a cutoff, so that much of b may be within it.
        doubt = (self.target.rounding + 10 * rank_cutoff(y.dtype)) * norm(y)
        return self.target.b @ y > self.target.level * spread + doubt

    def is_ray(self, y: Array, slopes: Array) -> Array:
        """Has y run off in a direction which shows that no x ≥ 0 comes near enough to b?"""
        on_x, on_r = self.split(slopes)
        gain = self.target.b @ y - self.target.level * self.form.dual_size(on_r)
        sizes = jnp.sqrt(jnp.sum(self.reduction.matrix[:, : self.count] ** 2, axis=0))
        return (gain > 0) & jnp.all(on_x * 100 <= ray_slope(y.dtype) * gain * sizes + (sizes == 0))

    def bounds(self, point: Point, miss: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The objective, the dual's lower bound on it, and the residual's excess.

        `miss` is b - apply(u), and `slopes` is adjoint(y).
        """
        return self.form.bounds(self, point, self.form.residual(self, point.u, miss), slopes)

    def error(self, point: Point, miss: Array, slopes: Array) -> Array:
        """The larger of the relative gap and the excess; infinite in place of NaN."""
        upper, lower, excess = self.bounds(point, miss, slopes)
        gap = jnp.abs(upper - lower) / or_one(jnp.maximum(upper, lower))
        error = jnp.maximum(gap, self.form.infeasibility(self, excess))
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    def error_at(self, point: Point) -> Array:
        return self.error(point, self.target.b - self.apply(point.u), self.adjoint(point.y))


@dataclass(frozen=True)
class Form:
    """What a problem asks of its residual r. The defaults are for a limit on ‖r‖₂.

    A form is a frozen dataclass, static under `jit`, and overrides what differs.
    """

    nonnegative: bool = False  # The penalised entries of x must be at least zero.

    # ADMM's projection moves r this much for a move of x, squared. A larger share suits more noise.
    ridge_share: ClassVar[float]
    misfit: ClassVar[Misfit]  # The homotopy and the primal-dual solver need only this.
    level_name = "max_residual"
    whitens_rows = False  # There is no r, so each row may be scaled, and all made orthonormal.
    r_in_matrix = False  # K has p more columns for r, after those of x.
    r_in_cone = False  # r is added to Kx, and lies in a second-order cone.
    limits_r = False  # The level is a limit on r that is above zero.

    # These methods work in the user's units.

    def accepts(self, level: Array) -> Array:
        """Whether the level is in its range."""
        return level >= 0

    def prices(self, weights: Array, level: Array) -> Array:
        """What a unit of each |xⱼ| adds to the objective."""
        return weights

    def steepness(self, slopes: Array) -> Array:
        return steepness(slopes, self.nonnegative)

    def steepest(self, slopes: Array) -> Array:
        return jnp.max(self.steepness(slopes), initial=0)

    def size(self, r: Array, two_norm: Any = norm) -> Array:
        """The norm in which the residual is measured."""
        return two_norm(r)

    def dual_size(self, slopes: Array, two_norm: Any = norm) -> Array:
        """The dual norm of that."""
        return two_norm(slopes)

    def dual_bound(self, b: Array, level: Array, dual: Array, steepest: Array) -> tuple:
        """The dual, scaled to be feasible, and the lower bound that it proves."""
        dual /= jnp.maximum(steepest, 1)
        spread = self.dual_size(dual, length)
        return dual, jnp.sum(b * dual) - jnp.where(spread > 0, level * spread, 0)

    def assess(self, b: Array, level: Array, cost: Array, residual: Array, met: Array) -> tuple:
        """The objective, whether x is feasible, and whether the objective is only rounding."""
        return cost, jnp.where(level > 0, residual <= level, met), False

    # These methods translate between the user's units and the reduced program's.

    def reduced_level(self, level: Array, row: Array, size: Array, shortest: Array) -> Array:
        """The level, once the rows are scaled by `row`, and b divided by `size` and `shortest`."""
        return jnp.minimum(level * row / size, 2) / shortest

    def rounded_terms(self, b: Array, shortest: Array, terms: Array) -> Array:
        """The size of all that evaluating the residual sums, for a b of length 1."""
        return 1 / shortest + len(b) ** 0.5 * terms

    def attainable_level(self, program: ReducedProgram, infeasible: Array) -> Array:
        """The level to solve for, which a form may raise if the problem is infeasible."""
        return program.target.level

    def dual_unit(self, program: ReducedProgram) -> Array | int:
        """The reduced program's dual is this many times the user's."""
        return 1

    def reduced_start(self, program: ReducedProgram, x: Array, r: Array, dual: Array) -> Point:
        """The starting point, from the reduced x, the scaled residual and the user's dual."""
        transform, rows = program.reduction.transform, program.reduction.rows
        y = transform @ (dual * self.dual_unit(program) / rows)
        return Point(jnp.concatenate([x, transform @ r if self.r_in_cone else r]), y)

    # The iterations call these methods.

    def confine(self, r: Array, radius: Array) -> Array:
        """The nearest residual that is within the radius."""
        return r * jnp.minimum(radius / or_one(norm(r)), 1)

    def prox(self, program: ReducedProgram, r: Array) -> Array:
        return self.confine(r, program.radius())

    def residual(self, program: ReducedProgram, u: Array, miss: Array) -> Array:
        """The r that goes with u's x, given what u misses the equations by."""
        return program.split(u)[1] + miss

    def bounds(self, program: ReducedProgram, point: Point, r: Array, slopes: Array) -> tuple:
        """The objective, the dual's lower bound on it, and how far r exceeds its limit."""
        on_x, on_r = program.split(slopes)
        lower = jnp.sum(program.target.b * point.y) - program.target.level * self.dual_size(on_r)
        lower = jnp.maximum(lower, 0) / jnp.maximum(self.steepest(on_x), 1)
        excess = jnp.maximum(self.size(r) - program.radius(share=0.5), 0)
        return jnp.sum(jnp.abs(program.split(point.u)[0])), lower, excess

    def infeasibility(self, program: ReducedProgram, excess: Array) -> Array:
        """The error that an excess counts as. However slight, it needs repair, so it is avoided."""
        outside = (excess > 0) & (program.target.level > 4 * program.target.rounding)
        return excess + outside * jnp.finfo(excess.dtype).eps ** 0.5

    def zero_point(self, program: ReducedProgram, b: Array) -> tuple[Array, Array]:
        """The r and the y that would make x = 0 optimal."""
        return program.target.b, jnp.zeros_like(b)

    def admm_scores(self, program: ReducedProgram, scores: Array, r: Array) -> tuple[Array, bool]:
        """A score for every column of K, and whether ADMM's guesses are worth polishing."""
        return scores, True

    def optimum_without_x(self, program: ReducedProgram, point: Point) -> Any:
        """A point with x = 0 that no support leads to, and whether it is optimal, or None."""

    def solve_on_support(
        self, program: ReducedProgram, support: Any, guess: Any, tol: Array, /
    ) -> Any:
        """The optimum on this support, as the next guess."""
        raise NotImplementedError

    def repair(self, program: ReducedProgram, u: Array, on_support: Array) -> Array:
        """Move a nearly feasible u until its residual is within the limit, or is rounding error."""

        def outside(carry: tuple[Array, Array]) -> Array:
            u, count = carry
            r = self.residual(program, u, program.target.b - program.apply(u))
            radius = program.radius(share=0.5)
            return (self.size(r) > radius) & ((radius > 0) | ~on_support) & (count < _REPAIRS)

        def project_once(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, r), count = program.split(carry[0]), carry[1]
            u = program.project(jnp.concatenate([x, self.prox(program, r)]))[0]
            return program.admissible(u), count + 1

        return lax.while_loop(outside, project_once, (u, jnp.int32(0)))[0]

    # The derivative calls these methods.

    def binding_rows(self, A: Array, support: Array, y: Array, negligible: Array) -> Array:
        """A factor for each row that is zero unless the row binds x."""
        return jnp.ones_like(y)

    def tangents(self, at: Any) -> Any:
        """Solve the equations of a `derivative.Linearised` for its `Tangents`."""
        raise NotImplementedError
