"""Compressed sensing, against theory and HiGHS: python -m bench.sensing [PART …]"""

import time
from typing import Any

import numpy as np
import psutil

import jaxdfo
from bench import recover_peers
from bench.common import IMAGES, print_parts
from jaxdfo.runtime.display import save_plot
from tests.proofs import is_only_solution

COLUMNS, SPARSITY = 256, (13, 26, 51, 102)
KINDS = [(name, sign) for sign in (False, True) for name in ("gaussian", "dct", "hadamard")]


def transitions() -> list[list]:
    """The 50% point of nested trials, over the Gaussian formula's."""
    rows: list[list] = [["Ensemble", "Signs", *(f"h = {h}" for h in SPARSITY)]]
    for ensemble, nonnegative in [*KINDS, ("expander", False)]:
        kind = {"columns": COLUMNS, "ensemble": ensemble, "nonnegative": nonnegative}
        if ensemble == "expander":
            study = jaxdfo.find_threshold(None, SPARSITY, **kind)
        else:
            trials = 200 if ensemble == "hadamard" and nonnegative else 1000  # its ties are slow
            study = jaxdfo.sweep(None, None, SPARSITY, trials, nested=True, **kind)
        theory = jaxdfo.gaussian_transition(COLUMNS, SPARSITY, nonnegative=nonnegative)
        pairs = zip(study.transition().samples, theory, strict=True)
        found = (f"{p:.1f} ({p / expected - 1:+.1%})" for p, expected in pairs)
        rows.append([ensemble, "≥ 0" if nonnegative else "any", *found])
    return rows


def verdicts() -> list[list]:
    """Non-negative trials of 64 columns, on both sides of each one's own threshold."""
    rows: list[list] = [["Ensemble", "Verdicts", "Recovered", "Ties", "HiGHS agrees"]]
    for ensemble in ("gaussian", "rademacher", "dct", "hadamard"):
        kind = {"columns": 64, "ensemble": ensemble, "nonnegative": True, "nested": True}
        study, counts = jaxdfo.sweep(None, None, [2, 5, 10, 20, 30], 25, **kind), np.zeros(4, int)
        for (trial, column), least in np.ndenumerate(study.thresholds):
            for p in int(least) - 1, int(least):
                A, x, _ = jaxdfo.draw_trial(None, p, study.sparsity[column], trial, **kind)
                problem = recover_peers.Problem(A, A @ x, np.ones(64), nonnegative=True)
                optimal = problem.objective(recover_peers.highs(problem)) > (1 - 1e-9) * x.sum()
                ours = {p >= least, bool(jaxdfo.certify(A, x, nonnegative=True).recovered)}
                agrees = ours == {is_only_solution(A, x, 0, True)}
                counts += 1, p >= least, optimal and p < least, agrees
        rows.append([ensemble, *counts])
    return rows


def by_highs(A: np.ndarray, b: np.ndarray, free: int) -> np.ndarray:
    return recover_peers.highs(recover_peers.Problem(A, b, np.ones(A.shape[1] - free)))


def highs() -> list[list]:
    ours, theirs = (jaxdfo.sweep(10, trials=20, solver=solver) for solver in (None, by_highs))
    same = np.sum(ours.successes == theirs.successes)
    return [["Cells of 20 trials", "With the same count"], [ours.successes.size, same]]


def cores() -> list[list]:
    """A solver that holds Python's lock for 10 ms. Starting the processes counts (Linux only)."""

    def busy(A: Any, b: Any, free: int) -> Any:
        end = time.thread_time() + 0.01
        while time.thread_time() < end:
            pass
        return A[0]

    process, rows = psutil.Process(), []
    allowed = process.cpu_affinity()
    for trials in (500, 2000):
        seconds = []
        for count in (1, 2):
            process.cpu_affinity(allowed[:count])
            start = time.perf_counter()
            jaxdfo.sweep(None, 30, 8, trials, columns=64, ensemble="gaussian", solver=busy)
            seconds.append(time.perf_counter() - start)
        rows.append([trials, *(f"{s:.1f}" for s in seconds), f"{seconds[0] / seconds[1]:.2f}×"])
    process.cpu_affinity(allowed)
    return [["Trials", "Seconds, one core", "Two cores", "Speed"], *rows]


def picture() -> list[list]:
    ratios = np.arange(1, 20) / 20
    study = jaxdfo.sweep(
        columns=COLUMNS, ensemble="gaussian", delta=ratios, trials=100, nested=True
    )
    save_plot(study.plot, IMAGES / "donoho-tanner.png")
    return [["written"], ["donoho-tanner.png"]]


if __name__ == "__main__":
    print_parts(__doc__, transitions, verdicts, highs, cores, picture)
