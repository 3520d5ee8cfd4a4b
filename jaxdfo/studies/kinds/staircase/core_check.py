"""The check of a simplex walk's proofs on a CPU core, in NumPy arrays that need no padding.

It applies the tests of verdict.py to the same claims as kernels/l1/certify/corners.py, and trusts
nothing of the walk either. It needs a third of the arithmetic, since the factors of A = LU stand in
for an orthonormal basis. They only suggest each y and d, which are then multiplied by A itself.
The rare corner that they spoil gets an orthogonal projection of its own.

Only NumPy is called, since SciPy's LAPACK would keep Python's lock.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxdfo.kernels.l1.certify import verdict
from jaxdfo.kernels.l1.certify.corners import LEAST_EIGENVALUE, SPARE_ROWS
from jaxdfo.kernels.l1.certify.nesting import Bounds
from jaxdfo.kernels.l1.certify.verdict import Planted
from jaxdfo.kernels.l1.certify.walk.claims import Walked
from jaxdfo.studies.kinds.staircase.walkers import Factors

# Products take this many corners at a time, with only the rows that those use.
_TOGETHER = 32


class Corners(NamedTuple):
    """Claims of one kind, in the order of the staircase."""

    rows: np.ndarray  # (corners,)
    counts: np.ndarray  # (corners,): the columns that are fixed
    vectors: np.ndarray  # (corners, q): w for a yes, and d for a no

    def take(self, which: np.ndarray) -> "Corners":
        return Corners(*(part[which] for part in self))

    def planted(self, signs: np.ndarray) -> Planted:
        fixed = np.arange(len(signs)) < self.counts[:, None]
        return Planted(signs * fixed, fixed)


class CoreChecker(NamedTuple):
    """One trial, whose columns are in the order in which they are fixed."""

    A: np.ndarray
    signs: np.ndarray
    factors: Factors
    nonnegative: bool
    column_sizes: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, signs: np.ndarray, factors: Factors, nonnegative: bool) -> Self:
        return cls(A, signs, factors, nonnegative, np.sqrt(np.einsum("ij,ij->j", A, A)))

    def bounds(self, walked: Walked, counts: np.ndarray, samples: np.ndarray) -> Bounds:
        """Each claim is checked at the grid's nearest cell, unless another claim implies it."""
        high = np.searchsorted(samples, walked.yes_rows)
        high[walked.yes_rows <= 0] = len(samples)
        low = np.searchsorted(samples, np.minimum(walked.no_rows, len(self.A)), "right")
        yes = high < np.append(high[1:], len(samples))
        no = low > np.append(0, np.maximum.accumulate(low)[:-1])
        yes_rows = np.minimum(samples[high[yes]], len(self.A))
        yes[yes] = self.proved_yes(Corners(yes_rows, counts[yes], walked.yes[yes]))
        no[no] = self.proved_no(Corners(samples[low[no] - 1], counts[no], walked.no[no]))
        low = np.maximum(low * no, np.searchsorted(samples, counts))
        high = np.where(yes, high, len(samples))
        return Bounds(np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1])

    def proved_yes(self, yes: Corners) -> np.ndarray:
        def by_factors(some: Corners) -> np.ndarray:
            y = self.factors.solved(some.rows, some.vectors[:, : len(self.A)], transposed=True)
            return self._holds_yes(some, y, shares_rows=True)

        def by_projection(some: Corners) -> np.ndarray:
            return self._holds_yes(some, self._nearest(some), shares_rows=False)

        return _passing_any(yes, by_factors, by_projection)

    def proved_no(self, no: Corners) -> np.ndarray:
        """The walk leaves zeros on the columns that it had fixed, which are solved for here.

        Solving for as many entries as there are rows is more exact, but may spoil their signs.
        """
        missing = np.minimum(np.argmax(no.vectors != 0, axis=1), no.rows)
        no = self._made_null(no, missing if self.nonnegative else no.rows)

        def by_refinement(some: Corners) -> np.ndarray:
            return self._holds_no(self._made_null(some, some.rows))

        def by_projection(some: Corners) -> np.ndarray:
            in_span = self._combinations(some.rows, self._nearest(some))
            return self._holds_no(some._replace(vectors=some.vectors - in_span))

        return _passing_any(no, self._holds_no, by_refinement, by_projection)

    def _holds_yes(self, yes: Corners, y: np.ndarray, shares_rows: bool) -> np.ndarray:
        planted, w = yes.planted(self.signs), self._combinations(yes.rows, y)
        slack = 2 * self._corrections(yes, (w - planted.signs) * planted.fixed, shares_rows)
        return verdict.inside_box(w, planted, slack, self.nonnegative)

    def _holds_no(self, no: Corners) -> np.ndarray:
        planted, d = no.planted(self.signs), no.vectors
        d = d * np.where(np.vecdot(d, planted.signs) > 0, -1, 1)[:, None]
        d = verdict.admissible(d / np.sqrt(np.vecdot(d, d))[:, None], planted, self.nonnegative)
        null = verdict.is_null(d, self._images(no.rows, d), self.column_sizes)
        return null & verdict.no_ascent(d, planted)

    def _made_null(self, no: Corners, rows: np.ndarray) -> Corners:
        """Change the first k entries of each d so that A[:k] d = 0, where `rows` gives each k."""
        d = no.vectors.copy()
        d[:, : len(self.A)] -= self.factors.solved(rows, self._images(rows, d), transposed=False)
        return no._replace(vectors=d)

    def _nearest(self, claims: Corners) -> np.ndarray:
        """For each vector, the y of the nearest Aᵀy from its rows."""
        y = np.zeros((len(claims.rows), len(self.A)))
        for own, rows, vector in zip(y, claims.rows, claims.vectors, strict=True):
            A, gram = self.A[:rows], self.A[:rows] @ self.A[:rows].T
            with contextlib.suppress(np.linalg.LinAlgError):
                for _ in range(2):  # The second round makes up for the Gram matrix's rounding.
                    own[:rows] += np.linalg.solve(gram, A @ (vector - own[:rows] @ A))
        return y

    def _corrections(self, yes: Corners, errors: np.ndarray, shares_rows: bool) -> np.ndarray:
        """For each corner, a bound on how far an entry of w must move to undo its errors.

        It is NaN unless the fixed columns are independent. A move within fewer rows is a move
        within more, so one factorisation can serve the earlier corners that have enough rows.
        """
        moves, waiting = np.full(len(errors), np.nan), np.ones(len(errors), bool)
        # A change of y moves each entry of w by at most this many times the length of that change.
        longest = self.column_sizes.max()
        while waiting.any():
            last = np.flatnonzero(waiting)[-1]
            count, rows = yes.counts[last], yes.rows[last]
            rows = min(rows, count + SPARE_ROWS) if shares_rows else rows
            served = waiting & (yes.rows >= rows) & (yes.counts <= count)
            group = np.flatnonzero(served) if shares_rows else [last]
            steps = _shortest_moves(self.A[:rows, :count], errors[group, :count], longest)
            steps *= np.arange(count) < yes.counts[group, None]
            moves[group], waiting[group] = np.sqrt(np.vecdot(steps, steps)), False
        return moves * longest

    def _combinations(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Aᵀy for each y, from its corner's rows alone."""
        w = np.empty((len(y), len(self.signs)))
        for group, most, own in _in_groups(rows):
            w[group] = np.where(own, y[group, :most], 0) @ self.A[:most]
        return w

    def _images(self, rows: np.ndarray, d: np.ndarray) -> np.ndarray:
        """Ad for each d, with zeros after its corner's rows."""
        images = np.zeros((len(d), len(self.A)))
        for group, most, own in _in_groups(rows):
            images[group, :most] = d[group] @ self.A[:most].T * own
        return images


def _passing_any(claims: Corners, *tries: Callable[[Corners], np.ndarray]) -> np.ndarray:
    """Each try gets the claims that the earlier ones have not proved."""
    passed = np.zeros(len(claims.rows), bool)
    for holds in tries:
        if (waiting := np.flatnonzero(~passed)).size:
            passed[waiting] = holds(claims.take(waiting))
    return passed


def _in_groups(rows: np.ndarray) -> Iterator[tuple[slice, int, np.ndarray]]:
    """Some corners, the most rows that any of them has, and a mask of each one's own."""
    for first in range(0, len(rows), _TOGETHER):
        some = rows[group := slice(first, first + _TOGETHER)]
        yield group, some.max(), np.arange(some.max()) < some[:, None]


def _shortest_moves(B: np.ndarray, errors: np.ndarray, longest: float) -> np.ndarray:
    """R⁻ᵀe for each error e, where RᵀR is BᵀB less the least eigenvalue; NaN if there is no R.

    The Cholesky factor of that matrix with the errors as a border has these vectors as its border.
    """
    size = B.shape[1]
    bordered = np.zeros((size + len(errors),) * 2)
    np.matmul(B.T, B, out=bordered[:size, :size])
    bordered[size:, :size] = errors
    diagonal = np.einsum("ii->i", bordered)
    diagonal[:size] -= LEAST_EIGENVALUE * longest**2
    diagonal[size:] = longest**-2
    try:
        return np.linalg.cholesky(bordered.T, upper=True).T[size:, :size]
    except np.linalg.LinAlgError:
        return np.full_like(errors, np.nan)
