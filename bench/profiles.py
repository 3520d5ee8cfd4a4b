"""Summaries of what several optimisers spent on the same problems.

A cost is a number of evaluations, and infinity for a problem that was not solved.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench.common import IMAGES


def evaluations_to(values: np.ndarray, target: float) -> float:
    """How many evaluations it took to see a value at or below the target."""
    hits = np.flatnonzero(values <= target)
    return float(hits[0] + 1) if len(hits) else np.inf


def mean_ratio(costs: ArrayLike, others: ArrayLike, budgets: ArrayLike) -> float:
    """The geometric mean of costs / others, where a failure counts as the whole budget."""
    ratios = np.minimum(costs, budgets) / np.minimum(others, budgets)
    return float(np.exp(np.mean(np.log(ratios))))


def data_profile(ax: Any, costs: Mapping[str, ArrayLike], sizes: ArrayLike, limit: float) -> None:
    """The share of problems solved within a budget, in units of n + 1 evaluations."""
    _draw(ax, {name: np.divide(cost, np.add(sizes, 1)) for name, cost in costs.items()}, limit)
    ax.set_xlabel("evaluations / (n + 1)")


def performance_profile(ax: Any, costs: Mapping[str, ArrayLike], limit: float = 32) -> None:
    """The share of problems solved within a multiple of the best optimiser's cost."""
    best = np.min([np.asarray(cost) for cost in costs.values()], axis=0)
    best = np.where(np.isfinite(best), best, 1)
    _draw(ax, {name: np.divide(cost, best) for name, cost in costs.items()}, limit)
    ax.set_xlabel("evaluations / the fewest that any needed")


def _draw(ax: Any, costs: Mapping[str, np.ndarray], limit: float) -> None:
    for name, cost in costs.items():
        corners = np.concatenate([[1], np.sort(cost[(cost > 1) & (cost < limit)]), [limit]])
        ax.step(corners, np.mean(cost <= corners[:, None], axis=1), where="post", label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, limit), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.grid(alpha=0.3)


def _thirds(count: int) -> dict[str, np.ndarray]:
    aside = np.arange(count) % 3 == 2
    return {"Kept aside": aside, "Tuning": ~aside}


def comparison(costs: Mapping[str, np.ndarray], budgets: ArrayLike) -> list[list[Any]]:
    """A table of the first optimiser against each of the others."""
    (_, ours), *peers = costs.items()
    rows: list[list[Any]] = [["Problems", "Against", "Mean", "Median", "Losses", "Solved", "By it"]]
    for part, chosen in (_thirds(len(ours)) | {"All": np.ones(len(ours), bool)}).items():
        for name, theirs in peers:
            ratios = (np.minimum(ours, budgets) / np.minimum(theirs, budgets))[chosen]
            figures = f"{mean_ratio(ratios, 1, np.inf):.2f}", f"{np.median(ratios):.2f}"
            solved = (np.isfinite(spent[chosen]).sum() for spent in (ours, theirs))
            rows.append([f"{part}, {chosen.sum()}", name, *figures, np.sum(ratios > 1), *solved])
    return rows


def draw_thirds(costs: Mapping[str, np.ndarray], sizes: ArrayLike, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, (part, chosen) in zip(figure.subplots(1, 2), _thirds(len(sizes)).items(), strict=True):
        data_profile(ax, {k: v[chosen] for k, v in costs.items()}, np.array(sizes)[chosen], 128)
        ax.set_title(part)
    ax.legend(loc="lower right")
    figure.savefig(IMAGES / file, dpi=90)
