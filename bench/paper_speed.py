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
from jaxdfo.kernels.fitting.interpolation import interpolate
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.precision import float64
from jaxdfo.runtime.workers import one_blas_thread

_MODEL_PROBLEMS = ("BDQRTIC", "LIARWHD", "MOREBV", "SCHMVETT")
_EVERY = 20
_STARTS = 256
# Enough to reach the largest padded size of the sample set.
_LARGE_BUDGET = 525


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
    fit = compiled(lambda *samples: interpolate(*samples, "l1"))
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
            measured.append((used.sum(), ours, theirs, gap))
    sizes, ours, theirs, gaps = np.array(measured).T
    columns = {
        "sample sets": len(sizes),
        "points": f"{sizes.min():.0f} to {sizes.max():.0f}",
        "ours, ms": f"{1e3 * ours.mean():.1f}",
        "HiGHS, ms": f"{1e3 * theirs.mean():.1f}",
        "ratio": f"{ours.sum() / theirs.sum():.2f}",
        "median difference in ℓ1 norm": f"{np.nanmedian(gaps):.0e}",
    }
    print(markdown_table([list(columns), list(columns.values())]))


def large() -> None:
    problem, clock = load("SCHMVETT", 50), []

    def fun(x: np.ndarray) -> Any:
        clock.append(time.perf_counter())
        return problem.fun(x)

    result = jaxdfo.minimize(fun, problem.x0, method="l1", max_evals=_LARGE_BUDGET)
    first_gap, last_gap = np.array([result.history.values[0], result.fun]) - problem.minimum
    print(f"SCHMVETT, n = 50: f − f* falls from {first_gap:.2g} to {last_gap:.2g}\n")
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


def _starts_row(method: str, x0: np.ndarray) -> list[str]:
    def solve(start: Any, jit: bool = False) -> Any:
        return jaxdfo.minimize(_chained_rosenbrock, start, method=method, jit=jit).x

    together = jax.jit(jax.vmap(solve))
    jax.block_until_ready([together(jnp.asarray(x0)), solve(x0[0], True), solve(x0[0])])
    mapped, found = _timed(lambda: together(jnp.asarray(x0)))
    row = [method, f"{mapped:.2f}"]
    for jit in (True, False):
        seconds, alone = _timed(lambda jit=jit: [solve(start, jit) for start in x0])
        same = np.sum(np.abs(found - np.array(alone)).max(axis=1) < 1e-3)
        row += [f"{seconds:.2f} ({seconds / mapped:.1f}×)", str(same)]
    return row


def starts() -> None:
    x0 = np.random.default_rng(0).uniform(0, 2, (_STARTS, 5))
    header = [
        "method",
        "vmap, s",
        "jit=True each, s",
        "same minima",
        "from Python, s",
        "same minima",
    ]
    print(markdown_table([header, _starts_row("l1", x0)]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    parts = {"models": models, "large": large, "starts": starts}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print(flush=True)
