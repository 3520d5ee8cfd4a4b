"""A study's counts: a tally for each cell, or a nested study's layers of thresholds.

Either way, a cell holds its trials from 0 on, with no gaps.
"""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxdfo.studies.design.experiment import Cell, Grid, Tally
from jaxdfo.studies.store.tallies import TallyTable
from jaxdfo.studies.store.thresholds import PATTERN, Layer, fullest


class CellCounts:
    def __init__(self, tallies: Mapping[Cell, Tally]) -> None:
        self._tallies = dict(tallies)

    def add(self, cell: Cell, tally: Tally) -> None:
        self._tallies[cell] = self._tallies.get(cell, Tally()).plus(tally)

    def tallies(self) -> Mapping[Cell, Tally]:
        return self._tallies

    def cell_count(self) -> int:
        return len(self._tallies)

    def trials_of(self, cell: Cell) -> int:
        return self._tallies.get(cell, Tally()).trials

    def latest(self) -> "CellCounts":
        return self

    def remove_unused_files(self) -> None:
        """All its counts are in study.json."""


class NestedCounts:
    """There is a layer for each grid that has been run. One of them covers all the others."""

    def __init__(self, layers: Iterable[Layer], folder: Path | None) -> None:
        self._layers, self._folder = list(layers), folder
        self.current: Any = None  # This is the layer that `open_layer` chose last.

    def open_layer(self, grid: Grid, trials: int) -> Layer:
        """The layer that holds so many trials of this grid, or else the one to add them to."""
        if fullest(self._layers, grid) is None:
            grid = functools.reduce(Grid.joined, (layer.grid for layer in self._layers), grid)
        finer = fullest(self._layers, grid)
        if finer and finer.trials >= trials:
            self.current = finer
            return finer
        own = next((layer for layer in self._layers if layer.grid == grid), None)
        if own is None:
            self._layers.append(own := Layer(grid, self._folder))
        if finer and finer.trials > own.trials:
            own.take_from(finer)
        self.current = own
        return own

    def useful_layers(self) -> list[Layer]:
        """Leave out a layer that another makes needless, or that is empty while another is not."""
        begun = [layer for layer in self._layers if layer.trials] or self._layers

        def is_needless(layer: Layer) -> bool:
            others = (other for other in begun if other is not layer)
            return any(o.trials >= layer.trials and o.grid.covers(layer.grid) for o in others)

        return [layer for layer in begun if not is_needless(layer)]

    def tallies(self) -> Mapping[Cell, Tally]:
        """Each cell's counts come from the layer that has the most trials of it."""
        layers = self.useful_layers()
        table = TallyTable(*functools.reduce(Grid.joined, (a.grid for a in layers), Grid((), ())))
        for layer in sorted(layers, key=lambda layer: layer.trials):
            table.take_from(layer.tallies())
        return table

    def cell_count(self) -> int:
        return max((len(a.grid.samples) * len(a.grid.sparsity) for a in self._layers), default=0)

    def trials_of(self, cell: Cell) -> int:
        """A nested trial is the same in every cell, so it counts if any layer has it."""
        return max((layer.trials for layer in self._layers), default=0)

    def latest(self) -> "NestedCounts":
        """The part that answers the latest run's request."""
        return NestedCounts([self.current], self._folder)

    def remove_unused_files(self) -> None:
        """Call this once study.json no longer names them."""
        useful = self.useful_layers()
        self._layers = [layer for layer in self._layers if layer in (*useful, self.current)]
        stored = set(self._folder.glob(PATTERN)) if self._folder else set()
        for path in stored - {layer.path for layer in self._layers}:
            with contextlib.suppress(OSError):  # Windows keeps a file that is mapped.
                path.unlink()


Counts = CellCounts | NestedCounts
