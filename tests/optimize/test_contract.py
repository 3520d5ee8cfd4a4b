"""What every method must do. Most cases have two free variables, to share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import Optimizer, minimize
from jaxdfo.kernels.optimizer.goal import METHODS
from jaxdfo.kernels.optimizer.status import RunStatus
from tests.optimize.functions import Recorded, bowl, valley

pytestmark = pytest.mark.parametrize("method", METHODS)


def test_it_finds_the_end_of_a_curved_valley_and_accounts_for_every_call(method):
    fun = Recorded(valley)
    result = minimize(fun, [-1.2, 1], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    np.testing.assert_array_equal(result.history.points, fun.points)
    assert result.history.values.tolist() == [valley(point) for point in fun.points]
    assert result.fun == valley(result.x) == result.history.values.min()
    assert result.nfev == len(fun.points) < 200
    np.testing.assert_allclose(result.model.hessian, [[82, -40], [-40, 20]], rtol=0.05)
    assert result.interactions[0, 1]


@pytest.mark.parametrize("fun", [bowl, lambda x: 7.0], ids=["minimiser", "constant"])
def test_with_nothing_to_gain_it_returns_x0_promptly(method, fun):
    result = minimize(fun, [1, -2], method=method)
    assert result.success == (fun is bowl or method != "auto")
    assert result.x.tolist() == [1, -2]
    assert result.nfev <= 30
    assert ("check that" in result.message) == (fun is not bowl)


def test_a_linear_function_ends_exactly_on_the_opposite_vertex(method):
    bounds = [(-0.3, 2.7), (0.1, 7.3)]
    result = minimize(lambda x: x[1] - 2 * x[0], [-0.3, 7.3], bounds=bounds, method=method)
    assert result.success
    assert result.x.tolist() == [2.7, 0.1]


def test_square_roots_on_a_bound_never_see_a_negative_number(method):
    fun = Recorded(lambda x: np.sqrt(x).sum() + (x[1] + 1) ** 2)
    result = minimize(fun, [0.7, 0.3], bounds=[(0, None)] * 2, method=method)
    assert np.min(fun.points) == 0
    assert result.x.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("bounds", "x0", "expected"),
    [
        ([(0.999, 1.002), (-2.001, -1.9995)], [0.999, -2.001], [1, -2]),
        ([(0.1, 0.11), (-5, 5)], [0.105, 0], [0.11, -2]),
        ([(None, 0.5), (-3, None)], [0, 0], [0.5, -2]),
        ([(2, np.inf), (-np.inf, None)], [-9, 0], [2, -2]),
    ],
    ids=["narrow", "one narrow", "one-sided", "x0 outside"],
)
def test_bounds_hold_at_every_evaluation(method, bounds, x0, expected):
    result = minimize(bowl, x0, bounds=bounds, method=method)
    lower, upper = np.array(bounds, float).T
    assert not ((result.history.points < lower) | (result.history.points > upper)).any()
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_it_lets_go_of_a_bound_that_it_met_on_the_way(method):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = minimize(rosenbrock, [-1.2, 1], bounds=[(None, 0.5), (0, 2)], method=method)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-4)


def test_a_fixed_variable_never_moves(method):
    bounds = [(None, None), (0.3, 0.3), (None, None)]
    result = minimize(lambda x: bowl(x[::2]) + x[1], [0, 0.3, 0], bounds=bounds, method=method)
    assert (result.history.points[:, 1] == 0.3).all()
    np.testing.assert_allclose(result.x, [1, 0.3, -2], atol=1e-4)
    np.testing.assert_allclose(result.model.hessian, np.diag([2, 0, 6]), atol=1e-2)


def test_with_every_variable_fixed_one_evaluation_is_enough(method):
    result = minimize(bowl, [0, 0], bounds=[(3, 3), (4, 4)], method=method)
    assert (result.success, result.nfev, result.x.tolist()) == (True, 1, [3, 4])


def test_one_integer_variable_and_a_value_in_an_array(method):
    result = minimize(lambda x: np.cosh(x - 2.5), [0], method=method)
    assert result.success
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, [2.5], atol=1e-4)


def test_a_variable_that_is_ignored_does_not_stop_the_others(method):
    result = minimize(lambda x: np.cosh(x[1] - 2.5), [0, 0], method=method)
    assert result.success
    assert result.x[1] == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("failure", [np.nan, np.inf, 1e300])
def test_failures_in_part_of_the_space_are_stepped_around(method, failure):
    def fun(x):  # the first model overshoots the minimiser, (1, 0)
        return failure if x[0] > 1.01 else np.log(np.cosh(x[0] - 1)) + x[1] ** 2

    result = minimize(fun, [-4, 0.5], method=method)
    assert (result.history.points[:, 0] > 1.01).any()
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)
    assert len(np.unique(result.history.points, axis=0)) == result.nfev


def test_a_wall_of_failures_gives_the_best_finite_point(method):
    result = minimize(lambda x: np.nan if x[0] > 0.5 else bowl(x), [0, 0], method=method)
    assert result.x[0] <= 0.5
    assert result.fun == np.nanmin(result.history.values) < bowl([0, -1])


def test_an_initial_point_that_fails_is_replaced_by_a_nearer_one(method):
    def fun(x):
        return np.nan if x[1] > 0.3 else bowl(x)

    result = minimize(fun, [0, 0], radius=1, method=method)
    on_the_axis = [y for x, y in result.history.points[:7].tolist() if x == 0 and y > 0]
    assert on_the_axis == [1, 0.5, 0.1]
    np.testing.assert_allclose(result.x, [1, -2], atol=1e-4)


@pytest.mark.parametrize("budget", [3, 20])
def test_a_finished_run_carries_on_with_a_larger_budget(method, budget, tmp_path):
    fun, options = Recorded(valley), {"method": method, "checkpoint": tmp_path / "run"}
    first = minimize(fun, [-1.2, 1], max_evals=budget, **options)
    assert (first.success, first.nfev) == (False, budget)
    assert "max_evals" in first.message
    assert minimize(fun, [-1.2, 1], **options).success
    unbroken = minimize(valley, [-1.2, 1], method=method)
    del fun.points[budget]  # This call checked that the function is the same.
    np.testing.assert_array_equal(fun.points, unbroken.history.points)


@pytest.mark.parametrize("x0", [np.zeros(2), jnp.zeros(2)], ids=["numpy", "jax"])
def test_a_float32_function_converges_as_far_as_it_can_and_says_so(method, x0):
    with jax.enable_x64(False):
        result = minimize(lambda x: 1 + valley(jnp.asarray(x)), x0, method=method)
    assert (result.success, result.status) == (True, RunStatus.PRECISION)
    assert "float32" in result.message
    assert (type(result.x), result.x.dtype) == (type(x0), x0.dtype)
    assert result.fun < 1 + 1e-5


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_failure_at_x0_ends_the_run_at_once(method, failure):
    result = minimize(lambda x: failure, [1, 2], method=method)
    assert (result.success, result.nfev, result.x.tolist()) == (False, 1, [1, 2])
    assert "NaN" in result.message
    assert "x0" in result.message


@pytest.mark.parametrize("budget", [1, 2, 4])
def test_a_budget_below_the_initial_points_is_kept_exactly(method, budget):
    fun = Recorded(bowl)
    result = minimize(fun, [0, 0], max_evals=budget, method=method)
    assert (len(fun.points), result.nfev, result.success) == (budget, budget, False)
    assert result.fun == min(map(bowl, fun.points))


def test_changing_the_argument_in_place_has_no_effect(method):
    def spoiling(x):
        value = valley(x)
        x[:] = np.nan
        return value

    x0 = np.zeros(2)
    spoilt, clean = (minimize(fun, x0, method=method) for fun in (spoiling, valley))
    np.testing.assert_array_equal(spoilt.history.points, clean.history.points)
    assert x0.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("error", "calls"), [(RuntimeError, 3), (KeyboardInterrupt, 12), (StopIteration, 12)]
)
def test_an_exception_reaches_the_caller_and_nothing_is_lost(method, error, calls, tmp_path):
    path, fun = tmp_path / "run", Recorded(valley, fail_after=calls, error=error)
    with pytest.raises(error) as caught:
        minimize(fun, [-1.2, 1], method=method, checkpoint=path)
    np.testing.assert_array_equal(caught.value.result.history.points, fun.points)
    np.testing.assert_array_equal(Optimizer.load(path).result().history.points, fun.points)
    fun.fail_after = None
    minimize(fun, [-1.2, 1], method=method, checkpoint=path)
    del fun.points[calls]  # This call checked that the function is the same.
    unbroken = minimize(valley, [-1.2, 1], method=method)
    np.testing.assert_array_equal(fun.points, unbroken.history.points)


def falling_exponential(x):
    with np.errstate(over="ignore"):
        return x[1] ** 2 - np.exp(x[0])


@pytest.mark.parametrize(
    "fun",
    [np.sum, lambda x: -(x @ x), lambda x: x[0] + x[1] ** 2, falling_exponential],
    ids=["plane", "dome", "gutter", "exponential"],
)
def test_a_function_unbounded_below_stops_without_success(method, fun):
    result = minimize(fun, [0.5, 0.2], method=method)
    assert not result.success
    assert np.isfinite(result.history.points).all()
    assert -np.inf < result.fun < -1e3


def test_the_target_stops_the_run_at_the_first_value_that_reaches_it(method):
    result = minimize(valley, [-1.2, 1], target=0.5, method=method)
    assert (result.success, result.status) == (True, RunStatus.TARGET)
    assert result.history.values[-1] <= 0.5 < result.history.values[:-1].min()


def test_points_may_come_back_late_and_in_any_order(method):
    optimizer, rng, out = Optimizer([-1.2, 1], method=method), np.random.default_rng(0), []
    while not optimizer.done:
        out.extend(optimizer.ask(7 - len(out)))
        assert len(np.unique(out, axis=0)) == len(out)
        np.testing.assert_array_equal(optimizer.pending, out)
        for _ in range(min(2, len(out))):
            point = out.pop(rng.integers(len(out)))
            optimizer.tell(point, valley(point))
    assert optimizer.result().success
    np.testing.assert_allclose(optimizer.result().x, 1, atol=1e-3)


def test_more_runs_of_one_size_need_no_compilation(method, compilations):
    minimize(valley, [0, 0], method=method)
    compilations.clear()
    options = {"gtol": 1e-3, "min_radius": 1e-3, "max_evals": 77, "target": -1, "batch_size": 3}
    minimize(
        lambda x: bowl(x), [5, 6], bounds=[(0, 9)] * 2, radius=[2, 3], method=method, **options
    )
    assert compilations == []
