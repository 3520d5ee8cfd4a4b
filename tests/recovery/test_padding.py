"""Single small problems of many shapes share a program, and the padding never shows."""

import numpy as np
import pytest

from jaxdfo import certify, fit, recover
from tests.peers import highs_l1
from tests.proofs import assert_proved, is_only_solution
from tests.recovery.oracles import FREE, assert_certified, planted

SHAPES = [(p, q) for p in (4, 9, 13, 16) for q in (5, 12, 17, 32)]


def test_recover_and_certify_compile_once_for_many_shapes(compilations):
    for number, shape in enumerate(SHAPES):
        A, x, b, weights = (part[0] for part in planted(number, 1, shape, nonzeros=2))
        result = recover(A, b, free=FREE, weights=weights)
        assert_certified(result, A, b, weights)
        expected = highs_l1(A, b, FREE, weights)
        assert result.objective == pytest.approx(weights @ abs(expected[:-FREE]), rel=1e-7)
        assert not recover(A, b, free=FREE, weights=weights, start=result).iterations
        verdict = certify(A, x, free=FREE)
        assert verdict.recovered == is_only_solution(A, x, FREE)
        assert_proved(A, x, verdict, FREE)
        if number == 0:
            compilations.clear()
    assert compilations == []


def test_padding_rows_do_not_make_an_unfinished_problem_infeasible():
    A, _, b, weights = (part[0] for part in planted(0, 1, (13, 30), nonzeros=20))
    assert recover(A, b, free=FREE, weights=weights, tol=1e-20).status == 2
    assert recover(A, b, free=FREE, weights=weights, tol=1e-20, max_iterations=0).status == 1


def test_a_growing_table_is_fitted_by_one_program(compilations):
    points = np.random.default_rng(0).uniform(-1, 1, (32, 10))
    values = 3 * points[:, 2] * points[:, 7] + points[:, 0]
    fit(points, values)
    compilations.clear()
    for rows in (26, 29, 31):
        assert fit(points[:rows], values[:rows]).model.interactions() == [(2, 7, pytest.approx(3))]
    assert compilations == []
