"""From a file's bytes to rows of cells: the encoding and the separator."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxdfo.cli.table.cells import is_number, tidy
from jaxdfo.runtime import machine

# Reading text takes about thirty times the file's size in memory.
LARGEST_FILE = 50 * 10**6
# The separator and the kind of each column are judged from about this many rows.
SAMPLE = 400

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A cell such as #3 or #N/A does not start a comment.
_COMMENT = re.compile(r"\s*(#+(\s|$)|```)")


class Row(NamedTuple):
    line: int  # from 1, as an editor counts
    cells: list[str]

    @property
    def width(self) -> int:
        """Without the empty cells at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


class Sheet(NamedTuple):
    rows: list[Row]  # none is empty
    comments: list[Row]
    lines: list[str]
    separator: str


def parse_sheet(text: str, *, one_column: bool = False, separator: str | None = None) -> Sheet:
    """With `one_column`, a comma is not taken for a separator."""
    lines = re.split(r"\r\n|\r|\n", text)
    is_comment = [bool(_COMMENT.match(line)) for line in lines]
    content = ["" if comment else line for line, comment in zip(lines, is_comment, strict=True)]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', content[0], re.I):
        separator, content[0] = declared[1], ""
    elif separator is None:
        separator = _infer_separator(content, "\t;|" if one_column else "\t;,|")
    comments = [
        Row(number, split(line.strip().lstrip("#"), separator))
        for number, line in enumerate(lines, 1)
        if is_comment[number - 1] and "```" not in line
    ]
    rows = [row for row in _rows(content, separator) if row.width]
    return Sheet(rows, comments, lines, separator)


def split(line: str, separator: str) -> list[str]:
    try:
        return next(_rows([line], separator)).cells
    except ValueError:
        return [line]


def spread(items: Sequence, count: int = SAMPLE) -> Sequence:
    """About `count` items, from first to last."""
    return items[:: max(len(items) // count, 1)]


def read_text(path: Path, notes: list[str]) -> str:
    with open(path, "rb") as file:
        data = file.read(LARGEST_FILE + 1)
        if b"%%matrixmarket" in data[:400].lower().replace(b"\0", b""):
            machine.require_memory(8 * path.stat().st_size, "reading it", "save it as .npy")
            data += file.read()
        elif len(data) > LARGEST_FILE:
            raise ValueError(
                f"the file is above the limit of {LARGEST_FILE // 10**6} MB for text: "
                "use fewer rows, or save the numbers as .npy"
            )
    if data.startswith(_WORKBOOKS):
        raise ValueError(
            "this workbook is old, encrypted or piped: save it as an .xlsx or CSV file"
        )
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"this is not valid {encoding} text: save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
        notes.append("not UTF-8, so read as Windows-1252")
    if "\0" in text:
        raise ValueError("this is not a text file: save the table as CSV")
    return text.removesuffix("\x1a")


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            # A quoted cell may hold line breaks, but a stray quote would swallow whole rows.
            if reader.line_num > start and any(_holds_a_row(cell, separator) for cell in cells):
                raise csv.Error
            yield Row(start, [tidy(cell) for cell in cells])
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"line {start} has a quote that is never closed, or a huge cell: correct it"
        ) from None


def _holds_a_row(cell: str, separator: str) -> bool:
    later_lines = cell.split("\n")[1:]
    return any(is_number(tidy(part)) for line in later_lines for part in line.split(separator))


def _infer_separator(lines: Sequence[str], candidates: str) -> str:
    """The one that sets the most digits free as numbers. Spaces are the last resort."""
    lines = spread([line for line in lines if any(map(str.isdigit, line))], SAMPLE // 10)

    def freed(separator: str) -> int:
        rows = [cells for line in lines if len(cells := split(line, separator)) > 1]
        clean = [cells for cells in rows if not any(_is_glued(c, separator) for c in cells)]
        numbers = [[cell for cell in cells if is_number(cell)] for cells in clean]
        if 2 * sum(map(bool, numbers)) < sum(map(_has_a_number, lines)):
            return 0
        return sum(len(cell) + 1 for cells in numbers for cell in cells)

    scores = {separator: freed(separator) for separator in candidates}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else " "


def _has_a_number(line: str) -> bool:
    """Unlike a header such as x1,x2."""
    return any(is_number(tidy(part)) for part in re.split(r'[\s;,|"]+', line))


def _is_glued(cell: str, separator: str) -> bool:
    """Whether it is several numbers. 5 200 is two in 1,5 200,5, but one between semicolons."""
    several = len(parts := cell.split()) > 1 and all(map(is_number, parts))
    return several and (separator == "," or not is_number(cell))
