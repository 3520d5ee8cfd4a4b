"""`recover`: minimise a weighted ℓ1 norm, for one problem or a batch, to a checked optimum.

It checks the arguments, and chooses the form of the problem. A real dense matrix without groups
then goes to dense.py, as does a small sparse one. Everything else goes to first_order.py.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.l1.solve.derivative import Data
from jaxdfo.kernels.l1.solve.forms import Ball, Box, Exact, Lasso, Penalised
from jaxdfo.kernels.l1.solve.problem import SolveStatus
from jaxdfo.kernels.l1.solve.program import Form
from jaxdfo.recovery import dense, first_order, user_maps
from jaxdfo.recovery.arguments import check_free, check_groups, check_matrix, check_weights
from jaxdfo.recovery.request import Options, Variant
from jaxdfo.runtime import checks, machine
from jaxdfo.runtime.display import describe
from jaxdfo.runtime.precision import Precision, is_complex, is_traced, number_array, real_array

# A real sparse matrix with up to this many places is made dense, which gives a more exact answer.
_SMALL_SPARSE = 2**20
# In float32 data, rows that should agree may differ by about this much.
_FLOAT32_ROUNDING = 16 * float(np.finfo(np.float32).eps)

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
        "Infeasible: the rows contradict each other, or x ≥ 0, so no x comes close enough to b. "
        "Allow for noise with a larger max_residual, or with lasso or penalty."
    ),
    SolveStatus.INVALID: (
        "Not solved: the data holds NaN or infinity, or a weight, max_residual, penalty or lasso "
        "is out of range."
    ),
}


class Recovery(NamedTuple):
    """The answer of `recover`. Every field has the batch's shape in front.

    Attributes:
        x: The minimiser, or the best point found. NaN if the data holds NaN.
        dual: A y whose slopes Aᴴy are no steeper than the weights, times any `penalty` or
            `lasso`, and zero on the free columns. It proves a lower bound on the optimum, which in
            the exact form is b·y.
        objective: Its value at x.
        gap: The distance from the objective to that bound, over the larger of the two.
        residual: ‖Ax - b‖, in `norm`.
        status: 0 solved, 1 iteration limit, 2 stalled by rounding, 3 infeasible, 4 NaN in the data.
        iterations: The steps of the method that solved it.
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
    lasso: Any = None,
    nonnegative: bool = False,
    groups: Any = None,
    joint: bool = False,
    columns: int | None = None,
    start: Recovery | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> Recovery:
    """With the cost of x being Σ weights·|x|, solve one of

        minimise the cost  subject to  ‖Ax - b‖ ≤ max_residual,
        minimise ½‖Ax - b‖² + lasso × the cost,
        minimise ‖Ax - b‖₂ + penalty × the cost.

    Leading axes are batch axes and broadcast, and one A with many b is factored once. It works
    under `jit` and `vmap`. With a real dense A and no groups, it has derivatives in A, b, weights,
    max_residual, lasso and penalty.

    Args:
        A: An array of shape (..., p, q), a SciPy sparse matrix, a SciPy or PyLops operator, or a
            linear JAX function of x. If A or b is complex, so is x.
        b: Shape (..., p).
        free: How many of the last columns carry no penalty.
        weights: Shape (..., q - free), or one for each group in the order of the labels. A zero
            frees its column, and infinity holds it at zero. The default is all ones.
        max_residual: A number, or one per problem. Zero asks for Ax = b.
        norm: Of the residual: 2 or, for a real matrix without groups, `inf`.
        penalty: A number above zero, or one per problem.
        lasso: A number, or one per problem, so that a whole path is one call. scikit-learn's
            `alpha` is this over p. Zero, with `nonnegative`, is non-negative least squares.
        nonnegative: Hold the penalised entries at or above zero. Then `dual` need only have
            (Aᵀy)ⱼ ≤ weightⱼ. If no such x fits, it has Aᵀy ≤ 0 and a bound above zero.
        groups: A whole number for each column. The cost is then the weighted sum of the 2-norms of
            the groups with equal labels.
        joint: b has shape (..., k, p), and its k rows share one support. x has shape (..., k, q),
            and a group holds its entries in all k rows.
        columns: The length of x, if A is a function.
        start: An earlier result for problems like these, to start from.
        tol: On the relative gap, and on the relative residual where that should be zero. The
            default is 1e-8 for a real dense A without groups, and otherwise 1e-6. When tracing in
            float32 they are 1e-4 and 1e-3.
        max_iterations: The default is 200 steps of ADMM and the interior-point method, 50,000 of
            the primal-dual method, or as many as a lasso's path needs.

    >>> result = recover([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]], [[2.0, 2.0], [3.0, 0.0]])
    >>> result.x.round(9)
    array([[0., 1., 0.],
           [3., 0., 0.]])
    >>> result.success
    array([ True,  True])
    """
    b, joint = number_array("b", b), bool(joint)
    form, level = _choose_form(max_residual, norm, penalty, lasso, bool(nonnegative))
    is_plain = groups is None and not joint and not is_complex(b)
    others = jax.tree.leaves((weights, level, start, tol, max_iterations))
    precision = Precision.of(b, weights, *filter(is_traced, others))
    if callable(A) and not user_maps.is_operator(A):
        A, (p, q), has_complex = user_maps.function_map(A, _check_columns(columns), b, precision)
    else:
        A, (p, q), has_complex = _check_map(A, b, columns, is_plain, max_norm=norm != 2)
    variant = Variant(form, check_free(free, (p, q)), norm != 2, joint)
    checks.last_axis("b", b, p, "one for each row of A")
    checks.at_least_axes("b", b, 1 + joint, "(..., signals, rows) with joint=True")
    is_dense = is_plain and not has_complex and isinstance(A, np.ndarray | jax.Array)
    if has_complex and nonnegative:
        raise ValueError("nonnegative=True needs real numbers, but A or b is complex: leave it out")
    if variant.max_norm and not is_dense:
        raise ValueError(f"norm={norm} needs a real matrix, without groups or joint: use norm=2")
    labels = check_groups(groups, q, variant.free)
    if weights is not None or not is_dense:
        weights = check_weights(weights, q - variant.free, labels)
    if tol is not None and not is_traced(tol):
        tol = checks.probability("tol", tol)
    if max_iterations is not None and not is_traced(max_iterations):
        max_iterations = min(checks.integer("max_iterations", max_iterations), 2**30)
    narrow = np.float32, np.complex64, np.float16, jnp.bfloat16
    rounding = _FLOAT32_ROUNDING * any(getattr(part, "dtype", None) in narrow for part in (A, b))
    start = _check_start(start, b.shape[-2:-1] * joint, (p, q), has_complex)
    data = Data(A, b, weights, level)
    options = Options(start, tol, max_iterations, rounding, labels)
    tracers = [leaf for leaf in jax.tree.leaves((data, options)) if is_traced(leaf)]
    precision = Precision.of(A, b, weights, *tracers)
    if is_dense and precision.traced:
        solution = dense.differentiable(variant, jax.tree.map(precision.cast, data), options)
    elif is_dense:
        solution = dense.solve(variant, precision, data, options)
    else:
        data = first_order.without_derivatives(data._replace(A=A, b=precision.cast(b, has_complex)))
        solution = first_order.solve(variant, precision, data, options)
    return Recovery(*precision.restore(solution))


