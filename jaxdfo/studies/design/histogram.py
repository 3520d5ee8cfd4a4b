"""A histogram of relative errors. Its size is bounded however many trials it counts."""

import math
from collections import Counter

import numpy as np

# Bin k holds the errors nearest to 10^(k/20), which is within 6% of each of them.
_BINS_PER_DECADE = 20
# The first bin stands for zero and the last for infinity, as for a trial that diverged.
_LAST_BIN = 200 * _BINS_PER_DECADE


def of(errors: np.ndarray) -> Counter[int]:
    with np.errstate(divide="ignore"):
        bins = (_BINS_PER_DECADE * np.log10(errors)).round().clip(-_LAST_BIN, _LAST_BIN)
    return Counter(bins.astype(int).tolist())


def quantile(histogram: Counter[int], level: float) -> float:
    """As `numpy.quantile`, it interpolates between the two errors on either side of the level."""
    bins, counts = np.array(sorted(histogram.items())).T
    errors = 10 ** (bins / _BINS_PER_DECADE)
    errors[bins == -_LAST_BIN], errors[bins == _LAST_BIN] = 0, np.inf
    rank = level * (counts.sum() - 1)
    neighbours = [math.floor(rank), math.ceil(rank)]
    below, above = errors[np.searchsorted(counts.cumsum(), neighbours, "right")].tolist()
    return below if below == above else below + rank % 1 * (above - below)
