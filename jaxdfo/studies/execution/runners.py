"""Run the trials that a study lacks, on this machine's cores and devices or on a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import os
import socket
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxdfo.runtime import checks, machine, workers
from jaxdfo.runtime.display import progress_bar
from jaxdfo.runtime.processes import Processes
from jaxdfo.studies.design import trials
from jaxdfo.studies.design.experiment import Cell, Experiment, Grid, Tally
from jaxdfo.studies.execution import identity, own_solver, planning
from jaxdfo.studies.execution.judging import judge, tally_of
from jaxdfo.studies.execution.walking import NestedBlock, walk
from jaxdfo.studies.store.formats import Record
from jaxdfo.studies.store.ledger import Ledger, open_ledger
from jaxdfo.studies.store.thresholds import Layer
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
        """The results in order."""
        return workers.on_devices(function, tasks, self.worker_count(bytes_each))

    def map_plain(self, blocks: Iterable[own_solver.SolverBlock], bytes_each: int) -> Generator:
        """Likewise for a solver that holds Python's lock: a thread feeds each of its processes."""
        solve = functools.partial(own_solver.solve, call=self.processes)
        return workers.on_devices(solve, blocks, machine.cores())


class _Cluster(Runner):
    """Dask places the blocks, and reruns those of a worker that dies."""

    block_seconds = 0.6
    # Workers may join at any time, as their jobs leave a queue.
    _RECOUNT_SECONDS = 5.0

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client={client!r} is not a dask.distributed.Client: pass one")
        super().__init__()
        self._client, self._fingerprint = client, trials.fingerprint()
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
            yield from workers.in_order(
                lambda t: self._submit(function, t), tasks, self.worker_count
            )

    def map_plain(self, blocks: Iterable[own_solver.SolverBlock], bytes_each: int) -> Generator:
        return self.map(own_solver.solve, blocks, bytes_each)

    def _submit(self, function: Callable, *arguments: Any) -> Any:
        return self._client.submit(_DaskTask(function, arguments, self._fingerprint), pure=False)


class _DaskTask:
    """Opaque to Dask, which would otherwise search the arguments for tasks of its own."""

    def __init__(self, function: Callable, arguments: tuple, fingerprint: int) -> None:
        self.fingerprint, self.version = fingerprint, VERSION
        self.function, self.arguments, self.__name__ = function, arguments, function.__name__

    def __call__(self) -> Any:
        if trials.fingerprint() != self.fingerprint:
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
# Blocks per worker in a short run, so that none is left alone with the tail.
_FEWEST_BLOCKS = 4


class Execution(NamedTuple):
    """The choices that change no count."""

    runner: Runner
    precision: str
    progress: bool | None

    @classmethod
    def checked(cls, client: Any, precision: Any, progress: bool | None) -> "Execution":
        runner = Runner() if client is None else _Cluster(client)
        return cls(runner, checks.choice("precision", precision, PRECISIONS), progress)


@contextlib.contextmanager
def open_study(
    experiment: Experiment, out: str | os.PathLike | None, execution: Execution, as_study: Callable
) -> Iterator[Ledger]:
    """As `open_ledger`, once the stored trials have proved to be those of the user's functions."""

    def rerun(targets: Mapping[Cell, int]) -> Mapping[Cell, Tally]:
        run_trials(fresh := Ledger(Record(experiment, {}, {}), None), targets, execution)
        return fresh.tallies

    def check(record: Record) -> None:
        with workers.as_worker() if experiment.solver else contextlib.nullcontext():
            difference = identity.difference(record, rerun)
        if difference:
            raise ValueError(f"{out} holds another study, since {difference}: use another folder")

    with (
        contextlib.closing(execution.runner.processes),
        open_ledger(experiment, out, as_study, check) as ledger,
    ):
        if not (experiment.nested or ledger.record().witnesses):  # format 1 has none
            cells = (cell for cell in ledger.tallies if not planning.is_hopeless(experiment, cell))
            runs = {cell: range(ledger.tallies[cell].trials) for cell in cells}
            ledger.witness(identity.first_witnesses(experiment, runs))
        yield ledger


