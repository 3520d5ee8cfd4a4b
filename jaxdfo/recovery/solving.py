"""Run checked arguments through the batch driver, with a derivative when the caller is tracing."""

import functools
from typing import Any, NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.l1.solve import derivative
from jaxdfo.kernels.l1.solve.optimality import L1Problem, Solution
from jaxdfo.kernels.l1.solve.solver import L1Solver, default_tolerance
from jaxdfo.runtime.batch import Batched, solve_batch
from jaxdfo.runtime.precision import Precision, is_traced, kernel_rules

# Rows that agree in float32 data may differ by about this many of its roundings.
_DATA_ROUNDINGS = 16


class Options(NamedTuple):
    start: tuple[Any, Any]  # x and dual
    tol: Any  # None for the default of the precision
    max_iterations: Any


_OWN_AXES = (2, 1, 1, 0), Options((1, 1), 0, 0)


def solve(solver: L1Solver, data: tuple, options: Options) -> Solution:
    """`data` is A, b, the weights or None, and the radius or the penalty."""
    tracers = [leaf for leaf in jax.tree.leaves((data, options)) if is_traced(leaf)]
    precision = Precision.of(*data[:3], *tracers)
    if not precision.traced:
        return precision.restore(_solve(solver, precision, data, options))
    return precision.restore(_differentiable(solver, jax.tree.map(precision.cast, data), options))


def _solve(solver: L1Solver, precision: Precision, data: tuple, options: Options) -> Solution:
    A, b, weights, level = data
    p, q = A.shape[-2:]
    tol = default_tolerance(precision.dtype) if options.tol is None else options.tol
    narrow = any(part.dtype in (np.float32, np.float16, jnp.bfloat16) for part in (A, b))
    data_rounding = _DATA_ROUNDINGS * np.finfo(np.float32).eps if narrow else 0.0
    with precision.scope():
        xp = jnp if precision.traced else np

        def batched(name: str, value: Any, axes: int) -> Any:
            return None if value is None else Batched(name, precision.cast(value), axes)

        problem = L1Problem(
            batched("b", b, 1),
            batched("penalty" if solver.form == "penalised" else "max_residual", level, 0),
            (batched("start.x", options.start[0], 1), batched("start.dual", options.start[1], 1)),
            batched("tol", tol, 0),
            batched("tol", xp.maximum(tol, float(data_rounding)), 0),
            batched("max_iterations", options.max_iterations, 0),
        )
        matrix = batched("A", A, 2), batched("weights", weights, 1)
        working_bytes = 8 * p * (8 * q + 12 * p)
        return solve_batch(
            solver, matrix, problem, working_bytes=working_bytes, traced=precision.traced
        )


# The rule is outside the float64 scope, so that tangents keep the caller's dtype.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(solver: L1Solver, data: tuple, options: Options) -> Solution:
    # Under `grad` alone the values are known, and are solved for in float64 like any others.
    precision = Precision(is_traced(data, options), data[1].dtype)
    if not precision.traced:
        return precision.restore(_solve(solver, precision, data, options))

    @jax.custom_batching.custom_vmap
    def traced(data: tuple, options: Options) -> Solution:
        return _solve(solver, precision, data, options)

    @traced.def_vmap
    def as_one_batch(_: int, mapped: list, *arguments: Any) -> tuple[Solution, Solution]:
        """A mapped axis is one more batch axis, so no problem waits for its slowest neighbour."""
        solution = traced(*_align(arguments, tuple(mapped)))
        return solution, jax.tree.map(lambda _: True, solution)

    return traced(data, options)


def _align(arguments: tuple, mapped: tuple) -> tuple:
    """Put each mapped axis, now the first, in front of the batch axes of every argument."""

    def batch_axes(own: int, array: Any, is_mapped: bool) -> int:
        return 0 if array is None else jnp.ndim(array) - own - is_mapped

    depth = max(jax.tree.leaves(jax.tree.map(batch_axes, _OWN_AXES, arguments, mapped)))

    def lift(own: int, array: Any, is_mapped: bool) -> Any:
        missing = depth - batch_axes(own, array, is_mapped)
        return jnp.expand_dims(array, range(1, 1 + missing)) if is_mapped else array

    return jax.tree.map(lift, _OWN_AXES, arguments, mapped)


@_differentiable.defjvp
def _solve_with_tangent(solver: L1Solver, primals: tuple, tangents: tuple) -> tuple:
    solution = _differentiable(solver, *primals)
    with kernel_rules():
        x, dual, objective, residual = _tangents(solver, primals[0], solution, tangents[0])
    integer: Any = np.zeros(solution.status.shape, jax.dtypes.float0)
    gap = jnp.zeros_like(solution.gap)
    return solution, Solution(x, dual, objective, gap, residual, integer, integer)


@functools.partial(jax.jit, static_argnums=0)
def _tangents(solver: L1Solver, data: tuple, solution: Solution, change: tuple) -> tuple:
    def padded(fill: float, A: Any, b: Any, weights: Any, level: Any) -> derivative.Data:
        weights = jnp.full(A.shape[-1] - solver.free, fill, A.dtype) if weights is None else weights
        return derivative.Data(A, b, jnp.pad(weights, (0, solver.free)), level)

    def one(*flat: Any) -> tuple:
        given = iter(flat)
        own, moved = (
            [None if part is None else next(given) for part in parts] for parts in (data, change)
        )
        return derivative.tangent(solver.form, padded(1, *own), Solution(*given), padded(0, *moved))

    axes = "(p,q),(p),()" if data[2] is None else "(p,q),(p),(n),()"
    signature = f"{axes},{axes},(q),(p),(),(),(),(),()->(q),(p),(),()"
    return jnp.vectorize(one, signature=signature)(*jax.tree.leaves((data, change, solution)))
