"""`expand`: from a table of runs to an `Expansion`, and the verdict on it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.models.expansion import design, indices
from jaxdfo.models.expansion.indices import Indices
from jaxdfo.models.expansion.marginals import MOST_VARIABLES, Marginal, read_inputs
from jaxdfo.models.expansion.named import by_name, is_frame
from jaxdfo.models.expansion.polynomials import HIGHEST_DEGREE, Polynomials
from jaxdfo.models.expansion.result import Expansion
from jaxdfo.models.expansion.selection import Selected, select
from jaxdfo.runtime import checks, machine, workers
from jaxdfo.runtime.precision import is_traced, real_array

LARGEST_ERROR = 0.1
# With fewer different runs than this, those that are left out may be predicted by luck.
_FEWEST_RUNS = 12
# A column's own polynomials swing wildly between its values above this many times √runs in degree.
_DEGREE_PER_ROOT = 1.5
# A point may lie this share of its size outside its range, as after being saved in float32.
_ROUNDING = 1e-7


class RandomInputs(NamedTuple):
    names: list[Any]
    marginals: list[Marginal]

    @classmethod
    def of(cls, names: list[Any] | None, marginals: list[Marginal]) -> "RandomInputs":
        return cls(names or [f"x{j}" for j in range(len(marginals))], marginals)


def expand(
    points: Any, values: Any, inputs: Any = None, *, degree: int | None = None, seed: int = 0
) -> Expansion:
    """Fit a sparse polynomial expansion to a table of runs, and find its Sobol indices.

    The terms, their degree and the penalty are chosen from the data, whether it is exact or noisy.

    Args:
        points: Shape (runs, n), or a DataFrame, or a dict of columns.
        values: Shape (runs,).
        inputs: An entry for each variable, in a list or in a dict by name: a pair (low, high), or
            a frozen continuous `scipy.stats` distribution. With None, each column's own
            distribution is used.
        degree: The highest total degree. With None there is no limit but 24 in each variable.
        seed: It decides which runs are left out together.

    >>> points = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    >>> found = expand(points, points[:, 0] + 3 * points[:, 0] * points[:, 1], [(-1, 1)] * 3)
    >>> found.success, found.sobol.round(3), found.total_sobol.round(3)
    (True, array([0.25, 0.  , 0.  ]), array([1.  , 0.75, 0.  ]))
    """
    degree = None if degree is None else checks.integer("degree", degree, 1)
    points, values, known = _checked(points, values, inputs)
    if np.ptp(values) == 0:
        raise ValueError(
            f"the output is constant: all {len(values)} values are {values[0]}, so there is no "
            "variance to explain"
        )
    return fitted(points, values, known, degree, checks.integer("seed", seed))


def _checked(points: Any, values: Any, inputs: Any) -> tuple[np.ndarray, np.ndarray, RandomInputs]:
    if is_traced(points, values):
        raise TypeError(
            "expand chooses its terms from the data: call it outside jit, vmap and grad"
        )
    names, marginals = (None, []) if inputs is None else read_inputs(inputs)
    if is_frame(points) or isinstance(points, Mapping):
        if is_frame(points) and is_frame(values) and not values.index.equals(points.index):
            raise ValueError("points and values have different indexes: put them in one order")
        names = names or list(points.keys())
        if extra := [name for name in points.keys() if name not in names]:  # noqa: SIM118
            raise ValueError(
                f"inputs has nothing for the column {extra[0]!r}: add it, or drop that"
            )
        points = by_name(points, names)
    points = np.array(real_array("points", points), float)
    values = np.array(real_array("values", values), float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or 0 in points.shape or points.shape[1] > MOST_VARIABLES:
        raise ValueError(
            f"points has shape {points.shape}: give a row for each run, and a column for each of "
            f"up to {MOST_VARIABLES:,} variables"
        )
    runs, n = points.shape
    if values.shape not in ((runs,), (runs, 1)):
        raise ValueError(f"values has shape {values.shape}: give one for each of the {runs} points")
    if inputs is not None and len(marginals) != n:
        raise ValueError(f"inputs has {len(marginals)} entries, and points has {n} columns")
    known = RandomInputs.of(names, marginals or list(map(Marginal.of_column, points.T)))
    names = known.names
    for name, column in ("values", values.ravel()), *zip(map(repr, names), points.T, strict=True):
        if (rows := np.flatnonzero(~np.isfinite(column))).size:
            raise ValueError(
                f"{name} is NaN or infinite in {len(rows)} of the runs, first in row {rows[0]}: "
                "leave those runs out"
            )
    for name, column, marginal in zip(names, points.T, known.marginals, strict=True):
        low, high = marginal.support
        slack = _ROUNDING * np.abs(column)
        if (rows := np.flatnonzero((column + slack < low) | (column - slack > high))).size:
            raise ValueError(
                f"{name!r} is {column[rows[0]]} in row {rows[0]}, outside the support of its "
                f"distribution, from {low} to {high}: correct inputs, or leave that run out"
            )
    return points, values.ravel(), known


def fitted(
    points: np.ndarray,
    values: np.ndarray,
    inputs: RandomInputs,
    degree: int | None,
    seed: int,
    is_drawn_by_us: bool = False,
) -> Expansion:
    """The values are finite, and not all equal."""
    (runs, n), marginals = points.shape, inputs.marginals
    size = 8 * runs * (3 * n * (HIGHEST_DEGREE + 1) + 2000)
    machine.require_memory(size, f"{runs:,} runs of {n} variables", "pass fewer of them")
    unit = np.abs(values).max()
    level, spread = unit * np.mean(values / unit), unit * np.std(values / unit)
    standard = (values - level) / spread
    places, place = np.unique(points, axis=0, return_inverse=True)
    groups = np.random.default_rng(seed).permutation(len(places))[place.ravel()]
    if len(places) < 3:
        return unfitted(points, values, inputs, _too_few(len(places)))

    levels = np.array([len(np.unique(column)) for column in places.T])
    is_sampled = all(each.distribution is None for each in marginals)
    highest = np.minimum(levels - 1, int(_DEGREE_PER_ROOT * runs**0.5) if is_sampled else runs)
    highest = np.minimum(highest, min(degree or HIGHEST_DEGREE, HIGHEST_DEGREE))

    def attempt(logarithmic: Sequence[bool]) -> tuple[Selected, Polynomials, np.ndarray]:
        polynomials = Polynomials.of(marginals, logarithmic).up_to(highest)
        table, total = polynomials.table(points), degree or n * HIGHEST_DEGREE
        return select(table, standard, groups, polynomials.highest, total), polynomials, table

    # A skewed positive input often acts through its logarithm. The runs decide whether it does.
    skewed = tuple(m.is_skewed and c.min() > 0 for m, c in zip(marginals, points.T, strict=True))
    with workers.one_blas_thread():
        attempts = map(attempt, dict.fromkeys([(False,) * n, skewed]))
        found, polynomials, table = min(attempts, key=lambda each: each[0].error)
        noise = _variance_of_repeats(standard, groups)
        first, total = indices.first_and_total(found, table, noise, is_sampled)
        fault = _fault(places, inputs, found, noise, is_drawn_by_us)

    degrees, coefficients = found.series.degrees.astype(int), spread * found.series.coefficients
    coefficients[0] += level
    left_out = np.full(runs, np.nan)
    left_out[found.left_out] = values[found.left_out] - spread * found.misses
    message = fault or f"Fitted: runs that were left out have an error of {found.error:.2g}."
    if constant := [name for name, count in zip(inputs.names, levels, strict=True) if count == 1]:
        message += f" Left out as constant, with an index of 0: {', '.join(map(repr, constant))}."
    with np.errstate(over="ignore"):
        variance = float(np.sum(coefficients[1:] ** 2))
    return Expansion(
        success=fault is None,
        message=message,
        error=found.error,
        mean=float(coefficients[0]),
        variance=variance,
        pair_sobol=indices.pair_shares(found.series),
        names=list(inputs.names),
        degrees=degrees,
        coefficients=coefficients,
        points=points,
        values=values,
        left_out=left_out,
        _polynomials=polynomials.up_to(degrees.max(axis=0)),
        _first=first._replace(missed=first.missed * (levels > 1)),
        _total=total._replace(missed=total.missed * (levels > 1)),
    )


def unfitted(
    points: np.ndarray, values: np.ndarray, inputs: RandomInputs, message: str
) -> Expansion:
    """It holds the runs, and NaN for all that a fit would give."""
    n = len(inputs.names)
    unknown = Indices._make([*np.full((4, n), np.nan), False])
    return Expansion(
        success=False,
        message=message,
        error=np.nan,
        mean=np.nan,
        variance=np.nan,
        pair_sobol=np.full((n, n), np.nan),
        names=list(inputs.names),
        degrees=np.zeros((1, n), int),
        coefficients=np.full(1, np.nan),
        points=points,
        values=values,
        left_out=np.full(len(values), np.nan),
        _polynomials=Polynomials.of(inputs.marginals, [False] * n).up_to(np.zeros(n, int)),
        _first=unknown,
        _total=unknown,
    )


def _variance_of_repeats(values: np.ndarray, groups: np.ndarray) -> float:
    """Only runs at one point can show that a miss is noise, and not a missing term."""
    means = np.bincount(groups, values) / np.bincount(groups)
    return float(np.sum((values - means[groups]) ** 2) / max(len(values) - len(means), 1))


def _too_few(count: int) -> str:
    return (
        f"Too few runs: {count} different points cannot test a model. Give at least {_FEWEST_RUNS}."
    )


def _fault(
    places: np.ndarray, inputs: RandomInputs, found: Selected, noise: float, is_drawn_by_us: bool
) -> str | None:
    """Why the indices cannot be trusted, if they cannot. `places` are the different points."""
    if len(places) < _FEWEST_RUNS:
        return _too_few(len(places))
    varying = np.flatnonzero(np.ptp(places, axis=0))
    names = [inputs.names[j] for j in varying]
    if not is_drawn_by_us and (cause := design.dependence(places[:, varying], names)):
        return (
            f"Not confirmed: {cause}, and Sobol indices assume independent inputs. Drop one, or "
            "add runs that vary them independently."
        )
    for j in range(places.shape[1]) if is_drawn_by_us else varying:
        if stretch := design.gap(places[:, j], inputs.marginals[j]):
            return (
                f"Not confirmed: no run has {inputs.names[j]!r} between {stretch[0]:.6g} and "
                f"{stretch[1]:.6g}, where its distribution often lies. Add runs, or narrow it."
            )
    if found.error <= LARGEST_ERROR:
        return None
    cause = (
        "There are too few runs, or too much noise, or polynomials do not describe the function."
    )
    for name, marginal in zip(inputs.names, inputs.marginals, strict=True):
        if marginal.distribution and (most := Polynomials.of([marginal], [False]).highest[0]) < 4:
            cause = f"The distribution of {name!r} has the moments for degree {most} at most."
    if noise > found.error / 2:
        cause = f"Repeated runs show that most of it is noise, at {noise:.2g}: average several."
    return (
        f"Not confirmed: runs that were left out have an error of {found.error:.2g} of the "
        f"variance, above {LARGEST_ERROR}. {cause}"
    )
