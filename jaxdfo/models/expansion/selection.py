"""The fit: rounds of a weighted lasso, each of which chooses the terms and weights of the next.

Every fold goes through all the rounds on its own, so a run that it leaves out has no say in its
terms or weights. The folds share only the penalty and the number of rounds.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxdfo.models.expansion import terms
from jaxdfo.models.expansion.polynomials import products
from jaxdfo.models.expansion.terms import Offer, Series, TermLimits
from jaxdfo.recovery.recover import recover

# A fold leaves out a tenth of the runs. Folds are added only until this many have been left out.
_FOLDS, _ENOUGH_LEFT_OUT = 10, 150
# A path costs the cube of its candidates. So above the usual runs they grow only as this power of
# the runs, which keeps the time in step with the table.
_USUAL_RUNS, _USUAL_TERMS, _POWER, _MOST_TERMS = 150, 400, 0.15, 1000
# The first round may have up to this many, so as to hold every pair of variables.
_MOST_AT_FIRST = 6000
# Rounds go on while they multiply the error by less than the factor.
_FEWEST_ROUNDS, _MOST_ROUNDS, _PROGRESS = 3, 8, 0.6
# The path has this many penalties, in units of the last error × √runs. It ends this many times
# below the last round's choice, since noisy values make its far end slow and useless.
_PENALTIES, _HIGHEST, _LOWEST, _REACH = 8, 3.0, 0.003, 6.0
# The first round takes the error and the lowest penalty to be these.
_FIRST_ERROR, _FIRST_LOWEST = 0.1, 0.03
# Below this squared error the lasso's correlations are rounding error.
_EXACT = 1e-17


class Selected(NamedTuple):
    """For values of mean 0 and variance 1."""

    series: Series  # from all the runs
    left_out: np.ndarray  # the rows that some fold left out
    misses: np.ndarray  # value less prediction, at those rows
    error: float  # their mean square, or that of the series' misses at all rows if that is larger


class _Folds(NamedTuple):
    table: np.ndarray
    values: np.ndarray
    groups: np.ndarray
    used: np.ndarray  # (folds + 1, runs): the runs of each fold, and then all of them


class _Round(NamedTuple):
    """Each list has an entry for each fold, and then one for all the runs."""

    offered: list[Offer]
    fitted: list[Series]  # with a coefficient for each candidate
    error: float
    penalty: float


def select(
    table: np.ndarray, values: np.ndarray, groups: np.ndarray, highest: np.ndarray, degree: int
) -> Selected:
    """`table` holds the polynomials at the points. Rows of one group are left out together."""
    runs, n = table.shape[:2]
    folds = min(_FOLDS, max(_FOLDS * _ENOUGH_LEFT_OUT // runs, 1), groups.max() + 1)
    used = np.vstack([groups % _FOLDS != np.arange(folds)[:, None], np.ones(runs, bool)])
    count = int(min(_USUAL_TERMS * max(runs / _USUAL_RUNS, 1) ** _POWER, _MOST_TERMS))
    limits = TermLimits(highest, degree, count, min(runs, count))
    with_pairs = limits._replace(terms=int(np.clip(n * (n + 9) // 2, count, _MOST_AT_FIRST)))
    offered = [terms.candidates(with_pairs, None, _FIRST_ERROR)] * len(used)
    data = _Folds(table, values, groups, used)
    best = last = _fit_round(data, offered, _FIRST_ERROR, _FIRST_LOWEST)
    for number in range(2, _MOST_ROUNDS + 1):
        error = max(last.error, _EXACT)
        offered = [terms.candidates(limits, each.nonzero(), error) for each in last.fitted]
        last = _fit_round(data, offered, error, max(last.penalty / _REACH, _LOWEST))
        has_stalled = number >= _FEWEST_ROUNDS and last.error > _PROGRESS * best.error
        best = min(best, last, key=lambda each: each.error)
        if has_stalled or error == _EXACT:
            break
    return _tested(data, best)


def _fit_round(data: _Folds, offered: list[Offer], error: float, lowest: float) -> _Round:
    """One batch of every fold and penalty. Centring a fold's rows frees its constant."""
    table, values, _, used = data
    A = np.zeros((*used.shape, max(len(each.degrees) for each in offered) - 1))
    means, left_out = [], []
    for matrix, rows, each in zip(A, used, offered, strict=True):
        columns = products(table, each.degrees[1:]) * each.expected[1:]
        means.append(columns[rows].mean(axis=0))
        columns -= means[-1]
        matrix[rows, : columns.shape[1]] = columns[rows]
        left_out.append(columns[~rows])
    levels = used @ values / used.sum(axis=1)
    centred = values - levels[:, None]
    penalties = np.geomspace(_HIGHEST, lowest, _PENALTIES)
    lassos = penalties * math.sqrt(error * len(values))
    # The runs that were left out judge each x, whatever its status.
    found = recover(A[:, None], (centred * used)[:, None], lasso=lassos).x
    paths = [path[:, : len(mean)] for path, mean in zip(found, means, strict=True)]
    folds = zip(paths, left_out, centred, used, strict=True)
    misses = np.hstack([path @ columns.T - b[~rows] for path, columns, b, rows in folds])
    errors = np.mean(misses**2, axis=1)
    chosen = np.nanargmin(errors)
    fitted = []
    for each, level, mean, path in zip(offered, levels, means, paths, strict=True):
        constant, terms = level - mean @ path[chosen], path[chosen] * each.expected[1:]
        fitted.append(Series(each.degrees, np.append(constant, terms)))
    return _Round(offered, fitted, float(errors[chosen]), float(penalties[chosen]))


