"""A table as points and values, and what is wrong with them in the file's own terms."""

from typing import NamedTuple

import numpy as np

from jaxdfo.cli.table.reader import Table, find_column

# Columns that are dependent to within this share of their spread get a warning.
_NEARLY_COLLINEAR = 1e-3


class Runs(NamedTuple):
    points: np.ndarray  # (p, n)
    values: np.ndarray  # (p,)
    names: list[str]  # (n,)
    value_name: str
    table: Table

    @classmethod
    def of(cls, table: Table, value: str | None) -> "Runs":
        if len(table.names) < 2:
            raise ValueError("there is only one column of numbers: give variables and a value")
        last = len(table.names) - 1
        column = last if value is None else find_column(value, table.names, table.positions)
        names = table.names[:column] + table.names[column + 1 :]
        points = np.delete(table.numbers, column, axis=1)
        return cls(points, table.numbers[:, column], names, table.names[column], table)

    @property
    def reach(self) -> np.ndarray:
        """Half the range of each variable."""
        return self.points.max(axis=0) / 2 - self.points.min(axis=0) / 2

    @property
    def levels(self) -> list[str]:
        """The names of the blocks."""
        return list(dict.fromkeys(self.table.blocks))

    @property
    def blocks(self) -> np.ndarray:
        """A column for each block but the last, whose offset makes their sum zero."""
        members = np.zeros((len(self.values), len(self.levels)))
        for column, level in enumerate(self.levels):
            members[:, column] = [block == level for block in self.table.blocks]
        return members[:, :-1] - members[:, -1:]

    def confounded(self) -> np.ndarray:
        """The variables of a linear relation that holds within each block."""
        blocks = np.column_stack([self.blocks, np.ones(len(self.values))])
        scaled = (self.points - self.points.mean(axis=0)) / self.reach
        within = scaled - blocks @ np.linalg.lstsq(blocks, scaled)[0]
        _, sizes, right = np.linalg.svd(within, full_matrices=False)
        return (np.abs(right[sizes < _NEARLY_COLLINEAR]) > 0.01).any(axis=0)

    def named(self, mask: np.ndarray) -> str:
        return ", ".join(repr(self.names[column]) for column in np.flatnonzero(mask))

    def two_levels(self) -> np.ndarray:
        return np.array([len(np.unique(column)) == 2 for column in self.points.T])

    def collinear(self) -> np.ndarray:
        """The variables of the closest linear relation, if there is a close one."""
        centred = (self.points - self.points.mean(axis=0)) / self.reach
        _, sizes, right = np.linalg.svd(centred.astype(float), full_matrices=False)
        return (np.abs(right[-1]) > 0.01) & (sizes[-1] < _NEARLY_COLLINEAR * sizes[0])

    def disagreement(self) -> str | None:
        """The repeated point whose values differ most."""
        places = np.hstack([self.points, self.blocks])
        _, first, group = np.unique(places, axis=0, return_index=True, return_inverse=True)
        original = first[group.ravel()]
        later = int(np.argmax(np.abs(self.values - self.values[original])))
        earlier, lines = original[later], self.table.lines
        if self.values[earlier] == self.values[later]:
            return None
        return (
            f"{self.table.line_word}s {lines[earlier]} and {lines[later]} repeat a point but "
            f"disagree ({self.values[earlier]} and {self.values[later]})"
        )
