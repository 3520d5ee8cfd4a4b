"""Most cases have two variables and two constraints, to share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, NonlinearConstraint

from jaxdfo import Optimizer, minimize, scipy_method
from jaxdfo.kernels.optimizer.status import RunStatus
from tests.optimize.functions import Recorded

# The nearest point to (2, 1) in the unit disc, with x ≥ y, is on the circle.
ANSWER = np.array([2, 1]) / 5**0.5
LIMITS = [None, 0], [1, None]


def distance(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


def both(x):
    return distance(x), [x @ x, x[0] - x[1]]


FORMS = {
    "objects": [NonlinearConstraint(lambda x: x @ x, -np.inf, 1), LinearConstraint([1, -1], 0)],
    "vector": NonlinearConstraint(lambda x: [1 - x @ x, x[0] - x[1]], 0, np.inf),
    "dicts": (
        {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (1,)},
        {"type": "ineq", "fun": lambda x: x[0] - x[1]},
    ),
}


@pytest.mark.parametrize("x0", [[0.5, 0.1], [-3, 4]], ids=["inside", "outside"])
@pytest.mark.parametrize("form", FORMS)
def test_each_of_scipys_forms_gives_the_nearest_point(form, x0):
    fun = Recorded(distance)
    result = minimize(fun, x0, constraints=FORMS[form])
    assert result.success and result.maxcv <= 1e-8 and result.nfev == len(fun.points) < 50
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)
    assert result.fun == result.history.values[result.history.feasible].min() == distance(result.x)
    np.testing.assert_allclose(result.model.hessian, 2 * np.eye(2), atol=0.05)


@pytest.mark.parametrize(("of_value", "of_limit"), [(1e8, 1), (1e-8, 1e8), (1, 1e-8)])
def test_units_do_not_matter(of_value, of_limit):
    def fun(x):
        return of_value * distance(x), [of_limit * (x @ x), x[0] - x[1]]

    result = minimize(fun, [0.5, 0.1], constraint_bounds=([None, 0], [of_limit, None]))
    assert result.success
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)


def test_bounds_are_never_crossed_and_linear_constraints_hold_exactly():
    limits = LinearConstraint([[1, 1], [1, -1]], [1, -9], [1, 9])
    result = minimize(distance, [0, 0], bounds=[(0, 0.75), (0, None)], constraints=limits)
    assert result.success and result.history.points.min() == 0
    assert result.history.points[:, 0].max() == result.x[0] == 0.75
    assert result.x[1] == pytest.approx(0.25, abs=1e-9)


def test_it_leaves_a_maximum_along_the_constraint():
    def fun(x):
        return x[0], [x @ x, 0.0]

    result = minimize(fun, [1, 0], constraint_bounds=([1, 0], [1, 0]))
    assert result.success and result.fun == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize(
    ("limits", "least"),
    [(lambda x: [x @ x + 2, 1.0], 1), (lambda x: [x[0] + 1, x[0] - 2], 1)],
    ids=["one", "a conflict"],
)
def test_constraints_that_cannot_be_met_end_with_the_least_violation(limits, least):
    result = minimize(
        lambda x: (distance(x), limits(x)), [3, 3], constraint_bounds=LIMITS, target=9
    )
    assert (result.success, result.status) == (False, RunStatus.INFEASIBLE)
    assert result.maxcv == result.history.violations.min() == pytest.approx(least, rel=1e-3)
    assert "constraints" in result.message and result.nfev < 150


def test_a_spent_budget_and_a_target_give_the_best_feasible_point():
    for options in ({"max_evals": 5}, {"target": 1.6}):
        result = minimize(both, [0.5, 0.1], constraint_bounds=LIMITS, **options)
        assert result.maxcv <= 1e-8 and result.history.values.min() < result.fun
        assert result.success == ("target" in options)


def test_failures_noise_and_rounding():
    random = np.random.default_rng(0)
    cases = [
        (lambda x: (distance(x), [np.nan, 0]) if x[0] > 0.92 else both(x), {}),
        (lambda x: (distance(x) + 1e-5 * random.normal(), both(x)[1]), {"noise": 1e-5}),
        (lambda x: (round(distance(x), 6), np.round(both(x)[1], 6)), {}),
        (both, {"ftol": 1e-4, "batch_size": 3}),
    ]
    for fun, options in cases:
        result = minimize(fun, [0.7, 0.1], constraint_bounds=LIMITS, **options)
        assert result.success and result.maxcv <= 1e-8
        assert distance(result.x) == pytest.approx(distance(ANSWER), abs=1e-4)


def test_a_checkpoint_and_ask_and_tell_take_the_same_path(tmp_path):
    path, options = tmp_path / "run", {"x0": [-3, 4], "constraints": FORMS["objects"]}
    whole = minimize(distance, **options)
    minimize(distance, **options, checkpoint=path, max_evals=6)
    with pytest.raises(ValueError, match="holds no functions"):
        Optimizer.load(path).tell([0, 0], 5)
    optimizer = Optimizer.load(path, max_evals=8, constraints=FORMS["objects"])
    while not optimizer.done:
        optimizer.tell(points := optimizer.ask(), distance(points.T))
    optimizer.save(path)
    np.testing.assert_equal(minimize(distance, **options, checkpoint=path).history, whole.history)
    with pytest.raises(ValueError, match="constraints differ"):
        minimize(pytest.fail, [-3, 4], constraints=FORMS["vector"], checkpoint=path)

    optimizer = Optimizer([-3, 4], constraint_bounds=LIMITS)
    while not optimizer.done:
        optimizer.tell(points := optimizer.ask(), [both(point) for point in points])
    np.testing.assert_allclose(optimizer.result().x, ANSWER, atol=1e-5)


def test_it_compiles_and_maps_over_a_limit():
    def solve(limit):
        return minimize(
            both, jnp.zeros(2), constraint_bounds=([None, 0], [limit, None]), max_evals=99
        )

    with jax.enable_x64(True):
        results = jax.vmap(solve)(jnp.array([1.0, 4.0]))
    assert results.success.all()
    np.testing.assert_allclose(results.x, [ANSWER, 2 * ANSWER], atol=1e-5)


def test_scipy_passes_its_constraints_on_and_the_plot_shows_the_violation():
    found = scipy.optimize.minimize(
        distance, [-3, 4], method=scipy_method, constraints=FORMS["dicts"]
    )
    assert found.success and found.maxcv <= 1e-8
    np.testing.assert_allclose(found.x, ANSWER, atol=1e-5)
    figure = Figure()
    minimize(both, [-3, 4], constraint_bounds=LIMITS).plot(figure.subplots())
    assert figure.axes[1].lines[0].get_ydata()[0] == 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint_bounds": ([0] * 3, 1)}, "has 3 bounds, for 2 constraints"),
        ({"constraint_bounds": ([0] * 3, [1] * 2)}, "3 low bounds and 2 high"),
        ({"constraint_bounds": ([0, 2], 1)}, r"\(2.0, 1.0\) at index 1"),
        ({"constraint_bounds": 1}, r"not \(low, high\)"),
        ({"fun": distance}, r"\(value, c\)"),
        ({"fun": lambda x: (0, np.ones(2 if x[0] == 1 else 3))}, "changed from 2 to 3"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "2 finite columns"),
        ({"constraints": LinearConstraint([1, 1], 0, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": {"type": "less", "fun": len}}, "type"),
        ({"constraints": [len]}, "NonlinearConstraint"),
        ({"method": "frobenius"}, "cannot use constraints"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": both, "x0": [1, 1], "constraint_bounds": LIMITS} | options)


@pytest.mark.parametrize("units", [1e-9, 1, 7.3e8])
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_a_constraint_against_zero_is_judged_in_its_own_units(units, kind):
    disc = {"type": kind, "fun": lambda x: units - units * (x @ x)}
    result = minimize(distance, [0.1, 0.2], constraints=[disc, FORMS["dicts"][1]])
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)
    np.testing.assert_allclose(result.constraint_values / [units, 1], [0, 5**-0.5], atol=1e-5)
    # The minimum is (√5 − r)² for the radius r, and raising the limit by d makes r² = 1 − d/units.
    np.testing.assert_allclose(result.multipliers * [units, 1], [5**0.5 - 1, 0], atol=1e-3)


def test_the_multiplier_of_an_upper_limit_is_negative():
    result = minimize(both, [0.5, 0.1], constraint_bounds=LIMITS)
    np.testing.assert_allclose(result.multipliers, [1 - 5**0.5, 0], atol=1e-3)
    np.testing.assert_array_equal(result.constraint_values, both(result.x)[1])


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_constraint_ends_the_run_within_its_noise(seed):
    random = np.random.default_rng(seed)

    def fun(x):
        return distance(x), [x @ x + 0.01 * random.normal(), x[0] - x[1]]

    result = minimize(fun, [0.5, 0.1], constraint_bounds=LIMITS)
    assert result.nfev < 300 and abs(result.x @ result.x - 1) < 0.04
    assert abs(distance(result.x) - distance(ANSWER)) < 0.05


def test_an_equality_that_rounding_cannot_meet_exactly_is_met_to_its_last_digit():
    def fun(x):
        return distance(x), [round(x @ x, 5), x[0] - x[1]]

    result = minimize(fun, [0.5, 0.1], constraint_bounds=([1.000003, 0], [1.000003, None]))
    assert result.success and result.maxcv < 5e-5
    np.testing.assert_allclose(result.x, ANSWER, atol=5e-3)
