"""What a minimisation returns."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.optimizer.method import Report, RunStatus
from jaxdfo.models.quadratic import Quadratic, plot_pattern
from jaxdfo.optimize.convergence import plot_convergence, plot_violations
from jaxdfo.optimize.outputs import CONSTRAINTS, RESIDUALS
from jaxdfo.optimize.problem import Problem
from jaxdfo.runtime.display import describe
from jaxdfo.runtime.precision import is_traced

MESSAGES: dict[int, str] = {
    RunStatus.RUNNING: "Not finished: there are more points to evaluate.",
    RunStatus.CONVERGED: "Converged: no lower point was found nearby.",
    RunStatus.SMALL_GRADIENT: "Converged: the model's gradient is below gtol.",
    RunStatus.SMALL_RADIUS: "Converged: the trust region has shrunk to min_radius.",
    RunStatus.TARGET: "Reached the target value.",
    RunStatus.NOISE: "Converged to the level of the noise. To go further, lower the noise.",
    RunStatus.PRECISION: "Converged as far as the precision of x and of the function's values "
    "allows. If they are float32, use float64 to go further.",
    RunStatus.BUDGET: "Used all max_evals evaluations before converging. Raise max_evals: "
    "with a checkpoint, the run carries on.",
    RunStatus.CALLBACK: "Stopped by the callback.",
    RunStatus.STALLED: "Stalled at a point that is not confirmed as a minimum. The function may be "
    "noisy, kinked or failing there: state its noise, or add bounds, and restart from x.",
    RunStatus.UNBOUNDED: "The function seems unbounded below. Check its sign, or add bounds.",
    RunStatus.FAILED_START: "The function failed at x0, or gave NaN or infinity there. "
    "Start from a point where it is finite.",
    RunStatus.INFEASIBLE: "No point was found that meets the constraints, and x violates them "
    "least. Check that they can all hold, or start from another x0.",
}
_LEVEL = (
    " But every value was the same: check that the function uses x, and that it has not "
    "underflowed or saturated at x0."
)
# The Jacobian is known to about this, so a smaller share of it may as well be zero.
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
        return describe(self.status, MESSAGES) + _LEVEL * self._saw_one_value()

    def _saw_one_value(self: Any) -> bool:
        if self.history is None or is_traced(self) or np.ndim(self.status) or not self.success:
            return False
        seen = [np.asarray(part)[: int(self.nfev)] for part in self.history[1:]]
        return len(seen[0]) > 1 and all(np.all(part == part[0]) for part in seen)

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
        names = [*self._fields[:6], *{"maxcv"}.intersection(self._fields), "message"]
        return f"{kind}(\n" + "".join(f"    {n}={getattr(self, n)!r},\n" for n in names) + ")"

    def _require_one_run(self: Any) -> None:
        if np.ndim(self.status):
            raise ValueError(
                f"this is a batch of results, of shape {np.shape(self.status)}: "
                "pick one with jax.tree.map(lambda field: field[index], result)"
            )


class _Interacting(_Reporting):
    __slots__ = ()

    def plot_interactions(self: Any, ax: Any = None, *, names: Sequence[Any] | None = None) -> Any:
        """Draw which variables were found to interact, and return the axes."""
        self._require_one_run()
        names = list(self.x.keys()) if names is None and hasattr(self.x, "iloc") else names
        return plot_pattern(self.interactions, ax, names=names)


class _Found(NamedTuple):
    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    model: Quadratic
    history: Any
    interactions: Any


class Result(_Interacting, _Found):
    """The outcome of `minimize` or of an `Optimizer`.

    Attributes:
        x: The best point evaluated, of x0's kind; x0 if no value was finite.
        fun: Its value; NaN if no value was finite.
        nfev: Evaluations, failed ones and those from a checkpoint included.
        nit: Points chosen after the initial ones.
        success: A convergence test passed, or the target was reached.
        status: Why the run stopped, as a number. `message` says it in words.
        model: The last `Quadratic`, over the flattened x; NaN if none was fitted.
        history: A `History`, or None with `history=False`.
        interactions: Shape (n, n): true for the pairs of variables that were found to interact.
    """

    __slots__ = ()


_Constrained: Any = collections.namedtuple("_Constrained", [*_Found._fields, "maxcv"])  # type: ignore[misc]


class ConstrainedResult(_Interacting, _Constrained):
    """A `Result` under constraints. `x` is the best feasible point, or else the least infeasible.

    Attributes:
        history: A `ConstrainedHistory`, or None.
        maxcv: The largest violation of a constraint at x.
    """

    __slots__ = ()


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


class LeastSquaresResult(_Reporting, _LeastSquaresFields):
    """The outcome of `least_squares`. The other fields are those of `Result`.

    Attributes:
        cost: Half the sum of the squares of the residuals at x. `history.values` holds costs too.
        fun: The m residuals at x.
        jac: Shape (m, n): their model's Jacobian there, over the flattened x.
        covariance: (JᵀJ)⁻¹·2·cost/(m − n). NaN without success, if m ≤ n, or if J is singular.
    """

    __slots__ = ()


class Outcome(NamedTuple):
    """What a driver knows at the end, over the free variables."""

    point: Any
    value: Any
    outputs: Any
    violation: Any
    nfev: Any
    nit: Any
    status: Any
    report: Report


class Trail(NamedTuple):
    """A driver's history, over all the variables."""

    points: Any
    values: Any
    violations: Any
    excess: Any


def assemble(problem: Problem, outcome: Outcome, trail: Trail | None) -> Any:
    """The result in the user's terms."""
    layout, report, status = problem.layout, outcome.report, outcome.status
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
    x = layout.unflatten(problem.expand(outcome.point, problem.x0))
    common = x, real(outcome.value), outcome.nfev, outcome.nit, success, status
    history: Any = trail and History(layout.unflatten(trail.points), real(trail.values))
    if problem.outputs.kind == RESIDUALS:
        covariance = square(_covariance(report.jacobian, outcome.value, success), 0)
        fitted = outcome.outputs, problem.expand(report.jacobian, 0), covariance
        return LeastSquaresResult._make([*common, *map(real, fitted), history])
    model = Quadratic(
        real(problem.expand(report.center, problem.x0)),
        real(report.value),
        real(problem.expand(report.gradient, 0)),
        real(square(report.hessian, 0)),
    )
    interactions = square(report.interactions, False)
    if problem.outputs.kind != CONSTRAINTS:
        return Result._make([*common, model, history, interactions])
    if trail:
        history = ConstrainedHistory._make([*history, real(trail.violations), trail.excess == 0])
    return ConstrainedResult._make([*common, model, history, interactions, real(outcome.violation)])


def _covariance(jacobian: Any, cost: Any, success: Any) -> Any:
    library: Any = jnp if is_traced(jacobian) else np
    m, n = jacobian.shape
    sizes = library.linalg.norm(jacobian, axis=0)
    usable = success & (sizes > 0).all() & library.isfinite(sizes).all()
    if m <= n or (library is np and not usable):
        return library.full((n, n), library.nan)
    _, singular, axes = library.linalg.svd(jacobian / sizes, full_matrices=False)
    root = axes / library.maximum(singular, _SINGULAR)[:, None] / sizes
    usable &= singular[-1] > _SINGULAR
    return library.where(usable, root.T @ root * (2 * cost / (m - n)), library.nan)
