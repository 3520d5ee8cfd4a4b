"""The four ℓ1 problems, stated for HiGHS, Clarabel and SPGL1 as each solves them fastest."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog


class Problem(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray  # the columns after these are free
    max_residual: float = 0.0
    norm: float = 2
    penalty: float | None = None
    nonnegative: bool = False

    def residual(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(self.A @ x - self.b, self.norm))

    def objective(self, x: np.ndarray) -> float:
        cost = float(self.weights @ abs(x[: len(self.weights)]))
        return cost if self.penalty is None else self.residual(x) + self.penalty * cost


def highs(problem: Problem) -> np.ndarray:
    """The exact and max-norm forms, by the dual simplex method without presolve."""
    A, b, weights, radius, *_ = problem
    (p, q), n = A.shape, len(weights)
    slack, k = np.eye(p, p if radius else 0), 0 if problem.nonnegative else n  # negative parts
    solution = linprog(
        np.concatenate([weights[:k], weights, np.zeros(q - n + slack.shape[1])]),
        A_eq=np.hstack([-A[:, :k], A, slack]),
        b_eq=b,
        bounds=[(0, None)] * (k + n)
        + [(None, None)] * (q - n)
        + [(-radius, radius)] * slack.shape[1],
        method="highs-ds",
        options={"presolve": False},
    )
    return solution.x[k : k + q] - np.pad(solution.x[:k], (0, q - k))


def clarabel(problem: Problem, tol: float = 1e-8, method: str = "qdldl") -> np.ndarray:
    """Any form. The variables are x, a bound on each |x|, and what the residual needs."""
    import clarabel as solver

    A, b, weights, radius, norm, penalty, nonnegative = problem
    (p, q), n = A.shape, len(weights)
    in_box = norm != 2 and radius > 0
    extra = p if in_box else 1
    picks, unit = sparse.eye_array(n, q), sparse.eye_array(n)
    blocks: list[list[Any]] = [[picks, -unit, None], [-picks, None if nonnegative else -unit, None]]
    sides: list[Any] = [np.zeros(2 * n)]
    cones = [solver.NonnegativeConeT(2 * n)]
    if in_box:
        unit = sparse.eye_array(p)
        blocks += [[None, None, unit], [None, None, -unit], [A, None, unit]]
        sides += [np.full(2 * p, radius), b]
        cones += [solver.NonnegativeConeT(2 * p), solver.ZeroConeT(p)]
    else:
        blocks += [[None, None, np.array([[-float(penalty is not None)]])], [A, None, None]]
        sides += [[radius], b]
        cones += [(solver.SecondOrderConeT if radius or penalty else solver.ZeroConeT)(p + 1)]
    cost = np.concatenate([np.zeros(q), (penalty or 1) * weights, np.full(extra, bool(penalty))])
    settings = solver.DefaultSettings()
    settings.verbose, settings.direct_solve_method, settings.max_threads = False, method, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    matrices = sparse.csc_matrix((len(cost),) * 2), sparse.csc_matrix(sparse.block_array(blocks))
    found = solver.DefaultSolver(
        matrices[0], cost, matrices[1], np.concatenate(sides), cones, settings
    ).solve()
    return np.array(found.x[:q])


def spgl1(problem: Problem, tol: float) -> np.ndarray:
    """The exact and 2-norm forms, with the free columns projected out and exact rows whitened."""
    import spgl1 as solver

    A, b, weights, radius, *_ = problem
    n = len(weights)
    rotation = linalg.qr(A[:, n:])[0][:, A.shape[1] - n :] if n < A.shape[1] else np.eye(len(A))
    matrix, side = rotation.T @ A[:, :n] / weights, b @ rotation
    if radius == 0:
        factor = linalg.cholesky(matrix @ matrix.T, lower=True)
        matrix, side = (linalg.solve_triangular(factor, v, lower=True) for v in (matrix, side))
    size, gain = np.linalg.norm(side), np.linalg.norm(matrix) / n**0.5
    tolerances = dict.fromkeys(["opt_tol", "bp_tol", "ls_tol"], tol)
    scaled = solver.spgl1(
        matrix / gain, side / size, sigma=radius / size, iter_lim=2000, **tolerances
    )
    x = scaled[0] * size / gain / weights
    return np.concatenate([x, np.linalg.lstsq(A[:, n:], b - A[:, :n] @ x)[0]])


def settings_for(form: str) -> list[tuple[str, Callable[[Problem], np.ndarray]]]:
    """Every peer that can state the form, at each setting that might be its best."""
    found: list[tuple[str, Callable]] = [("HiGHS", highs)] if form in ("exact", "box") else []
    if form in ("exact", "ball"):
        found += [("SPGL1", functools.partial(spgl1, tol=tol)) for tol in (1e-7, 1e-8, 1e-10)]
    methods = ("faer", "qdldl")
    return found + [("Clarabel", functools.partial(clarabel, method=name)) for name in methods]
