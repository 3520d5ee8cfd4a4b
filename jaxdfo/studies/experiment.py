"""What a study's trials are: everything but the grid."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.bases import psi_matrix
from jaxdfo.kernels.l1.proofs import Planted
from jaxdfo.runtime import checks, machine
from jaxdfo.studies import threefry
from jaxdfo.studies.ensembles import ENSEMBLES
from jaxdfo.studies.patterns import PATTERNS, choose_support

# Sizes and trial numbers are 32-bit counters of the generator.
LARGEST_COUNT = 2**31 - 1
# The counter rows of what is not the matrix.
_SUPPORT, _VALUES, _FREE_VALUES = (2**32 - stream for stream in (1, 2, 3))


class Cell(NamedTuple):
    samples: int
    sparsity: int


class Trial(NamedTuple):
    """One problem of a study: is `x` the only solution of `recover(A, A @ x, free=free)`?"""

    A: np.ndarray
    x: np.ndarray
    free: int


@dataclass(frozen=True)
class Experiment:
    n: int
    ensemble: str
    pattern: str
    seed: int

    @classmethod
    def checked(cls, n: Any, ensemble: Any, pattern: Any, seed: Any) -> "Experiment":
        return cls(
            checks.integer("n", n, 1, LARGEST_COUNT),
            checks.choice("ensemble", ensemble, ENSEMBLES),
            checks.choice("pattern", pattern, PATTERNS),
            checks.integer("seed", seed, 0, 2**64 - 1),
        )

    @property
    def penalised(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def free(self) -> int:
        return self.n + 1

    @property
    def width(self) -> int:
        return self.penalised + self.free

    def check_sparsity(self, sparsity: int) -> None:
        if sparsity > self.penalised:
            raise ValueError(
                f"sparsity={sparsity} is too large for n={self.n}: the Hessian has only "
                f"{self.penalised} entries on or above its diagonal"
            )

    def keys(self, cell: Cell, trials: np.ndarray) -> np.ndarray:
        return threefry.trial_keys(self.seed, self.n, *cell, trials)

    def solutions(self, keys: np.ndarray, sparsity: int) -> np.ndarray:
        """(trials, q): standard normal on the support and on the free columns."""
        words = threefry.bits(keys, [_SUPPORT], self.penalised)[:, 0]
        support = choose_support(words, PATTERNS[self.pattern](self.n, sparsity), sparsity)
        sparse = np.zeros(support.shape)
        sparse[support] = threefry.normal(threefry.bits(keys, [_VALUES], sparsity)).ravel()
        dense = threefry.normal(threefry.bits(keys, [_FREE_VALUES], self.free))[:, 0]
        return np.hstack([sparse, dense])

    def planted(self, solutions: np.ndarray) -> Planted:
        penalised = np.arange(self.width) < self.penalised
        signs = (np.sign(solutions) * penalised).astype(np.int8)
        return Planted(signs, (signs != 0) | ~penalised)

    def matrix(self, key: np.ndarray, samples: int) -> np.ndarray:
        ensemble = ENSEMBLES[self.ensemble]
        if ensemble.points:
            return psi_matrix(ensemble.entries(key, samples, self.n))
        return ensemble.entries(key, samples, self.width)


def draw_trial(
    n: int,
    samples: int,
    sparsity: int,
    trial: int,
    *,
    ensemble: str = "psi",
    pattern: str = "random",
    seed: int = 0,
) -> Trial:
    """The very problem that `sweep` judges as trial number `trial` of a cell, counting from 0.

    It depends on these arguments alone, so another solver can check any verdict of any study.

    >>> A, x, free = draw_trial(n=4, samples=12, sparsity=2, trial=0)
    >>> A.shape, free, int((x[:-free] != 0).sum())
    ((12, 15), 5, 2)
    """
    experiment = Experiment.checked(n, ensemble, pattern, seed)
    cell = Cell(
        checks.integer("samples", samples, 1, LARGEST_COUNT), checks.integer("sparsity", sparsity)
    )
    experiment.check_sparsity(cell.sparsity)
    trial = checks.integer("trial", trial, 0, LARGEST_COUNT)
    size = 32 * (cell.samples + 8) * experiment.width
    machine.require_memory(size, f"a trial with n={n} and samples={samples}", "make it smaller")
    keys = experiment.keys(cell, np.array([trial]))
    x = experiment.solutions(keys, cell.sparsity)[0]
    return Trial(experiment.matrix(keys[0], cell.samples), x, experiment.free)
