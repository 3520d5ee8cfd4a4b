"""Solve the problem of `fit` for one table or a batch, with no test of the answer.

A table goes to `TableFitter` of kernels/fitting/table.py, through the batch driver. One whose
matrix would be large goes to large.py instead, and comes back here only if that cannot solve it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.basis import BASES
from jaxdfo.kernels.fitting import table as kernel
from jaxdfo.kernels.fitting.interpolation import Derivatives
from jaxdfo.kernels.fitting.table import FitStatus, Fitted, Observations, Sites, TableFitter
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models import large
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.models.schedule import is_matrix_free
from jaxdfo.runtime import checks, devices, machine
from jaxdfo.runtime.batch import Batched, solve_batch, solve_in_turn
from jaxdfo.runtime.display import describe, progress_bar
from jaxdfo.runtime.objective import rounding_error
from jaxdfo.runtime.precision import Precision, float64, is_traced

# A small table is padded with unused rows, so that one more run seldom needs a new compilation.
_FEW_ROWS, _ROW_STEP = 128, 16
# From this many entries the matrix takes a gigabyte to solve with, so it is not formed.
_MANY_ENTRIES = 10**7

_MESSAGES: dict[int, str] = {
    FitStatus.FITTED: "Fitted.",
    FitStatus.NOT_FINITE: "The data holds NaN or infinity: remove or replace those points.",
    FitStatus.CONSTANT_VARIABLE: (
        "A variable is constant, so its derivatives are unknown: remove its column, or vary it."
    ),
    FitStatus.DEGENERATE: (
        "The points are collinear or coplanar, or too few of them are distinct, so the gradient is "
        "not determined: add points that vary each variable independently of the others. "
        "With free_diagonal, each variable needs three different values."
    ),
    FitStatus.INFEASIBLE: (
        "Infeasible: no model passes through these points, as when repeated points disagree. "
        "Allow for that with `noise`: 'auto', the standard deviation of one value, or a larger one."
    ),
    FitStatus.UNSOLVED: (
        "The ℓ1 problem was not solved to its tolerance: use float64, state some `noise` or a "
        "larger one, or add points."
    ),
    FitStatus.NO_SPARE: (
        "Too few points are left over to measure the noise by: add points, repeat some, or state "
        "the `noise`."
    ),
    FitStatus.UNCONFIRMED: (
        "Not confirmed: the model does not predict runs that were left out. Either no model of "
        "this degree describes the values, or the runs are too few or too noisy: add runs, narrow "
        "their ranges, or state the `noise`."
    ),
    FitStatus.UNTESTED: (
        "Not confirmed: no run can be spared to test the model. Add runs, or give 0 as the `noise` "
        "to interpolate without a test."
    ),
    FitStatus.NOISIER: (
        "Not confirmed: runs that were left out are missed by far more than the stated `noise`, so "
        "some terms may be false. Leave it out, and it is found from the runs."
    ),
}


class Fit(NamedTuple):
    """The answer of `fit`. Every field has the batch's shape in front.

    The five fields from `noise` to `aliases` are None unless the noise was left to `fit`: with
    `noise="auto"`, or for one table with no `noise`. The errors are those of least squares on the
    terms that were kept. They assume that these are the true terms, and that the noise is
    independent and equally large in every value.

    Attributes:
        model: The `Quadratic`. It is NaN if the data was, and otherwise the best that was found.
        residual: The root mean square of model minus value, at the given points.
        status: 0 if fitted. `message` explains the others.
        noise: The standard deviation of one value. It is 0 for an exact fit, whose errors are NaN.
        errors: A `Quadratic` that holds the standard error of each number of the model, and NaN
            for each term that was left out.
        degrees_of_freedom: Of the errors, for Student's t.
        repeats: How many repeated points the noise is from. With 0 it is from the residuals of
            the model that cross-validation chose.
        aliases: Shape (n, n). Hessian entries that the points cannot tell apart have the same
            number here, from 1. The model gives their whole effect to one of them.
        cross_validated_error: The root mean square miss at runs that were left out of the fit. It
            is NaN where none were: with `noise=0`, in a batch, and under `jit`.
    """

    model: Quadratic
    residual: Any
    status: Any
    noise: Any = None
    errors: Any = None
    degrees_of_freedom: Any = None
    repeats: Any = None
    aliases: Any = None
    cross_validated_error: Any = math.nan

    @property
    def success(self) -> Any:
        return self.status == FitStatus.FITTED.value

    @property
    def message(self) -> str:
        return describe(self.status, _MESSAGES)


def choose_terms(shape: tuple[int, ...], degree: Any, basis: Any, free_diagonal: Any) -> Terms:
    """The terms for points of this shape, which must be enough for the free ones."""
    p, n = shape[-2:]
    if n == 0:
        raise ValueError(f"points has shape {shape}: it needs at least one variable")
    degree, basis = checks.integer("degree", degree, 1, 2), checks.choice("basis", basis, BASES)
    terms = Terms(n, degree, basis, bool(free_diagonal) and degree == 2)
    if p < (fewest := max(terms.free, 2)):
        part = "a slope" if degree == 1 else "the linear part"
        need = "with the free diagonal needs" if terms.free_diagonal else "alone needs"
        other = ", or look for a sparse gradient with degree 1" if degree == 2 else ""
        raise ValueError(
            f"{p} point{' is' if p == 1 else 's are'} too few for n={n}: {part} {need} {fewest}. "
            f"Add points{other}"
        )
    return terms


class FitProblem(NamedTuple):
    """What to fit, and how. Arrays may have batch axes in front."""

    terms: Terms
    model: str
    points: Any  # (p, n)
    values: Any  # (p,)
    blocks: np.ndarray  # (p, k): more free columns, for the offsets of groups of rows
    center: Any = None
    scale: Any = 0.0  # Zero stands for a scale that is taken from the points.
    progress: bool | None = None


def fit_rows(data: FitProblem, used: np.ndarray, noise: Any, *, quick: bool = False) -> tuple:
    """The `Fit` to the rows that `used` marks, and the coefficients of the blocks.

    Masks of shape (folds, 1, p) and noises of shape (levels,) give a cross-validation. A `quick`
    fit does without a matrix from a smaller size on, and keeps whatever model that finds. The
    Hessian of a linear model is None, so that memory does not grow as n².
    """
    terms, p = data.terms, used.shape[-1]
    precision = Precision.of(data.points, data.values, data.center, noise, data.scale)
    with precision.scope():
        given = (rounding_error(array.dtype) for array in (data.points, data.values))
        epsilons = [precision.cast(max(each, rounding_error(precision.dtype))) for each in given]
        fitter = TableFitter(terms, data.model, is_traced(noise) or bool(np.any(noise)))
        arrays = data.points, data.values, data.blocks, noise, data.scale
        points, values, blocks, noise, scale = map(precision.cast, arrays)
        with np.errstate(invalid="ignore"):
            middle = points.min(axis=-2) / 2 + points.max(axis=-2) / 2
        center = precision.cast(middle if data.center is None else data.center)
        single = not precision.traced and points.ndim + values.ndim + center.ndim == 4
        is_large = is_matrix_free(p, terms) and (quick or p * terms.size > _MANY_ENTRIES)
        matrix_free = single and is_large and (data.model == "l1" or not fitter.noisy)
        if single and p < _FEW_ROWS and not matrix_free:
            rows = np.arange(p + -p % _ROW_STEP)
            taken = np.minimum(rows, p - 1)
            points, values, blocks = points[taken], values[taken], blocks[taken]
            used = used[..., taken] & (rows == taken)
        scale = precision.library.broadcast_to(scale, (terms.n,))
        sites = Sites(points, blocks, used, scale, epsilons[0])
        observations = Observations(values, center, noise, epsilons[1])
        if matrix_free:
            fitted = _solve_large(fitter, sites, observations, data.progress)
            stuck = np.all(fitted.status == FitStatus.UNSOLVED) and not quick
            matrix_free = not (stuck and _dense_bytes(p, terms) < devices.memory())
        if not matrix_free:
            solve = functools.partial(_solve, fitter, precision.traced)
            fitted = solve_in_turn(solve, sites, observations)
        center = precision.library.broadcast_to(center, fitted.derivatives.gradient.shape)
        untested = precision.library.full_like(fitted.residual, np.nan)
    model = Quadratic(center, *fitted.derivatives)
    fit = Fit(model, fitted.residual, fitted.status, cross_validated_error=untested)
    return precision.restore((fit, fitted.offsets))


def _dense_bytes(p: int, terms: Terms) -> int:
    return 8 * (10 * p * terms.size + 8 * min(p, terms.size) ** 2 + 6 * terms.leading)


def _solve(fitter: TableFitter, traced: bool, sites: Sites, observations: Observations) -> Fitted:
    size = _dense_bytes(sites.points.shape[-2], fitter.terms)
    sites = Sites(*map(Batched, sites._fields, sites, (2, 2, 1, 1, 0)))
    observations = Observations(*map(Batched, observations._fields, observations, (1, 1, 0, 0)))
    return solve_batch(fitter, sites, observations, working_bytes=size, traced=traced)


def _solve_large(
    fitter: TableFitter, sites: Sites, observations: Observations, progress: bool | None
) -> Fitted:
    """Fit one table without a matrix, for each of a batch of masks and noises."""
    (p, n), noises = sites.points.shape, observations.noise
    shape = np.broadcast_shapes(sites.used.shape[:-1], noises.shape)
    needed = large.working_bytes(p, n) + 16 * math.prod(shape) * n * n
    machine.require_memory(needed, f"a model of {p} points in n={n} variables", "use fewer")
    masks, noises = np.broadcast_to(sites.used, (*shape, p)), np.broadcast_to(noises, shape)
    fits, table = [], None
    with progress_bar(progress, desc="fit", unit=" rounds") as bar:
        for index in np.ndindex(shape):
            if table is None or not np.array_equal(table.used, masks[index]):
                table = _LargeTable(fitter, sites._replace(used=masks[index]), observations)
            fits.append(table.fit(float(noises[index]), bar.update))
    return stacked(fits, shape)


def stacked(trees: list, shape: tuple[int, ...]) -> Any:
    """One pytree whose leaves have this batch shape in front, from a flat list of pytrees."""
    return jax.tree.map(lambda *each: np.reshape(each, shape + np.shape(each[0])), *trees)


class _LargeTable:
    """The counterpart of `TableFitter` for large.py. Fits at several noises share one ℓ1 guess."""

    def __init__(self, fitter: TableFitter, sites: Sites, observations: Observations) -> None:
        self._fitter, self._sites, self.used = fitter, sites, sites.used
        points, values, center = sites.points, observations.values, observations.center
        self._status = FitStatus.NOT_FINITE
        if not all(np.isfinite(array).all() for array in (points, values, center)):
            return
        low, high = points.min(axis=0) / 2, points.max(axis=0) / 2
        self._status = FitStatus.CONSTANT_VARIABLE
        if np.any(high - low <= 2 * sites.epsilon * np.abs(low + high)):
            return
        with float64(on_host=True):
            self._scale = np.asarray(kernel.unit_lengths(high - low, sites.scale))
        self._at = (center - low - high) / self._scale
        scaled, blocks = ((points - low - high) / self._scale)[self.used], sites.blocks[self.used]
        self._problem = large.Interpolation(fitter.terms, scaled, values[self.used], blocks)
        self._status = FitStatus.DEGENERATE if self._problem.degenerate else FitStatus.FITTED
        point_error = sites.epsilon * (1 + np.max(np.abs(low + high) / self._scale))
        self._rounding = observations.epsilon * np.abs(values).max() + point_error * np.ptp(values)

    @functools.cached_property
    def _guess(self) -> np.ndarray:
        return large.sparse_guess(self._problem)

    def fit(self, noise: float, tick: Any) -> Fitted:
        terms, status = self._fitter.terms, self._status
        if status != FitStatus.FITTED:
            nothing: Any = Derivatives._make(np.full((terms.n,) * k, np.nan) for k in range(3))
            offsets = np.full(self._sites.blocks.shape[1], np.nan)
            return Fitted(nothing, offsets, math.nan, np.int32(status))  # type: ignore[arg-type]
        problem, solved, rows = self._problem, True, self.used.sum()
        rounding = kernel.ZERO_RESIDUAL * self._rounding * rows**0.5
        allowed = noise * kernel.chi_bound(problem.rank) + rounding
        if self._fitter.model == "frobenius":
            x = problem.nearest()
        elif noise:
            x = problem.pruned(self._guess, max(noise, self._rounding), trust_noise=True)
        else:
            x, solved = large.least_l1(problem, self._rounding, tick)
        tick()
        if (miss := problem.miss(x)) > allowed or not solved:
            possible = problem.miss(problem.nearest()) <= allowed + 1e-6 * problem.height
            status = FitStatus.UNSOLVED if possible else FitStatus.INFEASIBLE
        coefficients, offsets = problem.coefficients(x)
        derivatives = Derivatives(*large.derivatives(terms, coefficients, self._at, self._scale))
        return Fitted(derivatives, offsets, miss / rows**0.5, np.int32(status))  # type: ignore[arg-type]
