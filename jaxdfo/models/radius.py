"""Choose one radius for all variables: above the noise, and short of the Taylor remainder.

A model's relative error is about (noise + remainder) / signal. The noise does not depend on the
radius, the signal grows as its power `degree`, and the remainder as the next power. So the search:

1. Probes the radius that would be best for a function of unit scale.
2. Shrinks it while the remainder dominates. A remainder that does not shrink too is noise.
3. Widens it while the noise dominates, until the remainder is about as large as the noise.

Each variable's radius is that share of its size. axes.py then sets the variables apart.
"""

import math
from typing import Any

import numpy as np

from jaxdfo.models.sampling import Probe, Sampler

# A probe's relative error is judged by four levels. The first ends the search, and below the second
# one probe is trusted without a repeat.
_GOOD, _FAIR = 5e-5, 1e-3
# Above the third a radius is kept only if no other is better. Above the fourth the signal may be
# nothing but noise.
_POOR, _RESOLVED = 0.01, 0.1
# A remainder of these multiples of the noise balances it, may still be noise, and clearly is not.
_BALANCED, _MAY_BE_NOISE, _NOT_NOISE = 3.0, 10.0, 300.0
# The fit suffers about this many times the remainder that a probe shows.
_REMAINDER_WEIGHT = 3.0
# A signal is taken for zero if it is still unseen at this share of what the linear term suggests.
_NEGLIGIBLE = 1e-8
# One step divides the radius by the first. A test for noise looks the second times closer to x0.
_SHRINK, _CLOSE = 6.0, 1e3
_MOST_STEPS = 10
# A radius is not worth trying unless it is this many times the last.
_WORTH_A_PROBE = 1.5
# One step of widening multiplies the signal by the first once it is resolved, or else the second.
_CAUTIOUS_GROWTH, _BOLD_GROWTH = 9.0, 100.0
# The radius is at most this share of the variable's size, without and with stated noise.
_WIDEST, _WIDEST_WITH_NOISE = 0.1, 0.5
# A derivative above this, with each variable measured in its size, is never taken for zero.
_NOTICEABLE = 1e-3


def natural_size(x0: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(x0), 1.0)


def rounding_hides(rounding: Any, share: Any, degree: int, typical: float = 0.0) -> Any:
    """Whether this rounding could hide a noticeable derivative, over this share of x's size."""
    return rounding > _NOTICEABLE * max(typical, 1) * share**degree


