"""The driver for a JAX function: the whole run is one XLA program."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxdfo.kernels.linalg import in_any_lane, select
from jaxdfo.kernels.optimizer import core
from jaxdfo.kernels.optimizer.confirm import check as checks, verdict
from jaxdfo.kernels.optimizer.goal import ConstrainedValue, Goal
from jaxdfo.kernels.optimizer.method import ConfirmedMethod, Method, Pending, Settings
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize.logarithms import LogScale
from jaxdfo.optimize.problem import Problem
from jaxdfo.optimize.result import Outcome, Trail, assemble
from jaxdfo.runtime import devices, machine
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.objective import UserFunction, rounding_error
from jaxdfo.runtime.precision import float64, is_traced, kernel_rules
from jaxdfo.runtime.workers import one_blas_thread


@dataclasses.dataclass(frozen=True)
class _Traced:
    """The user's function, as traced for this call.

    A value that it closes over may have changed since the last call. So it is traced every time.
    A compiled run is used again only for the same function, with the same operations and constants.
    """

    jaxpr: Any = dataclasses.field(compare=False)  # of (constants, x, a serial, the arrays in args)
    identity: Any


class _LoopDefinition(NamedTuple):
    """What decides the compiled code."""

    goal: Goal
    method: Method
    function: _Traced
    free: tuple[int, ...]
    max_evals: int
    batch_size: int
    history: bool


class _LoopRound(NamedTuple):
    """The points to evaluate next. If there are none, `status` says why."""

    state: core.RunState
    check: checks.Check | None  # None for a method that has no confirmation
    batch: Pending
    status: Array
    nfev: Array


def run_compiled(problem: Problem, function: UserFunction, history: bool) -> Any:
    """Trace the function in the caller's precision mode, then run the loop in ours."""
    layout, limits = problem.layout, problem.limits
    closed, arrays, identity = _trace(function)
    problem = problem.sized(tuple(part.size for part in closed.out_avals))
    traced = problem.traced or is_traced(arrays, closed.consts)
    dtype = jnp.result_type(float) if traced else np.dtype(np.float64)
    kinds = dtype, closed.in_avals[0].dtype, *(part.dtype for part in closed.out_avals)
    epsilon = max(layout.epsilon, *map(rounding_error, kinds))
    problem.require_memory(limits.max_evals)
    for holder in machine, devices:
        holder.require_memory(
            history * limits.max_evals * (layout.size + 1) * dtype.itemsize,
            f"The history of max_evals={limits.max_evals} evaluations",
            "lower max_evals, or pass history=False",
        )
    sizes = tuple(problem.free.tolist()), limits.max_evals, limits.batch_size
    traced_function = _Traced(closed.jaxpr, identity)
    program = _LoopDefinition(problem.goal, problem.method, traced_function, *sizes, history)

    def launch() -> tuple[Outcome, Trail | None]:
        settings, x0 = problem.settings(dtype, epsilon), jnp.asarray(problem.x0, dtype)
        data = closed.consts, arrays
        if not traced and (place := devices.of(data)) != devices.usable(place):
            data = jax.device_put(data, devices.current())
        scale = jax.tree.map(lambda part: jnp.asarray(part, dtype), problem.scale(dtype))
        return _compiled_loop(program, settings, scale, x0, *data)

    with kernel_rules() if traced else float64(), one_blas_thread():
        found = launch() if traced else jax.tree.map(np.array, launch())
    return assemble(problem, *found)


def _trace(function: UserFunction) -> tuple[Any, list[Any], Any]:
    """The jaxpr, the data in `args`, which can change with no new compilation, and an identity."""
    leaves, tree = jax.tree.flatten(function.args)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.inexact | float) for leaf in leaves]
    arrays = [jnp.asarray(leaf) for leaf, data in zip(leaves, is_data, strict=True) if data]
    others = tuple(None if data else leaf for leaf, data in zip(leaves, is_data, strict=True))
    static = function._replace(args=()), tree, others
    x = jax.ShapeDtypeStruct((function.layout.size,), jnp.result_type(float))
    inputs = x, jax.ShapeDtypeStruct((), jnp.int32), arrays
    closed = jax.make_jaxpr(functools.partial(_outputs, static))(*inputs)
    given = closed.consts, *inputs
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), given)
    run = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    text = jax.jit(lambda constants, x, serial, arrays: run(constants, x, serial, *arrays))
    try:
        hash(static)
    except TypeError:
        return closed, arrays, object()
    return closed, arrays, (static, hashlib.sha256(text.lower(*shapes).as_text().encode()).digest())


def _outputs(static: tuple, x: Array, serial: Array, arrays: list[Array]) -> list[Array]:
    function, tree, others = static
    data = iter(arrays)
    args = tree.unflatten([next(data) if leaf is None else leaf for leaf in others])
    return function._replace(args=args).trace(x, serial)


