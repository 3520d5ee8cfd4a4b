"""`recover` under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import recover
from jaxdfo.runtime import devices
from tests.recovery.oracles import FORMS, FREE, assert_certified, planted

every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def test_jit_and_vmap_in_float32_reach_the_float32_tolerance():
    A, _, b, weights = (part.astype(np.float32) for part in planted(0, count=60))
    result = jax.jit(jax.vmap(lambda A, b, w: recover(A, b, free=FREE, weights=w)))(A, b, weights)
    assert result.x.dtype == jnp.float32
    assert_certified(result, A, b, weights, tol=1e-4)


def test_mapped_axes_combine_with_batch_axes_and_with_grad():
    A, _, b, _ = planted(6, nonzeros=20)
    b = jnp.asarray(b)

    def total(b):
        result = recover(A[:2], b, free=FREE)
        return result.objective.sum(), result

    gradient, result = jax.vmap(jax.vmap(jax.grad(total, has_aux=True)))(b.reshape(2, 3, -1))
    assert result.x.shape[:-1] == (2, 3, 2)
    every_b = np.asarray(b).reshape(2, 3, 1, -1)
    assert_certified(result, A[:2], every_b, np.ones(A.shape[-1] - FREE), tol=1e-4)
    np.testing.assert_allclose(gradient, result.dual.sum(axis=2), atol=1e-5)


def test_jit_in_float64_takes_a_traced_radius_and_tolerance():
    A, _, b, weights = planted(1)
    with jax.enable_x64(True):
        solve = jax.jit(lambda b, r, tol: recover(A, b, free=FREE, max_residual=r, tol=tol))
        for radius in (0.0, 0.2):
            result = jax.device_get(solve(b, radius, 1e-9))
            assert_certified(result, A, b, np.ones_like(weights), max_residual=radius, tol=1e-9)
        assert (solve(b, -1.0, 1e-9).status == 4).all()


@every_form
def test_it_lowers_for_cuda_with_many_lanes(form, monkeypatch):
    monkeypatch.setattr(devices, "facts", lambda: devices.H100)
    A, _, b, weights = (part.astype(np.float32) for part in planted(2))
    solve = jax.jit(lambda A, b, w: recover(A, b, free=FREE, weights=w, **form))
    exported = jax.export.export(solve, platforms=["cuda"])(A, b, weights)
    assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


@every_form
def test_derivatives_match_finite_differences(form):
    A, _, b, weights = planted(3, nonzeros=20)
    weights[:, 0] = 0
    name = next(iter(form), None)
    levels = np.full(len(b), form.get(name, 0.0))

    def outputs(A, b, weights, levels):
        options = {**form, name: levels} if name else {}
        result = recover(A, b, free=FREE, weights=weights, **options)
        return result.x, result.dual, result.objective, result.residual

    rng, data, step = np.random.default_rng(0), (A, b, weights, levels), 1e-7
    change = tuple(rng.normal(size=part.shape) * (part != 0) for part in data)
    ahead, behind = (
        outputs(*(v + sign * step * d for v, d in zip(data, change, strict=True)))
        for sign in (1, -1)
    )
    with jax.enable_x64(True):
        _, tangents = jax.jvp(outputs, data, change)
    for tangent, high, low in zip(tangents, ahead, behind, strict=True):
        np.testing.assert_allclose(tangent, (high - low) / (2 * step), rtol=1e-4, atol=1e-5)


def test_the_gradient_of_a_sparse_solution_is_that_of_least_squares_on_its_support():
    A, x, b, weights = planted(4, nonzeros=1)
    b[5, 0] = np.nan
    # With x64 off: the solve is in float64, and the gradient in the caller's float32.
    loss = lambda A, b: recover(A, b, free=FREE, weights=weights, tol=1e-5).x[:5].sum()  # noqa: E731
    by_A, by_b = jax.grad(loss, argnums=(0, 1))(jnp.asarray(A), jnp.asarray(b))
    assert by_b.dtype == jnp.float32 and not by_A[5].any() and not by_b[5].any()
    for k in range(5):
        expected = np.linalg.pinv(A[k][:, x[k] != 0]).sum(axis=0)
        np.testing.assert_allclose(by_b[k], expected, atol=1e-5)
        np.testing.assert_allclose(by_A[k], -np.outer(expected, x[k]), atol=1e-5)


def test_under_jit_the_gradient_of_the_objective_is_the_dual():
    A, _, b, _ = planted(5, nonzeros=20)

    def total(b):
        result = recover(A[0], b, free=FREE)
        return result.objective.sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(b)
    assert result.success.all()
    np.testing.assert_allclose(gradient, result.dual, atol=1e-6)
