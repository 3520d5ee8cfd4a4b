"""What a minimisation returns, and the picture of its progress."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.optimizer.method import Report, RunStatus
from jaxdfo.models.quadratic import Quadratic, plot_pattern
from jaxdfo.optimize.problem import Problem
from jaxdfo.runtime import checks
from jaxdfo.runtime.display import axes_or_new, describe, literal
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
}


class History(NamedTuple):
    """Every evaluation, in order. A compiled run pads both fields with NaN up to `max_evals`.

    Attributes:
        points: Like x0, with one more axis in front.
        values: What the function returned, or NaN where it raised and was skipped.
    """

    points: Any
    values: Any


class Result(NamedTuple):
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

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    model: Quadratic
    history: Any
    interactions: Any

    @property
    def message(self) -> str:
        return describe(self.status, MESSAGES)

    def plot(
        self, ax: Any = None, *, minimum: float | None = None, label: str | None = None
    ) -> Any:
        """Draw the values against the evaluations, with the best so far, and return the axes.

        Args:
            minimum: The true minimum, if it is known: the plot then shows the distance to it.
            label: The run's name in the legend, to compare several runs on one axes.
        """
        self._require_one_run()
        if self.history is None:
            raise ValueError("this result has no history to plot: run with history=True")
        values = np.asarray(self.history.values, float)[: int(self.nfev)]
        return plot_convergence(values, ax, minimum, label)

    def plot_interactions(self, ax: Any = None, *, names: Sequence[Any] | None = None) -> Any:
        """Draw which variables were found to interact, and return the axes."""
        self._require_one_run()
        names = list(self.x.keys()) if names is None and hasattr(self.x, "iloc") else names
        return plot_pattern(self.interactions, ax, names=names)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, int | np.ndarray | jax.Array):
            return f"Result{tuple(self)!r}"
        shown = [f"{name}={getattr(self, name)!r}" for name in self._fields[:6]]
        return (
            "Result(\n"
            + "".join(f"    {line},\n" for line in [*shown, f"message={self.message!r}"])
            + ")"
        )

    def _require_one_run(self) -> None:
        if np.ndim(self.status):
            raise ValueError(
                f"this is a batch of results, of shape {np.shape(self.status)}: "
                "pick one with jax.tree.map(lambda field: field[index], result)"
            )


class Outcome(NamedTuple):
    """What a driver knows at the end, over the free variables."""

    point: Any
    value: Any
    nfev: Any
    nit: Any
    status: Any
    report: Report


def assemble(problem: Problem, outcome: Outcome, history: History | None) -> Result:
    """The result in the user's terms, given a history over all the variables."""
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

    model = Quadratic(
        real(problem.expand(report.center, problem.x0)),
        real(report.value),
        real(problem.expand(report.gradient, 0)),
        real(square(report.hessian, 0)),
    )
    if not is_traced(status):
        outcome = outcome._replace(nfev=int(outcome.nfev), nit=int(outcome.nit))
        status = int(status)
    return Result(
        layout.unflatten(problem.expand(outcome.point, problem.x0)),
        real(outcome.value),
        outcome.nfev,
        outcome.nit,
        (status >= RunStatus.CONVERGED) & (status <= RunStatus.PRECISION),
        status,
        model,
        history and History(layout.unflatten(history.points), real(history.values)),
        square(report.interactions, False),
    )


# Positive values that span less than this factor are clearer on a linear axis.
_LOG_SPAN = 30
# On a linear axis, values this many times the usual range above the rest are cut off.
_WILD = 3


def plot_convergence(values: np.ndarray, ax: Any, minimum: float | None, label: str | None) -> Any:
    from matplotlib import ticker

    floor = 0.0 if minimum is None else checks.real("minimum", minimum)
    ax = axes_or_new(ax)
    failed, counts = ~np.isfinite(values), np.arange(1, len(values) + 1)
    heights = np.where(failed, np.nan, values - floor)
    best = np.fmin.accumulate(heights)
    name = "best so far" if label is None else literal(str(label))
    (line,) = ax.step(counts, best, where="post", linewidth=2, label=name)

    def mark(places: Any, levels: Any, marker: str, meaning: str, **style: Any) -> None:
        shown = meaning if label is None else None
        ax.plot(places, levels, marker, color=line.get_color(), label=shown, **style)

    mark(counts, heights, ".", "evaluation", alpha=0.3, markersize=6, markeredgewidth=0)
    if failed.any():
        along_the_top = {"transform": ax.get_xaxis_transform(), "markersize": 4}
        mark(counts[failed], np.full(failed.sum(), 0.98), "x", "failed", **along_the_top)
    _choose_scale(ax, heights[~failed], signed=minimum is None)
    ax.set(xlabel="evaluations", ylabel="value" if minimum is None else "value − minimum")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.25)
    ax.legend(loc="lower left" if ax.get_yscale() == "log" else "center right")
    return ax


def _choose_scale(ax: Any, heights: np.ndarray, signed: bool) -> None:
    positive = heights[heights > 0]
    if len(positive) == 0:
        return
    if signed and heights.min() < 0:
        low, high = heights.min(), max(heights[0], np.quantile(heights, 0.9))
        if heights.max() - low > _WILD * (high - low) > 0:
            ax.set_ylim(low - (high - low) / 20, high + (high - low) / 2)
    elif not signed or positive.max() / _LOG_SPAN > positive.min():
        ax.set_yscale("log")
