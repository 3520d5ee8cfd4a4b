"""One sheet of an .xlsx workbook, as tab-separated text whose lines are the sheet's rows."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

LARGEST_UNPACKED = 100 * 10**6
# Empty cells to the left of a value count too.
_MOST_CELLS, _MOST_ROWS = 10**7, 2**20

Cells = dict[tuple[int, int], Any]  # by row and column, from 1


def is_workbook(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PK\x03\x04"


def cell_name(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"


def read_workbook(path: Path, sheet: str | None, mark: str, notes: list[str]) -> str:
    """Numbers are written with this decimal mark."""
    try:
        # It warns of features, such as data validation, that it would lose on saving.
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            if (size := sum(each.file_size for each in archive.infolist())) > LARGEST_UNPACKED:
                raise _Refusal(
                    f"the workbook unpacks to {size / 1e6:,.0f} MB, above the limit of "
                    f"{LARGEST_UNPACKED // 10**6} MB: save the one table as CSV or .npy"
                )
            cells = _read(path.read_bytes(), archive, sheet, notes)
    except _Refusal:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise ValueError(
            f"this is no readable .xlsx workbook ({error}): save the table as .xlsx or CSV"
        ) from None
    rows: list[list[str]] = [[] for _ in range(max((row for row, _ in cells), default=0))]
    width = max((column for _, column in cells), default=0)
    if width * len({row for row, _ in cells}) > _MOST_CELLS:
        last = max(cells, key=lambda place: place[1])
        raise ValueError(f"cell {cell_name(*last)} makes the table too large: clear it")
    for (row, column), value in cells.items():
        rows[row - 1] = rows[row - 1] or [""] * width
        rows[row - 1][column - 1] = _spelled(value, mark)
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


class _Refusal(ValueError):
    pass


def _read(data: bytes, archive: zipfile.ZipFile, wanted: str | None, notes: list[str]) -> Cells:
    from openpyxl import load_workbook

    stored, typed = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
        for values in (True, False)
    )
    sheet = _choose(typed.worksheets, wanted, notes)
    values = {(cell.row, cell.column): cell for cell in _cells(stored[sheet.title])}
    for cell in _cells(sheet):
        # An empty text is a result too.
        found = values[cell.row, cell.column]
        if cell.data_type == "f" and found.value is None and found.data_type != "str":
            raise _Refusal(
                f"cell {cell.coordinate} holds a formula with no stored value: open the workbook "
                "in a spreadsheet program, and save it again"
            )
    cells = {place: cell.value for place, cell in values.items() if cell.value is not None}
    # A sheet that is read row by row does not offer its merged cells.
    with archive.open(sheet._worksheet_path) as source:
        for _, element in ElementTree.iterparse(source):
            if element.tag.endswith("}mergeCell"):
                _unmerge(cells, element.attrib["ref"])
            element.clear()
    return cells


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly
    count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if (count := count + len(row)) > _MOST_CELLS or number > _MOST_ROWS:
            raise _Refusal(f"sheet {sheet.title!r} is too large: save the table as CSV or .npy")
        yield from (cell for cell in row if hasattr(cell, "row"))


def _choose(sheets: list, wanted: str | None, notes: list[str]) -> Any:
    listed = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
        numbered = [sheet for k, sheet in enumerate(sheets, 1) if str(k) == wanted]
        if not named + numbered:
            raise _Refusal(f"--sheet {wanted!r} is not in the workbook: choose from {listed}")
        return (named + numbered)[0]

    def has_numbers(sheet: Any) -> bool:
        return any(c.value is not None and c.data_type in ("n", "f") for c in _cells(sheet))

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if len(visible) > 1:
        visible = list(filter(has_numbers, visible))
    if len(visible) != 1:
        raise _Refusal(f"the workbook has several sheets: choose one of {listed} with --sheet")
    if len(sheets) > 1:
        notes.append(f"read sheet {visible[0].title!r}, the only visible one with numbers")
    return visible[0]


def _unmerge(cells: Cells, reference: str) -> None:
    """A text holds for each row that it spans. A number cannot be shared out."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    value = cells.get((top, left))
    if isinstance(value, int | float) or (right - left + 1) * (bottom - top + 1) > _MOST_ROWS:
        raise _Refusal(f"cells {reference} are merged: unmerge them, and give each its own value")
    for row in range(top, bottom + 1):
        for column in range(left, right + 1):
            cells.pop((row, column), None)
        if value is not None:
            cells[row, left] = value


def _spelled(value: Any, mark: str) -> str:
    if not isinstance(value, float):
        return " ".join(str(value).split())
    text = repr(value).removesuffix(".0")
    # With a fourth decimal, the mark cannot be taken for one of thousands.
    return re.sub(r"(?<=\.\d{3})$", "0", text).replace(".", mark)
