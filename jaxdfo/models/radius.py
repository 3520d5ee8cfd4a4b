"""The default radius: wide enough to rise above the noise, narrow enough to hide the remainder.

This search moves all variables together. `axes` sets them apart.
"""

import math
from typing import Any

import numpy as np

from jaxdfo.models.sampling import Probe, Sampler

# The share of a probe's signal that its remainder and noise may be: to end the search, to
# trust a single probe, to settle for the radius, and to believe the signal at all.
_GOOD, _FAIR, _POOR, _RESOLVED = 5e-5, 1e-3, 0.01, 0.1
# Multiples of the noise at which a remainder balances it, may still be noise, and plainly is not.
_BALANCED, _HIDDEN, _PLAIN = 3.0, 10.0, 300.0
# The fit suffers about this many times the remainder that a probe shows.
_REMAINDER_WEIGHT = 3.0
# A signal that still hides below this share of what the lower terms suggest is taken to be zero.
_NEGLIGIBLE = 1e-8
_SHRINK, _CLOSE, _MOST_STEPS = 6.0, 1e3, 10
# A radius is not worth trying unless it is this many times the last.
_WORTH_A_PROBE = 1.5
# One step of widening multiplies the signal by this much: once it is resolved, and until then.
_CAUTIOUS_GROWTH, _BOLD_GROWTH = 9.0, 100.0
# The widest radius, as a share of the variable's size: without and with stated noise.
_WIDEST, _WIDEST_WITH_NOISE = 0.1, 0.5


# Derivatives above this, with each variable measured in its size, are not taken for zero.
_NOTICEABLE = 1e-3


def natural_size(x0: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(x0), 1.0)


def rounding_hides(rounding: Any, share: Any, degree: int, typical: float = 0.0) -> Any:
    """Whether a derivative that matters could be lost in it, over this share of x's size."""
    return rounding > _NOTICEABLE * max(typical, 1) * share**degree


