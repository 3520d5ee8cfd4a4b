"""The confirmation alone, on claims that are true, and on claims whose model lies."""

import jax
import numpy as np
import pytest

from jaxdfo.kernels.optimizer.confirm import check as checks
from jaxdfo.kernels.optimizer.merit import Merit
from jaxdfo.kernels.optimizer.method import Claim
from jaxdfo.kernels.optimizer.status import Doubt
from jaxdfo.optimize.outputs import Outputs
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.runtime.precision import float64

N = 6
begin, record = jax.jit(checks.begin), jax.jit(checks.record)
advance = jax.jit(lambda check, settings: checks.advance(check, settings, False))
verdict = jax.jit(lambda *given: (checks.is_minimum(*given, False), checks.doubts(given[0])))
POINT = np.linspace(1, 2, N)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]


def confirm(fun, hessian, noise=0.0, bounds=None):
    """Whether POINT passes, the doubts, the lowest value found, and the evaluations."""
    problem = Problem.of(np.zeros(N), "auto", bounds, None, 0, None, Limits(None), Outputs())
    with float64():
        settings, one, count = problem.settings(np.float64, np.finfo(float).eps), np.ones(1), 0
        merit, value = Merit(one, -np.inf * one, np.inf * one, 0 * one, 0 * one), fun(POINT)
        beliefs = np.zeros(N), hessian, np.zeros((1, N)), np.float64(noise)
        check = begin(Claim(POINT, value * one, merit, np.float64(value + 10), *beliefs), settings)
        while check.stage != checks.Stage.DONE:
            for point in np.array(check.probes.points)[np.array(check.probes.waiting)]:
                check, count = record(check, point, fun(point) * one), count + 1
            check = advance(check, settings)
        passed, doubts = verdict(check, settings)
        return bool(passed), np.array(doubts), float(check.lowest_outputs[0]), count


def bowl(curvatures, center):
    hessian = ROTATION * curvatures @ ROTATION.T
    return lambda x: 1 + (x - center) @ hessian @ (x - center) / 2, hessian


def test_a_true_minimum_with_a_true_model_takes_two_probes_for_each_variable_and_a_spot_check():
    passed, doubts, _, count = confirm(*bowl(np.linspace(1, 5, N), POINT))
    assert passed and not doubts.any() and count <= 2 * N + 1


@pytest.mark.parametrize("lie", [0, 1e-12, 1e12, -1])
def test_a_true_minimum_passes_whatever_the_model_says(lie):
    fun, hessian = bowl(np.logspace(0, -5, N), POINT)
    assert confirm(fun, lie * hessian)[0]


@pytest.mark.parametrize("model", ["none", "diagonal", "stiff valley"])
def test_a_valley_that_no_single_variable_can_enter_is_followed(model):
    """Along any one variable, less than 1e-11 can be gained."""
    curvatures = np.append(np.ones(N - 1), 1e-8)
    fun, hessian = bowl(curvatures, POINT + 300 * ROTATION[:, -1])
    believed = {
        "none": 0 * hessian,
        "diagonal": np.diag(np.diag(hessian)),
        "stiff valley": bowl(np.maximum(curvatures, 1e-3), POINT)[1],
    }
    passed, _, lowest, _ = confirm(fun, believed[model])
    assert not passed and lowest - 1 < 0.9 * (fun(POINT) - 1)


def test_noise_that_the_search_imagined_excuses_no_gain():
    fun, hessian = bowl(np.ones(N), POINT + 0.01)
    passed, _, lowest, _ = confirm(fun, hessian, noise=1e-2)
    assert not passed and lowest == pytest.approx(1, abs=1e-9)


def test_a_saddle_that_the_axes_hide_is_left():
    fun, _ = bowl(np.append(np.ones(N - 1), -0.3), POINT)
    passed, _, lowest, _ = confirm(fun, np.zeros((N, N)))
    assert not passed and lowest < 1 - 1e-6


@pytest.mark.parametrize(
    ("term", "doubt"),
    [
        (abs, Doubt.ROUGH),
        (lambda t: 1e10 if t > 1e-12 else -t, Doubt.ROUGH),
        (lambda t: np.nan if t > 1e-12 else -t, Doubt.ROUGH),
        (lambda t: np.exp(-100 * (t + 0.8)), Doubt.FLAT),
        (lambda t: 0.0, Doubt.IDLE),
        (lambda t: max(-t - 0.3, 0) ** 2, Doubt.NONE),
        (lambda t: t**4, Doubt.NONE),
    ],
    ids=["kink", "penalty", "failures", "plateau", "no effect", "floor", "quartic"],
)
def test_the_shape_along_one_variable_is_named(term, doubt):
    def fun(x):
        return 1 + np.sum((x - POINT)[1:] ** 2) + term(x[0] - POINT[0])

    with np.errstate(over="ignore"):
        passed, doubts, *_ = confirm(fun, 2 * np.eye(N))
    assert doubts.tolist() == [doubt] + [0] * (N - 1)
    assert passed == (doubt in (Doubt.NONE, Doubt.IDLE))


@pytest.mark.parametrize("factors", [2, 3])
def test_variables_that_only_act_together_are_not_idle(factors):
    def fun(x):
        d = x - POINT
        return np.nan if d[0] < -0.1 else 1 + np.sum(d[factors:] ** 2) + np.prod(d[:factors])

    assert not confirm(fun, 2 * np.eye(N))[0]


@pytest.mark.parametrize("slope", [1, -1])
def test_a_bound_holds_only_a_variable_that_presses_on_it(slope):
    def fun(x):
        return 1 + np.sum((x - POINT) ** 2) - slope * 0.01 * x[0]

    bounds = [(None, POINT[0])] + [(None, None)] * (N - 1)
    assert confirm(fun, 2 * np.eye(N), bounds=bounds)[0] == (slope > 0)
