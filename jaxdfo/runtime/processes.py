"""Run a plain Python function of the user's on every core, in worker processes.

The first calls run in the caller's process. Only once they have taken a while are workers started,
which load neither JAX nor our kernels. A function that cannot be sent to them stays where it is.
"""

import contextlib
import multiprocessing
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Work that ends sooner than this stays in the caller's process, where a debugger can reach it.
_BRIEF_SECONDS = 0.15
# A worker ends after this long without work, so that none outlives a caller who was killed.
_IDLE_SECONDS = 20
_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_ENVIRONMENT["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


class Calls(NamedTuple):
    """The arrays that a function returned, up to its first failure."""

    results: list[np.ndarray]
    failure: str | None = None
    trace: str = ""


def call_each(function: Callable, calls: Sequence[tuple], x64: bool, named: dict) -> Calls:
    """Call the function with each tuple and the `named` arguments, in the user's precision."""
    results = []
    jax = sys.modules.get("jax")
    with jax.enable_x64(x64) if jax else contextlib.nullcontext():
        for arguments in calls:
            try:
                results.append(np.array(function(*arguments, **named)))
            except (Exception, SystemExit) as error:
                return Calls(results, f"raised {error!r}", traceback.format_exc())
    return Calls(results)


class Processes:
    """Does `call_each` for several threads at once. The function need not be safe for threads."""

    def __init__(self, count: int) -> None:
        self._count, self._lock, self._spent = count, threading.Lock(), 0.0
        self._pool: Any = None
        self._pickled, self._is_serial = b"", count == 1 or multiprocessing.current_process().daemon

    def __call__(self, function: Callable, calls: Sequence[tuple], x64: bool, named: dict) -> Calls:
        from loky import BrokenProcessPool

        with self._lock:
            if self._pool is None and not self._is_serial and self._spent > _BRIEF_SECONDS:
                self._start(function)
            if self._pool is None or self._is_serial:
                began, found = time.monotonic(), call_each(function, calls, x64, named)
                self._spent += time.monotonic() - began
                return found
        try:
            answer = self._pool.submit(_in_worker, self._pickled, calls, x64, named).result()
        except BrokenProcessPool:
            return Calls([], "lost its process, to a crash or a lack of memory,")
        if isinstance(answer, Calls):
            return answer
        with self._lock:
            self._fall_back(answer)
        return self(function, calls, x64, named)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    def _start(self, function: Callable) -> None:
        import loky
        from loky.backend.reduction import dumps

        try:
            self._pickled = bytes(dumps(function))
        except Exception as error:  # Any object that the function holds may raise any error.
            return self._fall_back(repr(error))
        ignore = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
        self._pool = loky.ProcessPoolExecutor(
            self._count, timeout=_IDLE_SECONDS, env=_ENVIRONMENT, **ignore
        )

    def _fall_back(self, cause: str) -> None:
        if not self._is_serial:
            self._is_serial = True
            message = f"The solver cannot be sent to other processes ({cause}), so it has one core."
            warnings.warn(message, stacklevel=1)


_loaded: dict[bytes, Callable] = {}


def _in_worker(pickled: bytes, calls: Sequence[tuple], x64: bool, named: dict) -> Calls | str:
    """The calls, or a text that says why the function could not be loaded.

    Ctrl-C is heeded only during the calls, so that it ends them and not the worker.
    """
    try:
        function = _loaded.get(pickled) or _loaded.setdefault(pickled, pickle.loads(pickled))
    except Exception as error:
        return repr(error)
    ignoring = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return call_each(function, calls, x64, named)
    finally:
        signal.signal(signal.SIGINT, ignoring)
