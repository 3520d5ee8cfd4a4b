"""`estimate`: a gradient and a Hessian from function values.

The model m minimises the ℓ1 norm of its off-diagonal Hessian, subject to m(y) = f(y) at random
points y of a box around x0. With few nonzeros, far fewer points than terms determine it.

1. Choose the box (axes.py), unless the user gave a radius.
2. Draw points, and keep the last few aside.
3. Fit two candidates to the others: the ℓ1 interpolant, and a regression on its significant terms.
4. Test the better one on the points that were kept aside (judging.py).
5. If it needs more points, return to 2 with a larger sample (schedule.py).
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.fitting.sparse import fit_cube
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models import large
from jaxdfo.models.axes import BoxDesign, choose_design
from jaxdfo.models.judging import EstimateStatus, Judge, Judgement, rms
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.models.sampling import Sampler
from jaxdfo.models.schedule import Schedule, is_matrix_free, padded_rows, working_bytes
from jaxdfo.runtime import checks, machine
from jaxdfo.runtime.bounds import read_bounds
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.display import progress_bar
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.objective import Objective
from jaxdfo.runtime.precision import Precision, float64, is_traced
from jaxdfo.runtime.workers import one_blas_thread

_MESSAGES = {
    EstimateStatus.PASSED: "The model predicts fresh points.",
    EstimateStatus.FLAT: (
        "The model predicts fresh points, and its terms of the highest degree are zero as far as "
        "this radius can show."
    ),
    EstimateStatus.OUT_OF_POINTS: (
        "The model failed its test, and `samples`, `max_evals` or the memory allows no more "
        "points: allow more, or state the `noise` if there is any."
    ),
    EstimateStatus.TOO_WIDE: (
        "The model failed its test: no polynomial of this degree follows the function across "
        "this radius. Use a smaller `radius`, unless the function has a kink at x0."
    ),
    EstimateStatus.TOO_NOISY: (
        "The model failed its test: noise or rounding hides the derivatives. "
        "Use a larger `radius`, and state the `noise`, or subtract a large constant or slope."
    ),
    EstimateStatus.NOT_FINITE: (
        "The function is NaN or infinite at x0, or at most points near it: "
        "move x0 away from the edge of its domain, or use a smaller `radius`."
    ),
}
# The pruned model is taken unless it misses the fresh points by this many times as much.
_PRUNED_MARGIN = 1.5

# A fit with a matrix up to this size takes milliseconds, too few to repay optimising its code.
_LIGHT_ENTRIES = 2**15

_fit_cube = {light: compiled(fit_cube, static=2, light=light) for light in (False, True)}
_matrix = compiled(Terms.matrix, static=1, light=True)
_derivatives = compiled(Terms.derivatives, static=1, light=True)


class Estimate(NamedTuple):
    """The answer of `estimate`.

    Attributes:
        model: The `Quadratic` at x0: the last that was fitted, whether or not it passed.
        nfev: Every call of the function, tests included.
        error: The root mean square miss at points that were not fitted, over that of the model's
            terms of the highest degree. So a large gradient cannot hide a wrong Hessian.
        status: Below 2 if the model passed its test. `message` explains it.
        radius: Half the side of the box that was sampled, for each variable.
        points: Shape (nfev, n): every point that was evaluated, in order.
        values: Shape (nfev,).
    """

    model: Quadratic
    nfev: int
    error: Any
    status: int
    radius: Any
    points: Any
    values: Any

    @property
    def success(self) -> bool:
        return self.status <= EstimateStatus.FLAT

    @property
    def message(self) -> str:
        return _MESSAGES[EstimateStatus(int(self.status))]


def estimate(
    fun: Callable,
    x0: Any,
    radius: Any = None,
    *,
    degree: int = 2,
    samples: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
    tol: float = 1e-4,
    max_evals: int | None = None,
    args: Any = (),
    executor: Any = None,
    on_error: str = "raise",
    bounds: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The gradient and the Hessian of a black box at x0, from few values if the Hessian is sparse.

    It fits the ℓ1 model, with a free diagonal, to random points around x0, and tests it on fresh
    ones. It adds points until the test passes, up to full interpolation.

    Args:
        fun: `fun(x, *args)` returns a number. Points where that is not finite are left out.
        x0: An array or a pytree. The model's variables are its flattened entries.
        radius: Half the side of the box: a number, one per variable, or a tree like x0. By default
            each variable gets its own, from the curvature and the noise along it.
        degree: With 1 it finds a sparse gradient, and the model is linear.
        samples: Fit exactly this many points, and test once. x0, the probes and the test are extra.
        noise: The standard deviation of one value.
        seed: Of the points.
        tol: An `error` that always passes. A larger one passes if the Taylor remainder and the
            noise account for it. Raise it to ignore small entries and stop sooner.
        max_evals: The most calls of `fun`. The default is 3q + 100, for q coefficients.
        executor: Such as a `concurrent.futures` executor, to evaluate each batch in parallel.
        on_error: "skip" treats an exception from `fun` like a value of NaN.
        bounds: As for `minimize`. No evaluation leaves them, and x0 may lie on one.
        progress: Show a bar. By default a long run does so on a terminal.

    >>> result = estimate(lambda x: x @ x + 5 * x[3] * x[11], np.ones(20))
    >>> result.success, result.nfev < 231 / 2
    (True, True)
    >>> [(i, j, round(entry, 3)) for i, j, entry in result.model.interactions()]
    [(3, 11, 5.0)]
    """
    calling = args, executor, on_error, progress
    options = EstimateOptions(
        radius, degree, samples, noise, seed, tol, max_evals, bounds, *calling
    )
    with estimating(fun, x0, options) as (_, found):
        numbers = found.model, found.error, found.radius, found.points, found.values
        model, error, *arrays = Precision.of(*jax.tree.leaves(x0)).restore(numbers)
        return Estimate(model, found.nfev, error, found.status, *arrays)


