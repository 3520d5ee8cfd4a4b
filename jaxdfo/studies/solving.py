"""Trials that are drawn on the host: the user's matrices, noisy values and Frobenius models."""

import numpy as np

from jaxdfo.recovery.certify import certify
from jaxdfo.recovery.recover import recover
from jaxdfo.studies import trials
from jaxdfo.studies.planning import Block

# A solved trial succeeds if ‖x̂ - x‖₂ is at most this many times the noise, plus rounding.
_NOISE_FACTOR = 10
_ROUNDING = 1e-6


def outcomes(block: Block) -> tuple[np.ndarray, ...]:
    """For each trial, the fields of a `Tally` after the first."""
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
        found, solved = np.array([_least_norm(t.A, t.b, free) for t in drawn]), ~none
    else:
        result = recover(A, b, free=free, max_residual=[trial.max_residual for trial in drawn])
        found, solved = result.x, result.success
    errors = np.linalg.norm(found - x, axis=1)
    near = errors <= _NOISE_FACTOR * experiment.noise + _ROUNDING * np.linalg.norm(x, axis=1)
    return near & solved, ~solved, none, errors**2


def _least_norm(A: np.ndarray, b: np.ndarray, free: int) -> np.ndarray:
    """The best fit to b whose penalised part has the smallest 2-norm."""
    from scipy.linalg import null_space

    penalised, rest = np.split(A, [A.shape[1] - free], axis=1)
    others = null_space(rest.T).T if free else np.eye(len(b))
    head = np.linalg.lstsq(others @ penalised, others @ b)[0]
    return np.append(head, np.linalg.lstsq(rest, b - penalised @ head)[0])
