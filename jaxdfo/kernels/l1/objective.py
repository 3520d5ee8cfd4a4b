"""An objective as a misfit plus a cost, and the check of an answer by its duality gap.

The cost is a weighted sum of the 2-norms of groups of entries. The misfit is a function of the
residual r = b - Ax. Any y whose slopes Aᴴy are no steeper than the prices bounds the optimum from
below, so the check needs nothing from the search that found x and y.

x has shape (..., k, q) and y has shape (..., k, p), where k signals share one support. A number has
shape (..., 1, 1), or none. All of this runs in JAX or in NumPy, as its arguments do.
"""

from typing import Any, NamedTuple

from jaxdfo.kernels.linalg import library

# A slope is known to about this many roundings of the terms that it sums.
_SLOPE_ROUNDINGS = 8
# A residual of this many roundings of b counts as zero.
_RESIDUAL_ROUNDINGS = 64


def inner(first: Any, second: Any) -> Any:
    """The real inner product."""
    products = library(first, second).vecdot(first, second).real
    return products.sum(axis=-1)[..., None, None]


def size(array: Any) -> Any:
    return inner(array, array) ** 0.5


def ratio(above: Any, below: Any) -> Any:
    """The quotient, with 1 in place of a divisor of zero."""
    return above / library(above, below).where(below == 0, 1, below)


def squares(array: Any) -> Any:
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array**2


def group_sums(values: Any, labels: Any) -> Any:
    """For each column, the sum over its group. The labels lie below the number of columns."""
    if labels is None:
        return values
    totals = (xp := library(values)).zeros_like(values)
    if hasattr(totals, "at"):
        return totals.at[..., labels].add(values)[..., labels]
    xp.add.at(totals.T, labels, values.T)
    return totals[..., labels]


class Cost(NamedTuple):
    prices: Any  # (..., 1, q): equal within a group. An infinite one holds its entries at zero.
    floor: Any = None  # (..., 1, q): 0 where x ≥ 0 and -∞ elsewhere, or None for no such limit.
    labels: Any = None  # (q,): each column's group, or None if each is its own.

    def norms(self, array: Any) -> Any:
        """For each column, the 2-norm of its group."""
        if self._is_plain(array):
            return abs(array)
        return group_sums(squares(array).sum(axis=-2, keepdims=True), self.labels) ** 0.5

    def _is_plain(self, array: Any) -> bool:
        """Whether each group is one real number."""
        return self.labels is None and array.shape[-2] == 1 and array.dtype.kind != "c"

    def allowed(self, array: Any) -> Any:
        return array if self.floor is None else library(array).maximum(array, self.floor)

    def weighted(self, prices: Any, x: Any) -> Any:
        """The sum over the groups of these prices times the norms of x."""
        xp, norms = library(x), self.norms(x)
        members = group_sums(xp.ones_like(norms), self.labels)
        return (xp.where(norms == 0, 0, prices) * norms / members).sum(axis=-1, keepdims=True)

    def shrink(self, x: Any, step: Any) -> Any:
        """The proximal step: each group moves towards zero by its price times the step."""
        xp, x, reach = library(x), self.allowed(x), step * self.prices
        if self._is_plain(x):
            return x - xp.minimum(xp.maximum(x, -reach), reach)
        norms = self.norms(x)
        return x * (xp.maximum(norms - reach, 0) / xp.maximum(norms, xp.finfo(norms.dtype).tiny))


class Misfit:
    """What a form makes of its residual. This one asks for r = 0, and the others override it."""

    is_limit = True  # It only limits r, so any multiple of a dual is a dual, and b may be too far.
    is_equation = True  # Each row may then be scaled by itself.

    def cost(self, weights: Any, level: Any, nonnegative: bool, labels: Any = None) -> Cost:
        xp = library(weights, level)
        floor = xp.where(weights > 0, 0, -xp.inf).astype(weights.dtype) if nonnegative else None
        prices = weights if self.is_limit else xp.where(weights < xp.inf, level, 1) * weights
        return Cost(prices, floor, labels)

    def value(self, residual: Any) -> Any:
        return 0 * residual

    def conjugate(self, dual_size: Any, level: Any) -> Any:
        """The bound is b·y less this."""
        return 0 * dual_size

    def least_divisor(self, dual_size: Any) -> Any:
        """Besides its slopes, this says by how much a y must be divided to be a dual."""
        return 0 if self.is_limit else 1

    def dual_step(self, y: Any, step: Any, level: Any) -> Any:
        """The proximal step of the conjugate."""
        return y

    def path_end(self, level: Any, rest: Any, rate: Any) -> Any:
        """The lasso's λ that solves this form, if ‖r‖² = rest² + λ²·rate² for all λ."""
        return 0 * rest


