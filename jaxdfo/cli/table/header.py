"""Where the data begins, and which line above it names the columns."""

import re
from collections import Counter
from typing import NamedTuple

from jaxdfo.cli.table.cells import is_missing, is_number, meant_as_number
from jaxdfo.cli.table.rows import Row, Sheet, split, spread


class Body(NamedTuple):
    header: Row | None
    rows: list[Row]
    width: int


def find_body(sheet: Sheet, notes: list[str]) -> Body:
    """Only lines that cannot be data are left out, and `notes` says which."""
    sample = [row for row in spread(sheet.rows) if any(map(is_number, row.cells))]
    if not sample:
        problem = "no row holds a number" if sheet.rows else "the file is empty"
        raise ValueError(f"{problem}: give one row of numbers on each line")
    width = Counter(row.width for row in reversed(sample)).most_common(1)[0][0]
    sample = [row for row in sample if row.width == width]
    numeric = [
        column
        for column in range(width)
        if 2 * sum(is_number(row.cells[column]) for row in sample) > len(sample)
    ]
    start = _first_data_row(sheet.rows, numeric, width)
    above, rows = sheet.rows[:start], sheet.rows[start:]
    if _counts_columns(rows, numeric):
        notes.append(f"line {rows[0].line} numbers the columns, so it is taken for the header")
        header: Row | None = rows.pop(0)
    else:
        header = _header(sheet, above, rows, numeric, width)
    if header and header.width == width - 1 and _labels_rows(rows):
        header = header._replace(cells=["", *header.cells])  # R gives its row names no heading
    if header and header.width < width:
        raise ValueError(
            f"line {header.line} names {header.width} columns, but line {rows[0].line} has "
            f"{rows[0].width}: name every column, or start a title with '# '"
        )
    used = header.line if header else None
    for kind, skipped in (("above the data", above), ("a comment", sheet.comments)):
        if lines := [str(row.line) for row in skipped if row.line != used]:
            listed = ", ".join(lines[:5]) + (f" and {len(lines) - 5} more" if lines[5:] else "")
            notes.append(f"skipped line{'s' * (len(lines) > 1)} {listed} ({kind})")
    return Body(header, rows, header.width if header else width)


def _first_data_row(rows: list[Row], numeric: list[int], width: int) -> int:
    """A damaged row counts as data, so that it is reported and not taken for a title."""

    def complete(row: Row) -> bool:
        return row.width > max(numeric, default=0) and all(is_number(row.cells[c]) for c in numeric)

    def damaged(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        is_title = len(filled) < width and not is_number(filled[0]) and row.width > width
        numbers = sum(map(is_number, filled))
        lost = all(is_missing(c) or meant_as_number(c) for c in _cells(row, numeric) or ["text"])
        return (lost and row.width == width) or (
            not is_title and 2 * numbers >= min(len(filled), 4)
        )

    start = next((index for index, row in enumerate(rows) if complete(row)), 0)
    while start and (damaged(rows[start - 1]) or _mixed(rows[start - 1], numeric, width)):
        if _counts_columns(rows[start - 1 :], numeric):
            return start - 1
        start -= 1
    return start


def _mixed(row: Row, numeric: list[int], width: int) -> bool:
    return row.width == width and any(map(is_number, _cells(row, numeric)))


def _cells(row: Row, columns: list[int]) -> list[str]:
    return [row.cells[column] for column in columns if column < len(row.cells)]


def _counts_columns(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row is 0, 1, 2, …, as pandas heads an array, above rows of fractions."""
    first, labels = rows[0].cells[: rows[0].width], [row.cells[0] for row in rows[1:]]
    if first[1:] and first == ["", *map(str, range(len(first) - 1))] and labels:
        return len(set(labels) - {""}) == len(labels)  # and it numbers the rows too
    counted = [column for column in numeric if is_number("".join(_cells(rows[0], [column])))]
    if len(counted) < 2 or _cells(rows[0], counted) != [str(k) for k in range(len(counted))]:
        return False
    below = [cell for row in spread(rows[1:]) for cell in _cells(row, counted)]
    return len(rows) > 2 and not any(cell.lstrip("+-").isdigit() for cell in below)


def _labels_rows(rows: list[Row]) -> bool:
    labels = [row.cells[0] for row in rows]
    return not any(map(is_number, labels)) or labels == [str(k + 1) for k in range(len(rows))]


def _header(
    sheet: Sheet, above: list[Row], rows: list[Row], numeric: list[int], width: int
) -> Row | None:
    if above and sheet.separator == " " and above[-1].width != width:
        # In aligned columns, names may hold single spaces.
        names = re.split(r"\s{2,}|\t", sheet.lines[above[-1].line - 1].strip())
        if len(names) == width:
            return above[-1]._replace(cells=names)
    candidates = [row for row in above[-2:] if sum(map(bool, row.cells)) >= min(width, 2)]
    # Between spaces, a title falls into words, and only their count tells it from a header.
    counts = width, width - _labels_rows(rows)
    if not candidates or (sheet.separator == " " and candidates[-1].width not in counts):
        return _commented_header(sheet, rows[0].line, width)
    upper, lower = candidates[0], candidates[-1]
    if lower.line != upper.line + 1 or sheet.separator == " " or not _names_all(upper, numeric):
        return lower
    if any(cell[:1] in ("", "(", "[") for cell in _cells(lower, numeric)):
        return upper  # the lower row holds units
    raise ValueError(
        f"lines {upper.line} and {lower.line} could each be the header: "
        "delete one, or start it with '# '"
    )


def _names_all(row: Row, numeric: list[int]) -> bool:
    names = _cells(row, numeric)
    return len(set(names) - {""}) == len(numeric) and not any(map(is_number, names))


def _commented_header(sheet: Sheet, first_line: int, width: int) -> Row | None:
    """As `numpy.savetxt` writes it, or with a first column that is named #."""
    for comment in sheet.comments:
        if comment.line == first_line - 1 and not any(map(is_number, comment.cells)):
            whole = Row(comment.line, split(sheet.lines[comment.line - 1], sheet.separator))
            return next((row for row in (comment, whole) if row.width == width), None)
    return None
