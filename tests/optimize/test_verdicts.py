"""Success only at a minimum, no alarm at one, and a stop soon after. Most run at n = 2 and 3."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

from bench import verdicts
from jaxdfo import least_squares, minimize
from jaxdfo.kernels.optimizer.status import RunStatus


@pytest.mark.parametrize("kind", verdicts.KINDS)
def test_variations_end_in_a_success_that_exact_gradients_confirm(kind):
    cases = (kind(np.random.default_rng(seed)) for seed in range(1000, 1010))
    with np.errstate(all="ignore"):
        for case in [case for case in cases if len(case.x0) <= 3][:4]:
            result = verdicts.solve(case)
            assert result.success and verdicts.share_left(case, result) < 1e-6


def test_seven_coefficients_that_run_along_a_curved_valley_succeed_only_at_its_floor():
    case = verdicts.rational_fit(np.random.default_rng(17))
    with np.errstate(all="ignore"):
        result = verdicts.solve(case)
    assert not result.success or verdicts.share_left(case, result) < 1e-6


def test_far_from_the_origin():
    result = minimize(lambda x: rosen(x - 1e12), [1e12, 1e12])
    assert result.success and result.fun < 1e-5


def test_gtol_does_not_end_the_run_at_a_saddle_on_a_bound():
    def variances(x):
        return 1 + np.array([5, 10, 30]) * x**2 + 0.9 * np.roll(x, 1) ** 2

    def deviance(x, seen):
        return np.sum(np.log(variances(x) / seen) + seen / variances(x) - 1)

    truth = np.array([0.059, 1.33, 0.55])
    result = minimize(deviance, np.ones(3), variances(truth), bounds=[(0, None)] * 3, gtol=1e-5)
    assert result.success
    np.testing.assert_allclose(result.x, truth, atol=2e-3)


@pytest.mark.parametrize("rounded", ["%.6E".__mod__, "%.4f".__mod__, np.float32])
@pytest.mark.parametrize("batch_size", [1, 4])
def test_rounded_output_ends_at_its_last_digit(rounded, batch_size):
    result = minimize(lambda x: float(rounded(37.2 + rosen(x))), [0, 0], batch_size=batch_size)
    assert result.status == RunStatus.PRECISION
    assert result.fun == float(rounded(37.2))


@pytest.mark.parametrize("seed", range(8))
def test_stated_noise_raises_no_alarm(seed):
    random, k = np.random.default_rng(seed), np.arange(1, 4)

    def fun(x):
        return np.sum(1 - np.cos(k * x)) + 0.03 * random.normal()

    result = minimize(fun, np.full(3, 0.3), radius=0.2, noise=0.03)
    assert result.status == RunStatus.NOISE
    assert np.sum(1 - np.cos(k * result.x)) < 0.1


def test_a_flat_valley_ends_the_run_soon():
    A = np.outer(np.arange(1, 36), np.arange(1, 11))
    result = minimize(lambda x: np.sum((A @ x - 1) ** 2), np.ones(10))
    assert result.success and result.nfev < 12 * 10
    assert result.fun == pytest.approx(35 * 34 / (2 * 71), rel=1e-9)


@pytest.mark.parametrize("ftol", [1e-2, 1e-4])
def test_ftol_leaves_no_more_than_that(ftol):
    def fun(x):
        return 5 + rosen(x) + np.sum((x - 1) ** 4)

    loose = minimize(fun, [-1.2, 1, 0], ftol=ftol)
    assert loose.status == RunStatus.CONVERGED and loose.fun - 5 <= ftol


def test_the_papers_methods_refuse_ftol():
    with pytest.raises(ValueError, match="cannot use ftol"):
        minimize(rosen, [0, 0], ftol=1e-3, method="l1")


def test_the_first_points_keep_each_sign_and_stay_off_the_bounds():
    x0, bounds = [3e-4, 330, -0.5], [(None, None), (300, 400), (None, None)]
    points = minimize(np.sum, x0, bounds=bounds, max_evals=7).history.points
    assert (np.sign(points) == np.sign(x0)).all()
    assert 300 < points[:, 1].min() < 330 < points[:, 1].max() < 400


@pytest.mark.parametrize("x0", [[1e-12, 1.0], [1e-9, 1e-9], [1e-30, 1e-30]])
def test_a_start_that_merely_avoids_zero_is_not_taken_for_a_size(x0):
    result = minimize(lambda x: 3 + np.sum((x - 2) ** 2), x0)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.parametrize("seed", [39, 70, 73, 87, 98, 108])
@pytest.mark.parametrize("squares", [False, True])
def test_a_rate_that_overshoots_into_saturation_is_brought_back(seed, squares):
    """From a small amplitude, a huge rate gains most, and beyond 20 it has no effect at all."""
    random, t = np.random.default_rng(seed), np.array([1, 2, 3, 5, 7, 10])
    truth = 10 ** np.array([random.uniform(1, 3), random.uniform(-0.7, -0.1)])
    y = truth[0] * (np.tanh(truth[1] * t) + 0.02 * random.normal(size=6))
    x0 = [1, 10 ** random.uniform(-1.5, 0.3)]

    def residuals(b):
        return b[0] * np.tanh(b[1] * t) - y

    if squares:
        result = least_squares(lambda b: np.tile(residuals(b), 2), x0)  # 12 are compiled already.
    else:
        result = minimize(lambda b: np.sum(residuals(b) ** 2), x0)
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.leastsq(residuals, truth)[0], rtol=1e-4)


def test_a_flat_minimum_far_from_the_start_is_a_success():
    result = minimize(lambda x: max(30 - x[0], 0) ** 4 + np.cosh(x[1] - 1), [0, 0])
    assert result.success and result.fun < 1 + 1e-9
