"""The quadratic of least ℓ1 norm through given points, without the matrix of points by terms.

With the points as the rows of Y, a quadratic form X takes the values diag(YXYᵀ), and the Gram
matrix of the rows is (YYᵀ)², squared entrywise. So memory grows as p², and not as pn².

1. Project the free terms out of the equations, and invert the Gram matrix of what is left.
2. Run ADMM between those equations and the ℓ1 norm.
3. Prune its iterate by stepwise regression. For `fit`, go on until a duality gap confirms it.

It is NumPy, since every round has another size, and compiling each would take longer than solving
it. Coefficients are in the order of `Terms`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxdfo.kernels.basis import TERMS
from jaxdfo.kernels.fitting.sparse import FULLEST, MOST_ROUNDS, RISING_ROUNDS, significance
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.kernels.l1.admm import douglas_rachford

# The soft threshold is this many times the root mean square of the least-norm solution.
_THRESHOLD = 3.0
# ADMM yields an iterate after every so many steps. `estimate` takes a few, and `fit` up to many.
_STEPS, _QUICK_ITERATES, _MOST_ITERATES = 25, 8, 120
# An entry this many thresholds large carries half the penalty, once the penalty is reweighted.
_HALF_WEIGHT = 1.0
# This relative duality gap counts as solved.
_GAP = 1e-3
_RIDGE = 1e-12


def working_bytes(rows: int, n: int) -> int:
    return 8 * (6 * rows**2 + 10 * rows * n + 12 * n * n)


class _Products(NamedTuple):
    """The quadratic terms: `scale * y[first] * y[second] - offset`."""

    first: np.ndarray
    second: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    def part(self, index: slice | np.ndarray) -> "_Products":
        return _Products(*(field[index] for field in self))

    def columns(self, points: np.ndarray) -> np.ndarray:
        return self.scale * points[:, self.first] * points[:, self.second] - self.offset

    def upper(self, x: np.ndarray, n: int) -> np.ndarray:
        """The quadratic form with coefficients x, as an upper triangle."""
        form = np.zeros((n, n), x.dtype)
        form[self.first, self.second] = self.scale * x
        return form


@functools.lru_cache(2)
def _products(terms: Terms) -> _Products:
    first, second = np.triu_indices(terms.n)
    order = np.argsort((first == second) & terms.free_diagonal, kind="stable")
    first, second = first[order], second[order]
    square, product, *_ = TERMS[terms.basis]
    return _Products(first, second, *np.where((first == second)[:, None], square, product).T)


def _slope(terms: Terms) -> float:
    return TERMS[terms.basis][2][0]


def derivatives(terms: Terms, coefficients: np.ndarray, at: np.ndarray, scale: np.ndarray) -> tuple:
    """The value, the gradient and the Hessian, as `Terms.derivatives` gives them."""
    upper = _products(terms).upper(coefficients[: terms.leading], terms.n)
    hessian = upper + upper.T
    gradient = _slope(terms) * coefficients[terms.leading : -1] + hessian @ at
    value = predict(terms, at[None], coefficients)[0]
    return value, gradient / scale, hessian / scale / scale[:, None]


def predict(terms: Terms, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    products, (x, gradient, level) = _products(terms), np.split(coefficients, [terms.leading, -1])
    slopes = points @ products.upper(x, terms.n) + _slope(terms) * gradient
    return np.einsum("ij,ij->i", slopes, points) + (level - products.offset @ x)


class Interpolation:
    """The conditions that points of [-1, 1]ⁿ put on the penalised terms, once the free ones go.

    Attributes:
        degenerate: The points do not determine the free terms.
        rank: How many conditions are left.
    """

    def __init__(
        self, terms: Terms, points: np.ndarray, values: np.ndarray, blocks: np.ndarray
    ) -> None:
        self.terms, self._points, self._single = terms, points, points.astype(np.float32)
        self._penalised = _products(terms).part(slice(terms.penalised))
        squares = _products(terms).part(slice(terms.penalised, None)).columns(points)
        free = np.column_stack([squares, _slope(terms) * points, np.ones(len(points)), blocks])
        self._span, self._triangle = scipy.linalg.qr(free, mode="economic")
        pivots = np.abs(np.diag(self._triangle))
        self.rank = len(points) - free.shape[1]
        self.degenerate = self.rank < 0 or pivots.min() <= 1e-10 * pivots.max()
        self._level = values.min() / 2 + values.max() / 2
        self._values = values - self._level
        rest = self._remove_free(self._remove_free(self._values / (np.ptp(values) or 1.0)))
        self.height = np.abs(rest).max() * np.ptp(values) or 1.0
        self._b = rest / (np.abs(rest).max() or 1.0)

    def coefficients(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the model, and of the blocks. The free terms fit what x leaves."""
        left = self._values - self.height * self._apply(x)
        found = scipy.linalg.solve_triangular(self._triangle, left @ self._span)
        free, offsets = np.split(found, [self.terms.free])
        free[-1] += self._level
        return np.append(self.height * x, free), offsets

    def miss(self, x: np.ndarray) -> float:
        """The length of the residual."""
        return self.height * float(np.linalg.norm(self._remove_free(self._apply(x)) - self._b))

    def nearest(self, x: np.ndarray | None = None) -> np.ndarray:
        """The interpolant that is nearest to x, or to zero."""
        x = np.zeros(self.terms.penalised) if x is None else x
        for _ in range(2):
            x = x + self._adjoint(self._multipliers(self._b - self._apply(x)))
        return x

    def iterates(self, *, reweight: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """ADMM, in float32: ever better pairs of a sparse x and a subgradient of its norm.

        To `reweight` is to penalise large entries less, which finds the model from fewer points.
        """
        least = self.nearest()
        z: Any = least.astype(np.float32)
        inverse = self._remove_free(self._remove_free(self._inverse).T).astype(np.float32)
        b = self._b.astype(np.float32)
        step = np.float32(_THRESHOLD * np.sqrt(np.mean(least**2)) or 1.0)
        threshold = np.full_like(z, step)

        def project(z: Any) -> tuple[Any, None]:
            return z + self._adjoint(inverse @ (b - self._apply(z))), None

        def shrink(v: Any) -> Any:
            return v - v.clip(-threshold, threshold)

        while True:
            for _ in range(_STEPS):
                before, (z, w, _) = z, douglas_rachford(project, shrink, z)
            x = shrink(2 * w - before)
            yield x.astype(float), ((w - before) / step).astype(float)
            if reweight:
                threshold = step / (1 + np.abs(x) / (_HALF_WEIGHT * step))

    def lower_bound(self, subgradient: np.ndarray, x: np.ndarray) -> float:
        """A lower bound on any interpolant's ℓ1 norm, from the dual nearest to the subgradient.

        It is sharp if x is the answer, and the subgradient is nearly right.
        """
        y = self._multipliers(self._apply(subgradient))
        if 0 < len(support := np.flatnonzero(x)) < self.rank:
            columns = self._penalised.part(support).columns(self._points)
            moves = self._multipliers(columns)
            wanted = np.sign(x[support]) - y @ columns
            y = y + moves @ (_inverse(columns.T @ moves) @ wanted)
        return float(self._b @ y / (np.abs(self._adjoint(y)).max() or 1.0))

    def pruned(self, x: np.ndarray, noise: float, *, trust_noise: bool = False) -> np.ndarray:
        """Stepwise regression from the support of x, by the rules of `sparse.prune`."""
        significant, noise = significance(self.terms.size), noise / self.height
        squares, products = self._points**2, self._penalised
        moments = (squares.T @ squares)[products.first, products.second]
        lengths = np.sqrt(moments) * products.scale + math.ulp(0)

        def strongest(scores: np.ndarray) -> np.ndarray:
            order = np.argsort(-scores)[: int(FULLEST * self.rank)]
            return np.sort(order[scores[order] > 0])

        support = strongest(np.abs(x))
        for number in range(1, MOST_ROUNDS + 1):
            columns = self._remove_free(products.part(support).columns(self._points))
            inverse, found = _inverse(columns.T @ columns), np.zeros(len(support))
            for _ in range(2):
                found += inverse @ ((self._b - columns @ found) @ columns)
            residual, spare = self._b - columns @ found, max(self.rank - len(support), 1)
            scatter = float(np.linalg.norm(residual)) / math.sqrt(spare)
            sigma = noise if trust_noise else max(noise, scatter)
            with np.errstate(over="ignore"):
                scores = np.abs(self._adjoint(residual)) / lengths * (len(residual) / spare) ** 0.5
            scores *= scores > significant * sigma
            inside = np.abs(found) / np.sqrt(np.diag(inverse))
            threshold = significant * min(number / RISING_ROUNDS, 1) * sigma
            scores[support] = inside * (inside > threshold)
            x = np.bincount(support, found, len(x)).astype(float)
            last, support = support, strongest(scores)
            if number >= RISING_ROUNDS and np.array_equal(last, support):
                break
        return x

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """The inverse of the Gram matrix, on the space that the free terms leave."""
        (square, _), (product, _), *_ = TERMS[self.terms.basis]
        squares = self._points**2
        gram = self._points @ self._points.T
        gram *= gram * (product**2 / 2)
        gram += (square**2 * (not self.terms.free_diagonal) - product**2 / 2) * squares @ squares.T
        gram = self._remove_free(self._remove_free(gram).T)
        gram += (np.diag(gram).mean() or 1.0) * self._span @ self._span.T
        return _inverse(gram)

    def _multipliers(self, misses: np.ndarray) -> np.ndarray:
        return self._remove_free(self._inverse @ self._remove_free(misses))

    def _remove_free(self, array: np.ndarray) -> np.ndarray:
        return array - self._span @ (self._span.T @ array)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        points, products = self._single if x.dtype == np.float32 else self._points, self._penalised
        values = np.einsum("ij,ij->i", points @ products.upper(x, self.terms.n), points)
        return values if self.terms.free_diagonal else values - float(products.offset @ x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        """The transpose of `_apply`. y has no part along the free terms, so offsets drop out."""
        points, products = self._single if y.dtype == np.float32 else self._points, self._penalised
        moments = (points.T * y) @ points
        return (products.scale * moments[products.first, products.second]).astype(y.dtype)


def _inverse(gram: np.ndarray) -> np.ndarray:
    """The inverse of a positive semidefinite matrix, which it overwrites."""
    if not len(gram):
        return gram
    gram[np.diag_indices_from(gram)] += _RIDGE * (np.trace(gram) or 1.0)
    factor = scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    lower = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    lower += np.tril(lower, -1).T
    return lower


def candidates(
    terms: Terms, points: np.ndarray, values: np.ndarray, noise: float
) -> list[np.ndarray]:
    """As `sparse.fit_cube`: an interpolant of small ℓ1 norm, and its significant terms."""
    problem = Interpolation(terms, points, values, np.empty((len(values), 0)))
    if problem.degenerate:
        return [np.zeros(terms.size)] * 2
    x = sparse_guess(problem)
    both = problem.nearest(x), problem.pruned(x, noise)
    return [problem.coefficients(each)[0] for each in both]


def sparse_guess(problem: Interpolation) -> np.ndarray:
    return next(itertools.islice(problem.iterates(reweight=True), _QUICK_ITERATES - 1, None))[0]


def least_l1(problem: Interpolation, rounding: float, tick: Callable) -> tuple[np.ndarray, bool]:
    """The interpolant of least ℓ1 norm, and whether a duality gap shows that it is."""
    best, bound = problem.nearest(), 0.0
    iterates = itertools.islice(problem.iterates(reweight=False), _MOST_ITERATES)
    for number, (x, subgradient) in enumerate(iterates, 1):
        tick()
        if number % _QUICK_ITERATES:
            continue
        sparse = problem.pruned(x, rounding)
        exact = problem.miss(sparse) <= 100 * rounding * math.sqrt(problem.rank)
        options = best, problem.nearest(x), sparse if exact else problem.nearest(sparse)
        best = min(options, key=lambda each: np.abs(each).sum())
        bound = max(bound, *(problem.lower_bound(subgradient, s) for s in (sparse, 0 * x)))
        if bound >= (1 - _GAP) * np.abs(best).sum():
            return best, True
    return best, False
