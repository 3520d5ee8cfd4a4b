"""Nested trials, each of which gives a threshold for every sparsity of the grid.

1. Every trial goes the quickest way first, which is usually the simplex walk. That gives proved
   bounds on its thresholds, and nearly always they meet.
2. ADMM takes over a trial whose bounds stay apart.
3. The host's linear programs settle whatever is left after that.
"""

import collections
from typing import Any

import numpy as np

from jaxdfo.kernels.l1.certify.nesting import Axes, Bounds
from jaxdfo.runtime import batch, workers
from jaxdfo.runtime.solver import Chunk, Generated
from jaxdfo.studies import grids, transitions
from jaxdfo.studies.design import fingerprints, trials
from jaxdfo.studies.design.experiment import LARGEST_COUNT, Cell, Grid, NestedOutcome
from jaxdfo.studies.design.on_device import NestedTrial, Segment, TrialList, TrialRecipe
from jaxdfo.studies.kinds import planning
from jaxdfo.studies.kinds.kind import Block, Blocks, Kind, Missing, Presentation, Targets
from jaxdfo.studies.kinds.staircase import admm, bisection, walkers, ways
from jaxdfo.studies.kinds.staircase.simplex import DrawnSimplex
from jaxdfo.studies.kinds.staircase.ways import Way
from jaxdfo.studies.runners import Execution, Runner
from jaxdfo.studies.store.counts import NestedCounts
from jaxdfo.studies.store.ledger import Ledger
from jaxdfo.studies.store.tallies import TallyTable

# The axes are padded to multiples of these, so that similar grids share their programs.
_SAMPLES_STEP, _SPARSITY_STEP = 32, 8


