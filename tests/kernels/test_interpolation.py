import jax
import numpy as np
import pytest

import jaxdfo
from jaxdfo.kernels.fitting import interpolation
from jaxdfo.runtime.precision import float64
from tests.peers import highs_l1

N, ROWS = 6, 24
UPPER = np.triu_indices(N)
_interpolate = jax.jit(interpolation.interpolate, static_argnums=3)


def interpolate(points, values, model, dtype=np.float64):
    """Padded with NaN, which must not matter."""
    offsets, padded = np.full((ROWS, N), np.nan, dtype), np.full(ROWS, np.inf, dtype)
    offsets[: len(points)], padded[: len(points)] = points, values
    with float64():
        found = _interpolate(offsets, padded, np.arange(ROWS) < len(points), model)
    assert found.hessian.dtype == dtype
    return jaxdfo.Quadratic(np.zeros(N), *jax.device_get(found))


def sample(count=20):
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (count, N)), rng.normal(size=count)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_frobenius_solves_the_linear_system_of_the_paper(dtype, tolerance):
    points, values = sample()
    Q, L = np.split(jaxdfo.canonical_matrix(points), [-N - 1], axis=1)
    system = np.block([[Q @ Q.T, L], [L.T, np.zeros((N + 1, N + 1))]])
    solution = np.linalg.solve(system, np.concatenate([values, np.zeros(N + 1)]))
    model = interpolate(points, values, "frobenius", dtype=dtype)
    np.testing.assert_allclose(model.hessian[UPPER], Q.T @ solution[:20], atol=tolerance)
    np.testing.assert_allclose([*model.gradient, model.value], solution[20:], atol=tolerance)


def test_l1_has_the_norm_that_highs_finds():
    points, values = sample()
    best = highs_l1(jaxdfo.canonical_matrix(points), values, free=N + 1)[: -N - 1]
    model = interpolate(points, values, "l1")
    np.testing.assert_allclose(model(points), values, atol=1e-9)
    assert np.abs(model.hessian[UPPER]).sum() == pytest.approx(np.abs(best).sum(), rel=1e-8)


@pytest.mark.parametrize("model", interpolation.MODELS)
class TestBothModels:
    def test_near_points_are_interpolated_beside_far_ones(self, model):
        points = sample()[0] * np.logspace(-4, 0, 20)[:, None]
        points[0] = 0
        values = np.exp(points.sum(axis=1)) - 1 - points.sum(axis=1)
        found = interpolate(points, values, model)
        np.testing.assert_allclose(found(points)[1:], values[1:], rtol=1e-5)

    def test_three_points_give_the_shortest_gradient(self, model):
        points = np.vstack([np.zeros(N), 1e-3 * np.eye(N)[:2]])
        found = interpolate(points, [5.0, 5.002, 4.999], model)
        np.testing.assert_allclose(found.gradient, [2, -1, 0, 0, 0, 0], atol=1e-9)
        np.testing.assert_allclose(found.hessian, 0, atol=1e-6)

    def test_a_cubic_along_one_line_gets_a_modest_model(self, model):
        t = np.linspace(-1, 1, 9)
        found = interpolate(np.outer(t, np.ones(N)), t**2 + 0.01 * t**3, model)
        assert found.hessian.sum() == pytest.approx(2, abs=0.02)
        assert np.abs(found.hessian).max() < 2.1

    def test_a_constant_has_no_slope_or_curvature(self, model):
        found = interpolate(sample()[0], 3.0, model)
        assert found.value == 3 and not found.gradient.any() and not found.hessian.any()
