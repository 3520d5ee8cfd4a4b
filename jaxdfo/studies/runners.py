"""Where the blocks run: on this machine's cores and devices, or on a Dask cluster."""

import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, Protocol

from jaxdfo.runtime import machine


class Runner(Protocol):
    # A block is long enough to hide its overhead, and short enough for a smooth progress bar.
    block_seconds: float

    def ask(self, function: Callable, *arguments: Any) -> Any:
        """Call a function where the blocks will run."""

    def workers(self, bytes_each: int) -> int: ...

    def map(self, function: Callable, tasks: Iterable, bytes_each: int) -> Generator:
        """The results in order."""


def runner_for(client: Any) -> Runner:
    return _Local() if client is None else _Cluster(client)


class _Local:
    block_seconds = 0.15

    def ask(self, function: Callable, *arguments: Any) -> Any:
        return function(*arguments)

    def workers(self, bytes_each: int) -> int:
        return machine.worker_count(bytes_each)

    def map(self, function: Callable, tasks: Iterable, bytes_each: int) -> Generator:
        return machine.on_devices(function, tasks, self.workers(bytes_each))


class _Cluster:
    """Dask places the blocks, and reruns those of a worker that dies."""

    block_seconds = 0.6
    # Workers may join at any time, as their jobs leave a queue.
    _RECOUNT_SECONDS = 5.0

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client={client!r} is not a dask.distributed.Client: pass one")
        self._client = client
        self._threads, self._recount = 1, 0.0

    def ask(self, function: Callable, *arguments: Any) -> Any:
        with _cluster_errors():
            return self._submit(function, *arguments).result()

    def workers(self, bytes_each: int = 0) -> int:
        if time.monotonic() >= self._recount:
            self._threads = max(1, sum(self._client.nthreads().values()))
            self._recount = time.monotonic() + self._RECOUNT_SECONDS
        return self._threads

    def map(self, function: Callable, tasks: Iterable, bytes_each: int) -> Generator:
        with _cluster_errors():
            yield from machine.in_order(lambda t: self._submit(function, t), tasks, self.workers)

    def _submit(self, function: Callable, *arguments: Any) -> Any:
        return self._client.submit(_DaskTask(function, arguments), pure=False)


class _DaskTask:
    """Opaque to Dask, which would otherwise search the arguments for tasks of its own."""

    def __init__(self, function: Callable, arguments: tuple) -> None:
        self.function, self.arguments, self.__name__ = function, arguments, function.__name__

    def __call__(self) -> Any:
        with machine.as_worker():
            return self.function(*self.arguments)


@contextlib.contextmanager
def _cluster_errors() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker as error:
        raise ConnectionError(
            "several Dask workers died on the same task: check that each has this version of "
            "jaxdfo and enough memory, then run again"
        ) from error
    except (concurrent.futures.CancelledError, ClosedClientError) as error:
        raise ConnectionError("the Dask scheduler went away: restart it, and run again") from error
