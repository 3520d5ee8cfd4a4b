"""`minimize` as a custom method of `scipy.optimize.minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

from jaxdfo.optimize.minimize import minimize
from jaxdfo.optimize.result import Result

_PASSED_BY_SCIPY = {"fun", "x0", "args", "bounds", "callback", "constraints"}
_OURS = inspect.signature(minimize).parameters.keys() - _PASSED_BY_SCIPY
# What SciPy's own derivative-free methods call our options.
_ALIASES = {
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "f_target": "target",
    "initial_tr_radius": "radius",
    "rhobeg": "radius",
    "final_tr_radius": "min_radius",
}
_DERIVATIVES = ("jac", "hess", "hessp")


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass it as `method` to `scipy.optimize.minimize`. It returns an `OptimizeResult`.

    `options` takes the keywords of `jaxdfo.minimize`, and SciPy's `maxfev`, `maxiter`, `disp`,
    `f_target`, `initial_tr_radius` and `final_tr_radius`. `tol` sets `ftol` or, for the paper's
    methods, `min_radius` and `gtol`. Derivatives are not used.

    >>> import scipy.optimize
    >>> found = scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=scipy_method)
    >>> found.x.round(3)
    array([1., 1.])
    """
    from scipy.optimize import OptimizeResult

    keywords = _translated(options)
    if tol is not None:
        is_default = keywords.get("method", "auto") == "auto"
        keywords = dict.fromkeys(["ftol"] if is_default else ["min_radius", "gtol"], tol) | keywords
    if disp:
        keywords.setdefault("progress", None)
    notify = _notifier(callback)
    out_of_iterations = False

    def after_a_round(result: Result) -> bool:
        nonlocal out_of_iterations
        if notify and result.nit > 0:
            notify(OptimizeResult(x=result.x, fun=result.fun, nfev=result.nfev, nit=result.nit))
        out_of_iterations = maxiter is not None and result.nit >= maxiter and result.status < 0
        return out_of_iterations

    watched = notify is not None or maxiter is not None
    keywords["callback"] = after_a_round if watched else None
    result = minimize(fun, x0, args, bounds=bounds, constraints=constraints, **keywords)
    message = "Reached maxiter before converging." if out_of_iterations else result.message
    if disp:
        print(
            f"{message}\nValue: {result.fun}. Iterations: {result.nit}. Evaluations: {result.nfev}."
        )
    # SciPy's users test for status 0, which each of its methods keeps for success.
    status = 0 if result.success else result.status
    return OptimizeResult(result._asdict(), status=status, message=message)


def _translated(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    given = {name: value for name, value in options.items() if value is not None}
    named = {_ALIASES.get(name, name): value for name, value in given.items()}
    if unknown := sorted(named.keys() - _OURS - set(_DERIVATIVES)):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    if named.get("max_evals") == math.inf:
        del named["max_evals"]
    return {name: value for name, value in named.items() if name in _OURS}


def _notifier(callback: Callable[..., Any] | None) -> Callable[[Any], Any] | None:
    """SciPy's rule: a sole parameter named intermediate_result gets a result; any other, x."""
    if callback is None:
        return None
    try:
        parameters = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in with no signature
        parameters = set()
    if parameters == {"intermediate_result"}:
        return lambda progress: callback(intermediate_result=progress)
    return lambda progress: callback(progress.x)
