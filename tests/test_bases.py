import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import canonical_matrix, psi_matrix


@pytest.mark.parametrize("radius", [1.0, 0.01, [2.0, 0.5, 30.0]])
def test_psi_is_orthonormal_on_the_cube(radius):
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = np.array(list(itertools.product(nodes, repeat=3))) * radius
    mass = np.prod(list(itertools.product(weights / 2, repeat=3)), axis=1)
    matrix = psi_matrix(points, radius)
    np.testing.assert_allclose(matrix.T * mass @ matrix, np.eye(10), atol=1e-13)


def test_canonical_coefficients_are_the_derivatives():
    rng = np.random.default_rng(0)
    points, gradient, hessian = rng.normal(size=(7, 4)), rng.normal(size=4), rng.normal(size=(4, 4))
    hessian += hessian.T
    values = 2 + points @ gradient + np.einsum("pi,ij,pj->p", points, hessian, points) / 2
    coefficients = np.concatenate([hessian[np.triu_indices(4)], gradient, [2]])
    np.testing.assert_allclose(canonical_matrix(points) @ coefficients, values)


def test_a_batch_under_jit_matches_one_at_a_time():
    points = np.random.default_rng(0).uniform(-1, 1, (2, 3, 5, 4))
    batched = jax.jit(psi_matrix)(jnp.asarray(points, jnp.float32))
    assert batched.dtype == jnp.float32
    np.testing.assert_allclose(batched[1, 2], psi_matrix(points[1, 2]), atol=1e-5)


def test_numpy_in_gives_float64_out_and_leaves_the_flags_alone():
    matrix = psi_matrix(np.ones((1, 1), np.float32))
    assert isinstance(matrix, np.ndarray) and matrix.dtype == np.float64
    np.testing.assert_allclose(matrix, [[5**0.5, 3**0.5, 1]], rtol=1e-15)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (([1.0, 2.0],), ValueError, "points has shape"),
        (([[1.0]], 0), ValueError, "radius"),
        (([[1.0]], [1, 2]), ValueError, "radius has shape"),
        (([[1j]],), TypeError, "complex"),
        (([[1, 2], [3]],), ValueError, "ragged"),
        (([["a"]],), TypeError, "real numbers"),
        ((np.zeros((3, 10**6)),), ValueError, "GB"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        psi_matrix(*arguments)
