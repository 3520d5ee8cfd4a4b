"""A fit together with its cross-validated error."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.fitting.table import FitStatus
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models.fit import Fit, fit_rows
from jaxdfo.models.judging import rms

# More folds leave out fewer points, which matters when there are only just enough, and take longer.
_FOLDS, _FOLDS_OF_SMALL_TABLES = 10, 30
_SMALL_TABLE = 10**5  # entries of its matrix


class Validated(NamedTuple):
    fit: Fit
    error: float  # at points that were left out, or NaN if none can be spared
    folds: int


def cross_validate(
    terms: Terms, model: str, points: np.ndarray, values: np.ndarray, noise: float
) -> Validated:
    p = len(values)
    folds = min(p, _FOLDS_OF_SMALL_TABLES if p * terms.size <= _SMALL_TABLE else _FOLDS)
    fold_of = np.random.default_rng(0).permutation(p) % folds
    # The last mask leaves nothing out. In one batch with the others, it shares their compilation.
    used = fold_of != np.arange(folds + 1)[:, None]
    fits = fit_rows(terms, model, points, values, used=used, noise=noise)

    def pick(index: int) -> Fit:
        return jax.tree.map(lambda field: field[index], fits)

    misses = [
        pick(fold).model(points[~used[fold]]) - values[~used[fold]]
        for fold in np.flatnonzero(fits.status[:-1] != FitStatus.DEGENERATE).tolist()
    ]
    return Validated(pick(-1), rms(np.concatenate(misses)) if misses else np.nan, len(misses))
