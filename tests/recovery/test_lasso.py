"""The lasso and its path, tall matrices, and weights and columns of any scale."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.polynomial.hermite_e import hermevander

from jaxdfo import certify, recover, sweep
from tests.conic import optimum

rng = np.random.default_rng(0)
A, B = rng.normal(size=(30, 60)), rng.normal(size=30)
LEVELS = abs(B @ A).max() * np.geomspace(1.1, 1e-4, 8)
TALL, TALL_B = rng.normal(size=(400, 10)), rng.normal(size=400)


def assert_stationary(A, b, x, level, weights=1.0):
    """The lasso's optimality conditions, which owe nothing to a dual that we computed."""
    slopes, prices = (b - A @ x) @ A, level * weights * np.ones(len(x))
    rounding = 1e-11 * np.linalg.norm(A, axis=0) * np.linalg.norm(b)
    assert (abs(slopes) <= prices + rounding).all()
    used = x != 0
    assert (abs(slopes[used] - prices[used] * np.sign(x[used])) <= rounding[used]).all()


def test_a_path_is_stationary_at_every_level_in_any_order():
    levels = rng.permutation(LEVELS)
    path = recover(A, B, lasso=levels)
    assert path.success.all() and not path.x[levels.argmax()].any()
    for level, x, objective in zip(levels, path.x, path.objective, strict=True):
        assert_stationary(A, B, x, level)
        assert objective == pytest.approx(optimum(A, B, lasso=level), rel=1e-7)
    assert path.iterations.max() < 100  # One walk serves all the levels.


def test_levels_broadcast_along_any_axis():
    b, levels = np.stack([B, -2 * B, B[::-1]]), LEVELS.reshape(4, 1, 2)
    found = recover(A, b[:, None], lasso=levels)
    assert found.x.shape == (4, 3, 2, 60) and found.success.all()
    for i, j, k in np.ndindex(4, 3, 2):
        assert_stationary(A, b[j], found.x[i, j, k], levels[i, 0, k])


@pytest.mark.parametrize("kind", ["twins", "signs", "integers", "low rank", "scaled", "smooth"])
def test_a_path_survives_ties_and_dependent_columns(kind):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix = {
            "twins": np.hstack([A[:, :20], -A[:, :20], A[:, :20] + A[:, 1:21]]),
            "signs": rng.choice([-1.0, 1], (30, 60)),
            "integers": 1.0 * (rng.random((30, 60)) < 0.1),
            "low rank": A[:, :7] @ rng.normal(size=(7, 60)),
            "scaled": A * np.logspace(-6, 6, 60),
            "smooth": np.exp(-((np.arange(30)[:, None] - np.arange(60) / 2) ** 2) / 18),
        }[kind]
        b = matrix[:, :6].sum(axis=1) if seed % 2 else rng.integers(-2, 3, 30) * 1.0
        levels = abs(b @ matrix).max() * np.geomspace(1, 1e-4, 8)
        path = recover(matrix, b, lasso=levels)
        assert path.success.all()
        for level, x in zip(levels, path.x, strict=True):
            assert_stationary(matrix, b, x, level)


def test_zero_weights_free_their_columns_and_infinite_ones_hold_them():
    weights = np.r_[0, np.inf, np.inf, rng.uniform(0.5, 2, 55)]
    matrix = np.column_stack([A[:, :59], A[:, 58]])
    path = recover(matrix, B, lasso=LEVELS, weights=weights, free=2)
    assert path.success.all() and not path.x[:, 1:3].any()
    for level, x in zip(LEVELS, path.x, strict=True):
        assert_stationary(matrix, B, x, level, np.r_[weights, 0, 0])
    for form in {}, {"max_residual": 1.0}:
        held = recover(A, B, weights=np.r_[weights, 1, 1], **form)
        kept = np.delete(A, [1, 2], 1), B, None, np.r_[0, weights[3:], 1, 1]
        assert held.success and not held.x[1:3].any()
        assert held.objective == pytest.approx(optimum(*kept, **form), rel=1e-7)


@pytest.mark.parametrize("matrix", [A, abs(A), TALL], ids=["reachable", "unreachable", "tall"])
def test_a_level_of_zero_is_non_negative_least_squares(matrix):
    b = TALL_B[: len(matrix)]
    found = recover(matrix, b, lasso=0, nonnegative=True)
    assert found.success and found.x.min() >= 0
    assert found.residual == pytest.approx(scipy.optimize.nnls(matrix, b)[1], abs=1e-10)


def test_a_fit_that_misses_only_by_float32_rounding_is_solved():
    for matrix in TALL, A.T:
        b = np.float32(matrix @ np.arange(matrix.shape[1])).astype(float)
        assert recover(matrix, b, lasso=0, nonnegative=True).success


def test_a_path_cut_short_says_so_and_a_bad_level_spoils_only_itself():
    short = recover(A, B, lasso=LEVELS, max_iterations=3)
    assert short.status[0] == 0 and short.status[-1] == 1 and short.gap[-1] > 1e-3
    levels = np.where(np.arange(8) == 2, np.nan, LEVELS)
    assert recover(A, B, lasso=levels).status.tolist() == [0, 0, 4, 0, 0, 0, 0, 0]
    assert recover(A, B * np.nan, lasso=LEVELS).status.tolist() == [4] * 8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lasso": -1}, "lasso=-1 is out of range"),
        ({"lasso": 1, "penalty": 1}, "penalty and lasso belong to different"),
        ({"lasso": 1, "max_residual": 1}, "lasso and max_residual=1 belong to different"),
    ],
)
def test_two_forms_at_once_and_a_negative_level_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        recover(A, B, **options)


