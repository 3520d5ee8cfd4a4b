"""Minimise ‖x‖₁ subject to Ax = b, for one matrix and many b, by matrix products alone.

This is a first pass, which solves only the problems that are clearly sparse:

1. A few ADMM steps in float32 guess each support.
2. Conjugate gradients find the values on it, and again after adding the columns that were missed.
3. A few more ADMM steps find a dual, which conjugate gradients make exact on the support.
4. The result passes the same check as any other. A problem that fails goes to the full solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import douglas_rachford, into_box
from jaxdfo.kernels.l1.solve import problem as user_problem
from jaxdfo.kernels.l1.solve.problem import L1Problem, Solution, SolveStatus
from jaxdfo.kernels.l1.solve.program import Point, ReducedProgram
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.l1.solve.solver import L1Solver
from jaxdfo.kernels.linalg import first_indices, or_one, zeros_unless

# ADMM takes this many steps for the supports, and for the duals. More solve more, and delay all.
_SUPPORT_STEPS, _DUAL_STEPS = 24, 16
# The soft threshold is this many times the full solver's. A higher one suits sparser solutions.
_THRESHOLD_FACTOR = 3.0
# The dual aims at this box. A smaller one leaves more room for the last correction, if it exists.
_DUAL_BOX = 0.8
# A support may fill this share of the rows. More solves more, at a cost in its square.
_SPARSE = 0.36
_ROUGH_GRADIENT_STEPS, _MOST_GRADIENT_STEPS = 10, 40
# A column joins the support if its slope is this share of the steepest. A lower share finds more
# true columns, and more false ones.
_NEARLY_STEEPEST = 0.7
# The rest is skipped unless this share of the batch looks sparse, or it would not pay.
_WORTHWHILE = 0.1
# Entries this far below the largest are what least squares leaves of a zero.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class SparseFirst(L1Solver):
    """A `LockstepSolver` for the exact form, in float64."""

    # XLA's older emitters, where it still has them, run these long vectors a fifth slower.
    unwanted_options = ("xla_cpu_use_fusion_emitters",)

    def solve_together(
        self, reduction: Reduction, problems: L1Problem, wanted: Array
    ) -> tuple[Solution, Array]:
        translation = jax.vmap(partial(user_problem.translate, self.form, reduction))(problems)
        shape = ReducedProgram(self.form, reduction, translation.target)
        K, b = reduction.matrix, translation.target.b
        rough, nonnegative = K.astype(jnp.float32), self.form.nonnegative
        threshold = _THRESHOLD_FACTOR * shape.step
        guess, slopes = _guess(rough, b.astype(rough.dtype), threshold, nonnegative)
        capacity = min(-(-int(_SPARSE * len(K)) // 8) * 8, K.shape[1])
        sparse = wanted & (jnp.sum(guess != 0, axis=1) < capacity)

        def checked(problem: L1Problem, translated: Any, point: Point) -> tuple[Solution, Array]:
            program = ReducedProgram(self.form, reduction, translated.target)
            x, dual = user_problem.to_user(program, translated.unit, problem.b, point)
            numbers, feasible, optimal = user_problem.check(self.form, reduction, problem, x, dual)
            status, steps = jnp.int32(SolveStatus.SOLVED), jnp.int32(_SUPPORT_STEPS + _DUAL_STEPS)
            solved = feasible & optimal & self._valid(reduction, problem)
            solved &= steps <= problem.max_iterations
            return (Solution._make([*numbers, status, steps]), solved)

        def finish() -> tuple[Solution, Array]:
            gram, target = K.T @ K, b @ K
            first = _Supports.of(gram, (guess != 0) & sparse[:, None], capacity)
            x = first.solve(target, _ROUGH_GRADIENT_STEPS)
            # ADMM is slow to find tiny entries. Least squares on the others leaves them in view.
            rest = target - x @ gram
            steep = self.form.steepness(rest) * (x == 0)
            steep = steep > _NEARLY_STEEPEST * steep.max(axis=1, keepdims=True)
            supports = _Supports.of(gram, ((x != 0) | steep) & sparse[:, None], capacity)
            x += supports.solve(rest)
            x *= self.form.steepness(x) > _NEGLIGIBLE * jnp.abs(x).max(axis=1, keepdims=True)
            fits = sparse & (jnp.sum((x @ K.T - b) ** 2, axis=1) < _NEGLIGIBLE**2)
            signs = jnp.sign(x) * fits[:, None]
            y = _dual(rough, signs.astype(rough.dtype), slopes, nonnegative).astype(K.dtype)
            y += supports.within(signs != 0).solve(signs - y @ K) @ K.T
            solution, solved = jax.vmap(checked)(problems, translation, Point(x, y))
            return solution, solved & fits

        return zeros_unless(sparse.sum() > _WORTHWHILE * wanted.sum(), finish)


def _iterate(steps: int, project: Callable, prox: Callable, z: Array) -> Array:
    return lax.fori_loop(0, steps, lambda _, z: douglas_rachford(project, prox, z)[0], z)


def _guess(K: Array, b: Array, step: float, nonnegative: bool) -> tuple[Array, Array]:
    """ADMM's estimates of x and of the slopes Kᵀy."""

    def project(z: Array) -> tuple[Array, None]:
        return z + (b - z @ K.T) @ K, None

    def shrink(v: Array) -> Array:
        return v - into_box(v, step, nonnegative)

    z = _iterate(_SUPPORT_STEPS, project, shrink, b @ K)
    x = project(z)[0]
    return shrink(2 * x - z), (x - z) / step


