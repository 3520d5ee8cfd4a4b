"""Which terms a round of the fit may use, and how large it expects each coefficient to be."""

from typing import NamedTuple

import numpy as np

# A degree k costs log √(2k + 1), its largest value on the cube, plus this much for each step.
# More favours interactions of low degree over high powers of one variable.
_COST_PER_DEGREE = 0.05
# The power of its share of the variance by which a variable's degree is expected to be smaller.
_ADAPTATION = 0.25
# So many of the cheapest terms for each run are all expected to be as large as the error.
_FAVOURED_PER_RUN = 0.3
# A coefficient above this share of the error is taken to be real. The terms one and two degrees
# above it are then expected to be of this second share.
_REAL, _NEIGHBOUR = 0.3, 0.5
# A known coefficient counts this many times over. More removes the lasso's bias sooner, and holds
# on to false terms longer.
_TRUST = 2.0
# No term is expected to be more than this many times the error, which keeps the columns in scale.
_LARGEST = 1e3


class Series(NamedTuple):
    """A sum of orthonormal terms. The first is the constant."""

    degrees: np.ndarray  # (terms, n)
    coefficients: np.ndarray  # (terms,)

    def nonzero(self) -> "Series":
        kept = (self.coefficients != 0) | ~self.degrees.any(axis=1)
        return Series(self.degrees[kept], self.coefficients[kept])


class Offer(NamedTuple):
    """Sizes are in units of the last round's root mean square error. The constant is first."""

    degrees: np.ndarray  # (q, n)
    unknown: np.ndarray  # (q,): the size that the term may add to what is known
    expected: np.ndarray  # (q,): with what is known. Its inverse is the weight in the lasso.


class TermLimits(NamedTuple):
    highest: np.ndarray  # (n,): each variable's degree
    degree: int  # the total degree
    terms: int
    runs: int


def candidates(limits: TermLimits, last: Series | None, error: float) -> Offer:
    """The cheapest terms, those of the last round, and their neighbours."""
    n, width = len(limits.highest), limits.highest.max() + 1
    k = np.arange(width)
    costs = np.log(2 * k + 1) / 2 + _COST_PER_DEGREE * k
    costs = np.where(k <= limits.highest[:, None], costs, np.inf)
    if last is not None:
        costs[:, 1:] -= _ADAPTATION * np.log(np.minimum(_shares(last, width) + error / n, 1))[:, 1:]
    degrees, ranked = cheapest(costs, limits.terms, limits.degree)
    favoured = ranked[min(int(_FAVOURED_PER_RUN * limits.runs) + 1, len(ranked) - 1)]
    if last is None:
        sizes = np.exp(favoured - ranked)
        return Offer(degrees, np.minimum(sizes, 1), sizes)

    found = np.abs(last.coefficients) / error**0.5
    near = _neighbours(last.degrees[found > _REAL], limits)
    degrees, place = distinct(np.concatenate([last.degrees, near, degrees]))
    unknown = np.exp(np.minimum(favoured - costs[np.arange(n), degrees].sum(axis=1), 0))
    np.maximum.at(unknown, place[len(found) : len(found) + len(near)], _NEIGHBOUR)
    expected = unknown.copy()
    expected[place[: len(found)]] += np.minimum(_TRUST * found, _LARGEST)
    kept = np.append(0, 1 + np.argsort(-expected[1:], kind="stable"))[: limits.terms]
    return Offer(degrees[kept], unknown[kept], expected[kept])


def distinct(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, with any row of zeros first, and where each row is among them."""
    as_bytes = np.ascontiguousarray(degrees).view(f"V{degrees.itemsize * degrees.shape[1]}")
    _, first, place = np.unique(as_bytes.ravel(), return_index=True, return_inverse=True)
    return degrees[first], place


def _shares(series: Series, width: int) -> np.ndarray:
    """Shape (n, width): the variance in terms where a variable has that degree or more."""
    squares = series.coefficients**2
    each = np.array([np.bincount(column, squares, width) for column in series.degrees.T])
    return each[:, ::-1].cumsum(axis=1)[:, ::-1]


def _neighbours(degrees: np.ndarray, limits: TermLimits) -> np.ndarray:
    """Two degrees up as well as one, since an even or odd function has only every other term."""
    term, variable = np.nonzero(degrees)
    step = np.eye(degrees.shape[1], dtype=degrees.dtype)[variable]
    near = np.concatenate([degrees[term] + step, degrees[term] + 2 * step])
    return near[(near <= limits.highest).all(axis=1) & (near.sum(axis=1) <= limits.degree)]


def cheapest(costs: np.ndarray, count: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The degrees and costs of the `count` cheapest terms of at most this total degree.

    A term costs the sum of costs[j, its degree in j]. The constant costs 0, and comes first.
    """
    total, totals, choices = np.zeros(1), np.zeros(1, int), []
    for own in costs:
        limit = total[-1] if len(total) == count else np.finfo(float).max
        options = np.arange(np.count_nonzero(own <= limit))
        longer = total[:, None] + own[options]
        parent, added = np.nonzero((longer <= limit) & (totals[:, None] + options <= degree))
        kept = np.argsort(longer[parent, added], kind="stable")[:count]
        parent, added = parent[kept], added[kept]
        total, totals = longer[parent, added], totals[parent] + added
        choices.append((parent, added))
    degrees, term = np.zeros((len(total), len(costs)), np.int16), np.arange(len(total))
    for variable, (parent, added) in reversed(list(enumerate(choices))):
        degrees[:, variable], term = added[term], parent[term]
    return degrees, total
