"""Find the transitions in a study's counts, along either axis."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from jaxdfo.studies.design.experiment import Grid
from jaxdfo.studies.statistics import Level, Transition, fit_transition, quantile
from jaxdfo.studies.store.tallies import TallyTable
from jaxdfo.studies.store.thresholds import Layer, coarsened, fullest


class Estimator(Protocol):
    def samples_needed(self, level: Level) -> Transition:
        """For each sparsity, the samples at which the success rate reaches the level."""

    def crossing(self, axis: Any, successes: Any, trials: Any, level: Level) -> Sequence[float]:
        """The same along one line of cells, on which success rises with `axis`."""

    def thresholds(self) -> np.ndarray:
        """Each trial's own sample count, indexed [trial, sparsity index]."""


class ProbitFits:
    """Independent cells are fitted with a probit curve."""

    def __init__(self, table: TallyTable) -> None:
        self._table = table

    def samples_needed(self, level: Level) -> Transition:
        samples, arrays = np.array(self._table.samples), self._table.arrays
        columns = zip(arrays["successes"].T, arrays["trials"].T, strict=True)
        return Transition(*np.array([self.crossing(samples, *each, level) for each in columns]).T)

    def crossing(self, axis: Any, successes: Any, trials: Any, level: Level) -> Sequence[float]:
        return fit_transition(axis, successes, trials, *level)

    def thresholds(self) -> np.ndarray:
        raise AttributeError("only a nested study has thresholds: pass nested=True to sweep")


class Quantiles:
    """Nested cells share their trials, so a transition is a quantile of the thresholds."""

    def __init__(self, table: TallyTable, layers: Sequence[Layer]) -> None:
        self._samples, self._sparsity = table.samples, np.array(table.sparsity)
        self._grid = Grid.of(table.samples, table.sparsity)
        # A layer may grow or be deleted after this, so its contents are taken now.
        self._counts = [(layer.grid, layer.trials, layer.successes) for layer in layers]
        whole = fullest(layers, self._grid)
        assert whole, "One layer covers all the others."
        self._rows, self._stored_grid = whole.rows(), whole.grid

    def samples_needed(self, level: Level) -> Transition:
        """Where a folder holds a sparsity on several grids, the narrowest interval is taken."""
        best = np.full((3, len(self._sparsity)), np.nan)
        for grid, trials, successes in self._counts:
            rows = np.isin(grid.samples, self._samples)
            held = np.isin(self._sparsity, grid.sparsity)
            counts = successes[np.ix_(rows, np.searchsorted(grid.sparsity, self._sparsity[held]))]
            found = np.full_like(best, np.nan)
            found[:, held] = quantile(np.array(grid.samples)[rows], counts, trials, *level)
            is_better = np.isnan(best[0]) | (found[2] - found[1] < best[2] - best[1])
            best = np.where(is_better, found, best)
        return Transition(*best)

    def crossing(self, axis: Any, successes: Any, trials: Any, level: Level) -> Sequence[float]:
        """Only the cells with the most trials are sure to share all of them."""
        if not (most := trials.max()):
            return [np.nan] * 3
        full = trials == most
        return np.ravel(quantile(axis[full], successes[full, None], most, *level)).tolist()

    def thresholds(self) -> np.ndarray:
        rows = coarsened(self._rows, self._stored_grid, self._grid)
        rows = rows[:, np.searchsorted(self._grid.sparsity, self._sparsity)]
        return np.where(rows == 0, np.inf, rows)
