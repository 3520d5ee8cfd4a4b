"""The sets of problems that bench/optimize.py runs, each with its reference minimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from bench.optimize_functions import DENSE, SPARSE, Start
from bench.optimizers import PEERS, Box, Function, cached, record

ACCURACY = 1e-6


class Problem(NamedTuple):
    name: str
    fun: Function
    x0: np.ndarray
    bounds: Box
    minimum: float
    budget: int

    @property
    def target(self) -> float:
        return self.minimum + ACCURACY


def gradient(fun: Callable, x: np.ndarray) -> np.ndarray:
    """Exact to rounding, by complex steps."""
    return np.array([fun(x + 1e-30j * axis).imag for axis in np.eye(len(x))]) * 1e30


def true_pattern(problem: Problem) -> np.ndarray:
    """Which entries of the gradient change with which variables."""
    x = problem.x0 + np.random.default_rng(0).uniform(0, 0.1, len(problem.x0))
    before = gradient(problem.fun, x)
    changes = [gradient(problem.fun, x + 0.1 * axis) - before for axis in np.eye(len(x))]
    return np.abs(changes) > 1e-12 * np.max(np.abs(before))


def _minimiser(fun: Callable, x0: np.ndarray, bounds: Box) -> np.ndarray:
    """By exact gradients. The first leg is short, so that it stays in the basin of x0."""
    lower, upper = (-np.inf, np.inf) if bounds is None else bounds
    x = x0
    for reach in (0.2, 0.5, 1, 2, 100):
        box = scipy.optimize.Bounds(np.maximum(lower, x - reach), np.minimum(upper, x + reach))
        options = {"ftol": 0, "gtol": 1e-11, "maxiter": 5000, "maxcor": 50}
        x = scipy.optimize.minimize(
            fun, x, jac=lambda x: gradient(fun, x), method="L-BFGS-B", bounds=box, options=options
        ).x
    return x


def _box(fun: Callable, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Room for the start and the free minimiser, but every third variable is stopped short."""
    free = _minimiser(fun, x0, None)
    lower, upper = np.minimum(x0, free) - 2, np.maximum(x0, free) + 2
    stopped, wall = np.arange(len(x0)) % 3 == 1, np.round(x0 + 0.7 * (free - x0), 2)
    return np.where(stopped & (free < x0), wall, lower), np.where(
        stopped & (free > x0), wall, upper
    )


def problem(family: Callable[[int], Start], n: int, bounded: bool = False) -> Problem:
    fun, x0 = family(n)
    name = f"{family.__name__}-{n}{'-bounded' * bounded}"
    bounds = None
    if bounded:
        lower, upper = cached(f"boxes/{name}", lambda: np.array(_box(fun, x0)))
        bounds, x0 = (lower, upper), np.clip(x0, lower, upper)
    minimiser = cached(f"minimisers/{name}", lambda: _minimiser(fun, x0, bounds))
    return Problem(name, fun, x0, bounds, float(fun(minimiser)), (250 if n < 50 else 150) * n)


def problem_set(name: str, untouched: bool) -> list[Problem]:
    sparse, dense = SPARSE[untouched], DENSE[untouched]
    families, n = {
        "sparse": (sparse, 20),
        "dense": (dense, 20),
        "large": (sparse[1::2], 50),
        "bounded": (sparse + dense, 10),
        "small": (sparse + dense, 5),
        "noisy": ((sparse + dense)[::2], 10),
    }[name]
    return [problem(family, n, name == "bounded") for family in families]


def peer_values(peer: str, problem: Problem) -> np.ndarray:
    run = problem.fun, problem.x0, problem.budget, problem.bounds, problem.target
    return cached(f"{peer}/{problem.name}", lambda: record(PEERS[peer], *run))


def shuffled(problem: Problem) -> Problem:
    """The same problem with its variables in a random order, which hides its bands."""
    order = np.random.default_rng(0).permutation(len(problem.x0))
    back, fun = np.argsort(order), problem.fun
    return problem._replace(
        name=f"{problem.name}-shuffled", fun=lambda x: fun(x[back]), x0=problem.x0[order]
    )
