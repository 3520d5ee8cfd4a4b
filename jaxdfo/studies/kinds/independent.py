"""What the kinds share whose trials are drawn afresh for each cell."""

import abc
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.runtime import batch
from jaxdfo.runtime.solver import Chunk, DirectSolver, Generated, Plan, Solver
from jaxdfo.studies.design import fingerprints, histogram, trials
from jaxdfo.studies.design.experiment import Cell, Grid, Tally
from jaxdfo.studies.design.on_device import Segment, TrialList
from jaxdfo.studies.kinds import planning
from jaxdfo.studies.kinds.kind import Block, Blocks, Kind, Missing, Targets
from jaxdfo.studies.runners import Execution, Runner
from jaxdfo.studies.store.counts import CellCounts
from jaxdfo.studies.store.ledger import Ledger


class TrialResults(NamedTuple):
    """What a `Tally` counts, with an entry for each trial or one for all."""

    success: np.ndarray
    undecided: Any
    straggler: Any = False
    squared_error: Any = 0.0
    diverged: Any = False
    relative_error: np.ndarray | None = None

    def tallies(self, lengths: Sequence[int]) -> list[Tally]:
        """Sum them over consecutive runs of these lengths, none of which may be zero."""
        starts, (*summed, errors) = np.cumsum([0, *lengths[:-1]]), self
        sums = [np.add.reduceat(1 * each, starts).tolist() for each in np.broadcast_arrays(*summed)]
        if errors is not None:
            sums.append([histogram.of(run) for run in np.split(errors, starts[1:])])
        return list(map(Tally, lengths, *sums))


class Independent(Kind):
    def check(self, targets: Targets, runner: Runner) -> None:
        largest = targets.grid.largest
        needed = self.trial_bytes(targets.grid)
        runner.ask(planning.require_memory, self.experiment, largest, needed)
        fingerprints.require_repeatable(self.experiment, _cells(targets))

    def missing(self, counts: CellCounts, targets: Targets) -> Missing:
        """The trials of a hopeless cell are counted as failures at once."""
        runs = {}
        for cell, target in _cells(targets).items():
            lacking = range(counts.trials_of(cell), target)
            if self.experiment.is_hopeless(cell):
                counts.add(cell, Tally(trials=len(lacking)))
            else:
                counts.add(cell, Tally())
                runs[cell] = lacking
        return Missing(Grid.around(runs), runs)

    def trial_bytes(self, grid: Grid) -> int:
        shape = planning.covering_shape(self.experiment, grid.largest)
        return planning.trial_bytes(self.experiment, shape)

    def cut(self, missing: Missing, share: int, execution: Execution) -> Blocks:
        """Each cell's trials come in order. The shapes take turns, so they compile side by side."""
        experiment, (runner, precision, _) = self.experiment, execution
        shapes = planning.choose_shapes(experiment, list(missing.runs))
        whole_run = precision, missing.grid, missing.trials

        def cost(shape: planning.Shape, runs: Any) -> float:
            return planning.trial_seconds(experiment, shape) * sum(map(len, runs))

        def blocks_of(shape: planning.Shape) -> Iterator[Block]:
            limits = precision, runner.block_seconds, share
            size = runner.ask(planning.block_size, experiment, shape, *limits)
            segments = (Segment(cell, missing.runs[cell]) for cell in shapes[shape])
            for some in planning.in_batches(segments, size):
                yield Block(some, shape, cost(shape, (run for _, run in some)), *whole_run)

        turns = itertools.zip_longest(*map(blocks_of, shapes))
        total = sum(cost(shape, map(missing.runs.get, cells)) for shape, cells in shapes.items())
        return Blocks((block for turn in turns for block in turn if block), total)

    def run(self, block: Block) -> Any:
        """Returns each segment's cell and its tally."""
        cells, runs = zip(*block.segments, strict=True)
        judge = self.judge_on_host if self.experiment.drawn_on_host else self.judge_on_device
        return list(zip(cells, judge(block).tallies([*map(len, runs)]), strict=True))

    def record(self, ledger: Ledger, outcome: Any) -> Exception | None:
        for cell, tally in outcome:
            ledger.counts.add(cell, tally)
        return None

    @abc.abstractmethod
    def judge_on_device(self, block: Block) -> TrialResults:
        """Judge trials that the device draws for itself."""

    @abc.abstractmethod
    def judge_on_host(self, block: Block) -> TrialResults:
        """Judge trials that the host draws, as `Experiment.drawn_on_host` decides.

        The user's functions may give them any scale, so whatever judges them must rescale them.
        """

    def solve_listed(
        self, solver: Solver | DirectSolver, sizes: Plan, segments: Sequence[Segment]
    ) -> list[np.ndarray]:
        """Run a solver that draws its own trials. Returns each of its results for all of them."""
        slots = planning.segment_slots(sizes)

        def solve(some: Sequence[Segment]) -> Any:
            listed = Generated(TrialList.of(self.experiment, some, slots), np.int32(0))
            count = sum(len(run) for _, run in some)
            return batch.solve_padded(solver, sizes, Chunk(count, matrices=listed))

        parts = map(solve, planning.in_batches(segments, sizes.chunk_size, slots))
        return [np.concatenate(field) for field in zip(*parts, strict=True)]

    def draw_on_host(self, block: Block) -> trials.NoisyTrial:
        """The block's trials as one batch.

        Rows of zeros change no solution, and let all the cells of a block share a compilation.
        """
        experiment = self.experiment
        drawn = [trials.draw(experiment, cell, t) for cell, run in block.segments for t in run]
        A = np.zeros((len(drawn), block.shape.rows, experiment.width), drawn[0].A.dtype)
        b = np.zeros(A.shape[:2], A.dtype)
        for index, trial in enumerate(drawn):
            A[index, : len(trial.b)], b[index, : len(trial.b)] = trial.A, trial.b
        x, allowed = (np.array([getattr(t, name) for t in drawn]) for name in ("x", "max_residual"))
        return trials.NoisyTrial(A, x, experiment.unpenalised, b, allowed)


def _cells(targets: Targets) -> Mapping[Cell, int]:
    every_cell = itertools.starmap(Cell, itertools.product(*targets.grid))
    return targets.cells or dict.fromkeys(every_cell, targets.trials)
