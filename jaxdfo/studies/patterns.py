"""Where a planted Hessian has its nonzeros."""

from collections.abc import Callable

import numpy as np


def _diagonal(n: int, sparsity: int) -> np.ndarray:
    row, column = np.triu_indices(n)
    return row != column


def _banded(n: int, sparsity: int) -> np.ndarray:
    row, column = np.triu_indices(n)
    return column - row


def _arrowhead(n: int, sparsity: int) -> np.ndarray:
    row, column = np.triu_indices(n)
    return np.where(row == column, 0, n - column)


def _block(n: int, sparsity: int) -> np.ndarray:
    """The diagonal, then one block after another, of the smallest size that has room."""
    row, column = np.triu_indices(n)
    size = next(
        k for k in range(1, n + 1) if (n // k) * k * (k + 1) + (n % k) * (n % k + 1) >= 2 * sparsity
    )
    return np.select([row == column, row // size == column // size], [0, 1 + row // size], n + 1)


# (n, sparsity) -> a tier for each of the n(n+1)/2 entries. The support fills the lowest tier
# first, and takes a random part of the last tier that it reaches.
PATTERNS: dict[str, Callable[[int, int], np.ndarray | int]] = {
    "random": lambda n, sparsity: 0,
    "diagonal": _diagonal,
    "banded": _banded,
    "arrowhead": _arrowhead,
    "block": _block,
}


def choose_support(words: np.ndarray, tiers: np.ndarray | int, sparsity: int) -> np.ndarray:
    """(trials, N) random words -> (trials, N) masks with `sparsity` entries set."""
    if sparsity == 0:
        return np.zeros(words.shape, bool)
    # The column in the lowest bits breaks ties, so that every NumPy picks the same entries.
    columns = np.arange(words.shape[-1], dtype=np.uint64)
    rank = np.asarray(tiers, np.uint64) << 52 | (words >> 6).astype(np.uint64) << 26 | columns
    return rank <= np.partition(rank, sparsity - 1, axis=-1)[:, sparsity - 1, None]
