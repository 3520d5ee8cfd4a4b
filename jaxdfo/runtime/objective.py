"""The one gate through which the user's function is called and checked, and the one budget."""

import math
import queue
from collections.abc import Callable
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

    outputs: np.ndarray  # (m,); NaN if the call raised
    epsilon: float = 0.0  # their relative rounding error
    error: str | None = None  # the exception that was skipped


# Takes a point's index and its evaluation. A true result means that no more are wanted.
Receiver = Callable[[int, Evaluation], Any]


class Log:
    """The evaluations so far, and how many more the budget allows."""

    def __init__(self, layout: Layout, budget: int, outputs: int = 1) -> None:
        self._rows, self._n = np.empty((0, layout.size + outputs)), layout.size
        self.count, self.budget = 0, budget
        self.epsilon = layout.epsilon  # of x, or of the outputs so far if that is larger

    @property
    def points(self) -> np.ndarray:
        return self._rows[: self.count, : self._n]

    @property
    def outputs(self) -> np.ndarray:
        return self._rows[: self.count, self._n :]

    @property
    def remaining(self) -> int:
        return self.budget - self.count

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
    outputs: int
    x64: bool
    skip_errors: bool

    def run(self, point: np.ndarray) -> Evaluation:
        with jax.enable_x64(self.x64):
            x = self.layout.unflatten(point)
            try:
                returned = self.fun(x, *self.args)
            except Exception as error:
                if not self.skip_errors:
                    raise
                text = f"{type(error).__name__}: {error}"
                return Evaluation(np.full(self.outputs, math.nan), 0.0, text)
        if is_traced(returned):
            raise TracedValueError(
                "fun returned a JAX tracer: call this function outside jit, vmap and grad"
            )
        return read_outputs(returned, self.outputs)

    def trace(self, point: jax.Array) -> jax.Array:
        """The outputs, as part of a JAX computation."""
        return _checked(self.fun(self.layout.unflatten(point), *self.args), self.outputs, jnp)

    def trace_or_call_back(self, point: jax.Array) -> jax.Array:
        """NumPy code cannot be traced, so then the compiled program calls it on the host."""

        def on_host(point: Any, *args: Any) -> np.ndarray:
            x, args = jax.tree.map(np.array, (self.layout.unflatten(point), args))
            return read_outputs(self.fun(x, *args), self.outputs).outputs.astype(point.dtype)

        try:
            return self.trace(point)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            result = jax.ShapeDtypeStruct((self.outputs,), point.dtype)
            return jax.pure_callback(on_host, result, point, *self.args, vmap_method="sequential")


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
        outputs: int = 1,
        executor: Any = None,
        on_error: str = "raise",
    ) -> None:
        check_function(fun)
        if not (executor is None or hasattr(executor, "submit") or hasattr(executor, "map")):
            raise TypeError(
                f"executor={executor!r} has no submit method: pass a concurrent.futures executor"
            )
        skip_errors = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"
        x64 = jnp.result_type(float) == np.float64
        args = args if isinstance(args, tuple) else (args,)  # as in SciPy
        self.function = UserFunction(fun, args, layout, outputs, x64, skip_errors)
        self._executor = executor
        self.count = 0
        self.last_error: str | None = None

    def map(self, points: np.ndarray, log: Log) -> np.ndarray:
        """The outputs at each row. They enter the log in that order, whichever came first."""
        found: dict[int, Evaluation] = {}
        self.stream(points, found.__setitem__)
        for index, point in enumerate(points):
            log.append(point, found[index])
        return log.outputs[log.count - len(points) :].copy()

    def stream(self, points: np.ndarray, record: Receiver) -> None:
        """Pass each evaluation to `record` as soon as it is known, on this thread.

        If one call raises, or `record` asks to stop, those that have not begun are cancelled, and
        those under way are awaited and recorded.
        """
        if self._executor is None:
            for index, point in enumerate(points):
                if record(index, self._count(self.function.run(point))):
                    return
        elif hasattr(self._executor, "submit"):
            self._stream_futures(points, record)
        else:
            for index, outcome in enumerate(self._executor.map(self.function.run, list(points))):
                record(index, self._count(outcome))

    def _stream_futures(self, points: np.ndarray, record: Receiver) -> None:
        futures: dict[int, Any] = {}
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        errors: list[Exception] = []

        def collect(index: int) -> bool:
            """Record one finished call, and say whether to stop."""
            future = futures.pop(index)
            if future.cancelled():
                errors.append(RuntimeError("the executor cancelled an evaluation"))
                return True
            try:
                outcome = future.result()
            except Exception as error:
                errors.append(error)
                return True
            return bool(record(index, self._count(outcome)))

        def cancel_the_rest() -> None:
            for index, future in list(futures.items()):
                if not future.done() and (future.cancel() or future.cancelled()):
                    del futures[index]

        try:
            for index, point in enumerate(points):
                futures[index] = self._executor.submit(self.function.run, point)
                futures[index].add_done_callback(lambda _, index=index: finished.put(index))
            while futures:
                if (index := finished.get()) in futures and collect(index):
                    cancel_the_rest()
        except BaseException:  # such as Ctrl-C: keep what has finished, and wait for nothing
            cancel_the_rest()
            for index, future in list(futures.items()):
                if future.done() and not future.cancelled() and future.exception() is None:
                    collect(index)
            raise
        if errors:
            raise errors[0]

    def _count(self, evaluation: Evaluation) -> Evaluation:
        self.count += 1
        self.last_error = evaluation.error or self.last_error
        return evaluation


def check_function(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not callable: pass a function of x that returns a number")


def rounding_error(dtype: Any) -> float:
    """Of one value of this dtype, once it has been converted to float64."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize < 8
    return float(jnp.finfo(dtype if narrow else np.float64).eps)


def read_outputs(returned: Any, count: int = 1) -> Evaluation:
    if np.ma.is_masked(returned):
        returned = np.where(returned.mask, math.nan, returned.data.astype(float))
    array = _checked(returned, count, np)
    return Evaluation(np.array(list(map(float, array.tolist()))), rounding_error(array.dtype))


def _checked(returned: Any, count: int, library: Any) -> Any:
    """As a vector of `count` real numbers."""
    wanted = "one number" if count == 1 else f"{count} numbers"
    refusal = f"fun returned {{!r:.80}}: it must return {wanted.replace(' ', ' real ')}"
    try:
        array = library.asarray(returned)
    except (TypeError, ValueError):
        kind = ValueError if library is np else TypeError
        raise kind(refusal.format(returned)) from None
    if array.size != count:
        raise ValueError(f"fun returned an array of shape {array.shape}: it must return {wanted}")
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError("fun returned a complex number: it must return a real one")
    if library is np and not all(hasattr(item, "__float__") for item in array.ravel().tolist()):
        raise TypeError(refusal.format(returned))
    return array.ravel()
