"""The evaluations of one `estimate`: how many, random points of a box, and probes along lines."""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.recovery.sample_law import rows_needed
from jaxdfo.runtime.objective import Log, Objective

_SINGLE = float(np.finfo(np.float32).eps)
# Values count as rounded to their digits if this many in a row have no more digits than that.
_INSPECTED, _LONGEST_PRINTOUT = 10, 13
# Evaluations that one finite value may cost, on average.
_ATTEMPTS = 3

# Where a probe looks along its line, and the weights that turn the values there, less f(x0), into
# the leading term of the model and into the first term beyond it.
_STEPS = {1: (-1.0, 1.0), 2: (-1.0, 0.5, 1.0)}
_SIGNAL = {1: (-0.5, 0.5), 2: (0.5, 0.0, 0.5)}
_REMAINDER = {1: (1.0, 1.0), 2: (1.0, 8.0, -3.0)}


def hidden_epsilon(values: np.ndarray) -> float:
    """`float(...)` can hide that a function computes in float32, but its values' bits show it."""
    with np.errstate(over="ignore"):
        return _SINGLE * (len(values) > 1 and np.array_equal(values.astype(np.float32), values))


def _last_digit(values: np.ndarray) -> float:
    """Half a unit in the last place that the values use.

    That is coarser than their dtype's if they were printed with few digits, or if they are
    differences of much larger numbers.
    """
    numbers = [value for value in values.tolist() if value]
    ratios = map(float.as_integer_ratio, numbers)
    unit = min(((top & -top) / bottom for top, bottom in ratios), default=0.0)
    spelled = [Decimal(repr(number)).normalize().as_tuple() for number in numbers]
    if spelled and max(len(each.digits) for each in spelled) <= _LONGEST_PRINTOUT:
        unit = max(unit, 10.0 ** min(int(each.exponent) for each in spelled))
    return unit / 2


class Probe(NamedTuple):
    """What a few values along one line show, whatever the sparsity. Failed values give NaN."""

    radius: np.ndarray
    rounding: float  # of these values
    lower: float  # the size of the linear term under a quadratic model; a constant gives no scale
    signal: float  # the size of the term of the model's degree
    remainder: float  # what no such model follows, scaled so that noise keeps its size


