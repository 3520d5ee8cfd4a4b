"""`recover` against HiGHS, Clarabel and SPGL1, on the same problems and the same cores.

python -m bench.recover speed         problems per second, for each form
python -m bench.recover reliability   how many of 10,000 random problems are solved
python -m bench.recover scaling       time and memory as the batch grows
"""

import argparse
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import psutil

import jaxdfo
from bench import recover_peers
from bench.common import cores, hardware, markdown_table, worker_pool
from bench.recover_peers import Problem

FORMS = ("exact", "ball", "box", "penalised")
# Variables: rows, and the nonzeros below, on and beyond the transition for ψ and for Gaussians.
SIZES = {
    10: (40, {"psi": (4, 11, 18), "gaussian": (8, 17, 26)}),
    20: (110, {"psi": (15, 32, 50), "gaussian": (20, 41, 62)}),
    30: (220, {"psi": (30, 62, 95), "gaussian": (40, 79, 120)}),
}
NAMES = {"psi": "ψ", "gaussian": "Gaussian"}
PEERS = ("HiGHS", "Clarabel", "SPGL1")
SIDES = ("below", "on", "beyond")
NOISE = 0.01
# The transition lies at this many times the nonzeros, if they are known to be positive.
NONNEGATIVE_GAIN = 1.45
# A peer counts if it comes this close, in objective and in residual, on nine problems in ten.
ACCURACY = 1e-7

logging.getLogger("spgl1").setLevel(logging.ERROR)


