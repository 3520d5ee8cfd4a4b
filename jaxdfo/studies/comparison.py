"""Several studies in one picture."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from jaxdfo.runtime.display import axes_or_new, literal
from jaxdfo.studies import plots
from jaxdfo.studies.store.tallies import TallyTable
from jaxdfo.studies.study import Study

# Each sparsity has one of these. With more sparsities, curves of success give way to transitions.
_LINES = ("-", "--", ":")
_MARKERS = "os^Dv<>P"
# A picture against n has at most this many lines, for all its families of studies together.
_MOST_GROWTH_LINES = 6
# The legend lies this many inches below the axes, and has room for so many letters in a row.
_LEGEND_DROP, _LEGEND_LETTERS = 0.45, 100


def plot_comparison(
    studies: Iterable[Study] | Mapping[str, Study],
    ax: Any = None,
    *,
    axes: str | None = None,
    winners: bool = False,
) -> Any:
    """Draw several studies together, and return the axes.

    A list of studies of several n shows the samples needed against n. Noisy studies that differ
    only in their noise show the error against the noise. Otherwise, up to three sparsities show
    success against samples, and more show each study's 50% transition.

    Args:
        studies: A list, or a dict from label to study. In a list, those without a `label` of their
            own are labelled by what differs between them.
        axes: As for `Study.plot`. "delta-rho" always shows the 50% transitions.
        winners: Draw a map instead, of which study has the highest success rate in each cell.
    """
    listed = list(studies.values() if isinstance(studies, Mapping) else studies)
    if not listed or not all(isinstance(study, Study) for study in listed):
        raise TypeError(f"studies={studies!r} is not a list of studies: pass results of sweep")
    heading, labels = common_and_own(listed)
    names = map(str, studies) if isinstance(studies, Mapping) else labels
    labelled = list(zip(names, listed, strict=True))
    ax = axes_or_new(ax)
    sparsities = sorted({int(h) for study in listed for h in study.sparsity})
    if winners:
        _draw_winners(ax, labelled, plots.wants_ratios(axes, listed))
        heading = ", ".join(filter(None, ["Which recovers the most", heading]))
    elif plots.wants_ratios(axes, listed):
        _draw_ratios(ax, labelled)
        heading = ", ".join(filter(None, ["50% success", heading]))
    elif not isinstance(studies, Mapping) and (families := _families(labelled)):
        _draw_growth(ax, families, _comparable_sparsities(listed))
    elif len(listed) > 1 and all(re.fullmatch("noise[^,]*", label) for label in labels):
        _draw_errors(ax, sorted(listed, key=lambda study: study.noise))
        heading = re.sub(", success: .*", "", heading)
    elif len(sparsities) <= len(_LINES):
        _draw_rates(ax, labelled, sparsities)
    else:
        _draw_transitions(ax, labelled)
        heading = ", ".join(filter(None, ["50% success", heading]))
    plots.set_title(ax, heading)
    return ax


def common_and_own(studies: list[Study]) -> tuple[str, list[str]]:
    """A title from what the studies share, and a label for each from what sets it apart."""
    titles = [study._experiment.traits() for study in studies]
    if len({(study.model, study.solver) for study in studies}) > 1:
        for title, study in zip(titles, studies, strict=True):
            title += ["ℓ1"] * (study.model == "l1" and not study.solver)
    if len({study.nonnegative for study in studies}) > 1:
        for title, study in zip(titles, studies, strict=True):
            title += ["signed"] * (not study.nonnegative)
    # A proof of ℓ1's success needs no tolerance, so the one that the others share is the title's.
    criteria = {study._experiment.criterion() for study in studies if study.solver}
    for title, study in zip(titles, studies, strict=True):
        title += [*criteria] * (len(criteria) == 1 and not study._experiment.measures_error)
    common = [part for part in titles[0] if all(part in title for title in titles)]
    own = [", ".join(part for part in title if part not in common) for title in titles]
    if len({study.seed for study in studies}) > 1 and len(set(own)) < len(own):
        own = [f"{label} seed {s.seed}".strip() for label, s in zip(own, studies, strict=True)]
    own = [study.label or label or "plain" for label, study in zip(own, studies, strict=True)]
    numbered = (f"{name} ({own[: k + 1].count(name)})" for k, name in enumerate(own))
    labels = [a if own.count(a) == 1 else b for a, b in zip(own, numbered, strict=True)]
    return ", ".join(common), labels


def _legend(ax: Any, *entries: list) -> None:
    """The legend goes below the axes, since curves may run anywhere within them."""
    from matplotlib.transforms import ScaledTranslation

    handles, labels = entries or ax.get_legend_handles_labels()
    below = ax.transAxes + ScaledTranslation(0, -_LEGEND_DROP, ax.figure.dpi_scale_trans)
    columns = max(min(_LEGEND_LETTERS // (max(map(len, labels)) + 6), 4), 1)
    style = {"fontsize": "small", "frameon": False, "ncols": columns, "loc": "upper center"}
    ax.legend(handles, labels, bbox_to_anchor=(0.5, 0), bbox_transform=below, **style)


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
    _legend(ax, handles, labels)


def _draw_halves(ax: Any, labelled: list[tuple[str, Study]], draw: Callable[..., bool]) -> None:
    """Draw each study's 50% transition, or say in the legend that its grid misses it."""
    for index, (label, study) in enumerate(labelled):
        name = " " * label.startswith("_") + literal(label)  # Matplotlib hides such labels.
        if not draw(ax, study, 0.5, name, **_style(index)):
            ax.plot([], [], label=f"{name}: outside its grid", **_style(index))


