"""Turn a grid into blocks of work that share a few compiled shapes."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxdfo.runtime import batch, machine
from jaxdfo.studies.design.experiment import Cell, Experiment

_MOST_SHAPES = 4
_ROW_STEP = 16
# Another shape must save more padding than its compilation costs, at this many trials per cell.
# The real number plays no part, so a longer run of the same grid compiles nothing new.
_COMPILE_SECONDS = 2.0
_NOMINAL_TRIALS = 500
# Solving a trial, or drawing it on the host, costs about this many verdicts.
_HOST_SLOWDOWN = 8
_HOST_BLOCK_BYTES = 2**25
# Rows are ample at this multiple of the transition's centre plus this many of its widths. Fewer
# would be quicker to search, and send more trials back for the rest of their rows.
_AMPLE_CENTRES, _AMPLE_WIDTHS = 1.03, 4.0


class Shape(NamedTuple):
    rows: int
    capacity: int  # for the free columns and the support


class Segment(NamedTuple):
    cell: Cell
    trials: range


class Block(NamedTuple):
    """One task for a worker."""

    experiment: Experiment
    precision: str  # of the search
    shape: Shape
    retry_shape: Shape  # holds every cell whole, so that all retries share one compilation
    segments: tuple[Segment, ...]


def is_hopeless(experiment: Experiment, cell: Cell) -> bool:
    """With more unknowns than samples, x is never the only solution."""
    unknowns = experiment.free + max(cell.sparsity, experiment.freed)
    return unknowns > cell.samples and not experiment.measures_error


@functools.lru_cache(maxsize=4096)
def _ample_rows(experiment: Experiment, sparsity: int) -> float:
    """Far above the transition a trial's first rows prove it, for a fraction of the cost."""
    unlike_gaussian = experiment.basis != "psi" or experiment.ensemble == "sphere"
    if unlike_gaussian or experiment.drawn_on_host:
        return math.inf
    centre, width = experiment.gaussian_moments(sparsity)
    return math.ceil(_AMPLE_CENTRES * centre + _AMPLE_WIDTHS * max(width, 1))


def trial_seconds(experiment: Experiment, shape: Shape) -> float:
    """A rough cost on one core. Only its proportions matter."""
    rows, capacity = shape
    entries = experiment.drawn if experiment.matrix_free else experiment.width
    verdict = 3e-5 + 1.6e-8 * rows * (rows + capacity + entries)
    verdict += 1e-11 * rows**2 * (rows + capacity)
    return verdict * (_HOST_SLOWDOWN if experiment.drawn_on_host else 1)


def trial_bytes(experiment: Experiment, shape: Shape) -> int:
    stored = 0 if experiment.matrix_free else experiment.width
    return (
        8 * shape.rows * (6 * shape.rows + 4 * shape.capacity + 5 * stored)
        + (400 + 4 * shape.capacity) * experiment.width
    )


def require_memory(experiment: Experiment, largest: Cell) -> None:
    machine.require_memory(
        trial_bytes(experiment, covering_shape(experiment, [largest])),
        f"a trial with {experiment.size} and samples={largest.samples}",
        "make it smaller",
    )


def batch_sizes(experiment: Experiment, shape: Shape) -> batch.Plan:
    return batch.plan(32 * experiment.width, trial_bytes(experiment, shape))


def block_size(experiment: Experiment, shape: Shape, seconds: float) -> int:
    """Trials in a block for this machine: about `seconds` of a core, or all that a GPU holds."""
    brief = int(seconds / trial_seconds(experiment, shape))
    if experiment.drawn_on_host:
        return max(1, min(brief, _HOST_BLOCK_BYTES // (8 * shape.rows * experiment.width)))
    return max(1, brief) if machine.on_cpu() else batch_sizes(experiment, shape).chunk


def covering_shape(experiment: Experiment, cells: Sequence[Cell]) -> Shape:
    """Sizes are rounded up to whole vectors, which also lets similar grids share compilations."""
    rows = max(cell.samples for cell in cells)
    capacity = experiment.free + experiment.freed + max(cell.sparsity for cell in cells)
    return Shape(-(-rows // _ROW_STEP) * _ROW_STEP, -(-capacity // 8) * 8)


def choose_shapes(experiment: Experiment, cells: Sequence[Cell]) -> dict[Shape, list[Cell]]:
    """Split the cells by the rows to search, wherever that saves the most padding."""
    sized = sorted(
        (int(min(cell.samples, _ample_rows(experiment, cell.sparsity))), cell.sparsity, cell)
        for cell in cells
    )
    rows, sparsity = np.array([entry[:2] for entry in sized]).T
    vectors = -(-rows // _ROW_STEP)
    places = np.flatnonzero(np.diff(vectors)) + 1

    def shape(first: int, end: int) -> Shape:
        return covering_shape(
            experiment, [Cell(int(rows[end - 1]), int(sparsity[first:end].max()))]
        )

    def seconds(ends: list[int]) -> float:
        return sum(
            _COMPILE_SECONDS + _NOMINAL_TRIALS * (b - a) * trial_seconds(experiment, shape(a, b))
            for a, b in itertools.pairwise(ends)
        )

    ends = [0, len(sized)]
    for _ in range(_MOST_SHAPES - 1):
        splits = (sorted({*ends, place}) for place in places[:: len(places) // 32 + 1])
        ends = min([ends, *splits], key=seconds)
    return {shape(a, b): [entry[2] for entry in sized[a:b]] for a, b in itertools.pairwise(ends)}


def cut(
    shapes: Mapping[Shape, Sequence[Cell]], wanted: Mapping[Cell, range], sizes: Mapping[Shape, int]
) -> Iterator[tuple[Shape, tuple[Segment, ...]]]:
    """Each cell's trials come in order. The shapes take turns, so they compile side by side."""

    def of_shape(shape: Shape) -> Iterator[tuple[Shape, tuple[Segment, ...]]]:
        segments, room = [], sizes[shape]
        for cell in shapes[shape]:
            trials = wanted[cell]
            while trials:
                segments.append(Segment(cell, trials[:room]))
                trials, room = trials[room:], room - len(trials[:room])
                if room == 0:
                    yield shape, tuple(segments)
                    segments, room = [], sizes[shape]
        if segments:
            yield shape, tuple(segments)

    for turn in itertools.zip_longest(*map(of_shape, shapes)):
        yield from filter(None, turn)
