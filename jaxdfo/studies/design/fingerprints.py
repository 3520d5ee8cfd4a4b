"""Detect a changed ensemble or signal of the user's on resuming, by recomputing fingerprints.

Their functions are only ever called at sizes that the study has used.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxdfo.studies.design import trials
from jaxdfo.studies.design.experiment import Cell, Experiment

# Each cell keeps the fingerprints of this many of its first trials.
FIRST_TRIALS = 2
# On resuming, each cell's first trial is drawn again, and up to this many others.
_DRAWN_AGAIN = 256
# Another machine's rounding may move a projection by this share of its array's length.
_SAME_DRAW = 1e-6


class Fingerprint(NamedTuple):
    """What the user's functions gave in one trial. study.json lists these as "witnesses"."""

    samples: int
    sparsity: int
    trial: int
    matrix: float  # A's projection on a fixed, irregular direction.
    signal: float  # The same for x.
    error: float | None = None  # By how much the user's solver missed x, unless it diverged.
    success: bool | None = None

    @property
    def cell(self) -> Cell:
        return Cell(self.samples, self.sparsity)

    @property
    def place(self) -> str:
        return f"trial {self.trial} at samples={self.samples}, sparsity={self.sparsity}"


def of_trial(experiment: Experiment, cell: Cell, trial: int) -> Fingerprint:
    drawn = trials.draw(experiment, cell, trial)
    return Fingerprint(*cell, trial, _projection(drawn.A), _projection(drawn.x))


def of_first_trials(experiment: Experiment, runs: Mapping[Cell, range]) -> list[Fingerprint]:
    """The fingerprints to keep of these runs. A built-in ensemble and signal need none."""
    if not experiment.drawn_on_host:
        return []
    places = ((cell, trial) for cell, run in runs.items() for trial in run[:FIRST_TRIALS])
    return [of_trial(experiment, cell, trial) for cell, trial in places if trial < FIRST_TRIALS]


def require_repeatable(experiment: Experiment, cells: Iterable[Cell]) -> None:
    """Find a fault of the ensemble or the signal now, before a folder is made."""
    if not experiment.drawn_on_host:
        return
    cell = max((cell for cell in cells if not experiment.is_hopeless(cell)), default=None)
    if cell and (role := _changed_role(experiment, of_trial(experiment, cell, 0))):
        raise ValueError(
            f"the {role} gave two results for one seed: draw only from the `rng` that it is given"
        )


def changed_draw(experiment: Experiment, stored: Sequence[Fingerprint]) -> str | None:
    """What shows that the stored trials were drawn by other functions, if anything does."""
    if experiment.drawn_on_host:
        firsts = [each for each in stored if each.trial == 0]
        for each in firsts + spread([each for each in stored if each.trial], _DRAWN_AGAIN):
            if role := _changed_role(experiment, each):
                return f"its {role} drew other numbers for {each.place}"
    return None


def spread(stored: Iterable[Fingerprint], count: int) -> list[Fingerprint]:
    """Up to `count` of them, evenly from the largest cell to the smallest."""
    ordered = sorted(stored, key=lambda each: (each.cell, each.trial), reverse=True)
    return ordered[:: -(-len(ordered) // count) or 1]


def _changed_role(experiment: Experiment, stored: Fingerprint) -> str | None:
    drawn = trials.draw(experiment, stored.cell, stored.trial)
    drawings = {"ensemble": (drawn.A, stored.matrix), "signal": (drawn.x, stored.signal)}
    for role, (array, old) in drawings.items():
        if not abs(_projection(array) - old) <= _SAME_DRAW * np.linalg.norm(array):
            return role
    return None


def _projection(array: np.ndarray) -> float:
    return float((array.ravel() @ np.cos(np.arange(1, array.size + 1) ** 1.5)).real)
