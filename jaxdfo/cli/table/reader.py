"""A table's named columns of numbers. Nothing is left out without a note."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdfo.cli.table.arrays import read_matrix_market, read_npy
from jaxdfo.cli.table.cells import DECIMAL_MARKS, is_missing, is_number, meant_as_number, to_numbers
from jaxdfo.cli.table.header import Body, find_body
from jaxdfo.cli.table.rows import Row, Sheet, parse_sheet, read_text
from jaxdfo.cli.table.workbook import cell_name, is_workbook, read_workbook

# Headings of a column that may number the rows, and of one that surely does.
_COUNTER = re.compile(
    r"#|(run|trial|case|row|sample|std|obs)?[ _]?(id|index|no\.?|nr\.?|number|order|#)?"
    r"|unnamed: \d+|level_0",
    re.I,
)
_ORDER = re.compile(r"(run|std|standard)[ _.-]?order|unnamed: 0(\.\d+)*", re.I)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|median|std|stdev):?", re.I)


class Table(NamedTuple):
    numbers: np.ndarray  # (rows, columns)
    names: list[str]  # one per column
    positions: list[int]  # of each column in the file, from 1
    lines: Sequence[int]  # of each row in the file, from 1
    line_word: str  # what the file's user calls one of those
    notes: list[str]  # what was skipped or assumed
    blocks: Sequence[str] = ()  # of each row, if a column was named for them
    numbered: bool = False  # the first row reads 0, 1, 2, …, so it may be pandas' header


def read_table(
    path: Path,
    *,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
    vector: bool = False,
    sheet: str | None = None,
    block: str | None = None,
) -> Table:
    """Read delimited text, .xlsx, .npy or Matrix Market. Errors name the file, place and cause.

    Args:
        decimal: "point", "comma", or None to infer it.
        ignore: Names or positions of columns that are not read.
        vector: One column is likely, so 1,5 may be a single number.
        sheet: Its name or position in a workbook.
        block: The name or position of a column that is read as labels.
    """
    notes: list[str] = []
    mark = DECIMAL_MARKS[decimal] if decimal else None
    try:
        if is_workbook(path):
            text = read_workbook(path, sheet, mark or ".", notes)
            return _from_workbook(text, mark, ignore, block, notes)
        if sheet is not None:
            raise ValueError("this is no .xlsx workbook: leave out --sheet")
        if (array := read_npy(path)) is None:
            array = read_matrix_market(text := read_text(path, notes))
        if array is not None:
            return _from_array(array, ignore, block)
        parsed = parse_sheet(text)
        if vector and parsed.separator == "," and _is_one_column(parsed.rows, mark):
            parsed = parse_sheet(text, one_column=True)
        return _from_sheet(parsed, mark, ignore, block, notes, lambda line, _: f"line {line}")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_array(array: np.ndarray, ignore: Sequence[str], block: str | None) -> Table:
    positions = range(1, array.shape[1] + 1)
    names = [f"column {position}" for position in positions]
    labelled = [] if block is None else [find_column(block, names, positions)]
    ignored = {find_column(key, names, positions) for key in ignore}.union(labelled)
    columns = [column for column in range(len(names)) if column not in ignored]
    for row, column in np.argwhere(~np.isfinite(array[:, columns + labelled]))[:1]:
        raise ValueError(
            f"row {row + 1}, {names[(at := (columns + labelled)[column])]} is {array[row, at]}: "
            "replace it with a finite number"
        )
    kept = [names[column] for column in columns], [column + 1 for column in columns]
    blocks = [f"{level:.15g}" for level in array[:, labelled].ravel()]
    numbers = array[:, columns] if ignored else array
    return Table(numbers, *kept, range(1, len(array) + 1), "row", [], blocks)


def _from_workbook(
    text: str, mark: str | None, ignore: Sequence[str], block: str | None, notes: list[str]
) -> Table:
    def in_rows(message: str) -> str:
        return re.sub(r"\bline(?=s? \d)", "row", message)

    def locate(row: int, column: int) -> str:
        return f"cell {cell_name(row, column + 1)}"

    try:
        table = _from_sheet(parse_sheet(text, separator="\t"), mark, ignore, block, notes, locate)
    except ValueError as error:
        raise ValueError(in_rows(str(error))) from None
    return table._replace(line_word="row", notes=list(map(in_rows, notes)))


def _from_sheet(
    sheet: Sheet,
    mark: str | None,
    ignore: Sequence[str],
    block: str | None,
    notes: list[str],
    locate: Callable[[int, int], str],
) -> Table:
    body = find_body(sheet, notes)
    names, positions = _names(body), range(1, body.width + 1)
    labelled = [] if block is None else [find_column(block, names, positions)]
    ignored = {find_column(key, names, positions) for key in ignore}.union(labelled)
    columns = _numeric_columns(body, names, ignored, notes)

    def place(row: Row, column: int) -> str:
        return f"{locate(row.line, column)}, {_describe(names, column)}"

    def place_of(index: int) -> str:
        return place(body.rows[index // len(columns)], columns[index % len(columns)])

    _check_rows(body, columns, place)
    cells = [row.cells[column] for row in body.rows for column in columns]
    numbers = to_numbers(cells, place_of, mark=mark, separator=sheet.separator)
    return Table(
        numbers.reshape(-1, len(columns)),
        [names[column] for column in columns],
        [column + 1 for column in columns],
        [row.line for row in body.rows],
        "line",
        notes,
        [_block(row, column, place) for column in labelled for row in body.rows],
        body.header is None and cells[: len(columns)] == list(map(str, range(len(columns)))),
    )


def _block(row: Row, column: int, place: Callable[[Row, int], str]) -> str:
    """1, 1.0 and 1.00 are one block."""
    if not (label := _printable("".join(row.cells[column : column + 1]))):
        raise ValueError(f"{place(row, column)}: the cell is empty: name the block of every run")
    return re.sub(r"^([+-]?\d+)[.,]0{1,2}$|^([+-]?\d+)\.0{4,}(e\+00)?$", r"\1\2", label)


def _printable(text: str) -> str:
    """On one line, and without characters that a terminal would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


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
    """Distinct ones."""
    given = body.header.cells[: body.width] if body.header else [""] * body.width
    given = list(map(_printable, given))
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
    start = min(next(k for k, cell in enumerate(row.cells) if cell) for row in body.rows)
    for column in sorted(set(range(body.width)) - ignored):
        cells = [row.cells[column] if column < len(row.cells) else "" for row in body.rows]
        heading = body.header.cells[column] if body.header else None
        if not heading and not any(cells):
            continue
        if not any(map(meant_as_number, cells)) and not all(map(is_missing, cells)):
            notes.append(f"skipped {_describe(names, column)} (text)")
        elif heading is not None and _counts_rows(heading, cells, first=column == start):
            notes.append(f"skipped {_describe(names, column)} (it numbers the rows)")
        else:
            columns.append(column)
    if not columns:
        raise ValueError("no column of numbers is left: give at least one")
    return columns


def _counts_rows(heading: str, cells: list[str], *, first: bool) -> bool:
    """Further right, only an unbroken count makes a common name mean the row's number."""
    if not all(re.fullmatch(r"\d{1,18}(\.0)?", cell, re.ASCII) for cell in cells):
        return False
    numbers = {int(cell.removesuffix(".0")) for cell in cells}
    unbroken = bool(heading) and max(numbers) - min(numbers) + 1 == len(cells)
    counts = len(numbers) == len(cells) and (first or unbroken)
    return bool(_ORDER.fullmatch(heading) or (counts and _COUNTER.fullmatch(heading)))


def _check_rows(body: Body, columns: list[int], place: Callable[[Row, int], str]) -> None:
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
                    f"{place(row, column)}: {problem}: "
                    "write a plain number, or leave out the row or the column"
                )