class Batch(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    free: int
    options: dict[str, float]

    def solve(self) -> jaxdfo.Recovery:
        return jaxdfo.recover(self.A, self.b, free=self.free, **self.options)

    def problem(self, index: int) -> Problem:
        A = self.A if self.A.ndim == 2 else self.A[index]
        return Problem(A, self.b[index], np.ones(A.shape[1] - self.free), **self.options)


def draw(
    form: str,
    ensemble: str,
    n: int,
    nonzeros: Any,
    count: int,
    *,
    shared: bool = False,
    seed: int = 0,
    nonnegative: bool = False,
) -> Batch:
    """ψ has its n + 1 free columns, and a Gaussian matrix of the same shape has none."""
    rng = np.random.default_rng([seed, n, int(np.sum(nonzeros))])
    p, q, stack = SIZES[n][0], (n + 1) * (n + 2) // 2, () if shared else (count,)
    if ensemble == "psi":
        A, free = jaxdfo.psi_matrix(rng.uniform(-1, 1, (*stack, p, n))), n + 1
    else:
        A, free = rng.normal(size=(*stack, p, q)), 0
    x = rng.normal(size=(count, q))
    x[:, : q - free] *= rng.random((count, q - free)).argsort() < np.reshape(nonzeros, (-1, 1))
    x = np.abs(x) if nonnegative else x
    b = (A @ x[..., None])[..., 0] + (form != "exact") * NOISE * rng.normal(size=(count, p))
    options = {
        "exact": {},
        "ball": {"max_residual": NOISE * p**0.5},
        "box": {"max_residual": 2 * NOISE, "norm": np.inf},
        "penalised": {"penalty": 1.5},
    }
    return Batch(A, b, free, options[form] | {"nonnegative": nonnegative})


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def our_rate(batch: Batch) -> tuple[float, jaxdfo.Recovery]:
    """After compilation, and the better of two runs."""
    batch._replace(A=batch.A if batch.A.ndim == 2 else batch.A[:2], b=batch.b[:2]).solve()
    elapsed, result = min((seconds(batch.solve) for _ in range(2)), key=lambda run: run[0])
    return len(batch.b) / elapsed, result


def errors(problems: list[Problem], answers: list, optima: np.ndarray) -> np.ndarray:
    """Against the certified optimum: the relative error of the objective, or of feasibility."""
    return np.array(
        [
            max(
                abs(problem.objective(x) / optimum - 1),
                (problem.penalty is None)
                * (problem.residual(x) - problem.max_residual)
                / np.linalg.norm(problem.b, problem.norm),
            )
            for problem, x, optimum in zip(problems, answers, optima, strict=False)
        ]
    )


def peer_rates(form: str, problems: list[Problem], optima: np.ndarray, pool: Executor) -> dict:
    """Each peer's best rate among its accurate settings, and its largest error there."""

    def attempt(solve: Callable, count: int) -> tuple[float, np.ndarray]:
        elapsed, answers = seconds(lambda: list(pool.map(solve, problems[:count])))
        return count / elapsed, errors(problems, answers, optima)

    best: dict[str, tuple[float, float]] = {}
    for name, solve in recover_peers.settings_for(form):
        if name == "SPGL1" and problems[0].nonnegative:
            continue
        # A first round warms the workers, and spares a hopeless setting the rest.
        rate, missed = attempt(solve, cores())
        if missed.min() > ACCURACY or rate < best.get(name, (0, 0))[0] / 1.5:
            continue
        rate, missed = attempt(solve, len(problems))
        if np.mean(missed <= ACCURACY) >= 0.9:
            best[name] = max(best.get(name, (0, 0)), (rate, missed.max()))
    return best


def speed(arguments: argparse.Namespace) -> Iterator[list]:
    """Problems per second, then how many times slower each peer is."""
    yield ["Form", "Matrix", "Transition", "Per second", *PEERS, "Error", "Per second, one A"]
    cases = itertools.product(arguments.forms, arguments.n, NAMES, arguments.sides)
    with worker_pool() as pool:
        for form, n, ensemble, side in cases:
            signs = {"nonnegative": arguments.nonnegative}
            nonzeros = SIZES[n][1][ensemble][SIDES.index(side)]
            nonzeros = round(nonzeros * (NONNEGATIVE_GAIN if arguments.nonnegative else 1))
            case = form, ensemble, n, nonzeros, arguments.batch
            batch = draw(*case, **signs)
            rate, result = our_rate(batch)
            shared_rate, _ = our_rate(draw(*case, shared=True, **signs))
            problems = [batch.problem(k) for k in range(arguments.peer_problems)]
            peers = peer_rates(form, problems, result.objective, pool)
            ratios = [f"{rate / peers[name][0]:.1f}×" if name in peers else "–" for name in PEERS]
            error = min(error for _, error in peers.values())
            matrix = "{} {} × {}".format(NAMES[ensemble], *batch.A.shape[1:])
            rates = f"{rate * result.success.mean():,.0f}", f"{shared_rate:,.0f}"
            yield [form, matrix, side, rates[0], *ratios, f"{error:.0e}", rates[1]]


def reliability(arguments: argparse.Namespace) -> Iterator[list]:
    """Half ψ and half Gaussian, with from 1 nonzero to as many as there are rows."""
    yield ["Form", "Matrix", "Solved", "Largest gap", "Median gap"]
    for form, n in itertools.product(arguments.forms, arguments.n):
        results = []
        for ensemble, part in itertools.product(NAMES, range(10)):
            nonzeros = 1 + np.arange(500 * part, 500 * (part + 1)) % SIZES[n][0]
            batch = draw(form, ensemble, n, nonzeros, 500, seed=part)
            results.append(batch.solve())
        solved = np.concatenate([result.success for result in results])
        gaps = np.concatenate([result.gap for result in results])[solved]
        shape, share = "{} × {}".format(*batch.A.shape[1:]), f"{solved.sum():,} of {len(solved):,}"
        yield [form, shape, share, f"{gaps.max():.0e}", f"{np.median(gaps):.0e}"]


def peak_growth(work: Callable[[], Any]) -> tuple[int, Any]:
    """The most that the process's resident memory rose during the work."""
    process, finished = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.02):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = work()
    finally:
        finished.set()
        watcher.join()
    return max(seen) - seen[0], result


def scaling(arguments: argparse.Namespace) -> Iterator[list]:
    yield ["Problems", "Seconds", "Input, MB", "Growth in memory, MB", "Result, MB"]
    n = arguments.n[0]
    for run, count in enumerate((arguments.batch, arguments.batch, 10 * arguments.batch)):
        batch = draw("exact", "psi", n, SIZES[n][1]["psi"][1], count)
        growth, (rate, result) = peak_growth(lambda b=batch: our_rate(b))
        elapsed = count / rate
        sizes = batch.A.nbytes, growth, sum(field.nbytes for field in result)
        if run:  # the first one compiles
            yield [f"{count:,}", f"{elapsed:.2f}", *(f"{size / 1e6:.0f}" for size in sizes)]


def main() -> None:
    tables = {table.__name__: table for table in (speed, reliability, scaling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=tables, default="speed")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--n", nargs="+", type=int, choices=SIZES, default=[20])
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=SIDES)
    parser.add_argument("--nonnegative", action="store_true", help="in the table of speed")
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--peer-problems", type=int, default=20, help="the first so many")
    arguments = parser.parse_args()
    print(markdown_table(list(tables[arguments.table](arguments))))
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
