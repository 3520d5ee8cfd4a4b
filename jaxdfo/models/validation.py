"""Test a fit by cross-validation: how well it predicts runs that it was not given.

`cross_validate` fits all the folds, and the whole table, as one batch. `confirm` then passes a
model that predicts to within a known noise. Any other must explain most of the values' spread, and
its leading terms must predict clearly better than the free terms alone.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.fitting.table import ZERO_RESIDUAL, FitStatus
from jaxdfo.models.judging import rms
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.models.regression import KeptTerms
from jaxdfo.models.table import Fit, FitProblem, fit_rows
from jaxdfo.runtime.objective import rounding_error

# More folds leave out fewer points, which matters when there are only just enough, and take longer.
_FOLDS, _FOLDS_OF_SMALL_TABLES = 10, 30
# A table is small if the entries of its matrix, times the noises that are tried, are this few.
_SMALL_TABLE = 10**5
# So many points measure the error to about 4%, so a long table needs only some of its folds.
_ENOUGH_LEFT_OUT = 300
# A model must miss by no more than this share of what it has to explain.
_LARGEST_SHARE = 0.5
# Even the true terms miss by more than the noise, since their coefficients are uncertain.
_WITHIN_NOISE = 1.5
# The median miss of a right model is about 0.8 of the noise. This multiple refutes a stated level.
_BEYOND_NOISE = 3.0
# A higher power turns away more false terms from short tables, and more faint true ones.
_EVIDENCE = 2.5


class Validated(NamedTuple):
    fit: Fit  # This is the fit to every run.
    offsets: np.ndarray  # These are the coefficients of the blocks.
    misses: np.ndarray  # They are at the runs that were left out, if any could be spared.
    folds: int

    @property
    def error(self) -> float:
        return float(self.fit.cross_validated_error)

    @property
    def typical_miss(self) -> float:
        """The median, which ignores the few folds that had too few runs to find the terms."""
        return float(np.median(np.abs(self.misses))) if len(self.misses) else math.nan

    def with_status(self, status: FitStatus) -> "Validated":
        return self._replace(fit=self.fit._replace(status=np.int32(status)))


def cross_validate(data: FitProblem, noises: np.ndarray, *, quick: bool = False) -> list[Validated]:
    """A fit for each noise. Its status says only whether the problem was solved."""
    used = _folds(data, len(noises))
    fits = fit_rows(data, used[:, None], noises, quick=quick)
    usable = np.flatnonzero(fits[0].status[:-1, 0] != FitStatus.DEGENERATE).tolist()

    def pick(fold: int, level: int) -> tuple:
        return jax.tree.map(lambda field: field[fold, level], fits)

    def misses_of(fold: int, level: int) -> np.ndarray:
        (fit, offsets), out = pick(fold, level), ~used[fold]
        with np.errstate(invalid="ignore"):
            predicted = _predict(fit.model, data.points[out]) + data.blocks[out] @ offsets
            return predicted - data.values[out]

    def validated(level: int) -> Validated:
        fit, offsets = pick(-1, level)
        misses = np.concatenate([[], *(misses_of(fold, level) for fold in usable)])
        error = rms(misses) if usable else math.nan
        return Validated(fit._replace(cross_validated_error=error), offsets, misses, len(usable))

    return list(map(validated, range(len(noises))))


def _folds(data: FitProblem, levels: int) -> np.ndarray:
    """The runs that each fold uses. The last uses all, and so shares the others' compilation.

    The repeats of a point are left out together, since any model through one predicts the others.
    """
    _, first, group = np.unique(data.points, axis=0, return_index=True, return_inverse=True)
    point_of_run = np.argsort(np.argsort(first))[group.ravel()]
    is_small = levels * len(data.values) * data.terms.size <= _SMALL_TABLE
    folds = min(len(first), _FOLDS_OF_SMALL_TABLES if is_small else _FOLDS)
    fold_of_point = np.random.default_rng(0).permutation(len(first)) % folds
    needed = min(folds, math.ceil(folds * _ENOUGH_LEFT_OUT / len(first)))
    return fold_of_point[point_of_run] != np.append(np.arange(needed), -1)[:, None]


def _predict(model: Quadratic, points: np.ndarray) -> np.ndarray:
    if model.hessian is None:
        return model.value + (points - model.center) @ model.gradient
    return model(points)


def is_exact(data: FitProblem, validated: Validated) -> bool:
    """Whether the model predicts most runs that were left out to within rounding."""
    rounding = rounding_error(data.values.dtype) * np.abs(data.values.astype(float)).max()
    conditioning = 1e-9 * _spread(data)
    return validated.typical_miss <= ZERO_RESIDUAL * rounding + conditioning


def confirm(data: FitProblem, validated: Validated, known_noise: float = 0.0) -> Validated:
    """Fail a fit that the runs which were left out do not bear out.

    `known_noise` was stated, or measured at repeats. A level that was taken from the residuals
    excuses nothing, since it may be the part of the function that is not quadratic.
    """
    if not validated.fit.success:
        return validated
    if not validated.folds:
        return validated.with_status(FitStatus.UNTESTED)
    error, regression = validated.error, KeptTerms(data, validated.fit.model)
    exact = is_exact(data, validated)
    if error <= _WITHIN_NOISE * known_noise or (exact and not regression.kept):
        return validated
    predicts = error <= _LARGEST_SHARE * _spread(data)
    # A steep slope must not vouch for the Hessian, which has to do better than having none.
    needs_no_test = exact or not regression.kept
    terms_help = needs_no_test or error <= _required_gain(data) * regression.free_error()
    return validated if predicts and terms_help else validated.with_status(FitStatus.UNCONFIRMED)


def _required_gain(data: FitProblem) -> float:
    """The share of the free terms' error that the other terms must bring it down to.

    Among many terms, some help a few runs by chance. So the bar is that of a likelihood ratio
    test, and is stricter where there are more terms to choose from and fewer runs to spare.
    """
    if data.model != "l1":
        return _LARGEST_SHARE  # It keeps every term, whether or not that stands out from the noise.
    spare = max(len(data.values) - data.terms.free - data.blocks.shape[1], 1)
    return (data.terms.penalised + 1) ** (-_EVIDENCE / spare)


def confirm_stated(data: FitProblem, validated: Validated, noise: float) -> Validated:
    """As `confirm`, but fail if the stated noise is far too small."""
    validated = confirm(data, validated, noise)
    refuted = validated.typical_miss > _BEYOND_NOISE * noise and data.model == "l1"
    if validated.fit.success and refuted and not is_exact(data, validated):
        return validated.with_status(FitStatus.NOISIER)
    return validated


def _spread(data: FitProblem) -> float:
    """The root mean square deviation of the values from the mean of their block."""
    means = np.column_stack([data.blocks, np.ones(len(data.values))])
    values = data.values - data.values[0].astype(float)
    return rms(values - means @ np.linalg.lstsq(means, values)[0])