class WithinRadius(Misfit):
    is_equation = False

    def conjugate(self, dual_size: Any, level: Any) -> Any:
        return level * dual_size

    def dual_step(self, y: Any, step: Any, level: Any) -> Any:
        return y * library(y).maximum(1 - ratio(step * level, size(y)), 0)

    def path_end(self, level: Any, rest: Any, rate: Any) -> Any:
        return library(rest).maximum((level - rest) * (level + rest), 0) ** 0.5 / rate


class Distance(Misfit):
    is_limit = is_equation = False

    def value(self, residual: Any) -> Any:
        return residual

    def least_divisor(self, dual_size: Any) -> Any:
        return library(dual_size).maximum(dual_size, 1)

    def dual_step(self, y: Any, step: Any, level: Any) -> Any:
        return y / self.least_divisor(size(y))

    def path_end(self, level: Any, rest: Any, rate: Any) -> Any:
        xp, room = library(rest), 1 - (level * rate) ** 2
        return xp.where(room > 0, level * rest / abs(room) ** 0.5, xp.inf)


class HalfSquare(Misfit):
    is_limit = is_equation = False

    def value(self, residual: Any) -> Any:
        return residual**2 / 2

    def conjugate(self, dual_size: Any, level: Any) -> Any:
        return dual_size**2 / 2

    def dual_step(self, y: Any, step: Any, level: Any) -> Any:
        return y / (1 + step)

    def path_end(self, level: Any, rest: Any, rate: Any) -> Any:
        return level + 0 * rest


class Scales(NamedTuple):
    """What "small" means for a matrix."""

    rows: Any  # (..., 1, p): factors that bring an equation's rows to one length, or else None.
    columns: Any  # (..., 1, q): the lengths of the columns, after those factors.

    def of_residual(self, r: Any) -> Any:
        return size(r if self.rows is None else r * self.rows)

    def of_dual(self, y: Any) -> Any:
        return size(y if self.rows is None else y / self.rows)


class Pair(NamedTuple):
    """An x and a y, each with its product by the user's own matrix."""

    x: Any
    residual: Any  # b - Ax
    y: Any
    slopes: Any  # Aᴴy


class Checked(NamedTuple):
    x: Any
    dual: Any
    objective: Any
    gap: Any
    residual: Any
    error: Any  # The answer is proved to this tolerance.


