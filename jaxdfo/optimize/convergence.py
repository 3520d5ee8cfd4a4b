"""The picture of a run's progress."""

from typing import Any

import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.runtime.display import axes_or_new, fit_fonts, literal

# Positive values that span less than this factor are clearer on a linear axis.
_LOG_SPAN = 30
# On a linear axis, values this many times the usual range above the rest are cut off.
_WILD = 3


def plot_convergence(
    values: np.ndarray, ax: Any, minimum: float | None, label: str | None, feasible: Any = True
) -> Any:
    from matplotlib import ticker

    floor = 0.0 if minimum is None else checks.real("minimum", minimum)
    ax = axes_or_new(ax)
    failed, counts = ~np.isfinite(values), np.arange(1, len(values) + 1)
    heights = np.where(failed, np.nan, values - floor)
    best = np.fmin.accumulate(np.where(feasible, heights, np.nan))
    name = "best so far" if label is None else literal(str(label))
    (line,) = ax.step(counts, best, where="post", linewidth=2, label=name)

    def mark(places: Any, levels: Any, marker: str, meaning: str, **style: Any) -> None:
        shown = meaning if label is None else None
        ax.plot(places, levels, marker, color=line.get_color(), label=shown, **style)

    dots = np.where(feasible, heights, np.nan)
    mark(counts, dots, ".", "evaluation", alpha=0.3, markersize=6, markeredgewidth=0)
    if not np.all(feasible):
        rings = np.where(feasible, np.nan, heights)
        mark(counts, rings, "o", "infeasible", alpha=0.5, markersize=4, markerfacecolor="none")
    if failed.any():
        along_the_top = {"transform": ax.get_xaxis_transform(), "markersize": 4}
        mark(counts[failed], np.full(failed.sum(), 0.98), "x", "failed", **along_the_top)
    _choose_scale(ax, heights[~failed], signed=minimum is None)
    ax.set(xlabel="evaluations", ylabel="value" if minimum is None else "value − minimum")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.25)
    ax.legend(loc="lower left" if ax.get_yscale() == "log" else "center right")
    return fit_fonts(ax)


def plot_violations(violations: np.ndarray, ax: Any) -> None:
    """On a second axis, at the right."""
    if not (violations > 0).any():
        return
    twin, colour = ax.twinx(), "tab:red"
    shown = np.where(violations > 0, violations, np.nan)
    twin.semilogy(np.arange(1, len(shown) + 1), shown, "+", color=colour, alpha=0.6, markersize=5)
    twin.set_ylabel("largest violation (+)", color=colour)
    twin.tick_params(axis="y", colors=colour)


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
