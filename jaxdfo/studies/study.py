"""The result of a sweep."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.studies import plots, statistics
from jaxdfo.studies.design.experiment import Cell, Experiment, Grid, Tally
from jaxdfo.studies.statistics import Interval, Transition
from jaxdfo.studies.store import formats
from jaxdfo.studies.store.thresholds import Layer, coarsened, fullest


class Study:
    """Counts over a grid. Get one from `sweep`, `find_threshold` or `Study.load`.

    Attributes:
        n, ensemble, pattern, seed, columns, model, basis, free_diagonal, noise, nested: As asked.
        samples, sparsity: The grid's two axes.
        trials: Trials per cell. It is an int, or an array like `successes` if the cells differ,
            as in an unfinished study or a threshold search.
        successes: Trials that recovered x, indexed [sample index, sparsity index].
        undecided: Trials with no proof either way. They count as failures.
        stragglers: Trials that the compiled search left to the host's SVD and linear program.
    """

    def __init__(
        self,
        experiment: Experiment,
        samples: Sequence[int],
        sparsity: Sequence[int],
        tallies: Mapping[Cell, Tally],
        layers: Sequence[Layer] = (),
    ) -> None:
        self._experiment = experiment
        self.n, self.seed = experiment.n, experiment.seed
        self.ensemble, self.pattern = experiment.ensemble, experiment.pattern
        self.columns, self.noise = experiment.columns, experiment.noise
        self.model, self.basis = experiment.model, experiment.basis
        self.free_diagonal, self.nested = experiment.free_diagonal, experiment.nested
        self.samples, self.sparsity = np.array(samples), np.array(sparsity)
        self._tallies = {
            Cell(p, h): tallies.get(Cell(p, h), Tally()) for p in samples for h in sparsity
        }
        self._trials, self.successes, self.undecided, self.stragglers = map(
            self._table, ("trials", "successes", "undecided", "stragglers")
        )
        even = (self._trials == self._trials.flat[0]).all()
        self.trials: Any = int(self._trials.flat[0]) if even else self._trials
        self._layers = [(layer.grid, layer.trials, layer.successes) for layer in layers]
        whole = fullest(layers, Grid.of(samples, sparsity))
        self._stored = whole and (whole.rows(), whole.grid)
        self._thresholds: np.ndarray | None = None  # made when it is first asked for

    @classmethod
    def load(cls, folder: str | os.PathLike) -> "Study":
        """Open a stored study, finished or not, with every cell that it holds."""
        return cls._whole(formats.read(Path(folder)))

    @classmethod
    def _whole(cls, record: formats.Record) -> "Study":
        grid = Grid.of(*zip(*record.tallies, strict=True))
        return cls(record.experiment, grid.samples, grid.sparsity, record.tallies, record.layers)

    @property
    def thresholds(self) -> np.ndarray:
        """Each nested trial's own sample count, indexed [trial, sparsity index].

        It is the least of `samples` that recovers that trial, or infinity if none does. A folder
        that has more trials on a part of its grid gives those that it has on the whole.
        """
        if not self._stored:
            raise AttributeError("only a nested study has thresholds: pass nested=True to sweep")
        if self._thresholds is None:
            grid = Grid.of(self.samples.tolist(), self.sparsity.tolist())
            rows = coarsened(*self._stored, grid)[:, np.searchsorted(grid.sparsity, self.sparsity)]
            self._thresholds = np.where(rows == 0, np.inf, rows)
        return self._thresholds

    @property
    def rate(self) -> np.ndarray:
        """The share of each cell's trials that succeeded; NaN where none was run."""
        return self.successes / np.where(self._trials > 0, self._trials, np.nan)

    @property
    def error(self) -> np.ndarray:
        """The root mean square of ‖x̂ - x‖₂ in each cell of a noisy or Frobenius study.

        Other studies prove their verdicts without computing x̂, so their errors are NaN.
        """
        measured = (self._trials > 0) & self._experiment.measures_error
        return np.sqrt(self._table("squared_error") / np.where(measured, self._trials, np.nan))

    def interval(self, confidence: float = 0.95) -> Interval:
        """Wilson's interval for each cell's success rate, as two arrays (low, high)."""
        confidence = checks.probability("confidence", confidence)
        return statistics.wilson(self.successes, self._trials, confidence)

    def transition(self, probability: float = 0.5, confidence: float = 0.95) -> Transition:
        """The samples needed to succeed with `probability`.

        It comes from a probit fit or, in a nested study, is that quantile of the thresholds.
        Returns three arrays (samples, low, high), with one entry per sparsity. An entry is NaN
        where the grid does not bracket that probability.
        """
        probability = checks.probability("probability", probability)
        confidence = checks.probability("confidence", confidence)
        if self.nested:
            return self._quantiles(probability, confidence)
        fits = [
            statistics.fit_transition(self.samples, successes, trials, probability, confidence)
            for successes, trials in zip(self.successes.T, self._trials.T, strict=True)
        ]
        return Transition(*np.array(fits).T)

    def plot(self, ax: Any = None) -> Any:
        """Draw the success rate over the grid, with the fitted transitions. Returns the axes.

        A noisy study shows its error as a multiple of the noise.
        """
        return plots.plot_study(self, ax)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each cell that has trials, and the columns of results.csv."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        run = {cell: tally for cell, tally in self._tallies.items() if tally.trials}
        return pandas.DataFrame(formats.table(self._experiment, run))

    def __repr__(self) -> str:
        return (
            f"<Study of {self._size()}: {self._experiment.title()}, "
            f"{len(self.samples)} sample counts × {len(self.sparsity)} sparsities>"
        )

    def _size(self) -> str:
        if self.nested:
            return f"{self._trials.max():,} nested trials"
        return f"{self._trials.sum():,} trials"

    def _quantiles(self, probability: float, confidence: float) -> Transition:
        """Where a folder holds a sparsity on several grids, from the one that says the most."""
        best = np.full((3, len(self.sparsity)), np.nan)
        for grid, trials, successes in self._layers:
            rows, held = np.isin(grid.samples, self.samples), np.isin(self.sparsity, grid.sparsity)
            counts = successes[np.ix_(rows, np.searchsorted(grid.sparsity, self.sparsity[held]))]
            samples, found = np.array(grid.samples)[rows], np.full_like(best, np.nan)
            found[:, held] = statistics.quantile(samples, counts, trials, probability, confidence)
            best = np.where(
                np.isnan(best[0]) | (found[2] - found[1] < best[2] - best[1]), found, best
            )
        return Transition(*best)

    def _table(self, field: str) -> np.ndarray:
        values = [getattr(tally, field) for tally in self._tallies.values()]
        return np.array(values).reshape(len(self.samples), len(self.sparsity))
