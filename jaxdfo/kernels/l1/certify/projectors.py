"""The projection in each ADMM step of staircase.py, as a linear map K, in two forms.

Take the first p rows of A, and a set of fixed columns, and let C be the other columns. Then Kv is
the d with Ad = 0 that minimises ½‖d_C‖² - v·d. K exists while the fixed columns are independent.

Let v hold the signs on the fixed columns, and z on C. Then the signs and z - d_C together are the
Aᵀy that is nearest to z, among those that meet the equalities of a proof.

`towards` moves K to another cell, and `apply` multiplies by it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import Operator, ridge
from jaxdfo.kernels.l1.certify.nesting import Nesting
from jaxdfo.kernels.l1.certify.row_spaces import Leading
from jaxdfo.kernels.linalg import whitener

# Fixed columns count as dependent once they stretch K this far. More would cost K its digits.
_LARGEST_STRETCH = 1e7
# A row is skipped if this share of its squared length, or less, is new.
_DEPENDENT_ROW = 1e-10
# K is padded to a multiple of this, which makes its products a third quicker.
_WHOLE_VECTORS = 16


class Explicit(NamedTuple):
    """K as a q×q matrix. A row or a column costs one update of rank one, and cannot be undone."""

    K: Array
    rows: Array
    fixed_count: Array
    is_singular: Array  # The next column depends on the fixed ones.

    @classmethod
    def start(cls, operator: Operator, nesting: Nesting) -> "Explicit":
        size = len(nesting.signs)
        K = jnp.eye(size + -size % _WHOLE_VECTORS, dtype=nesting.signs.dtype)
        return cls(K, jnp.int32(0), jnp.int32(0), jnp.array(False))

    def is_at(self, rows: Array, count: Array) -> Array:
        return (self.rows == rows) & ((self.fixed_count == count) | self.is_singular)

    def towards(
        self, operator: Operator, nesting: Nesting, rows: Array, count: Array
    ) -> "Explicit":
        """Add one row, or else fix one column. Rows come first, so the columns stay independent."""
        adds_row = self.rows < rows
        adds_column = ~adds_row & ~self.is_at(rows, count)
        v = jnp.where(adds_row, operator.row(self.rows), self.dependence_probe(nesting))
        d = self.K @ (v := self._padded(v))
        pivot = jnp.where(adds_row, v @ d, 1 - v @ d)
        least_pivot = jnp.where(adds_row, _DEPENDENT_ROW * (v @ v), d @ d / _LARGEST_STRETCH)
        is_independent = pivot > least_pivot
        d = jnp.where(is_independent & (adds_row | adds_column), d * lax.rsqrt(pivot), 0)
        K = self.K + jnp.outer(jnp.where(adds_row, -d, d), d)
        fixed_count = self.fixed_count + (adds_column & is_independent)
        is_singular = jnp.where(adds_column, ~is_independent, self.is_singular & ~adds_row)
        return Explicit(K, self.rows + adds_row, fixed_count, is_singular)

    def apply(self, nesting: Nesting, v: Array) -> Array:
        return (self._padded(v) @ self.K)[: len(v)]

    def _padded(self, v: Array) -> Array:
        return jnp.pad(v, (0, len(self.K) - len(v)))

    def dependence_probe(self, nesting: Nesting) -> Array:
        """If the next column is dependent, K maps this vector to the combination that shows it."""
        return (nesting.place == self.fixed_count).astype(self.K.dtype)

    def leading(self, operator: Operator, nesting: Nesting) -> Leading:
        return Leading.of(operator, nesting)


class Implicit(NamedTuple):
    """K through the factors of two Gram matrices. It moves to any cell in one step."""

    whole: Leading
    combine: Array  # This lower triangular map makes the fixed columns orthonormal.
    rows: Array
    fixed_count: Array
    is_singular: Array

    @classmethod
    def start(cls, operator: Operator, nesting: Nesting) -> "Implicit":
        combine = jnp.zeros((len(nesting.order),) * 2, nesting.signs.dtype)
        whole = Leading.of(operator, nesting)
        return cls(whole, combine, jnp.int32(0), jnp.int32(0), jnp.array(False))

    def is_at(self, rows: Array, count: Array) -> Array:
        return (self.rows == rows) & (self.fixed_count == count)

    def towards(
        self, operator: Operator, nesting: Nesting, rows: Array, count: Array
    ) -> "Implicit":
        used = jnp.arange(len(self.combine)) < count
        columns = self.whole.columns * self.whole.first(rows) * used[:, None]
        combine = whitener(columns @ columns.T, ridge(columns.dtype), used, splits=0)
        return Implicit(self.whole, combine, rows, count, ~(jnp.sum(combine**2) < _LARGEST_STRETCH))

    def apply(self, nesting: Nesting, v: Array) -> Array:
        """K = P + PE(BᵀB)⁻¹EᵀP, where P projects on the null space, and B = WAE is fixed."""
        whole = self.whole
        whitened = whole.whitened(self.rows, whole.operator.apply(v))
        excess = (self.combine @ (v[nesting.order] - whole.columns @ whitened)) @ self.combine
        whitened += (excess @ whole.columns) * whole.first(self.rows)
        return v.at[nesting.order].add(excess) - whole.combination(whitened)

    def dependence_probe(self, nesting: Nesting) -> Array:
        """Any vector will do that is not orthogonal to the dependence, as the signs may be."""
        place = nesting.place.astype(self.combine.dtype)
        return jnp.cos((place + 1) ** 1.5) * (place < self.fixed_count)

    def leading(self, operator: Operator, nesting: Nesting) -> Leading:
        return self.whole


Projector = Explicit | Implicit
