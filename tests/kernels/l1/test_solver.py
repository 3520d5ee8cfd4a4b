"""The single-problem kernel, on the padded and ill-conditioned sets that an optimiser gives it."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxdfo import canonical_matrix
from jaxdfo.kernels.l1.solve.solver import solve_l1
from jaxdfo.kernels.linalg import householder_qr
from tests.peers import highs_l1

N, ROOM = 5, 24
solve = jax.jit(lambda A, b: solve_l1(A, b, free=N + 1, admm=False))


def sample_set(count, decades, dtype):
    rng = np.random.default_rng(count)
    points = rng.normal(size=(count, N)) * np.logspace(0, -decades, count)[:, None]
    values = points[:, 0] * points[:, 1] + 3 * points[:, 2] ** 2 + points[:, 3]
    A, b = np.zeros((ROOM, 21), dtype), np.zeros(ROOM, dtype)
    A[:count], b[:count] = canonical_matrix(points), values
    return A, b


@pytest.mark.parametrize("count", [1, 4, 11, 16, 21, 24])
def test_padding_rows_are_harmless(count):
    A, b = sample_set(count, 1, float)
    with jax.enable_x64(True):
        solution = jax.device_get(solve(A, b))
    assert solution.status == 0
    expected = abs(highs_l1(A[:count], b[:count], N + 1)[: -N - 1]).sum()
    assert solution.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("decades", [3, 8, 16])
@pytest.mark.parametrize("count", [12, 18, 24])
def test_near_and_far_points_are_all_interpolated(count, decades, dtype):
    A, b = sample_set(count, decades, dtype)
    with jax.enable_x64(dtype == np.float64):
        solution = jax.device_get(solve(A, b))
    assert solution.x.dtype == dtype
    assert solution.residual <= np.finfo(dtype).eps ** 0.6 * np.linalg.norm(b)
    assert solution.objective <= 7 * 1.01  # that of the function itself


def test_the_pivoting_for_gpus_chooses_what_lapack_does():
    matrix = np.random.default_rng(0).normal(size=(7, 10)).astype(np.float32)
    rotation, triangle, order = householder_qr(matrix, square=True, pivoting=True)
    np.testing.assert_array_equal(order[:7], scipy.linalg.qr(matrix, pivoting=True)[2][:7])
    np.testing.assert_allclose(rotation @ triangle, matrix[:, order], atol=1e-5)


@pytest.mark.parametrize("square", [False, True])
def test_the_qr_for_gpus_stays_orthogonal_on_graded_and_dependent_columns(square):
    matrix = np.random.default_rng(0).normal(size=(9, 5)) * np.logspace(0, -6, 9)[:, None]
    matrix[:, 1], matrix[:, 3] = 0, matrix[:, 0]
    rotation, triangle, order = householder_qr(matrix.astype("f"), square=square, pivoting=square)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(9 if square else 5), atol=1e-5)
    np.testing.assert_allclose(rotation @ triangle, matrix[:, order], atol=1e-5)
