"""The phase diagram."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdfo.runtime.figures import axes_or_new, literal
from jaxdfo.sample_law import gaussian_transition
from jaxdfo.studies.ensembles import ENSEMBLES
from jaxdfo.studies.experiment import Experiment

if TYPE_CHECKING:
    from jaxdfo.studies.study import Study


def title(experiment: Experiment) -> str:
    label = ENSEMBLES[experiment.ensemble].label
    return f"{label}, n = {experiment.n}, {experiment.pattern} pattern"


def plot_study(study: "Study", ax: Any) -> Any:
    from matplotlib import colormaps, colors

    ax = axes_or_new(ax)
    experiment = study._experiment
    down, across = np.argsort(study.samples), np.argsort(study.sparsity)
    sparsity = study.sparsity[across]
    x_edges, y_edges = _edges(sparsity), _edges(study.samples[down])
    # Without the scale's dark ends, black lines stay readable on every cell.
    shades = colors.ListedColormap(colormaps["RdYlBu"](np.linspace(0.17, 0.86, 256)))
    rates = study.rate[np.ix_(down, across)]
    mesh = ax.pcolormesh(x_edges, y_edges, rates, cmap=shades, vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="success rate")

    draw_transition(ax, study, 0.5, "fitted 50%", color="black", marker="o")
    draw_transition(ax, study, 0.95, "fitted 95%", color="black", marker="^", linestyle="--")
    draw_references(ax, experiment, x_edges[0], x_edges[-1])
    # Show the cost of full interpolation, unless that would squeeze the data into a strip.
    top = y_edges[-1]
    if top < 1.04 * experiment.width < y_edges[0] + 1.7 * (top - y_edges[0]):
        top = 1.04 * experiment.width
    ax.set(xlim=(x_edges[0], x_edges[-1]), ylim=(y_edges[0], top))
    fewest, most = np.min(study.trials), np.max(study.trials)
    each = f"{most:,}" if fewest == most else f"up to {most:,}"
    label_axes(ax, experiment, f"{title(experiment)}, {each} trials per cell")
    return ax


def draw_transition(ax: Any, study: "Study", probability: float, label: str, **style: Any) -> None:
    order = np.argsort(study.sparsity)
    middle, low, high = (part[order] for part in study.transition(probability))
    if np.isnan(middle).all():
        return
    low, high = np.clip([low, high], study.samples.min(), study.samples.max())
    ax.errorbar(
        study.sparsity[order],
        middle,
        yerr=[middle - low, high - middle],
        label=label,
        markersize=3.5,
        linewidth=1.1,
        capsize=2.5,
        **style,
    )


def draw_references(ax: Any, experiment: Experiment, left: float, right: float) -> None:
    sparsity = np.linspace(max(left, 0), min(right, experiment.penalised), 100)
    curve = [gaussian_transition(experiment.penalised, experiment.free, h) for h in sparsity]
    ax.plot(sparsity, curve, color="#7b1fa2", linewidth=1.4, label="Gaussian theory, 50%")
    label = f"full interpolation: {experiment.width:,}"
    ax.axhline(experiment.width, color="0.15", linestyle=":", linewidth=1.4, label=label)


def label_axes(ax: Any, experiment: Experiment, heading: str) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set(xlabel="nonzero Hessian entries, $h$", ylabel="samples, $p$")
    ax.set_title(literal(heading), fontsize="medium")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.legend(loc="lower right", fontsize="small", framealpha=0.92)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
