"""Draw a trial's matrix, solution and noise from its key, in NumPy."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.kernels import basis as bases
from jaxdfo.kernels.l1.certify.verdict import Planted
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.design import ensembles, generator
from jaxdfo.studies.design.ensembles import PATTERNS, choose_support
from jaxdfo.studies.design.experiment import LARGEST_COUNT, Cell, Experiment

# The counter rows of what is not the matrix.
SUPPORT, VALUES, _FREE_VALUES, _NOISE = (2**32 - stream for stream in (1, 2, 3, 4))


class Trial(NamedTuple):
    """One problem of a study: is `x` the only solution of `recover(A, A @ x, free=free)`?"""

    A: np.ndarray
    x: np.ndarray
    free: int


class NoisyTrial(NamedTuple):
    """How near is `x` to the solution of `recover(A, b, free=free, max_residual=max_residual)`?"""

    A: np.ndarray
    x: np.ndarray
    free: int
    b: np.ndarray
    max_residual: float


def draw_trial(
    n: int | None,
    samples: int,
    sparsity: int,
    trial: int,
    *,
    ensemble: str | ensembles.Generator = "psi",
    pattern: str = "random",
    seed: int = 0,
    columns: int | None = None,
    basis: str = "psi",
    free_diagonal: bool = False,
    noise: float = 0.0,
    nested: bool = False,
) -> Any:
    """The very problem that `sweep` judges as trial number `trial` of a cell, counting from 0.

    It depends on these arguments alone, so another solver can check any verdict of any study.
    They mean what they do in `sweep`. With `nested`, a trial with more samples has the same first
    rows, and one with a larger sparsity keeps the nonzeros that it had.

    Returns:
        `Trial(A, x, free)`. With `free_diagonal`, the squares' columns are moved to the front of
        the free ones. With `noise`, two more fields follow: `b` and `max_residual`.

    >>> A, x, free = draw_trial(n=4, samples=12, sparsity=2, trial=0)
    >>> A.shape, free, int((x[:-free] != 0).sum())
    ((12, 15), 5, 2)
    """
    kind = {"ensemble": ensemble, "pattern": pattern, "seed": seed, "columns": columns}
    variant = {"basis": basis, "free_diagonal": free_diagonal, "noise": noise, "nested": nested}
    experiment = Experiment.checked(n, **kind, **variant)
    cell = Cell(
        checks.integer("samples", samples, 1, LARGEST_COUNT), checks.integer("sparsity", sparsity)
    )
    experiment.check_sparsity(cell.sparsity)
    trial = checks.integer("trial", trial, 0, LARGEST_COUNT)
    size = 32 * (cell.samples + 8) * experiment.width
    what = f"a trial with {experiment.size} and samples={samples}"
    machine.require_memory(size, what, "make it smaller")
    drawn = draw(experiment, cell, trial)
    return drawn if experiment.noise else Trial(*drawn[:3])


def draw(experiment: Experiment, cell: Cell, trial: int) -> NoisyTrial:
    key = keys(experiment, *cell, trial)[0]
    A, x = matrix(experiment, key, cell.samples), _solution(experiment, key, cell.sparsity)
    if experiment.n and experiment.basis == "canonical":  # the same function, in that basis
        _, _, scale, offset = map(np.array, bases.tables(experiment.n, "psi")[:4])
        x[-1] -= offset @ x
        x *= scale / bases.tables(experiment.n, "canonical")[2]
    errors = generator.normal(generator.bits(key, [_NOISE], cell.samples))[0]
    # The mean of the squared noise plus two standard deviations: x is feasible 19 times in 20.
    allowed = experiment.noise * math.sqrt(cell.samples + 2 * math.sqrt(2 * cell.samples))
    order = np.argsort(~penalised(experiment), kind="stable")
    free = experiment.free + experiment.freed
    return NoisyTrial(A[:, order], x[order], free, A @ x + experiment.noise * errors, allowed)


def cell_keys(experiment: Experiment, samples: Any) -> np.ndarray:
    """The ensemble and the way of solving play no part, so that studies can be compared.

    A nested trial is the same in every cell. It counts as having no samples, as no other does.
    """
    size = experiment.n or LARGEST_COUNT + experiment.width
    return generator.cell_key(experiment.seed, size, 0 if experiment.nested else samples)


def keys(experiment: Experiment, samples: Any, sparsity: Any, trial: Any) -> np.ndarray:
    """(trials, 2). The last three are numbers, or arrays of one length."""
    cell = cell_keys(experiment, samples)
    return generator.trial_key(cell, 0 if experiment.nested else sparsity, trial)


def planted(experiment: Experiment, keys: np.ndarray, sparsities: np.ndarray) -> Planted:
    """The signs of many trials' solutions, which is all that a verdict needs of them."""
    signs = np.zeros((len(keys), experiment.width), np.int8)
    for sparsity in np.unique(sparsities).tolist():
        chosen = np.flatnonzero(sparsities == sparsity)
        rows, columns, words = _nonzeros(experiment, keys[chosen], sparsity)
        signs[chosen[rows], columns] = -generator.sign(words)
    with_penalty = penalised(experiment)
    return Planted(signs * with_penalty, (signs != 0) | ~with_penalty)


def _solution(experiment: Experiment, key: np.ndarray, sparsity: int) -> np.ndarray:
    """Standard normal on the support and on the free columns."""
    _, columns, words = _nonzeros(experiment, key[None], sparsity)
    sparse = np.zeros(experiment.sparse)
    sparse[columns] = generator.normal(words)
    return np.append(sparse, generator.normal(generator.bits(key, [_FREE_VALUES], experiment.free)))


def _nonzeros(experiment: Experiment, keys: np.ndarray, sparsity: int) -> tuple[np.ndarray, ...]:
    """Each one's trial, column and random word. Nested, the word belongs to the column."""
    support_words = generator.bits(keys, [SUPPORT], experiment.sparse)[:, 0]
    rows, columns = choose_support(support_words, tiers(experiment, sparsity), sparsity).nonzero()
    if experiment.nested:
        return rows, columns, generator.bits(keys, [VALUES], experiment.sparse)[rows, 0, columns]
    return rows, columns, generator.bits(keys, [VALUES], sparsity).ravel()


def tiers(experiment: Experiment, sparsity: int) -> np.ndarray:
    found = PATTERNS[experiment.pattern](experiment.n or 0, sparsity)
    return np.broadcast_to(found, experiment.sparse).astype(np.uint16)


def matrix(experiment: Experiment, key: np.ndarray, samples: int) -> np.ndarray:
    if experiment.generator is not None:
        return ensembles.generate(experiment.generator, key, samples, experiment.width)
    entries = ensembles.ENSEMBLES[experiment.ensemble].entries(key, samples, experiment.drawn)
    if not experiment.has_points:
        return entries
    # Not the compiled `psi_matrix`, whose last digit may depend on the compiler.
    first, second, scale, offset = bases.tables(experiment.drawn, experiment.basis)[:4]
    lifted = np.hstack([entries, np.ones((samples, 1))])
    return np.array(scale) * lifted[:, first] * lifted[:, second] - offset


def penalised(experiment: Experiment) -> np.ndarray:
    mask = np.arange(experiment.width) < experiment.sparse
    row, column = np.triu_indices(experiment.freed)
    mask[np.flatnonzero(row == column)] = False
    return mask
