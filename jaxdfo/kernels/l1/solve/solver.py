"""Solve one ℓ1 problem to a checked optimum:

    minimise Σ wⱼ|xⱼ|  subject to  ‖Ax - b‖ ≤ level,    or    minimise ‖Ax - b‖₂ + level·Σ wⱼ|xⱼ|.

An iteration reaches full accuracy slowly, but shows the support early. So each call of `advance`:

1. Proposes a support: first that of the user's start, then that of a few ADMM steps, and from then
   on that of one more interior-point step.
2. Polishes the proposal if it looks clear, which ends the work if the support was right.
3. Keeps the best point so far, and gives up once that has not improved for several steps.

`finish` then checks the best point on the user's own data, and only that decides the status.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import douglas_rachford
from jaxdfo.kernels.l1.solve import interior, problem as user_problem
from jaxdfo.kernels.l1.solve.forms import Exact
from jaxdfo.kernels.l1.solve.polish import Guess, polish
from jaxdfo.kernels.l1.solve.problem import L1Problem, Solution, SolveStatus, WeightedMatrix
from jaxdfo.kernels.l1.solve.program import Form, Point, ReducedProgram, peak
from jaxdfo.kernels.l1.solve.reduction import Reduction, reduce
from jaxdfo.kernels.linalg import rarely, select

# ADMM's support is seldom right once it fills more than this share of the rows.
_SPARSE = 0.85
# An interior-point step shows the support if it cuts the gap by this factor, and every ratio D
# moves by that cut to the power _DECISIVE, or more. Laxer values waste polishes; stricter, steps.
_PROGRESS = 0.1
_DECISIVE = 0.2


class SupportGuess(NamedTuple):
    guess: Guess
    clear: Array  # The support stands out enough to be worth polishing.
    path: interior.Path  # The interior-point method carries on from here.
    steps: Array


def by_admm(program: ReducedProgram, start: Point, steps: Array) -> SupportGuess:
    """Propose the support that ADMM reaches. With no steps, it is that of the start itself."""
    # Without one of K's rows the cheap copy would project onto the wrong set.
    steps = (steps * program.reduction.matrix32_is_whole).astype(jnp.int32)
    z = start.u - program.step * program.metric * program.adjoint(start.y)
    u, multiplier = program.project(_iterate_in_float32(program, z, steps))
    as_given = (steps == 0) & jnp.any(start.y != 0)
    point = select(as_given, start, Point(u, multiplier / program.step))
    reflected = point.u + program.step * program.metric * program.adjoint(point.y)
    x, r = program.split(reflected)
    score = program.form.steepness(x) / program.step - 1 - 100 * jnp.finfo(x.dtype).eps
    sparse = jnp.sum(score > 0) < _SPARSE * program.rank
    score, trusted = program.form.admm_scores(program, score, r)
    guess = Guess(Point(program.prox(reflected), point.y), score)
    return SupportGuess(guess, (sparse & trusted) | as_given, interior.start(program, point), steps)


def _iterate_in_float32(program: ReducedProgram, z: Array, steps: Array) -> Array:
    rough = program.in_float32()
    skipped = program.form.r_in_cone * (len(program.target.b) - len(rough.target.b))
    x, r = program.split(z)
    first = jnp.concatenate([x, r[skipped:]]).astype(jnp.float32)
    step = functools.partial(douglas_rachford, rough.project, rough.prox)
    last = lax.fori_loop(jnp.int32(0), steps, lambda _, z: step(z)[0], first)
    x, r = rough.split(last.astype(z.dtype))
    return jnp.concatenate([x, jnp.pad(r, (skipped, 0))])


def by_interior_point(program: ReducedProgram, path: interior.Path) -> SupportGuess:
    """Propose the columns whose ratio D grows in one more step."""
    path, progress, growth = interior.advance(program, path)
    score = jnp.log(growth)
    clear = (progress < _PROGRESS) & jnp.all(jnp.abs(score) >= -_DECISIVE * jnp.log(progress))
    return SupportGuess(Guess(path.point, score), clear, path, jnp.int32(1))


MAX_ITERATIONS = 200
# More ADMM steps finish more problems by themselves, and delay the others.
_ADMM_STEPS = 100
_WARM_ADMM_STEPS = 25
# This many interior-point steps may pass without a better point.
_PATIENCE = 8
# With x ≥ 0 the path starts far from the equations, and the error may rise on its way there.
_NONNEGATIVE_PATIENCE = 24
# Within the tolerance a few more steps are allowed, which may yet reveal the exact zeros.
_EXTRA_STEPS = 2
# The reduced program is solved this much more tightly, to leave room for the way back.
_MARGIN = 0.3

_WARM, _ADMM, _INTERIOR = range(3)


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-4


class Candidate(NamedTuple):
    point: Point
    error: Array
    polished: Array


class SolverState(NamedTuple):
    problem: L1Problem
    translation: user_problem.Translation
    start: Point  # This is the user's start, or zeros.
    path: interior.Path
    best: Candidate
    phase: Array
    patience: Array  # This many more steps may pass without a better point.
    iterations: Array
    infeasible: Array
    done: Array


@dataclass(frozen=True)
class L1Solver:
    """The iteration, as a solver for the batch driver."""

    form: Form
    free: int
    admm: bool = True
    max_norm: bool = False  # Report the residual in the maximum norm, even in the exact form.

    @property
    def _patience(self) -> int:
        return _NONNEGATIVE_PATIENCE if self.form.nonnegative else _PATIENCE

    @property
    def _may_diverge(self) -> bool:
        """With x ≥ 0, b may be out of reach whatever the rank, unless the residual is free."""
        return self.form.nonnegative and (self.form.whitens_rows or self.form.limits_r)

    def prepare(self, matrix: WeightedMatrix) -> Reduction:
        traits = self.form.ridge_share, self.form.whitens_rows, self.form.r_in_matrix
        return reduce(matrix.A, matrix.weights, self.free, *traits)

    def init(self, reduction: Reduction, problem: L1Problem) -> SolverState:
        translation = user_problem.translate(self.form, reduction, problem)
        program = ReducedProgram(self.form, reduction, translation.target)
        r, y = self.form.zero_point(program, problem.b * reduction.rows / translation.unit)
        zero = Point(jnp.pad(r, (program.count, 0)), y)
        best = Candidate(zero, program.error_at(zero), jnp.array(True))
        start = jax.tree.map(jnp.zeros_like, zero)
        if self.admm:
            given = user_problem.to_program(program, translation.unit, problem.b, *problem.start)
            warm = jnp.isfinite(jnp.concatenate(given)).all() & jnp.any(given.y != 0)
            start, phase = select(warm, given, start), jnp.where(warm, _WARM, _ADMM)
            path = jax.eval_shape(lambda: interior.start(program, zero))
            path = jax.tree.map(jnp.zeros_like, path)
        else:
            phase = jnp.array(_INTERIOR)
            path = interior.start(program, Point(program.project(start.u)[0], start.y))
        done = (best.error <= _MARGIN * problem.tol) | ~self._valid(reduction, problem)
        done |= (problem.max_iterations <= 0) | (program.count == 0 and not self.form.r_in_matrix)
        counters = phase.astype(jnp.int32), jnp.int32(self._patience), jnp.int32(0)
        infeasible = translation.infeasible
        return SolverState(problem, translation, start, path, best, *counters, infeasible, done)

    def advance(self, reduction: Reduction, state: SolverState) -> SolverState:
        if reduction.matrix.size == 0:
            return state
        program = ReducedProgram(self.form, reduction, state.translation.target)
        tol = _MARGIN * state.problem.tol
        proposal = self._propose(program, state)
        path, iterations = proposal.path, state.iterations + proposal.steps
        error = program.error(path.point, path.miss, path.slopes)
        improved = error < state.best.error
        best = select(improved, Candidate(path.point, error, jnp.array(False)), state.best)

        # Far from the optimum the error says nothing about progress, for a while.
        far_off = (error > 0.1) & (iterations < 2 * MAX_ITERATIONS)
        patience = jnp.where(improved | far_off, self._patience, state.patience - 1)
        extra_steps = jnp.minimum(state.patience - 1, _EXTRA_STEPS)
        patience = jnp.where(best.error <= tol, extra_steps, patience)
        ends = (patience <= 0) | (iterations >= state.problem.max_iterations) | path.broken

        def finish_exactly() -> Candidate:
            polished = Candidate(*polish(program, proposal.guess, tol), jnp.array(True))
            return select(polished.error <= jnp.maximum(best.error, tol), polished, best)

        worth_polishing = ~state.done & (proposal.clear | ends | (error <= tol))
        best = rarely(worth_polishing, finish_exactly, lambda: best)
        # A ball's infeasibility is known from the start, but a box's only shows in the dual.
        separated = self.form.r_in_matrix and program.separates(path.point.y)
        if self._may_diverge:
            # A y that runs off slowly shows its direction sooner in its last step.
            whole = path.point.y, path.slopes
            step = whole[0] - state.path.point.y, whole[1] - state.path.slopes
            ray = select(program.is_ray(*whole), whole, step)
            diverged = program.is_ray(*ray) & ~(best.error <= tol)
            best = select(diverged, best._replace(point=best.point._replace(y=ray[0])), best)
            ends |= diverged
        return state._replace(
            path=path,
            best=best,
            phase=jnp.minimum(state.phase + 1, _INTERIOR),
            patience=patience,
            iterations=iterations,
            infeasible=state.infeasible | separated,
            done=(best.polished & (best.error <= tol)) | ends | separated,
        )

    def finish(self, reduction: Reduction, state: SolverState) -> Solution:
        problem, best = state.problem, state.best
        program = ReducedProgram(self.form, reduction, state.translation.target)
        u = self.form.repair(program, best.point.u, best.polished & (best.error <= problem.tol))
        x, dual = user_problem.to_user(
            program, state.translation.unit, problem.b, Point(u, best.point.y)
        )
        numbers, feasible, optimal = user_problem.check(self.form, reduction, problem, x, dual)
        if self.max_norm:
            numbers = (*numbers[:4], peak(problem.b - reduction.A @ x))
        valid = self._valid(reduction, problem)
        # The exact form drops dependent rows, so a contradiction among them shows only here.
        empty = jnp.all(reduction.A == 0, axis=1) & (problem.b == 0)
        dropped = jnp.sum(reduction.removed) > reduction.free_rank + jnp.sum(empty)
        suspect = state.infeasible | (dropped & ~feasible)
        infeasible = rarely(
            suspect, lambda: user_problem.is_out_of_reach(reduction, problem), lambda: suspect
        )
        if self._may_diverge:
            infeasible |= user_problem.proves_infeasible(self.form, reduction, problem, dual)
        failure = user_problem.reason_for_failing(
            valid, infeasible, state.iterations >= problem.max_iterations
        )
        status = jnp.where(valid & feasible & optimal, SolveStatus.SOLVED, failure)
        numbers = [jnp.where(valid, part, jnp.nan) for part in numbers]
        return Solution._make([*numbers, status.astype(jnp.int32), state.iterations])

    def _propose(self, program: ReducedProgram, state: SolverState) -> SupportGuess:
        if not self.admm:
            return by_interior_point(program, state.path)
        steps = jnp.where(jnp.any(state.start.y != 0), _WARM_ADMM_STEPS, _ADMM_STEPS)
        steps = jnp.minimum(steps, (state.problem.max_iterations + 1) // 2)
        return rarely(
            (state.phase != _INTERIOR) & ~state.done,
            lambda: by_admm(program, state.start, steps * (state.phase == _ADMM)),
            lambda: by_interior_point(program, state.path),
        )

    def _valid(self, reduction: Reduction, problem: L1Problem) -> Array:
        in_range = self.form.accepts(problem.level)
        return in_range & reduction.finite & jnp.isfinite(problem.b).all()


def plain_problem(A: Array, b: Array, level: Any, tol: Any = None) -> L1Problem:
    """A problem with no start, and the default limits."""
    tol = jnp.asarray(default_tolerance(A.dtype) if tol is None else tol, A.dtype)
    start = jnp.zeros_like(A[0]), jnp.zeros_like(b)
    return L1Problem(b, jnp.asarray(level, A.dtype), start, tol, tol, jnp.int32(MAX_ITERATIONS))


def solve_l1(
    A: Array,
    b: Array,
    *,
    free: int = 0,
    form: Form | None = None,
    level: Array | float = 0.0,
    tol: Array | float | None = None,
    admm: bool = True,
) -> Solution:
    """Solve one problem, in A's precision. x is the best point found, whatever the status.

    `free`, `form` and `admm` are static. The default form is the exact one.
    """
    solver = L1Solver(form or Exact(), free, admm)
    reduction = solver.prepare(WeightedMatrix(A))
    state = solver.init(reduction, plain_problem(A, b, level, tol))
    state = lax.while_loop(lambda s: ~s.done, lambda s: solver.advance(reduction, s), state)
    return solver.finish(reduction, state)
