"""Answers from outside our code."""

import numpy as np
from scipy.optimize import linprog


def highs_l1(A, b, free=0, weights=None):
    """A minimiser of Σ weights·|x| subject to Ax = b, where the last `free` columns are free."""
    A, b = np.asarray(A, float), np.asarray(b, float)
    count = A.shape[1] - free
    weights = np.ones(count) if weights is None else np.asarray(weights, float)
    scale = np.linalg.norm(b) or 1.0
    solution = linprog(
        np.concatenate([weights, weights, np.zeros(free)]),
        A_eq=np.hstack([A[:, :count], -A[:, :count], A[:, count:]]),
        b_eq=b / scale,
        bounds=[(0, None)] * (2 * count) + [(None, None)] * free,
        method="highs-ds",
        options={"presolve": False},
    )
    assert solution.success, solution.message
    positive, negative, rest = np.split(solution.x, [count, 2 * count])
    return scale * np.concatenate([positive - negative, rest])