def _check_columns(columns: Any) -> int:
    if columns is None:
        raise TypeError("A is a function, so the length of x is unknown: pass it as columns")
    columns = checks.integer("columns", columns, 1)
    machine.require_memory(64 * columns, f"columns={columns}", "make it smaller")
    return columns


def _check_map(A: Any, b: Any, columns: Any, is_plain: bool, max_norm: bool) -> user_maps.UserMap:
    if user_maps.is_sparse(A) and A.ndim == 2:
        is_small = is_plain and not is_complex(A) and math.prod(A.shape) <= _SMALL_SPARSE
        if max_norm:
            machine.require_memory(8 * math.prod(A.shape), "a dense A, for norm=inf", "use norm=2")
        found = A.toarray() if is_small or max_norm else user_maps.HostSparse(A)
    elif user_maps.is_operator(A):
        found = user_maps.HostOperator(A)
    else:
        found = A = check_matrix(A, 0, or_complex=True)[0]
    p, q = map(int, A.shape[-2:])
    if columns is not None and columns != q:
        raise ValueError(f"columns={columns}, but A has {q}: it is needed only for a function")
    return user_maps.UserMap(found, (p, q), is_complex(A, b))


def _choose_form(
    max_residual: Any, norm: Any, penalty: Any, lasso: Any, nonnegative: bool
) -> tuple[Form, Any]:
    """The form, and its radius or penalty."""
    norm = math.inf if isinstance(norm, str) and norm == "inf" else norm
    if isinstance(norm, str) or np.ndim(norm) or norm not in (2, math.inf):
        raise ValueError(f"norm={norm!r} is not supported: pass 2 or numpy.inf")
    radius = real_array("max_residual", max_residual)
    if not is_traced(radius):
        _refuse("max_residual", radius, np.asarray(radius) < 0, "zero or more")
    noisy = is_traced(radius) or bool(np.any(np.asarray(radius) != 0))
    if penalty is None and lasso is None:
        return (Exact if not noisy else Ball if norm == 2 else Box)(nonnegative), radius
    form = Lasso(nonnegative) if penalty is None else Penalised(nonnegative)
    level = lasso if penalty is None else penalty
    if noisy or norm != 2 or (penalty is not None and lasso is not None):
        other = f"norm={norm}" if norm != 2 else "lasso"
        other = f"max_residual={max_residual}" if noisy else other
        raise ValueError(
            f"{form.level_name} and {other} belong to different problems: each has its own way to "
            "allow for a residual, so pass only one of them"
        )
    level = real_array(form.level_name, level)
    if not is_traced(level):
        values: Any = np.asarray(level)
        wanted = "finite and zero or more" if penalty is None else "finite and above zero"
        _refuse(form.level_name, values, ~(form.accepts(values) | np.isnan(values)), wanted)
    return form, level


def _refuse(name: str, values: Any, bad: np.ndarray, wanted: str) -> None:
    """A NaN among several values is left to the status of its own problem."""
    values = np.asarray(values)
    if bad.any() or (values.ndim == 0 and np.isnan(values)):
        value = values[bad][0] if values.ndim else values
        raise ValueError(f"{name}={value} is out of range: it must be {wanted}")


def _check_start(start: Any, signals: tuple, shape: tuple[int, int], has_complex: bool) -> Any:
    if start is None:
        return None
    if not (hasattr(start, "x") and hasattr(start, "dual")):
        raise TypeError(
            f"start has type {type(start).__name__}: pass the whole result of an earlier `recover`"
        )
    checked = number_array if has_complex else real_array
    x, dual = checked("start.x", start.x), checked("start.dual", start.dual)
    checks.last_axis("start.x", x, shape[1], "one for each column of A")
    checks.last_axis("start.dual", dual, shape[0], "one for each row of A")
    if signals and not x.shape[-2:-1] == dual.shape[-2:-1] == signals:
        raise ValueError(f"start.x has shape {x.shape}: it needs a row for each row of b")
    return x, dual
