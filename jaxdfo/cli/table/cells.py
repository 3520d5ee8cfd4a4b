"""What a cell holds, and how a file spells its numbers."""

import re
from collections.abc import Callable, Sequence

import numpy as np

# This makes typographic signs, spaces and full-width digits plain, and drops invisible marks.
_PLAIN_FORMS = (
    dict.fromkeys(map(ord, "−–‑"), "-")
    | dict.fromkeys((0xA0, 0x2009, 0x202F), " ")
    | dict.fromkeys((0x200B, 0x200E, 0x200F, 0xFEFF))
    | {code + 0xFEE0: chr(code) for code in map(ord, "0123456789+-.")}
)


def _number(mark: str, other: str) -> re.Pattern[str]:
    """A number with this decimal mark: plain, with Fortran's D exponent, or in thousands."""
    plain = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+|[dD][+-]\d+)?"
    groups = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?"
    return re.compile(rf"[+-]?({plain}|{groups})", re.ASCII)


_OTHER = {".": ",", ",": "."}
_NUMBER = {mark: _number(mark, other) for mark, other in _OTHER.items()}
_AS_PYTHON = {mark: str.maketrans(mark + "dD", ".ee", _OTHER[mark] + " '’") for mark in _OTHER}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
MISSING = re.compile(r"[+-]?(nan|inf|infinity|∞)|n/?a|null|none|-+|\?|#[a-z/0]+[!?]|#n/a", re.I)
DATE = re.compile(
    r"\b\d{1,4}([-./])\d\d?\1\d{1,4}(?!\d)"  # 05.01.2024
    r"|\b\d\d?(-[^\W\d]{3}\b|\W*[^\W\d]{3,}\W+\d{2,4}\b)"  # 5-Jan, 5 January 2024
    r"|\b(19|20)\d\d[-/年]\d\d?(?!\d)|\b([01]\d|2[0-3]):[0-5]\d|:\d\d [AP]M"  # 2024-01, 14:30
    r"|^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$"  # 20240105
)
_NAME_OR_NOTE = re.compile(
    r"(?!\S+ -?\d+[.,]\d+( \S+)?$|\w+ ?[=(] ?-?\d)(#|[^\W\d]).*"  # r01; not T=3 or ca. 5.2
    r"|\d+[^\W\d]+ [^\W\d].*"  # 2nd try
    r"|(?=.*[a-f])[\da-f-]{7,}"  # a hash
)


class TypedNumber(str):
    """A number that a workbook holds as such. Its text serves only for names and messages."""

    def __init__(self, value: float) -> None:
        self.value = value


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_PLAIN_FORMS)).strip()


def is_number(cell: str) -> bool:
    return fits(cell, ".") or fits(cell, ",")


def is_quantity(cell: str) -> bool:
    """Whether the cell states an amount but is no plain number, as 3/2 or 12 mol/L do."""
    has_figure = cell == "±" or bool(re.search(r"[\d¼-¾⅐-⅞]", cell))
    return has_figure and not DATE.search(cell) and not _NAME_OR_NOTE.fullmatch(cell)


def shape(cell: str) -> str:
    """The cell with its digits masked, so that r01 and r02 have one shape, as do all numbers."""
    return "0" if is_number(cell) else re.sub(r"\d+\w?", "0", cell)


def find_name(
    key: str, names: Sequence[str], positions: Sequence[int], where: str = "among the columns"
) -> int:
    """The index of the one with this name, in any letter case, or at this position."""
    folded = key.strip().casefold(), [name.casefold() for name in names]
    for wanted, keys in (key, list(names)), folded, (key, list(map(str, positions))):
        if keys.count(wanted) == 1:
            return keys.index(wanted)
    listed = ", ".join(map(repr, names[:30])) + (", …" if names[30:] else "")
    raise ValueError(f"{key!r} is not {where}: choose from {listed}")


def to_numbers(
    cells: Sequence[str], place: Callable[[int], str], mark: str | None, separator: str
) -> np.ndarray:
    """Read cells with one decimal mark, given or inferred. `place` locates the cell at an index."""
    mark = mark or _infer_mark(cells, place, separator)
    for index, cell in enumerate(cells):
        if fits(cell, mark):
            continue
        problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        remedy = "write a plain number, or leave out the row or the column"
        if is_number(cell):
            problem = f"{cell!r} is no number if {mark!r} is the decimal mark, as it is elsewhere"
            remedy = "spell all numbers in one way"
        raise ValueError(f"{place(index)}: {problem}: {remedy}")
    numbers = np.array([value_of(cell, mark) for cell in cells], float)
    for index in np.flatnonzero(np.isinf(numbers))[:1].tolist():
        raise ValueError(f"{place(index)}: {cells[index]:.40} is too large: rescale the column")
    return numbers


def fits(cell: str, mark: str) -> bool:
    return isinstance(cell, TypedNumber) or bool(_NUMBER[mark].fullmatch(cell))


def value_of(cell: str, mark: str) -> float:
    return cell.value if isinstance(cell, TypedNumber) else float(cell.translate(_AS_PYTHON[mark]))


def _infer_mark(cells: Sequence[str], place: Callable[[int], str], separator: str) -> str:
    """The decimal mark. 1,234 may be a thousand or about one, so only the other cells can tell."""
    votes, grouping = dict.fromkeys(_OTHER, 0), False
    doubtful: dict[str, int] = {}  # It has the first such cell for each mark.
    for index, cell in enumerate(cells):
        if isinstance(cell, TypedNumber) or not is_number(cell):
            continue
        if _AMBIGUOUS.fullmatch(cell):
            doubtful.setdefault(cell[-4], index)
        elif "." in cell or "," in cell:
            mark = "." if fits(cell, ".") else ","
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
