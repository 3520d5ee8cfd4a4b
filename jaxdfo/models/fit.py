"""The sparsest quadratic through given points, and its cross-validated error."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.basis import BASES
from jaxdfo.kernels.fitting.interpolation import MODELS
from jaxdfo.kernels.fitting.table import FitStatus, Fitted, Observations, Sites, TableFitter
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models.judging import rms
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.runtime import checks
from jaxdfo.runtime.batch import Batched, solve_batch, solve_in_turn
from jaxdfo.runtime.display import describe
from jaxdfo.runtime.layout import per_variable
from jaxdfo.runtime.objective import rounding_error
from jaxdfo.runtime.precision import Precision, is_traced, real_array

# A small table is padded with unused rows, so that one more run seldom needs a new compilation.
_FEW_ROWS, _ROW_STEP = 128, 16

_MESSAGES = {
    FitStatus.FITTED.value: "Fitted.",
    FitStatus.NOT_FINITE.value: "The data holds NaN or infinity: remove or replace those points.",
    FitStatus.CONSTANT_VARIABLE.value: (
        "A variable is constant, so its derivatives are unknown: remove its column, or vary it."
    ),
    FitStatus.DEGENERATE.value: (
        "The points are collinear or coplanar, or too few of them are distinct, so the gradient is "
        "not determined: add points that vary each variable independently of the others. "
        "With free_diagonal, each variable needs three different values."
    ),
    FitStatus.INFEASIBLE.value: (
        "Infeasible: no model passes through these points, as when repeated points disagree. "
        "Allow for that with `noise`, the standard deviation of one value, or a larger one."
    ),
    FitStatus.UNSOLVED.value: (
        "The ℓ1 problem was not solved to its tolerance: use float64, or state some `noise`."
    ),
}


class Fit(NamedTuple):
    """The answer of `fit`. Every field has the batch's shape in front.

    Attributes:
        model: The `Quadratic`. It is NaN if the data was, and otherwise the best that was found.
        residual: The root mean square of model minus value, at the given points.
        status: 0 if fitted. `message` explains the others.
    """

    model: Quadratic
    residual: Any
    status: Any

    @property
    def success(self) -> Any:
        return self.status == FitStatus.FITTED.value

    @property
    def message(self) -> str:
        return describe(self.status, _MESSAGES)


def fit(
    points: Any,
    values: Any,
    *,
    center: Any = None,
    model: str = "l1",
    basis: str = "psi",
    free_diagonal: bool = False,
    degree: int = 2,
    noise: Any = 0.0,
    scale: Any = None,
) -> Fit:
    """The quadratic that takes these values with the least Hessian:

        minimise ‖quadratic coefficients‖  subject to  m(points) = values.

    With more points than coefficients it is regression. Leading axes are batch axes.

    Args:
        points: Shape (..., p, n), in any units.
        values: Shape (..., p).
        center: Shape (..., n): where the model is expanded. The default is the middle of the
            points' range. It does not change the function.
        model: "l1" finds a sparse Hessian; "frobenius" takes the 2-norm.
        basis: "psi" or "canonical". In ψ a diagonal entry costs 1/√5 of another.
        free_diagonal: Let the diagonal cost nothing, which saves points if it is full.
        degree: With 1 the model is linear, and the norm is that of its gradient.
        noise: The standard deviation of one value. The model may miss the values by that much,
            and "l1" keeps only the terms that stand out from it.
        scale: The length that counts as 1, for each variable. By default all share one if their
            ranges are within a factor of 4, and otherwise each has its own range.

    >>> points = np.random.default_rng(0).uniform(-1, 1, (30, 10))  # of 66 coefficients
    >>> result = fit(points, 3 * points[:, 2] * points[:, 7] + points[:, 0])
    >>> [(i, j, round(entry, 9)) for i, j, entry in result.model.interactions()]
    [(2, 7, 3.0)]
    """
    points, values = real_array("points", points), real_array("values", values)
    checks.at_least_axes("points", points, 2, "(..., p, n), with one point in each row")
    checks.last_axis("values", values, points.shape[-2], "one for each point")
    terms = choose_terms(points.shape, degree, basis, free_diagonal)
    used = np.ones(points.shape[-2], bool)
    return fit_rows(
        terms, model, points, values, used=used, center=center, noise=noise, scale=scale
    )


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


def fit_rows(
    terms: Terms,
    model: str,
    points: Any,
    values: Any,
    *,
    used: np.ndarray,
    center: Any = None,
    noise: Any = 0.0,
    scale: Any = None,
) -> Fit:
    """`fit` on the rows that `used` marks. A batch of masks is a cross-validation."""
    n = points.shape[-1]
    model, noise = checks.choice("model", model, MODELS), _check_noise(noise)
    if center is not None:
        center = real_array("center", center)
        checks.last_axis("center", center, n, "one for each variable")
    if not is_traced(scale):
        scale = np.zeros(n) if scale is None else per_variable("scale", scale, n)
    precision = Precision.of(points, values, center, noise, scale)
    with precision.scope():
        epsilons = [
            precision.cast(max(rounding_error(array.dtype), rounding_error(precision.dtype)))
            for array in (points, values)
        ]
        fitter = TableFitter(terms, model, is_traced(noise) or bool(np.any(noise)))
        points, values, noise, scale = map(precision.cast, (points, values, noise, scale))
        if center is None:
            with np.errstate(invalid="ignore"):
                center = points.min(axis=-2) / 2 + points.max(axis=-2) / 2
        center = precision.cast(center)
        if not precision.traced and points.ndim + values.ndim == 3 and len(values) < _FEW_ROWS:
            rows = np.arange(len(values) + -len(values) % _ROW_STEP)
            taken = np.minimum(rows, len(values) - 1)
            points, values, used = points[taken], values[taken], used[..., taken] & (rows == taken)
        sites = Sites(points, used, precision.library.broadcast_to(scale, (n,)), epsilons[0])
        observations = Observations(values, center, noise, epsilons[1])
        solve = functools.partial(_solve, fitter, precision.traced)
        fitted = solve_in_turn(solve, sites, observations)
        center = precision.library.broadcast_to(center, fitted.derivatives.gradient.shape)
    return precision.restore(Fit(Quadratic(center, *fitted.derivatives), *fitted[1:]))


def _solve(fitter: TableFitter, traced: bool, sites: Sites, observations: Observations) -> Fitted:
    (p, n), q = sites.points.shape[-2:], fitter.terms.size
    sites = Sites(*map(Batched, sites._fields, sites, (2, 1, 1, 0)))
    observations = Observations(*map(Batched, observations._fields, observations, (1, 1, 0, 0)))
    size = 8 * (10 * p * q + 8 * min(p, q) ** 2 + 3 * n * n)
    return solve_batch(fitter, sites, observations, working_bytes=size, traced=traced)


def _check_noise(noise: Any) -> Any:
    noise = real_array("noise", noise)
    if (
        not is_traced(noise)
        and not (lowest := np.min(np.asarray(noise, float), initial=math.inf)) >= 0
    ):
        raise ValueError(f"noise={lowest} is out of range: it must be zero or more")
    return noise


# More folds leave out fewer points, which matters when there are only just enough, and take longer.
_FOLDS, _FOLDS_OF_SMALL_TABLES = 10, 30
_SMALL_TABLE = 10**5  # entries of its matrix


class Validated(NamedTuple):
    fit: Fit
    error: float  # at points that were left out, or NaN if none can be spared
    folds: int


def cross_validate(
    terms: Terms, model: str, points: np.ndarray, values: np.ndarray, noise: float
) -> Validated:
    p = len(values)
    folds = min(p, _FOLDS_OF_SMALL_TABLES if p * terms.size <= _SMALL_TABLE else _FOLDS)
    fold_of = np.random.default_rng(0).permutation(p) % folds
    # The last mask leaves nothing out. In one batch with the others, it shares their compilation.
    used = fold_of != np.arange(folds + 1)[:, None]
    fits = fit_rows(terms, model, points, values, used=used, noise=noise)

    def pick(index: int) -> Fit:
        return jax.tree.map(lambda field: field[index], fits)

    misses = [
        pick(fold).model(points[~used[fold]]) - values[~used[fold]]
        for fold in np.flatnonzero(fits.status[:-1] != FitStatus.DEGENERATE).tolist()
    ]
    return Validated(pick(-1), rms(np.concatenate(misses)) if misses else np.nan, len(misses))
