"""Independent trials that are solved, and succeed if the solution is near the planted x.

No proof decides a trial with noise, with the Frobenius model, or with the user's signal or `tol`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdfo.kernels.fitting.interpolation import least_frobenius
from jaxdfo.kernels.l1.solve.forms import Ball, Exact
from jaxdfo.kernels.l1.solve.problem import L1Problem, SolveStatus, WeightedMatrix
from jaxdfo.kernels.l1.solve.reduction import Reduction
from jaxdfo.kernels.l1.solve.solver import L1Solver, SolverState, plain_problem
from jaxdfo.kernels.linalg import norm
from jaxdfo.recovery.recover import recover
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.solver import DirectSolver, Generated, Solver
from jaxdfo.studies.design.on_device import TrialRecipe
from jaxdfo.studies.kinds import planning
from jaxdfo.studies.kinds.independent import Independent, TrialResults
from jaxdfo.studies.kinds.kind import Block
from jaxdfo.studies.store.tallies import TallyTable, root_mean_square

# A larger finite error counts as this, so that the sum of the squares stays finite.
LARGEST_ERROR = 1e100

_least_frobenius = compiled(least_frobenius, static=1)


class Measured(NamedTuple):
    """How near a solver came to x, in one trial or in each of several."""

    error: Any  # ‖x̂ - x‖₂, which is NaN or infinite if the solver diverged
    size: Any  # ‖x‖₂
    done: Any  # Whether x̂ is known to solve its problem.


class Solved(Independent):
    def judge_on_device(self, block: Block) -> TrialResults:
        experiment = self.experiment
        recipe = TrialRecipe.of(experiment, block.shape.rows)
        solver: Solver | DirectSolver = DrawnFrobenius(recipe)
        if experiment.model == "l1":
            solver = DrawnRecovery(recipe, noisy=experiment.noise > 0)
        sizes = planning.batch_sizes(experiment, block.shape, "float64")
        return self.judged(Measured(*self.solve_listed(solver, sizes, block.segments)))

    def judge_on_host(self, block: Block) -> TrialResults:
        A, x, free, b, allowed = self.draw_on_host(block)
        if self.experiment.model == "frobenius":
            found = np.array([_least_frobenius(free, *both) for both in zip(A, b, strict=True)])
            done = np.ones(len(x), bool)
        else:
            nonnegative, labels = self.experiment.nonnegative, self.experiment.labels
            options: Any = {"free": free, "nonnegative": nonnegative, "groups": labels}
            result = recover(A, b, max_residual=allowed, **options)
            found, done = result.x, result.success
        errors, sizes = np.linalg.norm([found - x, x], axis=2)
        return self.judged(Measured(errors, sizes, done))

    def judged(self, found: Measured) -> TrialResults:
        diverged = ~np.isfinite(found.error)
        error = np.where(diverged, np.inf, np.minimum(found.error, LARGEST_ERROR))
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = np.where(error == 0, 0, error / found.size)
        success = self.experiment.is_near(error, found.size) & found.done
        squared = np.where(diverged, 0, error**2)
        return TrialResults(success, ~found.done, False, squared, diverged, relative)

    def errors(self, table: TallyTable) -> np.ndarray:
        return root_mean_square(table.arrays)


class _PreparedTrial(NamedTuple):
    reduction: Reduction
    problem: L1Problem
    x: Array


@dataclass(frozen=True)
class DrawnRecovery:
    """A solver for the batch driver that draws each trial, and solves it as `recover` would."""

    recipe: TrialRecipe
    noisy: bool

    @property
    def _solver(self) -> L1Solver:
        experiment = self.recipe.experiment
        form = (Ball if self.noisy else Exact)(experiment.nonnegative)
        return L1Solver(form, experiment.unpenalised)

    def prepare(self, place: Generated) -> _PreparedTrial:
        A, x, _, b, allowed = self.recipe.whole_trial(place)
        reduction = self._solver.prepare(WeightedMatrix(A))
        return _PreparedTrial(reduction, plain_problem(A, b, allowed), x)

    def init(self, trial: _PreparedTrial, _: Any) -> SolverState:
        return self._solver.init(trial.reduction, trial.problem)

    def advance(self, trial: _PreparedTrial, state: SolverState) -> SolverState:
        return self._solver.advance(trial.reduction, state)

    def finish(self, trial: _PreparedTrial, state: SolverState) -> Measured:
        found = self._solver.finish(trial.reduction, state)
        return Measured(norm(found.x - trial.x), norm(trial.x), found.status == SolveStatus.SOLVED)


@dataclass(frozen=True)
class DrawnFrobenius:
    """The same by least squares, which needs no iteration, so all the work is in `prepare`."""

    recipe: TrialRecipe

    def prepare(self, place: Generated) -> Measured:
        A, x, free, b, _ = self.recipe.whole_trial(place)
        return Measured(norm(least_frobenius(free, A, b) - x), norm(x), jnp.array(True))

    def solve(self, measured: Measured, _: Any) -> Measured:
        return measured
