"""Hessians that are inverted, rescaled or large, and noise: python -m bench.uncertainty [PART …]

For `nist`, set NIST to the folder of the .dat files of NIST's nonlinear regressions.
"""

import functools
import os
import resource
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import rosen, rosen_hess

import jaxdfo
from bench.common import print_parts
from bench.models import relative, start
from bench.nist import Regression, regressions

SEEDS = range(10)


def likelihood(problem: Regression, library: Any, b: Any) -> Any:
    with np.errstate(all="ignore"):
        return (problem.residuals(b, library) ** 2).sum() / (2 * problem.sigma**2)


def nist() -> list[list]:
    """`covariance` at the certified solution, against the Hessian from automatic derivatives."""
    misses, counts, failed = [], [], {}
    for problem in regressions(Path(os.environ["NIST"]) if "NIST" in os.environ else None):
        with jax.enable_x64(True):
            exact = jax.jit(jax.hessian(functools.partial(likelihood, problem, jnp)))
            hessian = np.array(exact(problem.solution))
        unit = np.diag(hessian) ** -0.5
        errors = unit * np.sqrt(np.diag(np.linalg.inv(hessian * unit * unit[:, None])))
        for seed in SEEDS:
            fun = functools.partial(likelihood, problem, np)
            if (result := jaxdfo.covariance(fun, problem.solution, seed=seed)).success:
                misses.append(np.abs(result.errors / errors - 1).max())
                counts.append(result.nfev)
            else:
                failed[problem.name] = failed.get(problem.name, 0) + 1
    return [
        ["Successes", "Their error: median, most", "Evaluations: median, most", "Failures"],
        [len(misses), _spread(misses, ".2%"), _spread(counts, ".0f"), failed],
    ]


def _spread(values: list, style: str) -> str:
    return f"{np.median(values):{style}}, {max(values):{style}}"


def units() -> list[list]:
    """Rosenbrock's function, with each variable rescaled by 10^±6 at random."""
    rows: list[list] = [["n", "Successes", "Error: median, most", "Cost: median, most"]]
    for n in (5, 20, 50):
        errors, costs = [], []
        for seed in SEEDS:
            x0, unit = start(n, seed), 10 ** np.random.default_rng(seed).uniform(-6, 6, n)
            scaled = jaxdfo.estimate(lambda x, unit: rosen(x / unit), x0 * unit, args=(unit,))
            if scaled.success:
                errors.append(relative(scaled.model.hessian * unit * unit[:, None], rosen_hess(x0)))
                costs.append(scaled.nfev / jaxdfo.estimate(rosen, x0).nfev)
        rows.append([n, len(errors), _spread(errors, ".0e"), _spread(costs, ".2f")])
    return rows


def large() -> list[list]:
    rows: list[list] = [["n", "Evaluations", "Error", "Seconds", "Peak GB"]]
    for n in (100, 300):
        x0, began = np.resize([-1.2, 1.0], n), time.perf_counter()
        result, seconds = jaxdfo.estimate(rosen, x0), time.perf_counter() - began
        error = relative(result.model.hessian, rosen_hess(x0)) if result.success else np.inf
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        rows.append([n, result.nfev, f"{error:.0e}", f"{seconds:.1f}", f"{peak:.2f}"])
    return rows


def noise() -> list[list]:
    """100 tables each. Hessian entries are 0.5 to 2 in size, and one that is left out is a miss."""
    rows: list[list] = [
        ["n, runs, entries", "Noise", "Found: 10%, median, 90%", "Covered", "False"]
    ]
    for n, p, h, level in (8, 40, 3, 0.05), (8, 40, 3, 0.2), (10, 60, 5, 0.05), (4, 40, 10, 0.05):
        found, covered, false = [], [], []
        for seed in range(100):
            rng, upper = np.random.default_rng(seed), np.zeros((n, n))
            chosen = rng.permutation(np.transpose(np.triu_indices(n)))[:h]
            upper[*chosen.T] = rng.choice([-1, 1], h) * rng.uniform(0.5, 2, h)
            points, hessian = rng.uniform(-1, 1, (p, n)), upper + np.triu(upper, 1).T
            values = np.sum((points @ hessian / 2 + rng.normal(size=n)) * points, axis=1)
            result = jaxdfo.fit(points, values + level * rng.normal(size=p), noise="auto")
            inside = np.abs(result.model.hessian - hessian) <= 1.96 * result.errors.hessian
            found.append(result.noise / level)
            covered.extend(inside[upper != 0])
            false.append(np.count_nonzero(np.triu(result.model.hessian)[upper == 0]))
        shares = ", ".join(f"{share:.2f}" for share in np.quantile(found, [0.1, 0.5, 0.9]))
        rows.append([f"{n}, {p}, {h}", level, shares, f"{np.mean(covered):.0%}", np.mean(false)])
    return rows


if __name__ == "__main__":
    print_parts(__doc__, large, nist, units, noise)