class EstimateOptions(NamedTuple):
    """The arguments of `estimate`, after the function and x0."""

    radius: Any
    degree: int
    samples: int | None
    noise: float
    seed: int
    tol: float
    max_evals: int | None
    bounds: Any
    args: Any
    executor: Any
    on_error: str
    progress: bool | None


@contextlib.contextmanager
def estimating(
    fun: Callable, x0: Any, options: EstimateOptions
) -> Iterator[tuple[Sampler, Estimate]]:
    """An estimate in float64, and its sampler, for a caller who wants more values."""
    if is_traced(x0):
        raise TypeError("x0 is a JAX tracer: inside jit or vmap, use value_and_grad or fit")
    layout = Layout.of(x0)
    start = layout.flatten(x0)
    objective = Objective(
        fun, layout, options.args, executor=options.executor, on_error=options.on_error
    )
    if not np.isfinite(start).all():
        raise ValueError("x0 holds NaN or infinity: give a finite point")
    options = options._replace(
        radius=None if options.radius is None else _check_radius(options.radius, layout, start),
        degree=checks.integer("degree", options.degree, 1, 2),
        noise=checks.positive("noise", options.noise, or_zero=True),
        seed=checks.integer("seed", options.seed),
        tol=checks.positive("tol", options.tol),
    )
    terms, budget = _plan(layout.size, options.degree, options.samples, options.max_evals)
    limits = _check_bounds(options.bounds, layout, start)
    with progress_bar(options.progress, desc="estimate", unit=" values") as bar:
        sampler = Sampler(objective, start, limits, budget, options.seed, bar)
        yield sampler, _estimate(sampler, Schedule(terms), options)


def _estimate(sampler: Sampler, schedule: Schedule, options: EstimateOptions) -> Estimate:
    terms, radius = schedule.terms, options.radius
    judgement = Judgement(EstimateStatus.NOT_FINITE, np.full(terms.size, np.nan), math.nan)
    if math.isfinite(sampler.center_value):
        if radius is None:
            rows = options.samples or min(schedule.first, sampler.log.remaining - schedule.tests)
            design = choose_design(sampler, terms, options.noise, rows, schedule.tests)
        else:
            design = BoxDesign.plain(sampler.probe(terms.degree, radius))
        radius = design.probe.radius
        judgement = _rounds(sampler, design, schedule, options) or judgement
        if design.curvature_hidden and judgement.status <= EstimateStatus.FLAT:
            judgement = Judgement(EstimateStatus.TOO_NOISY, judgement.coefficients, math.inf)
    middle, half = sampler.box(np.full(terms.n, np.nan) if radius is None else radius)
    at = (sampler.x0 - middle) / half if radius is not None else np.zeros(terms.n)
    if is_matrix_free(0, terms):
        with one_blas_thread():
            derivatives = large.derivatives(terms, judgement.coefficients, at, half)
    else:
        with float64(on_host=True):
            derivatives = _derivatives(terms, judgement.coefficients, at, half)
    model, log = Quadratic(sampler.x0, *map(np.asarray, derivatives)), sampler.log
    verdict = judgement.error, int(judgement.status)
    return Estimate(model, log.count, *verdict, half, log.points, log.outputs[:, 0])


