"""Whether `minimize` is right when it stops, and how soon it does.

    python -m bench.verdicts [variations] [stops] [workers] [nist --nist FOLDER]

A success is false if L-BFGS-B, with exact gradients from beside the point, gains more than 1e-6 of
the first gap.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxdfo
from bench.common import hardware, markdown_table
from bench.nist import regressions
from bench.optimize_problems import gradient, problem_set
from bench.profiles import evaluations_to

Random = np.random.Generator


class Case(NamedTuple):
    exact: Callable  # of x less the origin; it takes complex numbers too
    x0: np.ndarray
    options: dict[str, Any]
    seen: Callable[[float], float] = float
    origin: float = 0.0
    blur: float = 0.0  # a gain that noise or rounding hides


def _rosenbrock(random: Random) -> Callable:
    steep = 10 ** random.uniform(1, 2.3)
    return lambda x: np.sum(steep * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rational_fit(random: Random) -> Case:
    """Coefficients of powers of t, whose sizes differ by up to 1e9."""
    degree, span = random.choice([1, 3]), 10 ** random.uniform(1, 3)
    powers = np.linspace(0.02, 1, 60)[:, None] ** np.arange(degree + 1)
    sizes = span ** -np.r_[0 : degree + 1, 1 : degree + 1].astype(float)

    def curve(b: np.ndarray) -> np.ndarray:
        b = b / sizes
        return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])

    truth = sizes * np.r_[random.normal(0, 10, degree + 1), random.uniform(0.5, 8, degree)]
    y = curve(truth) + 0.02 * random.normal(size=60)
    x0 = truth * 10 ** random.uniform(-0.3, 1, len(truth))
    return Case(lambda b: np.sum((curve(b) - y) ** 2), x0, {})


def far_from_the_origin(random: Random) -> Case:
    origin = 10 ** random.uniform(6, 12)
    x0 = np.round(random.uniform(-1, 0.5, random.choice([2, 3])), 1)
    return Case(_rosenbrock(random), x0, {}, origin=origin, blur=300 * np.spacing(origin) ** 2)


def saddle_on_a_bound(random: Random) -> Case:
    """A likelihood of variances, whose slope is zero wherever a variable is."""
    weights, coupling = 10 ** random.uniform(0.5, 1.6, 3), random.uniform(0.3, 1)

    def variances(x: np.ndarray) -> np.ndarray:
        return 1 + weights * x**2 + coupling * np.roll(x, 1) ** 2

    seen = variances(np.r_[random.uniform(0.03, 0.15), random.uniform(0.3, 1.5, 2)])
    options = {"bounds": [(0, None)] * 3, "gtol": random.choice([1e-5, 1e-4, None])}

    def deviance(x: np.ndarray) -> float:
        return np.sum(np.log(variances(x) / seen) + seen / variances(x) - 1)

    return Case(deviance, np.ones(3), options)


def rounded_output(random: Random) -> Case:
    offset, digits = 10 ** random.uniform(0, 2), random.integers(6, 10)
    valley, x0 = _rosenbrock(random), random.uniform(-1, 0.5, random.choice([2, 3]))
    options = {"batch_size": int(random.choice([1, 4]))}
    blur = 3 * 10.0 ** (np.floor(np.log10(offset)) + 1 - digits)
    return Case(
        lambda x: offset + valley(x), x0, options, lambda f: float(f"{f:.{digits - 1}E}"), blur=blur
    )


def stated_noise(random: Random) -> Case:
    noise, k = 10 ** random.uniform(-4, -1.5), np.arange(1, 1 + random.choice([3, 7]))
    return Case(
        lambda x: np.sum(1 - np.cos(k * x)),
        np.full(len(k), 0.3),
        {"radius": 0.2, "noise": noise},
        lambda f: f + noise * random.normal(),
        blur=5 * noise,
    )


def rank_deficient_fit(random: Random) -> Case:
    """Linear, or a decay in which only a product of two variables matters."""
    if random.random() < 0.5:
        rank = random.integers(1, 6)
        A, b = (
            random.normal(size=(30, rank)) @ random.normal(size=(rank, 7)),
            random.normal(size=30),
        )
        return Case(lambda x: np.sum((A @ x - b) ** 2), np.ones(7), {})
    t = np.linspace(0, 3, 25)
    y = 2 * np.exp(-t) + random.choice([0, 0.02]) * random.normal(size=25)
    x0 = random.uniform(0.5, 3, 3)
    return Case(lambda x: np.sum((x[0] * x[1] * np.exp(-x[2] * t) - y) ** 2), x0, {})


KINDS = (
    rational_fit,
    far_from_the_origin,
    saddle_on_a_bound,
    rounded_output,
    stated_noise,
    rank_deficient_fit,
)


def solve(case: Case) -> jaxdfo.Result:
    def fun(x: np.ndarray) -> float:
        return case.seen(case.exact(x - case.origin))

    return jaxdfo.minimize(fun, case.x0 + case.origin, max_evals=3000, **case.options)


def share_left(case: Case, result: jaxdfo.Result) -> float:
    """What L-BFGS-B still gains, beyond the blur, over the first gap."""
    x = result.x - case.origin
    sizes = np.where(x == 0, 1, np.abs(x))
    found = scipy.optimize.minimize(
        lambda z: case.exact(z * sizes),
        x / sizes + np.where(x == 0, 1e-4, 1e-8),
        jac=lambda z: gradient(lambda z: case.exact(z * sizes), z),
        method="L-BFGS-B",
        bounds=case.options.get("bounds"),
        options={"ftol": 0, "gtol": 0, "maxiter": 300, "maxcor": 30},
    )
    return (case.exact(x) - found.fun - case.blur) / (case.exact(case.x0) - found.fun)


def overrun(result: jaxdfo.Result) -> float:
    """Evaluations at the stop, over those that came within 1e-7 of the first gap."""
    values = result.history.values
    return result.nfev / evaluations_to(values, result.fun + 1e-7 * (values[0] - result.fun))


def variations(_: Path | None) -> list[list[Any]]:
    rows: list[list[Any]] = [["Kind", "Runs", "Successes", "False", "False alarms", "Evaluations"]]
    for kind in KINDS:
        cases = [kind(np.random.default_rng(seed)) for seed in range(40)]
        results = list(map(solve, cases))
        left = np.array(list(map(share_left, cases, results)))
        success = np.array([result.success for result in results])
        wrong = np.sum(success & (left > 1e-6)), np.sum(~success & (left < 1e-9))
        median = np.median([result.nfev for result in results])
        rows.append([kind.__name__.replace("_", " "), 40, success.sum(), *wrong, f"{median:.0f}"])
    return rows


def stops(_: Path | None) -> list[list[Any]]:
    sets = {
        "Rank-deficient fits": [rank_deficient_fit(np.random.default_rng(k)) for k in range(15)]
    }
    for name, title in {"small": "n = 5", "bounded": "Bounded, n = 10", "sparse": "n = 20"}.items():
        sets[title] = [
            Case(p.fun, p.x0, {"bounds": p.bounds and scipy.optimize.Bounds(*p.bounds)})
            for p in problem_set(name, True)
        ]
    ratios = {title: [overrun(solve(case)) for case in cases] for title, cases in sets.items()}
    ratios["All"] = list(np.concatenate(list(ratios.values())))
    rows: list[list[Any]] = [["Set", "Problems", "Geometric mean", "Median", "Worst"]]
    for title, found in ratios.items():
        figures = np.exp(np.mean(np.log(found))), np.median(found), max(found)
        rows.append([title, len(found), *(f"{figure:.2f}" for figure in figures)])
    return rows


def _with_workers(problem: Any, asynchronous: bool) -> tuple[float, float]:
    """Seconds to the target, and the share of them that the four workers were busy."""
    random, spent = np.random.default_rng(0), []

    def slow(x: np.ndarray) -> float:
        spent.append(pause := 0.05 * 10 ** random.random())
        time.sleep(pause)
        return problem.fun(x)

    options = {"batch_size": 4, "asynchronous": asynchronous, "target": problem.target}
    with ThreadPoolExecutor(4) as pool:
        start = time.perf_counter()
        if not jaxdfo.minimize(slow, problem.x0, executor=pool, **options).success:
            raise RuntimeError(f"{problem.name} was not solved")
    seconds = time.perf_counter() - start
    return seconds, sum(spent) / (4 * seconds)


def workers(_: Path | None) -> list[list[Any]]:
    """A run takes 0.05 to 0.5 s, uniformly in the logarithm."""
    problems = problem_set("small", False)[::2]
    jaxdfo.minimize(problems[0].fun, problems[0].x0, batch_size=4)  # compiles
    rounds, free = (np.array([_with_workers(p, way) for p in problems]).T for way in (False, True))
    ratios = free[0] / rounds[0]
    summary = np.exp(np.log(ratios).mean()), np.median(ratios), ratios.max()
    return [
        ["Problems", "Busy in rounds", "Busy, asynchronous", "Time: mean", "Median", "Worst"],
        [
            len(problems),
            *(f"{r[1].mean():.0%}" for r in (rounds, free)),
            *map("{:.2f}".format, summary),
        ],
    ]


def nist(folder: Path | None) -> list[list[Any]]:
    """The runs that miss the certified sum by more than 1e-4 of it, or report no success."""
    rows: list[list[Any]] = [["Problem", "Start", "Sum", "Certified", "Status", "Share left"]]
    for problem in regressions(folder):
        for number, start in enumerate(problem.starts, 1):
            case = Case(lambda b, p=problem: np.sum(p.residuals(b) ** 2), start, {})
            result = solve(case)
            if result.fun > problem.squares * (1 + 1e-4) or not result.success:
                sums = f"{result.fun:.5g}", f"{problem.squares:.5g}"
                left = f"{share_left(case, result):.0e}"
                rows.append([problem.name, number, *sums, result.status, left])
    return rows


def main() -> None:
    tables = {table.__name__: table for table in (variations, stops, workers, nist)}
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
