"""A phase-transition study over a grid: the user's, or one that brackets the transition."""

import math
import os
from collections.abc import Iterable
from typing import Any

from jaxdfo.recovery.sample_law import rows_needed
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.design.ensembles import Generator
from jaxdfo.studies.design.experiment import LARGEST_COUNT, Cell, Experiment, Grid
from jaxdfo.studies.execution import planning
from jaxdfo.studies.execution.runners import Execution, run_nested, run_trials
from jaxdfo.studies.store.ledger import open_ledger
from jaxdfo.studies.study import Study


def sweep(
    n: int | None = None,
    samples: int | Iterable[int] | None = None,
    sparsity: int | Iterable[int] | None = None,
    trials: int = 200,
    *,
    ensemble: str | Generator = "psi",
    pattern: str = "random",
    seed: int = 0,
    out: str | os.PathLike | None = None,
    columns: int | None = None,
    model: str = "l1",
    basis: str = "psi",
    free_diagonal: bool = False,
    noise: float = 0.0,
    nested: bool = False,
    client: Any = None,
    precision: str = "float32",
    progress: bool | None = None,
) -> Study:
    """Count how often ℓ1 minimisation recovers a planted Hessian, for each cell of a grid.

    Each trial draws a matrix and a sparse x, and is decided with a checked proof, as in `certify`.
    `draw_trial` returns any one of them. Studies that differ only in `model`, `basis`,
    `free_diagonal` or `noise` see the same functions at the same points.

    Args:
        n: The number of variables.
        samples: The sample counts to try. By default they bracket the transition, and a nested
            study takes every one.
        sparsity: The numbers of nonzero Hessian entries, on or above the diagonal.
        trials: Trials per cell.
        ensemble: Points in the cube ("psi"), the "ball" or the "sphere"; a "gaussian" or
            "rademacher" matrix; or a function (rng, rows, columns) -> matrix.
        pattern: Where the nonzeros lie: "random", "diagonal", "banded", "arrowhead" or "block".
        seed: Another seed gives independent trials.
        out: A folder to keep the study in. If it holds part of the same study, only the missing
            trials are run; a cell that has more already keeps them. Another study is refused.
        columns: In place of n, for plain compressed sensing: this many columns, none free.
        model: "l1", or "frobenius" for the least 2-norm.
        basis: "psi" or "canonical".
        free_diagonal: Put no penalty on the Hessian's diagonal.
        noise: The standard deviation of the noise in each value. A noisy trial is solved, and
            succeeds if its error is at most ten times this.
        nested: Make each trial one sequence of rows and one of nonzeros, which all cells share.
            Its successes then form a staircase, whose corners prove every cell, so a whole
            diagram costs little more than one row of it. See `Study.thresholds`.
        client: A `dask.distributed.Client` to run the trials on.
        precision: Of the search, "float32" or "float64". Proofs are always checked in float64,
            so it changes the speed alone.
        progress: Show a progress bar. By default it shows on a terminal, and not in a pipe.

    >>> study = sweep(6, samples=[8, 18, 28], sparsity=[3], trials=50)
    >>> study.successes[[0, 2], 0]
    array([ 0, 50])
    >>> sweep(6, sparsity=[3, 8], trials=50, nested=True).thresholds.shape
    (50, 2)
    """
    drawn = {"ensemble": ensemble, "pattern": pattern, "seed": seed, "columns": columns}
    solved = {"model": model, "basis": basis, "free_diagonal": free_diagonal, "noise": noise}
    experiment = Experiment.checked(n, **drawn, **solved, nested=nested)
    trials = checks.integer("trials", trials, 1, LARGEST_COUNT)
    samples, sparsity = choose_grid(experiment, samples, sparsity)
    execution = Execution.checked(client, precision, progress)
    grid = Grid.of(samples, sparsity)
    execution.runner.ask(planning.require_memory, experiment, grid)
    with open_ledger(experiment, out, Study._whole) as ledger:
        ledger.request = {"samples": samples, "sparsity": sparsity, "trials": trials}
        if experiment.nested:
            layer = run_nested(ledger, grid, trials, execution)
            return Study(experiment, samples, sparsity, layer.tallies(), [layer])
        run_trials(ledger, {Cell(p, h): trials for p in samples for h in sparsity}, execution)
        return Study(experiment, samples, sparsity, ledger.tallies)


_SPARSITIES = 8
_SAMPLE_COUNTS = 40
# The default grid spans these odds for ψ, and a margin for the other ensembles and patterns.
_RARELY = 1e-3
_MARGIN = 0.06
# A nested study's default grid has up to this many sparsities, and goes on to full interpolation
# unless that takes more cells than this.
_NESTED_SPARSITIES = 160
_NESTED_CELLS = 250_000


def choose_grid(experiment: Experiment, samples: Any, sparsity: Any) -> tuple[list[int], list[int]]:
    sparsity = sparsities(experiment, sparsity)
    if samples is None:
        samples = (every_count if experiment.nested else _bracket)(experiment, sparsity)
    samples = checks.integers("samples", samples, 1, LARGEST_COUNT)
    cells = len(samples) * len(sparsity)
    machine.require_memory(2000 * cells, f"a grid of {cells:,} cells", "use larger steps")
    return samples, sparsity


def sparsities(experiment: Experiment, sparsity: Any) -> list[int]:
    if sparsity is None and experiment.nested:
        largest = min(experiment.sparse, 8 * experiment.n) if experiment.n else experiment.sparse
        step = round_step(largest / _NESTED_SPARSITIES)
        sparsity = range(step, largest + 1, step)
    elif sparsity is None:
        # From nearly empty to a few entries per variable, where sparse models pay.
        half = max(1, experiment.sparse // 2)
        largest = min(half, 4 * experiment.n) if experiment.n else half
        step = round_step(largest / _SPARSITIES)
        sparsity = range(step, largest + 1, step)
    checked = checks.integers("sparsity", sparsity)
    experiment.check_sparsity(max(checked))
    return checked


def every_count(experiment: Experiment, sparsity: list[int]) -> range:
    """From the last that is sure to fail."""
    first, last = max(experiment.free + min(sparsity) - 1, 1), experiment.width
    if (last - first) * len(sparsity) > _NESTED_CELLS:
        last = min(_bracket(experiment, sparsity)[-1], last)
    return range(first, last + 1)


def _bracket(experiment: Experiment, sparsity: list[int]) -> range:
    """It is the same for every way of solving, so that those studies share their trials."""
    columns = experiment.sparse, experiment.free
    low = max((1 - _MARGIN) * rows_needed(*columns, min(sparsity), _RARELY) - 1, 1)
    high = (1 + _MARGIN) * rows_needed(*columns, max(sparsity), 1 - _RARELY) + 1
    high = min(high, experiment.width)
    step = round_step((high - low) / _SAMPLE_COUNTS)
    return range(max(int(low // step) * step, 1), math.ceil(high) + step, step)


def round_step(least: float) -> int:
    """The smallest of 1, 2, 5, 10, 20, … that is at least this."""
    decade = 10 ** max(0, math.floor(math.log10(max(least, 1))))
    return next(digit * decade for digit in (1, 2, 5, 10) if digit * decade >= least)
