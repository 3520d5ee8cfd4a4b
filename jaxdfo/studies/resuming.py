"""Open a study for a run, unless its stored trials came from other functions of the user's."""

import contextlib
import math
import os
from collections.abc import Iterator

from jaxdfo.studies.design import fingerprints
from jaxdfo.studies.design.experiment import Cell, Tally
from jaxdfo.studies.kinds.kind import Kind, Targets
from jaxdfo.studies.run import run_trials
from jaxdfo.studies.runners import Execution
from jaxdfo.studies.store.formats import Record
from jaxdfo.studies.store.ledger import Ledger, open_ledger
from jaxdfo.studies.study import Study

# A study of format 1 has no fingerprints. Its cells are run again, up to about this many trials.
_RUN_AGAIN = 2000


@contextlib.contextmanager
def open_study(kind: Kind, out: str | os.PathLike | None, execution: Execution) -> Iterator[Ledger]:
    def check(stored: Record) -> Record:
        if stored.fingerprints or not kind.experiment.functions.ensemble:
            change = fingerprints.changed_draw(kind.experiment, stored.fingerprints)
            change = change or kind.changed_solver(stored)
        else:
            tallies = stored.counts.tallies().items()
            drawn = {c: t for c, t in tallies if t.trials and not kind.experiment.is_hopeless(c)}
            change = _changed_counts(kind, drawn, execution) if drawn else None
            runs = {cell: range(tally.trials) for cell, tally in drawn.items()}
            stored = stored._replace(fingerprints=kind.first_fingerprints(runs))
        if change:
            raise ValueError(f"{out} holds another study, since {change}: use another folder")
        return stored

    with (
        contextlib.closing(execution.runner.processes),
        open_ledger(kind.experiment, out, Study._whole, check) as ledger,
    ):
        yield ledger


def _changed_counts(kind: Kind, stored: dict[Cell, Tally], execution: Execution) -> str | None:
    """Run some stored cells again, and say which of them now has other counts, if any does."""
    largest = max(stored)

    def priority(cell: Cell) -> tuple:
        """The largest cell comes first, and then those whose trials are most mixed."""
        tally = stored[cell]
        return cell == largest, min(tally.successes, tally.trials - tally.successes), cell

    chosen: dict[Cell, int] = {}
    for cell in sorted(stored, key=priority, reverse=True):
        if len(chosen) < 2 or sum(chosen.values()) + stored[cell].trials <= _RUN_AGAIN:
            chosen[cell] = stored[cell].trials
    fresh = Ledger(Record.empty(kind.experiment, None), None)
    run_trials(kind, Targets.of_cells(chosen), fresh, execution)
    for cell, now in fresh.counts.tallies().items():
        then = stored[cell]
        same_count = abs(now.successes - then.successes) <= now.undecided + then.undecided
        errors = now.squared_error, then.squared_error
        same_error = math.isclose(*errors, rel_tol=0.01, abs_tol=1e-12)
        if not (same_count and same_error):
            counts = f"{then.successes} successes, not {now.successes}"
            return (
                f"its ensemble gave other results at samples={cell.samples}, sparsity="
                f"{cell.sparsity}: {'other errors' if same_count else counts}"
            )
    return None
