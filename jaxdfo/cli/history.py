"""The table of runs that `jaxdfo minimize --history` keeps, which never replaces another run's."""

import contextlib
import csv
import io
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.cli import output
from jaxdfo.cli.program.rounding import Rounding
from jaxdfo.optimize import checkpoint
from jaxdfo.runtime import files
from jaxdfo.runtime.locks import exclusively
from jaxdfo.runtime.text import decode, separator

_SECONDS_BETWEEN_WRITES = 2.0


def value_name(result: Any) -> str:
    return "cost" if hasattr(result, "cost") else "value"


class HistoryTable:
    """The history as CSV, kept up to date while the run goes on. With no path it does nothing."""

    def __init__(self, path: Path | None, names: list[str], rounding: Rounding) -> None:
        if path and files.is_stream(path):
            raise ValueError(f"--history {path} is rewritten as runs end: give an ordinary file")
        self._path = path and files.as_path("--history", path)
        self._names, self._rounding, self._written = names, rounding, -math.inf

    @contextlib.contextmanager
    def claimed(self, checkpoint_path: Path | None) -> Iterator[None]:
        """Take the file, if it is new or holds only runs that the checkpoint holds too."""
        if (path := self._path) is None:
            yield
            return
        with exclusively(path.with_name(f".{path.name}.lock"), f"--history {path}"):
            runs = _stored_runs(checkpoint_path, self._rounding) if path.exists() else None
            if runs is not None and not self._holds_only(path, runs):
                raise ValueError(
                    f"--history {path} holds another run, or other data. It was left untouched: "
                    "choose another file, or delete that one"
                )
            yield

    def update(self, result: Any) -> None:
        if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
            self.write(result)

    def write(self, result: Any) -> None:
        if self._path is None or not np.isfinite(result.history.values).any():
            return
        points, *columns = result.history[:3]
        header = [*self._names, *[value_name(result), "violation"][: len(columns)]]
        rows = np.column_stack([self._rounding.as_run(points), *columns])
        output.write_csv(self._path, [header, *rows])
        self._written = time.monotonic()

    def _holds_only(self, path: Path, runs: set[tuple]) -> bool:
        """Whether the file holds nothing but these runs. A column of the user's notes means no."""
        text, n = decode(path.read_bytes()).text, len(self._names)
        if not text.strip():
            return True
        try:
            header, *rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator(path))
            numbers = np.array(rows, float).reshape(len(rows), len(header))
        except (ValueError, csv.Error):
            return False
        has_our_columns = header[n:] in output.HISTORY_ENDINGS
        return has_our_columns and all(_key(row[:n], row[n]) in runs for row in numbers)


def _stored_runs(path: Path | None, rounding: Rounding) -> set[tuple]:
    if path is None or not (path := files.as_path("--checkpoint", path)).is_file():
        return set()
    stored = checkpoint.read(path)
    if stored.problem.layout.size != rounding.size:
        return set()
    with np.errstate(all="ignore"):
        merit = stored.problem.goal.merit
        return {_key(rounding.as_run(x), merit(outputs)) for x, outputs in stored.finished()}


def _key(point: np.ndarray, value: float) -> tuple:
    """What identifies a run. The value is rounded, since a sum of squares may round differently."""
    return *point.tolist(), f"{value:.8e}"