def _tested(data: _Folds, found: _Round) -> Selected:
    """The folds' own misses overstate the error, since a fold lacks a tenth of the runs.

    So each left-out run is predicted from all the others, by ridge regression in which each term
    is as large as its fold found it to be.
    """
    (table, values, groups, used), rows, misses = data, [], []
    for kept, offered, fitted in zip(used[:-1], found.offered, found.fitted, strict=False):
        unknown = np.append(0, offered.unknown[1:] ** 4)
        variances = fitted.coefficients**2 + max(found.error, _EXACT**2) * unknown / unknown.sum()
        variances[0] = 1
        columns = products(table, fitted.degrees) * np.sqrt(variances)
        rows.append(np.flatnonzero(~kept))
        misses.append(_ridge_misses(columns, values, rows[-1], groups))
    series, left_out = found.fitted[-1].nonzero(), np.concatenate(misses)
    # In a large table, a few wild runs may never have been left out.
    inside = values - products(table, series.degrees) @ series.coefficients
    error = max(np.mean(left_out**2), np.mean(inside**2))
    return Selected(series, np.concatenate(rows), left_out, float(error))


def _ridge_misses(
    columns: np.ndarray, values: np.ndarray, rows: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The misses of ridge regression at these rows, each without its own group.

    The ridge is the one that makes the values likeliest, if the coefficients are normal.
    """
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    inside, spare = left.T @ values, len(values) - len(sizes)
    outside = (values - left @ inside) * (spare > 0)
    ridges = np.logspace(-26, 1, 82)
    variances = sizes**2 + ridges[:, None]
    scales = (np.sum(inside**2 / variances, axis=1) + outside @ outside / ridges) / len(values)
    determinants = np.log(variances).sum(axis=1) + spare * np.log(ridges)
    best = np.argmin(determinants + len(values) * np.log(scales))
    # With P the inverse of the values' covariance, a group G misses by P[G, G]⁻¹·(P·values)[G].
    ridge, shrunk = ridges[best], left[rows] / variances[best]
    pulls, misses = shrunk @ inside + outside[rows] / ridge, np.empty(len(rows))
    for group in np.unique(groups[rows]):
        own = left[rows[members := np.flatnonzero(groups[rows] == group)]]
        block = shrunk[members] @ own.T + (spare > 0) * (np.eye(len(own)) - own @ own.T) / ridge
        misses[members] = np.linalg.lstsq(block, pulls[members])[0]
    return misses
