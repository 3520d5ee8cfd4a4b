"""Run the trials that a study still lacks."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdfo.runtime import checks
from jaxdfo.runtime.display import progress_bar
from jaxdfo.studies import planning
from jaxdfo.studies.experiment import Cell, Tally
from jaxdfo.studies.judging import judge
from jaxdfo.studies.ledger import Ledger
from jaxdfo.studies.runners import Runner, runner_for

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
        return cls(runner_for(client), checks.choice("precision", precision, PRECISIONS), progress)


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

    shapes = planning.choose_shapes(experiment, list(wanted))
    largest = planning.covering_shape(experiment, list(wanted))
    memory = planning.trial_bytes(experiment, largest)
    share = -(-total // (_FEWEST_BLOCKS * runner.workers(memory)))
    sizes = {
        shape: min(share, runner.ask(planning.block_size, experiment, shape, runner.block_seconds))
        for shape in shapes
    }
    blocks = (
        planning.Block(experiment, execution.precision, shape, largest, segments)
        for shape, segments in planning.cut(shapes, wanted, sizes)
    )
    # The bar moves by cost, not by count, or its estimate would assume that all trials are alike.
    cost = {c: planning.trial_seconds(experiment, s) for s, cells in shapes.items() for c in cells}
    bar = progress_bar(
        execution.progress,
        total=1.000001 * sum(cost[cell] * len(trials) for cell, trials in wanted.items()),
        desc=f"{total:,} trials",
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left",
        smoothing=0.05,
    )
    with bar, contextlib.closing(runner.map(judge, blocks, memory)) as outcomes:
        for outcome in outcomes:
            for cell, tally in outcome:
                ledger.add(cell, tally)
                bar.update(cost[cell] * tally.trials)
            ledger.save(if_due=True)