def check(
    misfit: Misfit, cost: Cost, scales: Scales, b: Any, level: Any, pair: Pair, leniency: Any = 1
) -> Checked:
    """Scale y until it is a dual, and compare its bound with the objective at x.

    An equation may be missed by `leniency` times the tolerance, for data that was rounded.
    A NumPy y is scaled in place, since the duals of a tall path can be larger than its matrix.
    """
    (x, r, y, slopes), xp = pair, library(pair.x)
    epsilon, b_size = xp.finfo(x.dtype).eps, scales.of_residual(b)
    if misfit.is_limit and not misfit.is_equation:
        x, r = _on_sphere(cost, b, level, x, r)
    residual = size(r)
    dual_size = residual if y is r else size(y)
    scaled_size = scales.of_dual(y) if misfit.is_equation else dual_size
    terms = cost.norms(scales.columns) * scaled_size

    # A slope must stay below its price, but for rounding. If there is no price it must vanish.
    steepness, has_price = cost.norms(cost.allowed(slopes)), cost.prices > 0
    certain = xp.where(has_price, steepness - _SLOPE_ROUNDINGS * epsilon * terms, 0)
    steepest = xp.maximum(ratio(certain, cost.prices), 0).max(axis=-1, keepdims=True)
    divisor = xp.maximum(steepest, misfit.least_divisor(dual_size))
    stray = xp.where(has_price, 0, ratio(steepness, terms)).max(axis=-1, keepdims=True)
    excess = xp.maximum(ratio(steepness, divisor) - cost.prices, 0)
    # Where y follows r, b·y cancels far more than the two terms that it equals.
    if misfit.is_limit:
        gain = inner(b, y)
    else:
        gain = inner(x, slopes) + (residual**2 if y is r else inner(r, y))
    bound = ratio(gain, divisor) - misfit.conjugate(ratio(dual_size, divisor), level)

    spent = cost.weighted(cost.prices, x)
    unmet = ratio(scales.of_residual(r) if misfit.is_equation else residual, b_size)
    is_met = unmet <= _RESIDUAL_ROUNDINGS * epsilon
    objective = spent + misfit.value(xp.where(is_met, 0, residual))
    doubt = abs(objective - bound) + cost.weighted(excess, x)
    if misfit.is_limit:  # A very long y proves nothing that the rounding of b could undo.
        doubt += epsilon * b_size * ratio(scaled_size, divisor)
    gap = ratio(doubt, xp.maximum(objective, bound))
    error = xp.maximum(gap, stray)

    # No objective is below zero, so y = 0 proves an x that costs nothing and meets b.
    needs_no_dual = (spent == 0) & (misfit.is_limit | (unmet < error))
    error = xp.where(needs_no_dual, 0 if misfit.is_limit else unmet, error)
    if misfit.is_equation:
        error = xp.maximum(error, xp.maximum(unmet, ratio(residual, size(b))) / leniency)
    elif misfit.is_limit:
        # A ball has no tolerance, unless its radius is zero.
        in_ball = xp.where(residual > level, 1 + unmet, xp.minimum(error, 1))
        error = xp.where(level == 0, xp.maximum(error, unmet), in_ball)
    y *= xp.where(needs_no_dual, 0, ratio(1, divisor))
    is_forbidden = (cost.allowed(x) != x).any(axis=(-2, -1), keepdims=True)
    error = xp.where(xp.isnan(error + objective) | is_forbidden, xp.inf, error)
    return Checked(x, y, objective, xp.where(needs_no_dual, 0, gap), residual, error)


def _on_sphere(cost: Cost, b: Any, radius: Any, x: Any, r: Any) -> tuple[Any, Any]:
    """The least multiple of x whose residual is within the radius, if there is one.

    Near the optimum this trades cost for residual at the best rate, so it loses almost nothing.
    """
    xp, image = library(x), b - r
    aim = radius - 8 * xp.finfo(x.dtype).eps * size(b)
    along, beyond = inner(r, image), (size(r) - aim) * (size(r) + aim)
    discriminant = along**2 - inner(image, image) * beyond
    exists = (discriminant > 0) & (along > 0) & (aim > 0) & (cost.weighted(cost.prices, x) > 0)
    growth = xp.maximum(xp.where(exists, ratio(beyond, along + abs(discriminant) ** 0.5), 0), -1)
    return x * (1 + growth), r - growth * image


def is_ray(misfit: Misfit, cost: Cost, scales: Scales, b: Any, level: Any, pair: Pair) -> Any:
    """Whether y shows that Ax could come near enough to b only by absurdly long terms."""
    xp, epsilon = library(pair.y), library(pair.y).finfo(pair.y.dtype).eps
    gain, b_size = inner(b, pair.y) - misfit.conjugate(size(pair.y), level), scales.of_residual(b)
    steepness = xp.where(cost.prices < xp.inf, cost.norms(cost.allowed(pair.slopes)), 0)
    is_flat = steepness * b_size <= epsilon**0.5 * gain * cost.norms(scales.columns)
    is_clear = gain > 400 * epsilon * b_size * scales.of_dual(pair.y)
    return misfit.is_limit & is_clear & is_flat.all(axis=-1, keepdims=True)
