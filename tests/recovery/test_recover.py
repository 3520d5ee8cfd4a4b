"""`recover` finds the optimum that other solvers find, and proves it."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxdfo import certify, psi_matrix, recover
from tests.peers import highs_l1
from tests.recovery.oracles import FORMS, FREE, P, Q, assert_certified, clarabel_optimum, planted

every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
seeds = st.integers(0, 2**32 - 1)


@every_form
def test_the_objective_matches_clarabel(form):
    A, _, b, weights = planted(0, count=18)
    weights[::3, :2] = 0
    result = recover(A, b, free=FREE, weights=weights, **form)
    assert_certified(result, A, b, weights, **form)
    expected = [clarabel_optimum(*problem, **form) for problem in zip(A, b, weights, strict=True)]
    np.testing.assert_allclose(result.objective, expected, rtol=1e-7, atol=1e-9)


def test_psi_problems_on_both_sides_of_the_transition_match_highs():
    rng = np.random.default_rng(1)
    A = psi_matrix(rng.uniform(-1, 1, (110, 20)))
    x = rng.normal(size=(9, 231))
    for row, nonzeros in zip(x, [10, 32, 60] * 3, strict=True):
        row[rng.permutation(210)[nonzeros:]] = 0
    b = x @ A.T
    result = recover(A, b, free=21)
    assert_certified(result, A, b, np.ones(210))
    np.testing.assert_allclose(result.x, [highs_l1(A, row, 21) for row in b], atol=1e-7)
    np.testing.assert_array_equal(result.x[::3] != 0, x[::3] != 0)
    assert result.iterations[0] < result.iterations[2]  # the easy one needs no interior point

    # Rounding b leaves the optimum dense, with entries that the tolerance only just notices.
    rounded = b.astype(np.float32).astype(float)
    assert_certified(recover(A, rounded, free=21), A, rounded, np.ones(210))


@every_form
def test_two_thousand_random_problems_are_all_certified(form):
    A, _, b, weights = planted(2, count=2000)
    assert_certified(recover(A, b, free=FREE, weights=weights, **form), A, b, weights, **form)


@every_form
@pytest.mark.parametrize("kind", ["signs", "low rank", "ill-conditioned", "uneven weights"])
def test_awkward_matrices_are_certified(form, kind):
    A, x, _, weights = planted(3, count=60)
    left, singular, right = np.linalg.svd(A, full_matrices=False)
    if kind == "signs":
        A, x, weights = np.sign(A), np.sign(x), np.ones_like(weights)
    elif kind == "uneven weights":
        weights = weights**12
    else:
        shrink = np.arange(P) < 9 if kind == "low rank" else np.logspace(0, -5, P)
        A = left * (singular * shrink)[:, None] @ right
    b = np.einsum("kpq,kq->kp", A, x)
    assert_certified(recover(A, b, free=FREE, weights=weights, **form), A, b, weights, **form)


@every_form
@given(seed=seeds, exponent=st.integers(-30, 30))
def test_scaling_and_permuting_never_change_the_answer(form, seed, exponent):
    A, _, b, weights = planted(seed)
    expected = recover(A, b, free=FREE, weights=weights, **form)
    rng, factor = np.random.default_rng(seed), 3.0**exponent
    rows, columns = rng.permutation(P), np.r_[rng.permutation(Q - FREE), Q - FREE : Q]
    units = 10 ** rng.uniform(-4, 4, Q)
    scaled = {name: value * (1 if name == "norm" else factor) for name, value in form.items()}
    result = recover(
        factor * (A * units)[:, rows][:, :, columns],
        factor * b[:, rows],
        free=FREE,
        weights=(weights * units[:-FREE])[:, columns[:-FREE]],
        **scaled,
    )
    assert result.success.all()
    unique = expected.objective > 0
    x = result.x * units[columns]
    np.testing.assert_allclose(x[unique], expected.x[unique][:, columns], atol=1e-6)
    assert not x[~unique, :-FREE].any()


@every_form
@given(seed=seeds)
def test_batching_never_changes_the_answer(form, seed):
    A, _, b, weights = planted(seed)
    together = recover(A, b, free=FREE, weights=weights, **form)
    order = np.random.default_rng(seed).permutation(len(b))[:4].reshape(2, 2)
    apart = recover(A[order], b[order], free=FREE, weights=weights[order], **form)
    for whole, part in zip(together, apart, strict=True):
        np.testing.assert_array_equal(whole[order], part)


def test_one_problem_a_shared_matrix_and_a_stack_agree():
    A, x, _, weights = planted(4)
    b = x @ A[0].T
    stacked = recover(np.stack([A[0]] * len(b)), b, free=FREE, weights=weights[0])
    shared = recover(A[0], b, free=FREE, weights=weights[0])
    single = recover(A[0], b[4], free=FREE, weights=weights[0])
    np.testing.assert_allclose(shared.x, stacked.x, atol=1e-10)
    np.testing.assert_allclose(single.x, stacked.x[4], atol=1e-10)
    assert single.success and single.message.startswith("Solved")
    assert shared.message.startswith("6 of 6: Solved")


def test_each_problem_may_have_its_own_radius():
    A, _, b, weights = planted(5)
    radii = np.array([0, 1e-6, 0.01, 0.5, 2, 1e3])
    result = recover(A, b, free=FREE, weights=weights, max_residual=radii)
    assert_certified(result, A, b, weights, max_residual=radii)


def test_a_zero_weight_frees_its_column():
    A, _, b, weights = planted(6)
    weights[:, -2:] = 0
    result = recover(A, b, free=FREE, weights=weights)
    expected = [highs_l1(A[k], b[k], FREE + 2, weights[k, :-2]) for k in range(len(b))]
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


def test_the_answer_has_the_exact_zeros_that_certify_needs():
    A, _, b, weights = planted(7)
    x = recover(A, b, free=FREE, weights=weights).x
    assert certify(A, x, free=FREE, weights=weights).recovered.all()


@every_form
def test_a_warm_start_saves_work_and_a_wrong_one_does_no_harm(form):
    A, _, b, weights = planted(8, count=24)
    options = {"free": FREE, "weights": weights, **form}
    first = recover(A, b, **options)
    again = recover(A, b, start=first, **options)
    assert_certified(again, A, b, weights, **form)
    assert not again.iterations.any()

    moved = b + 1e-3 * np.random.default_rng(0).normal(size=b.shape)
    cold, warm = (recover(A, moved, start=start, **options) for start in (None, first))
    assert_certified(warm, A, moved, weights, **form)
    assert warm.iterations.sum() < cold.iterations.sum() / 3

    for spoil in (lambda v: 1e6 * v[::-1], lambda v: v * np.nan):
        wrong = first._replace(x=spoil(first.x), dual=spoil(first.dual))
        assert_certified(recover(A, b, start=wrong, **options), A, b, weights, **form)


@every_form
@pytest.mark.parametrize("limit", [0, 1, 3])
def test_too_few_iterations_are_reported_and_never_called_solved(form, limit):
    A, _, b, weights = planted(9, count=24, nonzeros=20)
    result = recover(A, b, free=FREE, weights=weights, max_iterations=limit, **form)
    assert (result.iterations <= limit).all() and np.isfinite(result.x).all()
    assert set(result.status) <= {0, 1} and "max_iterations" in result.message
    solved = result.success
    kept = jax.tree.map(lambda field: field[solved], result)
    assert_certified(kept, A[solved], b[solved], weights[solved], **form)


def test_a_tolerance_below_rounding_is_reported_as_such():
    A, _, b, weights = planted(10)
    result = recover(A, b, free=FREE, weights=weights, tol=1e-20)
    assert (result.status == 2).all() and "Raise tol" in result.message
    assert result.gap.max() < 1e-12


@pytest.mark.parametrize("free", [0, 3])
def test_many_b_for_one_matrix_get_the_answers_of_each_alone(free):
    """From zero to dense, with a NaN and some tiny entries, so that both ways are taken."""
    rng = np.random.default_rng(0)
    A, x = (
        rng.normal(size=(24, 40)),
        rng.normal(size=(210, 40)) * 10.0 ** rng.integers(-4, 1, (210, 40)),
    )
    x[:, : 40 - free] *= (
        rng.random((210, 40 - free)).argsort(axis=1) < np.arange(210)[:, None] % 7 * 2
    )
    b = x @ A.T
    b[5, 0] = np.nan
    many, few = recover(A, b, free=free), recover(A, b[:70], free=free)
    assert many.status.tolist() == [0] * 5 + [4] + [0] * 204
    assert 40 < (many.iterations == 40).sum() < 200
    np.testing.assert_allclose(many.x[:70], few.x, atol=1e-8)
    np.testing.assert_array_equal(many.x[:70, :37] == 0, few.x[:, :37] == 0)
    rest = np.flatnonzero(many.success)
    assert_certified(type(many)(*(field[rest] for field in many)), A, b[rest], np.ones(40 - free))
