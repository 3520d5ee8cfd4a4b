"""A study's grid: the user's, in counts or in ratios, or one that brackets the transition."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxdfo.recovery.sample_law import gaussian_moments, rows_needed
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.design.experiment import LARGEST_COUNT, Cell, Experiment

# The default grid of independent trials has about this many of each.
_FEW_SPARSITIES, _SAMPLE_COUNTS = 8, 40
# The default grid spans these odds for ψ, and a margin for the other ensembles and patterns.
_RARELY = 1e-3
_MARGIN = 0.06
# A nested study's default grid has up to this many sparsities, and goes on to full interpolation
# unless that takes more cells than this.
_MANY_SPARSITIES = 160
_MOST_CELLS = 250_000
# The default δ and ρ, where only the other is given.
_RATIOS = np.arange(1, 20) / 20


def cells_at_ratios(
    experiment: Experiment, samples: Any, sparsity: Any, delta: Any, rho: Any
) -> list[Cell]:
    """δ = p/N may take the place of the samples, and ρ = h/p of the sparsity."""
    axes = {"samples and delta": (samples, delta), "sparsity and rho": (sparsity, rho)}
    for names, (counts, ratios) in axes.items():
        if counts is not None and ratios is not None:
            raise ValueError(f"{names} cannot be combined: they are one axis, so give only one")
    if samples is None:
        samples = [max(round(share * experiment.width), 1) for share in _ratios("delta", delta)]
    samples = checked_samples(experiment, samples, 1)
    listed = _ratios("rho", rho) if sparsity is None else checked_sparsities(experiment, sparsity)
    _require_room(len(samples) * min(len(samples) * len(listed), experiment.groups))
    if sparsity is not None:
        return [Cell(p, h) for p in samples for h in listed]
    size, most = experiment.group, experiment.groups
    cells = (Cell(p, min(max(round(r * p / size), 1), most)) for p in samples for r in listed)
    return list(dict.fromkeys(cells))


def _ratios(name: str, given: Any) -> list:
    listed = given if isinstance(given, str) or not np.iterable(given) else list(given)
    listed = np.ravel(_RATIOS if given is None else listed).tolist()
    ratios = [checks.positive(name, ratio) for ratio in listed]
    if not ratios or max(ratios) > 1:
        raise ValueError(f"{name}={given!r} is out of range: give ratios above 0 and up to 1")
    return ratios


def _require_room(cells: int) -> None:
    machine.require_memory(2000 * cells, f"a grid of {cells:,} cells", "use larger steps")


def checked_samples(experiment: Experiment, samples: Any, sparsity_count: int) -> list[int]:
    checked = checks.integers("samples", samples, 1, LARGEST_COUNT)
    experiment.check_samples(max(checked))
    _require_room(len(checked) * sparsity_count)
    return checked


def checked_sparsities(experiment: Experiment, sparsity: Any) -> list[int]:
    checked = checks.integers("sparsity", sparsity)
    experiment.check_sparsity(max(checked))
    return checked


def few_sparsities(experiment: Experiment) -> range:
    """From nearly empty to a few entries for each variable, where sparse models pay."""
    half = max(1, experiment.groups // 2)
    return _up_to(min(half, 4 * experiment.n) if experiment.n else half, _FEW_SPARSITIES)


def many_sparsities(experiment: Experiment) -> range:
    largest = min(experiment.sparse, 8 * experiment.n) if experiment.n else experiment.groups
    return _up_to(largest, _MANY_SPARSITIES)


def _up_to(largest: int, most_steps: int) -> range:
    step = round_step(largest / most_steps)
    return range(step, largest + 1, step)


def every_count(experiment: Experiment, sparsity: list[int]) -> range:
    """Every sample count, from the last that is sure to fail."""
    first, last = max(experiment.free + experiment.group * min(sparsity) - 1, 1), experiment.width
    if (last - first) * len(sparsity) > _MOST_CELLS:
        last = min(around_transition(experiment, sparsity)[-1], last)
    return range(first, last + 1)


def around_transition(experiment: Experiment, sparsity: list[int]) -> range:
    """These sample counts ignore the way of solving, so that such studies share their trials."""
    columns = experiment.sparse, experiment.free

    def rows(h: int, probability: float) -> float:
        if experiment.real_group > 1:
            centre, width = experiment.gaussian_moments(h)
            return centre + width * ndtri(probability)
        centres = [
            gaussian_moments(*columns, h, each)[0] for each in (experiment.nonnegative, False)
        ]
        return rows_needed(*columns, h, probability) + centres[0] - centres[1]

    low = max((1 - _MARGIN) * rows(min(sparsity), _RARELY) - 1, 1)
    high = min((1 + _MARGIN) * rows(max(sparsity), 1 - _RARELY) + 1, experiment.width)
    step = round_step((high - low) / _SAMPLE_COUNTS)
    end = min(math.ceil(high) + step, experiment.most_samples + 1)
    return range(max(int(low // step) * step, 1), end, step)


def round_step(least: float) -> int:
    """The smallest of 1, 2, 5, 10, 20, … that is at least this."""
    decade = 10 ** max(0, math.floor(math.log10(max(least, 1))))
    return next(digit * decade for digit in (1, 2, 5, 10) if digit * decade >= least)
