"""Solve real problems with a dense matrix and no groups, by factoring that matrix.

1. `solve` pads a problem to a shape that its neighbours share, and hands it to the batch driver:
   a lasso with the homotopy, and any other form with the solver of kernels/l1/solve/solver.py.
   A matrix with far more rows than columns is first made small by tall.py.
2. What that solver leaves unproved gets a second try: by crossover.py if the form is exact, and
   then by the homotopy. There is none in a traced call, with `max_iterations`, or with norm=inf.
3. Under the caller's `jit`, `vmap` or `grad`, `differentiable` stands in front. It turns a mapped
   axis into a batch axis, and gives JAX the derivative of the solution.
"""

import contextlib
import functools
import math
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.l1.solve.derivative import Data, tangent
from jaxdfo.kernels.l1.solve.forms import Box, Exact, Lasso
from jaxdfo.kernels.l1.solve.homotopy import STEPS_PER_RANK, Homotopy
from jaxdfo.kernels.l1.solve.problem import L1Problem, Solution, SolveStatus, WeightedMatrix
from jaxdfo.kernels.l1.solve.solver import MAX_ITERATIONS, L1Solver, default_tolerance
from jaxdfo.kernels.l1.solve.sparse_first import SparseFirst
from jaxdfo.recovery import tall
from jaxdfo.recovery.arguments import Padding, check_weights, with_free
from jaxdfo.recovery.crossover import crossover
from jaxdfo.recovery.request import Options, Variant
from jaxdfo.runtime.batch import Batched, batch_shape, one_problem, solve_batch
from jaxdfo.runtime.precision import Precision, is_traced, kernel_rules

# From this many b for one A, solving the sparse ones together repays its compilation. It keeps a
# q×q matrix, so q is limited.
_MANY, _WIDEST = 200, 4096
# A path is padded to a multiple of this many levels, so that similar ones share a program.
_LEVELS_STEP = 8

# The last so many axes of each argument belong to one problem. The others are batch axes.
_OWN_AXES = Data(A=2, b=1, weights=1, level=0), Options((1, 1), 0, 0, 0, 1)


def solve(variant: Variant, precision: Precision, data: Data, options: Options) -> Solution:
    form, (p, q) = variant.form, data.A.shape[-2:]
    tol = default_tolerance(precision.dtype) if options.tol is None else options.tol
    if tall.is_tall(p, q) and not variant.max_norm:
        return tall.solve(solve, variant, precision, data, options._replace(tol=tol))
    count = math.prod(data.b.shape[:-1])
    padding = Padding.of(data.A, variant.free, math.inf if precision.traced else count)
    with precision.scope():

        def batched(name: str, value: Any, axes: str = "", fill: float = 0) -> Any:
            if value is None:
                return None
            return Batched(name, padding.add(precision.cast(value), axes, fill), len(axes))

        x, dual = options.start or (np.zeros(q), np.zeros(p))
        most = MAX_ITERATIONS if options.max_iterations is None else options.max_iterations
        problem = L1Problem(
            b=batched("b", data.b, "p"),
            level=batched(form.level_name, data.level),
            start=(batched("start.x", x, "q"), batched("start.dual", dual, "p")),
            tol=batched("tol", tol),
            residual_tol=batched("tol", precision.library.maximum(tol, options.data_rounding)),
            max_iterations=batched("max_iterations", most),
        )
        whole_path = batched("max_iterations", STEPS_PER_RANK * (min(p, q) + 5))
        on_path = problem._replace(max_iterations=whole_path)
        weights = batched("weights", data.weights, "q", 1)
        matrix = WeightedMatrix(batched("A", data.A, "pq"), weights)
        is_limited = options.max_iterations is not None
        if isinstance(form, Lasso):
            found = _along_paths(variant, precision, matrix, problem if is_limited else on_path)
        else:
            found = _by_interior_point(variant, precision, matrix, problem)
            if not (precision.traced or is_limited or isinstance(form, Box) or variant.max_norm):
                found = _with_second_try(variant, precision, matrix, on_path, found)
        x, dual = padding.remove(found.x, found.dual)
        if data.weights is not None:
            is_held = with_free(precision.cast(data.weights), variant.free) == math.inf
            x = x * ~is_held
    return Solution(x, dual, *found[2:])