def _draw_transitions(ax: Any, labelled: list[tuple[str, Study]]) -> None:
    _draw_halves(ax, labelled, plots.draw_transition)
    experiments = [study._experiment for _, study in labelled]
    if len({experiment.width for experiment in experiments}) == 1:
        plots.draw_full_interpolation(ax, experiments[0])
    plots.label_axes(ax, experiments[0])
    _legend(ax)


def _draw_ratios(ax: Any, labelled: list[tuple[str, Study]]) -> None:
    _draw_halves(ax, labelled, plots.draw_ratios)
    # With free columns the theory differs from one size to the next.
    studies = [study for _, study in labelled]
    experiments = [study._experiment for study in studies]
    theories = {(each.nonnegative, each.real_group): each for each in experiments}
    if len({(study.n, study.free_diagonal) for study in studies}) == 1:
        for experiment, line in zip(theories.values(), itertools.cycle(_LINES)):
            name = plots.theory_name(studies) + ", non-negative" * experiment.nonnegative
            name += ", complex" * experiment.is_complex
            name += f", groups of {experiment.group}" * (experiment.group > 1)
            plots.draw_ratio_theory(ax, experiment, name, color="0.6", linestyle=line)
    plots.label_ratios(ax, experiments[0])
    if len({study.group for study in studies}) > 1:
        ax.set_ylabel("nonzeros per sample, $ρ$")
    _legend(ax)


def share_cells(studies: list[Study]) -> bool:
    """Whether their problems have one size, and some cell has trials of them all."""
    sizes = {(study.n, study.columns, study.group) for study in studies}
    return len(sizes) == 1 and bool(np.isfinite(_rates(studies)).all(axis=0).any())


def _rates(studies: list[Study]) -> np.ndarray:
    """Each study's success rates, on the grid of the first."""
    axes = studies[0].samples.tolist(), studies[0].sparsity.tolist()
    return np.array([TallyTable(*axes).take_from(s._tallies).mean("successes") for s in studies])


def _draw_winners(ax: Any, labelled: list[tuple[str, Study]], ratios: bool) -> None:
    from matplotlib import colors, patches

    studies = [study for _, study in labelled]
    if not share_cells(studies):
        raise ValueError("the studies have no cell in common: run them at one size, on one grid")
    rates, count = _rates(studies), len(studies)
    best = rates.max(axis=0)
    winner = np.where((rates == best).sum(axis=0) > 1, count, rates.argmax(axis=0))
    winner = np.select([np.isnan(best), best == 0], [np.nan, count + 1], winner)
    names = [*(literal(label) for label, _ in labelled), "a tie", "none recovers any"]
    shades = [*(_style(index)["color"] for index in range(count)), "0.75", "0.94"]
    scale = {"cmap": colors.ListedColormap(shades), "vmin": -0.5, "vmax": len(shades) - 0.5}
    plots.draw_cells(ax, studies[0], winner, ratios, **scale)
    _legend(ax, [patches.Patch(color=shade) for shade in shades], names)