class Sampler:
    """Evaluates the function around x0, within a budget, and keeps every value."""

    def __init__(self, gate: Objective, x0: np.ndarray, budget: int, seed: int) -> None:
        self._gate, self.x0, self.log = gate, x0, Log(gate.function.layout, budget)
        self._random = np.random.default_rng(seed)
        self.center_value = gate.map(x0[None], self.log).item()

    @property
    def epsilon(self) -> float:
        """The relative rounding error of a value."""
        return max(self.log.epsilon, hidden_epsilon(self.log.outputs))

    @property
    def resolution(self) -> np.ndarray:
        """The rounding error of each variable."""
        return self.epsilon * np.abs(self.x0)

    def draw(self, count: int, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Random points, scaled to the cube, and their values. Failed points are replaced.

        There are fewer than `count` if the budget ends, or if most of them fail.
        """
        points, values = np.empty((0, len(radius))), np.empty(0)
        allowed = min(self.log.remaining, _ATTEMPTS * count)
        while (wanted := min(count - len(values), allowed)) > 0:
            steps = self._random.uniform(-1, 1, (wanted, len(radius))) * radius
            new_points, new_values = self._evaluate(steps, radius)
            finite = np.isfinite(new_values)
            points = np.concatenate([points, (new_points[finite] - self.x0) / radius])
            values = np.concatenate([values, new_values[finite]])
            allowed = allowed - wanted if finite.any() or len(values) else 0
        return points, values

    def probe(self, degree: int, radius: np.ndarray) -> Probe:
        # As long as a typical point of the cube, but never nearly zero in any variable.
        sizes = self._random.uniform(0.3, 0.8, len(radius))
        step = sizes * self._random.choice([-1.0, 1.0], len(radius)) * radius
        # On this grid, rounding leaves the points on their line.
        grid = 2 * self.epsilon * 2.0 ** np.frexp(np.abs(self.x0) + radius)[1]
        step = np.where(grid < radius / 4, np.round(step / grid) * grid, step)
        values = self._evaluate(np.outer(_STEPS[degree], step), radius)[1]
        if not np.isfinite(values).all():
            return Probe(radius, 0.0, math.nan, math.nan, math.nan)
        changes, weights = values - self.center_value, _REMAINDER[degree]
        gain = math.hypot(*weights, sum(weights))
        lower = (changes[-1] - changes[0]) / 2 if degree == 2 else 0.0
        sizes = np.abs([lower, changes @ _SIGNAL[degree], changes @ weights / gain])
        return Probe(radius, self.rounding(values), *sizes.tolist())

    def rounding(self, values: np.ndarray) -> float:
        """The rounding error of one of these values."""
        return max(self.epsilon * float(np.abs(values).max()), _last_digit(values[-_INSPECTED:]))

    def _evaluate(self, steps: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points as the function sees them, and its values."""
        points, layout = self.x0 + steps, self._gate.function.layout
        if layout.epsilon >= _SINGLE:
            points = np.array([layout.flatten(layout.unflatten(point)) for point in points])
        elif self.epsilon >= _SINGLE:
            # A function that computes in float32 would round them itself, unknown to us.
            fits = (self.resolution < radius / 4) & (radius > 1e-30) & (np.abs(points) < 1e38)
            points = np.where(fits, np.where(fits, points, 0).astype(np.float32), points)
        return points, self._gate.map(points, self.log)[:, 0]


# Each round has this many times the points of the last. Less wastes fewer, but solves more often.
_GROWTH = 1.16
# Past this share of the terms, a failed round is taken to mean that there is no sparsity to find.
_DENSE = 0.75
# Spare rows beyond full interpolation, without which it would magnify the noise without bound.
_SPARE = 0.05
_FEWEST_TESTS, _MOST_TESTS = 4, 10


class Schedule(NamedTuple):
    terms: Terms

    @property
    def tests(self) -> int:
        return min(_FEWEST_TESTS + self.terms.size // 25, _MOST_TESTS)

    @property
    def full(self) -> int:
        return self.terms.size + max(2, int(_SPARE * self.terms.size))

    @property
    def first(self) -> int:
        """Enough for a very sparse model. Guessing low costs no evaluations, only solves."""
        n, penalised = self.terms.n, self.terms.penalised
        guess = math.ceil(n / 4 if self.terms.degree == 2 else math.log2(n + 1) / 2)
        return self._or_full(rows_needed(penalised, self.terms.free, guess, 0.5))

    def after(self, rows: int) -> int:
        """The points that were tested on are fitted next."""
        return self._or_full(max(math.ceil(_GROWTH * rows), rows + self.tests), rows)

    def trimmed(self, rows: int, overhead: int) -> int:
        """Probes come out of the spare rows, so that a dense model costs at most 1.1 q + 10."""
        affordable = int(1.1 * self.terms.size) + 10 - overhead - self.tests
        return min(rows, max(affordable, self.terms.size + 1)) if rows == self.full else rows

    def _or_full(self, rows: int, last: int = 0) -> int:
        return self.full if rows > _DENSE * self.terms.size and last < self.terms.size else rows


def padded_rows(rows: int, terms: Terms) -> int:
    """Each size is compiled once, so there are few: 128, 256, 512, 768, 1024, 1536, …"""
    power = max(2 ** math.ceil(math.log2(rows)), 128)
    size = 3 * power // 4 if power > 512 and rows <= 3 * power // 4 else power
    natural = terms.size if rows < terms.size else Schedule(terms).full
    return min(size, natural) if rows <= natural else size


def working_bytes(rows: int, terms: Terms) -> int:
    rows = padded_rows(rows, terms)
    return 8 * (6 * rows * terms.size + 8 * rows * min(rows, terms.size))
