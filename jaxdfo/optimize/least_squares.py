"""`least_squares`: SciPy's conventions, on the drivers of `minimize`."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdfo.optimize.minimize import Calling, drive
from jaxdfo.optimize.outputs import Outputs
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.optimize.result import LeastSquaresResult
from jaxdfo.runtime.layout import Layout


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    jac_sparsity: Any = None,
    method: str = "auto",
    radius: Any = None,
    min_radius: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    noise: float = 0.0,
    key: Any = None,
    callback: Callable[[LeastSquaresResult], Any] | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    batch_size: int = 1,
    asynchronous: bool = False,
    on_error: str = "raise",
    history: bool = True,
    jit: bool = False,
    progress: bool | None = False,
) -> LeastSquaresResult:
    """Find a local minimiser of

        cost = ½ Σ fun(x, *args)ᵢ²  subject to  lower ≤ x ≤ upper,

    from the residuals alone, by a trust-region method with a model of each.

    The other options are those of `minimize`. `gtol`, `ftol` and `target` apply to the cost.

    Args:
        fun: Returns the residuals, always as many. NaN in any of them marks a failed point.
        bounds: `(lower, upper)`, each a number or like x0, or `scipy.optimize.Bounds`.
        jac_sparsity: Shape (m, n), nonzero where a residual depends on a variable. It is learned
            if it is not given, and widened if it is wrong.
        noise: The standard deviation of one residual from one call to the next.

    >>> t = np.linspace(0, 2, 10)
    >>> result = least_squares(lambda x: x[0] * np.exp(-x[1] * t) - 3 * np.exp(-t / 2), [1, 1])
    >>> result.success, result.x.round(3)
    (True, array([3. , 0.5]))
    """
    if isinstance(bounds, tuple | list | np.ndarray):
        if len(bounds) != 2:
            raise ValueError(
                f"bounds has {len(bounds)} entries: least_squares takes (lower, upper), as SciPy's "
                "does, and not a pair for each variable"
            )
        bounds = types.SimpleNamespace(lb=bounds[0], ub=bounds[1])
    limits = Limits(max_evals, batch_size, min_radius, gtol, target, ftol)
    outputs = Outputs.of_residuals(jac_sparsity, Layout.of(x0))
    problem = Problem.of(x0, method, bounds, radius, noise, None, limits, outputs)
    calling = Calling(executor, on_error, key, asynchronous, jit, progress)
    return drive(problem, fun, (x0, args), calling, checkpoint, callback, history)