def _dual(K: Array, signs: Array, slopes: Array, nonnegative: bool) -> Array:
    """A y whose Kᵀy is near the signs on the support, and well inside the box off it."""

    def project(z: Array) -> tuple[Array, None]:
        return (z @ K.T) @ K, None

    def confine(v: Array) -> Array:
        return jnp.where(signs != 0, signs, into_box(v, _DUAL_BOX, nonnegative))

    return _iterate(_DUAL_STEPS, project, confine, confine(slopes / 2)) @ K.T


class _Supports(NamedTuple):
    """A few columns for each problem, and their Gram matrix."""

    indices: Array  # (problems, k)
    used: Array
    grams: Array  # (problems, k, k)

    @classmethod
    def of(cls, gram: Array, chosen: Array, capacity: int) -> "_Supports":
        indices, used = jax.vmap(lambda row: first_indices(row, capacity))(chosen)
        places = indices[:, :, None] * len(gram) + indices[:, None]
        grams = gram.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return cls(indices, used, grams)

    def within(self, chosen: Array) -> "_Supports":
        return self._replace(used=self.used & jnp.take_along_axis(chosen, self.indices, axis=1))

    def solve(self, right: Array, most: int = _MOST_GRADIENT_STEPS) -> Array:
        """The c on each support at which KᵀKc equals `right` there, by conjugate gradients."""

        def inner(u: Array, v: Array) -> Array:
            return jnp.sum(u * v, axis=1, keepdims=True)

        def step(carry: tuple) -> tuple:
            c, residual, direction, size, count = carry
            image = jnp.einsum("bij,bj->bi", self.grams, direction) * self.used
            length = jnp.where(size > enough, size / or_one(inner(direction, image)), 0)
            residual = residual - length * image
            after = inner(residual, residual)
            following = residual + after / or_one(size) * direction
            return c + length * direction, residual, following, after, count + 1

        def unfinished(carry: tuple) -> Array:
            return jnp.any(carry[3] > enough) & (carry[4] < most)

        own = jnp.take_along_axis(right, self.indices, axis=1) * self.used
        enough = (10 * jnp.finfo(own.dtype).eps) ** 2
        c = lax.while_loop(unfinished, step, (jnp.zeros_like(own), own, own, inner(own, own), 0))[0]
        return jnp.zeros_like(right).at[jnp.arange(len(c))[:, None], self.indices].add(c)
