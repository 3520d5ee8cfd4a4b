"""Decide on the host whether x is the only minimiser, where the compiled search could not.

kernels/l1/certify/verdict.py defines the two proofs, and has the checks that they must pass.

1. An SVD tests the columns of the support and the free ones. If they are dependent, a null vector
   proves that x is not the only minimiser.
2. Otherwise a linear program finds the dual that is least steep on the other columns.
3. If that dual is inside the box, it proves a yes. If not, the program's own dual proves a no.

With groups the program has cones in place of faces, and Newton's method on a barrier solves it.
"""

from typing import NamedTuple

import numpy as np

from jaxdfo.kernels.l1.certify import verdict
from jaxdfo.kernels.l1.certify.verdict import Planted, Proof

# Singular values below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-12
# Entries of an orthonormal basis that are this small stand for exact zeros.
_ROUNDING = 1e-9
# A barrier that has not decided after this many steps is too near a tie.
_NEWTON_STEPS = 500


def settle(A: np.ndarray, planted: Planted, nonnegative: bool) -> Proof:
    """The verdict on one problem with unit weights."""
    dual, direction = np.zeros(A.shape[0]), np.zeros(A.shape[1])
    if not (np.isfinite(A).all() and np.isfinite(planted.signs).all()):
        return Proof(False, False, dual, direction)
    signs, fixed, labels = planted
    sizes = np.linalg.norm(A, axis=0)

    def no_along(direction: np.ndarray) -> Proof | None:
        direction = verdict.admissible(direction, planted, nonnegative)
        is_null = verdict.is_null(direction, A @ direction, sizes)
        if is_null and verdict.no_ascent(direction, planted):
            return Proof(False, True, dual, direction / np.linalg.norm(direction))
        return None

    null, inverse, slack = ColumnFactors.of(A[:, fixed])
    if null.size:
        # Either the columns stay dependent when each group keeps its direction, which is a no, or
        # only a turn of the groups leaves Ax as it is, which is a no if the cost falls.
        lines = _lines(planted)
        if (stretches := ColumnFactors.of(A @ lines).null).size:
            direction = lines @ stretches[-1]
            direction *= (-1 if direction @ signs > 0 else 1) / np.linalg.norm(direction)
            return Proof(False, True, dual, direction)
        direction[fixed] = -(null @ signs[fixed]) @ null
        if proof := no_along(direction):
            return proof

    particular, others = signs[fixed] @ inverse, A[:, ~fixed]
    # Columns of very different lengths can defeat the first try, so the second makes them alike.
    for units in np.ones(others.shape[1]), np.where(sizes > 0, sizes, 1)[~fixed]:
        offset, span = particular @ others, others.T @ slack
        if labels is None:
            size = (sizes[~fixed] / units).max(initial=0)
            move, normal = _least_steep(offset, span, units, size, nonnegative)
        else:
            move, normal = _least_steep_groups(offset, span, labels[~fixed], sizes.max())
        slopes = (candidate := particular + slack @ move) @ A
        fits = not null.size or np.allclose(slopes[fixed], signs[fixed], rtol=0, atol=_ROUNDING)
        if fits and verdict.inside_box(slopes, planted, 0, nonnegative):
            return Proof(True, True, candidate, np.zeros_like(direction))
        direction[~fixed], direction[fixed] = normal, -inverse @ (others @ normal)
        if proof := no_along(direction):
            return proof
    return Proof(False, False, dual, np.zeros_like(direction))


def _lines(planted: Planted) -> np.ndarray:
    """As columns, a unit vector for each free column of A, and for each group of the support."""
    signs, fixed, labels = planted
    own = np.arange(len(signs))
    is_free = planted.steepness(signs) == 0
    owners = own if labels is None else np.where(is_free, own + len(own), labels)
    return (owners[:, None] == np.unique(owners[fixed])) * np.where(is_free, 1, signs)[:, None]


class ColumnFactors(NamedTuple):
    """The SVD of some columns, each brought to length 1 first."""

    null: np.ndarray  # Its rows are the combinations of them that vanish.
    inverse: np.ndarray
    slack: np.ndarray  # Its columns span what is orthogonal to them.

    @classmethod
    def of(cls, columns: np.ndarray) -> "ColumnFactors":
        units = np.where((sizes := np.linalg.norm(columns, axis=0)) > 0, sizes, 1)
        left, singular, right = np.linalg.svd(columns / units)
        rank = np.count_nonzero(singular > _RANK_TOLERANCE * singular.max(initial=0))
        inverse = (right[:rank].T / singular[:rank]) @ left[:, :rank].T / units[:, None]
        return cls(right[rank:] / units, inverse, left[:, rank:])


