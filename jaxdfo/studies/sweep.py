"""A phase-transition study over a grid."""

import os
from collections.abc import Iterable
from typing import Any

from jaxdfo.runtime import checks
from jaxdfo.studies import planning
from jaxdfo.studies.ensembles import Generator
from jaxdfo.studies.experiment import LARGEST_COUNT, Cell, Experiment
from jaxdfo.studies.grid import choose_grid
from jaxdfo.studies.ledger import open_ledger
from jaxdfo.studies.running import Execution, run_trials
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
        samples: The sample counts to try. By default they bracket the transition.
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
        client: A `dask.distributed.Client` to run the trials on.
        precision: Of the search, "float32" or "float64". Proofs are always checked in float64,
            so it changes the speed alone.
        progress: Show a progress bar. By default it shows on a terminal, and not in a pipe.

    >>> study = sweep(6, samples=[8, 18, 28], sparsity=[3], trials=50)
    >>> study.successes[[0, 2], 0]
    array([ 0, 50])
    """
    experiment = Experiment.checked(
        n,
        ensemble=ensemble,
        pattern=pattern,
        seed=seed,
        columns=columns,
        model=model,
        basis=basis,
        free_diagonal=free_diagonal,
        noise=noise,
    )
    trials = checks.integer("trials", trials, 1, LARGEST_COUNT)
    samples, sparsity = choose_grid(experiment, samples, sparsity)
    execution = Execution.checked(client, precision, progress)
    largest = Cell(max(samples), max(sparsity))
    execution.runner.ask(planning.require_memory, experiment, largest)
    with open_ledger(experiment, out) as ledger:
        ledger.request = {"samples": samples, "sparsity": sparsity, "trials": trials}
        run_trials(ledger, {Cell(p, h): trials for p in samples for h in sparsity}, execution)
    return Study(experiment, samples, sparsity, ledger.tallies)
