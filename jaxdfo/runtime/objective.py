"""Call the user's function, check what it returns, and count the calls against the budget.

Every evaluation in the package goes through this module:

- `UserFunction` makes one call. It rebuilds x in the user's form, restores their precision, and
  checks the result into an `Evaluation`. It can be sent to another thread or process.
- `Objective` makes many calls, in turn or through the user's executor.
- `Log` keeps the evaluations, and knows how many more the budget allows.
"""

import contextlib
import functools
import math
import os
import queue
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.precision import is_traced


class TracedValueError(TypeError):
    """The function returned a tracer, so it is running inside the caller's `jit` or `vmap`."""


class Evaluation(NamedTuple):
    """What one call of the user's function gave."""

    outputs: np.ndarray  # (m,), or one NaN if the call raised an exception
    epsilon: float = 0.0  # This is their relative rounding error.
    error: str | None = None  # This is the text of an exception that was skipped.
    sizes: tuple[int, ...] = (1,)  # The outputs are made of parts of these sizes.


# A job is a serial number and a point. None means that there is no point until some call ends.
Job = tuple[int, np.ndarray] | None
# A receiver takes a serial number and its evaluation, and returns true if no more are wanted.
Receiver = Callable[[int, Evaluation], Any]

# These processes have made an `Objective`. A fork inherits its parent's entry and a spawned
# process does not, which is how a fork is recognised.
_callers: set[int] = set()


class Log:
    """The evaluations so far, and how many more the budget allows."""

    def __init__(self, layout: Layout, budget: int, outputs: int = 1) -> None:
        self._rows, self._n = np.empty((0, layout.size + outputs)), layout.size
        self.count, self.budget = 0, budget
        self.epsilon = layout.epsilon  # It grows if an output has a larger rounding error than x.

    @property
    def points(self) -> np.ndarray:
        return self._rows[: self.count, : self._n]

    @property
    def outputs(self) -> np.ndarray:
        return self._rows[: self.count, self._n :]

    @property
    def remaining(self) -> int:
        return self.budget - self.count

    def widen(self, outputs: int) -> None:
        """Make room for so many outputs. Only failures can have come before that was known."""
        extra = self._n + outputs - self._rows.shape[1]
        self._rows = np.pad(self._rows, [(0, 0), (0, extra)], constant_values=math.nan)

    def append(self, point: np.ndarray, evaluation: Evaluation) -> None:
        if self.count == len(self._rows):
            self._rows = np.pad(self._rows, [(0, self.count + 1), (0, 0)])
        self._rows[self.count] = np.append(point, evaluation.outputs)
        self.count, self.epsilon = self.count + 1, max(self.epsilon, evaluation.epsilon)


