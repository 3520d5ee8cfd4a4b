"""Problems for `recover`, and judges of its answers that share no code with it."""

import numpy as np

from bench import recover_peers

# Every test that can uses this shape, and so the same few compiled programs.
P, Q, FREE, COUNT = 16, 30, 3, 6
FORMS = {
    "exact": {},
    "ball": {"max_residual": 0.3},
    "box": {"max_residual": 0.1, "norm": np.inf},
    "penalised": {"penalty": 0.8},
}


def planted(seed, count=COUNT, shape=(P, Q), nonzeros=None):
    """A, x, b = Ax and weights, from very sparse to far beyond the transition."""
    rng = np.random.default_rng(seed)
    p, q = shape
    A, x = rng.normal(size=(count, p, q)), rng.normal(size=(count, q))
    for index, row in enumerate(x):
        row[rng.permutation(q - FREE)[nonzeros or 1 + 2 * (index % 6) :]] = 0
    return A, x, np.einsum("kpq,kq->kp", A, x), rng.uniform(0.7, 1.4, (count, q - FREE))


def clarabel_optimum(A, b, weights, **form):
    problem = recover_peers.Problem(A, b, weights, **form)
    return problem.objective(recover_peers.clarabel(problem, tol=1e-10, method="faer"))


def assert_certified(
    result, A, b, weights, max_residual=0.0, norm=2, penalty=None, tol=1e-8, nonnegative=False
):
    """x is feasible, the dual is feasible, and the bound that it gives meets the objective."""
    assert np.all(result.success), result.message
    x, y = np.asarray(result.x, float), np.asarray(result.dual, float)
    free = x.shape[-1] - weights.shape[-1]
    prices = (penalty or 1) * np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, free)])
    # x may lie closer to its limit than a product in float64 can tell.
    fitted = (np.asarray(A, np.longdouble) @ x[..., None])[..., 0]
    residual = np.linalg.norm(fitted - np.asarray(b), norm, axis=-1).astype(float)
    objective, size = np.sum(prices * abs(x), axis=-1), np.linalg.norm(b, axis=-1)
    terms = (abs(y)[..., None, :] @ abs(A))[..., 0, :]
    slopes, held = (y[..., None, :] @ A)[..., 0, :], (prices > 0) & nonnegative
    assert np.all((x >= 0) | ~held)
    assert np.all(np.where(held, slopes, abs(slopes)) <= prices + tol * 1e-2 * (1 + terms))
    dual_norm = np.linalg.norm(y, 2 if norm == 2 else 1, axis=-1)
    if penalty is None:
        assert np.all(residual <= np.where(max_residual > 0, max_residual, tol * size))
    else:
        assert np.all(dual_norm <= 1 + tol * 1e-2)
        objective = objective + residual
    bound = np.sum(b * y, axis=-1) - max_residual * dual_norm
    np.testing.assert_allclose(bound, objective, rtol=tol)
    np.testing.assert_allclose(result.objective, objective, rtol=tol)
    assert np.all(abs(result.residual - residual) <= tol * size)
    assert np.all(result.gap <= tol)
