import numpy as np
import pytest
from scipy import optimize

from jaxdfo import scipy_method
from tests.optimize.functions import Recorded, bowl, valley


def minimize(fun=valley, x0=(-1.2, 1), options=None, **keywords):
    options = {"method": "frobenius"} | (options or {})
    return optimize.minimize(fun, x0, method=scipy_method, options=options, **keywords)


def test_it_returns_what_scipy_users_read():
    fun = Recorded(valley)
    result = optimize.minimize(lambda x, c: fun(x - c), [0, 0], args=2.0, method=scipy_method)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, len(fun.points))
    assert 0 < result.nit < result.nfev
    np.testing.assert_allclose(result.x, 3, atol=1e-3)
    assert "message: Converged" in repr(result)


def test_tol_and_options_are_honoured(capsys):
    assert minimize(tol=1e-1).nfev < minimize().nfev < minimize(tol=1e-10).nfev
    for name in ("maxfev", "max_evals"):
        result = minimize(options={name: 12})
        assert (result.nfev, result.success) == (12, False)
    result = minimize(options={"maxiter": 4, "disp": True})
    assert (result.nit, result.success) == (4, False)
    assert "maxiter" in capsys.readouterr().out
    with pytest.warns(optimize.OptimizeWarning, match="max_eval$"):
        minimize(options={"max_eval": 3})


@pytest.mark.parametrize("bounds", [[(None, 0.5), (-1, None)], optimize.Bounds(-1, 0.5)])
def test_both_forms_of_bounds_hold(bounds):
    assert minimize(bowl, bounds=bounds).x.tolist() == [0.5, -1]


def test_derivatives_are_accepted_and_not_used():
    assert minimize(bowl, jac=pytest.fail, hess=pytest.fail).success
    assert minimize(lambda x: (bowl(x), np.zeros(2)), jac=True).x == pytest.approx([1, -2])


def test_both_styles_of_callback_are_called_after_each_iteration():
    points, results = [], []

    def new_style(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 6:
            raise StopIteration

    assert minimize(callback=lambda x: points.append(x) or True).nit == len(points)
    stopped = minimize(callback=new_style)
    assert (stopped.success, stopped.nit, stopped.fun) == (False, 6, results[-1].fun)
    np.testing.assert_array_equal([result.x for result in results], points[:6])


def test_basinhopping_finds_the_lower_well_without_compiling_again(compilations):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[0] / 2 + x[1] ** 2

    minimize()
    compilations.clear()
    local = {"method": scipy_method, "options": {"method": "frobenius", "radius": 0.1}}
    np.random.seed(0)
    found = optimize.basinhopping(wells, [1, 0], niter=15, stepsize=2, minimizer_kwargs=local)
    assert found.x[0] == pytest.approx(min(np.roots([4, 0, -4, 0.5])), abs=1e-4)
    assert compilations == []
