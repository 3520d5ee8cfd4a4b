"""Files that hold one array and no names: .npy and Matrix Market."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from jaxdfo.runtime import machine
from jaxdfo.runtime.precision import real_array

_BANNER = re.compile(r"\s*%%matrixmarket[^\r\n]*", re.I)
_INDEX = r"\+?\d+"
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"


def read_npy(path: Path) -> np.ndarray | None:
    """None means that the file is something else."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with open(path, "rb") as file:
        if file.read(6) != b"\x93NUMPY":
            return None

    def read() -> np.ndarray:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        machine.require_memory(8 * mapped.size, "it", "use a smaller matrix")
        return np.array(mapped)

    return _checked(".npy", read)


def read_matrix_market(text: str) -> np.ndarray | None:
    """SciPy reads as much of an entry as looks like a number, so each line is checked first."""
    from scipy.io import mminfo, mmread

    if not (banner := _BANNER.match(text)):
        return None
    words = banner[0].lower().split()[1:]
    if "complex" in words:
        raise ValueError("the matrix is complex: only real numbers are supported")
    # Blank lines above the banner move below it, so that the others keep their numbers.
    body = re.sub(r"\r\n?", "\n", re.match(r"\s*", text)[0] + text[banner.end() :])  # type: ignore[index]
    body = re.sub(r"(?m)^[ \t]*%.*", "", body)
    sparse, valued = "coordinate" in words, "pattern" not in words
    entry = "[ \t]+".join([_INDEX] * 2 * sparse + [_NUMBER] * valued)
    size = re.match(rf"\s*({_INDEX}[ \t]*){{2,3}}(\n|$)", body)
    faulty = re.compile(rf"^(?![ \t]*(?:{entry})?[ \t]*$).*", re.I | re.M | re.A)
    if fault := faulty.search(body, size.end()) if size else re.search(r"\S.*", body):
        number = "a number with a decimal point" if valued else ""
        wanted = " and ".join(filter(None, ["a row, a column" * sparse, number]))
        raise ValueError(
            f"line {body.count(chr(10), 0, fault.start()) + 1}: {fault[0].strip()[:40]!r} is no "
            + (f"Matrix Market entry: write {wanted}" if size else "size: write whole numbers")
        )
    # As real numbers, the entries of an "integer" matrix keep any fraction that they have.
    head = " ".join(["%%MatrixMarket", *("real" if "integer" in w else w for w in words)])
    content = (head + body.translate({ord("d"): "e", ord("D"): "e", ord("+"): None})).encode()

    def read() -> Any:
        rows, columns, entries, *_ = mminfo(io.BytesIO(content))
        machine.require_memory(8 * max(rows * columns, 3 * entries), "it", "use a smaller matrix")
        return mmread(io.BytesIO(content + b"\n"), spmatrix=False)

    return _checked("Matrix Market", read)


def _checked(kind: str, read: Callable[[], Any]) -> np.ndarray:
    """A vector becomes one column."""
    try:
        array = real_array("the array", read())
    except TypeError as error:
        raise ValueError(error) from None
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise ValueError(f"cannot read it as {kind} numbers ({error}): save it again") from None
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"the array has shape {array.shape}: save a matrix or a vector")
    return array if array.ndim == 2 else array.reshape(-1, 1)
