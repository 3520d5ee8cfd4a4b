"""What trials cost in time and memory, and how to group them into a few compiled shapes."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdfo.recovery.certify import SEARCH_WORKLOAD
from jaxdfo.runtime import batch, devices, machine
from jaxdfo.runtime.solver import Plan
from jaxdfo.studies.design.experiment import Cell, Experiment
from jaxdfo.studies.design.on_device import Segment

# A study compiles up to this many shapes, whose rows are multiples of this step.
_MOST_SHAPES, _ROW_STEP = 4, 16
# Another shape must save more padding than its compilation costs, at this many trials per cell.
# The real number plays no part, so a longer run of the same grid compiles nothing new.
_COMPILE_SECONDS = 2.0
_NOMINAL_TRIALS = 500
# Solving a trial, or drawing it on the host, costs about this many verdicts.
_HOST_SLOWDOWN = 8
# The matrices that the user draws for one block take at most this many bytes.
_HOST_BLOCK_BYTES = 2**25
# Rows are ample at this multiple of the transition's centre plus this many of its widths. Fewer
# would be quicker to search, and send more trials back for the rest of their rows.
_AMPLE_CENTRES, _AMPLE_WIDTHS = 1.03, 4.0
# A chunk has this many verdicts for each lane. Trials are drawn on the device, so a long queue is
# free, and it evens out the slow ones.
_VERDICTS_PER_LANE = 32
# A call's list of segments has one slot for every so many trials of its chunk.
_TRIALS_PER_SLOT = 32


class Shape(NamedTuple):
    rows: int
    capacity: int  # The free columns and the support fit in this many columns.


def _is_solved(experiment: Experiment) -> bool:
    """Whether trials are solved or drawn on the host, which costs more than the plain search."""
    return experiment.measures_error or experiment.drawn_on_host


@functools.lru_cache(maxsize=4096)
def ample_rows(experiment: Experiment, sparsity: int) -> float:
    """The rows that nearly always prove a success. With more samples, only these are searched."""
    unlike_gaussian = experiment.basis != "psi" or experiment.ensemble in ("sphere", "expander")
    if unlike_gaussian or _is_solved(experiment):
        return math.inf
    centre, width = experiment.gaussian_moments(sparsity)
    return math.ceil(_AMPLE_CENTRES * centre + _AMPLE_WIDTHS * max(width, 1))


def trial_seconds(experiment: Experiment, shape: Shape) -> float:
    """A rough time on one core. It sizes the blocks, and weighs padding against compiling."""
    rows, capacity = (experiment.parts * size for size in shape)
    entries = experiment.random_per_row if experiment.matrix_free else experiment.width
    entries *= experiment.parts
    verdict = 3e-5 + 1.6e-8 * rows * (rows + capacity + entries)
    verdict += 1e-11 * rows**2 * (rows + capacity)
    return verdict * (_HOST_SLOWDOWN if _is_solved(experiment) else 1)


def trial_bytes(experiment: Experiment, shape: Shape) -> int:
    stored = 0 if experiment.matrix_free else experiment.width * (1 + experiment.measures_error)
    matrices = 8 * shape.rows * (6 * shape.rows + 4 * shape.capacity + 5 * stored)
    return experiment.parts**2 * (matrices + (400 + 4 * shape.capacity) * experiment.width)


def host_bytes(experiment: Experiment, shape: Shape) -> int:
    """Those of a trial's real matrix, if the host has to draw it."""
    return 8 * shape.rows * experiment.width * experiment.parts**2 * experiment.drawn_on_host


def require_memory(experiment: Experiment, largest: Cell, on_device: int) -> None:
    """Refuse a trial that takes `on_device` bytes, if they or the user's matrix cannot fit."""
    what = f"a trial with {experiment.size_text} and samples={largest.samples}"
    devices.require_memory(on_device, what, "make it smaller")
    on_host = host_bytes(experiment, covering_shape(experiment, largest))
    machine.require_memory(on_host, what, "make it smaller")


def linear_program_seconds(experiment: Experiment, samples: int) -> float:
    return 3e-3 + 6e-9 * (samples * experiment.width * experiment.parts**2) ** 1.5


def worth_retrying(experiment: Experiment, programs: float, samples: int) -> bool:
    """Whether so many linear programs would take longer than a compilation, or hold up a GPU."""
    seconds = programs * linear_program_seconds(experiment, samples)
    return seconds > (0 if devices.facts().has_many_lanes else _COMPILE_SECONDS)


def batch_sizes(experiment: Experiment, shape: Shape, dtype: str, pooled: bool = False) -> Plan:
    """`pooled` is for trials that a first search left open: they are few, and each is a segment."""
    in_float64 = dtype == "float64"
    load = SEARCH_WORKLOAD._replace(problems_per_lane=_VERDICTS_PER_LANE, float64=in_float64)
    load = batch.Workload() if _is_solved(experiment) else load
    sizes = batch.plan(host_bytes(experiment, shape), trial_bytes(experiment, shape), load)
    return sizes._replace(lanes=max(sizes.lanes // _TRIALS_PER_SLOT, 1)) if pooled else sizes


def segment_slots(sizes: Plan) -> int:
    return max(sizes.chunk_size // _TRIALS_PER_SLOT, 8)


def block_size(experiment: Experiment, shape: Shape, dtype: str, seconds: float, share: int) -> int:
    """Trials in a block: all that a GPU takes in a call, or `seconds` of a core up to `share`."""
    if devices.facts().has_many_lanes:
        return batch_sizes(experiment, shape, dtype).chunk_size
    if experiment.drawn_on_host:
        share = min(share, _HOST_BLOCK_BYTES // host_bytes(experiment, shape))
    return max(1, min(int(seconds / trial_seconds(experiment, shape)), share))


def covering_shape(experiment: Experiment, largest: Cell) -> Shape:
    """Sizes are rounded up to whole vectors, which also lets similar grids share compilations."""
    rows, capacity = largest.samples, experiment.unpenalised + experiment.group * largest.sparsity
    return Shape(-(-rows // _ROW_STEP) * _ROW_STEP, -(-capacity // 8) * 8)


def choose_shapes(experiment: Experiment, cells: Sequence[Cell]) -> dict[Shape, list[Cell]]:
    """Split the cells by the rows to search, wherever that saves the most padding."""
    searched = (int(min(cell.samples, ample_rows(experiment, cell.sparsity))) for cell in cells)
    sized = sorted((rows, cell.sparsity, cell) for rows, cell in zip(searched, cells, strict=True))
    rows, sparsity = np.array([entry[:2] for entry in sized]).T
    vectors = -(-rows // _ROW_STEP)
    places = np.flatnonzero(np.diff(vectors)) + 1

    def shape(first: int, end: int) -> Shape:
        return covering_shape(experiment, Cell(int(rows[end - 1]), int(sparsity[first:end].max())))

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


def in_batches(
    segments: Iterable[Segment], size: int, slots: float = math.inf
) -> Iterator[tuple[Segment, ...]]:
    """The same trials in order, with at most `size` of them and `slots` segments at a time."""
    some: list[Segment] = []
    room = size
    for cell, trials in segments:
        while trials:
            some.append(Segment(cell, trials[:room]))
            trials, room = trials[room:], room - len(trials[:room])
            if room == 0 or len(some) == slots:
                yield tuple(some)
                some, room = [], size
    if some:
        yield tuple(some)
