"""Give every trial of a block its verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdfo.kernels.l1.operators import Dense, Psi
from jaxdfo.kernels.l1.verdict import Certifier, Factored, Search
from jaxdfo.recovery import last_resort
from jaxdfo.runtime import batch
from jaxdfo.studies.ensembles import ENSEMBLES
from jaxdfo.studies.experiment import Cell
from jaxdfo.studies.planning import Block, Shape, batch_sizes

# Up to this many matrix entries, an LP for the odd straggler costs less than a compilation.
_CHEAP_LP = 200_000


class Tally(NamedTuple):
    """The outcome of a cell's first `trials` trials, or of a run of them."""

    trials: int = 0
    successes: int = 0
    undecided: int = 0
    stragglers: int = 0  # settled on the host

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class DrawnCertifier(Certifier):
    """Draws each matrix on the device, from its key."""

    ensemble: str
    rows: int
    width: int  # of what the ensemble draws

    def prepare(self, matrix: tuple[Array, Array]) -> Factored:
        key, samples = matrix
        ensemble = ENSEMBLES[self.ensemble]
        entries = ensemble.entries(key, self.rows, self.width)
        used = jnp.arange(self.rows) < samples
        exact = Psi.of(entries, used) if ensemble.points else Dense(entries * used[:, None])
        return Factored.of(exact, self.dtype)

    def finish(self, matrix: Factored, search: Search) -> tuple[Array, Array]:
        return self.prove(matrix, search)[:2]


def judge(block: Block) -> list[tuple[Cell, Tally]]:
    """Search in float32; redo in float64 what that leaves open; settle the rest on the host."""
    experiment, segments = block.experiment, block.segments
    lengths = [len(segment.trials) for segment in segments]
    keys = [experiment.keys(cell, np.arange(run.start, run.stop)) for cell, run in segments]
    solutions = [
        experiment.solutions(k, s.cell.sparsity) for k, s in zip(keys, segments, strict=True)
    ]
    samples = np.repeat(np.array([cell.samples for cell, _ in segments], np.int32), lengths)
    trials = (np.concatenate(keys), samples), experiment.planted(np.concatenate(solutions))

    recovered, decided = map(np.array, _search(block, block.shape, "float32", trials))
    left = np.flatnonzero(~decided)
    many = len(left) > 2 + len(decided) // 50
    if many or (len(left) and block.shape.rows * experiment.width > _CHEAP_LP):
        size = batch_sizes(experiment, block.retry_shape).chunk
        for part in np.split(left, range(size, len(left), size)):
            retried = _search(block, block.retry_shape, "float64", _pick(trials, part))
            recovered[part], decided[part] = retried
    stragglers = ~decided
    for index in np.flatnonzero(stragglers):
        (key, rows), planted = _pick(trials, index)
        settled = last_resort.settle(experiment.matrix(key, int(rows)), planted)
        recovered[index], decided[index] = settled[:2]

    outcomes = np.stack([np.ones_like(decided), recovered, ~decided, stragglers], axis=1)
    runs = np.split(outcomes, np.cumsum(lengths)[:-1])
    return [
        (s.cell, Tally(*run.sum(axis=0).tolist())) for s, run in zip(segments, runs, strict=True)
    ]


def _search(block: Block, shape: Shape, dtype: str, trials: Any) -> tuple[np.ndarray, np.ndarray]:
    experiment = block.experiment
    width = experiment.n if ENSEMBLES[experiment.ensemble].points else experiment.width
    solver = DrawnCertifier(shape.capacity, dtype, experiment.ensemble, shape.rows, width)
    return batch.solve_padded(solver, batch_sizes(experiment, shape), None, *trials)


def _pick(trials: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], trials)
