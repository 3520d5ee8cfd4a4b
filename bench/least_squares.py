"""`jaxdfo.least_squares` against DFO-LS and SciPy, by evaluations to within 1e-7 of the first gap.

    python -m bench.least_squares [counts] [large] [size] [nist --nist FOLDER]

Moré and Wild's problems come from optimagic. Every third was kept aside while tuning.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxdfo
from bench.common import hardware, markdown_table, worker_pool
from bench.nist import regressions
from bench.optimizers import Finished, cached
from bench.profiles import comparison, draw_thirds, evaluations_to

ACCURACY = 1e-7


class Fitting(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    minimum: float = 0.0  # of the sum of squares

    @property
    def budget(self) -> int:
        return min(200 * (len(self.x0) + 1), 2400 if len(self.x0) < 50 else 600)

    @property
    def target(self) -> float:
        return self.minimum + ACCURACY * (np.sum(self.fun(self.x0) ** 2) - self.minimum)


def more_wild() -> list[Fitting]:
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return [
        Fitting(name, p["fun"], np.array(p["start_x"], float), p["solution_criterion"])
        for name, p in MORE_WILD_PROBLEMS.items()
        if len(p["start_x"]) <= 12
    ]


def large_systems(n: int = 100) -> list[Fitting]:
    """Sparse ones, with up to five variables in a residual, and then dense ones."""
    random, t = np.random.default_rng(0), np.arange(1, n + 1) / (n + 1)
    links, weights = random.integers(n, size=(2 * n, 4)), random.normal(size=(2 * n, 4)) / 2
    matrix, truth = random.normal(size=(2 * n, n)) / n**0.5, random.uniform(-1, 1, n)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t)) / (n + 1)

    def sides(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.append(0, x[:-1]), np.append(x[1:], 0)

    def bratu(x: np.ndarray) -> np.ndarray:
        u = np.pad(x.reshape(-1, 10), 1)
        around = u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
        return 4 * x - around.ravel() - 4 * np.exp(x) / 121

    def powell(x: np.ndarray) -> np.ndarray:
        a, b, c, d = x.reshape(-1, 4).T
        return np.r_[a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]

    def network(x: np.ndarray) -> np.ndarray:
        return np.tanh(np.sum(weights * x[links], axis=1)) + np.tile(x, 2)

    systems: dict[str, tuple[Callable, Any]] = {
        "broyden_tridiagonal": (lambda x: (3 - 2 * x) * x - sides(x)[0] - 2 * sides(x)[1] + 1, -1),
        "boundary_value": (
            lambda x: 2 * x - sum(sides(x)) + (x + t + 1) ** 3 / (2 * (n + 1) ** 2),
            t * (t - 1),
        ),
        "rosenbrock": (
            lambda x: np.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]],
            np.tile([-1.2, 1], n // 2),
        ),
        "powell_singular": (powell, np.tile([3, -1, 0, 1], n // 4)),
        "bratu": (bratu, 0),
        "products": (lambda x: np.r_[x * np.roll(x, 7) - 1, (x - 1) / 3], 0),
        "network": (lambda x: network(x) - network(truth), 0),
        "dense: integral_equation": (lambda x: x + green @ (x + t + 1) ** 3 / 2, t * (t - 1)),
        "dense: tanh_layer": (lambda x: np.tanh(matrix @ x) - np.tanh(matrix @ truth), 0),
        "dense: linear": (lambda x: matrix @ (x - truth), 0),
    }
    return [Fitting(name, fun, np.zeros(n) + x0) for name, (fun, x0) in systems.items()]


def _dfols(fun: Callable, x0: np.ndarray, budget: int) -> None:
    import dfols

    np.random.seed(0)
    exact = {"model.abs_tol": 0.0, "model.rel_tol": 0.0}
    dfols.solve(fun, x0, maxfun=budget, rhoend=1e-12, user_params=exact, do_logging=False)


SOLVERS: dict[str, Callable] = {
    "jaxdfo": lambda fun, x0, budget: jaxdfo.least_squares(fun, x0, max_evals=budget),
    "DFO-LS": _dfols,
    "SciPy": lambda fun, x0, budget: scipy.optimize.least_squares(
        fun, x0, ftol=1e-15, xtol=1e-15, gtol=None, max_nfev=budget
    ),
}


def cost(solver: str, problem: Fitting) -> float:
    def run() -> np.ndarray:
        sums: list[float] = []
        target = problem.target

        def recorded(x: np.ndarray) -> np.ndarray:
            if len(sums) >= problem.budget or (sums and sums[-1] <= target):
                raise Finished
            residuals = problem.fun(np.array(x))
            sums.append(np.sum(residuals**2))
            return residuals

        with contextlib.suppress(Finished), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            SOLVERS[solver](recorded, problem.x0.copy(), problem.budget)
        return np.array(sums)

    sums = run() if solver == "jaxdfo" else cached(f"{solver}/{problem.name}", run)
    return evaluations_to(sums, problem.target)


def _costs_of(family: Callable, index: int) -> list[float]:
    return [cost(solver, family()[index]) for solver in SOLVERS]


def _costs(family: Callable) -> dict[str, np.ndarray]:
    count = len(family())
    with worker_pool() as pool:
        found = np.array(list(pool.map(_costs_of, [family] * count, range(count))))
    return dict(zip(SOLVERS, found.T, strict=True))


def counts(_: Path | None) -> list[list[Any]]:
    problems, spent = more_wild(), _costs(more_wild)
    draw_thirds(spent, [len(p.x0) for p in problems], "least-squares-profiles.png")
    return comparison(spent, [p.budget for p in problems])


def large(_: Path | None) -> list[list[Any]]:
    rows = zip(large_systems(), *_costs(large_systems).values(), strict=True)
    cells = [[p.name, *(f"{k:.0f}".replace("inf", "–") for k in spent)] for p, *spent in rows]
    return [["n = 100", *SOLVERS], *cells]


def size(_: Path | None) -> list[list[Any]]:
    """Run it alone, since the memory is the process's peak."""
    import resource

    rows: list[list[Any]] = [["Residuals", "Evaluations", "Seconds", "Peak memory, GB"]]
    for m in (1000, 10_000):
        matrix = np.random.default_rng(0).normal(size=(m, 100)) / 10
        problem = lambda x, A: np.tanh(A @ x) - np.tanh(A.sum(axis=1) / 2), np.zeros(100), matrix
        jaxdfo.least_squares(*problem, max_evals=105)
        start = time.perf_counter()
        result = jaxdfo.least_squares(*problem, max_evals=125)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([m, result.nfev, f"{time.perf_counter() - start:.1f}", f"{peak:.1f}"])
    return rows


def nist(folder: Path | None) -> list[list[Any]]:
    """The runs with no success, under four digits, or a standard error that is 1% off."""
    rows: list[list[Any]] = [["Problem", "Start", "Status", "Sum", "Certified", "Digits", "Errors"]]
    for problem in regressions(folder):
        for number, start in enumerate(problem.starts, 1):
            result = jaxdfo.least_squares(problem.residuals, start, max_evals=3000)
            digits = -np.log10(np.abs(result.x / problem.solution - 1).max())
            off = np.abs(np.sqrt(np.diag(result.covariance)) / problem.deviations - 1).max()
            if not (result.success and digits >= 4 and off <= 0.01):
                sums = f"{2 * result.cost:.5g}", f"{problem.squares:.5g}"
                rows.append(
                    [problem.name, number, result.status, *sums, f"{digits:.1f}", f"{off:.1%}"]
                )
    return rows


def main() -> None:
    tables = {table.__name__: table for table in (counts, large, size, nist)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--nist", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    with np.errstate(all="ignore"):
        for name in arguments.tables:
            print(markdown_table(tables[name](arguments.nist)), end="\n\n", flush=True)
    print(hardware())


if __name__ == "__main__":
    main()
