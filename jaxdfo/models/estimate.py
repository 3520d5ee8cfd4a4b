"""A gradient and a Hessian from function values: sample, fit, test, and add points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.fitting.sparse import fit_cube
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models.judging import EstimateStatus, Judge, Judgement, rms
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.models.radius import choose_radius
from jaxdfo.models.sampling import Sampler, Schedule, padded_rows, working_bytes
from jaxdfo.runtime import checks, machine
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.objective import Objective
from jaxdfo.runtime.precision import Precision, float64, is_traced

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
        "Use a larger `radius`, and state the `noise`."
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
) -> Estimate:
    """The gradient and the Hessian of a black box at x0, from few values if the Hessian is sparse.

    It fits the ℓ1 model, with a free diagonal, to random points around x0, and tests it on fresh
    ones. It adds points until the test passes, up to full interpolation.

    Args:
        fun: `fun(x, *args)` returns a number. Points where that is not finite are left out.
        x0: An array or a pytree. The model's variables are its flattened entries.
        radius: Half the side of the box: a number, or one per variable. By default a few probes
            choose it, starting from a small share of max(|x0|, 1).
        degree: With 1 it finds a sparse gradient, and the model is linear.
        samples: Fit exactly this many points, and test once.
        noise: The standard deviation of one value.
        seed: Of the points.
        tol: An `error` that always passes. A larger one passes if the Taylor remainder and the
            noise account for it.
        max_evals: The most calls of `fun`.
        executor: Such as a `concurrent.futures` executor, to evaluate each batch in parallel.
        on_error: "skip" treats an exception from `fun` like a value of NaN.

    >>> result = estimate(lambda x: x @ x + 5 * x[3] * x[11], np.ones(20))
    >>> result.success, result.nfev < 231 / 2
    (True, True)
    >>> [(i, j, round(entry, 3)) for i, j, entry in result.model.interactions()]
    [(3, 11, 5.0)]
    """
    if is_traced(x0):
        raise TypeError("x0 is a JAX tracer: inside jit or vmap, use value_and_grad or fit")
    layout = Layout.of(x0)
    start = layout.flatten(x0)
    gate = Objective(fun, layout, args, executor=executor, on_error=on_error)
    if not np.isfinite(start).all():
        raise ValueError("x0 holds NaN or infinity: give a finite point")
    noise, tol = checks.positive("noise", noise, or_zero=True), checks.positive("tol", tol)
    seed = checks.integer("seed", seed)
    terms, budget = _plan(layout.size, checks.integer("degree", degree, 1, 2), samples, max_evals)
    if radius is not None:
        radius = _check_radius(radius, layout, start)

    sampler = Sampler(gate, start, budget, seed)
    judgement = Judgement(EstimateStatus.NOT_FINITE, np.full(terms.size, np.nan), math.nan)
    if math.isfinite(sampler.center_value):
        schedule = Schedule(terms)
        reserve = (samples or schedule.first) + schedule.tests
        if radius is None:
            probe = choose_radius(sampler, degree, noise, reserve)
        else:
            probe = sampler.probe(degree, radius)
        radius, judge = probe.radius, Judge(sampler, terms, probe, noise, tol)
        judgement = _rounds(sampler, judge, schedule, radius, samples, noise) or judgement
    radius = np.full(terms.n, np.nan) if radius is None else radius
    with float64(on_host=True):
        derivatives = _derivatives(terms, judgement.coefficients, np.zeros(terms.n), radius)
    model, error, *arrays = Precision.of(*jax.tree.leaves(x0)).restore(
        (
            Quadratic(start, *derivatives),
            judgement.error,
            radius,
            sampler.log.points,
            sampler.log.outputs[:, 0],
        )
    )
    return Estimate(model, gate.count, error, int(judgement.status), *arrays)


def _plan(n: int, degree: int, samples: int | None, max_evals: int | None) -> tuple[Terms, int]:
    """The terms to fit and the budget of evaluations, before any is spent."""
    terms = Terms(n, degree, "psi", free_diagonal=degree == 2)
    schedule, fewest = Schedule(terms), max(terms.lower, 2)
    overhead = degree + 2 + schedule.tests  # x0, one probe and one test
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
    needed = working_bytes(rows, terms) + 16 * n * n  # the Hessian, and a copy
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


def _rounds(
    sampler: Sampler,
    judge: Judge,
    schedule: Schedule,
    radius: np.ndarray,
    samples: int | None,
    noise: float,
) -> Judgement | None:
    """The last judgement, or None if too few values were finite for any."""
    terms, tests, rows = schedule.terms, schedule.tests, samples or schedule.first
    points, values, judgement = np.empty((0, terms.n)), np.empty(0), None
    while True:
        known = len(values)
        rows = samples or schedule.trimmed(rows, sampler.log.count - known)
        more = sampler.draw(max(rows + tests - known, tests), radius)
        points, values = np.concatenate([points, more[0]]), np.concatenate([values, more[1]])
        rows = len(values) - tests
        if len(values) < known + tests or rows < terms.free:
            return judgement
        determined = rows >= terms.size
        # Few spare rows measure the noise poorly, so there the probes help.
        floor = max(noise, sampler.rounding(values), judge.remainder / 2 * determined)
        with float64(on_host=True):
            matrix = np.asarray(_matrix(terms, points[rows:]))
            candidates = _fit(terms, points[:rows], values[:rows], floor)
        plain, pruned = (rms(matrix @ each - values[rows:]) for each in candidates)
        chosen = candidates[1 if pruned <= _PRUNED_MARGIN * plain + floor else 0]
        judgement = judge.test(chosen, matrix, values[rows:], determined)
        rows = schedule.after(rows)
        if judgement.status != EstimateStatus.OUT_OF_POINTS or samples:
            return judgement
        if working_bytes(rows, terms) > machine.host_memory() or sampler.log.remaining < tests:
            return judgement


def _fit(terms: Terms, points: np.ndarray, values: np.ndarray, noise: float) -> list[np.ndarray]:
    rows, size = len(values), padded_rows(len(values), terms)
    padded = np.pad(points, [(0, size - rows), (0, 0)]), np.pad(values, (0, size - rows))
    used = np.arange(size) < rows
    fit = _fit_cube[size * terms.size <= _LIGHT_ENTRIES]
    found = fit(terms, rows >= terms.size, *padded, used, np.float64(noise))
    return [np.asarray(coefficients) for coefficients in found]
