"""Check a verdict with NumPy and HiGHS alone."""

import numpy as np
from scipy.optimize import linprog


def _parts(x, free, weights):
    weights = np.ones(len(x) - free) if weights is None else np.asarray(weights, float)
    weights = np.append(weights, np.zeros(free))
    return weights, (np.asarray(x) != 0) | (weights == 0), weights * np.sign(x)


def assert_proved(A, x, verdict, free=0, weights=None, nonnegative=False):
    A = np.asarray(A, float)
    recovered, decided, dual, direction = verdict[:4]
    weights, fixed, signs = _parts(x, free, weights)
    assert decided
    if recovered:
        assert not direction.any()
        assert not fixed.any() or np.linalg.matrix_rank(A[:, fixed]) == fixed.sum()
        np.testing.assert_allclose((dual @ A)[fixed], signs[fixed], atol=1e-9)
        assert ((dual @ A if nonnegative else np.abs(dual @ A)) < weights)[~fixed].all()
    else:
        assert not dual.any() and not (nonnegative and (direction[~fixed] < 0).any())
        assert np.isclose(np.linalg.norm(direction), 1)
        assert np.linalg.norm(A @ direction) <= 1e-11 * np.linalg.norm(A)
        outside = weights[~fixed] @ np.abs(direction[~fixed])
        assert signs @ direction + outside <= 1e-9 * outside + 1e-12


def is_only_solution(A, x, free=0, nonnegative=False):
    """By the linear program min t subject to the equalities and |A_Cᵀy| ≤ t."""
    _, fixed, signs = _parts(x, free, None)
    if fixed.any() and np.linalg.matrix_rank(A[:, fixed]) < fixed.sum():
        return False
    others, ones = A[:, ~fixed].T, np.ones(((~fixed).sum(), 1))
    rows = len(others) * (1 if nonnegative else 2)
    solution = linprog(
        np.append(np.zeros(len(A)), 1),
        A_ub=np.block([[others, -ones], [-others, -ones]])[:rows],
        b_ub=np.zeros(rows),
        A_eq=np.hstack([A[:, fixed].T, np.zeros((fixed.sum(), 1))]),
        b_eq=signs[fixed],
        bounds=[(None, None)] * len(A) + [(0, None)],
    )
    assert solution.success
    return bool(solution.fun < 1 - 1e-8)
