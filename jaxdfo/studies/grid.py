"""Check the user's grid, or choose one that brackets the transition."""

import math
from typing import Any

from jaxdfo.recovery.sample_law import rows_needed
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.experiment import LARGEST_COUNT, Experiment

_SPARSITIES = 8
_SAMPLE_COUNTS = 40
# The default grid spans these odds for ψ, and a margin for the other ensembles and patterns.
_RARELY = 1e-3
_MARGIN = 0.06


def choose_grid(experiment: Experiment, samples: Any, sparsity: Any) -> tuple[list[int], list[int]]:
    sparsity = sparsities(experiment, sparsity)
    if samples is None:
        samples = _bracket(experiment, sparsity)
    samples = checks.integers("samples", samples, 1, LARGEST_COUNT)
    cells = len(samples) * len(sparsity)
    machine.require_memory(2000 * cells, f"a grid of {cells:,} cells", "use larger steps")
    return samples, sparsity


def sparsities(experiment: Experiment, sparsity: Any) -> list[int]:
    if sparsity is None:
        # From nearly empty to a few entries per variable, where sparse models pay.
        half = max(1, experiment.sparse // 2)
        largest = min(half, 4 * experiment.n) if experiment.n else half
        step = _round_step(largest / _SPARSITIES)
        sparsity = range(step, largest + 1, step)
    checked = checks.integers("sparsity", sparsity)
    experiment.check_sparsity(max(checked))
    return checked


def _bracket(experiment: Experiment, sparsity: list[int]) -> range:
    """It is the same for every way of solving, so that those studies share their trials."""
    columns = experiment.sparse, experiment.free
    low = max((1 - _MARGIN) * rows_needed(*columns, min(sparsity), _RARELY) - 1, 1)
    high = (1 + _MARGIN) * rows_needed(*columns, max(sparsity), 1 - _RARELY) + 1
    high = min(high, experiment.width)
    step = _round_step((high - low) / _SAMPLE_COUNTS)
    return range(max(int(low // step) * step, 1), math.ceil(high) + step, step)


def _round_step(least: float) -> int:
    """The smallest of 1, 2, 5, 10, 20, … that is at least this."""
    decade = 10 ** max(0, math.floor(math.log10(max(least, 1))))
    return next(digit * decade for digit in (1, 2, 5, 10) if digit * decade >= least)
