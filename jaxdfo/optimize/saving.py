"""A run's hold on its checkpoint: the lock, resuming, and saves that erase no other run."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.optimize import checkpoint
from jaxdfo.optimize.identity import Digests, Identity
from jaxdfo.optimize.problem import Problem
from jaxdfo.optimize.recheck import function_difference
from jaxdfo.optimize.run import Run
from jaxdfo.runtime import files, journal
from jaxdfo.runtime.locks import exclusively
from jaxdfo.runtime.objective import Objective

_LOG = logging.getLogger("jaxdfo")


class Saver:
    """Keeps one run in one file, or nowhere if the path is None. Use it only while it is `held`.

    Attributes:
        digests: Of the function's data. A run without a function passes on those that it found.
    """

    def __init__(self, path: Any, digests: Digests | None = None) -> None:
        self.path = None if path is None else files.as_path("checkpoint", path)
        if self.path and self.path.exists() and not self.path.is_file():
            raise ValueError(f"checkpoint={str(path)!r} cannot be read back: give an ordinary file")
        self._journal = self.path and journal.Journal(self.path, checkpoint.GROWING)
        self.digests = digests or {}
        self._objective: Objective | None = None
        self._identity: Identity | None = None
        self._calls_seen = 0  # The calls that had ended when the identity was last measured.
        self._arrays: journal.Arrays = {}  # The run as it was last saved.
        self._stamp: Any = None  # Of the file, when the lock was last released.

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs away from the file, and refuse if one has written to it meanwhile."""
        if (path := self.path) is None:
            yield
            return
        with exclusively(path.with_name(f".{path.name}.lock"), f"the checkpoint {path}"):
            if self._stamp and journal.stamp(path) not in (self._stamp, None):
                raise ValueError(
                    f"the checkpoint {path} is in use by another run, which has written to it "
                    "since this one did. It was left untouched: make a new Optimizer to carry on "
                    "from the file, or give each run its own"
                )
            files.remove_partial_writes(path)
            try:
                yield
            finally:
                self._stamp = journal.stamp(path)

    def open(self, problem: Problem, objective: Objective | None = None) -> Run:
        """The run in the file, if it has one of this problem and function; otherwise a new run."""
        if self.path and objective:
            self._objective, self._identity = objective, Identity(objective.function)
        run = self._resume(self.path, problem) if self.path and self.path.exists() else None
        if self._identity:
            self.digests = self._identity.digests
        # An Optimizer that has only opened the file must not make it look changed to another.
        if run is None or objective:
            run = run or Run(problem)
            self.save(run)  # A file that cannot be written is found before any costly work.
        return run

    def save(self, run: Run) -> None:
        if self._journal:
            # Measuring large `args` takes time, so it is done only when the calls have doubled.
            calls = self._objective.count if self._objective else 0
            if self._identity and calls > 2 * self._calls_seen:
                self._calls_seen, self.digests = calls, self._identity.unchanged()
            self._arrays = checkpoint.encode(run)
            self._journal.save(checkpoint.identified(self._arrays, self.digests))

    def finish(self) -> None:
        """Leave a plain archive of the last save, since Ctrl-C may leave the run in mid-step."""
        if self._journal:
            self.digests = self._identity.unchanged() if self._identity else self.digests
            self._journal.rewrite(checkpoint.identified(self._arrays, self.digests))

    def replace(self, run: Run) -> None:
        """Save over whatever the file holds, unless that has evaluations which the run lacks."""
        if self.path and self.path.exists() and self.path.stat().st_size:
            theirs = checkpoint.read(self.path).finished()
            if lost := len(_successes(theirs) - _successes(zip(*run.finished(), strict=True))):
                raise ValueError(
                    f"{self.path} holds {lost} evaluations that this run lacks. It was left "
                    "untouched: choose another file, or delete that one"
                )
        self.save(run)
        self.finish()

    def _resume(self, path: Path, problem: Problem) -> Run | None:
        stored = checkpoint.read(path)
        run = checkpoint.resume(stored, problem)
        merits = run.merits()
        # If nothing worked, the function has probably been mended since.
        if len(merits) and not np.isfinite(merits).any():
            return None
        if self._identity and self._objective and len(merits):
            difference = self._identity.difference(stored.digests)
            if difference := difference or function_difference(run, self._objective):
                raise checkpoint.refusal(path, difference)
            run.drop_inherited_status()
        self.digests = stored.digests
        if len(merits):
            _LOG.warning("Resumed from %s, which holds %d evaluations.", path, len(merits))
        return run


def _successes(evaluations: Any) -> set[bytes]:
    return {np.append(*pair).tobytes() for pair in evaluations if np.isfinite(pair[1]).all()}
