"""What `method="auto"` does beyond the contract of every method. Most run at n = 2 and n = 10."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

from jaxdfo import Optimizer, minimize
from jaxdfo.kernels.optimizer.status import RunStatus

START = np.array([-1.2, 1.0])
N = 10
RANDOM = np.random.default_rng(0)
GOAL, STIFFNESS = RANDOM.uniform(-1, 1, N), RANDOM.uniform(1, 4, N)
# A path through the variables in no particular order.
PATH = RANDOM.permutation(N)
LEFT, RIGHT = PATH[:-1], PATH[1:]
PATTERN = np.eye(N, dtype=bool)
PATTERN[LEFT, RIGHT] = PATTERN[RIGHT, LEFT] = True
STARTS = [np.zeros(N), *np.random.default_rng(3).uniform(-1, 1, (5, N))]


def network(x):
    """Not a polynomial, and with no two terms alike. Its minimum is 0, at GOAL."""
    d = x - GOAL
    links = STIFFNESS[1:] * (np.cosh(d[LEFT] - 0.7 * d[RIGHT]) - 1)
    return links.sum() + 0.2 * np.sum(np.exp(d) - 1 - d)


def cost(fun, x0=None, **options):
    result = minimize(fun, np.zeros(N) if x0 is None else x0, target=1e-6, **options)
    assert result.status == RunStatus.TARGET
    return result.nfev


def noisy(fun, deviation, seed=1):
    random = np.random.default_rng(seed)
    return lambda x: fun(x) + deviation * random.normal()


def test_it_needs_far_fewer_evaluations_than_cobyqa():
    """Over several starts, since rounding alone moves one run's count by a tenth."""
    options = {"method": "COBYQA", "options": {"f_target": 1e-6}}
    peers = [scipy.optimize.minimize(network, x0, **options) for x0 in STARTS]
    assert all(peer.fun <= 1e-6 for peer in peers)
    assert sum(cost(network, x0) for x0 in STARTS) < 0.6 * sum(peer.nfev for peer in peers)


def test_it_finds_which_variables_interact():
    """Every true pair, from each start. One run in ten adds a false one, as rounding decides."""
    exact = []
    for x0 in STARTS:
        result = minimize(network, x0)
        assert result.status == RunStatus.CONVERGED
        np.testing.assert_allclose(result.x, GOAL, atol=1e-6)
        assert result.interactions[LEFT, RIGHT].all()
        exact.append(not result.interactions[~PATTERN].any())
    assert sum(exact) >= 4


def test_the_true_pattern_saves_evaluations():
    assert cost(network, sparsity=PATTERN) < cost(network)


@pytest.mark.parametrize("pattern", [np.eye(N), ~PATTERN], ids=["diagonal", "opposite"])
def test_a_wrong_pattern_is_widened(pattern):
    result = minimize(network, np.zeros(N), sparsity=pattern)
    assert result.success
    assert result.nfev < 400
    np.testing.assert_allclose(result.x, GOAL, atol=1e-6)
    assert result.interactions[PATTERN].all()


def test_a_dense_function_is_solved_although_it_was_said_to_be_separable():
    matrix = np.random.default_rng(2).normal(size=(2 * N, N))
    assert cost(lambda x: np.sum((matrix @ (x - GOAL)) ** 2), sparsity=np.eye(N)) < 250


def test_a_pair_that_starts_to_interact_late_is_noticed():
    def fun(x):
        d = x - 3
        return d @ d + 1.8 * d[0] * d[5] * np.exp(-(d @ d) / 4)

    result = minimize(fun, np.zeros(N))
    np.testing.assert_allclose(result.x, 3, atol=1e-6)
    assert result.interactions[0, 5]


def test_batches_of_eight_need_under_a_third_of_the_rounds():
    assert cost(network, batch_size=8) / 8 < cost(network) / 3


def test_a_batch_has_distinct_points_within_the_bounds_until_the_end():
    optimizer = Optimizer(np.zeros(N), bounds=[(-0.5, 0.5)] * N)
    while not optimizer.done:
        points = optimizer.ask(14)
        assert len(np.unique(points, axis=0)) == len(points)
        assert np.abs(points).max() <= 0.5
        optimizer.tell(points, [network(point) for point in points])
    peer = scipy.optimize.minimize(network, np.zeros(N), bounds=[(-0.5, 0.5)] * N, tol=1e-14)
    assert optimizer.result().success
    assert optimizer.result().fun == pytest.approx(peer.fun, abs=1e-9)


def test_stated_noise_is_averaged_away_and_named_as_the_reason_to_stop():
    for seed in range(4):
        result = minimize(noisy(network, 1e-4, seed), np.zeros(N), noise=1e-4)
        assert result.status == RunStatus.NOISE
        assert result.success
        assert network(result.x) < 1e-4
        assert result.nfev < 400


def test_stated_noise_does_not_end_a_run_in_an_ill_conditioned_valley():
    def beam(x):
        d = np.pad(x - GOAL, 1)
        return np.sum((np.diff(d, 2) + 0.02 * d[1:-1] ** 3) ** 2)

    for seed in range(3):
        result = minimize(noisy(beam, 1e-4, seed), np.zeros(N), noise=1e-4)
        assert result.success and beam(result.x) < 1e-3


