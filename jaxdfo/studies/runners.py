"""Where a study runs: on this machine's cores and devices, or on a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import socket
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple

from jaxdfo.runtime import checks, machine, workers
from jaxdfo.runtime.processes import Processes
from jaxdfo.studies.design import trials
from jaxdfo.version import VERSION


class Runner:
    """Runs blocks on this machine."""

    # A block is long enough to hide its overhead, and short enough for a smooth progress bar.
    block_seconds = 0.3

    def __init__(self) -> None:
        self.processes = Processes(machine.cores())

    def ask(self, function: Callable, *arguments: Any) -> Any:
        """Call a function where the blocks will run."""
        return function(*arguments)

    def worker_count(self, bytes_each: int) -> int:
        return workers.worker_count(bytes_each)

    def map(self, function: Callable, tasks: Iterable, bytes_each: int) -> Generator:
        """Call the function on each task, and give the results in order."""
        return workers.on_devices(function, tasks, self.worker_count(bytes_each))

    def map_with_processes(self, function: Callable, tasks: Iterable, bytes_each: int) -> Generator:
        """The same for the user's plain solver, which holds Python's lock.

        The function is also given `call`, which runs that solver in a process on each core.
        """
        function = functools.partial(function, call=self.processes)
        return workers.on_devices(function, tasks, machine.cores())


class _Cluster(Runner):
    """Dask places the blocks, and reruns those of a worker that dies."""

    block_seconds = 0.6
    # Workers may join at any time, as their jobs leave a queue.
    _RECOUNT_SECONDS = 5.0

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client={client!r} is not a dask.distributed.Client: pass one")
        super().__init__()
        self._client, self._digest = client, trials.digest_of_trials()
        self._threads, self._recount = 1, 0.0

    def ask(self, function: Callable, *arguments: Any) -> Any:
        with _cluster_errors():
            return self._submit(function, *arguments).result()

    def worker_count(self, bytes_each: int = 0) -> int:
        if time.monotonic() >= self._recount:
            self._threads = max(1, sum(self._client.nthreads().values()))
            self._recount = time.monotonic() + self._RECOUNT_SECONDS
        return self._threads

    def map(self, function: Callable, tasks: Iterable, bytes_each: int) -> Generator:
        with _cluster_errors():
            submit = functools.partial(self._submit, function)
            yield from workers.in_order(submit, tasks, self.worker_count)

    # Dask's workers are processes already.
    map_with_processes = map

    def _submit(self, function: Callable, *arguments: Any) -> Any:
        return self._client.submit(_DaskTask(function, arguments, self._digest), pure=False)


class _DaskTask:
    """A call that first makes sure that its worker draws the same trials as the client.

    It also hides its arguments from Dask, which would search them for tasks of its own.
    """

    def __init__(self, function: Callable, arguments: tuple, digest: int) -> None:
        self.digest, self.version = digest, VERSION
        self.function, self.arguments, self.__name__ = function, arguments, function.__name__

    def __call__(self) -> Any:
        if trials.digest_of_trials() != self.digest:
            raise ValueError(
                f"a Dask worker on {socket.gethostname()} has jaxdfo {VERSION}, which draws other "
                f"trials than this one, {self.version}: install the same jaxdfo on every worker"
            )
        with workers.as_worker():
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
    except ImportError as error:
        raise ValueError(
            f"a Dask worker cannot load its task ({error}): install jaxdfo {VERSION}, and the "
            "modules of your own functions, on each"
        ) from error
    except (concurrent.futures.CancelledError, ClosedClientError) as error:
        raise ConnectionError("the Dask scheduler went away: restart it, and run again") from error


PRECISIONS = ("float32", "float64")


class Execution(NamedTuple):
    """The choices that change no count."""

    runner: Runner
    precision: str
    progress: bool | None

    @classmethod
    def checked(cls, client: Any, precision: Any, progress: bool | None) -> "Execution":
        runner = Runner() if client is None else _Cluster(client)
        return cls(runner, checks.choice("precision", precision, PRECISIONS), progress)
