"""Solve one ℓ1 problem to a checked optimum.

Each turn makes a guess at the support: from the user's start, then from a few ADMM steps, then from
each interior-point step. A guess that looks clear is polished, which ends the work if it was right.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1 import interior
from jaxdfo.kernels.l1.admm import douglas_rachford
from jaxdfo.kernels.l1.optimality import Problem, Solution, Status, check
from jaxdfo.kernels.l1.polish import Guess, polish
from jaxdfo.kernels.l1.program import Point, Program, peak
from jaxdfo.kernels.l1.reduction import Reduction, reduce
from jaxdfo.kernels.l1.translation import Translation, repair, to_program, to_user, translate
from jaxdfo.kernels.linalg import norm, or_one, select

MAX_ITERATIONS = 200
# More ADMM steps finish more problems by themselves, and delay the others.
_ADMM_STEPS = 100
# Interior-point steps that may pass without a better point.
_PATIENCE = 10
# The reduced program is solved this much more tightly, to leave room for the way back.
_MARGIN = 0.5
_SPARSE = 0.85
_DOUBT = 0.3
_PROGRESS = 0.1
_DOUBTFUL = 0

_WARM, _ADMM, _INTERIOR = range(3)


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-4


class Candidate(NamedTuple):
    point: Point
    error: Array
    polished: Array


class State(NamedTuple):
    problem: Problem
    translation: Translation
    best: Candidate
    path: interior.Path
    z: Array  # ADMM's variable
    phase: Array
    patience: Array
    unbounded: Array  # the dual is, so no x is feasible
    iterations: Array
    done: Array


class _Turn(NamedTuple):
    path: interior.Path
    guess: Guess
    clear: Array  # worth polishing
    steps: Array


@dataclass(frozen=True)
class L1Solver:
    """The iteration, as a solver for the batch driver. Its matrix is (A, weights or None)."""

    form: str
    free: int
    admm: bool = True
    max_norm: bool = False  # report the residual in it, even in the exact form

    def prepare(self, matrix: tuple[Array, Array | None]) -> Reduction:
        return reduce(*matrix, self.free, self.form)

    def init(self, reduction: Reduction, problem: Problem) -> State:
        translation = translate(self.form, reduction, problem)
        program = Program(self.form, reduction, translation.target)
        zero = _zero_point(program, problem.b * reduction.rows / translation.unit)
        best = Candidate(zero, program.grade(zero), jnp.array(True))
        if self.admm:
            start = to_program(program, translation.unit, problem.b, *problem.start)
            z = start.u - program.step * program.metric * program.adjoint(start.y)
            warm = jnp.isfinite(z).all() & (problem.start[0] != 0).any()
            z, phase = jnp.where(warm, z, 0), jnp.where(warm, _WARM, _ADMM)
            shapes = jax.eval_shape(lambda: interior.start(program, zero))
            path = jax.tree.map(jnp.zeros_like, shapes)
        else:
            z, phase = program.project(jnp.zeros_like(zero.u))[0], _INTERIOR
            path = interior.start(program, Point(z, jnp.zeros_like(zero.y)))
        done = (best.error <= _MARGIN * problem.tol) | ~self._valid(reduction, problem)
        done |= (problem.max_iterations <= 0) | (reduction.matrix.size == 0)
        counters = jnp.int32(phase), jnp.int32(_PATIENCE), jnp.array(False), jnp.int32(0)
        return State(problem, translation, best, path, z, *counters, done)

    def advance(self, reduction: Reduction, state: State) -> State:
        if reduction.matrix.size == 0:
            return state
        program = Program(self.form, reduction, state.translation.target)
        tol = _MARGIN * state.problem.tol
        if self.admm:
            is_interior = state.phase == _INTERIOR
            turn = lax.cond(
                is_interior,
                lambda: _interior_turn(program, state),
                lambda: _admm_turn(program, state),
            )
        else:
            turn = _interior_turn(program, state)
        point = turn.path.point
        error = program.error(point, turn.path.miss, turn.path.slopes)
        improved = error < state.best.error
        best = select(improved, Candidate(point, error, jnp.array(False)), state.best)
        iterations = state.iterations + turn.steps
        # Within the tolerance, a few more steps may yet reveal the support and its exact zeros.
        patience = jnp.where(improved | (error > 0.1), _PATIENCE, state.patience - 1)
        patience = jnp.where(best.error <= tol, jnp.minimum(state.patience - 1, 2), patience)
        spent = (
            (patience <= 0)
            | (iterations >= state.problem.max_iterations)
            | (turn.path.failures > 4)
        )

        def finish_exactly() -> Candidate:
            polished = Candidate(*polish(program, turn.guess, tol), jnp.array(True))
            return select(polished.error <= jnp.maximum(best.error, tol), polished, best)

        best = lax.cond(turn.clear | spent | (error <= tol), finish_exactly, lambda: best)
        unbounded = _proves_infeasible(program, turn.path)
        return state._replace(
            best=best,
            path=turn.path,
            phase=jnp.minimum(state.phase + 1, _INTERIOR),
            patience=patience,
            unbounded=unbounded,
            iterations=iterations,
            done=(best.polished & (best.error <= tol)) | spent | unbounded,
        )

    def finish(self, reduction: Reduction, state: State) -> Solution:
        problem, (target, unit), best = state.problem, state.translation, state.best
        program = Program(self.form, reduction, target)
        u = repair(program, best.point.u, best.polished & (best.error <= problem.tol))
        x, dual = to_user(program, unit, problem.b, Point(u, best.point.y))
        checked = check(self.form, reduction, problem, x, dual)
        if self.max_norm:
            checked = checked._replace(residual=peak(problem.b - reduction.A @ x))
        valid = self._valid(reduction, problem)
        # The reduction drops dependent rows, so a contradiction among them shows only here.
        contradictory = (self.form == "exact") & ~checked.feasible
        contradictory &= jnp.sum(reduction.removed) > min(self.free, len(problem.b) - 1)
        status = jnp.select(
            [
                ~valid,
                checked.feasible & checked.optimal,
                state.unbounded | contradictory,
                state.iterations >= problem.max_iterations,
            ],
            [Status.INVALID, Status.SOLVED, Status.INFEASIBLE, Status.ITERATION_LIMIT],
            Status.STALLED,
        )
        numbers = (jnp.where(valid, part, jnp.nan) for part in (x, *checked[:4]))
        return Solution(*numbers, status.astype(jnp.int32), state.iterations)

    def _valid(self, reduction: Reduction, problem: Problem) -> Array:
        level = problem.level
        in_range = (level > 0) & (level < jnp.inf) if self.form == "penalised" else level >= 0
        return in_range & reduction.finite & jnp.isfinite(problem.b).all()


def _zero_point(program: Program, b: Array) -> Point:
    """x = 0, with the residual and the dual that would make it optimal."""
    reduced, level = program.target.b, program.target.level
    x, y = jnp.zeros(program.count, b.dtype), jnp.zeros_like(b)
    if program.form == "exact":
        return Point(x, y)
    if program.form == "box":
        fitted = reduced @ program.reduction.transform
        take_b = (program.size(fitted) > level) & (program.size(b) <= level * (1 + 1e-15))
        return Point(jnp.concatenate([x, jnp.where(take_b, b, fitted)]), y)
    y = level * reduced / or_one(norm(reduced)) if program.form == "penalised" else y
    return Point(jnp.concatenate([x, reduced]), y)


def _admm_turn(program: Program, state: State) -> _Turn:
    """ADMM's guess, or with no steps at all the user's, and the interior point that it suggests."""
    allowed = jnp.minimum(_ADMM_STEPS, (state.problem.max_iterations + 1) // 2)
    allowed *= program.reduction.rough_is_whole
    steps = jnp.where(state.phase == _WARM, 0, allowed).astype(jnp.int32)
    z = jnp.where(steps > 0, _rough_admm(program, state.z, steps), state.z)
    w, multiplier = program.project(z)
    reflected, y = 2 * w - z, multiplier / program.step
    x, r = program.split(reflected)
    score = jnp.abs(x) / program.step - 1 - 1e-9
    rank = jnp.sum(~program.reduction.removed)
    clear = (jnp.sum(score > 0) < _SPARSE * rank) & (program.form != "box")
    if program.form == "box":
        score = jnp.concatenate([score, 1 - jnp.abs(r) / or_one(program.radius(x))])
    elif program.form == "exact":
        # Least squares on too many columns still finds a sparse x, so take all that fit.
        score += 2 * (state.phase == _ADMM)
    guess = Guess(Point(program.prox(reflected), y), score)
    return _Turn(interior.start(program, Point(w, y)), guess, clear | (steps == 0), steps)


def _rough_admm(program: Program, z: Array, steps: Array) -> Array:
    rough = program.rough()
    skipped = program.conic * (len(program.target.b) - len(rough.target.b))
    x, r = program.split(z)
    x, r = rough.split(
        lax.fori_loop(
            0,
            steps,
            lambda _, z: douglas_rachford(rough.project, rough.prox, z)[0],
            jnp.concatenate([x, r[skipped:]]).astype(jnp.float32),
        )
    )
    return jnp.concatenate([x, jnp.pad(r, (skipped, 0))]).astype(z.dtype)


def _interior_turn(program: Program, state: State) -> _Turn:
    path, progress, growth = interior.advance(program, state.path)
    score = jnp.log(growth)
    doubtful = jnp.sum(jnp.abs(score) < -_DOUBT * jnp.log(progress))
    clear = (progress < _PROGRESS) & (doubtful <= _DOUBTFUL)
    return _Turn(path, Guess(path.point, score), clear, jnp.int32(1))


def _proves_infeasible(program: Program, path: interior.Path) -> Array:
    """Is the lower bound so high that Ax would be all rounding error at any feasible x?"""
    if program.form not in ("ball", "box"):
        return jnp.array(False)
    lower = program.bounds(path.point, path.miss, path.slopes)[1]
    return lower > jnp.finfo(lower.dtype).eps ** -0.6


def solve_l1(
    A: Array,
    b: Array,
    *,
    free: int = 0,
    weights: Array | None = None,
    form: str = "exact",
    level: Array | float = 0.0,
    tol: Array | float | None = None,
    admm: bool = True,
) -> Solution:
    """One problem, in A's precision. x is the best point found, whatever the status.

    `free`, `form` and `admm` are static. `level` is the ball's radius or the penalty.
    """
    solver = L1Solver(form, free, admm)
    reduction = solver.prepare((A, weights))
    tol = jnp.asarray(default_tolerance(A.dtype) if tol is None else tol, A.dtype)
    start = jnp.zeros_like(A[0]), jnp.zeros_like(b)
    problem = Problem(b, jnp.asarray(level, A.dtype), start, tol, tol, jnp.int32(MAX_ITERATIONS))
    state = solver.init(reduction, problem)
    state = lax.while_loop(lambda s: ~s.done, lambda s: solver.advance(reduction, s), state)
    return solver.finish(reduction, state)
