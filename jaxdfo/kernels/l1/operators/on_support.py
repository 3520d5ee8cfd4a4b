"""Finish an exact problem from a guess at its support, by conjugate gradients.

The primal-dual method soon finds the large entries of x, and then waits long for the small ones.
Least squares on the large ones leaves a residual in which the small ones stand out at once.

1. Solve Ax = b on the support, and add the columns that stand out whenever that stalls.
2. If the residual vanishes, look for a y that has x's slopes there, and is less steep elsewhere.

The slopes of a y are Aᴴy, and a column's price is its weight in the cost. A y proves x optimal if
its slopes are the prices times the signs of x on the support, and no steeper than them elsewhere.
"""

from typing import Any, NamedTuple

from jaxdfo.kernels.l1.objective import Cost, Pair, inner, ratio, size
from jaxdfo.kernels.l1.operators.balance import Balance
from jaxdfo.kernels.l1.operators.flow import loop
from jaxdfo.kernels.l1.operators.maps import LinearMap
from jaxdfo.kernels.linalg import library

# Conjugate gradients pay only while the support fills at most this share of the rows.
SPARSE = 0.7
# A column stands out if its slope is this many times the typical one, or this share of the largest.
_TIMES_TYPICAL, _SHARE_OF_LARGEST = 3.5, 0.7
# The dual aims at this share of each price off the support, so that it is soon below the price.
_AIM = 0.97


class _ConjugateGradients(NamedTuple):
    """Conjugate gradients on ½‖misses‖², where a linear map takes the point to its `image`."""

    point: Any
    image: Any
    direction: Any
    gradient: Any  # This is the last one, downhill.
    support: Any
    steps: Any

    def turned(self, gradient: Any) -> Any:
        """The next direction, by Polak and Ribière's rule, which starts afresh after a change."""
        last = self.gradient
        share = ratio(inner(gradient, gradient - last), inner(last, last))
        return gradient + library(share).maximum(share, 0) * self.direction


class OnSupport(NamedTuple):
    A: LinearMap
    balance: Balance
    cost: Cost
    b: Any
    tol: Any
    most_steps: Any

    def solve(self, pair: Pair) -> Any:
        """The x on the support of this one, widened as far as it needs."""
        xp, A, cost, (scales, columns) = library(pair.x), self.A, self.cost, self.balance
        rows, b_size = scales.rows, scales.of_residual(self.b)
        rounding = 16 * xp.finfo(columns.dtype).eps * b_size

        def goes_on(state: _ConjugateGradients) -> Any:
            is_sparse = state.support.sum() <= SPARSE * self.b.shape[-1]
            return (size(state.image) > rounding) & is_sparse & (state.steps < self.most_steps)

        def step(state: _ConjugateGradients) -> _ConjugateGradients:
            slopes = columns * A.adjoint(rows * state.image)
            steepness = cost.norms(cost.allowed(slopes)) * (~state.support & (cost.prices < xp.inf))
            typical = size(steepness) / steepness.size**0.5
            has_stalled = size(slopes * state.support) <= typical * state.support.sum() ** 0.5
            least = xp.minimum(_TIMES_TYPICAL * typical, _SHARE_OF_LARGEST * steepness.max())
            support = state.support | (has_stalled & (steepness > least))
            gradient = slopes * support
            direction = xp.where(has_stalled, gradient, state.turned(gradient))
            change = rows * A.apply(columns * direction)
            length = ratio(inner(gradient, direction), inner(change, change))
            x, r = state.point + length * columns * direction, state.image - length * change
            return _ConjugateGradients(x, r, direction, gradient, support, state.steps + 1)

        support = (cost.norms(pair.x) > 0) | (cost.prices == 0)
        last = loop(goes_on, step, self._first(pair.x, rows * pair.residual, support))
        # What the columns that were not needed keep is of the size of the residual.
        left_over = 100 * xp.maximum(size(last.image), rounding)
        negligible = xp.minimum(left_over, self.tol * b_size / 100)
        return cost.allowed(last.point) * (cost.norms(last.point) * scales.columns > negligible)

    def dual(self, x: Any, pair: Pair) -> Any:
        """A y near this one that proves x optimal, if the search finds one."""
        xp, A, cost, (scales, columns) = library(x), self.A, self.cost, self.balance
        norms = cost.norms(x)
        support = (norms > 0) | (cost.prices == 0)
        wanted = xp.where(norms > 0, cost.prices, 0) * ratio(x, norms)
        terms = scales.columns * scales.of_dual(pair.y)
        allowed = self.tol / 10 * xp.where(cost.prices > 0, cost.prices, terms)

        def misses(slopes: Any) -> Any:
            return xp.where(support, wanted - slopes, -cost.shrink(slopes, _AIM))

        def goes_on(state: _ConjugateGradients) -> Any:
            limits = xp.where(support, allowed, (1 - _AIM) * cost.prices)
            is_too_steep = (cost.norms(misses(state.image)) > limits).any()
            return is_too_steep & (state.steps < self.most_steps)

        def step(state: _ConjugateGradients) -> _ConjugateGradients:
            missed = misses(state.image)
            gradient = scales.rows * A.apply(columns**2 * missed)
            direction = state.turned(gradient)
            change = A.adjoint(scales.rows * direction)
            felt = columns * change * (support | (missed != 0))
            length = ratio(inner(gradient, direction), inner(felt, felt))
            y = state.point + length * scales.rows * direction
            slopes = state.image + length * change
            return _ConjugateGradients(y, slopes, direction, gradient, support, state.steps + 1)

        return loop(goes_on, step, self._first(pair.y, pair.slopes, support)).point

    def _first(self, point: Any, image: Any, support: Any) -> _ConjugateGradients:
        return _ConjugateGradients(point, image, 0 * point, 0 * point, support, 0 * self.most_steps)
