"""A running study's counts, stored as they grow."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxdfo.runtime.display import save_plot
from jaxdfo.studies.design.experiment import Cell, Experiment, Tally
from jaxdfo.studies.store import formats

# A crash loses this much work at most. Saving is put off further if it takes 2% of the time.
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.02


class Ledger:
    """Each cell holds its trials 0 … k - 1, with no gaps."""

    def __init__(self, record: formats.Record, folder: Path | None) -> None:
        self.experiment, self.request, self.tallies = record
        self._folder = folder
        self._next_save = 0.0

    def add(self, cell: Cell, tally: Tally) -> None:
        self.tallies[cell] = self.tallies.get(cell, Tally()).plus(tally)

    def save(self, *, if_due: bool = False) -> None:
        start = time.monotonic()
        if self._folder is None or not self.tallies or (if_due and start < self._next_save):
            return
        formats.write(self._folder, formats.Record(self.experiment, self.request, self.tallies))
        self._next_save = start + max(_SAVE_SECONDS, (time.monotonic() - start) / _SAVE_SHARE)


@contextlib.contextmanager
def open_ledger(experiment: Experiment, out: Any, as_study: Callable) -> Iterator[Ledger]:
    """With a folder, it starts from what is stored there, and is saved however the run ends.

    `as_study(experiment, tallies)` gives what draws the picture at the end.
    """
    if out is None:
        yield Ledger(formats.Record(experiment, {}, {}), None)
        return
    if not isinstance(out, str | os.PathLike):
        raise TypeError(f"out={out!r} is not a path: name a folder")
    folder = Path(out)
    with formats.claim(folder, experiment) as record:
        ledger = Ledger(record, folder)
        try:
            yield ledger
        except BaseException:
            with contextlib.suppress(OSError):  # the first error is the one to report
                ledger.save()
            raise
        ledger.save()
        save_plot(as_study(experiment, ledger.tallies).plot, folder / formats.PICTURE)
