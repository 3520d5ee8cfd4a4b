"""From a file's bytes to rows of cells: the text and its separator."""

import csv
import gzip
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from openpyxl.utils import get_column_letter

from jaxdfo.cli.table.cells import is_number, tidy
from jaxdfo.runtime import machine
from jaxdfo.runtime.text import decode

# Reading text takes about thirty times the file's size in memory.
LARGEST_FILE = 50 * 10**6

# A cell such as #3 or #N/A does not start a comment.
COMMENT = re.compile(r"\s*#+(\s|$)")
_A_NUMBER = re.compile(r"(?<!\w)\d")  # The digits of a header such as x1,x2 do not match.


class Row(NamedTuple):
    line: int  # It counts from 1, as an editor does.
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]  # None of them is empty.
    lines: Sequence[str] = ()  # A workbook has no lines, and no separator.
    separator: str = ""
    line_word: str = "row"

    def place(self, row: Row, column: int) -> str:
        if self.separator:
            return f"line {row.line}"
        return f"cell {get_column_letter(column + 1)}{row.line}"


def parse_sheet(text: str, *, one_column: bool = False) -> Sheet:
    """Split text into rows of cells. With `one_column`, a comma is not taken for a separator."""
    lines = re.split(r"\r\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.I):
        separator, lines[0] = declared[1], ""
    else:
        separator = _infer_separator(lines, "\t;|" if one_column else "\t;,|")
    return Sheet([row for row in _rows(lines, separator) if row.width], lines, separator, "line")


def evenly_sampled(items: list, count: int = 400) -> list:
    """About `count` items, from first to last, by which to judge them all."""
    return items[:: max(len(items) // count, 1)]


def starts_with(path: Path, signature: bytes) -> bool:
    if not path.is_file():  # A pipe can be read only once.
        return False
    with open(path, "rb") as file:
        return file.read(len(signature)) == signature


def read_text(path: Path) -> str:
    with open(path, "rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        try:
            data = file.read(LARGEST_FILE + 1)
            is_unlimited = b"%matrixmarket" in data[:4000].lower()
            while is_unlimited and (more := file.read(len(data))):
                data += more
                machine.require_memory(8 * len(data), "reading it", "save it as .npy")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"the compressed file is damaged ({error}): get it again") from None
    if len(data) > LARGEST_FILE and not is_unlimited:
        raise ValueError(f"the text is above the limit of {LARGEST_FILE // 10**6} MB: use .npy")
    if "\0" in (text := decode(data).text):
        raise ValueError(
            "this is not a text file, but perhaps an old, encrypted or piped workbook, or UTF-16 "
            "without a byte order mark: save it as an .xlsx file, or as CSV in UTF-8"
        )
    return text.removesuffix("\x1a")


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            # A quoted cell may hold line breaks, but a stray quote would swallow whole rows.
            later = (line for cell in cells for line in cell.split("\n")[1:])
            parts = (tidy(part) for line in later for part in line.split(separator))
            if reader.line_num > start and any(map(is_number, parts)):
                raise csv.Error
            yield Row(start, [tidy(cell) for cell in cells])
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"line {start} has a quote that is never closed, or a huge cell: correct it"
        ) from None


def _infer_separator(lines: list[str], candidates: str) -> str:
    """The first candidate that splits off a number on half of the lines, or else a space."""
    lines = evenly_sampled([x for x in lines if _A_NUMBER.search(x) and not COMMENT.match(x)], 40)
    for separator in candidates:
        rows = (next(_rows([line[:10_000]], separator)).cells for line in lines)
        clean = (row for row in rows if not any(_is_several_numbers(c, separator) for c in row))
        split = sum(len(cells) > 1 and any(map(is_number, cells)) for cells in clean)
        if lines and 2 * split >= len(lines):
            return separator
    return " "


def _is_several_numbers(cell: str, separator: str) -> bool:
    """Whether a cell is several numbers. 5 200 is two in 1,5 200,5, but one between semicolons."""
    several = len(parts := cell.split()) > 1 and all(map(is_number, parts))
    return several and (separator == "," or not is_number(cell))
