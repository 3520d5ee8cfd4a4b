"""Choose a radius for each variable, so that all show about the same curvature, in any units.

Two values along an axis give a parabola. Its `rise` is its quadratic term at one radius from x0.

1. radius.py finds one radius for all the variables together.
2. Measure the rise along each axis, and choose a target rise that stands clear of the noise.
3. Rescale each radius whose rise is far from the target, and measure again. A wider radius is kept
   only if the function still follows the same parabola. Repeat until no radius changes.
4. An axis with no measurable rise is `straight`. Its radius is set by its slope instead.

The values along the axes also fix the gradient and the diagonal of the Hessian, which the model
needs in any case, so they become its first points.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models.radius import RadiusSearch, natural_size, rounding_hides
from jaxdfo.models.sampling import AxisProbes, Probe, Sampler, last_digit

# The target rise is this many times the error of one value.
_TARGET_RATIO = 3e4
# A radius is left alone while its rise lies between these multiples of the target.
_LOWEST, _HIGHEST = 1 / 16, 300.0
# A rise of up to this many times the error of a value cannot be told from zero.
_NOISE_MARGIN = 4.0
# Along one axis, the function may leave its parabola by this share of the target.
_MOST_DEVIATION = 1e-3
# A variable near zero gives no hint of its units, so it may be moved this far.
_FURTHEST = 100.0
# From far away a function such as exp looks far more curved than it is at x0. So one round
# multiplies a radius by no less than this.
_STRONGEST_SHRINK = 1e-6
# The slope of a straight variable, across its radius, may differ from the median by this factor.
_SLOPE_SPREAD = 100.0
# The test of a model counts its leading terms as at most this many times what the target gives.
# Otherwise a few strong terms would hide the errors in the weak variables.
_SIZE_LIMIT = 10.0
_MOST_ROUNDS = 10


class BoxDesign(NamedTuple):
    """The box that `estimate` samples, and the points that were evaluated in choosing it."""

    probe: Probe  # This holds the chosen radius.
    points: np.ndarray  # They are scaled to the cube [-1, 1]ⁿ.
    values: np.ndarray
    size_limit: float = math.inf  # The test counts the leading terms as no larger than this.
    curvature_hidden: bool = False  # Rounding may hide the curvature of some variable.

    @classmethod
    def plain(cls, probe: Probe) -> "BoxDesign":
        return cls(probe, np.empty((0, len(probe.radius))), np.empty(0))


def farthest(x0: np.ndarray, share: float = 0.1) -> np.ndarray:
    """How far from x0 each variable may be taken unasked."""
    return np.where(np.abs(x0) < share, _FURTHEST, share * natural_size(x0))


def choose_design(sampler: Sampler, terms: Terms, noise: float, rows: int, tests: int) -> BoxDesign:
    """Choose the box, and leave enough of the budget to fit so many `rows` and make the `tests`."""
    search, n = RadiusSearch(sampler, terms.degree, noise, rows + tests), terms.n
    first = search.start()
    if not terms.free_diagonal or rows <= 2 * n:
        return BoxDesign.plain(search.settle(first))
    # If the first radius is too wide, shrinking all of it would suit only the most curved variable.
    wide = search.too_wide(first) and search.fades(first)
    probe = first if wide else search.settle(first)
    has_no_curvature = wide and probe.signal < probe.remainder < _MOST_DEVIATION * probe.linear
    if has_no_curvature or search.is_flat(probe) or sampler.log.remaining < 2 * n + tests:
        return BoxDesign.plain(search.settle(first) if wide else probe)
    search.reserve -= 2 * n + 1
    axes, size = _AxisSearch(sampler, search, probe, wide), search.size
    if axes.balance() or wide:
        search.size = np.maximum(axes.probes.radius, farthest(sampler.x0)) / search.widest
        probe = search.shrink(sampler.probe(2, axes.probes.radius))
        if math.isnan(probe.signal) or (wide and search.noise > noise):
            search.size = size  # The axes showed only noise.
            return BoxDesign.plain(search.settle(first))
    share = float(np.median(probe.radius / axes.probes.radius))
    points, values = axes.rows(probe.radius) if share > 0.5 else BoxDesign.plain(probe)[1:3]
    size_limit = _SIZE_LIMIT * n**0.5 * axes.target() * share**2
    return BoxDesign(probe, points, values, size_limit, axes.hidden())


class _AxisSearch:
    """Steps 2 to 4. `probes` holds the current radii, and the parabolas that they show.

    `wide` says that the common radius of `probe` is still too wide for some variable.
    """

    def __init__(self, sampler: Sampler, search: RadiusSearch, probe: Probe, wide: bool) -> None:
        self._sampler, self._search, self._probe, self._wide = sampler, search, probe, wide
        x0, self._moved = sampler.x0, False
        self._room = np.maximum(x0 - sampler.lower, sampler.upper - x0)
        self._usual = np.minimum(search.widest * natural_size(x0), self._room)
        self._limit = np.minimum(farthest(x0, search.widest), self._room)
        everyone = np.ones(len(x0), bool)
        self.probes = sampler.along_axes(np.minimum(probe.radius, self._room), everyone)
        self._keep_to_the_domain()
        # Each axis is known to be straight out to this radius, where it has this rounding error.
        self._straight_to, self._rounding = self.probes.radius, self.probes.rounding
        # A bent axis has no measurable rise, and yet leaves its straight line further out.
        self._bent = np.zeros(len(x0), bool)

    def balance(self) -> bool:
        """Bring every rise near the target, and say whether any radius changed."""
        for _ in range(_MOST_ROUNDS):
            target = self.target()
            radius = self._next_radii(target)
            moving, wider = radius != self.probes.radius, radius > self.probes.radius
            if not moving.any() or not self._affords(moving):
                break
            if not self._are_straight(radius, wider & self._unresolved()):
                self._try_radii(radius, moving, target)
        self._match_slopes()
        return self._moved

    def rows(self, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x0 and the points on the axes, scaled to the box of this radius, and their values."""
        x0, (middle, half) = self._sampler.x0, self._sampler.box(radius)
        points = np.tile(x0, (2 * len(x0) + 1, 1))
        points[np.arange(2 * len(x0)), np.arange(len(x0)).repeat(2)] = self.probes.places.ravel()
        values = np.append(self.probes.values, self._sampler.center_value)
        return ((points - middle) / half)[np.isfinite(values)], values[np.isfinite(values)]

    def hidden(self) -> bool:
        """Whether some axis looks straight only because its values are rounded too coarsely."""
        size, unresolved = natural_size(self._sampler.x0), self._unresolved()
        curvatures = (np.abs(self.probes.rise) * (size / self.probes.radius) ** 2)[self._curved()]
        typical = float(np.median(curvatures)) if len(curvatures) else 0.0
        lost = rounding_hides(self._rounding, self._straight_to / size, 2, typical)
        return bool(np.any(unresolved & lost & ~self._bent))

    def _keep_to_the_domain(self) -> None:
        """Where the function fails on only one side of x0, make x0 a bound, and measure again."""
        sampler, failed = self._sampler, ~np.isfinite(self.probes.values)
        sides = np.sign(self.probes.places - sampler.x0[:, None])
        side = np.sum(sides * failed, axis=1) * (sides.prod(axis=1) < 0)
        if side.any() and self._affords(side != 0):
            sampler.lower = np.where(side < 0, sampler.x0, sampler.lower)
            sampler.upper = np.where(side > 0, sampler.x0, sampler.upper)
            self._take(sampler.along_axes(self.probes.radius, side != 0), side != 0)

    def _value_error(self) -> float:
        """The error of a value near x0."""
        values, sampler = self.probes.values, self._sampler
        digits = last_digit(values[np.isfinite(values)]) if np.isfinite(values).sum() > 3 else 0.0
        return self._search.noise + max(sampler.epsilon * abs(sampler.center_value), digits)

    def _detectable(self, rounding: Any) -> Any:
        """The least term that stands out from the error of a value, and from this rounding."""
        return _NOISE_MARGIN * (self._value_error() + rounding)

    def _unresolved(self) -> np.ndarray:
        """The axes whose rise cannot be told from zero."""
        return np.abs(self.probes.rise) <= self._detectable(self.probes.rounding)

    def _curved(self) -> np.ndarray:
        return np.isfinite(self.probes.rise) & ~self._unresolved()

    def target(self) -> float:
        """The rise that every variable should show."""
        probes, sampler, curved = self.probes, self._sampler, self._curved()
        rises, slopes = np.abs(probes.rise), np.abs(probes.slope)
        steepest = slopes.max(where=slopes > 10 * rises, initial=0)
        target = _TARGET_RATIO * max(self._value_error(), sampler.epsilon * steepest)
        if not curved.any():
            return target or math.inf
        least, most = rises[curved].min(), rises[curved].max()
        if sampler.epsilon < 1e-10:  # At a minimum of zero, only the rounding of x is left.
            of_rounding = rises * (_TARGET_RATIO * sampler.resolution / probes.radius) ** 2
            target = max(target, of_rounding[curved].max())
        if self._wide:
            # Values that are exact to their own last digit would draw the target down without end.
            return target if target > _TARGET_RATIO * sampler.epsilon * least else least
        # A higher target spares most radii a change, if those that cannot grow reach it too.
        usual = np.quantile(np.where(curved, rises, 0), 0.25, method="lower")
        stuck = curved & (2 * probes.radius > farthest(sampler.x0, self._search.widest))
        target = max(target, min(usual, rises.min(where=stuck, initial=math.inf))) or least
        # Unless it is at its limit, the common radius is the best for the most curved variable.
        at_limit = self._search.is_widest(self._probe) and not self._search.noise
        return target if at_limit else min(target, max(most / 4, least))

    def _next_radii(self, target: float) -> np.ndarray:
        """The radii to try next. One that would change by less than a factor of e stays."""
        probes, unresolved, x0 = self.probes, self._unresolved(), np.abs(self._sampler.x0)
        with np.errstate(all="ignore"):
            level = np.maximum(np.abs(probes.rise), self._value_error() + probes.rounding) / target
            fitting = probes.radius * np.maximum(level**-0.5, _STRONGEST_SHRINK)
        radius = np.where((level < _LOWEST) | (level > _HIGHEST), fitting, probes.radius)
        # An unresolved axis is tried from far away, which shows whether it is straight. If the
        # function had one scale, a variable with the target rise would have this slope.
        slope = math.sqrt(target) * math.sqrt(abs(self._sampler.center_value))
        matters = np.abs(probes.slope) * self._straight_to / probes.radius > slope / 3
        size = natural_size(x0)
        enough = matters & ~rounding_hides(self._rounding, self._straight_to / size, 2)
        further = np.where(self._straight_to < self._usual / 2, self._usual, self._limit)
        with np.errstate(all="ignore"):
            sloping = np.abs(probes.slope) > self._detectable(probes.rounding)
            to_reach_slope = np.where(sloping, probes.radius * slope / abs(probes.slope), 0)
        further = np.maximum(further, to_reach_slope)
        done = self._bent | (self._straight_to >= np.where(enough, self._usual, self._limit) / 2)
        radius = np.where(unresolved, np.where(done, probes.radius, further), radius)
        # A failure may mean that a small variable has crossed zero.
        inside = np.where((x0 > 0) & (x0 < probes.radius), 1e-3 * x0, 1e-3 * probes.radius)
        radius = np.minimum(np.where(np.isnan(probes.rise), inside, radius), self._limit)
        radius = np.maximum(radius, 32 * self._sampler.resolution)
        return np.where(np.abs(np.log(radius / probes.radius)) > 1, radius, probes.radius)

    def _affords(self, moving: np.ndarray) -> bool:
        """Whether the budget allows two values on each of these axes, and a few probes after."""
        return self._sampler.log.remaining - self._search.reserve >= 2 * moving.sum() + 8

    def _are_straight(self, radius: np.ndarray, group: np.ndarray) -> bool:
        """Whether all of this group are straight out to these radii. One probe can show that."""
        if group.sum() < 3:
            return False
        line = self._sampler.probe(2, radius * group)
        if not line.signal + line.remainder <= self._detectable(line.rounding):
            return False
        self._straight_to = np.where(group, radius, self._straight_to)
        self._rounding = np.where(group, line.rounding, self._rounding)
        return True

    def _try_radii(self, radius: np.ndarray, moving: np.ndarray, target: float) -> None:
        """Measure the moving axes. A wider radius is taken only if the old parabola still holds."""
        old, new = self.probes, self._sampler.along_axes(radius, moving)
        ratio, error = radius / old.radius, self._detectable(old.rounding)
        wider, was_unresolved = moving & (ratio > 1), self._unresolved()
        of_slope = np.abs(new.slope - ratio * old.slope) - ratio * error
        of_rise = np.abs(new.rise - ratio**2 * old.rise) - ratio**2 * error
        deviation = np.maximum(of_slope, of_rise)
        allowed = _MOST_DEVIATION * np.maximum(target, np.abs(new.rise))
        bent = wider & ~(deviation <= allowed + _NOISE_MARGIN * new.rounding)
        with np.errstate(all="ignore"):
            back = np.minimum(np.cbrt(_MOST_DEVIATION * target / 3 / deviation), 0.5)
            back = np.where(np.isnan(deviation), 0.03, back)
        self._limit = np.where(bent, np.maximum(back * radius, old.radius), self._limit)
        curved = np.abs(new.rise) > self._detectable(new.rounding)
        self._bent |= bent & ~curved
        straight = wider & was_unresolved & ~bent & ~curved
        self._straight_to = np.where(straight | (moving & ~wider), radius, self._straight_to)
        self._rounding = np.where(straight | (moving & ~wider), new.rounding, self._rounding)
        self._take(new, moving & ~bent & ~straight)

    def _match_slopes(self) -> None:
        """Rescale the straight variables, which have only their slopes to show their units."""
        probes, unresolved = self.probes, self._unresolved()
        slopes = np.abs(probes.slope)
        # At a stationary point the slopes are only the remainder.
        least_slope = np.maximum(_TARGET_RATIO * self._value_error(), 100 * np.abs(probes.rise))
        sloping = slopes > least_slope
        known = sloping & ~unresolved if np.any(sloping & ~unresolved) else sloping
        if not known.any():
            return
        with np.errstate(all="ignore"):
            ratio = np.median(slopes[known]) / slopes
        reach = np.where(self._bent, self._limit, self._straight_to)
        radius = np.clip(probes.radius * ratio, 1e3 * self._sampler.resolution, reach)
        moving = unresolved & (slopes > _NOISE_MARGIN * self._value_error())
        moving &= np.abs(np.log(radius / probes.radius)) > math.log(_SLOPE_SPREAD)
        if moving.any() and self._affords(moving):
            new = self._sampler.along_axes(np.where(moving, radius, probes.radius), moving)
            self._take(new, moving & np.isfinite(new.rise))

    def _take(self, new: AxisProbes, taken: np.ndarray) -> None:
        """Adopt the new radii and parabolas of the axes that are `taken`."""
        pairs, self._moved = zip(new, self.probes, strict=True), self._moved or bool(taken.any())
        self.probes = AxisProbes(*(np.where(taken, a.T, b.T).T for a, b in pairs))
