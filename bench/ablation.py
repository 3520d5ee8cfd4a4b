"""What each part of the default method is worth: switch it off, and count the evaluations again.

    python -m bench.ablation [PART ...]

The problems are those of bench/optimize.py up to n = 20. Runs are kept in build/bench.
"""

import dataclasses
import hashlib
import sys
from typing import Any

import numpy as np

from bench.common import markdown_table, worker_pool
from bench.optimize import SETS, our_cost
from bench.optimize_problems import Problem, problem_set
from jaxdfo.kernels.optimizer import goal
from jaxdfo.kernels.optimizer.auto.method import Auto
from jaxdfo.kernels.optimizer.auto.tuning import Tuning

# A prior this strong keeps its factor at 1.
FROZEN = (1e12, 1.0)
PARTS: dict[str, dict[str, Any]] = {
    "Higher terms of pairs": {"strong_pairs": 0},
    "Terms in all variables": {"dense_share": 0.0, "weight_limit": 1e9},
    "A factor for each band": {"band_prior": FROZEN},
    "A factor for each term": {"own_prior": FROZEN},
    "The return of idle classes": {"reserve": 0.0},
    "Doubt of the dense quadratic": {"self_evidence": 1.0},
    "Rescaling on the way": {"rescaling": 0.0},
}
NAMES = ("sparse", "dense", "bounded", "small")


def problems() -> list[tuple[str, Problem]]:
    return [(name, p) for name in NAMES for half in (False, True) for p in problem_set(name, half)]


def costs(changes: dict[str, Any]) -> np.ndarray:
    goal.METHODS["auto"] = Auto(dataclasses.replace(Tuning(), **changes))
    tag = hashlib.sha256(repr(changes).encode()).hexdigest()[:8] if changes else ""
    with np.errstate(all="ignore"):
        return np.array([our_cost(problem, tag) for _, problem in problems()])


def row(without: np.ndarray, whole: np.ndarray) -> list[Any]:
    """Evaluations without the part over those with it, on the problems that both solve."""
    sets, names = np.array([(name, p.name.split("-")[0]) for name, p in problems()]).T
    both = np.isfinite(without + whole)
    logs, sets, names = np.log(without[both] / whole[both]), sets[both], names[both]
    most_helped = max(sorted(set(names)), key=lambda name: logs[names == name].sum())
    means = [logs.mean(), np.median(logs), logs[names != most_helped].mean()]
    means += [logs[sets == name].mean() for name in NAMES]
    return [*(f"{np.exp(mean):.2f}" for mean in means), np.isinf(without).sum()]


def main() -> None:
    chosen = sys.argv[1:] or list(PARTS)
    problems()  # their minima are computed once, before the workers need them
    with worker_pool() as pool:
        whole, *others = pool.map(costs, [{}, *(PARTS[part] for part in chosen)])
    header = ["Without", "Mean", "Median", "But for one function", *map(SETS.get, NAMES), "Failed"]
    rows = [[part, *row(without, whole)] for part, without in zip(chosen, others, strict=True)]
    print(markdown_table([header, *rows]))
    print(f"\nThe whole method fails on {np.isinf(whole).sum()} of {len(whole)}.")


if __name__ == "__main__":
    main()
