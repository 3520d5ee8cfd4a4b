"""The distribution of each input: as the user states it, or as a column shows it."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.models.expansion.named import is_frame
from jaxdfo.runtime import checks

MOST_VARIABLES = 1000
# The nodes of a distribution's quadrature, as normal scores. The trapezoidal rule in that variable
# is exact to rounding for a smooth density, and reaches tails of probability 1e-38.
_SCORES = np.linspace(-13, 13, 2081)
# A lognormal input is this skewed once it varies by about a tenth.
_SKEWED = 0.3
_FORMS = "a pair (low, high), or a frozen continuous distribution such as scipy.stats.norm(0, 1)"


class Marginal(NamedTuple):
    """One input's distribution, and a quadrature for it."""

    distribution: Any  # frozen, or None for a column's own
    nodes: np.ndarray  # in rising order
    weights: np.ndarray  # with a sum of 1
    is_tail: np.ndarray  # The outermost nodes, where a moment that exists has next to no mass.

    @classmethod
    def of_column(cls, column: np.ndarray) -> "Marginal":
        nodes, counts = np.unique(column, return_counts=True)
        return cls(None, nodes, counts / len(column), np.zeros(len(nodes), bool))

    @classmethod
    def of_distribution(cls, distribution: Any) -> "Marginal":
        from scipy.special import ndtr

        tails = ndtr(-np.abs(_SCORES))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            below, above = tails[_SCORES < 0], tails[_SCORES >= 0]
            nodes = np.concatenate([distribution.ppf(below), distribution.isf(above)])
        # Some distributions lose their far quantiles to rounding.
        scores, nodes = _SCORES[np.isfinite(nodes)], nodes[np.isfinite(nodes)]
        weights = np.exp(-(scores**2) / 2)
        is_tail = (scores < scores.min(initial=0) + 0.5) | (scores > scores.max(initial=0) - 0.5)
        return cls(distribution, nodes, weights / weights.sum(), is_tail)

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.nodes) == 0)

    @property
    def support(self) -> tuple[float, float]:
        ends = self.nodes[[0, -1]] if self.distribution is None else self.distribution.support()
        return float(ends[0]), float(ends[1])

    @property
    def is_skewed(self) -> bool:
        """Whether it is positive, and has far lighter tails in its logarithm."""
        is_positive = self.nodes > 0
        if self.support[0] < 0 or self.weights @ ~is_positive > 1e-12 or len(self.nodes) < 3:
            return False
        nodes, weights = self.nodes[is_positive], self.weights[is_positive]

        def skewness(t: np.ndarray) -> float:
            t = (t - weights @ t) / np.ptp(t)
            return abs(weights @ t**3) / (weights @ t**2) ** 1.5

        with np.errstate(all="ignore"):
            return bool(skewness(nodes) > _SKEWED + skewness(np.log(nodes)))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        """Of a distribution that the user stated."""
        if self.is_constant:
            return np.full(len(probability), self.nodes[0])
        return self.distribution.ppf(probability)


def read_inputs(inputs: Any) -> tuple[list[Any] | None, list[Marginal]]:
    """The names, if the entries have any, and the distributions."""
    if isinstance(inputs, Mapping) or is_frame(inputs):
        entries, names = dict(inputs.items()), list(inputs.keys())
    elif isinstance(inputs, list | tuple | np.ndarray):
        entries, names = dict(enumerate(inputs)), None
    else:
        raise TypeError(f"inputs={inputs!r:.80} is no list or dict: give each variable {_FORMS}")
    if not 0 < len(entries) <= MOST_VARIABLES:
        raise ValueError(
            f"inputs has {len(entries):,} entries: give each of 1 to {MOST_VARIABLES:,} "
            f"variables {_FORMS}"
        )
    return names, [_marginal(f"inputs[{key!r}]", entry) for key, entry in entries.items()]


def _marginal(name: str, entry: Any) -> Marginal:
    from scipy import stats

    if isinstance(getattr(entry, "dist", None), stats.rv_continuous):
        if np.shape(ends := entry.support()) != (2,) or np.isnan(ends).any():
            raise ValueError(f"{name} has invalid parameters: give one valid number for each")
        with warnings.catch_warnings(action="ignore"):
            if not np.isfinite(entry.var()):
                raise ValueError(
                    f"{name} is a {entry.dist.name} distribution with no finite variance, and "
                    "polynomials need at least two moments: truncate it, or choose another"
                )
        return Marginal.of_distribution(entry)
    if not (isinstance(entry, list | tuple | np.ndarray) and np.shape(entry) == (2,)):
        raise TypeError(f"{name}={entry!r:.80} is no distribution: give {_FORMS}")
    low, high = (checks.real(name, end) for end in entry)
    if not (low <= high and math.isfinite(high - low)):
        raise ValueError(f"{name}=({low}, {high}) is no range: give finite ends, with low ≤ high")
    if low == high:
        return Marginal.of_column(np.array([low]))
    return Marginal.of_distribution(stats.uniform(low, high - low))
