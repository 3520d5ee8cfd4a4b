"""`least_squares`: SciPy's conventions, on the drivers of `minimize`."""

import functools
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxdfo.optimize.host_loop import Watchers
from jaxdfo.optimize.minimize import Calling, drive
from jaxdfo.optimize.outputs import Outputs
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.optimize.result import LeastSquaresResult
from jaxdfo.optimize.saving import Saver
from jaxdfo.runtime import checks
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
    log: Any = None,
    xtol: float | None = None,
    x_scale: Any = None,
    max_nfev: int | None = None,
    kwargs: Mapping[str, Any] | None = None,
) -> LeastSquaresResult:
    """Find a local minimiser of

        cost = ½ Σ fun(x, *args)ᵢ²  subject to  lower ≤ x ≤ upper,

    from the residuals alone, by a trust-region method with a model of each.

    The other options are those of `minimize`. `gtol`, `ftol` and `target` apply to the cost.

    Args:
        fun: Returns the residuals, always as many. NaN in any of them marks a failed point.
        bounds: `(lower, upper)`, each a number or like x0, or `scipy.optimize.Bounds`. x0
            must lie within them.
        jac_sparsity: Shape (m, n), nonzero where a residual depends on a variable. It is learned
            if it is not given, and widened if it is wrong.
        noise: The standard deviation of one residual from one call to the next.
        xtol: Stop once no variable would move by more than this share of its value.
        x_scale: SciPy's name for `radius`. "jac" is the default, which learns the scales.
        max_nfev: SciPy's name for `max_evals`. Every call of `fun` counts.
        kwargs: Keyword arguments for `fun`.

    >>> t = np.linspace(0, 2, 12)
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
    if isinstance(x_scale, str):
        checks.choice("x_scale", x_scale, ["jac"])
        x_scale = None
    radius = _either(radius=radius, x_scale=x_scale)
    budget = _either(max_evals=max_evals, max_nfev=max_nfev)
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs={kwargs!r:.80} is no dict: give the arguments by name")
    fun = functools.partial(fun, **kwargs) if kwargs else fun
    limits = Limits(budget, batch_size, min_radius, gtol, target, ftol, xtol)
    outputs = Outputs.of_residuals(jac_sparsity, Layout.of(x0))
    problem = Problem.of(x0, method, bounds, radius, noise, None, limits, outputs, log)
    calling = Calling(args, executor, on_error, key, asynchronous, jit)
    return drive(
        problem, fun, x0, calling, Watchers(Saver(checkpoint), callback, history, progress)
    )


def _either(**names: Any) -> Any:
    """The value of an option that has our name and SciPy's."""
    given = [value for value in names.values() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(names)} are one option: give only one of them")
    return given[0] if given else None
