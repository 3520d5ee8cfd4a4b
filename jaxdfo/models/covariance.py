"""`covariance`: the inverse of a Hessian, measured in the coordinates in which it is the identity.

An error that is small beside the largest curvature can swamp the smallest, which rules the inverse.
In whitened coordinates all directions are alike, so a small error there is small in the inverse.
One unit of those coordinates is one standard error. The docstring of `covariance` has the steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.models.axes import farthest
from jaxdfo.models.estimate import Estimate, EstimateOptions, estimating
from jaxdfo.models.judging import EstimateStatus, rms
from jaxdfo.models.sampling import Sampler
from jaxdfo.runtime.display import variables
from jaxdfo.runtime.precision import Precision
from jaxdfo.runtime.workers import one_blas_thread

# The whitened Hessian passes with this error. At 0.1 the standard errors could be 5% off.
_ALLOWED = 0.04
# The steps are in standard errors. The search for one multiplies or divides it by the factor.
_FIRST_STEP, _STEP_FACTOR, _SHORTEST, _LONGEST = 0.03, 4.0, 1e-8, 3.0
# A curvature below this share of the expected one may be all error, so it is not yet divided by.
_TRUSTED = 1e-3
# A direction is weak below this share of the median curvature. A few such are measured alone.
_WEAK, _FEW = 0.05, 0.25
# A curvature this far below each variable's own is zero in float64.
_SINGULAR = 1e-16
# x may be this many standard errors from the minimum: in all, or in each variable on average.
_FURTHEST, _FURTHEST_EACH = 1.0, 0.3
_MOST_ROUNDS, _MOST_TESTS = 8, 20


class Covariance(NamedTuple):
    """The answer of `covariance`.

    Attributes:
        matrix: Shape (n, n): the inverse Hessian, or NaN without success.
        errors: Shape (n,): the square roots of its diagonal.
        nfev: Every call of the function.
        success: Whether fresh values confirm the errors to 5%, and that x is at the minimum.
        message: The cause of a failure, with the variables that it concerns.
    """

    matrix: Any
    errors: Any
    nfev: int
    success: bool
    message: str


def covariance(
    fun: Callable,
    x: Any,
    *,
    radius: Any = None,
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
) -> Covariance:
    """The inverse Hessian of a negative log-likelihood at its minimum x, and the standard errors.

    For a sum of squares χ², give χ²/2. The options are those of `estimate`, but the default
    `max_evals` is larger.

    1. `estimate` gives a first Hessian, from few values if it is sparse.
    2. In the coordinates that make that Hessian the identity, it finds the step at which curvatures
       depend least on the step: above the noise, and short of the function's bend.
    3. It tests the Hessian on up to 20 random lines, at other steps. If the error in those
       coordinates is below 4% in the Frobenius norm, it stops.
    4. Otherwise it measures the weak directions again, or all of them for about n² values, and
       returns to 2, up to eight times. Beside a bound it extrapolates from two lines further in.

    >>> result = covariance(lambda x: ((x[0] + x[1]) / 1e-3) ** 2 / 2 + x[1] ** 2 / 8, [0.0, 0.0])
    >>> result.success, result.errors.round(2)
    (True, array([2., 2.]))
    """
    calling = args, executor, on_error, progress
    options = EstimateOptions(radius, 2, samples, noise, seed, tol, max_evals, bounds, *calling)
    with estimating(fun, x, options) as (sampler, first):
        n = len(sampler.x0)
        if max_evals is None:
            sampler.log.budget += 6 * _MOST_ROUNDS * (n * n + 100)
        factor, message = _invert(sampler, first)
    matrix = np.full((n, n), np.nan) if factor is None else factor @ factor.T
    arrays = Precision.of(*jax.tree.leaves(x)).restore((matrix, np.sqrt(np.diag(matrix))))
    return Covariance(*arrays, sampler.log.count, factor is not None, message)


class _Whitened(NamedTuple):
    """Directions along which the Hessian is believed to be diagonal, weakest first."""

    axes: np.ndarray  # (n, n): one direction in each column
    curvatures: np.ndarray  # Each is ±1, or smaller where it is not yet trusted.
    weak: np.ndarray  # These curvatures were far below the median before the whitening.

    @classmethod
    def whitening(cls, axes: np.ndarray, hessian: np.ndarray, floor: float) -> "_Whitened":
        """From a Hessian in the frame of these axes. No curvature below `floor` is divided by."""
        with one_blas_thread():
            values, vectors = np.linalg.eigh(hessian)
        order = np.argsort(np.abs(values))
        values, sizes = values[order], np.maximum(np.abs(values[order]), floor)
        weak = sizes < _WEAK * np.median(sizes)
        return cls(axes @ vectors[:, order] / np.sqrt(sizes), values / sizes, weak)


class _OutOfValues(Exception):
    pass


def _invert(sampler: Sampler, first: Estimate) -> tuple[np.ndarray | None, str]:
    """A factor of the inverse, or None, and the message."""
    if first.status == EstimateStatus.NOT_FINITE:
        return None, first.message.replace("x0", "x")
    lines, hessian = _SecondDifferences(sampler), np.nan_to_num(first.model.hessian)
    with np.errstate(divide="ignore"):
        scales = np.where(np.diag(hessian), np.abs(np.diag(hessian)) ** -0.5, farthest(sampler.x0))
    floor = float(np.clip(first.error, 1e-9, _TRUSTED)) if first.success else _TRUSTED
    frame = _Whitened.whitening(np.diag(scales), hessian * scales * scales[:, None], floor)

    def named(directions: np.ndarray) -> str:
        shares = np.abs(directions / scales[:, None])
        chosen = np.flatnonzero((shares > 0.1 * shares.max(axis=0)).any(axis=1)).tolist()
        return variables(list(map(sampler.layout.name, chosen)))

    try:
        frame, distance = _refine(lines, frame, scales)
    except _OutOfValues:
        return None, "The Hessian was not confirmed within `max_evals`: allow more."
    if distance is None:
        _, sizes, right = np.linalg.svd(frame.axes / scales[:, None])
        flattest = frame.axes @ right[sizes > sizes[0] / 10].T
        return None, (
            f"The Hessian is singular along {named(flattest)}, as far as the function's noise and "
            "rounding let it be measured, or the function is not smooth there: hold one of them "
            "fixed, or add data that determine it."
        )
    if (falling := frame.curvatures < 0).any():
        return None, (
            f"The Hessian is indefinite: the function curves downwards along "
            f"{named(frame.axes[:, falling])}. So x is no minimum: minimise further."
        )
    where = f"the minimum lies about {distance:.2g} standard errors away, or beyond a bound."
    if distance > max(_FURTHEST, _FURTHEST_EACH * math.sqrt(len(scales))):
        return None, f"The slope at x is not zero: {where} Minimise further, or fix what is on one."
    remark = f" But the slope at x is not quite zero: {where}"
    return frame.axes, "Fresh values confirm the standard errors." + remark * (distance > 0.5)


def _refine(
    lines: "_SecondDifferences", frame: _Whitened, scales: np.ndarray
) -> tuple[_Whitened, float | None]:
    """The last frame and, if it passed, how many standard errors x is from a stationary point."""
    for number in range(_MOST_ROUNDS + 1):
        lines.choose_step(frame)
        if np.all(np.abs(frame.curvatures) == 1) and (distance := lines.test(frame)) is not None:
            return frame, distance
        if number == _MOST_ROUNDS or np.abs(frame.axes / scales[:, None]).max() ** -2 < _SINGULAR:
            break
        few = 0 < frame.weak.sum() <= _FEW * len(scales)
        hessian = lines.measure(frame, frame.weak if few else np.ones(len(scales), bool))
        if np.isfinite(hessian).all():
            frame = _Whitened.whitening(frame.axes, hessian, _TRUSTED)
        else:
            lines.longest = lines.step = lines.step / _STEP_FACTOR**2
    return frame, None


class _SecondDifferences:
    """Second differences through x, over `step` units of a frame."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.step, self.longest = sampler, _FIRST_STEP, _LONGEST
        self._reach = np.minimum(farthest(sampler.x0, 0.5), (sampler.upper - sampler.lower) / 3)

    def choose_step(self, frame: _Whitened) -> None:
        """Find the step at which the curvatures change least with the step.

        That step is long enough to clear the noise, and too short to feel the higher derivatives.
        """
        n = len(frame.axes)
        units = np.vstack([np.eye(n)[:1], self._random_units(2, n)])[:n]
        start = self.step
        seen: dict[int, np.ndarray] = {}

        def change(power: int) -> float:
            for k in {power - 1, power} - set(seen):
                length, share = start * _STEP_FACTOR**k, _STEP_FACTOR ** min(k, 0)
                seen[k] = self._along(units @ frame.axes.T, length, share)[0]
            longer, shorter = seen[power], seen[power - 1]
            # Rounding can make a curvature exactly zero, at every short step.
            lost = not np.isfinite(longer - shorter).all() or not shorter[-1]
            return math.inf if lost else float(np.abs(longer - shorter).max())

        best, good = 0, 1e-3 / n
        for way in (-1, 1):
            power = way
            while _SHORTEST <= start * _STEP_FACTOR**power <= self.longest and change(best) > good:
                if change(power) < change(best):
                    best = power
                elif change(power) > max(30 * change(best), 1):
                    break
                power += way
        # That step and the next shorter one are about equally good, so take one in between.
        self.step = max(start * _STEP_FACTOR ** (best - 0.25), _SHORTEST)

    def measure(self, frame: _Whitened, rows: np.ndarray) -> np.ndarray:
        """The Hessian in this frame, with these rows and their columns from new values."""
        axes, hessian = frame.axes.T, np.diag(frame.curvatures)
        diagonal = self._along(axes, self.step)[0]
        for i in np.flatnonzero(rows):
            others = np.flatnonzero(~rows | (np.arange(len(rows)) > i))
            both = self._along((axes[i] + axes[others]) / math.sqrt(2), self.step)[0]
            hessian[i, others] = hessian[others, i] = both - (diagonal[i] + diagonal[others]) / 2
        np.fill_diagonal(hessian, diagonal)
        return hessian

    def test(self, frame: _Whitened) -> float | None:
        """The distance to a stationary point if random lines confirm the frame, and otherwise None.

        The lines are shorter than the step, so that a Taylor remainder cannot confirm itself.
        """
        n = len(frame.axes)
        units = self._random_units(min(6 + 3 * n, _MOST_TESTS), n)
        shares = np.linspace(0.4, 0.9, len(units))
        curvatures, slopes = self._along(units @ frame.axes.T, self.step * shares, shares)
        misses = curvatures - units**2 @ frame.curvatures
        # Over the sphere, uᵀEu scatters by the Frobenius norm of E, over this factor.
        error = abs(misses.mean()) + misses.std(ddof=1) * math.sqrt(n * (n + 2) / 2)
        return rms(slopes) * math.sqrt(n) if error <= _ALLOWED else None

    def _random_units(self, count: int, n: int) -> np.ndarray:
        directions = self._sampler.random.normal(size=(count, n))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _along(self, directions: np.ndarray, length: Any, share: Any = 1.0) -> tuple:
        """The curvatures and the slopes. No variable moves by more than a `share` of its reach."""
        sampler, x = self._sampler, self._sampler.x0
        lengths = np.minimum(length, share / np.max(np.abs(directions) / self._reach, axis=1))
        steps = lengths[:, None] * directions
        shifts = x.clip(sampler.lower + np.abs(steps), sampler.upper - np.abs(steps)) - x
        moved = shifts.any(axis=1)
        found = self._differences(shifts, steps)
        # Beside a bound, two lines further in are extrapolated back to x.
        found[:, moved] = 2 * found[:, moved] - self._differences(2 * shifts[moved], steps[moved])
        return found[0] / lengths**2, found[1] / lengths

    def _differences(self, shifts: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The second and the first central differences, along each step from x plus its shift."""
        sampler, count, moved = self._sampler, len(steps), shifts.any(axis=1)
        offsets = np.concatenate([shifts + steps, shifts - steps, shifts[moved]])
        if len(offsets) > sampler.log.remaining:
            raise _OutOfValues
        values = sampler.values_at((sampler.x0 + offsets).clip(sampler.lower, sampler.upper))
        values = np.where(np.isfinite(values), values, np.nan) - sampler.center_value
        ahead, behind, middles = np.split(values, [count, 2 * count])
        second = ahead + behind
        second[moved] -= 2 * middles
        return np.array([second, (ahead - behind) / 2])
