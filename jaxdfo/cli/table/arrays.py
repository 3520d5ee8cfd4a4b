"""Matrices in NumPy's and Matrix Market's formats, known by their first bytes."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from jaxdfo.runtime import machine
from jaxdfo.runtime.precision import real_array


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
