"""`rip_constant` against enumeration in plain NumPy."""

import itertools

import jax
import numpy as np
import pytest

from jaxdfo import rip_constant


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape) / np.sqrt(shape[-2])


def brute_force(A, order, free=0):
    penalised, block = np.split(A, [A.shape[1] - free], axis=1)
    projected = penalised - block @ np.linalg.lstsq(block, penalised)[0]
    supports = np.array(list(itertools.combinations(range(penalised.shape[1]), order)))
    columns = projected.T[supports]
    return abs(np.linalg.eigvalsh(columns @ columns.mT) - 1).max()


@pytest.mark.parametrize(("order", "free"), [(1, 0), (5, 0), (3, 4), (20, 0)])
def test_the_constant_is_the_worst_over_every_support(order, free):
    A = gaussian(0, 3, 12, 20)
    constant = rip_constant(A, order, free=free)
    assert constant.exact.all() and "Exact" in constant.message
    np.testing.assert_allclose(constant.value, [brute_force(a, order, free) for a in A])


@pytest.mark.parametrize("scale", [1.0, 0.6])  # the upper side is the worse, then the lower
def test_with_too_many_supports_it_is_a_close_lower_bound_and_says_so(scale):
    A = scale * gaussian(1, 8, 12, 20)
    bound = rip_constant(A, 5, max_supports=100)
    assert not bound.exact.any() and "lower bound" in bound.message
    ratios = bound.value / [brute_force(a, 5) for a in A]
    assert ratios.max() <= 1 + 1e-12 and ratios.min() > 0.97


def test_the_search_finds_a_planted_cluster_among_astronomically_many_supports():
    A = gaussian(2, 200, 300)
    cluster = np.arange(7, 300, 30)
    A[:, cluster] += gaussian(3, 200, 1)
    bound = rip_constant(A, 10)
    assert not bound.exact
    assert bound.value == pytest.approx(np.linalg.norm(A[:, cluster], 2) ** 2 - 1)


def test_nan_and_dependent_free_columns_affect_their_own_matrix_alone():
    A = gaussian(4, 3, 12, 20)
    A[0, 0, 0], A[1, :, -1] = np.nan, A[1, :, -2]
    constant = rip_constant(A, 3, free=4)
    np.testing.assert_allclose(constant.value, [np.nan, np.inf, brute_force(A[2], 3, 4)])
    assert constant.exact.tolist() == [False, True, True]
    assert "NaN" in constant.message and "dependent" in constant.message


def test_it_works_under_jit():
    A = gaussian(5, 12, 20)
    constant = jax.jit(lambda A: rip_constant(A, 2))(A)
    assert constant.value.dtype == np.float32
    assert constant.value == pytest.approx(brute_force(A, 2), rel=1e-5)


@pytest.mark.parametrize("order", [0, 3])
def test_an_impossible_order_is_refused(order):
    with pytest.raises(ValueError, match=f"order={order}"):
        rip_constant(np.eye(3), order, free=1)
