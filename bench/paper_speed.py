"""What the paper's method costs in time: one ℓ1 model against HiGHS, n = 50, and many starts.

python -m bench.paper_speed [models] [large] [starts]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxdfo
from bench.common import hardware, markdown_table
from bench.optimizers import cached
from bench.paper_problems import load
from jaxdfo.kernels.models import interpolate
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.precision import float64
from jaxdfo.runtime.workers import one_blas_thread

_MODEL_PROBLEMS = ("BDQRTIC", "LIARWHD", "MOREBV", "SCHMVETT")
_EVERY = 20
_STARTS = 256


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = jax.block_until_ready(work())
    return time.perf_counter() - start, outcome


def _sample_sets(name: str) -> np.ndarray:
    """Every 20th sample set of an ℓ1 run at n = 20, as rows of (offset, rise in value, used)."""
    problem, sets = load(name, 20), []
    optimizer = jaxdfo.Optimizer(problem.x0, method="l1", target=problem.target, max_evals=600)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, [problem.fun(point) for point in points])
        if optimizer._run.log.count % _EVERY == 0:
            memory = optimizer._run.state.memory
            points, values, used = memory.samples
            sets.append(np.column_stack([points - memory.center, values - memory.value, used]))
    return np.array(sets)


def _highs(offsets: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The seconds and the ℓ1 norm, on points scaled into the unit ball as in the paper."""
    length, height = np.linalg.norm(offsets, axis=1).max(), np.abs(values).max()
    n, (rows, columns), unit = offsets.shape[1], np.triu_indices(offsets.shape[1]), offsets / length
    quadratic = unit[:, rows] * unit[:, columns] / np.where(rows == columns, 2, 1)
    program = {
        "c": np.repeat([1.0, 0.0], [2 * len(rows), n + 1]),
        "A_eq": np.column_stack([quadratic, -quadratic, unit, np.ones(len(unit))]),
        "b_eq": values / height,
        "bounds": [(0, None)] * (2 * len(rows)) + [(None, None)] * (n + 1),
    }
    seconds, found = _timed(
        lambda: linprog(**program, method="highs-ds", options={"presolve": False})
    )
    return seconds, found.fun * height / length**2 if found.success else np.nan


def models() -> None:
    fit = compiled(lambda *samples: interpolate(*samples, "l1", "canonical"))
    measured = []
    for name in _MODEL_PROBLEMS:
        for rows in cached(f"paper/sets-{name}", lambda name=name: _sample_sets(name)):
            offsets, values, used = rows[:, :-2], rows[:, -2], rows[:, -1] > 0
            with float64(), one_blas_thread():
                if not measured:
                    fit(offsets, values, used)
                ours, model = _timed(lambda samples=(offsets, values, used): fit(*samples))
            theirs, least = _highs(offsets[used], values[used])
            gap = abs(np.abs(np.triu(model.hessian)).sum() / least - 1)
            measured.append((used.all(), ours, theirs, gap))
    full, ours, theirs, gaps = np.array(measured).T
    table: list[list[Any]] = [
        ["sample sets", "count", "ours, ms", "HiGHS, ms", "ratio", "median gap in norm"]
    ]
    for label, which in (("all", full >= 0), ("fewer than q points", full == 0)):
        times = [f"{1e3 * seconds[which].mean():.1f}" for seconds in (ours, theirs)]
        ratio = ours[which].sum() / theirs[which].sum()
        table.append(
            [label, which.sum(), *times, f"{ratio:.2f}", f"{np.nanmedian(gaps[which]):.0e}"]
        )
    print(markdown_table(table))


def large() -> None:
    problem, clock = load("SCHMVETT", 50), []

    def fun(x: np.ndarray) -> Any:
        clock.append(time.perf_counter())
        return problem.fun(x)

    result = jaxdfo.minimize(fun, problem.x0, method="l1", target=problem.target)
    print(
        f"SCHMVETT, n = 50: {result.nfev} evaluations, {clock[-1] - clock[0]:.0f} s. {result.message}"
    )
    waits = np.diff(clock)
    table = [["evaluations", "median seconds for each"]]
    for first, last in ((101, 256), (256, 512), (512, len(clock))):
        if first < len(waits):
            table.append(
                [f"{first + 1} to {min(last, len(clock))}", f"{np.median(waits[first:last]):.3f}"]
            )
    print(markdown_table(table))


def _chained_rosenbrock(x: Any) -> Any:
    return (10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def starts() -> None:
    x0 = np.random.default_rng(0).uniform(0, 2, (_STARTS, 5))
    table = [["method", "vmap, s", "jit=True each, s", "from Python each, s", "same minimum"]]
    for method in ("l1", "frobenius"):

        def solve(start: Any, jit: bool = False, method: str = method) -> Any:
            return jaxdfo.minimize(_chained_rosenbrock, start, method=method, jit=jit).x

        together = jax.jit(jax.vmap(solve))
        jax.block_until_ready([together(jnp.asarray(x0)), solve(x0[0], True), solve(x0[0])])
        mapped, found = _timed(lambda together=together: together(jnp.asarray(x0)))
        looped, _ = _timed(lambda: [solve(start, True) for start in x0])
        hosted, expected = _timed(lambda: [solve(start) for start in x0])
        same = np.sum(np.abs(found - np.array(expected)).max(axis=1) < 1e-3)
        others = [f"{seconds:.2f} ({seconds / mapped:.1f}×)" for seconds in (looped, hosted)]
        table.append([method, f"{mapped:.2f}", *others, f"{same} of {_STARTS}"])
    print(markdown_table(table))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    parts = {"models": models, "large": large, "starts": starts}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print(flush=True)