class UserFunction(NamedTuple):
    """`fun(x, *args)` of a flat vector, in a form that can be sent to another thread or process."""

    fun: Callable
    args: tuple
    layout: Layout
    # If there are several outputs, this takes a function that makes a fresh x, and what `fun`
    # returned. It gives the named parts of the outputs, such as the value and each constraint.
    split: Callable | None
    x64: bool
    skip_errors: bool
    keyed: bool  # The first of `args` is a JAX key, from which each call gets its own.
    caller: int  # This is the ID of the process that wants the values.

    def run(self, point: np.ndarray, serial: int = 0) -> Evaluation:
        """Evaluate at one point. `serial` numbers the call, and so chooses its random key."""
        with jax.enable_x64(self.x64), self._refusing_jax_in_fork():
            x, args = self.layout.unflatten(point), self._args(serial)
            try:
                returned = self._parts(point, self.fun(x, *args))
            except Exception as error:
                if not self.skip_errors or (self._is_forked and _is_refusal_of_jax(error)):
                    raise
                text = f"{type(error).__name__}: {error}"
                return Evaluation(np.full(1, math.nan), 0.0, text)
        if is_traced(returned):
            raise TracedValueError(
                "fun returned a JAX tracer: call this function outside jit, vmap and grad"
            )
        return read_parts(returned) if self.split else read_outputs(returned)

    def trace(self, point: jax.Array, serial: Any = 0) -> list[jax.Array]:
        """The parts of the outputs, as part of a JAX computation."""
        x, args = self.layout.unflatten(point), self._args(serial)
        try:
            returned = self.fun(x, *args)
        except TypeError as error:  # A Series cannot hold tracers, so try the labels in a dict.
            if not self.layout.labels or isinstance(error, jax.errors.JAXTypeError):
                raise
            returned = self.fun(dict(zip(self.layout.labels, x, strict=True)), *args)
        if self.split is None:
            return [_checked(returned, jnp)]
        return [_checked(part, jnp, name) for name, part in self._parts(point, returned).items()]

    def trace_or_call_back(self, point: jax.Array) -> jax.Array:
        """The traced value. If `fun` cannot be traced, the program calls it on the host."""

        def on_host(point: Any, *args: Any) -> np.ndarray:
            x, args = jax.tree.map(np.array, (self.layout.unflatten(point), args))
            return read_outputs(self.fun(x, *args)).outputs.astype(point.dtype)

        try:
            return self.trace(point)[0]
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            result = jax.ShapeDtypeStruct((1,), point.dtype)
            return jax.pure_callback(on_host, result, point, *self.args, vmap_method="sequential")

    def _parts(self, point: Any, returned: Any) -> Any:
        if self.split is None:
            return returned
        return self.split(lambda: self.layout.unflatten(point), returned)

    def _args(self, serial: Any) -> tuple:
        if not self.keyed:
            return self.args
        return jax.random.fold_in(self.args[0], serial), *self.args[1:]

    @property
    def _is_forked(self) -> bool:
        return self.caller != os.getpid() and self.caller in _callers

    @contextlib.contextmanager
    def _refusing_jax_in_fork(self) -> Iterator[None]:
        """In a fork, make any use of JAX an error. It has none of JAX's threads, and would hang."""
        if not self._is_forked:
            yield
            return
        try:
            with jax.transfer_guard("disallow_explicit"), jax.no_tracing(True):
                yield
        except Exception as error:
            if _is_refusal_of_jax(error):
                raise ValueError(
                    "JAX cannot run in a forked process, where it would hang: give the executor "
                    'mp_context=multiprocessing.get_context("spawn")'
                ) from None
            raise


def _is_refusal_of_jax(error: Exception) -> bool:
    signs = "no_tracing", "Disallowed"
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


class Objective:
    """Evaluates `fun(x, *args)` at flat float64 vectors, on this thread or through an executor.

    Create it before entering a float64 scope: `fun` runs in the precision mode of that moment.

    Attributes:
        count: The calls that have finished, failed ones included.
        last_error: The latest exception that `on_error="skip"` turned into NaN, as text.
    """

    def __init__(
        self,
        fun: Callable,
        layout: Layout,
        args: Any = (),
        *,
        split: Callable | None = None,
        executor: Any = None,
        on_error: str = "raise",
        key: Any = None,
    ) -> None:
        check_function(fun)
        if not (executor is None or hasattr(executor, "submit") or hasattr(executor, "map")):
            raise TypeError(
                f"executor={executor!r} has no submit method: pass a concurrent.futures executor"
            )
        skip_errors = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"
        x64 = jnp.result_type(float) == np.float64
        args = args if isinstance(args, tuple) else (args,)  # SciPy does the same.
        args = args if key is None else (_checked_key(key), *args)
        _callers.add(os.getpid())
        calling = x64, skip_errors, key is not None, os.getpid()
        self.function = UserFunction(fun, args, layout, split, *calling)
        self._executor = executor
        self.count = 0
        self.last_error: str | None = None

    def map(self, points: np.ndarray, log: Log, tick: Callable = lambda: None) -> np.ndarray:
        """The outputs at each row. They enter the log in that order, whichever came first."""
        found: dict[int, Evaluation] = {}

        def record(index: int, evaluation: Evaluation) -> None:
            found[index] = evaluation
            tick()

        self.stream(enumerate(points), record)
        for index, point in enumerate(points):
            log.append(point, found[index])
        return log.outputs[log.count - len(points) :].copy()

    def at(self, point: np.ndarray, serial: int = 0) -> Evaluation:
        """One evaluation, which enters no log."""
        found: dict[int, Evaluation] = {}
        self.stream([(serial, point)], found.__setitem__)
        return found[serial]

    def stream(self, jobs: Iterable[Job], record: Receiver) -> None:
        """Pass each evaluation to `record` as soon as it is known, on this thread.

        If one call raises, or `record` asks to stop, those that have not begun are cancelled, and
        those under way are awaited and recorded. An executor that has only `map` is given all the
        jobs at once, so `record` cannot stop it.
        """
        if self._executor is None:
            for serial, point in filter(None, jobs):
                if record(serial, self._count(self.function.run(point, serial))):
                    return
        elif hasattr(self._executor, "submit"):
            self._stream_futures(iter(jobs), record)
        else:
            listed = list(filter(None, jobs))
            outcomes = self._executor.map(self._unique_call(), listed)
            for (serial, _), outcome in zip(listed, outcomes, strict=True):
                record(serial, self._count(outcome))

    def _stream_futures(self, jobs: Iterator[Job], record: Receiver) -> None:
        futures: dict[int, Any] = {}
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        errors: list[Exception] = []

        def submit_all() -> None:
            for serial, point in iter(lambda: next(jobs, None), None):
                futures[serial] = self._executor.submit(self._unique_call(), (serial, point))
                futures[serial].add_done_callback(lambda _, serial=serial: finished.put(serial))

        def collect(serial: int) -> bool:
            """Record one finished call, and say whether to stop."""
            future = futures.pop(serial)
            if future.cancelled():
                errors.append(RuntimeError("the executor cancelled an evaluation"))
                return True
            try:
                outcome = future.result()
            except Exception as error:
                errors.append(error)
                return True
            return bool(record(serial, self._count(outcome)))

        def cancel_the_rest() -> None:
            nonlocal jobs
            jobs = iter(())
            for serial, future in list(futures.items()):
                if not future.done() and (future.cancel() or future.cancelled()):
                    del futures[serial]

        try:
            submit_all()
            while futures:
                if (serial := finished.get()) in futures and collect(serial):
                    cancel_the_rest()
                submit_all()
        except BaseException:  # After Ctrl-C, keep what has finished, and wait for nothing.
            cancel_the_rest()
            for serial, future in list(futures.items()):
                if future.done() and not future.cancelled() and future.exception() is None:
                    collect(serial)
            raise
        if errors:
            raise errors[0]

    def _unique_call(self) -> Callable:
        """The call, with a random tag. Dask would merge calls that look alike, even noisy ones."""
        return functools.partial(_run_job, uuid.uuid4().hex, self.function)

    def _count(self, evaluation: Evaluation) -> Evaluation:
        self.count += 1
        self.last_error = evaluation.error or self.last_error
        return evaluation


