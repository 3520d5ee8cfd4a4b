"""How well a fit predicts rows that it was not given."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.fitting.table import FitStatus
from jaxdfo.models.judging import rms
from jaxdfo.models.table import Fit, Tabulated, fit_rows

# More folds leave out fewer points, which matters when there are only just enough, and take longer.
_FOLDS, _FOLDS_OF_SMALL_TABLES = 10, 30
_SMALL_TABLE = 10**5  # entries of its matrix


class Validated(NamedTuple):
    fit: Fit  # to every row
    offsets: np.ndarray  # the coefficients of the blocks
    error: float  # at rows that were left out, or NaN if none can be spared
    folds: int


def cross_validate(data: Tabulated, noises: np.ndarray, *, quick: bool = False) -> list[Validated]:
    """One for each noise."""
    p = len(data.values)
    folds = min(p, _FOLDS_OF_SMALL_TABLES if p * data.terms.size <= _SMALL_TABLE else _FOLDS)
    fold_of = np.random.default_rng(0).permutation(p) % folds
    # The last mask leaves nothing out. In one batch with the others, it shares their compilation.
    used = fold_of != np.arange(folds + 1)[:, None]
    fits = fit_rows(data, used[:, None], noises, quick=quick)

    def pick(fold: int, level: int) -> tuple[Fit, np.ndarray]:
        return jax.tree.map(lambda field: field[fold, level], fits)

    def misses(fold: int, level: int) -> np.ndarray:
        (fit, offsets), out = pick(fold, level), ~used[fold]
        return fit.model(data.points[out]) + data.blocks[out] @ offsets - data.values[out]

    usable = np.flatnonzero(fits[0].status[:-1, 0] != FitStatus.DEGENERATE).tolist()
    return [
        Validated(
            *pick(-1, level),
            rms(np.concatenate([misses(fold, level) for fold in usable])) if usable else np.nan,
            len(usable),
        )
        for level in range(len(noises))
    ]