class RadiusSearch:
    """The search leaves `reserve` evaluations unspent. It raises its `noise` if it finds more."""

    def __init__(self, sampler: Sampler, degree: int, noise: float, reserve: int) -> None:
        self.sampler, self.degree, self.noise, self.reserve = sampler, degree, noise, reserve
        self.size = natural_size(sampler.x0)
        self.widest = _WIDEST_WITH_NOISE if noise else _WIDEST

    def start(self) -> Probe:
        """Step 1."""
        epsilon = self.sampler.epsilon
        probe = self._probe(self._first_share() * self.size)
        if self.sampler.epsilon > epsilon and self._has_budget():  # The values were float32.
            probe = self._probe(self._first_share() * self.size)
        return self.try_other_units(probe) if self.too_wide(probe) else probe

    def settle(self, first: Probe) -> Probe:
        """Steps 2 and 3, from the first probe."""
        probe = self.shrink(first)
        # If it is NaN, x0 is on the edge of the domain, and no radius is small enough.
        return first if math.isnan(probe.signal) else self.grow(probe)

    def fades(self, probe: Probe) -> bool:
        """Whether its remainder is gone much nearer to x0, unlike noise or a staircase."""
        if math.isnan(probe.signal) or not self._has_budget():
            return math.isnan(probe.signal)
        near = self._probe(probe.radius / _CLOSE)
        changes = near.linear + near.signal > 0
        return changes and near.remainder < self._value_error(near) + probe.remainder / _CLOSE

    def is_flat(self, probe: Probe) -> bool:
        """Whether the leading terms are zero: unseen, although the linear term is very large."""
        share, floor = np.max(probe.radius / self.size), self._value_error(probe)
        flat = probe.signal <= _MAY_BE_NOISE * floor < _NEGLIGIBLE * probe.linear * share
        return flat and not rounding_hides(probe.rounding, share, self.degree)

    def is_widest(self, probe: Probe) -> bool:
        return np.max(probe.radius / self.size) >= self.widest / 2

    def too_wide(self, probe: Probe) -> bool:
        """Whether the function failed, or its remainder spoils the signal."""
        is_remainder = probe.remainder > _NOT_NOISE * self._value_error(probe)
        return math.isnan(probe.signal) or (is_remainder and not self._is_good(probe))

    def too_narrow(self, probe: Probe) -> bool:
        """Whether noise spoils the signal, and a wider radius is both allowed and useful."""
        margin = _BALANCED if self._relative_error(probe) < _RESOLVED else _NOT_NOISE
        noisy = probe.remainder <= margin * self.noise + _NOT_NOISE * probe.rounding
        return noisy and not (self.is_widest(probe) or self.is_flat(probe) or self._is_good(probe))

    def try_other_units(self, probe: Probe) -> Probe:
        """A small variable may be in small units, and a large one may only have a large offset."""
        x0, share = np.abs(self.sampler.x0), self._first_share()
        for size in (np.where(x0 > 0, x0, 1.0), np.ones_like(x0)):
            if np.max(self.size / size) > 10 and self.too_wide(probe) and self._has_budget():
                other = self._probe(share * size)
                if self._relative_error(other) < min(self._relative_error(probe) / 10, _POOR):
                    probe, self.size = other, size
        return probe

    def shrink(self, probe: Probe) -> Probe:
        for _ in range(_MOST_STEPS):
            if not (self.too_wide(probe) and self._has_budget()):
                break
            nearer = self._probe(probe.radius / _SHRINK)
            smooth = nearer.remainder < probe.remainder / _SHRINK
            better = smooth and self._relative_error(nearer) < self._relative_error(probe) / 2
            if not (better or math.isnan(probe.signal)):
                # It may be noise that nobody stated. If it is not, widening will show that.
                again = [self._probe(nearer.radius) for _ in range(2) if self._has_budget()]
                self.noise = max(self.noise, *(each.remainder for each in (probe, nearer, *again)))
                break
            probe = nearer
        return probe

    def grow(self, probe: Probe) -> Probe:
        """Widen until the remainder equals the noise, which minimises the error for any signal."""
        for _ in range(_MOST_STEPS):
            if not (self.too_narrow(probe) and self._has_budget()):
                break
            level = max(self._value_error(probe), probe.remainder)
            further = self._look_further(probe, level)
            largest = max(probe.linear, probe.signal, probe.remainder)
            is_constant = largest <= _NOT_NOISE * probe.rounding
            if is_constant and not math.isnan(further.signal):
                probe = further
                continue
            poor = self._relative_error(probe) > _POOR and self._has_budget()
            if poor and _BALANCED < self._excess(further, level) < _NOT_NOISE:
                # Before settling for a poor radius, check that the noise was not small by chance.
                level = max(level, self._probe(probe.radius).remainder)
                if self._excess(further, level) <= _BALANCED:
                    self.noise = max(self.noise, level)
            while not (ratio := self._excess(further, level)) <= _BALANCED:
                balanced = further.radius / ratio ** (1 / (self.degree + 1))
                gains = np.max(balanced / probe.radius) > _WORTH_A_PROBE
                if not (gains and self._relative_error(probe) > _FAIR and self._has_budget()):
                    return probe
                further = self._probe(balanced)
            probe = further
        return probe

    def _excess(self, probe: Probe, level: float) -> float:
        """The remainder, in multiples of the noise, which is at least this level."""
        return probe.remainder / max(level, self._value_error(probe), math.ulp(0))

    def _look_further(self, probe: Probe, level: float) -> Probe:
        error = self._relative_error(probe)
        growth = _CAUTIOUS_GROWTH if error < _RESOLVED else _BOLD_GROWTH
        radius = np.minimum(probe.radius * growth ** (1 / self.degree), self.widest * self.size)
        further = self._probe(radius)
        doubtful = self._relative_error(further) < _RESOLVED and (self.noise or error > _FAIR)
        if doubtful and further.remainder <= _BALANCED * level and self._has_budget():
            # One line in ten shows far less of the remainder than the box holds.
            return max(further, self._probe(radius), key=lambda each: each.remainder)
        return further

    def _first_share(self) -> float:
        """The best radius for a function that changes by its own value over a distance of 1."""
        value = abs(self.sampler.center_value)
        relative = max(self.sampler.epsilon, self.noise / max(value, self.noise, math.ulp(0)))
        return min(2 * relative ** (1 / (self.degree + 1)), self.widest)

    def _probe(self, radius: np.ndarray) -> Probe:
        return self.sampler.probe(self.degree, np.maximum(radius, 32 * self.sampler.resolution))

    def _has_budget(self) -> bool:
        return self.sampler.log.remaining > self.reserve + self.degree + 1

    def _value_error(self, probe: Probe) -> float:
        return self.noise + probe.rounding

    def _relative_error(self, probe: Probe) -> float:
        floor = self._value_error(probe)
        miss = floor + _REMAINDER_WEIGHT * max(probe.remainder - floor, 0)
        return miss / probe.signal if probe.signal > 0 else math.inf

    def _is_good(self, probe: Probe) -> bool:
        """Float32 values cannot be as good as float64 ones."""
        attainable = self.sampler.epsilon ** (1 / (self.degree + 1)) / 4
        return self._relative_error(probe) <= max(_GOOD, attainable)