def _draw_errors(ax: Any, studies: list[Study]) -> None:
    """Draw error against noise, at the most samples and up to eight sparsities that all share."""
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
    _legend(ax)


def _families(labelled: list[tuple[str, Study]]) -> dict[str, list[Study]]:
    """Group the studies that differ in n alone. If one has no such group, there are none."""
    families: dict[str, list[Study]] = {}
    for label, study in sorted(labelled, key=lambda entry: entry[1].n or 0):
        label = study.label or label
        families.setdefault(re.sub(r"(, )?\bn = \d+", "", label).strip(", "), []).append(study)
    sizes = [[study.n for study in family] for family in families.values()]
    distinct = all(all(ns) and 1 < len(ns) == len(set(ns)) for ns in sizes)
    return families if distinct and _comparable_sparsities([s for _, s in labelled]) else {}


def _comparable_sparsities(studies: list[Study]) -> dict[str, dict[Any, int]]:
    """For each line of the picture, its name and its sparsity at each n."""
    sizes = {study.n or 0: study.sparsity.tolist() for study in studies}
    every = [(study.n or 1, set(study.sparsity.tolist())) for study in studies]
    shared = sorted(set.intersection(*(own for _, own in every)))
    ratios = sorted(set.intersection(*({Fraction(h, n) for h in own if h} for n, own in every)))
    if ratios and any(len(own) > len(shared) for _, own in every):
        doubling = [r for r in ratios if (r.numerator * r.denominator).bit_count() == 1]
        return {_in_terms_of_n(r): {n: int(r * n) for n in sizes} for r in doubling or ratios}
    if not shared and all(own == set(sizes[n][:1]) for n, own in every):
        listed = ", ".join(str(sizes[n][0]) for n in sorted(sizes))
        return {f"$h$ = {listed}": {n: own[0] for n, own in sizes.items()}}
    return {f"$h$ = {h}": dict.fromkeys(sizes, h) for h in shared}


def _in_terms_of_n(ratio: Fraction) -> str:
    above, below = ratio.as_integer_ratio()
    return f"$h$ = {above if above > 1 else ''}$n${f'/{below}' if below > 1 else ''}"


def _draw_growth(
    ax: Any, families: dict[str, list[Study]], sparsities: dict[str, dict[Any, int]]
) -> None:
    from matplotlib.ticker import MaxNLocator

    most = max(_MOST_GROWTH_LINES // len(families), 1)
    names = list(sparsities)[:: -(-len(sparsities) // most)]
    for kind, (label, family) in enumerate(families.items()):
        sizes = np.array([study.n for study in family])
        for level, line in (0.95, "-"), (0.5, ":"):
            found = [np.clip(s.transition(level), s.samples.min(), s.samples.max()) for s in family]
            for index, name in enumerate(names):
                places = (s.sparsity.tolist().index(sparsities[name][s.n]) for s in family)
                curve = np.transpose([t[:, j] for t, j in zip(found, places, strict=True)])
                full = ", ".join(filter(None, [name, literal(label)])) if line == "-" else None
                style = _style(kind * len(names) + index)
                plots.draw_curve(ax, sizes, curve, full, linestyle=line, **style)
    ax.plot([], [], color="0.4", linestyle=":", label="50% success")
    top = ax.get_ylim()[1]
    every = [study.n or 0 for family in families.values() for study in family]
    n = np.linspace(min(every), max(every))
    ax.plot(n, (n + 1) * (n + 2) / 2, color="0.15", linestyle="--", label="full interpolation")
    ax.set(xlabel="variables, $n$", ylabel="samples for 95% success, $p$")
    ax.set_ylim(0, min(1.25 * top, ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _legend(ax)
