"""The result of a sweep."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.studies import plots, statistics, storage
from jaxdfo.studies.experiment import Cell, Experiment
from jaxdfo.studies.judging import Tally
from jaxdfo.studies.statistics import Interval, Transition


class Study:
    """Counts over a grid. Get one from `sweep` or `Study.load`.

    Attributes:
        n, ensemble, pattern, seed: What was asked for.
        samples, sparsity: The grid's two axes.
        trials: Trials per cell. It is an int, or an array like `successes` if the cells differ,
            as in an unfinished study.
        successes: Trials proved to recover x, indexed [sample index, sparsity index].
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
        return cls._whole(*storage.read(Path(folder)))

    @classmethod
    def _whole(cls, experiment: Experiment, tallies: Mapping[Cell, Tally]) -> "Study":
        samples, sparsity = (sorted(set(axis)) for axis in zip(*tallies, strict=True))
        return cls(experiment, samples, sparsity, tallies)

    @property
    def rate(self) -> np.ndarray:
        """The share of each cell's trials that succeeded; NaN where none was run."""
        return self.successes / np.where(self._trials > 0, self._trials, np.nan)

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
        """Draw the success rate over the grid, with the fitted transitions. Returns the axes."""
        return plots.plot_study(self, ax)

    def __repr__(self) -> str:
        return (
            f"<Study of {self._trials.sum():,} trials: {plots.title(self._experiment)}, "
            f"{len(self.samples)} sample counts × {len(self.sparsity)} sparsities>"
        )

    def _table(self, field: str) -> np.ndarray:
        values = [getattr(tally, field) for tally in self._tallies.values()]
        return np.array(values).reshape(len(self.samples), len(self.sparsity))
