"""The options of `minimize` on the host."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds

import jaxdfo
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize.messages import MESSAGES
from jaxdfo.optimize.outputs import Outputs
from jaxdfo.optimize.problem import Limits, Problem
from tests.optimize.functions import Recorded, bowl, valley

minimize = partial(jaxdfo.minimize, method="frobenius")


@pytest.mark.parametrize("method", ["l1", "frobenius"])
def test_the_papers_methods_start_on_the_axes_and_double_a_radius_that_predicts_well(method):
    points = minimize(lambda x: x @ x, [12, 16], method=method).history.points
    assert points[:5].tolist() == [[12, 16], [13, 16], [12, 17], [11, 16], [12, 15]]
    np.testing.assert_allclose(np.linalg.norm(points[5:8], axis=1), [19, 17, 13], atol=1e-9)


def test_a_variable_that_the_first_model_leaves_still_is_not_frozen():
    def fun(x):  # equal at x[0] = ±1, but sloping at 0
        return x[0] ** 2 + np.sin(np.pi * x[0]) / 10 + np.abs(x[1] - 0.3) ** 1.5

    assert minimize(fun, [0, 0]).x[0] == pytest.approx(-0.14177, abs=1e-3)


def test_args_reach_the_function():
    assert minimize(lambda x, c, s: bowl(x - c) * len(s), [0, 0], (3, "ab")).x == pytest.approx(
        [4, 1]
    )
    assert minimize(lambda x, c: bowl(x - c), [0, 0], [3, 0]).x == pytest.approx([4, -2])


def test_a_pytree_comes_back_as_it_went_in():
    x0 = {"gain": 0.0, "shift": jnp.zeros((1, 1))}
    bounds = {"gain": None, "shift": -1.1}, {"gain": 0.5, "shift": None}
    result = minimize(lambda x: bowl([x["gain"], x["shift"][0, 0]]), x0, bounds=bounds)
    assert result.x["gain"] == 0.5
    assert (result.x["shift"].shape, result.x["shift"].dtype) == ((1, 1), np.float32)
    assert result.history.points["shift"].shape == (result.nfev, 1, 1)
    assert -1.1 <= float(result.history.points["shift"].min()) < -1.099999


@pytest.mark.parametrize(
    "bounds",
    [Bounds(-1, 0.5), Bounds([-9, -1], [0.5, np.inf]), np.array([[-1, 0.5]] * 2), (-1, 0.5)],
)
def test_bounds_come_in_several_forms(bounds):
    assert minimize(bowl, [0, 0], bounds=bounds).x.tolist() == [0.5, -1]


def test_each_variable_can_have_its_own_radius():
    result = minimize(lambda x: valley(x / [1e4, 1]), [0, 0], radius=[1e4, 1])
    assert result.history.points[1:3].tolist() == [[1e4, 0], [0, 1]]
    np.testing.assert_allclose(result.x, [1e4, 1], rtol=1e-4)
    np.testing.assert_allclose(result.model.hessian[0], [82e-8, -40e-4], rtol=0.1)


def test_a_radius_below_the_rounding_of_x0_still_moves():
    result = minimize(lambda x: bowl(x / 1e18), [3e18, 3e18], gtol=0)
    np.testing.assert_allclose(result.x, [1e18, -2e18], rtol=1e-6)


def stop_by_raising(result):
    if result.nfev >= 9:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda result: result.nfev >= 9, stop_by_raising])
def test_a_callback_can_stop_the_run(callback):
    result = minimize(valley, [-1.2, 1], callback=callback)
    assert (result.nfev, result.success, result.status) == (9, False, RunStatus.CALLBACK)


def test_a_callback_watches_without_changing_the_run():
    seen = []

    def callback(result):
        seen.append(result.fun)
        result.x[:] = result.history.points[:] = np.nan
        return len(seen)

    watched, plain = minimize(valley, [0, 0], callback=callback), minimize(valley, [0, 0])
    np.testing.assert_array_equal(watched.history.points, plain.history.points)
    assert seen == np.minimum.accumulate(plain.history.values)[4:].tolist()


def test_a_skipped_error_is_a_failed_point_and_is_logged_if_the_run_fails(caplog):
    result = minimize(lambda x: bowl(x) if x[1] < 0.5 else 1 / 0, [0, 0], on_error="skip")
    assert result.success
    assert np.isnan(result.history.values).sum() == 2
    assert not minimize(lambda x: 1 / 0, [0, 0], on_error="skip").success
    assert caplog.text.count("ZeroDivisionError") == 1


def test_stalling_against_failures_is_no_success():
    result = minimize(lambda x: np.nan if x[0] > 0.5 else bowl(x), [0, 0])
    assert (result.success, result.status) == (False, RunStatus.STALLED)


def test_an_executor_gets_all_the_initial_points_at_once():
    together = threading.Barrier(5, timeout=600)
    with ThreadPoolExecutor(5) as pool:
        result = minimize(
            lambda x: 0 * together.wait() + bowl(x), [0, 0], executor=pool, max_evals=5
        )
    assert result.nfev == 5


def test_worker_processes_follow_the_path_of_a_serial_run():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        parallel = minimize(valley, [0, 0], executor=pool, batch_size=3)
    serial = minimize(valley, [0, 0], batch_size=3)
    np.testing.assert_array_equal(parallel.history.points, serial.history.points)
    assert parallel.fun < 1e-8


def test_progress_is_shown_only_on_request(capsys):
    assert minimize(bowl, [0, 0], history=False).history is None
    assert capsys.readouterr() == ("", "")
    minimize(bowl, [0, 0], progress=True)
    assert "evaluations" in capsys.readouterr().err


def test_the_global_flags_are_left_alone():
    modes = set()
    minimize(lambda x: modes.add(jax.config.jax_enable_x64) or bowl(x), [0, 0])
    assert modes == {jax.config.jax_enable_x64} == {False}


def test_a_pattern_comes_from_a_matrix_a_model_or_a_result():
    upper = np.array([[0, 0, 2], [0, 0, 0], [0, 0, 0]])
    expected = (upper + upper.T + np.eye(3)) != 0
    model = jaxdfo.Quadratic(np.zeros(3), 0.0, np.zeros(3), upper + upper.T)
    estimate = jaxdfo.Estimate._make([model, *[None] * (len(jaxdfo.Estimate._fields) - 1)])
    result = jaxdfo.Result(*[None] * 8, interactions=expected)
    for given in (upper.tolist(), sparse.csr_array(upper), model, estimate, result):
        problem = Problem.of(np.zeros(3), "auto", None, None, 0, given, Limits(None), Outputs())
        np.testing.assert_array_equal(problem.sparsity, expected)


@pytest.mark.parametrize("method", ["auto", "l1"])
def test_a_problem_too_large_for_memory_is_refused_at_once(method):
    with pytest.raises(ValueError, match=r"200000 variables needs about .* GB"):
        minimize(pytest.fail, np.zeros(200_000), method=method)


def test_every_status_has_a_message():
    assert set(MESSAGES) == set(RunStatus) - {RunStatus.UNCONFIRMED}


@pytest.mark.parametrize(
    "options",
    [
        {"x0": []},
        {"x0": [0, np.nan]},
        {"x0": [1j, 0]},
        {"x0": "start"},
        {"method": "newton"},
        {"bounds": [(0, 1)]},
        {"bounds": [(0, 1), (2, 1)]},
        {"bounds": [(0, 1), (np.nan, 1)]},
        {"bounds": [(0, 1), (0, 1, 2)]},
        {"bounds": Bounds([0, 0, 0], [1, 1, 1])},
        {"bounds": 5},
        {"radius": 0},
        {"radius": [1, 2, 3]},
        {"radius": [1, np.inf]},
        {"radius": "large"},
        {"min_radius": -1},
        {"gtol": np.nan},
        {"max_evals": 0},
        {"max_evals": 2.5},
        {"target": np.nan},
        {"batch_size": 0},
        {"on_error": "ignore"},
        {"callback": 3},
        {"executor": 4},
        {"checkpoint": "."},
        {"checkpoint": "no/such/folder"},
        {"noise": 0.1},
        {"noise": -1, "method": "auto"},
        {"sparsity": np.eye(2)},
        {"sparsity": np.eye(3), "method": "auto"},
    ],
    ids=str,
)
def test_a_bad_option_is_named_before_any_evaluation(options):
    fun = Recorded(bowl)
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        minimize(fun, **{"x0": [0, 0]} | options)
    assert fun.points == []


def test_the_plot_shows_the_best_value_so_far_and_the_failures():
    result = minimize(lambda x: np.nan if x[1] > 0.9 else bowl(x) - 5, [0, 0])
    best, _, failed = result.plot(minimum=-5).lines
    np.testing.assert_allclose(best.get_ydata(), np.fmin.accumulate(result.history.values) + 5)
    assert best.axes.get_yscale() == "log"
    assert failed.get_xdata().tolist() == [3]
    ax = result.plot(label=r"$\oops$")
    ax.figure.canvas.draw()
    assert ax.get_yscale() == "linear"
    assert "0 of 1" in result.plot_interactions(names=["a", "b"]).get_title()