def run_trials(ledger: Ledger, targets: Mapping[Cell, int], execution: Execution) -> None:
    """Bring each cell up to its number of trials."""
    experiment, runner, wanted = ledger.experiment, execution.runner, {}
    for cell, target in targets.items():
        missing = range(ledger.tallies.setdefault(cell, Tally()).trials, target)
        if planning.is_hopeless(experiment, cell):
            ledger.add(cell, Tally(trials=len(missing)))
        else:
            wanted[cell] = missing
    ledger.save(if_due=True)
    total = sum(map(len, wanted.values()))
    if total == 0:
        return
    if experiment.solver:
        return _run_own_solver(ledger, wanted, execution)

    ledger.witness(identity.first_witnesses(experiment, wanted))
    shapes = planning.choose_shapes(experiment, list(wanted))
    largest = planning.covering_shape(experiment, list(wanted))
    memory = planning.trial_bytes(experiment, largest)
    share = -(-total // (_FEWEST_BLOCKS * runner.worker_count(memory)))
    limits = execution.precision, runner.block_seconds, share
    sizes = {shape: runner.ask(planning.block_size, experiment, shape, *limits) for shape in shapes}
    blocks = (
        planning.Block(experiment, execution.precision, shape, largest, segments, total)
        for shape, segments in planning.cut(shapes, wanted, sizes)
    )
    # The bar moves by cost, not by count, or its estimate would assume that all trials are alike.
    cost = {c: planning.trial_seconds(experiment, s) for s, cells in shapes.items() for c in cells}
    bar = _bar(execution, total, sum(cost[cell] * len(run) for cell, run in wanted.items()))
    with bar, contextlib.closing(runner.map(judge, blocks, memory)) as outcomes:
        for outcome in outcomes:
            for cell, tally in outcome:
                ledger.add(cell, tally)
                bar.update(cost[cell] * tally.trials)
            ledger.save(if_due=True)


def _run_own_solver(ledger: Ledger, wanted: Mapping[Cell, range], execution: Execution) -> None:
    """After a failure the blocks under way are still counted, unless they would leave a gap."""
    experiment, runner, failure = ledger.experiment, execution.runner, None
    shape = planning.covering_shape(experiment, list(wanted))
    memory, total = planning.trial_bytes(experiment, shape), sum(map(len, wanted.values()))
    if own_solver.is_jitted(experiment):
        batch = runner.ask(own_solver.batch_size, experiment, shape.rows)
        results = runner.map(
            own_solver.solve, blocks := own_solver.Blocks(experiment, wanted, batch), memory
        )
    else:
        results = runner.map_plain(blocks := own_solver.Blocks(experiment, wanted, 1), memory)
    with _bar(execution, total, total) as bar, contextlib.closing(results):
        for solved in results:
            blocks.learn(solved)
            (cell, run), failure = solved.segment, failure or solved.failure
            if run.start == (before := ledger.tallies[cell]).trials:
                ledger.witness(identity.solver_witnesses(experiment, solved, before))
                ledger.add(cell, tally_of(experiment, solved.measured))
                bar.update(len(run))
            ledger.save(if_due=True)
    if failure:
        raise failure


def run_nested(ledger: Ledger, grid: Grid, target: int, execution: Execution) -> Layer:
    """Bring a nested study up to this many trials on this grid. Returns where they are kept."""
    experiment, runner, layer = ledger.experiment, execution.runner, ledger.layer(grid, target)
    grid, missing = layer.grid, range(layer.trials, target)
    ledger.save(if_due=True)
    if not missing:
        return layer
    ledger.witness(
        identity.first_witnesses(experiment, {Cell(*(axis[-1] for axis in grid)): missing})
    )
    shape = planning.nested_shape(experiment, grid, grid.samples[-1])
    memory = planning.nested_bytes(experiment, grid, shape)
    share = -(-len(missing) // (_FEWEST_BLOCKS * runner.worker_count(memory)))
    size = runner.ask(planning.nested_block_size, experiment, grid, runner.block_seconds, share)
    blocks = (
        NestedBlock(
            experiment, execution.precision, grid, missing[first : first + size], len(missing)
        )
        for first in range(0, len(missing), size)
    )
    bar = _bar(execution, len(missing), len(missing))
    with bar, contextlib.closing(runner.map(walk, blocks, memory)) as outcomes:
        for stairs in outcomes:
            layer.append(stairs)
            bar.update(len(stairs.thresholds))
            ledger.save(if_due=True)
    return layer


def _bar(execution: Execution, count: int, cost: float) -> Any:
    return progress_bar(
        execution.progress,
        total=1.000001 * cost,
        desc=f"{count:,} trials",
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left",
        smoothing=0.05,
    )
