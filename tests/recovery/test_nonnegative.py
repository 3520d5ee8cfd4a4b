import jax
import numpy as np
import pytest
from scipy.optimize import nnls

from jaxdfo import certify, recover
from jaxdfo.kernels.l1.certify.verdict import Planted
from jaxdfo.recovery import last_resort
from tests.proofs import assert_proved, is_only_solution
from tests.recovery.oracles import FORMS, FREE, P, Q, assert_certified, clarabel_optimum, planted


def positive(seed, **options):
    A, x, _, weights = planted(seed, **options)
    x[:, :-FREE] = abs(x[:, :-FREE])
    return A, x, np.einsum("kpq,kq->kp", A, x), weights


@pytest.mark.parametrize("form", FORMS)
def test_every_form_meets_clarabel_and_holds_its_certificate(form):
    A, _, b, weights = positive(0, count=12)
    options = FORMS[form] | {"nonnegative": True}
    result = recover(A, b, free=FREE, weights=weights, **options)
    assert_certified(result, A, b, weights, **options)
    expected = [
        clarabel_optimum(*problem, **options) for problem in zip(A, b, weights, strict=True)
    ]
    # Where the fit is exact, Clarabel leaves a residual of up to 1e-8·‖b‖ in its objective.
    unfitted = 1e-8 * np.linalg.norm(b, axis=1) * (form == "penalised") * (result.residual < 1e-12)
    assert np.all(abs(result.objective - expected) <= 1e-7 * result.objective + unfitted + 1e-10)
    assert (np.count_nonzero(result.x, axis=1) <= P).all() and (result.x[:, -FREE:] < 0).any()


@pytest.mark.parametrize("form", ["exact", "ball", "box"])
def test_a_target_outside_the_cone_is_infeasible_with_a_proof(form):
    A, _, _, weights = positive(1, count=12)
    A[:, :, :3], b = 0, 5 * np.random.default_rng(1).normal(size=(12, P))
    result = recover(A, b, free=FREE, weights=weights, nonnegative=True, **FORMS[form])
    far = [nnls(np.hstack([a, -a[:, -FREE:]]), v)[1] > 0.4 for a, v in zip(A, b, strict=True)]
    assert 0 < sum(far) < 12 and (result.status[far] == 3).all() and result.success.any()
    for a, v, y in zip(A[far], b[far], result.dual[far], strict=True):
        gain = v @ y - FORMS[form].get("max_residual", 0) * np.linalg.norm(y, 1 + (form != "box"))
        assert gain > 0 and max((y @ a).max(), abs(y @ a)[-FREE:].max()) < 1e-7 * gain


@pytest.mark.parametrize("form", ["exact", "ball"])
def test_the_derivative_matches_differences(form):
    A, _, b, _ = (part[0] for part in positive(2, nonzeros=20))
    direction = np.random.default_rng(2).normal(size=P)

    def solution(b):
        return recover(A, b, free=FREE, nonnegative=True, **FORMS[form]).x

    with jax.enable_x64(True):
        found = jax.jvp(solution, (b,), (direction,))[1]
    expected = (solution(b + 1e-6 * direction) - solution(b - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_many_b_for_one_matrix_are_solved_together():
    A, x, *_ = positive(3, count=200, shape=(40, 60), nonzeros=4)
    result = recover(A[0], x @ A[0].T, free=FREE, nonnegative=True)
    assert_certified(result, A[0], x @ A[0].T, np.ones(60 - FREE), nonnegative=True)
    assert np.mean(result.iterations < 100) > 0.8


@pytest.mark.parametrize("kind", ["normal", "constant row", "zeros and ones"])
def test_verdicts_agree_with_highs_amid_ties(kind):
    A, x, *_ = positive(4, count=60, nonzeros=7)
    if kind == "constant row":
        A[:, 0] = np.arange(Q) < Q - FREE
    A = 1.0 * (A > 0.8) if kind == "zeros and ones" else A
    verdict = certify(A, x, free=FREE, nonnegative=True)
    expected = [is_only_solution(*problem, FREE, True) for problem in zip(A, x, strict=True)]
    assert verdict.recovered.tolist() == expected and 5 < sum(expected) < 55
    assert kind == "zeros and ones" or np.median(verdict.iterations) < 100
    for k, held in enumerate(x * (np.arange(Q) < Q - FREE)):
        assert_proved(A[k], x[k], [field[k] for field in verdict], FREE, nonnegative=True)
        settled = last_resort.settle(A[k], Planted(np.sign(held), x[k] != 0), True)
        assert_proved(A[k], x[k], settled, FREE, nonnegative=True)


def test_a_negative_entry_cannot_be_certified():
    with pytest.raises(ValueError, match=r"x holds -2\.0"):
        certify([[1.0, 2.0]], [-2.0, 0.0], nonnegative=True)
