import numpy as np
import pytest

from jaxdfo import psi_matrix
from jaxdfo.kernels.l1.admm import Psi
from jaxdfo.kernels.linalg import inverse_cholesky
from jaxdfo.runtime.precision import float64


@pytest.mark.parametrize("n", [1, 5])
def test_the_psi_operator_acts_as_its_matrix(n):
    rng = np.random.default_rng(n)
    points, used = rng.uniform(-1, 1, (9, n)), np.arange(9) < 7
    A = psi_matrix(points) * used[:, None]
    x, y, columns = rng.normal(size=A.shape[1]), rng.normal(size=9), np.array([2, 0, 1])
    with float64():
        psi = Psi.of(points, used)
        found = psi.apply(x), psi.adjoint(y), psi.gram(), psi.columns(columns)
    for ours, expected in zip(found, (A @ x, y @ A, A @ A.T, A.T[columns]), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("size", [3, 131])
def test_inverse_cholesky_whitens(size):
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    with float64():
        whitened = np.asarray(inverse_cholesky(root @ root.T)) @ root
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(size), atol=1e-12)
