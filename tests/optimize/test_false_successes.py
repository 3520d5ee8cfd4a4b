"""Inputs of the kinds that once ended in a false success, or were not solved.

They have two variables or, like the generated problems, three, to share their compilations.
"""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
from scipy.optimize import rosen

from bench import disguised_problems, disguises
from jaxdfo import least_squares, minimize, scipy_method
from jaxdfo.kernels.optimizer.status import RunStatus

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
# Each family of three variables and each disguise once, from a seed that neither half of it uses.
FAMILIES = [k for k, kind in enumerate(disguised_problems.FAMILIES) if "six" not in kind.__name__]
SAMPLE = [disguises.Entry(family, disguise, 99) for disguise, family in enumerate(FAMILIES)]
T = np.linspace(0, 3600, 13)[1:]


def test_a_sample_of_the_generated_benchmark_has_no_false_success():
    scores = list(map(disguises.score, SAMPLE))
    assert not any(score.false_success or score.error_miss > 0.1 for score in scores)
    assert sum(score.solved and score.success for score in scores) >= 0.8 * len(scores)


@pytest.mark.parametrize(
    "entry",
    [(3, 3, 102), (3, 2, 104), (1, 4, 104)],
    ids=["a product at zero", "a dip beside an overflow", "a rounded valley"],
)
def test_generated_problems_that_once_passed_falsely_succeed_only_at_the_minimum(entry):
    score = disguises.score(disguises.Entry(*entry))
    assert score.success == score.solved


def test_a_factor_that_has_shrunk_by_decades_does_not_make_a_large_value_pass_for_zero():
    """The start is 1e16 above the minimum of 100, and the way to it leads through tiny factors."""
    t = np.linspace(50, 125, 16)
    y = 0.006 * np.exp(6000 / (t + 340))

    def squares(b):
        return 100 + np.sum((b[0] * np.exp(b[1] / (t + b[2])) - y) ** 2)

    result = minimize(squares, [2, 4e5, 2.4e4], max_evals=1500)
    assert not result.success or result.fun < 100.001


@pytest.mark.parametrize("x0", [[0, 1.05, 2.9], [0, 1.1, 3.1]])
def test_an_infeasible_minimum_of_the_merit_does_not_confirm_a_feasible_start(x0):
    """Hock and Schittkowski's problem 66, whose first step makes a constraint seem very steep."""

    def fun(x):
        return 0.2 * x[2] - 0.8 * x[0], [x[1] - np.exp(x[0]), x[2] - np.exp(x[1])]

    result = minimize(fun, x0, bounds=[(0, 100), (0, 100), (0, 10)], constraint_bounds=(0, np.inf))
    assert result.success and result.fun == pytest.approx(0.5181632741, abs=1e-7)


def test_a_curved_valley_that_falls_for_ever_is_no_success():
    """Along x₀·x₁ = 1 the value is 1 + 1/x₀."""

    def fun(x):
        return 1 + abs(x[1]) + 10 * (x[0] * x[1] - 1) ** 2

    result = minimize(fun, [1, 1], max_evals=700)
    assert result.x[0] > 1e3 and not result.success


@pytest.mark.parametrize("other", ["age", "income"])
def test_a_poisson_regression_on_raw_covariates_is_solved_from_zeros(other):
    random = np.random.default_rng(11)
    year = random.integers(1995, 2020, 400)
    column = random.uniform(20, 70, 400) if other == "age" else random.lognormal(10.5, 0.5, 400)
    X, best = np.c_[np.ones(400), year, column], np.array([-60, 0.03, 0.4 / column.mean()])
    y = random.poisson(np.exp(X @ best))
    for _ in range(30):
        best -= np.linalg.solve(X.T * np.exp(X @ best) @ X, X.T @ (np.exp(X @ best) - y))

    def loss(p):
        return np.sum(np.exp(X @ p) - y * (X @ p))

    result = minimize(loss, np.zeros(3))
    assert result.success and result.fun - loss(best) < 1e-4


@pytest.mark.parametrize("log", [None, False])
def test_variables_that_must_move_by_many_decades_get_there(log):
    def fun(x):
        u, v = np.log10(x) - [-11, 5]
        return u * u + v * v + u * v / 2

    result = minimize(fun, [0.01, 1], bounds=[(1e-15, 100), (1e-3, 1e9)], log=log)
    assert result.success and result.fun < 1e-10


