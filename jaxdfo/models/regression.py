"""Least squares on the terms that a sparse fit kept, for their standard errors and their aliases.

Aliases are terms that the points cannot tell apart, as in a fractional factorial design. A term is
the tuple of its variables: (i,) for a slope, and (i, j) with i ≤ j for a Hessian entry.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxdfo.models.judging import rms
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.models.table import FitProblem

Term = tuple[int, ...]

# Columns are aliases if the part of one that the other does not explain is below this share.
_PARALLEL = 0.01
_DEPENDENT = 1e-9


class Regressed(NamedTuple):
    model: Quadratic
    unit_errors: Quadratic  # These are for noise of size 1, and NaN for the terms left out.
    offsets: np.ndarray
    squares: float  # This is the sum of the squared residuals.
    spare: int  # This is the number of rows, less that of the terms.


class KeptTerms:
    """A regression on the free terms, the blocks, and the terms that are not zero in `model`."""

    def __init__(self, data: FitProblem, model: Quadratic | None) -> None:
        points, self._data = data.points.astype(float), data
        low, high = points.min(axis=0) / 2, points.max(axis=0) / 2
        self._middle, self._reach = low + high, high - low
        self._cube, terms = (points - self._middle) / self._reach, data.terms
        slopes: list[Term] = [(i,) for i in range(terms.n)]
        self._free: list[Term] = [(), *slopes * (terms.degree == 2)]
        self._free += [(i, i) for i in range(terms.n) if terms.free_diagonal]
        self.kept: list[Term] = []
        if model is not None:
            is_linear = terms.degree == 1
            leading = model.gradient if is_linear else np.triu(model.hessian, terms.free_diagonal)
            self.kept = list(map(tuple, np.argwhere(leading).tolist()))
        self._span = scipy.linalg.orth(np.hstack([data.blocks, self._columns(self._free)]))

    def left_over(self) -> np.ndarray:
        """What the free terms leave of the values."""
        return self._remove_free(self._data.values - self._data.values[0].astype(float))

    def free_error(self) -> float:
        """The root mean square miss of the free terms alone, at each run if it is left out."""
        unexplained = 1 - np.sum(self._span**2, axis=1)
        testable = unexplained > _DEPENDENT
        return rms(self.left_over()[testable] / unexplained[testable]) if testable.any() else 0.0

    def solve(self, center: np.ndarray) -> Regressed:
        """The least-squares model. Of terms that cannot be told apart, one takes all the effect."""
        data, n, kept = self._data, len(center), self.kept
        if kept:
            columns = self._remove_free(self._columns(kept))
            triangle, order = scipy.linalg.qr(columns, mode="r", pivoting=True)
            rank = np.sum(np.abs(np.diag(triangle)) > _DEPENDENT * math.sqrt(len(columns)))
            kept = [kept[index] for index in order[:rank]]
        terms = self._free + kept
        matrix, level = np.hstack([self._columns(terms), data.blocks]), float(data.values[0])
        span, triangle = scipy.linalg.qr(matrix, mode="economic")
        factor = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
        found = factor @ ((data.values - level) @ span)
        residuals = data.values - level - matrix @ found
        # Each row turns the coefficients into the value at the center, or into one slope there.
        at, lower = (center - self._middle) / self._reach, np.zeros((n + 1, len(found)))
        hessians: Any = None, None
        if data.terms.degree == 2:
            hessians = np.zeros((n, n)), np.full((n, n), np.nan)
        for column, term in enumerate(terms):
            lower[n, column] = math.prod(at[list(term)])
            for k, i in enumerate(term):
                lower[i, column] += math.prod(at[[*term[:k], *term[k + 1 :]]]) / self._reach[i]
            if len(term) == 2:
                unit = (1 + (term[0] == term[1])) / self._reach[term[0]] / self._reach[term[1]]
                entries = found[column], np.linalg.norm(factor[column])
                for hessian, entry in zip(hessians, entries, strict=True):
                    hessian[term] = hessian[term[::-1]] = unit * entry
        numbers, errors = lower @ found, np.linalg.norm(lower @ factor, axis=1)
        errors[~lower.any(axis=1)] = np.nan
        model = Quadratic(center, numbers[n] + level, numbers[:n], hessians[0])
        unit_errors = Quadratic(center, errors[n], errors[:n], hessians[1])
        squares, spare = float(residuals @ residuals), len(residuals) - len(found)
        return Regressed(model, unit_errors, found[len(terms) :], squares, spare)

    def aliases(self) -> list[list[Term]]:
        """Each group of terms, one of them in the model, that these points cannot tell apart."""
        cube, (p, n) = self._cube, self._cube.shape
        if all(2 * len(np.unique(column)) > p for column in cube.T):
            return []  # Only a design with few levels has any.
        quadratic, groups = self._data.terms.degree == 2, []

        def products(weights: np.ndarray, power: int = 1) -> np.ndarray:
            """The inner products of these weights with the column of every leading term."""
            raised = cube**power
            return (raised.T * weights) @ raised if quadratic else weights @ raised

        def parallel(column: np.ndarray, squares: np.ndarray) -> list[Term]:
            explained = products(column) ** 2 / (column @ column)
            found = (explained > (1 - _PARALLEL**2) * squares) & (squares > _DEPENDENT * p)
            return list(map(tuple, np.argwhere(np.triu(found) if quadratic else found).tolist()))

        whole = products(np.ones(p), 2)
        beyond_free = whole - sum(products(direction) ** 2 for direction in self._span.T)
        for column in self._remove_free(self._columns(self.kept)).T:
            if column.any() and len(group := parallel(column, beyond_free)) > 1:
                groups += [group] * (group not in groups)
        beyond_level = whole - products(np.ones(p)) ** 2 / p
        for i in range(n if quadratic else 0):
            if group := parallel(cube[:, i] - cube[:, i].mean(), beyond_level):
                groups += [[(i,), *others]] if (others := [t for t in group if t != (i, i)]) else []
        return groups

    def _columns(self, terms: list[Term]) -> np.ndarray:
        columns = [self._cube[:, list(term)].prod(axis=1) for term in terms]
        return np.reshape(columns, (len(terms), len(self._cube))).T

    def _remove_free(self, array: np.ndarray) -> np.ndarray:
        for _ in range(2):
            array = array - self._span @ (self._span.T @ array)
        return array
