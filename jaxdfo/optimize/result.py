"""What a minimisation returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.optimizer.confirm.verdict import Findings
from jaxdfo.kernels.optimizer.method import Report
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.models.quadratic import Quadratic, plot_pattern
from jaxdfo.optimize import messages
from jaxdfo.optimize.convergence import plot_convergence, plot_violations
from jaxdfo.optimize.outputs import CONSTRAINTS, RESIDUALS
from jaxdfo.optimize.problem import Problem
from jaxdfo.runtime.precision import is_traced

# A model's Jacobian is known to about this, so a smaller share of it may as well be zero.
_SINGULAR = 1e-7


class History(NamedTuple):
    """Every evaluation, in order. A compiled run pads both fields with NaN up to `max_evals`.

    Attributes:
        points: Like x0, with one more axis in front.
        values: What the function returned, or NaN where it raised and was skipped.
    """

    points: Any
    values: Any


class ConstrainedHistory(NamedTuple):
    """A `History` with each point's largest violation, and whether that counts as feasible."""

    points: Any
    values: Any
    violations: Any
    feasible: Any


class _Reporting:
    """What every kind of result can do. Its first six fields are the ones worth printing."""

    __slots__ = ()

    @property
    def message(self: Any) -> str:
        return messages.message(self)

    def plot(
        self: Any, ax: Any = None, *, minimum: float | None = None, label: str | None = None
    ) -> Any:
        """Draw the values against the evaluations, with the best so far, and return the axes.

        Args:
            minimum: The true minimum, if it is known: the plot then shows the distance to it.
            label: The run's name in the legend, to compare several runs on one axes.
        """
        self._require_one_run()
        if self.history is None:
            raise ValueError("this result has no history to plot: run with history=True")
        values, *limits = (np.asarray(part)[: int(self.nfev)] for part in self.history[1:])
        ax = plot_convergence(values.astype(float), ax, minimum, label, *limits[1:])
        if limits and label is None:
            plot_violations(limits[0], ax)
        return ax

    def __repr__(self: Any) -> str:
        kind = type(self).__name__
        if is_traced(self) or not isinstance(self.status, int | np.ndarray | jax.Array):
            return f"{kind}{tuple(self)!r}"
        is_constrained = np.size(getattr(self, "constraint_values", ())) > 0
        names = [*self._fields[:6], *["maxcv"] * is_constrained, "message"]
        return f"{kind}(\n" + "".join(f"    {n}={getattr(self, n)!r},\n" for n in names) + ")"

    def _require_one_run(self: Any) -> None:
        if np.ndim(self.status):
            raise ValueError(
                f"this is a batch of results, of shape {np.shape(self.status)}: "
                "pick one with jax.tree.map(lambda field: field[index], result)"
            )


class _ResultFields(NamedTuple):
    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    model: Quadratic
    history: Any
    interactions: Any
    maxcv: Any = 0.0
    active_mask: Any = None
    doubts: Any = None
    constraint_values: Any = ()
    multipliers: Any = ()


class Result(_Reporting, _ResultFields):
    """The outcome of `minimize` or of an `Optimizer`.

    Attributes:
        x: The best point evaluated, of x0's kind; x0 if no value was finite. Under constraints it
            is the best feasible point, or else the least infeasible.
        fun: Its value; NaN if no value was finite.
        nfev: Evaluations, failed ones and those from a checkpoint included.
        nit: Points chosen after the initial ones.
        success: Fresh evaluations confirmed a minimum, or the target was reached.
        status: Why the run stopped, as a number. `message` says it in words.
        model: The last `Quadratic`, over the flattened x; NaN if none was fitted.
        history: A `History`, or None with `history=False`. Under constraints it also has each
            point's largest violation, as `violations`, and whether that counts as `feasible`.
        interactions: Shape (n, n): true for the pairs of variables that were found to interact.
        maxcv: The largest violation of a constraint at x, or 0.
        active_mask: Shape (n,): −1 for a variable on its lower bound, 1 on its upper, and else 0.
        doubts: Shape (n,): what the confirmation found amiss along each variable, or 0. `message`
            says it in words.
        constraint_values: Each constraint at x: those of `constraint_bounds`, then `constraints`.
        multipliers: For each, the rate at which the minimum changes with its limit. That is
            positive at a lower limit, negative at an upper one, and zero where it does not bind.
    """

    __slots__ = ()

    def plot_interactions(self, ax: Any = None, *, names: Sequence[Any] | None = None) -> Any:
        """Draw which variables were found to interact, and return the axes."""
        self._require_one_run()
        names = list(self.x.keys()) if names is None and hasattr(self.x, "iloc") else names
        return plot_pattern(self.interactions, ax, names=names)


ConstrainedResult = Result


class _LeastSquaresFields(NamedTuple):
    x: Any
    cost: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    fun: Any
    jac: Any
    covariance: Any
    history: Any
    active_mask: Any = None
    doubts: Any = None


