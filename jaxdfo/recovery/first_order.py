"""Solve what cannot be factored, or has groups or complex numbers, by the primal-dual method.

A JAX function and a dense matrix go through the batch driver, as does a sparse matrix on a GPU or
in a traced call. The same solver takes the rest on the host, in NumPy: a sparse matrix on a CPU,
where SciPy's products are quicker, and a SciPy or PyLops operator, which cannot be traced.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxdfo.kernels.l1.operators.maps import DenseMap, FunctionMap
from jaxdfo.kernels.l1.operators.primal_dual import MAX_STEPS, GroupedMap, MapProblem, PrimalDual
from jaxdfo.kernels.l1.solve.derivative import Data
from jaxdfo.kernels.l1.solve.problem import Solution
from jaxdfo.recovery import tall, user_maps
from jaxdfo.recovery.arguments import with_free
from jaxdfo.recovery.request import Options, Variant
from jaxdfo.recovery.user_maps import HostOperator, HostSparse
from jaxdfo.runtime import devices, machine, workers
from jaxdfo.runtime.batch import Batched, Workload, batch_shape, solve_batch
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.precision import Precision, is_complex, is_traced

# The solver holds about this many copies of x and of y.
_COPIES = 24
# Its problems are large, and differ little in length.
_WORKLOAD = Workload(problems_per_lane=2)

_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
_faults = compiled(user_maps.faults, light=True)


def solve(variant: Variant, precision: Precision, data: Data, options: Options) -> Solution:
    """`data.A` is an array or a map, b is complex if anything is, and the weights are given."""
    A, b, tol = data.A, data.b, options.tol
    tol = _TOLERANCES[precision.dtype.name] if tol is None else tol
    p, q = b.shape[-1], data.weights.shape[-1] + variant.free
    is_array = isinstance(A, np.ndarray | jax.Array)
    if is_array and tall.is_tall(p, q):
        return tall.solve(solve, variant, precision, data, options._replace(tol=tol))
    if precision.traced and isinstance(A, HostOperator):
        raise TypeError(
            "a SciPy or PyLops operator runs on the host, so it cannot be used under jit, vmap or "
            "grad: pass a JAX function, with columns"
        )
    if isinstance(A, HostSparse) and (precision.traced or devices.facts().has_many_lanes):
        A = A.in_jax(precision.cast)

    def signals(name: str, value: Any) -> Batched:
        value = precision.cast(value, is_complex(b))
        return Batched(name, value if variant.joint else value[..., None, :], 2)

    def number(name: str, value: Any) -> Batched:
        return Batched(name, precision.cast(value), 0)

    def problem_of(b: Any) -> MapProblem:
        signal_count = b.shape[-2:-1] if variant.joint else ()
        x, dual = options.start or (np.zeros((*signal_count, size)) for size in (q, p))
        most = MAX_STEPS if options.max_iterations is None else options.max_iterations
        return MapProblem(
            signals("b", b),
            Batched("weights", with_free(precision.cast(data.weights), variant.free), 1),
            number(variant.form.level_name, data.level),
            (signals("start.x", x), signals("start.dual", dual)),
            number("tol", tol),
            number("max_iterations", most),
        )

    rng = np.random.default_rng(0)
    either = np.array([-1, 1], np.int8)
    signs = rng.choice(either, p), rng.choice(either, q)
    dtype = precision.dtype_of(is_complex(b))
    solver, tests = PrimalDual(variant.form, dtype.name), user_maps.random_vectors((p, q), dtype)
    size = _COPIES * dtype.itemsize * (p + q) * (b.shape[-2] if variant.joint else 1)
    if isinstance(A, HostOperator | HostSparse):
        with np.errstate(all="ignore"):
            if isinstance(A, HostOperator):
                user_maps.refuse_faults(user_maps.faults(A, *tests), tol)
            found = _on_host(solver, GroupedMap(A, options.labels, signs), problem_of(b), size)
    else:
        with precision.scope():
            if isinstance(A, FunctionMap):
                b = _tested(A, tests, b, tol)
            matrix = GroupedMap(None if is_array else A, options.labels, signs)
            matrix = jax.tree.map(_unbatched, matrix)
            if is_array:
                whole = Batched("A", precision.cast(A, is_complex(A)), 2)
                matrix, size = matrix._replace(A=DenseMap(whole)), size + 2 * dtype.itemsize * p * q
            found = solve_batch(solver, matrix, problem_of(b), size, precision.traced, _WORKLOAD)
    if variant.joint:
        return found
    return found._replace(x=found.x[..., 0, :], dual=found.dual[..., 0, :])


def _unbatched(array: Any) -> Batched:
    return Batched("A", array if is_traced(array) else np.asarray(array), array.ndim)


def _tested(A: FunctionMap, tests: tuple, b: Any, tol: Any) -> Any:
    """Refuse a function that is not linear, and otherwise return b.

    If the test is traced it cannot raise an error. A fault then turns b into NaN, so that the
    result has the status of invalid data.
    """
    if is_traced(A, tol):
        return jax.numpy.where(_faults(A, *tests).max() <= tol, b, np.nan)
    with jax.core.eval_context():
        user_maps.refuse_faults(_faults(A, *tests), tol)
    return b


def _on_host(solver: PrimalDual, matrix: GroupedMap, problem: Any, size: int) -> Solution:
    """Run the solver in NumPy, on every core if the matrix is sparse.

    The user's operator may not be safe on several threads, so it gets one problem at a time.
    """
    machine.require_memory(size, "one problem of this size", "make it smaller")
    shape, prepared = batch_shape(problem), solver.prepare(matrix)
    count = math.prod(shape)

    def solve_one(index: int) -> Solution:
        own = jax.tree.map(
            lambda a: a.rows(shape, index) if count else np.zeros(a.own_shape), problem
        )
        with np.errstate(all="ignore"):
            state = solver.init(prepared, own)
            while not state.done:
                workers.raise_if_stopped()
                state = solver.advance(prepared, state)
            return solver.finish(prepared, state)

    if isinstance(matrix.A, HostSparse) and count > 1:
        each = list(workers.on_devices(solve_one, range(count), workers.worker_count(size)))
    else:
        each = list(map(solve_one, range(max(count, 1))))
    fields = (np.array(field)[:count] for field in zip(*each, strict=True))
    return Solution._make(field.reshape(shape + field.shape[1:]) for field in fields)


def without_derivatives(data: Data) -> Data:
    """JAX would otherwise differentiate the iterations, which is not the solution's derivative."""
    return jax.tree.map(lambda leaf: _constant(leaf) if is_traced(leaf) else leaf, data)


@jax.custom_jvp
def _constant(array: Any) -> Any:
    return array


@_constant.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "recover has derivatives only for a real dense A, without groups or joint: pass such a "
        "matrix, or put its arguments in jax.lax.stop_gradient"
    )
