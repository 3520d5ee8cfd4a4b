"""`minimize`: check the options, and choose the driver."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxdfo.optimize.compiled_loop import run_compiled
from jaxdfo.optimize.host_loop import Watchers, run_on_host
from jaxdfo.optimize.outputs import Outputs
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.optimize.result import Result
from jaxdfo.optimize.saving import Saver
from jaxdfo.runtime import devices
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.objective import Objective, TracedValueError
from jaxdfo.runtime.precision import is_traced

_LOG = logging.getLogger("jaxdfo")


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str = "auto",
    bounds: Any = None,
    radius: Any = None,
    min_radius: float | None = None,
    gtol: float | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    batch_size: int = 1,
    on_error: str = "raise",
    history: bool = True,
    jit: bool = False,
    noise: float = 0.0,
    sparsity: Any = None,
    progress: bool | None = False,
    ftol: float | None = None,
    key: Any = None,
    asynchronous: bool = False,
    constraints: Any = (),
    constraint_bounds: Any = None,
    log: Any = None,
) -> Result:
    """Find a local minimiser of

        fun(x, *args)  subject to  low ≤ x ≤ high and any constraints,

    from function values alone, by a trust-region method on interpolation models. With the
    default method, a success has been confirmed by evaluations that trust nothing of the search.

    An exception that ends the run, Ctrl-C included, carries the result so far as `error.result`.

    Args:
        fun: Returns one number. NaN and +inf mark a point where it failed.
        x0: An array, a pytree or a pandas Series; `fun` receives the same kind. It is moved into
            the bounds.
        args: More arguments for `fun`.
        method: "auto", our best, or the paper's "l1" or "frobenius".
        bounds: `scipy.optimize.Bounds`, or one (low, high) pair per variable with None for no
            limit. For a pytree, a (low, high) pair of pytrees like x0. For a Series, also a
            dict of pairs by label.
        radius: The first step's length: a number, one per variable, or "auto" to suit each
            variable's size and bounds. The default is "auto" for that method, and otherwise 1.
        min_radius: Stop when the trust region is this small. The paper's methods use 1e-5.
        gtol: Stop when the model's gradient is this small. The paper's methods use 1e-5.
        max_evals: The most evaluations. The default is 500 per variable.
        target: Stop at the first value at or below it.
        callback: Gets the `Result` so far after each round. It stops the run by returning True
            or raising StopIteration.
        checkpoint: A file that is updated after each evaluation. If it exists, the run resumes,
            after one more call of `fun` at a stored point has shown that it is unchanged.
        executor: A `concurrent.futures` executor, to evaluate the points of a round at once.
        batch_size: Points per round. With 1, the initial 2n + 1 points still form one round.
        on_error: "raise", or "skip" to treat an exception from `fun` as a failed point.
        history: Whether the result holds every evaluation.
        jit: Trace `fun` and compile the whole run. That happens anyway under `jit` and `vmap`.
        noise: The standard deviation of one value. Only for "auto".
        sparsity: Which variables interact: an (n, n) matrix that is nonzero there, a
            `Quadratic`, or the result of `estimate` or of an earlier run. Only for "auto".
        progress: Show a progress bar; None shows it only on a terminal or in a notebook.
        ftol: Stop once no more than this can be gained, both in the units of `fun` and relative
            to its value. Only for "auto".
        key: A JAX key. The call is then `fun(x, key, *args)`, with a new key each time.
        asynchronous: Give a free worker of the executor a new point at once, and not in rounds.
            `batch_size` points are out at a time or, if that is 1, one for each worker.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
        constraint_bounds: `(low, high)`, for a `fun` that returns `(value, c)`: low ≤ c ≤ high.
        log: The variables to search on a logarithmic scale, which must be positive: True, False,
            or their indices or labels. By default, for "auto", those whose bounds are positive and
            span three decades. `fun` and the result see the variables' own values.

    >>> def valley(x):
    ...     return (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2
    >>> result = minimize(valley, [0.0, 0.0])
    >>> result.success, result.x.round(3)
    (True, array([1., 1.]))
    """
    limits = Limits(max_evals, batch_size, min_radius, gtol, target, ftol)
    outputs = Outputs.of_value(constraints, constraint_bounds, Layout.of(x0))
    problem = Problem.of(x0, method, bounds, radius, noise, sparsity, limits, outputs, log)
    calling = Calling(args, executor, on_error, key, asynchronous, jit)
    return drive(
        problem, fun, x0, calling, Watchers(Saver(checkpoint), callback, history, progress)
    )


class Calling(NamedTuple):
    """The options on how the function is called."""

    args: Any
    executor: Any
    on_error: str
    key: Any
    asynchronous: bool
    jit: bool


def drive(problem: Problem, fun: Callable, x0: Any, calling: Calling, watchers: Watchers) -> Any:
    """Run on the host, or compiled if need be. `x0` is the user's own."""
    args, executor, on_error, key, asynchronous, jit = calling
    layout, split = problem.layout, problem.outputs.split
    objective = Objective(
        fun, layout, args, split=split, executor=executor, on_error=on_error, key=key
    )
    args = objective.function.args
    workers = _workers(executor, problem.limits.batch_size) if asynchronous else 0
    if not (jit or problem.traced or is_traced(args)):
        try:
            result = run_on_host(problem, objective, watchers, workers)
        except TracedValueError:
            if objective.count:
                raise
        else:
            if objective.last_error and not result.success:
                _LOG.warning("fun raised, and was skipped. The last was %s", objective.last_error)
            return result
    for_the_host: dict = {"checkpoint": watchers.saver.path, "callback": watchers.callback}
    for_the_host |= {"executor": executor, "progress": watchers.progress or None}
    for name, value in for_the_host.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot be used in a compiled run, which never returns to Python: "
                f"leave out {name}, or call with jit=False and outside jit and vmap"
            )
    with jax.default_device(devices.of(x0, args)):
        return run_compiled(problem, objective.function, watchers.history)


def _workers(executor: Any, batch_size: int) -> int:
    if not hasattr(executor, "submit"):
        raise ValueError("asynchronous=True needs an executor: pass a concurrent.futures executor")
    workers = batch_size if batch_size > 1 else getattr(executor, "_max_workers", None)
    if workers is None:
        raise ValueError(
            "asynchronous=True cannot tell how many workers this executor has: give that number "
            "as batch_size"
        )
    return workers
