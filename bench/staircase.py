"""Nested studies against three rivals on the same cores, and against the truth.

python -m bench.staircase [speed] [agreement] [rates] [coverage]
"""

import argparse
import itertools
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

import jaxdfo
from bench.common import cores, hardware, markdown_table, worker_pool
from bench.sweep import highs_trial
from jaxdfo.studies.design.experiment import Experiment
from jaxdfo.studies.grids import choose_grid


class Case(NamedTuple):
    name: str
    n: int
    samples: Sequence[int]
    sparsity: Sequence[int]
    trials: int
    strides: tuple[int, int]  # our own sweep runs on every so-many-th sample count and sparsity
    plain_trials: int
    highs_cells: int  # drawn at random
    highs_columns: int  # sparsities, evenly spread, that HiGHS bisects in each of two trials


CASES = [
    Case(
        "the default grid",
        20,
        *choose_grid(Experiment.checked(20), None, None),
        200,
        (1, 1),
        30,
        280,
        8,
    ),
    Case("every count", 20, range(21, 232), range(1, 161), 60, (7, 8), 20, 280, 40),
    Case("every count", 50, range(60, 1327), range(10, 201, 10), 8, (40, 4), 6, 16, 2),
]
REPEATS = 3


def seconds(job: Callable[[], Any]) -> float:
    """The median, after a run that compiles."""
    times = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def cell_by_cell(case: Case) -> float:
    """Seconds per diagram, from the middle cell of each block of the grid."""
    axes = zip((case.samples, case.sparsity), case.strides, strict=True)
    samples, sparsity = (axis[stride // 2 :: stride] for axis, stride in axes)
    share = len(samples) * len(sparsity) / (len(case.samples) * len(case.sparsity))
    spent = seconds(
        lambda: jaxdfo.sweep(case.n, samples, sparsity, case.plain_trials, progress=False)
    )
    return spent / case.plain_trials / share


def highs_cell_by_cell(case: Case, pool: Executor) -> float:
    """Like our sweep, it is spared the cells with more unknowns than samples."""
    cells = [(p, h) for p in case.samples for h in case.sparsity if p > case.n + h]
    chosen = np.random.default_rng(0).permutation(cells)[: case.highs_cells].tolist()
    times = [t for _, t in pool.map(highs_trial, [(case.n, *cell, 0) for cell in chosen])]
    return statistics.mean(times) * len(cells) / cores()


def highs_bisection(task: tuple[Case, int, int, int, int]) -> tuple[int, float]:
    """One threshold's index, from the one before it: leap by the mean rise, and then bisect."""
    case, trial, column, low, leap = task
    high, spent, h = len(case.samples), 0.0, case.sparsity[column]
    low = max(low, int(np.searchsorted(case.samples, case.n + 1 + h)))
    while low < high:
        index = min(low + leap, (low + high) // 2)
        recovered, taken = highs_trial((case.n, case.samples[index], h, trial), nested=True)
        low, high, spent = (
            (low, index, spent + taken) if recovered else (index + 1, high, spent + taken)
        )
    return high, spent


def highs_on_the_staircase(case: Case, study: jaxdfo.Study, pool: Executor) -> float:
    indices = np.searchsorted(case.samples, study.thresholds)
    before = np.pad(indices, ((0, 0), (1, 0)))
    leaps = np.maximum(np.diff(before).mean(axis=0).round().astype(int) - 1, 0)
    stride = len(case.sparsity) // case.highs_columns
    places = list(itertools.product(range(2), range(stride // 2, len(case.sparsity), stride)))
    tasks = [(case, t, j, int(before[t, j]), int(leaps[j])) for t, j in places]
    found, times = zip(*pool.map(highs_bisection, tasks), strict=True)
    if list(found) != [indices[place] for place in places]:
        sys.exit(f"The thresholds differ from those of HiGHS for n = {case.n}, {case.name}.")
    return statistics.mean(times) * len(case.sparsity) / cores()


def speed(pool: Executor) -> list[list]:
    rivals = ["Ours, cell by cell", "HiGHS, cell by cell", "HiGHS on the staircase"]
    rows: list[list] = [["Grid", "Cells", "Nested, s", *rivals, "Peak GB so far"]]
    for case in CASES:

        def run(case: Case = case) -> jaxdfo.Study:
            return jaxdfo.sweep(*case[1:5], nested=True, progress=False)

        ours = seconds(run) / case.trials
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        theirs = (
            cell_by_cell(case),
            highs_cell_by_cell(case, pool),
            highs_on_the_staircase(case, run(), pool),
        )
        ratios = [f"{float(f'{t:.3g}'):,g} ({t / ours:,.0f}×)" for t in theirs]
        cells = f"{len(case.samples):,} × {len(case.sparsity)}"
        rows.append([f"n = {case.n}, {case.name}", cells, f"{ours:.3g}", *ratios, f"{peak:.1f}"])
    return rows


def _highs_verdict(trial: tuple[int, int, int, int]) -> bool:
    return highs_trial(trial, nested=True)[0]


def agreement(pool: Executor) -> list[list]:
    """Each chosen threshold gives two cells: the first that succeeds, and the last that fails."""
    rows: list[list] = [["n", "Cells", "HiGHS agrees", "Undecided", "Settled on the host"]]
    for n, pairs in (10, 200), (20, 200), (30, 100):
        study = jaxdfo.sweep(n, trials=20, nested=True)
        places = np.random.default_rng(0).permutation([*np.ndindex(study.thresholds.shape)])[:pairs]
        cells = [
            (n, int(study.thresholds[t, j]) - below, int(study.sparsity[j]), int(t))
            for t, j in places
            for below in (0, 1)
        ]
        agreed = np.sum(np.reshape([*pool.map(_highs_verdict, cells)], (-1, 2)) == [True, False])
        rows.append([n, len(cells), agreed, study.undecided.sum(), study.stragglers.sum()])
    return rows


def rates(pool: Executor) -> list[list]:
    """Differences in standard errors, over the cells where both rates are from 5% to 95%."""
    rows: list[list] = [["n", "Trials", "Cells", "Mean", "Root mean square", "Largest"]]
    for n, trials in (6, 10_000), (10, 1000), (20, 1000):
        plain = jaxdfo.sweep(n, trials=trials)
        nested = jaxdfo.sweep(n, plain.samples, plain.sparsity, trials, nested=True)
        pooled = (plain.rate + nested.rate) / 2
        mixed = np.abs(pooled - 0.5) < 0.45
        z = (nested.rate - plain.rate)[mixed] / np.sqrt(2 * pooled * (1 - pooled) / trials)[mixed]
        figures = z.mean(), np.mean(z**2) ** 0.5, np.abs(z).max()
        rows.append([n, f"{trials:,}", mixed.sum(), *(f"{figure:.2f}" for figure in figures)])
    return rows


def coverage(pool: Executor, seeds: int = 200, n: int = 10) -> list[list]:
    """The truth is the transition of 100,000 other trials, at every sample count."""
    sparsity, rows = [5, 10, 20], [["Sample counts", "Level", "h = 5", "h = 10", "h = 20"]]
    truth = jaxdfo.sweep(n, None, sparsity, 100_000, seed=seeds, nested=True)
    for name, samples in ("Every one", None), ("Every third", range(15, 67, 3)):
        studies = [jaxdfo.sweep(n, samples, sparsity, seed=s, nested=True) for s in range(seeds)]
        for level in 0.5, 0.95:
            _, low, high = np.moveaxis([study.transition(level) for study in studies], 1, 0)
            true = truth.transition(level).samples
            shares = ((low <= true) & (true <= high)).mean(axis=0)
            rows.append([name, f"{level:.0%}", *(f"{share:.1%}" for share in shares)])
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (speed, agreement, rates, coverage)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    print(hardware())
    with worker_pool() as pool:
        for name in names:
            print(f"\n{markdown_table(parts[name](pool))}", flush=True)


if __name__ == "__main__":
    main()
