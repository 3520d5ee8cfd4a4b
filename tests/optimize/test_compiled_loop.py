import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdfo
from jaxdfo.kernels.optimizer.goal import METHODS
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize import compiled_loop
from tests.optimize.functions import bowl, valley

minimize = partial(jaxdfo.minimize, method="frobenius")


def shifted(x, shift, name):
    assert (x.dtype, name) == (np.float32, "static")
    return valley(x - shift)


def test_one_compilation_serves_new_starts_data_and_limits(compilations):
    result = minimize(shifted, [0, 0], (np.ones(2), "static"), jit=True)
    assert result.success
    assert (type(result.x), result.x.dtype) == (np.ndarray, np.float64)
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    points, values = result.history
    assert points.shape == (1000, 2)
    assert np.isnan(values[result.nfev :]).all()
    np.testing.assert_allclose(
        values[: result.nfev], valley(points[: result.nfev].T - 1), atol=1e-4
    )
    assert len(result.plot().lines[0].get_xdata()) == result.nfev

    compilations.clear()
    options = {"bounds": [(-5, 0.5), (-5, 5)], "gtol": 1e-4, "radius": 0.5}
    bounded = minimize(shifted, [-1, 3], (np.zeros(2), "static"), jit=True, **options)
    assert compilations == []
    np.testing.assert_allclose(bounded.x, [0.5, 0.25], atol=1e-3)


@pytest.fixture
def in_step(monkeypatch):
    """Batch the runs as on a GPU."""
    monkeypatch.setattr(compiled_loop, "sequential_vmap", lambda loop: loop)


@pytest.mark.parametrize(("method", "as_on_a_gpu"), [("auto", 0), ("l1", 0), ("frobenius", 1)])
def test_each_lane_of_a_batch_has_its_own_problem_and_its_own_end(method, as_on_a_gpu, request):
    if as_on_a_gpu:
        request.getfixturevalue("in_step")

    def solve(x0, shift, target):
        return minimize(lambda x: valley(x - shift), x0, method=method, target=target)

    starts = jnp.array([[-1.2, 1], [2, 2], [0, 0], [jnp.nan, 0], [-1.2, 1]])
    shifts, targets = jnp.array([0, 0.5, jnp.nan, 0, 0]), jnp.array([-1, -1, -1, -1, 0.5])
    results = jax.vmap(solve)(starts, shifts, targets)
    assert results.success.tolist() == [True, True, False, False, True]
    assert results.status[2:].tolist() == [RunStatus.FAILED_START] * 2 + [RunStatus.TARGET]
    assert results.x.dtype == np.float32
    np.testing.assert_allclose(results.x[:2], [[1, 1], [1.5, 1.5]], atol=2e-3)
    finite = np.isfinite(results.history.values).sum(axis=1)
    assert (results.nfev - finite).tolist() == [0, 0, 1, 0, 0]
    assert results.history.values[4, results.nfev[4] - 1] == results.fun[4] <= 0.5
    assert "2 of 5: The function failed at x0" in results.message


def test_a_function_that_closes_over_a_tracer_is_compiled_with_pytrees_bounds_and_batches():
    bounds = {"fixed": 3.0, "x": None}, {"fixed": 3.0, "x": jnp.array([0.5, 9])}

    @jax.jit
    def solve(scale):
        x0 = {"fixed": 3.0, "x": np.zeros(2)}
        options = {"bounds": bounds, "batch_size": 7, "max_evals": 39, "gtol": 0, "min_radius": 0}
        return minimize(lambda p: scale * bowl(p["x"]) + p["fixed"], x0, **options)

    with jax.enable_x64(True):
        result = solve(2.0)
        assert (result.nfev, result.status) == (39, RunStatus.BUDGET)
        assert (result.history.points["fixed"] == 3).all()
        assert len(np.unique(result.history.points["x"], axis=0)) == 39
        np.testing.assert_allclose(result.x["x"], [0.5, -2], atol=1e-6)


@pytest.mark.parametrize("name", ["checkpoint", "callback", "executor"])
def test_what_needs_python_is_refused(name, tmp_path):
    class Pool:
        submit = None

    option = {"checkpoint": tmp_path / "run", "callback": print, "executor": Pool()}[name]
    with pytest.raises(ValueError, match=f"{name} cannot be used in a compiled run"):
        minimize(bowl, [0, 0], jit=True, **{name: option})
    assert list(tmp_path.iterdir()) == []


def test_a_jax_function_is_not_traced_unless_asked():
    kinds = set()
    minimize(lambda x: kinds.add(isinstance(x, jax.core.Tracer)) or bowl(x), jnp.zeros(2))
    assert kinds == {False}


def test_a_function_with_several_values_is_refused():
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        minimize(lambda x: x, [0, 0], jit=True)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_runs_lowers_for_cuda(method, in_step):
    solve = jax.jit(jax.vmap(lambda x0: minimize(lambda x: valley(x), x0, method=method).x))
    exported = jax.export.export(solve, platforms=["cuda"])(jnp.zeros((3, 2)))
    assert "cusolver" in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()


# Six qubits. Our own compiler options make its fusions grow without end.
CIRCUIT = """
import jax.numpy as jnp, jaxdfo

def circuit(angles):
    state = jnp.ones((2,) * 6, jnp.complex64).at[(0,) * 6].set(2)
    for gate in range(18):
        angle = angles[gate % 2]
        state = jnp.cos(angle) * state - 1j * jnp.sin(angle) * jnp.flip(state, gate % 6)
    return jnp.sum(jnp.abs(state[0, 0]) ** 2)

result = jaxdfo.minimize(circuit, [0.1, 0.1], method="frobenius", jit=True)
print(result.success, result.fun)
"""


def test_the_function_is_compiled_as_it_would_be_without_us():
    flags = {"XLA_FLAGS": "--xla_backend_optimization_level=0"}  # and none of those options
    command = [sys.executable, "-c", CIRCUIT]
    success, value = subprocess.check_output(command, env=os.environ | flags, timeout=120).split()
    # With equal angles and u = cos²(3·angle), the value is 16 + 5u² - 2u.
    assert success == b"True" and float(value) == pytest.approx(15.8, abs=1e-3)
