"""What a cell holds, and how a file spells its numbers."""

import re
from collections.abc import Callable, Sequence

import numpy as np

DECIMAL_MARKS = {"point": ".", "comma": ","}

# Typographic signs and spaces, full-width forms, and invisible marks of direction.
_PLAIN_FORMS = (
    dict.fromkeys(map(ord, "−–‑"), "-")
    | dict.fromkeys((0xA0, 0x2009, 0x202F), " ")
    | dict.fromkeys((0x200B, 0x200E, 0x200F, 0xFEFF))
    | {code + 0xFEE0: chr(code) for code in map(ord, "0123456789+-.")}
)


def _plain(mark: str) -> re.Pattern[str]:
    """Fortran writes its exponents with a D."""
    return re.compile(rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+|[dD][+-]\d+)?", re.ASCII)


def _grouped(mark: str, other: str) -> re.Pattern[str]:
    groups = rf"(?P<gap>[{other} '’])\d{{3}}((?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}{groups}([{mark}]\d*)?", re.ASCII)


_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: _plain(mark) for mark in _OTHER}
_GROUPED = {mark: _grouped(mark, other) for mark, other in _OTHER.items()}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|∞)|n/?a|null|none|-+|\?|#[a-z/0]+[!?]|#n/a", re.I)
# Such as 12%, $3, (4.5), <0.1 or 7 kg.
_DECORATED = re.compile(r"[-+$€£¥(<>~≈=' ]*[.,]?\d[\d., ]*\D{0,6}")


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_PLAIN_FORMS)).strip()


def is_number(cell: str) -> bool:
    return _fits(cell, ".") or _fits(cell, ",")


def is_missing(cell: str) -> bool:
    return not cell or bool(_MISSING.fullmatch(cell))


def meant_as_number(cell: str) -> bool:
    return is_number(cell) or (len(cell) < 40 and bool(_DECORATED.fullmatch(cell)))


def to_numbers(
    cells: Sequence[str], place: Callable[[int], str], *, mark: str | None, separator: str
) -> np.ndarray:
    """Read cells that `is_number` accepts, all with one decimal mark.

    Args:
        place: Says where in the file the cell with this index stands.
        mark: The decimal mark, or None to infer it.
    """
    mark = mark or _infer_mark(cells, place, separator)
    spelling = str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(_OTHER[mark] + " '’"))
    for index, cell in enumerate(cells):
        if not _fits(cell, mark):
            raise ValueError(
                f"{place(index)}: {cell!r} is no number if {mark!r} is the decimal mark, as it is "
                "for the rest of the file: spell all numbers in one way"
            )
    numbers = np.array([float(cell.translate(spelling)) for cell in cells])
    for index in np.flatnonzero(np.isinf(numbers))[:1].tolist():
        raise ValueError(f"{place(index)}: {cells[index]:.40} is too large: rescale the column")
    return numbers


def _fits(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def _infer_mark(cells: Sequence[str], place: Callable[[int], str], separator: str) -> str:
    """1,234 may be a thousand or about one, so only the other cells can tell."""
    votes, grouping = dict.fromkeys(_OTHER, 0), False
    doubtful: dict[str, int] = {}  # the first such cell with each mark
    for index, cell in enumerate(cells):
        if _EITHER.fullmatch(cell):
            doubtful.setdefault(cell[-4], index)
        elif "." in cell or "," in cell:
            mark = "." if _fits(cell, ".") else ","
            votes[mark] += 1
            grouping |= _OTHER[mark] in cell
    usual = "," if separator == ";" else "."
    mark = max((usual, _OTHER[usual]), key=votes.__getitem__)
    if _OTHER[mark] in doubtful and not grouping:
        index = doubtful[_OTHER[mark]]
        raise ValueError(
            f"{place(index)}: in {cells[index]!r}, {_OTHER[mark]!r} may mark decimals or "
            "thousands: name the decimal mark with --decimal point or --decimal comma"
        )
    return mark
