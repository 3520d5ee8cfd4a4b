"""Give every trial of a block its verdict: by a certificate, or by solving it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdfo.kernels.fitting.interpolation import least_frobenius
from jaxdfo.kernels.l1.certify.verdict import Certifier, Factored, ProofSearch
from jaxdfo.recovery import last_resort
from jaxdfo.recovery.certify import certify
from jaxdfo.recovery.recover import recover
from jaxdfo.runtime import batch
from jaxdfo.runtime.compiling import compiled
from jaxdfo.studies.design import trials
from jaxdfo.studies.design.experiment import Cell, Experiment, Tally
from jaxdfo.studies.design.on_device import MatrixKind
from jaxdfo.studies.execution.planning import Block, Shape, batch_sizes, worth_retrying

# A solved trial succeeds if ‖x̂ - x‖₂ is at most this many times the noise, plus rounding.
_NOISE_FACTOR = 10
_ROUNDING = 1e-6

_least_frobenius = compiled(least_frobenius, static=1)


@dataclass(frozen=True)
class DrawnCertifier(Certifier):
    """Draws each matrix on the device, from its key."""

    matrix: MatrixKind

    @classmethod
    def of(cls, experiment: Experiment, shape: Shape, dtype: str) -> "DrawnCertifier":
        return cls(shape.capacity, dtype, MatrixKind.of(experiment, shape.rows))

    def prepare(self, matrix: tuple[Array, Array]) -> Factored:
        return Factored.of(self.matrix.draw(*matrix), self.dtype)

    def finish(self, matrix: Factored, search: ProofSearch) -> tuple[Array, Array]:
        return self.prove(matrix, search)[:2]


def judge(block: Block) -> list[tuple[Cell, Tally]]:
    """One tally for each segment."""
    outcomes = _solved(block) if block.experiment.drawn_on_host else _verdicts(block)
    lengths = [len(segment.trials) for segment in block.segments]
    starts = np.cumsum([0, *lengths[:-1]])
    sums = [np.add.reduceat(field * 1, starts).tolist() for field in outcomes]
    return [
        (segment.cell, Tally(*counts))
        for segment, *counts in zip(block.segments, lengths, *sums, strict=True)
    ]


def problems(block: Block) -> Any:
    """What `DrawnCertifier` takes: (keys, samples), and the planted supports."""
    cells, runs = zip(*block.segments, strict=True)
    samples, sparsity = np.repeat(np.array(cells, np.int32), list(map(len, runs)), axis=0).T
    numbers = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    keys = trials.keys(block.experiment, samples, sparsity, numbers)
    return (keys, samples), trials.planted(block.experiment, keys, sparsity)


def _verdicts(block: Block) -> tuple[np.ndarray, ...]:
    """ProofSearch; redo what stays open in float64, with all rows; settle the rest on the host."""
    experiment, inputs = block.experiment, problems(block)
    recovered, decided = _search(experiment, block.shape, block.precision, inputs)
    # A yes from the first rows holds for the whole matrix, with zeros in its dual. A no does not.
    decided &= recovered | (inputs[0][1] <= block.shape.rows)
    left = np.flatnonzero(~decided)
    worthwhile = worth_retrying(experiment, len(left), len(decided), inputs[0][1].max())
    if worthwhile and (block.precision, block.shape) != ("float64", block.retry_shape):
        retried = _search(experiment, block.retry_shape, "float64", _pick(inputs, left))
        recovered[left], decided[left] = retried
    stragglers = ~decided
    for index in np.flatnonzero(stragglers):
        (key, rows), planted = _pick(inputs, index)
        settled = last_resort.settle(trials.matrix(experiment, key, int(rows)), planted)
        recovered[index], decided[index] = settled[:2]
    return recovered, ~decided, stragglers


def _search(experiment: Experiment, shape: Shape, dtype: str, inputs: Any) -> np.ndarray:
    """(2, trials): recovered and decided."""
    solver, sizes = DrawnCertifier.of(experiment, shape, dtype), batch_sizes(experiment, shape)
    chunks = (
        _pick(inputs, slice(first, first + sizes.chunk))
        for first in range(0, len(inputs[1].signs), sizes.chunk)
    )
    return np.hstack([batch.solve_padded(solver, sizes, None, *chunk) for chunk in chunks])


def _pick(inputs: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], inputs)


def _solved(block: Block) -> tuple[np.ndarray, ...]:
    """Trials that are drawn on the host. For each, the fields of a `Tally` after the first."""
    experiment = block.experiment
    drawn = [trials.draw(experiment, cell, trial) for cell, run in block.segments for trial in run]
    x, free = np.array([trial.x for trial in drawn]), drawn[0].free
    # Rows of zeros change no solution, and let all the cells of a block share a compilation.
    A = np.zeros((len(drawn), block.shape.rows, experiment.width))
    b = np.zeros(A.shape[:2])
    for index, trial in enumerate(drawn):
        A[index, : len(trial.b)], b[index, : len(trial.b)] = trial.A, trial.b
    none = np.zeros(len(drawn), bool)

    if not experiment.measures_error:
        verdict = certify(A, x, free=free)
        return verdict.recovered, ~verdict.decided, none
    if experiment.model == "frobenius":
        found, solved = (
            np.array([_least_frobenius(free, *both) for both in zip(A, b, strict=True)]),
            ~none,
        )
    else:
        result = recover(A, b, free=free, max_residual=[trial.max_residual for trial in drawn])
        found, solved = result.x, result.success
    errors = np.linalg.norm(found - x, axis=1)
    near = errors <= _NOISE_FACTOR * experiment.noise + _ROUNDING * np.linalg.norm(x, axis=1)
    return near & solved, ~solved, none, errors**2
