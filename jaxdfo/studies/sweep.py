"""A phase-transition study over a grid."""

import os
from collections.abc import Iterable

from jaxdfo.runtime import checks
from jaxdfo.studies import running
from jaxdfo.studies.experiment import LARGEST_COUNT, Cell, Experiment
from jaxdfo.studies.grid import choose_grid
from jaxdfo.studies.study import Study


def sweep(
    n: int,
    samples: int | Iterable[int] | None = None,
    sparsity: int | Iterable[int] | None = None,
    trials: int = 200,
    *,
    ensemble: str = "psi",
    pattern: str = "random",
    seed: int = 0,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Count how often ℓ1 minimisation recovers a planted Hessian, for each cell of a grid.

    Each trial draws a matrix and a sparse x, and is decided with a checked proof, as in `certify`.
    `draw_trial` returns any one of them.

    Args:
        n: The number of variables.
        samples: The sample counts to try. By default they bracket the transition.
        sparsity: The numbers of nonzero Hessian entries, on or above the diagonal.
        trials: Trials per cell.
        ensemble: "psi" or "gaussian".
        pattern: Where the nonzeros lie: "random".
        seed: Another seed gives independent trials.
        out: A folder to keep the study in. If it holds part of the same study, only the missing
            trials are run. If it holds another study, it is refused.
        progress: Show a progress bar. By default it shows on a terminal, and not in a pipe.

    >>> study = sweep(6, samples=[8, 18, 28], sparsity=[3], trials=50)
    >>> study.successes[[0, 2], 0]
    array([ 0, 50])
    """
    experiment = Experiment.checked(n, ensemble, pattern, seed)
    trials = checks.integer("trials", trials, 1, LARGEST_COUNT)
    samples, sparsity = choose_grid(experiment, samples, sparsity)
    cells = [Cell(p, h) for p in samples for h in sparsity]
    running.require_memory(experiment, cells)
    request = {"samples": samples, "sparsity": sparsity, "trials": trials}
    with running.open_ledger(experiment, request, out) as ledger:
        running.run_trials(ledger, dict.fromkeys(cells, trials), progress)
    return Study(experiment, samples, sparsity, ledger.tallies)