def _loop(
    program: _LoopDefinition,
    settings: Settings,
    scale: LogScale,
    x0: Array,
    constants: list[Any],
    arrays: list[Array],
) -> tuple[Outcome, Trail | None]:
    method, budget, size = program.method, program.max_evals, program.batch_size
    free, jaxpr = np.array(program.free), program.function.jaxpr
    settings = settings._replace(x0=settings.representable(settings.x0))

    def evaluate(x: Array, serial: Array) -> Array:
        x = x.astype(jaxpr.invars[0].aval.dtype)
        parts = jax.core.eval_jaxpr(jaxpr, constants, x, serial, *arrays)
        return jnp.concatenate([part.astype(x0.dtype) for part in parts])

    def ask_round(state: core.RunState, check: Any, nfev: Array, ask: Callable) -> _LoopRound:
        def ask_one(slot: Array, so_far: _LoopRound) -> _LoopRound:
            (state, point, status), check = ask(so_far.state, so_far.check, so_far.batch)
            spent = (status == RunStatus.RUNNING) & (nfev + slot >= budget)
            status = jnp.where(spent, jnp.int32(RunStatus.BUDGET), status)
            taken = (status == RunStatus.RUNNING) & (so_far.batch.mask.sum() == slot)
            points, mask = so_far.batch
            batch = Pending(points.at[slot].set(point), mask.at[slot].set(taken))
            # A run that stops keeps its last model and verdict, but not the step it did not take.
            state = state._replace(steps=jnp.where(taken, state.steps, so_far.state.steps))
            kept = select(taken | (slot == 0), (state, check), (so_far.state, so_far.check))
            return _LoopRound(*kept, batch, jnp.where(slot == 0, status, so_far.status), nfev)

        nothing = Pending(jnp.tile(settings.x0, (size, 1)), jnp.zeros(size, bool))
        start = _LoopRound(state, check, nothing, jnp.int32(RunStatus.RUNNING), nfev)
        return lax.fori_loop(jnp.int32(0), jnp.int32(size), ask_one, start)

    def ask_first(state: core.RunState, check: Any, pending: Pending) -> tuple[core.Proposal, Any]:
        proposal = core.ask_planned(settings, state)
        status = jnp.where(state.queue.waiting.any(), proposal.status, RunStatus.BUDGET)
        return proposal._replace(status=status), check

    def ask_next(state: core.RunState, check: Any, pending: Pending) -> tuple[core.Proposal, Any]:
        if isinstance(method, ConfirmedMethod):
            return verdict.ask_either(method, settings, state, check, pending)
        return core.ask(method, settings, state, pending), None

    def turn(carry: tuple[_LoopRound, Trail]) -> tuple[_LoopRound, Trail]:
        now, history = carry
        points = jnp.where(now.batch.mask[:, None], now.batch.points, now.state.best_point)
        whole = jnp.tile(x0, (size, 1)).at[:, free].set(scale.to_user(points))
        serials = now.nfev + jnp.arange(size, dtype=jnp.int32)

        def evaluate_batch() -> Array:
            if size == 1:
                return evaluate(whole[0], now.nfev)[None]
            return jax.vmap(evaluate)(whole, serials)

        # The branch keeps XLA from copying the function into each use, with different roundings.
        nothing = jnp.zeros((size, len(settings.outputs.low)), x0.dtype)
        outputs = lax.cond(in_any_lane(now.batch.mask.any()), evaluate_batch, lambda: nothing)

        def tell_one(before: tuple, told: tuple[Array, Array, Array]) -> tuple[Any, None]:
            (state, check), (point, outputs, wanted) = before, told
            state = core.tell(program.goal, method, settings, state, point, outputs)
            check = check and checks.record(check, point, outputs)
            return select(wanted, (state, check), before), None

        told = points, outputs, now.batch.mask
        state, check = lax.scan(tell_one, (now.state, now.check), told)[0]
        nfev = now.nfev + now.batch.mask.sum(dtype=jnp.int32)
        following = ask_round(state, check, nfev, ask_next)
        if program.history:
            rows = jnp.where(now.batch.mask, serials, budget)
            # Feasibility is judged at the end, so until then the excess holds every output.
            new = whole, program.goal.merit(outputs), settings.outputs.worst(outputs)
            entries = zip(history, (*new, outputs[:, :limited]), strict=True)
            history = Trail(*(log.at[rows].set(new, mode="drop") for log, new in entries))
        return select(now.status == RunStatus.RUNNING, following, now), history

    state = core.init(method, settings)
    state = state._replace(memory=method.with_room(state.memory, budget))
    check = verdict.idle(method, settings, state) if isinstance(method, ConfirmedMethod) else None
    rows = budget if program.history else 0
    limited = len(settings.outputs.low) * isinstance(program.goal, ConstrainedValue)
    shapes = (rows, len(x0)), rows, rows, (rows, limited)
    blank = Trail(*(jnp.full(shape, jnp.nan, x0.dtype) for shape in shapes))
    last, history = lax.while_loop(
        lambda carry: in_any_lane(carry[0].status == RunStatus.RUNNING),
        turn,
        (ask_round(state, check, jnp.int32(0), ask_first), blank),
    )
    state, facts = last.state, last.state.of_search(settings).outputs
    excess = facts.excess(history.excess) if limited else history.violations
    history = history._replace(excess=excess)
    value = jnp.where(state.best_value < jnp.inf, state.best_value, jnp.nan)
    found = scale.to_user(state.best_point), value, state.best_outputs
    report, findings = method.report(state.memory, settings), None
    if isinstance(method, ConfirmedMethod) and last.check:
        findings = verdict.findings(method, last.check)
    violation = facts.worst(state.best_outputs)
    outcome = Outcome(*found, violation, last.nfev, state.steps, last.status, report, findings)
    return outcome, history if program.history else None


def _run(program: _LoopDefinition, *data: Any) -> tuple[Outcome, Trail | None]:
    """Under `vmap` a GPU takes the runs in step, and a CPU one after another.

    In step, every run waits for the slowest. And on a CPU two batched LAPACK calls that XLA starts
    together can deadlock, each waiting for a thread that the other holds.
    """
    loop = jax.jit(functools.partial(_loop, program))
    return (sequential_vmap(loop) if devices.facts().platform == "cpu" else loop)(*data)


_compiled_loop = compiled(_run, static=1, calls_user=True)