def test_the_lasso_has_derivatives_and_maps_over_its_level():
    def loss(level):
        return (recover(A, B, lasso=level).x ** 2).sum()

    with jax.enable_x64(True):
        slope, mapped = jax.grad(loss)(LEVELS[2]), jax.jit(jax.vmap(loss))(jnp.array(LEVELS))
    ahead, behind = loss(LEVELS[2] + 1e-6), loss(LEVELS[2] - 1e-6)
    assert float(slope) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
    np.testing.assert_allclose(mapped, (recover(A, B, lasso=LEVELS).x ** 2).sum(axis=1), 1e-9)


@pytest.mark.parametrize("kind", ["plain", "dependent", "scaled"])
@pytest.mark.parametrize("form", [{"lasso": 5.0}, {"penalty": 0.3}, {"max_residual": 21.0}])
def test_a_tall_problem_has_the_optimum_and_a_dual_of_its_own_length(form, kind):
    matrix = TALL * np.logspace(-2, 2, 10) if kind == "scaled" else TALL.copy()
    matrix[:, 0] = matrix[:, 1] if kind == "dependent" else matrix[:, 0]
    b = matrix[:, 3:6].sum(axis=1) + TALL_B
    found = recover(matrix, b, **form)
    assert found.success and found.objective == pytest.approx(optimum(matrix, b, **form), rel=1e-7)
    price, y = form.get("lasso", form.get("penalty", 1)), found.dual
    bound = b @ y - form.get("max_residual", 0) * np.linalg.norm(y) - ("lasso" in form) * y @ y / 2
    assert abs(y @ matrix).max() <= price * (1 + 1e-10)
    assert bound == pytest.approx(found.objective, rel=1e-8)
    assert np.linalg.norm(b - matrix @ found.x) <= form.get("max_residual", np.inf)


def test_tall_equations_are_solved_or_found_to_contradict_each_other():
    x = np.arange(10.0) % 3
    b = np.stack([TALL @ x, TALL @ x + 1e-5 * TALL_B, np.nan * TALL_B, 0 * TALL_B])
    found = recover(TALL, b)
    assert found.status.tolist() == [0, 3, 4, 0]
    np.testing.assert_allclose(found.x[0], x, atol=1e-12)
    assert recover(TALL, TALL_B, max_residual=1).status == 3
    assert recover(TALL.astype(np.float32), np.float32(TALL @ x)).success


def test_a_hundred_thousand_rows_need_no_square_of_them():
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(100_000, 10))
    b = matrix[:, 0] + rng.normal(size=100_000)
    found = recover(matrix, b, penalty=4.0)
    assert found.success and np.flatnonzero(found.x).tolist() == [0]


def test_folds_share_a_program(compilations):
    wide = rng.normal(size=(355, 200))
    for matrix in wide, TALL:
        recover(matrix[:353], TALL_B[:353], lasso=LEVELS[:5])
        compilations.clear()
        assert recover(matrix[:354], TALL_B[:354], lasso=LEVELS[:6]).success.all()
        assert not compilations


@pytest.mark.parametrize("floor", [1e-3, 1e-5, 1e-8, 1e-14])
def test_reweighting_ends_with_exact_zeros(floor):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix, x = rng.normal(size=(30, 60)), np.r_[rng.uniform(1, 3, 5), np.zeros(55)]
        found = recover(matrix, matrix @ x, weights=1 / (x + floor))
        assert found.success and np.count_nonzero(found.x) == 5
        np.testing.assert_allclose(found.x, x, atol=1e-10)


@pytest.mark.parametrize("form", [{"max_residual": 1.0}, {"penalty": 0.3}])
def test_reweighting_does_so_with_noise_too(form):
    x = np.r_[2.0, -1, 3, 1, 2, np.zeros(55)]
    b, weights = A @ x + 0.1 * B, 1 / (abs(x) + 1e-10)
    found = recover(A, b, weights=weights, **form)
    assert found.success and np.count_nonzero(found.x) == 5
    best = optimum(A[:, :5], b, weights=weights[:5], **form)
    assert found.objective == pytest.approx(best, rel=1e-7)


def test_hermite_polynomials_of_high_degree_are_solved():
    degrees = [pair for pair in itertools.product(range(31), repeat=2) if sum(pair) <= 30]
    first, second = np.transpose(degrees)
    sizes = np.sqrt([float(math.factorial(k)) for k in range(31)])
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = hermevander(rng.normal(size=(2, 150)), 30) / sizes
        matrix, x = values[0][:, first] * values[1][:, second], np.zeros(496)
        x[rng.choice(496, 5, replace=False)] = rng.normal(size=5)
        found = recover(matrix, matrix @ x)
        assert found.success
        np.testing.assert_allclose(found.x, x, atol=1e-7)


def test_badly_scaled_non_negative_verdicts_are_decided():
    scales, x = np.logspace(-4, 4, 16), np.isin(np.arange(16), [0, 1, 8]) * 1.0
    for seed in range(40):
        matrix = np.random.default_rng(seed).normal(size=(8, 16))
        verdict = certify(matrix * scales, x, nonnegative=True)
        assert verdict.decided
        best = scipy.optimize.linprog(1e-2 / scales, A_eq=matrix, b_eq=matrix @ (x * scales) / 1e-2)
        assert verdict.recovered == (best.fun > 3 - 1e-6)
    study = sweep(
        columns=16,
        ensemble=lambda rng, rows, columns: rng.normal(size=(rows, columns)) * scales,
        trials=10,
        nested=True,
        nonnegative=True,
    )
    assert not study.undecided.any()


def test_a_tall_problem_takes_a_warm_start():
    b = TALL[:, 3:6].sum(axis=1) + TALL_B
    cold = recover(TALL, b, penalty=0.3)
    warm = recover(TALL, b, penalty=0.3, start=cold)
    assert warm.success and warm.iterations <= cold.iterations
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)
