"""From counts to intervals and transitions."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Transition(NamedTuple):
    """The samples at which the fitted success rate reaches a level, and the interval for that."""

    samples: Any
    low: Any
    high: Any


def wilson(successes: Any, trials: Any, confidence: float) -> Interval:
    """Wilson's score interval. With no trials it is the whole of [0, 1]."""
    z = ndtri((1 + confidence) / 2)
    spread = z * np.sqrt(successes * (trials - successes) / np.maximum(trials, 1) + z * z / 4)
    centre, total = successes + z * z / 2, trials + z * z
    return Interval(
        np.where(successes == 0, 0.0, (centre - spread) / total),
        np.where(successes == trials, 1.0, (centre + spread) / total),
    )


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
    from scipy.optimize import brentq, minimize_scalar  # slow to import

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
