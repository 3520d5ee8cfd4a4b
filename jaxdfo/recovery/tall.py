"""Replace a problem that has many more rows than columns by a small one with the same solutions.

With A = QR, the residual b - Ax has the part Qᴴb - Rx within the columns' span, and a part outside
it that no x changes. So R, with one row of zeros for that part, gives every x the same ‖r‖₂.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.kernels.l1 import objective
from jaxdfo.kernels.l1.conditioning import rank_cutoff
from jaxdfo.kernels.l1.objective import Pair, Scales, ratio
from jaxdfo.kernels.l1.solve.derivative import Data
from jaxdfo.kernels.l1.solve.forms import Lasso
from jaxdfo.kernels.l1.solve.problem import Solution, SolveStatus
from jaxdfo.kernels.linalg import library
from jaxdfo.recovery.arguments import with_free
from jaxdfo.recovery.request import Options, Variant
from jaxdfo.runtime import machine
from jaxdfo.runtime.batch import Batched, batch_shape
from jaxdfo.runtime.precision import Precision, is_complex

# A matrix is tall if it has this many rows for each column, and more than this many in all.
_ROWS_PER_COLUMN, _FEW_ROWS = 2, 128
# The Gram matrix gives R ten times as quickly as reflections do, if this share of its largest
# eigenvalue is below its least.
_WELL_CONDITIONED = 1e-5

_SOLVED, _INFEASIBLE = int(SolveStatus.SOLVED), int(SolveStatus.INFEASIBLE)


def is_tall(rows: int, columns: int) -> bool:
    return rows > max(_ROWS_PER_COLUMN * columns, _FEW_ROWS)


def solve(
    solve_small: Callable, variant: Variant, precision: Precision, data: Data, options: Options
) -> Solution:
    """The small problem's answer is checked again, on the user's own A and b."""
    xp, form, misfit = precision.library, variant.form, variant.form.misfit
    signals = ... if variant.joint else (..., None, slice(None))
    plain = ... if variant.joint else (..., 0, slice(None))
    A, b = (precision.cast(array, is_complex(array)) for array in data[:2])
    weights = np.ones(A.shape[-1] - variant.free) if data.weights is None else data.weights
    b, level, weights = b[signals], precision.cast(data.level), precision.cast(weights)
    arguments = Batched("A", A, 2), Batched("b", b, 2), Batched("weights", weights, 1)
    count = math.prod(batch_shape(arguments, Batched(form.level_name, level, 0)))
    needed = b.itemsize * (3 * A.size + 4 * count * math.prod(b.shape[-2:]))
    machine.require_memory(needed, f"the result of {count:,} problems", "split the batch")

    with precision.scope(), np.errstate(all="ignore"):
        factors = TallFactors.of(A, misfit.is_equation)
        small_b, outward = factors.reduce(b)
        allowed = xp.maximum(options.tol, options.data_rounding)
        outside, whole = objective.size(small_b[..., -1:]), objective.size(small_b)
        is_beyond = outside > allowed[..., None, None] * whole
        if misfit.is_equation:  # `is_beyond` has judged the part of b that no x reaches.
            small_b = small_b * (np.arange(small_b.shape[-1]) < A.shape[-1])
        if options.start:
            x, dual = options.start
            options = options._replace(start=(x, factors.reduce(dual[signals])[0][plain]))
        small_data = data._replace(A=factors.R, b=small_b[plain])
        small = solve_small(variant, precision, small_data, options)
        failure = xp.where(small.status == _SOLVED, int(SolveStatus.STALLED), small.status)
        failure = xp.where(misfit.is_equation & is_beyond[..., 0, 0], _INFEASIBLE, failure)

        level, weights = level[..., None, None], with_free(weights, variant.free)[..., None, :]
        cost = misfit.cost(weights, level, form.nonnegative, options.labels)
        x, leniency = small.x[signals], (allowed / options.tol)[..., None, None]

        def checked(dual: Any) -> Solution:
            r = _product(-x, A.mT)
            r += b
            y = r if dual is None else dual.copy()
            pair = Pair(x, r, y, _product(y.conj(), A).conj())
            found = objective.check(misfit, cost, factors.scales, b, level, pair, leniency)
            if misfit.is_limit:  # The dual of an infeasible problem is its proof, unscaled.
                is_infeasible = (small.status == _INFEASIBLE)[..., None, None]
                found = found._replace(dual=xp.where(is_infeasible, dual, found.dual))
            return Solution.of(found, options.tol, failure, small.iterations)

        # The lasso's residual is its dual, unless it is mostly rounding. That spares a product.
        solution = checked(None) if isinstance(form, Lasso) and not precision.traced else None
        if solution is None or (solution.status != small.status).any():
            solution = checked(factors.lift(small.dual[signals], outward))
    return solution._replace(x=solution.x[plain], dual=solution.dual[plain])


class TallFactors(NamedTuple):
    """The scaled rows of A are QR, where Q = `span` · `mixing` has orthonormal or zero columns."""

    scales: Scales
    span: Any  # (..., p, q)
    mixing: Any  # (..., q, q)
    R: Any  # (..., q + 1, q). It is NaN for a matrix that is not finite.

    @classmethod
    def of(cls, A: Any, each_row: bool) -> "TallFactors":
        xp, rows = library(A), None
        if each_row:
            unit = ratio(A, xp.linalg.norm(A, axis=-2, keepdims=True))
            rows = ratio(1, xp.linalg.norm(unit, axis=-1)[..., None, :])
            A = A * rows.mT
        gram = A.mT.conj() @ A
        sizes = xp.diagonal(gram, axis1=-2, axis2=-1).real[..., None, :] ** 0.5
        is_finite = xp.isfinite(sizes).all(axis=-1, keepdims=True)
        if xp is np and is_finite.all():
            squares, rotation = np.linalg.eigh(ratio(gram, sizes * sizes.mT))
            if (squares[..., 0] > _WELL_CONDITIONED * squares[..., -1]).all():
                roots = squares[..., None, :] ** 0.5
                R = (rotation * roots).mT.conj() * sizes
                return cls(Scales(rows, sizes), A, rotation / roots / sizes.mT, _with_zero_row(R))
        span, triangle = xp.linalg.qr(xp.where(is_finite, ratio(A, sizes), 0))
        left, roots, right = xp.linalg.svd(triangle)
        kept = roots[..., None, :] > rank_cutoff(roots.dtype) * roots[..., None, :1]
        R = (roots[..., None, :] * kept).mT * right * xp.where(is_finite, sizes, xp.nan)
        return cls(Scales(rows, sizes), span, left * kept, _with_zero_row(R))

    def reduce(self, b: Any) -> tuple[Any, Any]:
        """(..., k, p) becomes (..., k, q + 1). Also returns the unit vector of that last entry."""
        xp, rest = library(b), b if self.scales.rows is None else b * self.scales.rows
        within, outside = 0, xp.linalg.norm(rest, axis=-1, keepdims=True)
        for _ in range(2):  # If little is left, a second pass removes the rounding of the first.
            part = ((rest.conj() @ self.span) @ self.mixing).conj()
            within, rest = within + part, rest - (part @ self.mixing.mT) @ self.span.mT
            before, outside = outside, xp.linalg.norm(rest, axis=-1, keepdims=True)
            if xp is np and (outside > before / 100).all():
                break
        return xp.concatenate([within, outside], axis=-1), ratio(rest, outside)

    def lift(self, y: Any, outward: Any) -> Any:
        """The dual of the tall problem that has the slopes and the bound of this small one."""
        lifted = _product(y[..., :-1] @ self.mixing.mT, self.span.mT) + y[..., -1:] * outward
        return lifted if self.scales.rows is None else lifted * self.scales.rows


def _product(rows: Any, matrix: Any) -> Any:
    """`rows @ matrix`, as one large product if the whole batch shares the matrix."""
    if matrix.ndim > 2:
        return rows @ matrix
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], matrix.shape[-1])


def _with_zero_row(R: Any) -> Any:
    return library(R).pad(R, [(0, 0)] * (R.ndim - 2) + [(0, 1), (0, 0)])
