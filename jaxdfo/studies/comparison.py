"""Several studies in one picture."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdfo.runtime.display import axes_or_new, literal
from jaxdfo.studies import plots
from jaxdfo.studies.study import Study

# One for each sparsity. With more sparsities than these, curves of success give way to transitions.
_LINES = ("-", "--", ":")
_MARKERS = "os^Dv<>P"


def plot_comparison(studies: Iterable[Study] | Mapping[str, Study], ax: Any = None) -> Any:
    """Draw several studies together, and return the axes.

    Noisy studies that differ only in their noise show the error against the noise. Otherwise, up
    to three sparsities show success against samples, and more show each study's 50% transition.

    Args:
        studies: A list, labelled by what differs between them, or a dict from label to study.
    """
    listed = list(studies.values() if isinstance(studies, Mapping) else studies)
    if not listed or not all(isinstance(study, Study) for study in listed):
        raise TypeError(f"studies={studies!r} is not a list of studies: pass results of sweep")
    heading, labels = _common_and_own(listed)
    labelled = list(
        zip(map(str, studies) if isinstance(studies, Mapping) else labels, listed, strict=True)
    )
    ax = axes_or_new(ax)
    sparsities = sorted({int(h) for study in listed for h in study.sparsity})
    if len(listed) > 1 and all(label.startswith("noise") and "," not in label for label in labels):
        _draw_errors(ax, sorted(listed, key=lambda study: study.noise))
    elif len(sparsities) <= len(_LINES):
        _draw_rates(ax, labelled, sparsities)
    else:
        _draw_transitions(ax, labelled)
        heading = ", ".join(filter(None, ["50% success", heading]))
    plots.set_title(ax, heading)
    return ax


def _common_and_own(studies: list[Study]) -> tuple[str, list[str]]:
    titles = [study._experiment.title().split(", ") for study in studies]
    if len({study.model for study in studies}) > 1:
        titles = [t + ["ℓ1"] * (s.model == "l1") for t, s in zip(titles, studies, strict=True)]
    common = [part for part in titles[0] if all(part in title for title in titles)]
    own = [", ".join(part for part in title if part not in common) for title in titles]
    if len({study.seed for study in studies}) > 1 and len(set(own)) < len(own):
        own = [f"{label} seed {s.seed}".strip() for label, s in zip(own, studies, strict=True)]
    return ", ".join(common), [label or "plain" for label in own]


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)]}


def _draw_rates(ax: Any, labelled: list[tuple[str, Study]], sparsities: list[int]) -> None:
    handles, labels = [], []
    for index, (label, study) in enumerate(labelled):
        low, high = study.interval()
        for column, h in enumerate(study.sparsity):
            rows = [row for row in np.argsort(study.samples) if study._trials[row, column]]
            samples, line = study.samples[rows], _LINES[sparsities.index(h)]
            ax.plot(samples, study.rate[rows, column], linestyle=line, ms=3.5, **_style(index))
            band = low[rows, column], high[rows, column]
            ax.fill_between(samples, *band, color=f"C{index}", alpha=0.15, linewidth=0)
        handles += ax.plot([], [], ms=3.5, **_style(index))
        labels.append(literal(label))
    for h, line in zip(sparsities, _LINES, strict=False):
        handles += ax.plot([], [], color="0.4", linestyle=line)
        labels.append(f"$h$ = {h}")
    ax.set(xlabel="samples, $p$", ylabel="success rate, with 95% interval")
    ax.legend(handles, labels, fontsize="small")


def _draw_transitions(ax: Any, labelled: list[tuple[str, Study]]) -> None:
    for index, (label, study) in enumerate(labelled):
        name = " " * label.startswith("_") + literal(label)  # Matplotlib hides such labels
        if not plots.draw_transition(ax, study, 0.5, name, **_style(index)):
            ax.plot([], [], label=f"{name}: outside its grid", **_style(index))
    experiments = [study._experiment for _, study in labelled]
    if len({experiment.width for experiment in experiments}) == 1:
        plots.draw_full_interpolation(ax, experiments[0])
    plots.label_axes(ax, experiments[0])


def _draw_errors(ax: Any, studies: list[Study]) -> None:
    """At the most samples that they share, for up to eight of the sparsities that they share."""
    samples = functools.reduce(np.intersect1d, [study.samples for study in studies])
    sparsities = functools.reduce(np.intersect1d, [study.sparsity for study in studies])
    if not (len(samples) and len(sparsities)):
        raise ValueError("the studies have no cell in common: run them on the same grid")
    noise = [study.noise for study in studies]
    for index, h in enumerate(sparsities[:: -(-len(sparsities) // len(_MARKERS))]):
        errors = [s.error[s.samples == samples[-1], s.sparsity == h].item() for s in studies]
        ax.loglog(noise, errors, label=f"$h$ = {h}", ms=3.5, **_style(index))
    ax.loglog(noise, noise, color="0.4", linestyle=":", label="error = noise")
    ax.set(xlabel="noise", ylabel=f"root mean square error, with {samples[-1]} samples")
    ax.legend(fontsize="small")
