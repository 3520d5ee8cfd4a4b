"""The one gate through which the user's function is called, checked and counted."""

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

# Takes a point's index and its value. A true result means that no more values are wanted.
Record = Callable[[int, float], Any]


class TracedValueError(TypeError):
    """The function returned a tracer, so it is running inside the caller's `jit` or `vmap`."""


class Evaluation(NamedTuple):
    value: float
    epsilon: float
    error: str | None = None


class UserFunction(NamedTuple):
    """One evaluation, in a form that can be sent to another thread or process."""

    fun: Callable
    args: tuple
    layout: Layout
    x64: bool
    skip_errors: bool

    def run(self, point: np.ndarray) -> Evaluation:
        with jax.enable_x64(self.x64):
            x = self.layout.unflatten(point)
            try:
                value = self.fun(x, *self.args)
            except Exception as error:
                if not self.skip_errors:
                    raise
                return Evaluation(math.nan, 0.0, f"{type(error).__name__}: {error}")
        if is_traced(value):
            raise TracedValueError(
                "fun returned a JAX tracer: call this function outside jit, vmap and grad"
            )
        return Evaluation(*read_value(value))


class Objective:
    """`fun(x, *args)` as a function of flat float64 vectors.

    Create it before entering a float64 scope: `fun` runs in the precision mode of that moment.

    Attributes:
        count: The calls that have finished, failed ones included.
        epsilon: The relative rounding error of x, or of the values so far if that is larger.
        last_error: The latest exception that `on_error="skip"` turned into NaN, as text.
    """

    def __init__(
        self,
        fun: Callable,
        layout: Layout,
        args: Any = (),
        *,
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
        self._call = UserFunction(fun, as_arguments(args), layout, x64, skip_errors)
        self._executor = executor
        self.count = 0
        self.epsilon = layout.epsilon
        self.last_error: str | None = None

    def __call__(self, point: np.ndarray) -> float:
        """One value, computed on this thread."""
        return self._count(self._call.run(point))

    def map(self, points: np.ndarray) -> np.ndarray:
        """The value at each row, through the executor if there is one."""
        values = np.empty(len(points))
        self.stream(points, values.__setitem__)
        return values

    def stream(self, points: np.ndarray, record: Record) -> None:
        """Pass each value to `record` as soon as it is known, on this thread.

        If one call raises, or `record` asks to stop, those that have not begun are cancelled, and
        those under way are awaited and recorded.
        """
        if self._executor is None:
            for index, point in enumerate(points):
                if record(index, self(point)):
                    return
        elif hasattr(self._executor, "submit"):
            self._stream_futures(points, record)
        else:
            for index, outcome in enumerate(self._executor.map(self._call.run, list(points))):
                record(index, self._count(outcome))

    def _stream_futures(self, points: np.ndarray, record: Record) -> None:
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
                futures[index] = self._executor.submit(self._call.run, point)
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

    def _count(self, outcome: Evaluation) -> float:
        self.count += 1
        self.epsilon = max(self.epsilon, outcome.epsilon)
        self.last_error = outcome.error or self.last_error
        return outcome.value


def check_function(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not callable: pass a function of x that returns a number")


def as_arguments(args: Any) -> tuple:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def check_value(shape: tuple[int, ...], dtype: Any) -> None:
    if math.prod(shape) != 1:
        raise ValueError(f"fun returned an array of shape {shape}: it must return one number")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("fun returned a complex number: it must return a real one")


def rounding_error(dtype: Any) -> float:
    """Of one value of this dtype, once it has been converted to float64."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize < 8
    return float(jnp.finfo(dtype if narrow else np.float64).eps)


def read_value(value: Any) -> tuple[float, float]:
    """What the function returned as a float, and its relative rounding error."""
    refusal = "fun returned {!r:.80}: it must return one real number"
    try:
        array = np.asarray(math.nan if np.ma.is_masked(value) else value)
    except ValueError:
        raise ValueError(refusal.format(value)) from None
    check_value(array.shape, array.dtype)
    number = array.item()
    if not hasattr(number, "__float__"):
        raise TypeError(refusal.format(value))
    return float(number), rounding_error(array.dtype)
