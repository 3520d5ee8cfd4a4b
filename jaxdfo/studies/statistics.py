"""From counts to intervals and transitions."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, xlogy

# An end of a quantile's interval is found by this many steps of bisection.
_HALVINGS = 16


class Level(NamedTuple):
    probability: float  # A transition is where the success rate reaches this.
    confidence: float  # Its interval has this.


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Transition(NamedTuple):
    """The samples at which the success rate reaches a level, and the interval for that."""

    samples: Any
    low: Any
    high: Any


class SparsityLimit(NamedTuple):
    """The nonzeros at which the success rate falls to a level, and the interval for that."""

    sparsity: Any
    low: Any
    high: Any


def wilson(successes: Any, trials: Any, confidence: float) -> Interval:
    """Wilson's score interval. With no trials it is the whole of [0, 1]."""
    z = ndtri((1 + confidence) / 2)
    spread = z * np.sqrt(successes * (trials - successes) / np.maximum(trials, 1) + z * z / 4)
    centre, total = successes + z * z / 2, trials + z * z
    low = np.where(successes == 0, 0.0, (centre - spread) / total)
    return Interval(low, np.where(successes == trials, 1.0, (centre + spread) / total))


def fit_transition(
    samples: np.ndarray,
    successes: np.ndarray,
    trials: np.ndarray,
    probability: float,
    confidence: float,
) -> Transition:
    """Fit P(success) = Φ(Φ⁻¹(probability) + slope·(samples - m)) and return m.

    The interval is the profile likelihood's, which stays honest when the grid is so coarse that
    no cell is mixed. The fit never extrapolates: if m lies outside the sampled range all three
    are NaN, and an end of the interval far outside it is infinite.
    """
    from scipy.optimize import brentq, minimize_scalar  # This is slow to import.

    samples, successes, trials = (part[trials > 0] for part in (samples, successes, trials))
    rates = successes / trials
    if not (len(rates) > 1 and rates.min() < probability < rates.max()):
        return Transition(math.nan, math.nan, math.nan)
    first, last = float(samples.min()), float(samples.max())
    level, span = ndtri(probability), last - first

    def deviance(m: float) -> float:
        def at(log_slope: float) -> float:
            score = level + math.exp(log_slope) * (samples - m)
            return -2 * (successes @ log_ndtr(score) + (trials - successes) @ log_ndtr(-score))

        slopes = (math.log(1e-3 / span), math.log(100))
        return minimize_scalar(at, bounds=slopes, method="bounded", options={"xatol": 1e-4}).fun

    # The profile is flat far from its minimum, so start where the counts alone put it.
    order = np.argsort(samples)
    misfit = np.cumsum((successes - probability * trials)[order])
    below = min(int(np.argmin(misfit)), len(order) - 2)
    ladder = np.concatenate([[first - span], samples[order], [last + span]]).astype(float)
    nearby = ladder[max(below - 3, 0) : below + 7]
    scan = np.unique(np.concatenate([nearby, (nearby[1:] + nearby[:-1]) / 2]))
    heights = [deviance(m) for m in scan]
    lowest = int(np.argmin(heights))
    bracket = scan[max(lowest - 1, 0)], scan[min(lowest + 1, len(scan) - 1)]
    refined = minimize_scalar(deviance, bounds=bracket, method="bounded", options={"xatol": 1e-4})
    height, best = min((refined.fun, refined.x), (heights[lowest], scan[lowest]))
    limit = height + ndtri((1 + confidence) / 2) ** 2

    def end(far: float) -> float:
        if deviance(far) <= limit:
            return math.copysign(math.inf, far - best)
        return brentq(lambda m: deviance(m) - limit, best, far, xtol=1e-4)

    low, high = end(first - 2 * span), end(last + 2 * span)
    if samples[successes > 0].min() >= samples[successes < trials].max():
        # No success lies below a failure, so the best curve is a step, and says little of where.
        best = (max(low, first) + min(high, last)) / 2
    if not first <= best <= last:
        return Transition(math.nan, math.nan, math.nan)
    return Transition(float(best), low, high)


def quantile(
    samples: np.ndarray, successes: np.ndarray, trials: int, probability: float, confidence: float
) -> Transition:
    """The transition of nested trials, from their successes [ascending samples, columns].

    The order statistics say which two sample counts the quantile lies between, whatever the
    distribution. Only between such neighbours is the rate taken to be a probit curve. The interval
    holds each m that the likelihood ratio of the trials below, between and above them accepts.
    """
    found = np.full((3, successes.shape[1]), np.nan)
    bracketed = (successes[0] < probability * trials) & (probability * trials < successes[-1])
    successes, columns = successes[:, bracketed], np.arange(bracketed.sum())
    if not columns.size:
        return Transition(*found)
    level, limit = ndtri(probability), ndtri((1 + confidence) / 2) ** 2
    rates, last = successes / trials, len(samples) - 1

    # A rate of 0 or 1 counts as half a trial from it.
    ends = min(0.5 / trials, probability / 2), 1 - min(0.5 / trials, (1 - probability) / 2)
    scores = ndtri(rates.clip(*ends))
    middle = np.zeros(len(columns))
    for below in rates < probability, rates <= probability:  # These differ on a plateau.
        index = (below.sum(axis=0) - 1).clip(0, last - 1)
        first, second = scores[index, columns], scores[index + 1, columns]
        beyond = np.diff(samples)[index] * (level - first) / (second - first)
        middle += (samples[index] + beyond) / 2

    failures = trials - successes
    fit = xlogy(successes, rates / probability) + xlogy(failures, (1 - rates) / (1 - probability))
    refused = 2 * fit > limit
    too_low, too_high = refused & (rates < probability), refused & (rates > probability)
    index = np.stack([too_low.sum(axis=0) - 1, last - too_high.sum(axis=0)])
    is_inside, index = (index >= 0) & (index < last), index.clip(0, last - 1)
    counts = successes[index, columns], successes[index + 1, columns]
    left, span = samples[index], np.diff(samples)[index]
    outer, inner = np.array([[0.0], [1.0]]), ((middle - left) / span).clip(0, 1)
    for _ in range(_HALVINGS):
        share = (outer + inner) / 2
        accepted = _local_deviance(share, level, *counts, trials) <= limit
        outer, inner = np.where(accepted, outer, share), np.where(accepted, share, inner)
    low, high = np.where(is_inside, left + span * outer, [[-np.inf], [np.inf]])
    found[:, bracketed] = middle, low, high
    return Transition(*found)


def _local_deviance(share: Any, level: float, before: Any, after: Any, trials: int) -> Any:
    """The deviance of the best probit curve that meets `level` at this share of a sample step."""
    counts = np.stack([before, after - before, trials - after])

    def log_likelihood(log_slope: np.ndarray) -> np.ndarray:
        first, second = level - np.exp(log_slope) * share, level + np.exp(log_slope) * (1 - share)
        between = np.log(np.maximum(ndtr(second) - ndtr(first), 1e-300))
        return counts[0] * log_ndtr(first) + counts[1] * between + counts[2] * log_ndtr(-second)

    low, high = np.full(share.shape, -15.0), np.full(share.shape, 15.0)
    for _ in range(_HALVINGS + 6):  # The likelihood is concave in the slope.
        middle = (low + high) / 2
        rises = log_likelihood(middle + 1e-6) > log_likelihood(middle)
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return 2 * (xlogy(counts, counts / trials).sum(axis=0) - log_likelihood(low))