class RadiusSearch:
    """It leaves `reserve` evaluations unspent. Its `noise` grows if it finds more."""

    def __init__(self, sampler: Sampler, degree: int, noise: float, reserve: int) -> None:
        self.sampler, self.degree, self.noise, self.reserve = sampler, degree, noise, reserve
        self.size = natural_size(sampler.x0)
        self.widest = _WIDEST_WITH_NOISE if noise else _WIDEST

    def start(self) -> Probe:
        epsilon = self.sampler.epsilon
        probe = self._probe(self._first_share() * self.size)
        if self.sampler.epsilon > epsilon and self._may_go_on():  # the values were float32
            probe = self._probe(self._first_share() * self.size)
        return self.try_other_units(probe) if self.too_wide(probe) else probe

    def settle(self, first: Probe) -> Probe:
        probe = self.shrink(first)
        # If it is NaN, x0 is on the edge of the domain, and no radius is small enough.
        return first if math.isnan(probe.signal) else self.grow(probe)

    def fades(self, probe: Probe) -> bool:
        """Whether its remainder is gone much nearer to x0, unlike noise or a staircase."""
        if math.isnan(probe.signal) or not self._may_go_on():
            return math.isnan(probe.signal)
        near = self._probe(probe.radius / _CLOSE)
        changes = near.lower + near.signal > 0
        return changes and near.remainder < self._floor(near) + probe.remainder / _CLOSE

    def is_flat(self, probe: Probe) -> bool:
        share, floor = np.max(probe.radius / self.size), self._floor(probe)
        flat = probe.signal <= _HIDDEN * floor < _NEGLIGIBLE * probe.lower * share
        return flat and not rounding_hides(probe.rounding, share, self.degree)

    def is_widest(self, probe: Probe) -> bool:
        return np.max(probe.radius / self.size) >= self.widest / 2

    def too_wide(self, probe: Probe) -> bool:
        plain = probe.remainder > _PLAIN * self._floor(probe)
        return math.isnan(probe.signal) or (plain and not self._is_good(probe))

    def too_narrow(self, probe: Probe) -> bool:
        margin = _BALANCED if self._error(probe) < _RESOLVED else _PLAIN
        noisy = probe.remainder <= margin * self.noise + _PLAIN * probe.rounding
        return noisy and not (self.is_widest(probe) or self.is_flat(probe) or self._is_good(probe))

    def try_other_units(self, probe: Probe) -> Probe:
        """A small variable may be in small units, and a large one may only have a large offset."""
        x0, share = np.abs(self.sampler.x0), self._first_share()
        for size in (np.where(x0 > 0, x0, 1.0), np.ones_like(x0)):
            if np.max(self.size / size) > 10 and self.too_wide(probe) and self._may_go_on():
                other = self._probe(share * size)
                if self._error(other) < min(self._error(probe) / 10, _POOR):
                    probe, self.size = other, size
        return probe

    def shrink(self, probe: Probe) -> Probe:
        for _ in range(_MOST_STEPS):
            if not (self.too_wide(probe) and self._may_go_on()):
                break
            nearer = self._probe(probe.radius / _SHRINK)
            smooth = nearer.remainder < probe.remainder / _SHRINK
            better = smooth and self._error(nearer) < self._error(probe) / 2
            if not (better or math.isnan(probe.signal)):
                # It may be noise that nobody stated. If it is not, widening will show that.
                again = [self._probe(nearer.radius) for _ in range(2) if self._may_go_on()]
                self.noise = max(self.noise, *(each.remainder for each in (probe, nearer, *again)))
                break
            probe = nearer
        return probe

    def grow(self, probe: Probe) -> Probe:
        """The error is least where the remainder equals the noise, whatever the signal."""
        for _ in range(_MOST_STEPS):
            if not (self.too_narrow(probe) and self._may_go_on()):
                break
            level = max(self._floor(probe), probe.remainder)
            further = self._look_further(probe, level)
            blank = max(probe.lower, probe.signal, probe.remainder) <= _PLAIN * probe.rounding
            if blank and not math.isnan(further.signal):
                probe = further
                continue
            poor = self._error(probe) > _POOR and self._may_go_on()
            if poor and _BALANCED < self._excess(further, level) < _PLAIN:
                # Before settling for a poor radius, make sure that the noise was not just lucky.
                level = max(level, self._probe(probe.radius).remainder)
                if self._excess(further, level) <= _BALANCED:
                    self.noise = max(self.noise, level)
            while not (ratio := self._excess(further, level)) <= _BALANCED:
                balanced = further.radius / ratio ** (1 / (self.degree + 1))
                gains = np.max(balanced / probe.radius) > _WORTH_A_PROBE
                if not (gains and self._error(probe) > _FAIR and self._may_go_on()):
                    return probe
                further = self._probe(balanced)
            probe = further
        return probe

    def _excess(self, probe: Probe, level: float) -> float:
        return probe.remainder / max(level, self._floor(probe), math.ulp(0))

    def _look_further(self, probe: Probe, level: float) -> Probe:
        error = self._error(probe)
        growth = _CAUTIOUS_GROWTH if error < _RESOLVED else _BOLD_GROWTH
        radius = np.minimum(probe.radius * growth ** (1 / self.degree), self.widest * self.size)
        further = self._probe(radius)
        doubtful = self._error(further) < _RESOLVED and (self.noise or error > _FAIR)
        if doubtful and further.remainder <= _BALANCED * level and self._may_go_on():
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

    def _may_go_on(self) -> bool:
        return self.sampler.log.remaining > self.reserve + self.degree + 1

    def _floor(self, probe: Probe) -> float:
        return self.noise + probe.rounding

    def _error(self, probe: Probe) -> float:
        floor = self._floor(probe)
        miss = floor + _REMAINDER_WEIGHT * max(probe.remainder - floor, 0)
        return miss / probe.signal if probe.signal > 0 else math.inf

    def _is_good(self, probe: Probe) -> bool:
        """Float32 values cannot be as good as float64 ones."""
        return self._error(probe) <= max(_GOOD, self.sampler.epsilon ** (1 / (self.degree + 1)) / 4)