def test_noise_that_nobody_stated_is_not_called_convergence():
    result = minimize(noisy(rosen, 1e-5), START)
    assert result.status != RunStatus.CONVERGED
    assert rosen(result.x) < 1e-4


def test_values_with_six_digits_are_followed_to_the_last():
    result = minimize(lambda x: float(f"{1 + rosen(x):.6g}"), START)
    assert result.success
    assert result.fun == 1


@pytest.mark.parametrize("factor", [1e-8, 1e8, 1e-100, 1e100])
def test_the_units_of_the_function_do_not_matter(factor):
    plain, scaled = minimize(rosen, START), minimize(lambda x: factor * rosen(x), START)
    assert scaled.success
    np.testing.assert_allclose(scaled.x, 1, atol=1e-7)
    assert scaled.nfev == pytest.approx(plain.nfev, rel=0.25)


@pytest.mark.parametrize("units", [[2e8, 2e8], [1e-6, 1e6], [1e-8, 1e-8], [1, 1e5]])
@pytest.mark.parametrize("told", [False, True], ids=["default radius", "radius given"])
def test_the_units_of_the_variables_do_not_matter(units, told):
    result = minimize(lambda x: rosen(x / units), START * units, radius=units if told else None)
    assert result.success
    np.testing.assert_allclose(result.x / units, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "x0", "expected"),
    [
        (lambda x: rosen(x - 2e8), START + 2e8, [2e8 + 1, 2e8 + 1]),
        (lambda x: np.sum((x - 2e8) ** 2), [0, 0], [2e8, 2e8]),
        (lambda x: np.sum((x * [1e3, 1e-3] - 1) ** 2), [0, 0], [1e-3, 1e3]),
    ],
    ids=["small features far out", "a long way", "sizes that x0 hides"],
)
def test_x0_may_mislead_about_the_scale(fun, x0, expected):
    result = minimize(fun, x0)
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=1e-11, atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "lowest"),
    [
        (lambda x: np.sum((x**2 - 1) ** 2), 0),
        (lambda x: np.sum((x**2 - 0.01) ** 2), 0),
        (lambda x: x[0] * x[1] + np.sum(x**4), -0.125),
    ],
    ids=["maximum", "small maximum", "saddle that the axes hide"],
)
def test_it_leaves_a_stationary_point_that_is_no_minimum(fun, lowest):
    result = minimize(fun, [0, 0])
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-12)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 10 * abs(x[1] - x[0] ** 2) + (x[0] - 1) ** 2,
        lambda x: 100 * np.sqrt(abs(x[1] - x[0] ** 2)) + abs(x[0] - 1),
        lambda x: 1e30 if x[1] < 0.3 or x[0] > 1.01 else rosen(x),
    ],
    ids=["kinked valley", "cusp", "penalty"],
)
def test_a_stall_is_never_a_success(fun):
    """Each function's smooth local minima, if it has any, have the value 0."""
    result = minimize(fun, START, max_evals=500)
    assert result.fun < 1e-6 or not result.success


def test_it_slides_along_a_limit_that_only_failures_reveal():
    result = minimize(lambda x: np.nan if x[0] > 0.5 else rosen(x), START)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-3)


def test_a_singular_minimum_ends_the_run():
    result = minimize(lambda x: (x[0] + 10 * x[1]) ** 2 + (x[0] - x[1]) ** 4, [3, -1])
    assert result.success
    assert result.fun < 1e-14


def test_a_looser_tolerance_stops_sooner():
    tight = minimize(lambda x: 1 + network(x), np.zeros(N))
    # The curvature is at least 0.16 within 0.2 of GOAL, so this gradient is reached only there.
    for option in {"gtol": 0.03}, {"min_radius": 1e-2}, {"ftol": 1e-3}:
        loose = minimize(lambda x: 1 + network(x), np.zeros(N), **option)
        assert loose.success and loose.nfev < tight.nfev
        np.testing.assert_allclose(loose.x, GOAL, atol=0.2)


@pytest.mark.parametrize("x0", [[-0.3, -0.3], [1.4, 1.7]], ids=["outside", "inside"])
def test_a_flat_floor_is_a_minimum(x0):
    result = minimize(lambda x: np.sum(np.maximum(1 - x, 0) ** 2), x0)
    assert result.success
    assert result.fun < 1e-18


def test_a_long_chain_of_springs_does_not_crawl():
    """A model that trusts its own Hessian as a metric too far stays above -10 from most starts."""

    def energy(x):
        across, height = np.diff([0, *x[:25], 39]), np.diff([0, *x[25:], 0])
        return 5 * np.sum((np.hypot(across, height) - 1) ** 2) + np.sum(x[25:])

    x0 = np.append(1.5 * np.arange(1, 26), np.full(25, 0.3))
    starts = (x0 + 0.02 * k * np.cos(k * np.arange(50)) for k in (1, 2))
    assert any(minimize(energy, x, max_evals=250, target=-60).fun <= -60 for x in starts)