def _run_job(tag: str, function: UserFunction, job: tuple[int, np.ndarray]) -> Evaluation:
    return function.run(job[1], job[0])


def _checked_key(key: Any) -> Any:
    with contextlib.suppress(TypeError):
        if jax.random.key_data(key).ndim == 1:
            return key
    raise TypeError(f"key={key!r:.80} is not one JAX key: pass jax.random.key(seed)")


def check_function(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not callable: pass a function of x that returns a number")


def rounding_error(dtype: Any) -> float:
    """The relative rounding error of a value of this dtype, once it is converted to float64."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize < 8
    return float(jnp.finfo(dtype if narrow else np.float64).eps)


def read_outputs(returned: Any, source: str | None = None) -> Evaluation:
    """Check what a function returned: one number or, from a named `source`, any number of them."""
    if np.ma.is_masked(returned):
        returned = np.where(returned.mask, math.nan, returned.data.astype(float))
    array = _checked(returned, np, source)
    return Evaluation(array.astype(float), rounding_error(array.dtype), None, (len(array),))


def read_parts(parts: dict[str, Any]) -> Evaluation:
    outputs, epsilons, *_ = zip(*(read_outputs(p, name) for name, p in parts.items()), strict=True)
    return Evaluation(np.concatenate(outputs), max(epsilons), None, tuple(map(len, outputs)))


def _checked(returned: Any, library: Any, source: str | None = None) -> Any:
    """A vector of real numbers, which has one entry unless it has a named source."""
    name, wanted = (source, "real numbers") if source else ("fun", "one real number")
    refusal = f"{name} returned {{!r:.80}}: it must return {wanted}"
    try:
        array = library.asarray(returned)
    except (TypeError, ValueError):
        kind = ValueError if library is np else TypeError
        raise kind(refusal.format(returned)) from None
    if array.size != 1 and not source:
        raise ValueError(f"fun returned an array of shape {array.shape}: it must return one number")
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} returned a complex number: it must return a real one")
    is_numeric = jnp.issubdtype(array.dtype, jnp.number)
    is_numeric = is_numeric or library is not np
    if not (is_numeric or all(hasattr(v, "__float__") for v in array.ravel().tolist())):
        raise TypeError(refusal.format(returned))
    return array.ravel()
