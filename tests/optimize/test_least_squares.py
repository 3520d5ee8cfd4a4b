"""Most cases have two variables and 12 residuals, or 24 and 24, to share their compilations."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jaxdfo import Optimizer, least_squares, minimize
from jaxdfo.kernels.optimizer.many.kernel import KernelModel
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.runtime.precision import float64
from tests.optimize.functions import Recorded

T = np.linspace(0, 3, 12)
Y = 2 * np.exp(-0.7 * T) + 0.02 * np.cos(7 * T)
N = 24


def decay(x, library=np):
    return x[0] * library.exp(-x[1] * T) - Y


def chain(x):
    return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1


PEER = scipy.optimize.least_squares(decay, [1, 1], jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)


def test_it_agrees_with_scipy_in_fewer_evaluations_than_the_sum_takes():
    fun = Recorded(decay)
    result = least_squares(fun, [1, 2])
    assert result.success and result.nfev == len(fun.points)
    # Both runs end with a confirmation, so the saving is in the evaluations to arrive.
    summed = minimize(lambda x: np.sum(decay(x) ** 2) / 2, [1, 2])
    ours, theirs = (np.argmax(r.history.values < 1.000001 * PEER.cost) for r in (result, summed))
    assert 0 < ours < 0.7 * theirs and result.nfev < summed.nfev
    np.testing.assert_allclose(result.x, PEER.x, rtol=1e-5)
    np.testing.assert_array_equal(result.fun, decay(result.x))
    assert result.cost == pytest.approx(PEER.cost) and result.cost == result.history.values.min()
    np.testing.assert_allclose(result.jac, PEER.jac, atol=1e-4)
    covariance = scipy.optimize.curve_fit(lambda t, *x: decay(x) + Y, T, Y, PEER.x)[1]
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize("bounds", [([0, 0.8], np.inf), scipy.optimize.Bounds([0, 0.8], 9)])
def test_bounds_are_a_lower_and_an_upper_side(bounds):
    result = least_squares(decay, [1, 1], bounds=bounds)
    assert result.success and result.history.points[:, 1].min() == result.x[1] == 0.8
    peer = scipy.optimize.least_squares(decay, [1, 1], bounds=bounds)
    assert result.cost == pytest.approx(peer.cost, rel=1e-6)


def test_a_fixed_variable_has_no_variance():
    bounds = [-9, 5, -9], [9, 5, 9]
    result = least_squares(lambda x: decay(x[::2]), [1, 5, 1], bounds=bounds)
    assert result.jac.shape == (12, 3) and (np.diag(result.covariance) > 0).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "fun", [lambda x: x**2 - [3, 4], lambda x: x.sum() - Y], ids=["too few", "singular"]
)
def test_a_covariance_with_no_meaning_is_nan(fun):
    result = least_squares(fun, [1, 1])
    assert result.success and np.isnan(result.covariance).all()
    assert result.cost == pytest.approx(0 if len(result.fun) == 2 else 6 * Y.var(), abs=1e-9)


@pytest.mark.parametrize("failure", [np.nan, np.where(T > 2, np.nan, 0)], ids=["bare", "one"])
def test_nan_makes_a_failed_point(failure):
    result = least_squares(lambda x: failure if x[1] > 1.2 else decay(x), [1, 1])
    assert result.success and np.isnan(result.history.values).any()
    np.testing.assert_allclose(result.x, PEER.x, rtol=1e-5)
    assert least_squares(lambda x: failure, [1, 1]).status == RunStatus.FAILED_START


def test_noise_that_is_stated_or_comes_from_rounding_is_no_alarm():
    def fun(x, key):
        return decay(x) + 1e-3 * np.array(jax.random.normal(key, (12,)))

    noisy = least_squares(fun, [1, 2], key=jax.random.key(0), noise=1e-3)
    rounded = least_squares(lambda x: decay(x).round(5), [1, 2])
    assert noisy.status == RunStatus.NOISE and rounded.success
    np.testing.assert_allclose([noisy.x, rounded.x], [PEER.x] * 2, atol=5e-3)


def test_a_checkpoint_and_ask_and_tell_take_the_same_path(tmp_path):
    path, whole = tmp_path / "run", least_squares(decay, [1, 2])
    assert least_squares(decay, [1, 2], checkpoint=path, max_evals=5).nfev == 5
    optimizer = Optimizer.load(path, max_evals=99)
    (point,) = optimizer.ask()
    optimizer.tell(point, decay(point))
    optimizer.save(path)
    np.testing.assert_equal(least_squares(decay, [1, 2], checkpoint=path).history, whole.history)
    with pytest.raises(ValueError, match="gives residuals, not value"):
        minimize(pytest.fail, [1, 2], checkpoint=path)

    optimizer = Optimizer([1, 2], residuals=True)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, [decay(point) for point in points])
    np.testing.assert_equal(optimizer.result().history, whole.history)


def test_it_compiles_and_maps_over_starts_and_over_bounds_that_decide_the_scale():
    def fit(x0, low):
        return least_squares(lambda x: decay(x, jnp), x0, bounds=(low, 1e4), max_evals=80)

    with jax.enable_x64(True):
        results = jax.vmap(fit)(jnp.array([[1.0, 2.0], [3.0, 0.2]]), jnp.array([-9, 1e-3]))
        first_moves = np.array(results.history.points[:, 1, 0])
    assert results.success.all()
    np.testing.assert_allclose(results.x, [PEER.x] * 2, rtol=1e-5)
    np.testing.assert_allclose(*results.covariance, rtol=1e-3)
    logged = least_squares(decay, [3, 0.2], bounds=(1e-3, 1e4), log=True, max_evals=2)
    np.testing.assert_allclose(first_moves, [1.5, logged.history.points[1, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda x: np.ones(12 if x[0] == 1 else 11)}, "changed from 12 to 11"),
        ({"fun": lambda x: []}, "no residuals"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"jac_sparsity": np.ones((12, 3))}, "2 columns"),
        ({"jac_sparsity": np.ones((5, 2))}, "5 rows, for 12"),
        ({"method": "l1"}, "cannot use residuals"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        least_squares(**{"fun": decay, "x0": [1, 1]} | options)


def test_a_sparse_jacobian_takes_fewer_evaluations_than_variables_and_fewer_with_its_pattern():
    pattern = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (N, N))
    options = {"fun": chain, "x0": -np.ones(N), "target": 1e-7}
    learned, given = least_squares(**options), least_squares(**options, jac_sparsity=pattern)
    assert learned.success and given.success and given.nfev < learned.nfev <= N
    np.testing.assert_array_equal(learned.jac != 0, pattern.toarray() != 0)


def hidden(x):
    """Each residual meets a second variable only far from the start."""
    return x - 2 + 3 * np.maximum(np.roll(x, 5) - 1, 0) ** 3


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (hidden, {}),
        (chain, {"jac_sparsity": np.eye(N)}),
        (lambda x: chain(x).round(6), {}),
        (lambda x: chain(x) + np.tanh(x.sum() + N) / 10, {}),
        (lambda x: chain(x) if x[3] < -0.4 else np.nan, {"bounds": (-1, 0)}),
    ],
    ids=["late variables", "wrong pattern", "rounded", "dense", "from a bound"],
)
def test_the_sparse_start_gives_way_where_it_must(fun, options):
    result = least_squares(fun, -np.ones(N), target=1e-9, max_evals=5 * N, **options)
    assert result.status == RunStatus.TARGET


def test_the_sparse_start_runs_asynchronously():
    with ThreadPoolExecutor(3) as executor:
        result = least_squares(chain, -np.ones(N), executor=executor, asynchronous=True)
    assert result.success and result.cost < 1e-20


def test_the_derivatives_of_a_patch_are_those_of_its_values():
    draw = np.random.default_rng(0).normal
    with float64():
        sizes = (7, 3), (7, 3), (), (3, 4), (4, 2), (7, 2)
        model, offset, weights = (
            KernelModel(*(draw(size=s) + 2 for s in sizes)),
            draw(size=3),
            draw(size=2),
        )
        jacobian, hessian = jax.jit(jax.jacfwd(model.change)), jax.jit(jax.hessian(model.change))
        np.testing.assert_allclose(model.jacobian(offset), jacobian(offset))
        np.testing.assert_allclose(model.hessian(offset, weights), hessian(offset).T @ weights)


def test_parameters_that_run_away_together_are_no_success():
    """x₀·x₁ stays put while x₁ grows, and the cost falls for ever. It has no minimum that way."""
    result = least_squares(lambda x: x[0] * (x[1] + T) - (2 + 0 * T + 0.1 * (T - 1.5) ** 2), [1, 1])
    assert result.x[1] > 100 and not result.success


def test_a_far_fit_with_a_needless_parameter_is_a_success():
    data = 3e4 * np.exp(-T) + 50 * np.cos(7 * T)
    assert least_squares(lambda x: (x[0] + x[1]) * np.exp(-T) - data, [1.0, 2.0]).success