def _least_steep(
    offset: np.ndarray, span: np.ndarray, units: np.ndarray, size: float, nonnegative: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The v that leaves offset + span·v most room in the box, and the u that proves it: spanᵀu = 0.

    Each entry's room is measured in its `units`. `size` is that of the numbers behind `span` in
    those units, all of which may be rounding error.
    """
    from scipy.optimize import linprog  # It is slow to import, and seldom needed.

    count, width = span.shape
    failed = np.zeros(width), np.zeros(count)
    if count == 0:
        return failed
    # HiGHS drops tiny entries, so give it an orthonormal span and an offset of size 1.
    basis, singular, right = np.linalg.svd(span / units[:, None], full_matrices=False)
    rank = np.count_nonzero(singular > _RANK_TOLERANCE * size)
    basis, scale = basis[:, :rank], np.abs(offset / units).max() or 1.0
    ones, rows = np.ones((count, 1)), count if nonnegative else 2 * count
    solution = linprog(
        np.append(np.zeros(rank), 1),
        A_ub=np.block([[basis, -ones], [-basis, -ones]])[:rows],
        b_ub=np.concatenate([(1 - offset) / units, (1 + offset) / units])[:rows] / scale,
        bounds=[(None, None)] * rank + [(-1 / units.max() / scale, None)],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not solution.success:
        return failed
    above, below = np.split(np.pad(-solution.ineqlin.marginals, (0, 2 * count - rows)), 2)
    normal = above - below
    active = normal != 0
    spanned, sizes, _ = np.linalg.svd(basis[active], full_matrices=False)
    spanned = spanned[:, sizes > _ROUNDING]
    normal[active] -= spanned @ (normal[active] @ spanned)
    return scale * (solution.x[:rank] / singular[:rank]) @ right[:rank], normal / units


def _least_steep_groups(
    offset: np.ndarray, span: np.ndarray, labels: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the steepest group. It stops as soon as either proof is clear.

    It minimises t, where each group of z = offset + span·v has ‖z‖ ≤ t, by following the minimum of
    t/μ - Σ log(t² - ‖z‖²) as μ falls.
    """
    basis, singular, right = np.linalg.svd(span, full_matrices=False)
    basis = basis[:, : (rank := np.count_nonzero(singular > _RANK_TOLERANCE * size))]
    labels = np.unique(labels, return_inverse=True)[1]

    def sums(values: np.ndarray) -> np.ndarray:
        totals = np.zeros((labels.max(initial=0) + 1, *values.shape[1:]))
        np.add.at(totals, labels, values)
        return totals

    v, normal = -offset @ basis, np.zeros(len(offset))
    t = mu = 2 * sums((offset + basis @ v) ** 2).max() ** 0.5
    for _ in range(_NEWTON_STEPS):
        squares = sums((z := offset + basis @ v) ** 2)
        if squares.max() < 1 - 4 * _ROUNDING:
            break
        pull = 2 / (t**2 - squares)
        normal = pull[labels] * z
        normal -= basis @ (normal @ basis)
        if normal @ offset > (1 + 4 * _ROUNDING) * np.sqrt(sums(normal**2)).sum():
            break
        tilts = np.column_stack([sums(basis * z[:, None]), np.full(len(pull), -t)]) * pull[:, None]
        gradient, hessian = tilts.sum(axis=0), tilts.T @ tilts
        hessian[:rank, :rank] += basis.T @ (basis * pull[labels, None])
        gradient[-1], hessian[-1, -1] = gradient[-1] + 1 / mu, hessian[-1, -1] - pull.sum()
        step = np.linalg.lstsq(hessian, -gradient, rcond=1e-30)[0]
        # This share of Newton's step never leaves the cones.
        decrement = abs(gradient @ step) ** 0.5
        v, t = v + step[:-1] / (1 + decrement), t + step[-1] / (1 + decrement)
        mu /= 4 if decrement < 0.5 else 1
        if mu < _RANK_TOLERANCE:
            break
    return (v / singular[:rank]) @ right[:rank], normal
