"""The result of a sweep."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.studies import plots, statistics
from jaxdfo.studies.design.experiment import Cell, Experiment, Tally
from jaxdfo.studies.statistics import Interval, Transition
from jaxdfo.studies.store import formats


class Study:
    """Counts over a grid. Get one from `sweep`, `find_threshold` or `Study.load`.

    Attributes:
        n, ensemble, pattern, seed, columns, model, basis, free_diagonal, noise: What was asked for.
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
    ) -> None:
        self._experiment = experiment
        self.n, self.seed = experiment.n, experiment.seed
        self.ensemble, self.pattern = experiment.ensemble, experiment.pattern
        self.columns, self.noise = experiment.columns, experiment.noise
        self.model, self.basis = experiment.model, experiment.basis
        self.free_diagonal = experiment.free_diagonal
        self.samples, self.sparsity = np.array(samples), np.array(sparsity)
        self._tallies = {
            Cell(p, h): tallies.get(Cell(p, h), Tally()) for p in samples for h in sparsity
        }
        self._trials, self.successes, self.undecided, self.stragglers = map(
            self._table, ("trials", "successes", "undecided", "stragglers")
        )
        even = (self._trials == self._trials.flat[0]).all()
        self.trials: Any = int(self._trials.flat[0]) if even else self._trials

    @classmethod
    def load(cls, folder: str | os.PathLike) -> "Study":
        """Open a stored study, finished or not, with every cell that it holds."""
        record = formats.read(Path(folder))
        return cls._whole(record.experiment, record.tallies)

    @classmethod
    def _whole(cls, experiment: Experiment, tallies: Mapping[Cell, Tally]) -> "Study":
        samples, sparsity = (sorted(set(axis)) for axis in zip(*tallies, strict=True))
        return cls(experiment, samples, sparsity, tallies)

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
        """The samples needed to succeed with `probability`, from a probit fit.

        Returns three arrays (samples, low, high), with one entry per sparsity. An entry is NaN
        where the grid does not bracket that probability.
        """
        probability = checks.probability("probability", probability)
        confidence = checks.probability("confidence", confidence)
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
        return pandas.DataFrame(formats.table_rows(self._experiment, run))

    def __repr__(self) -> str:
        return (
            f"<Study of {self._trials.sum():,} trials: {self._experiment.title()}, "
            f"{len(self.samples)} sample counts × {len(self.sparsity)} sparsities>"
        )

    def _table(self, field: str) -> np.ndarray:
        values = [getattr(tally, field) for tally in self._tallies.values()]
        return np.array(values).reshape(len(self.samples), len(self.sparsity))