class Nested(Kind):
    """A nested trial is the same in every cell, so it is listed under the grid's largest."""

    presentation = Presentation(
        "nested trials", "{} success", "{most:,} nested trials", " in each of {:,} cells", True
    )

    def default_sparsities(self) -> range:
        return grids.many_sparsities(self.experiment)

    def default_samples(self, sparsity: list[int]) -> range:
        return grids.every_count(self.experiment, sparsity)

    def check(self, targets: Targets, runner: Runner) -> None:
        experiment, grid = self.experiment, targets.grid
        needed = ways.by_admm(experiment, grid, grid.samples[-1]).bytes
        runner.ask(planning.require_memory, experiment, grid.largest, needed)
        cell = Cell(grid.samples[-1], grid.sparsity[0])
        if experiment.drawn_on_host and not experiment.is_hopeless(cell):
            fingerprints.require_repeatable(experiment, [cell])
            # Drawing a matrix refuses an ensemble that is not nested.
            trials.nested_matrix(experiment, grid, 0)

    def missing(self, counts: NestedCounts, targets: Targets) -> Missing:
        layer = counts.open_layer(targets.grid, targets.trials)
        return Missing(layer.grid, {layer.grid.largest: range(layer.trials, targets.trials)})

    def trial_bytes(self, grid: Grid) -> int:
        """ADMM may have to take a trial over, with all its rows."""
        whole = ways.by_admm(self.experiment, grid, grid.samples[-1])
        return max(ways.first_way(self.experiment, grid).bytes, whole.bytes)

    def cut(self, missing: Missing, share: int, execution: Execution) -> Blocks:
        grid, count, runner = missing.grid, missing.trials, execution.runner
        limits = runner.block_seconds, share, count
        size = runner.ask(ways.block_size, self.experiment, grid, *limits)
        shape = planning.covering_shape(self.experiment, grid.largest)
        blocks = (
            Block(some, shape, len(some[0].trials), execution.precision, grid, count)
            for some in planning.in_batches(map(Segment._make, missing.runs.items()), size)
        )
        return Blocks(blocks, count)

    def run(self, block: Block) -> NestedOutcome:
        grid, numbers = block.grid, block.segments[0].trials
        way = ways.first_way(self.experiment, grid, self._has_ties(grid, numbers[0]))
        try:
            known = self.bounds(block, way, [numbers])
        except walkers.KernelError:
            return self.run(block)  # This device now counts as having no simplex walk.
        outcome = NestedOutcome(known.high, collections.Counter(), collections.Counter())
        if not np.array_equal(*known):
            self._retry(block, way, known)
            for index in np.flatnonzero((known.low != known.high).any(axis=1)):
                own = Bounds(known.low[index], known.high[index])
                bisection.settle(self.experiment, grid, numbers[index], own, outcome)
        return outcome._replace(thresholds=np.array([*grid.samples, 0], np.uint32).take(known.high))

    def bounds(self, block: Block, way: Way, runs: list[range]) -> Bounds:
        """What one way proves of these trials, as indices of the grid's samples."""
        experiment, grid = self.experiment, block.grid
        sizes = ways.batch_sizes(experiment, grid, way, block.run_length)
        recipe = TrialRecipe.of(experiment, way.shape.rows)
        axes = _padded_axes(grid, way.rows, experiment.parts)
        solver: Any = DrawnSimplex(recipe, way.shape.capacity, way.rows)
        slots = 1
        if not way.simplex:
            solver = admm.solver_for(recipe, grid, way, block.precision, sizes.lanes)
            # The trials that ADMM takes over are scattered, so each is a segment of its own.
            slots = planning.segment_slots(sizes)

        def solve(segments: tuple[Segment, ...]) -> Bounds:
            workers.raise_if_stopped()
            count, matrices = sum(len(run) for _, run in segments), None
            if experiment.drawn_on_host:
                numbers = (trial for _, run in segments for trial in run)
                drawn = [trials.nested_matrix(experiment, grid, t)[: way.rows] for t in numbers]
                matrices = np.pad(drawn, ((0, 0), (0, way.shape.rows - way.rows), (0, 0)))
            listed = Generated(TrialList.of(experiment, segments, slots), np.int32(0))
            chunk = Chunk(count, NestedTrial(listed, matrices), shared=axes)
            return batch.solve_padded(solver, sizes, chunk)

        segments = [Segment(grid.largest, run) for run in runs]
        batches = planning.in_batches(segments, sizes.chunk_size, slots)
        parts = zip(*map(solve, batches), strict=True)
        low, high = (np.concatenate(side)[:, : len(grid.sparsity)] for side in parts)
        if way.rows < grid.samples[-1]:
            # A yes from the first rows holds for all of them. A no does not.
            low = np.minimum(low, np.searchsorted(grid.samples, way.rows, "right"))
            high = np.where(high == axes.samples_length, len(grid.samples), high)
        return Bounds(low, high)

    def record(self, ledger: Ledger, outcome: NestedOutcome) -> None:
        ledger.counts.current.append(outcome)

    def estimator(self, table: TallyTable, counts: NestedCounts) -> transitions.Estimator:
        return transitions.Quantiles(table, counts.useful_layers())

    def _has_ties(self, grid: Grid, trial: int) -> bool:
        """Whether the user's matrices draw on few values, which makes their minors singular."""
        if self.experiment.functions.ensemble is None:
            return False
        A = trials.nested_matrix(self.experiment, grid, trial)
        return len(np.unique(abs(A))) < min(max(A.shape), A.size) / 2 or np.mean(A == 0) > 0.1

    def _retry(self, block: Block, first: Way, known: Bounds) -> None:
        """Narrow the bounds by ADMM with all the rows, where that beats linear programs."""
        experiment, grid, numbers = self.experiment, block.grid, block.segments[0].trials
        second = ways.by_admm(experiment, grid, grid.samples[-1])
        open_trials = np.flatnonzero((known.low < known.high).any(axis=1))
        low, high = known.low[open_trials], known.high[open_trials]
        programs = np.log2(np.maximum(high - low, 0) + 1).sum(axis=1)
        if first.simplex:
            each = planning.linear_program_seconds(experiment, second.rows)
            wanted = programs * each > second.seconds
        else:  # Only more rows can change what ADMM finds.
            wanted = (high[:, -1] == len(grid.samples)) & (first.rows < second.rows)
        in_whole_run = programs[wanted].sum() * block.run_length / len(numbers)
        if planning.worth_retrying(experiment, in_whole_run, second.rows):
            chosen = open_trials[wanted]
            found = self.bounds(block, second, [numbers[k : k + 1] for k in chosen])
            known.low[chosen] = np.maximum(low[wanted], found.low)
            known.high[chosen] = np.minimum(high[wanted], found.high)


def _padded_axes(grid: Grid, rows: int, parts: int) -> Axes:
    """The kernels count real rows, of which a sample has `parts`."""
    samples = parts * np.unique(np.minimum(grid.samples, rows)).astype(np.int32)
    sparsity = np.array(grid.sparsity, np.int32)
    padded_samples = np.pad(
        samples, (0, -len(samples) % _SAMPLES_STEP), constant_values=LARGEST_COUNT
    )
    padded_sparsity = np.pad(sparsity, (0, -len(sparsity) % _SPARSITY_STEP), "edge")
    return Axes(padded_samples, padded_sparsity, np.int32(len(samples)), np.int32(len(sparsity)))
