"""`jaxdfo minimize`."""

import argparse
import contextlib
import math
import shlex
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.output import check_outputs
from jaxdfo.cli.program import Program, ProgramError
from jaxdfo.cli.table.reader import read_table
from jaxdfo.kernels.optimizer.method import RunStatus
from jaxdfo.optimize.checkpoint import Identified
from jaxdfo.optimize.result import Result
from jaxdfo.runtime.display import save_plot
from jaxdfo.runtime.files import as_path

_MOST_FAILURES_SHOWN = 10
_SECONDS_BETWEEN_TABLES = 2.0


def run(arguments: argparse.Namespace) -> int:
    options = _options(arguments)
    check_outputs(arguments, ["checkpoint", "history", "plot", "interactions"], ["sparsity"])
    program, table = Program(arguments.program, arguments.timeout), _LiveTable(arguments.history)
    low, high = np.array(options["bounds"] or [[None, None]], float).T
    runs = _ReportedProgram(program, np.fmin(np.fmax(arguments.x0, low), high))
    try:
        with _workers(arguments.jobs, program) as executor:
            options |= {"executor": executor, "callback": table.update, "progress": None}
            result = jaxdfo.minimize(runs, arguments.x0, **options)
    except KeyboardInterrupt:
        table.write()
        raise KeyboardInterrupt(_how_to_go_on(arguments.checkpoint, table.latest)) from None
    if result.status == RunStatus.FAILED_START:
        reason = runs.failure_at_start or "it gave no finite value"
        raise ValueError(f"the program failed at --x0: {reason}")
    (_print_json if arguments.json else _print_text)(result)
    table.latest = result
    table.write()
    for path, draw in (
        (arguments.plot, result.plot),
        (arguments.interactions, result.plot_interactions),
    ):
        if path is not None:
            save_plot(draw, path)
    return 0 if result.success or result.status == RunStatus.BUDGET else 1


def _options(given: argparse.Namespace) -> dict[str, Any]:
    n = len(given.x0)
    for name in ("bounds", "radius"):
        value = getattr(given, name)
        if isinstance(value, list) and len(value) not in (1, n):
            raise ValueError(f"--{name} has {len(value)} entries and --x0 has {n}: give 1, or {n}")
    same = "method", "radius", "noise", "max_evals", "target", "min_radius", "gtol", "checkpoint"
    return {name: getattr(given, name) for name in same} | {
        "bounds": given.bounds and given.bounds * (n // len(given.bounds)),
        "sparsity": given.sparsity and read_table(given.sparsity).numbers,
        "batch_size": given.batch_size or given.jobs,
    }


@contextlib.contextmanager
def _workers(jobs: int, program: Program) -> Iterator[ThreadPoolExecutor | None]:
    """Threads to wait on the runs. A request to end, as a scheduler sends, acts like Ctrl-C."""
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # One that is ignored, as under nohup, stays so.
    endings = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    with contextlib.ExitStack() as stack:
        executor = stack.enter_context(ThreadPoolExecutor(jobs)) if jobs > 1 else None
        stack.callback(program.stop)
        for number in endings:
            signal.signal(number, signal.default_int_handler)
            stack.callback(signal.signal, number, signal.SIG_DFL)
        yield executor


class _ReportedProgram(Identified):
    """The program, with each failure reported and turned into NaN."""

    def __init__(self, program: Program, x0: np.ndarray) -> None:
        self._program, self._x0, self._failures = program, x0, 0
        self.identity = f"the command {shlex.join(program.command)}"
        self.failure_at_start: str | None = None

    def __call__(self, x: np.ndarray) -> float:
        try:
            return self._program(x)
        except ProgramError as error:
            if (x == self._x0).all():
                self.failure_at_start = str(error)
            elif not (self._program.stopped or self.failure_at_start):
                self._report(x, error)
            return math.nan

    def _report(self, x: np.ndarray, error: ProgramError) -> None:
        self._failures += 1
        if self._failures <= _MOST_FAILURES_SHOWN:
            more = " Further failures are only counted." * (self._failures == _MOST_FAILURES_SHOWN)
            output.note(f"jaxdfo: the run at {_listed(x, '{:.6g}')} failed: {error}.{more}")


class _LiveTable:
    """The history as CSV, kept up to date while the run goes on."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._written = path, -math.inf
        self.latest: Result | None = None

    def update(self, result: Result) -> None:
        if math.isfinite(result.fun):
            self.latest = result
        if time.monotonic() - self._written > _SECONDS_BETWEEN_TABLES:
            self.write()

    def write(self) -> None:
        if self._path is None or self.latest is None:
            return
        points, values = self.latest.history
        header = [*(f"x{index}" for index in range(points.shape[1])), "value"]
        rows = [header, *np.column_stack([points, values])]
        output.write_csv(as_path("--history", self._path), rows)
        self._written = time.monotonic()


def _listed(numbers: np.ndarray, style: str = "{!r}") -> str:
    return ",".join(map(style.format, numbers.tolist()))


def _how_to_go_on(checkpoint: Path | None, latest: Result | None) -> str:
    best = "" if latest is None else f"The best value was {latest.fun} at {_listed(latest.x)}. "
    if checkpoint is None:
        return f"{best}With --checkpoint, a run can be resumed."
    return f"{best}The same command carries on from {checkpoint}."


def _failed(result: Result) -> int:
    return int(np.count_nonzero(~np.isfinite(result.history.values)))


def _print_json(result: Result) -> None:
    fields: dict[str, Any] = dict(zip(result._fields[:6], result, strict=False))
    pairs = np.argwhere(np.triu(result.interactions, 1))
    output.print_json(
        fields | {"message": result.message, "failed": _failed(result), "interactions": pairs}
    )


def _print_text(result: Result) -> None:
    print(result.message.replace("max_evals", "--max-evals"))
    failed = f" ({_failed(result):,} failed)" if _failed(result) else ""
    rows = [
        ["value", result.fun],
        ["x", _listed(result.x)],
        ["evaluations", f"{result.nfev:,}{failed}"],
    ]
    output.print_table(rows, text_columns=2)