def test_a_rate_does_not_end_on_the_plateau_that_its_first_step_finds():
    result = least_squares(lambda p: p[0] * -np.expm1(-p[1] * T) + 5 * np.expm1(-T / 900), [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, [5, 1 / 900], rtol=1e-6)


def test_a_binding_constant_of_1e_minus_7_is_found_from_1():
    c = np.logspace(-9, -5, 12)
    result = least_squares(
        lambda p: p[0] * c / (p[1] + c) - 100 * c / (1e-7 + c), [1, 1], bounds=(0, np.inf)
    )
    assert result.success and result.nfev < 400
    np.testing.assert_allclose(result.x, [100, 1e-7], rtol=1e-6)


def test_a_normal_likelihood_in_its_variance_is_solved():
    data = np.random.default_rng(0).normal(1e-3, 1e-3, 200)

    def loss(p):
        return np.sum((data - p[0]) ** 2) / (2 * p[1]) + 100 * np.log(p[1])

    result = minimize(loss, [0, 1], bounds=[(None, None), (1e-12, None)])
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.x, [data.mean(), data.var()], rtol=1e-4)


@pytest.mark.parametrize(
    "fun",
    [lambda x: 1 - np.exp(-np.sum((x - 6) ** 2)), lambda x: 7.0, lambda x: 0.0],
    ids=["far well", "constant", "zero"],
)
def test_a_function_that_never_varies_is_no_success_and_its_variables_are_named(fun):
    start = pandas.Series([0.0, 0.0], ["a", "b"])
    result = minimize(lambda x: fun(x.to_numpy()), start, bounds=[(-10, 10)] * 2)
    assert result.status == RunStatus.STALLED and result.nfev < 40
    assert "flat along variables 'a', 'b'" in result.message


def beale(x):
    return sum((c - x[0] + x[0] * x[1] ** k) ** 2 for k, c in enumerate([1.5, 2.25, 2.625], 1))


@pytest.mark.parametrize(
    ("fun", "x0", "lowest"),
    [
        (lambda x: 1e10 if x[0] < 3 else np.sum((x - 5) ** 2), [0, 0], 0),
        (lambda x: 1e10 if x.sum() > 2 else np.sum((x - [2, 1]) ** 2), [0, 0], 0.5),
        (lambda x: np.nan if x.sum() > 2 else np.sum((x - [2, 1]) ** 2), [0, 0], 0.5),
        (lambda x: beale(x + 2e10), np.ones(2) - 2e10, 0),
    ],
    ids=["start in a penalty", "beside a penalty", "beside failures", "far slope"],
)
def test_a_success_is_at_the_minimum(fun, x0, lowest):
    result = minimize(fun, x0, max_evals=400)
    assert not result.success or result.fun < lowest + 1e-6


def test_a_variable_that_is_rounded_is_followed_down_its_steps_and_named():
    result = minimize(lambda x: (round(x[0]) - 7) ** 2 + (x[1] - 1) ** 2, [1, 0])
    assert round(result.x[0]) == 7
    assert result.success or ("variable 0" in result.message and "flat" in result.message)


def test_a_variable_with_no_effect_is_named_in_a_success():
    result = minimize(lambda x: np.cosh(x[1] - 2), [1, 0])
    assert result.success and "nothing depends on variable 0" in result.message


@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"options": {"ftol": 1e-8}}])
def test_scipys_tolerances_are_relative(options):
    found = scipy.optimize.minimize(
        lambda x: 1e-8 * rosen(x), [-1.2, 1], method=scipy_method, **options
    )
    assert found.success
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


def test_a_compiled_run_sees_that_what_its_function_closes_over_has_changed(compilations):
    def fun(x):
        return jnp.sum((x - center) ** 2) + (x[0] - shift) ** 2

    answers = []
    for center, shift in [(np.zeros(2), 0.0), (np.zeros(2), 4.0), (np.ones(2), 4.0)]:  # noqa: B007
        answers.append(minimize(fun, np.ones(2), jit=True, method="frobenius", max_evals=40).x)
    np.testing.assert_allclose(answers, [[0, 0], [2, 0], [2.5, 1]], atol=1e-2)
    compilations.clear()
    minimize(fun, np.zeros(2), jit=True, method="frobenius", max_evals=40)
    assert compilations == []