def _by_interior_point(
    variant: Variant, precision: Precision, matrix: Any, problem: Any
) -> Solution:
    """Many exact problems with one wide matrix and no warm start get a quick pass first."""
    form, free, (p, q) = variant.form, variant.free, matrix.A.own_shape
    solver, first = L1Solver(form, free, max_norm=variant.max_norm), None
    is_plain = isinstance(form, Exact) and not (variant.max_norm or precision.traced)
    if is_plain and free < p < q <= _WIDEST and math.prod(batch_shape(problem)) >= _MANY:
        is_shared, is_warm = math.prod(batch_shape(matrix)) == 1, problem.start[1].array.any()
        first = SparseFirst(form, free) if is_shared and not is_warm else None
    size = 8 * p * (8 * q + 12 * p)
    return solve_batch(solver, matrix, problem, size, precision.traced, first_pass=first)


def _with_second_try(
    variant: Variant, precision: Precision, matrix: Any, problem: Any, found: Any
) -> Solution:
    """Solve again the problems that the interior-point method left unsolved, or blurred.

    Weights or columns of very different sizes cause both. A blurred x passes the check, but has at
    least min(p, q) nonzeros, of which some add next to nothing to the cost.
    """
    is_blurred = np.count_nonzero(found.x, axis=-1) >= min(matrix.A.own_shape)
    is_blurred &= (found.status == SolveStatus.SOLVED) & (matrix.weights is not None)
    is_open = (found.status == SolveStatus.STALLED) | (found.status == SolveStatus.ITERATION_LIMIT)
    if is_blurred.any():
        costs = abs(found.x) * with_free(matrix.weights.array, variant.free).clip(max=1e300)
        slight = costs < 100 * (problem.tol.array * found.objective)[..., None]
        is_open |= is_blurred & (slight & (costs > 0)).any(axis=-1)
    if not is_open.any():
        return found
    found, is_open = jax.tree.map(np.array, found), np.array(is_open)
    rows = jax.tree.map(lambda field: field.reshape(is_open.size, -1), found)

    def accept(index: np.intp, again: Solution) -> None:
        if again.status == SolveStatus.SOLVED:
            is_open.flat[index] = False
            for field, value in zip(rows, again, strict=True):
                field[index] = np.ravel(value)

    for index in np.flatnonzero(is_open & isinstance(variant.form, Exact)):
        (A, weights), own = one_problem((matrix, problem), is_open.shape, index)
        weights = with_free(check_weights(weights, A.shape[1] - variant.free), variant.free)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            checked = crossover(variant.form, Data(A, own.b, weights, 0), rows.x[index], own.tol)
            failure, steps = np.int32(SolveStatus.STALLED), rows.iterations[index, 0]
            accept(index, Solution.of(checked, own.tol, failure, steps))
    if (indices := np.flatnonzero(is_open)).size:
        some = jax.tree.map(lambda each: each.only(is_open.shape, indices), (matrix, problem))
        again = (f.reshape(len(indices), -1) for f in _along_paths(variant, precision, *some))
        for index, *fields in zip(indices, *again, strict=True):
            accept(index, Solution(*fields))
    return found


def _along_paths(variant: Variant, precision: Precision, matrix: Any, problem: Any) -> Solution:
    """The batch axes along which only the lasso's level varies are walked as one path."""
    xp, shape = precision.library, batch_shape(matrix, problem)
    rest = batch_shape(matrix, problem._replace(level=None))
    rest = (1,) * (len(shape) - len(rest)) + rest
    axes = [axis for axis, size in enumerate(shape) if rest[axis] == 1 < size]
    axes = axes if isinstance(variant.form, Lasso) else []
    sizes, ends = [shape[axis] for axis in axes], range(len(shape), len(shape) + len(axes))

    # Each of those axes keeps a length of 1 in the batch, and its levels go to a new last axis.
    level = xp.expand_dims(xp.broadcast_to(problem.level.array, shape), tuple(ends))
    for axis, end in zip(axes, ends, strict=True):
        level = xp.swapaxes(level, axis, end)
    outer, count = level.shape[: len(shape)], math.prod(sizes)
    padding = [(0, 0)] * len(shape) + [(0, -count % _LEVELS_STEP * (count > 1))]
    level = xp.pad(level.reshape(*outer, count), padding, "edge")
    problem = problem._replace(level=Batched(problem.level.name, level, 1))

    p, q = matrix.A.own_shape
    size = 8 * (3 * p * q + 4 * p * min(p, q) + 8 * count * (p + q))
    solver = Homotopy(variant.form, variant.free)
    found = solve_batch(solver, matrix, problem, working_bytes=size, traced=precision.traced)

    def to_batch_axes(field: Any) -> Any:
        own = field.shape[len(shape) + 1 :]
        field = field[(slice(None),) * len(shape) + (slice(count),)].reshape((*outer, *sizes, *own))
        for axis, end in zip(axes, ends, strict=True):
            field = xp.swapaxes(field, axis, end)
        return field.reshape(shape + own)

    return jax.tree.map(to_batch_axes, found)


