import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import certify, draw_trial
from jaxdfo.kernels.l1.certify.verdict import Planted
from jaxdfo.recovery import last_resort
from jaxdfo.runtime import devices
from tests.peers import highs_l1
from tests.proofs import assert_proved, is_only_solution

FREE = 11


@pytest.fixture(scope="module")
def transition():
    A, x, _ = zip(*(draw_trial(10, 40, 11, trial) for trial in range(120)), strict=True)
    return np.array(A), np.array(x), certify(np.array(A), np.array(x), free=FREE)


def degenerate(kind, count=250, shape=(6, 12)):
    rng = np.random.default_rng(0)
    A = rng.choice({"signs": [-1, 1], "integers": [-2, -1, 0, 0, 1, 2]}[kind], (count, *shape))
    A[::7, -1] = A[::7, 0]
    density = rng.uniform(0, 0.5, (count, 1))
    return A, rng.choice([-1, 1], (count, shape[1])) * (rng.random((count, shape[1])) < density)


def each(verdict):
    return zip(*verdict, strict=True)


def test_verdict_matches_highs_on_the_transition(transition):
    A, x, verdict = transition
    highs = [np.allclose(highs_l1(a, a @ v, FREE), v, atol=1e-6) for a, v in zip(A, x, strict=True)]
    assert 0.3 < np.mean(highs) < 0.85
    assert verdict.recovered.tolist() == highs
    for a, v, proof in zip(A, x, each(verdict), strict=True):
        assert_proved(a, v, proof, FREE)


@pytest.mark.parametrize("kind", ["signs", "integers"])
@pytest.mark.parametrize("free", [0, 2])
def test_ties_and_lost_rank_get_the_right_verdict(kind, free):
    A, x = degenerate(kind)
    verdict = certify(A, x, free=free)
    assert 0.1 < verdict.recovered.mean() < 0.9
    for a, v, proof in zip(A, x, each(verdict), strict=True):
        assert proof[0] == is_only_solution(a, v, free)
        assert_proved(a, v, proof, free)


def test_the_last_resort_alone_proves_the_same():
    for A, x in zip(*degenerate("integers", 100), strict=True):
        assert_proved(A, x, last_resort.settle(A * 1.0, Planted(np.sign(x), x != 0), False))


@pytest.mark.parametrize(
    ("A", "x", "free", "expected"),
    [
        ([[-2, 1, 1], [0, -1, -1]], [0, 1, 1], 0, False),
        ([[1, 0, 0], [0, 1, 1]], [1, 0, 0], 0, True),
        ([[1, 0, 0], [0, 1, 1]], [1, 0, 0], 2, False),
        ([[1, 0, 0], [0, 1, 0]], [1, 0, 1], 0, False),
        ([[0, 0, 0], [0, 0, 0]], [0, 0, 0], 0, True),
        ([[1, 2, 3], [4, 5, 6]], [1, 1, 1], 3, False),
        ([[-1, -1, 1], [0, 0, 0]], [-1, 0, 0], 0, False),
        ([[1, 0], [0, 1], [1, 1]], [1, 0], 0, True),
        ([[1, 0], [0, 1], [1, 1]], [1, 1], 2, True),
        ([[1, 1]], [1, 0], 0, False),
        ([[1, 1 - 1e-7]], [1, 0], 0, True),
        ([[1, 1 + 1e-7]], [1, 0], 0, False),
    ],
)
def test_small_cases_worked_by_hand(A, x, free, expected):
    verdict = certify(A, x, free=free)
    assert verdict.recovered == expected
    assert_proved(A, x, verdict, free)


def test_weights_move_the_answer_and_a_zero_frees_a_column():
    weights = np.array([[1, 1], [1, 3], [0, 1], [1, 0]])
    verdict = certify([[1, 2]], [1, 0], weights=weights)
    assert verdict.recovered.tolist() == [False, True, True, False]
    for w, proof in zip(weights, each(verdict), strict=True):
        assert_proved([[1, 2]], [1, 0], proof, weights=w)


@pytest.mark.parametrize("scale", [1e-150, 1e-8, 1e8, np.logspace(-6, 6, 40)[:, None]])
def test_scaling_the_rows_changes_no_verdict(transition, scale, compilations):
    A, x, verdict = transition
    scaled = certify(A * scale, x * 1e-9, free=FREE)
    assert scaled.decided.all()
    assert (scaled.recovered == verdict.recovered).all()
    assert compilations == []


def test_nan_leaves_its_own_problem_undecided(transition):
    A, x, verdict = (jax.tree.map(np.copy, part) for part in transition)
    A[0, 3, 4], x[1, 0], A[2, 0, -1] = np.nan, np.nan, np.inf
    spoiled = certify(A, x, free=FREE)
    assert np.flatnonzero(~spoiled.decided).tolist() == [0, 1, 2]
    assert (spoiled.recovered[3:] == verdict.recovered[3:]).all()
    assert np.isfinite(spoiled.dual).all() and np.isfinite(spoiled.direction).all()
    assert "3 of 120: Undecided" in spoiled.message


def test_one_matrix_serves_many_solutions_or_none(transition):
    A, x, _ = transition
    for v, proof in zip(x, each(certify(A[0], x, free=FREE)), strict=True):
        assert_proved(A[0], v, proof, FREE)
    assert certify(A[:0], x[:0], free=FREE).dual.shape == (0, 40)


def test_many_lanes_agree_with_one(transition, monkeypatch):
    A, x, verdict = transition
    monkeypatch.setattr(devices, "facts", lambda: devices.H100.scaled(1e-3))
    assert (certify(A, x, free=FREE).recovered == verdict.recovered).all()


def test_float32_under_jit_and_vmap_is_right_where_it_decides(transition):
    A, x, verdict = transition
    traced = jax.jit(jax.vmap(lambda A, x: certify(A, x, free=FREE)))(jnp.array(A), jnp.array(x))
    decided = np.array(traced.decided)
    assert traced.dual.dtype == jnp.float32 and decided.mean() > 0.95
    assert (np.array(traced.recovered) == verdict.recovered)[decided].all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": [1, 0, 0]}, "x has shape"),
        ({"A": [1, 2]}, "A has shape"),
        ({"free": 3}, "free=3"),
        ({"free": -1}, "free=-1"),
        ({"weights": [1, -1]}, "weights"),
        ({"A": np.ones((2, 1, 2)), "x": np.ones((3, 2))}, "do not broadcast"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        certify(**{"A": [[1, 2]], "x": [1, 0]} | options)
