"""Turn a grid into blocks of work that share a few compiled shapes."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxdfo.runtime import batch, machine
from jaxdfo.studies.ensembles import ENSEMBLES
from jaxdfo.studies.experiment import Cell, Experiment

_MOST_SHAPES = 4
# Another shape must save more padding than its compilation costs, at this many trials per cell.
# The real number plays no part, so a longer run of the same grid compiles nothing new.
_COMPILE_SECONDS = 2.0
_NOMINAL_TRIALS = 500
# A CPU block is short enough for a smooth progress bar, and long enough to hide its overhead.
_BLOCK_SECONDS = 0.15


class Shape(NamedTuple):
    rows: int
    capacity: int  # for the free columns and the support


class Segment(NamedTuple):
    cell: Cell
    trials: range


class Block(NamedTuple):
    """One call of the compiled solver."""

    experiment: Experiment
    shape: Shape
    retry_shape: Shape  # the grid's largest, so that all retries share one compilation
    segments: tuple[Segment, ...]


def is_hopeless(experiment: Experiment, cell: Cell) -> bool:
    """With more unknowns than samples, x is never the only solution."""
    return experiment.free + cell.sparsity > cell.samples


def trial_seconds(experiment: Experiment, shape: Shape) -> float:
    """A rough cost on one core. Only its proportions matter."""
    rows, capacity = shape
    entries = experiment.n if ENSEMBLES[experiment.ensemble].points else experiment.width
    return 3e-5 + 1.6e-8 * rows * (rows + capacity + entries) + 1e-11 * rows**2 * (rows + capacity)


def trial_bytes(experiment: Experiment, shape: Shape) -> int:
    stored = 0 if ENSEMBLES[experiment.ensemble].points else experiment.width
    return (
        8 * shape.rows * (6 * shape.rows + 4 * shape.capacity + 5 * stored)
        + (400 + 4 * shape.capacity) * experiment.width
    )


def batch_sizes(experiment: Experiment, shape: Shape) -> batch.Plan:
    return batch.plan(32 * experiment.width, trial_bytes(experiment, shape))


def covering_shape(experiment: Experiment, cells: Sequence[Cell]) -> Shape:
    """Sizes are rounded up to whole vectors, which also lets similar grids share compilations."""
    rows = max(cell.samples for cell in cells)
    capacity = experiment.free + max(cell.sparsity for cell in cells)
    return Shape(-(-rows // 16) * 16, -(-capacity // 8) * 8)


def choose_shapes(experiment: Experiment, cells: Sequence[Cell]) -> dict[Shape, list[Cell]]:
    """Split the cells by their number of samples, wherever that saves the most padding."""

    def seconds(group: Sequence[Cell]) -> float:
        each = trial_seconds(experiment, covering_shape(experiment, group))
        return _COMPILE_SECONDS + _NOMINAL_TRIALS * len(group) * each

    def splits(groups: list[list[Cell]]) -> Iterator[list[list[Cell]]]:
        for index, group in enumerate(groups):
            rows = -(-np.array([cell.samples for cell in group]) // 16)
            cuts = np.flatnonzero(np.diff(rows)) + 1
            for cut in cuts[:: len(cuts) // 32 + 1]:
                yield [*groups[:index], group[:cut], group[cut:], *groups[index + 1 :]]

    groups = [sorted(cells)] if cells else []
    for _ in range(_MOST_SHAPES - 1):
        groups = min([groups, *splits(groups)], key=lambda option: sum(map(seconds, option)))
    return {covering_shape(experiment, group): group for group in groups}


def blocks(
    experiment: Experiment,
    shapes: Mapping[Shape, Sequence[Cell]],
    wanted: Mapping[Cell, range],
    workers: int,
) -> Iterator[Block]:
    """Each cell's trials come in order. The shapes take turns, so they compile side by side."""
    if not shapes:
        return
    largest = Shape(*map(max, zip(*shapes, strict=True)))

    def of_shape(shape: Shape) -> Iterator[Block]:
        total = sum(len(wanted[cell]) for cell in shapes[shape])
        size = min(batch_sizes(experiment, shape).chunk, -(-total // workers))
        if machine.on_cpu():
            brief = int(_BLOCK_SECONDS / trial_seconds(experiment, shape))
            size = max(1, min(size, brief, -(-total // (4 * workers))))
        segments, room = [], size
        for cell in shapes[shape]:
            trials = wanted[cell]
            while trials:
                segments.append(Segment(cell, trials[:room]))
                trials, room = trials[room:], room - len(trials[:room])
                if room == 0:
                    yield Block(experiment, shape, largest, tuple(segments))
                    segments, room = [], size
        if segments:
            yield Block(experiment, shape, largest, tuple(segments))

    for turn in itertools.zip_longest(*map(of_shape, shapes)):
        yield from filter(None, turn)
