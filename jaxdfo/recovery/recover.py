"""Minimise a weighted ℓ1 norm, for one problem or a batch, to a checked optimum."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.kernels.l1.solve.optimality import SolveStatus
from jaxdfo.kernels.l1.solve.solver import MAX_ITERATIONS, L1Solver
from jaxdfo.recovery.arguments import check_matrix, check_weights
from jaxdfo.recovery.solving import Options, solve
from jaxdfo.runtime import checks
from jaxdfo.runtime.messages import describe
from jaxdfo.runtime.precision import is_traced, real_array

_MESSAGES: dict[int, str] = {
    SolveStatus.SOLVED: "Solved: the duality gap and the residual are within the tolerance.",
    SolveStatus.ITERATION_LIMIT: (
        "Not solved within the iteration limit; x is the best point found. Raise max_iterations."
    ),
    SolveStatus.STALLED: (
        "Not solved: rounding error keeps the gap or the residual from the tolerance; x is the "
        "best point found. Raise tol or max_residual, or compute in float64."
    ),
    SolveStatus.INFEASIBLE: (
        "Infeasible: the rows contradict each other, so no x comes close enough to b. "
        "Allow for noise with a larger max_residual, or with penalty."
    ),
    SolveStatus.INVALID: (
        "Not solved: the data holds NaN or infinity, or a weight, max_residual or penalty is out "
        "of range."
    ),
}


class Recovery(NamedTuple):
    """The answer of `recover`. Every field has the batch's shape in front.

    Attributes:
        x: The minimiser, or the best point found. NaN if the data holds NaN.
        dual: A y with |(Aᵀy)ⱼ| ≤ weightⱼ, and zero on the free columns, which proves that the
            optimum is at least b·y - max_residual·‖y‖, in the dual norm. With a penalty τ the
            weights are multiplied by τ, ‖y‖₂ ≤ 1, and the bound is b·y.
        objective: Its value at x.
        gap: The distance from the objective to that bound, over the larger of the two.
        residual: ‖Ax - b‖, in `norm`.
        status: 0 solved, 1 iteration limit, 2 stalled by rounding, 3 infeasible, 4 NaN in the data.
        iterations: ADMM steps plus interior-point steps.
    """

    x: Any
    dual: Any
    objective: Any
    gap: Any
    residual: Any
    status: Any
    iterations: Any

    @property
    def success(self) -> Any:
        return self.status == int(SolveStatus.SOLVED)

    @property
    def message(self) -> str:
        return describe(self.status, _MESSAGES)


def recover(
    A: Any,
    b: Any,
    *,
    free: int = 0,
    weights: Any = None,
    max_residual: Any = 0.0,
    norm: float = 2,
    penalty: Any = None,
    start: Recovery | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> Recovery:
    """Solve one of

        minimise Σ weights·|x|  subject to  ‖Ax - b‖ ≤ max_residual,
        minimise ‖Ax - b‖₂ + penalty·Σ weights·|x|.

    Leading axes are batch axes and broadcast, and one A with many b is factored once. It works
    under `jit` and `vmap`, and has derivatives in A, b, weights, max_residual and penalty.

    Args:
        A: Shape (..., p, q).
        b: Shape (..., p).
        free: How many of the last columns carry no penalty.
        weights: Shape (..., q - free). A zero frees its column. The default is all ones.
        max_residual: A number, or one per problem. Zero asks for Ax = b.
        norm: Of the residual: 2 or `inf`.
        penalty: A number above zero, or one per problem. It selects the second problem.
        start: An earlier result for problems like these, whose support is tried first.
        tol: On the relative gap, and on the relative residual where that should be zero.
            The default is 1e-8, or 1e-4 when tracing in float32.
        max_iterations: ADMM steps plus interior-point steps. The default is 200.

    >>> result = recover([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]], [[2.0, 2.0], [3.0, 0.0]])
    >>> result.x.round(9)
    array([[0., 1., 0.],
           [3., 0., 0.]])
    >>> result.success
    array([ True,  True])
    """
    A, free = check_matrix(A, free)
    p, q = A.shape[-2:]
    b = real_array("b", b)
    checks.last_axis("b", b, p, "one for each row of A")
    weights = None if weights is None else check_weights(weights, q - free)
    form, level = _choose_form(max_residual, norm, penalty)
    if tol is not None and not is_traced(tol):
        tol = checks.probability("tol", tol)
    if max_iterations is None:
        max_iterations = MAX_ITERATIONS
    elif not is_traced(max_iterations):
        max_iterations = min(checks.integer("max_iterations", max_iterations), 2**30)
    options = Options(_check_start(start, p, q), tol, max_iterations)
    return Recovery(
        *solve(L1Solver(form, free, max_norm=norm != 2), (A, b, weights, level), options)
    )


def _choose_form(max_residual: Any, norm: Any, penalty: Any) -> tuple[str, Any]:
    """The form, and its radius or penalty."""
    norm = math.inf if isinstance(norm, str) and norm == "inf" else norm
    if isinstance(norm, str) or np.ndim(norm) or norm not in (2, math.inf):
        raise ValueError(f"norm={norm!r} is not supported: pass 2 or numpy.inf")
    radius = real_array("max_residual", max_residual)
    if not is_traced(radius):
        _refuse("max_residual", radius, np.asarray(radius) < 0, "zero or more")
    noisy = is_traced(radius) or bool(np.any(np.asarray(radius) != 0))
    if penalty is None:
        return ("exact" if not noisy else "ball" if norm == 2 else "box"), radius
    if noisy or norm != 2:
        other = f"max_residual={max_residual}" if noisy else f"norm={norm}"
        raise ValueError(
            f"penalty and {other} belong to different problems: the penalised form minimises the "
            "residual's 2-norm and has no limit on it, so pass only one of them"
        )
    penalty = real_array("penalty", penalty)
    if not is_traced(penalty):
        values = np.asarray(penalty)
        _refuse("penalty", values, (values <= 0) | np.isinf(values), "finite and above zero")
    return "penalised", penalty


def _refuse(name: str, values: Any, bad: np.ndarray, wanted: str) -> None:
    """A NaN among several values is left to the status of its own problem."""
    values = np.asarray(values)
    if bad.any() or (values.ndim == 0 and np.isnan(values)):
        value = values[bad][0] if values.ndim else values
        raise ValueError(f"{name}={value} is out of range: it must be {wanted}")


def _check_start(start: Any, p: int, q: int) -> tuple[Any, Any]:
    if start is None:
        return np.zeros(q), np.zeros(p)
    if not (hasattr(start, "x") and hasattr(start, "dual")):
        raise TypeError(
            f"start has type {type(start).__name__}: pass the whole result of an earlier `recover`"
        )
    x, dual = real_array("start.x", start.x), real_array("start.dual", start.dual)
    checks.last_axis("start.x", x, q, "one for each column of A")
    checks.last_axis("start.dual", dual, p, "one for each row of A")
    return x, dual