def _plan(n: int, degree: int, samples: int | None, max_evals: int | None) -> tuple[Terms, int]:
    """The terms to fit and the budget of evaluations, before any is spent."""
    terms = Terms(n, degree, "psi", free_diagonal=degree == 2)
    schedule, fewest = Schedule(terms), max(terms.lower, 2)
    overhead = degree + 2 + schedule.tests  # These are x0, one probe and one test.
    if samples is not None and checks.integer("samples", samples) < fewest:
        part = "the linear part alone" if degree == 2 else "a slope"
        raise ValueError(f"samples={samples} is too few for n={n}: {part} needs {fewest}")
    budget = max(3 * terms.size, samples or 0) + 100
    if max_evals is not None:
        budget, least = checks.integer("max_evals", max_evals), (samples or fewest) + overhead
        if budget < least:
            raise ValueError(
                f"max_evals={max_evals} is too few for n={n}: one model and its test need {least}"
            )
    rows = samples or min(schedule.first, budget - overhead)
    remedy = "use fewer variables, or value_and_grad for the gradient alone"
    needed = working_bytes(rows, terms) + 16 * n * n  # The Hessian is held twice.
    machine.require_memory(needed, f"a model of n={n} variables", remedy)
    return terms._replace(free_diagonal=terms.free_diagonal and rows >= terms.free), budget


def _check_radius(radius: Any, layout: Layout, start: np.ndarray) -> np.ndarray:
    radius = layout.radii(radius)
    if (lost := radius <= 2 * layout.epsilon * np.abs(start)).any():
        raise ValueError(
            f"radius={radius[lost][0]:g} is lost in the rounding of x0={start[lost][0]:g}: "
            "use a larger one"
        )
    return radius


def _check_bounds(bounds: Any, layout: Layout, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = read_bounds(bounds, layout)
    outside = (start < lower) | (start > upper)
    fixed = upper - lower <= 64 * layout.epsilon * np.abs(start)
    for wrong, problem in (
        (outside, "x0 lies outside them: move it inside"),
        (fixed, "it cannot move: leave it out of x0"),
    ):
        for index in np.flatnonzero(wrong):
            raise ValueError(
                f"bounds for variable {layout.name(index)} are ({lower[index]}, {upper[index]}), "
                f"and {problem}"
            )
    return lower, upper


def _rounds(
    sampler: Sampler, design: BoxDesign, schedule: Schedule, options: EstimateOptions
) -> Judgement | None:
    """Steps 2 to 5. It returns the last judgement, or None if too few values were finite."""
    terms, tests, samples, noise = schedule.terms, schedule.tests, options.samples, options.noise
    judge = Judge(sampler, terms, design, noise, options.tol)
    points, values, rows, judgement = design.points, design.values, samples or schedule.first, None
    while True:
        known = len(values)
        rows = samples or schedule.trimmed(rows, sampler.log.count - known)
        more = sampler.draw(max(rows + tests - known, tests), design.probe.radius)
        points, values = np.concatenate([points, more[0]]), np.concatenate([values, more[1]])
        rows = len(values) - tests
        if len(values) < known + tests or rows < terms.free:
            return judgement
        determined = rows >= terms.size
        # Few spare rows measure the noise poorly, so there the probes help.
        floor = max(noise, sampler.rounding(values), judge.remainder / 2 * determined)
        # The limit on BLAS is lifted again before the judge calls the user's function.
        with one_blas_thread():
            predict = one_blas_thread()(_predictor(terms, points[rows:]))
            candidates = _fit(terms, points[:rows], values[:rows], floor)
        plain, pruned = (rms(predict(each) - values[rows:]) for each in candidates)
        chosen = candidates[1 if pruned <= _PRUNED_MARGIN * plain + floor else 0]
        judgement = judge.test(chosen, predict, values[rows:], determined)
        rows = schedule.after(rows)
        if judgement.status != EstimateStatus.OUT_OF_POINTS or samples:
            return judgement
        if working_bytes(rows, terms) > machine.host_memory() or sampler.log.remaining < tests:
            return judgement


def _predictor(terms: Terms, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The function that takes coefficients to the model's values at these points."""
    if is_matrix_free(0, terms):
        return functools.partial(large.predict, terms, points)
    with float64(on_host=True):
        return np.asarray(_matrix(terms, points)).dot


def _fit(terms: Terms, points: np.ndarray, values: np.ndarray, noise: float) -> list[np.ndarray]:
    """The coefficients of the ℓ1 interpolant, and of the regression on its significant terms."""
    if is_matrix_free(len(values), terms):
        return large.candidates(terms, points, values, noise)
    rows, size = len(values), padded_rows(len(values), terms)
    padded = np.pad(points, [(0, size - rows), (0, 0)]), np.pad(values, (0, size - rows))
    used = np.arange(size) < rows
    fit = _fit_cube[size * terms.size <= _LIGHT_ENTRIES]
    with float64(on_host=True):
        found = fit(terms, rows >= terms.size, *padded, used, np.float64(noise))
    return [np.asarray(coefficients) for coefficients in found]