# The rule is outside the float64 scope, so that tangents keep the caller's dtype.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(variant: Variant, data: Data, options: Options) -> Solution:
    # Under `grad` alone the values are known, and are solved for in float64 like any others.
    precision = Precision(is_traced(data, options), data.b.dtype)
    if not precision.traced:
        return precision.restore(solve(variant, precision, data, options))

    @jax.custom_batching.custom_vmap
    def traced(data: Data, options: Options) -> Solution:
        return solve(variant, precision, data, options)

    @traced.def_vmap
    def as_one_batch(_: int, mapped: list, *arguments: Any) -> tuple[Solution, Solution]:
        """A mapped axis is one more batch axis, so no problem waits for its slowest neighbour."""
        solution = traced(*_align(arguments, tuple(mapped)))
        return solution, jax.tree.map(lambda _: True, solution)

    return traced(data, options)


def _align(arguments: tuple, mapped: tuple) -> tuple:
    """Put each mapped axis, now the first, in front of the batch axes of every argument."""
    own_axes = _OWN_AXES[0], _OWN_AXES[1]._replace(start=(1, 1) if arguments[1].start else 0)

    def batch_axes(own: int, array: Any, is_mapped: bool) -> int:
        return 0 if array is None else jnp.ndim(array) - own - is_mapped

    depth = max(jax.tree.leaves(jax.tree.map(batch_axes, own_axes, arguments, mapped)))

    def lift(own: int, array: Any, is_mapped: bool) -> Any:
        missing = depth - batch_axes(own, array, is_mapped)
        return jnp.expand_dims(array, range(1, 1 + missing)) if is_mapped else array

    return jax.tree.map(lift, own_axes, arguments, mapped)


@differentiable.defjvp
def _solve_with_tangent(variant: Variant, primals: tuple, tangents: tuple) -> tuple:
    solution = differentiable(variant, *primals)
    with kernel_rules():
        x, dual, objective, residual = _tangents(variant, primals[0], solution, tangents[0])
    integer: Any = np.zeros(solution.status.shape, jax.dtypes.float0)
    gap = jnp.zeros_like(solution.gap)
    return solution, Solution(x, dual, objective, gap, residual, integer, integer)


@functools.partial(jax.jit, static_argnums=0)
def _tangents(variant: Variant, data: Data, solution: Solution, change: Data) -> tuple:
    """`derivative.tangent`, for each problem of the batch."""
    if data.weights is None:
        ones = jnp.ones(data.A.shape[-1] - variant.free, data.A.dtype)
        data, change = data._replace(weights=ones), change._replace(weights=0 * ones)
    # An entry that an infinite weight holds at zero is off the support with any other weight too.
    finite = jnp.where(data.weights == jnp.inf, 1, data.weights)
    data = data._replace(weights=with_free(finite, variant.free))
    change = change._replace(weights=with_free(change.weights, variant.free))

    def of_one(*flat: Any) -> tuple:
        return tangent(variant.form, Data(*flat[:4]), Solution(*flat[8:]), Data(*flat[4:8]))

    signature = "(p,q),(p),(q),()," * 2 + "(q),(p),(),(),(),(),()->(q),(p),(),()"
    return jnp.vectorize(of_one, signature=signature)(*data, *change, *solution)
