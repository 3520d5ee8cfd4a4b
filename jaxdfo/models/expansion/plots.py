"""The two pictures of an expansion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdfo.models.expansion.indices import Indices
from jaxdfo.runtime.display import fit_fonts, literal, shortened

_MOST_SHOWN, _LONGEST_NAME = 20, 30


def draw_indices(
    ax: Any, names: Sequence[Any], first: Indices, total: Indices, success: bool
) -> Any:
    shown = np.argsort(-total.values, kind="stable")[:_MOST_SHOWN]
    places = np.arange(len(shown))
    for shift, label, indices in (-0.2, "total", total), (0.2, "alone", first):
        reach = np.abs(np.array(indices.interval(0.95)) - indices.values)[:, shown]
        whiskers = {"elinewidth": 1, "capsize": 2}
        shares = indices.values[shown]
        ax.barh(places + shift, shares, 0.4, xerr=reach, label=label, error_kw=whiskers)
    ax.set_yticks(places, [literal(shortened(str(names[j]), _LONGEST_NAME)) for j in shown])
    title = "Sobol indices" if success else "Sobol indices, not confirmed"
    title += f": the first {len(shown)} of {len(names)}" * (len(shown) < len(names))
    ax.set(title=title, xlabel="share of the variance, with 95% interval", xlim=(0, None))
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.legend(loc="lower right")
    return fit_fonts(ax)


def draw_left_out(ax: Any, values: np.ndarray, predictions: np.ndarray, error: float) -> Any:
    ax.scatter(values, predictions, s=12, linewidths=0, alpha=0.7, zorder=2)
    if (tested := np.isfinite(predictions)).any():
        ax.axline((values[tested].mean(),) * 2, slope=1, color="0.6", linewidth=1, zorder=1)
    title = f"Runs that were left out: error {error:.2g}"
    ax.set(title=title, xlabel="value", ylabel="prediction without that run")
    return ax
