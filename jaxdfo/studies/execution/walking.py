"""The thresholds of a block of nested trials: on the device, and what stays open on the host."""

import collections
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdfo.kernels.l1.admm import Dense
from jaxdfo.kernels.l1.certify.staircase import CHECKED_TOGETHER, Axes, Bounds, Staircase, Walk
from jaxdfo.kernels.l1.certify.verdict import Planted
from jaxdfo.recovery import last_resort
from jaxdfo.runtime import batch
from jaxdfo.studies.design import ensembles, generator, on_device, trials
from jaxdfo.studies.design.experiment import LARGEST_COUNT, Cell, Experiment, Grid, Stairs
from jaxdfo.studies.design.on_device import MatrixKind
from jaxdfo.studies.execution import planning

# For each move on a GPU, a lane takes this many ADMM steps if the grid has every cell, and fewer
# in proportion if it is coarse. More wastes steps on a cell that is decided; fewer wastes moves.
_BURST = 8


class NestedBlock(NamedTuple):
    """One task for a worker."""

    experiment: Experiment
    precision: str  # of the search
    grid: Grid
    trials: range


class _Common(NamedTuple):
    """The fields of `Axes`, and then what the trials are drawn from."""

    samples: Any
    sample_counts: Any
    sparsities: Any
    sparsity: Any
    key: Any
    tiers: Any
    penalised: Any

    @property
    def axes(self) -> Axes:
        return Axes(*self[:3])


@dataclass(frozen=True)
class DrawnStaircase(Staircase):
    """Its problem is a trial's number, with the matrix if that is the user's."""

    capacity: int
    matrix: MatrixKind

    # The older emitters compile in half the time, but update K in place one entry at a time.
    unwanted_options = ("xla_cpu_use_fusion_emitters",)

    def init(self, common: _Common, problem: tuple[Array, Array | None]) -> Walk:
        key = generator.trial_key(common.key, 0, problem[0])
        last = common.samples[common.sample_counts - 1]
        operator = self.matrix.draw(key, last) if problem[1] is None else Dense(problem[1])
        drawn = common.tiers, common.penalised, common.sparsity, self.capacity
        return super().init(common.axes, (operator, on_device.nesting(key, *drawn)))


def walk(block: NestedBlock) -> Stairs:
    experiment, _, grid, numbers = block
    rows = planning.nested_rows(experiment, grid)
    low, high, _ = bounds(block, rows, np.asarray(numbers))
    if rows < grid.samples[-1]:
        beyond = np.flatnonzero((high[:, -1] == len(grid.samples)) & (low < high)[:, -1])
        if planning.worth_retrying(experiment, len(beyond), len(numbers), grid.samples[-1]):
            again = bounds(block, grid.samples[-1], beyond + numbers.start)
            low[beyond], high[beyond] = again[:2]
    stairs = Stairs(high, collections.Counter(), collections.Counter())
    for index in np.flatnonzero((low != high).any(axis=1)):
        _settle(block, numbers[index], low[index], high[index], stairs)
    return stairs._replace(thresholds=np.array([*grid.samples, 0], np.uint32)[high])


def bounds(block: NestedBlock, rows: int, numbers: np.ndarray) -> Bounds:
    """What the first `rows` rows of these trials prove, as indices of the grid's samples."""
    experiment, _, grid, _ = block
    shape = planning.nested_shape(experiment, grid, rows)
    sizes = planning.nested_batch_sizes(experiment, grid, shape)
    solver, common = program(block, rows, sizes.lanes)

    def solve(chunk: np.ndarray) -> Bounds:
        matrices = None
        if experiment.generator is not None:
            padding = (0, 0), (0, shape.rows - rows), (0, 0)
            matrices = np.pad([_matrix(experiment, grid, trial) for trial in chunk], padding)
        return batch.solve_padded(solver, sizes, common, None, (chunk.astype(np.uint32), matrices))

    parts = [solve(numbers[k : k + sizes.chunk]) for k in range(0, len(numbers), sizes.chunk)]
    low, high, steps = (np.concatenate(field) for field in zip(*parts, strict=True))
    low, high, walked = low[:, : len(grid.sparsity)], high[:, : len(grid.sparsity)], common[1]
    # A yes from the first rows holds for all of them. A no does not.
    low = np.minimum(low, np.searchsorted(grid.samples, rows, "right"))
    return Bounds(low, np.where(high == walked, len(grid.samples), high), steps)


def program(block: NestedBlock, rows: int, lanes: int) -> tuple[Staircase, _Common]:
    experiment, precision, grid, _ = block
    shape, explicit = (
        planning.nested_shape(experiment, grid, rows),
        planning.keeps_matrix(experiment, grid),
    )
    density = sum(map(len, grid)) / sum(shape) if explicit else 1
    solver = DrawnStaircase(
        explicit,
        precision == "float32" and lanes == 1,  # a GPU would convert K too often to gain
        None if lanes == 1 else min(max(round(_BURST * density), 2), _BURST),
        min(shape.capacity, experiment.width),
        MatrixKind.of(experiment, shape.rows),
    )
    samples = np.unique(np.minimum(grid.samples, rows))
    common = _Common(
        np.pad(samples, (0, shape.rows - len(samples)), constant_values=LARGEST_COUNT).astype(
            np.int32
        ),
        np.int32(len(samples)),
        np.int32(len(grid.sparsity)),
        np.pad(grid.sparsity, (0, -len(grid.sparsity) % CHECKED_TOGETHER), "edge").astype(np.int32),
        trials.cell_keys(experiment, 0)[0],
        trials.tiers(experiment, 0),
        trials.penalised(experiment),
    )
    return solver, common


def _matrix(experiment: Experiment, grid: Grid, trial: int) -> np.ndarray:
    key, fewest, most = trials.keys(experiment, 0, 0, trial)[0], grid.samples[0], grid.samples[-1]
    if experiment.generator is None:
        return trials.matrix(experiment, key, most)
    return ensembles.generate_nested(experiment.generator, key, fewest, most, experiment.width)


def _settle(block: NestedBlock, trial: int, low: Any, high: Any, stairs: Stairs) -> None:
    """Bisect between the bounds, until `high` holds the thresholds' indices."""
    experiment, _, grid, _ = block
    A, key = _matrix(experiment, grid, trial), trials.keys(experiment, 0, 0, trial)
    if (low > high).any():  # proofs on both sides of a tie, within their tolerances
        low[:], high[:] = 0, len(grid.samples)
    for column, sparsity in enumerate(grid.sparsity):
        unproved = low[column]
        while unproved < high[column]:
            index = (unproved + high[column]) // 2
            cell = Cell(grid.samples[index], sparsity)
            signs, fixed = trials.planted(experiment, key, np.array([sparsity]))
            recovered, decided, *_ = last_resort.settle(
                A[: cell.samples], Planted(signs[0], fixed[0])
            )
            stairs.stragglers[cell] += 1
            if recovered:
                high[column] = index
            else:
                unproved = index + 1
            if decided and not recovered:
                low[column:] = np.maximum(low[column:], unproved)
    high[:] = np.minimum.accumulate(high[::-1])[::-1]
    for column in np.flatnonzero(low < high).tolist():
        for samples in grid.samples[low[column] : high[column]]:
            stairs.undecided[Cell(samples, grid.sparsity[column])] += 1
