"""Run the trials that a study still lacks, and store them as they finish."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxdfo.runtime import machine, workers
from jaxdfo.runtime.figures import save_plot
from jaxdfo.runtime.progress import progress_bar
from jaxdfo.studies import planning, storage
from jaxdfo.studies.experiment import Cell, Experiment
from jaxdfo.studies.judging import Tally, judge
from jaxdfo.studies.study import Study

# A crash loses this much work at most. Saving is put off further if it takes 2% of the time.
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.02


class Ledger:
    """A study's counts so far. Each cell holds its trials 0 … k - 1, with no gaps."""

    def __init__(
        self,
        experiment: Experiment,
        request: Mapping[str, Any],
        folder: Path | None,
        tallies: dict[Cell, Tally],
    ) -> None:
        self.experiment, self.tallies = experiment, tallies
        self._request, self._folder = request, folder
        self._next_save = 0.0

    def add(self, cell: Cell, tally: Tally) -> None:
        self.tallies[cell] = self.tallies.get(cell, Tally()).plus(tally)

    def save(self, *, if_due: bool = False) -> None:
        start = time.monotonic()
        if self._folder is None or not self.tallies or (if_due and start < self._next_save):
            return
        storage.write(self._folder, self.experiment, self._request, self.tallies)
        self._next_save = start + max(_SAVE_SECONDS, (time.monotonic() - start) / _SAVE_SHARE)


@contextlib.contextmanager
def open_ledger(experiment: Experiment, request: Mapping[str, Any], out: Any) -> Iterator[Ledger]:
    if out is None:
        yield Ledger(experiment, request, None, {})
        return
    folder = Path(out)
    with storage.claim(folder, experiment) as tallies:
        ledger = Ledger(experiment, request, folder, tallies)
        try:
            yield ledger
        except BaseException:
            with contextlib.suppress(OSError):  # the first error is the one to report
                ledger.save()
            raise
        ledger.save()
        save_plot(Study._whole(experiment, tallies).plot, folder / storage.PICTURE)


def require_memory(experiment: Experiment, cells: list[Cell]) -> None:
    largest = planning.covering_shape(experiment, cells)
    machine.require_memory(
        planning.trial_bytes(experiment, largest),
        f"a trial with n={experiment.n} and samples={max(cells).samples}",
        "lower n or samples",
    )


def run_trials(ledger: Ledger, targets: Mapping[Cell, int], progress: bool | None) -> None:
    """Bring each cell up to its number of trials."""
    experiment, wanted = ledger.experiment, {}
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

    shapes = planning.choose_shapes(experiment, list(wanted))
    threads = workers.worker_count(max(planning.trial_bytes(experiment, s) for s in shapes))
    outcomes = workers.on_devices(
        judge, planning.blocks(experiment, shapes, wanted, threads), threads
    )
    # The bar moves by cost, not by count, or its estimate would assume that all trials are alike.
    cost = {c: planning.trial_seconds(experiment, s) for s, cells in shapes.items() for c in cells}
    bar = progress_bar(
        progress,
        total=1.000001 * sum(cost[cell] * len(trials) for cell, trials in wanted.items()),
        desc=f"{total:,} trials",
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left",
        smoothing=0.05,
    )
    with bar, contextlib.closing(outcomes):
        for outcome in outcomes:
            for cell, tally in outcome:
                ledger.add(cell, tally)
                bar.update(cost[cell] * tally.trials)
            ledger.save(if_due=True)
