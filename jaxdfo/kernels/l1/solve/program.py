"""One problem after reduction, in any of the four forms: minimise ‖x‖₁ subject to Kx + r = b.

    exact       r = 0
    ball        ‖r‖₂ ≤ level
    box         ‖r‖∞ ≤ level, where r enters through the rotation, which a box does not survive
    penalised   the objective gains level·‖r‖₂

The iterations work on u = (x, r), or on x alone in the exact form, and on the dual y.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.l1.conditioning import rank_cutoff
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.linalg import norm, or_one

# ADMM's step, as a share of the typical entry of the least-norm solution.
_STEP = 0.3
# Repairing a residual moves the gap by many times as much.
_STRICTNESS = 10


class Target(NamedTuple):
    """What differs between problems with one matrix. The least-norm solution has length 1."""

    b: Array  # (p,)
    level: Array
    extent: Array  # an estimate of ‖x‖, which is large if b needs K's short rows
    rounding: Array  # what evaluating Ax - b may add to the residual


class Point(NamedTuple):
    u: Array
    y: Array


def peak(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


@dataclass(frozen=True)
class ReducedProgram:
    form: str
    reduction: Reduction
    target: Target

    @property
    def conic(self) -> bool:
        """Is the residual outside K's columns, in a second-order cone?"""
        return self.form in ("ball", "penalised")

    @property
    def count(self) -> int:
        """The length of x."""
        p, width = len(self.reduction.A), self.reduction.matrix.shape[1]
        return width - p if self.form == "box" else width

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
        return jnp.where(jnp.arange(width + self.conic * rows) < self.count, 1, self.reduction.give)

    def rough(self) -> "ReducedProgram":
        """A cheaper copy that is good enough for guessing: in float32, and with fewer rows."""
        reduction = self.reduction
        skipped = len(reduction.matrix) - len(reduction.rough)
        inverse_gram = reduction.inverse_gram
        if inverse_gram is not None:
            inverse_gram = inverse_gram[skipped:, skipped:].astype(jnp.float32)
        give = reduction.give.astype(jnp.float32)
        smaller = reduction._replace(matrix=reduction.rough, inverse_gram=inverse_gram, give=give)
        target = self.target._replace(b=self.target.b[skipped:])
        return ReducedProgram(
            self.form, smaller, Target(*(part.astype(jnp.float32) for part in target))
        )

    def split(self, u: Array) -> tuple[Array, Array]:
        return u[: self.count], u[self.count :]

    def apply(self, u: Array) -> Array:
        if not self.conic:
            return self.reduction.matrix @ u
        x, r = self.split(u)
        return self.reduction.matrix @ x + r

    def adjoint(self, y: Array) -> Array:
        image = y @ self.reduction.matrix
        return jnp.concatenate([image, y]) if self.conic else image

    def project(self, u: Array) -> tuple[Array, Array]:
        """The nearest point that meets the equations, and its multiplier."""
        y = self.target.b - self.apply(u)
        if self.reduction.inverse_gram is not None:
            y = self.reduction.inverse_gram @ y
        return u + self.metric * self.adjoint(y), y

    def prox(self, u: Array) -> Array:
        x, r = self.split(u)
        if self.form == "penalised":
            shrink = self.step * self.reduction.give * self.target.level
            r = r * jnp.maximum(1 - shrink / or_one(norm(r)), 0)
        else:
            r = self.confine(r, self.radius())
        return jnp.concatenate([x - x.clip(-self.step, self.step), r])

    def radius(self, share: float = 1) -> Array:
        """The ball's radius, less a share of what rounding may add to the residual."""
        return jnp.maximum(self.target.level - share * self.target.rounding, 0)

    def confine(self, r: Array, radius: Array) -> Array:
        if self.form == "box":
            return r.clip(-radius, radius)
        return r * jnp.minimum(radius / or_one(norm(r)), 1)

    def residual(self, u: Array, miss: Array) -> Array:
        """The r that goes with u's x, given what u misses the equations by."""
        if self.form == "exact":
            return miss
        return self.split(u)[1] + (miss if self.conic else miss @ self.reduction.transform)

    def size(self, r: Array) -> Array:
        return peak(r) if self.form == "box" else norm(r)

    def dual_size(self, slopes: Array) -> Array:
        return jnp.sum(jnp.abs(slopes)) if self.form == "box" else norm(slopes)

    def separates(self, y: Array) -> Array:
        """Does y, on the rows that no x reaches, prove that b is too far from them?"""
        y *= (self.reduction.lengths == 0) & ~self.reduction.removed
        spread = self.dual_size(self.split(self.adjoint(y))[1])
        # Rows count as out of reach below a cutoff, so that much of b may be within it.
        doubt = (self.target.rounding + 10 * rank_cutoff(y.dtype)) * norm(y)
        return self.target.b @ y > self.target.level * spread + doubt

    def bounds(self, point: Point, miss: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The objective, the dual's lower bound on it, and the residual's excess.

        `miss` is b - apply(u), and `slopes` is adjoint(y).
        """
        level, x = self.target.level, self.split(point.u)[0]
        on_x, on_r = self.split(slopes)
        upper, lower = jnp.sum(jnp.abs(x)), jnp.sum(self.target.b * point.y)
        steepest, length = peak(on_x), self.size(self.residual(point.u, miss))
        if self.form == "penalised":
            steepest = jnp.maximum(steepest, norm(on_r) / level)
            return upper + level * length, lower / jnp.maximum(steepest, 1), jnp.zeros_like(upper)
        lower -= level * self.dual_size(on_r)
        lower = jnp.maximum(lower, 0) / jnp.maximum(steepest, 1)
        return upper, lower, jnp.maximum(length - self.radius(share=0.5), 0)

    def error(self, point: Point, miss: Array, slopes: Array) -> Array:
        """The larger of the relative gap and the excess; infinite in place of NaN."""
        upper, lower, excess = self.bounds(point, miss, slopes)
        if self.form in ("ball", "box"):
            # However slight, an excess needs repair, so a point inside the ball is preferred.
            outside = (excess > 0) & (self.target.level > 4 * self.target.rounding)
            excess += outside * jnp.finfo(excess.dtype).eps ** 0.5
        gap = jnp.abs(upper - lower) / or_one(jnp.maximum(upper, lower))
        error = jnp.maximum(gap, _STRICTNESS * excess if self.form == "exact" else excess)
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    def grade(self, point: Point) -> Array:
        return self.error(point, self.target.b - self.apply(point.u), self.adjoint(point.y))