class LeastSquaresResult(_Reporting, _LeastSquaresFields):
    """The outcome of `least_squares`. The other fields are those of `Result`.

    Attributes:
        cost: Half the sum of the squares of the residuals at x. `history.values` holds costs too.
        fun: The m residuals at x.
        jac: Shape (m, n): their Jacobian there, over the flattened x.
        covariance: (JᵀJ)⁻¹·2·cost/(m − n). NaN without success, if m ≤ n, or if J is singular or
            could not be checked. `message` then says which.
    """

    __slots__ = ()


class Outcome(NamedTuple):
    """What a driver knows at the end, over the free variables. Only `point` is in the user's."""

    point: Any
    value: Any
    outputs: Any
    violation: Any
    nfev: Any
    nit: Any
    status: Any
    report: Report
    findings: Findings | None  # None if no confirmation is under way or done


class Trail(NamedTuple):
    """A driver's history, over all the variables."""

    points: Any
    values: Any
    violations: Any
    excess: Any


def assemble(problem: Problem, outcome: Outcome, trail: Trail | None) -> Any:
    """The result in the user's terms."""
    layout, status = problem.layout, outcome.status
    scale = problem.scale(outcome.report.center.dtype)
    report, library = scale.report(outcome.report), _library(outcome)
    kinds = [leaf.dtype for leaf in layout.leaves if leaf.is_jax]

    def real(array: Any) -> Any:
        if is_traced(array):
            return array.astype(jnp.result_type(*kinds, float))
        if not kinds:
            return np.array(array, float)[()]
        with np.errstate(over="ignore"):
            return jnp.asarray(np.array(array, jnp.result_type(*kinds)))

    def square(matrix: Any, rest: Any) -> Any:
        return problem.expand(problem.expand(matrix, rest).T, rest)

    if not is_traced(status):
        outcome = outcome._replace(nfev=int(outcome.nfev), nit=int(outcome.nit))
        status = int(status)
    success = (status >= RunStatus.CONVERGED) & (status <= RunStatus.PRECISION)
    whole = problem.expand(outcome.point, problem.x0)
    x, value = layout.unflatten(whole), real(outcome.value)
    common = x, value, outcome.nfev, outcome.nit, success, status
    history: Any = trail and History(layout.unflatten(trail.points), real(trail.values))

    findings = outcome.findings
    # A run that ends for another reason while it is being confirmed has no verdict to explain.
    is_judged = (success & (status != RunStatus.TARGET)) | (status == RunStatus.STALLED)
    is_judged = findings is not None and findings.complete & is_judged
    doubts = library.where(is_judged, findings.doubts if findings else 0, 0 * problem.free)
    on_upper = library.where(whole >= problem.upper, 1, 0)
    on_bound = library.where(whole <= problem.lower, -1, on_upper)
    remarks = on_bound, problem.expand(doubts, 0)

    if problem.outputs.kind == RESIDUALS:
        jacobian, inverse = report.jacobian, _inverse_gram(report.jacobian)
        if findings:
            stretch = scale.stretch(outcome.point)
            jacobian = library.where(is_judged, findings.jacobian / stretch, jacobian)
            checked = findings.inverse * stretch * stretch[:, None]
            inverse = library.where(is_judged, checked, inverse)
        m, n = jacobian.shape
        # Without a confirmation, a success is either the target or residuals of zero.
        has_errors = success & (status != RunStatus.TARGET) & (m > n)
        covariance = library.where(has_errors, inverse * 2 * outcome.value / max(m - n, 1), np.nan)
        fitted = outcome.outputs, problem.expand(jacobian, 0), square(covariance, 0)
        return LeastSquaresResult._make([*common, *map(real, fitted), history, *remarks])
    center, gradient = problem.expand(report.center, problem.x0), problem.expand(report.gradient, 0)
    model = Quadratic(*map(real, (center, report.value, gradient, square(report.hessian, 0))))
    interactions = square(report.interactions, False)
    multipliers = outcome.outputs[1:]  # Without constraints this is empty.
    if problem.outputs.kind == CONSTRAINTS:
        multipliers = library.where(is_judged, (findings or report).multipliers, report.multipliers)
        if trail:
            violations = real(trail.violations), trail.excess == 0
            history = ConstrainedHistory(history.points, history.values, *violations)
    limits = real(outcome.outputs[1:]), real(multipliers)
    return Result(*common, model, history, interactions, real(outcome.violation), *remarks, *limits)


def _library(arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


def _inverse_gram(jacobian: Any) -> Any:
    """(JᵀJ)⁻¹, or NaN if J is singular."""
    library, (m, n) = _library(jacobian), jacobian.shape
    with np.errstate(all="ignore"):
        sizes = library.linalg.norm(jacobian, axis=0)
        usable = (sizes > 0).all() & library.isfinite(sizes).all()
        if m <= n or (library is np and not usable):
            return library.full((n, n), library.nan)
        _, singular, axes = library.linalg.svd(jacobian / sizes, full_matrices=False)
        root = axes / library.maximum(singular, _SINGULAR)[:, None] / sizes
        return library.where(usable & (singular[-1] > _SINGULAR), root.T @ root, library.nan)
