"""A table's named columns of numbers. Nothing is left out without a note."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from jaxdfo.cli.table.cells import DECIMAL_MARKS, is_missing, is_number, meant_as_number, to_numbers
from jaxdfo.cli.table.header import Body, find_body
from jaxdfo.cli.table.rows import Row, parse_sheet, read_text
from jaxdfo.runtime import machine
from jaxdfo.runtime.precision import real_array

_COUNTER = re.compile(r"#|(run|trial|case|row|sample)?[ _]?(id|index|no\.?|nr\.?|number|#)?", re.I)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|median|std|stdev):?", re.I)


class Table(NamedTuple):
    numbers: np.ndarray  # (rows, columns)
    names: list[str]  # one per column
    positions: list[int]  # of each column in the file, from 1
    lines: Sequence[int]  # of each row in the file, from 1
    line_word: str  # what the file's user calls one of those
    notes: list[str]  # what was skipped or assumed


def read_table(
    path: Path, *, decimal: str | None = None, ignore: Sequence[str] = (), vector: bool = False
) -> Table:
    """Read delimited text, .npy or Matrix Market. Errors name the file, the line and the cause.

    Args:
        decimal: "point", "comma", or None to infer it.
        ignore: Names or positions of columns that are not read.
        vector: One column is likely, so 1,5 may be a single number.
    """
    try:
        if (array := read_array(path)) is not None:
            return _from_array(array, ignore)
        return _from_text(path, DECIMAL_MARKS[decimal] if decimal else None, ignore, vector)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_array(array: np.ndarray, ignore: Sequence[str]) -> Table:
    positions = range(1, array.shape[1] + 1)
    names = [f"column {position}" for position in positions]
    ignored = {find_column(key, names, positions) for key in ignore}
    columns = [column for column in range(len(names)) if column not in ignored]
    numbers = array[:, columns] if ignored else array
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise ValueError(
            f"row {row + 1}, {names[columns[column]]} is {numbers[row, column]}: "
            "replace it with a finite number"
        )
    kept = [names[column] for column in columns], [column + 1 for column in columns]
    return Table(numbers, *kept, range(1, len(array) + 1), "row", [])


def _from_text(path: Path, mark: str | None, ignore: Sequence[str], vector: bool) -> Table:
    notes: list[str] = []
    text = read_text(path, notes)
    sheet = parse_sheet(text)
    if vector and sheet.separator == "," and _is_one_column(sheet.rows, mark):
        sheet = parse_sheet(text, one_column=True)
    body = find_body(sheet, notes)
    names = _names(body)
    ignored = {find_column(key, names, range(1, body.width + 1)) for key in ignore}
    columns = _numeric_columns(body, names, ignored, notes)
    _check_rows(body, names, columns)

    def place(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"line {body.rows[row].line}, {_describe(names, columns[column])}"

    cells = [row.cells[column] for row in body.rows for column in columns]
    numbers = to_numbers(cells, place, mark=mark, separator=sheet.separator)
    return Table(
        numbers.reshape(-1, len(columns)),
        [names[column] for column in columns],
        [column + 1 for column in columns],
        [row.line for row in body.rows],
        "line",
        notes,
    )


def find_column(key: str, names: Sequence[str], positions: Sequence[int]) -> int:
    """The index of the column with this name, in any letter case, or at this position."""
    for wanted, keys in (
        (key, list(names)),
        (key.strip().casefold(), [name.casefold() for name in names]),
        (key, [str(position) for position in positions]),
    ):
        if keys.count(wanted) == 1:
            return keys.index(wanted)
    listed = ", ".join(map(repr, names[:30])) + (", …" if names[30:] else "")
    raise ValueError(f"{key!r} is not among the columns: choose from {listed}")


def _is_one_column(rows: list[Row], mark: str | None) -> bool:
    """Whether rows that commas split in two are numbers with a decimal comma."""
    data = [row for row in rows if is_number(row.cells[0])]
    if mark == "." or not data or not all(is_number(",".join(row.cells)) for row in data):
        return False
    if any("." in cell for row in data for cell in row.cells) and mark is None:
        return False
    widths = {row.width for row in data}
    headers = [row.width for row in rows if row.line < data[0].line][-1:]
    if mark == "," or 1 in widths or headers == [1]:
        return True
    if headers or widths != {2} or len(data) == 1:
        return False
    raise ValueError(
        f"line {data[0].line}: {','.join(data[0].cells)!r} may be one number or two: "
        "name the decimal mark with --decimal comma or --decimal point"
    )


def _names(body: Body) -> list[str]:
    """Distinct, on one line, and without characters that a terminal would obey."""
    given = body.header.cells[: body.width] if body.header else [""] * body.width
    given = [" ".join("".join(c if c.isprintable() else " " for c in n).split()) for n in given]
    counts = Counter(given)
    return [
        f"column {k}" if not name else name if counts[name] == 1 else f"{name} (column {k})"
        for k, name in enumerate(given, 1)
    ]


def _describe(names: list[str], column: int) -> str:
    unnamed = names[column] == f"column {column + 1}"
    return names[column] if unnamed else f"column {names[column]!r}"


def _numeric_columns(
    body: Body, names: list[str], ignored: set[int], notes: list[str]
) -> list[int]:
    """A column with any number in it is kept, so that its other cells are reported."""
    columns = []
    for column in sorted(set(range(body.width)) - ignored):
        cells = [row.cells[column] if column < len(row.cells) else "" for row in body.rows]
        heading = body.header.cells[column] if body.header else None
        if not heading and not any(cells):
            continue
        if not any(map(meant_as_number, cells)) and not all(map(is_missing, cells)):
            notes.append(f"skipped {_describe(names, column)} (text)")
        elif column == 0 and heading is not None and _counts_rows(heading, cells):
            notes.append(f"skipped {_describe(names, column)} (it numbers the rows)")
        else:
            columns.append(column)
    if not columns:
        raise ValueError("no column of numbers is left: give at least one")
    return columns


def _counts_rows(heading: str, cells: list[str]) -> bool:
    distinct_and_whole = len(set(cells)) == len(cells) and all(map(str.isdigit, cells))
    return distinct_and_whole and bool(_COUNTER.fullmatch(heading))


def _check_rows(body: Body, names: list[str], columns: list[int]) -> None:
    others = sorted(set(range(body.width)) - set(columns))
    for row in body.rows:
        if not any(meant_as_number(cell) or is_missing(cell) for cell in row.cells if cell):
            raise ValueError(
                f"line {row.line} holds text among the rows of numbers: "
                "delete it, or start it with '# '"
            )
        if row.width > body.width or len(row.cells) <= columns[-1]:
            count = row.width if row.width > body.width else len(row.cells)
            other = f"line {body.header.line} names" if body.header else "most rows have"
            raise ValueError(
                f"line {row.line} has {count} cell{'s' * (count != 1)}, but {other} {body.width}: "
                "give every row the same number of cells"
            )
        for cell in row.cells[:1] if 0 in others else ():
            if _SUMMARY.fullmatch(cell) and row.line >= body.rows[-5:][0].line:
                raise ValueError(
                    f"line {row.line} is labelled {cell!r}, like a summary of the other rows: "
                    "delete it, or rename it if it is data"
                )
        for column in columns:
            if not is_number(cell := row.cells[column]):
                problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
                raise ValueError(
                    f"line {row.line}, {_describe(names, column)}: {problem}: "
                    "write a plain number, or leave out the row or the column"
                )


def read_array(path: Path) -> np.ndarray | None:
    """A vector becomes one column. None means that the file is in neither format."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with open(path, "rb") as file:
        start = file.read(14)
    if start.startswith(b"\x93NUMPY"):
        kind, read = ".npy", _read_npy
    elif start.lower() == b"%%matrixmarket":
        kind, read = "Matrix Market", _read_matrix_market
    else:
        return None
    try:
        array = real_array("the array", read(path))
    except TypeError as error:
        raise ValueError(error) from None
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise ValueError(f"cannot read it as {kind} numbers ({error}): save it again") from None
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"the array has shape {array.shape}: save a matrix or a vector")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _read_npy(path: Path) -> np.ndarray:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    machine.require_memory(8 * mapped.size, "it", "use a smaller matrix")
    return np.array(mapped)


def _read_matrix_market(path: Path) -> np.ndarray:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(path)
    machine.require_memory(8 * max(rows * columns, 3 * entries), "it", "use a smaller matrix")
    return mmread(path, spmatrix=False)
