"""Random numbers as a pure function of explicit counters, the same in NumPy and in JAX.

This is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011). `jax.random` would tie
a trial to JAX's flags and version. Every float here lies on a grid that float32 holds exactly, so
precision does not change it either.
"""

import functools
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxdfo.kernels.linalg import zeros_unless

# Stored with every study. It must change if any trial ever would.
GENERATOR = "threefry2x32-20/1"

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# The table of normal quantiles has 2⁸ nodes for each power of 2 in the tail's probability.
_NODE_BITS = 8


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[Any, Any]:
    """Two words from two of key and two of counter. All are uint32 arrays, and broadcast."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + schedule[0], counter[1] + schedule[1]
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left = left + schedule[(block + 1) % 3]
        right = right + (schedule[(block + 2) % 3] + np.uint32(block + 1))
    return left, right


def trial_keys(seed: Any, n: int, samples: Any, sparsity: Any, trial: Any) -> Any:
    """(..., 2): a key for each trial, from `seed_words`. The last three broadcast."""
    library = seed.__array_namespace__()
    counters = n, samples, sparsity, trial
    n, samples, sparsity, trial = (library.asarray(v, np.uint32)[..., None] for v in counters)
    cell = threefry((seed[:1], seed[1:]), (n, samples))
    return library.concatenate(threefry(cell, (sparsity, trial)), axis=-1)


def seed_words(seed: int) -> np.ndarray:
    return np.array([seed % 2**32, seed >> 32], np.uint32)


def bits(key: Any, rows: Any, columns: Any) -> Any:
    """(..., 2) keys -> (..., len(rows), columns) words, one for each (row, column).

    `columns` is their number, or lists them.
    """
    words = key[..., 0, None, None], key[..., 1, None, None]
    listed = columns if np.ndim(columns) else np.arange(columns)
    return threefry(words, (np.asarray(rows, np.uint32)[:, None], listed.astype(np.uint32)))[0]


def uniform(words: Any) -> Any:
    """On (-1, 1): the odd multiples of 2⁻²⁴."""
    return ((words >> 8).astype(np.int32).astype(np.float64) + 0.5) * 2.0**-23 - 1


def normal(words: Any) -> Any:
    """Standard normal, rounded to an odd multiple of 2⁻²¹: never zero, whoever computes it."""
    if isinstance(words, jax.Array):
        # Without a branch, XLA would compute the words again for each look at the table.
        exact = zeros_unless((words.ravel()[:1] | 1).all(), lambda: _normal_by_table(words))
    else:
        exact = 2**0.5 * scipy.special.erfinv((words.astype(np.float64) + 0.5) * 2.0**-31 - 1)
    return ((exact * 2.0**20 - 0.5).round() + 0.5) * 2.0**-20


def _normal_by_table(words: Any) -> Any:
    """The same quantile to 1e-14, by Taylor's series from the nearest node of a table.

    XLA's own takes a logarithm, which a CPU computes for one number at a time.
    """
    tail = (jax.numpy.minimum(words, ~words).astype(np.int32).astype(np.float64) + 0.5) * 2.0**-32
    # A float's leading bits are its exponent and the start of its mantissa, so they name a node.
    leading, shift = tail.view(np.int64) >> 52 - _NODE_BITS, 52 - _NODE_BITS
    node = (leading << shift | 1 << shift - 1).view(np.float64)
    index = (leading - (1023 - 33 << _NODE_BITS)).astype(np.int32)
    z, slope = (jax.numpy.take(part, index, mode="clip") for part in _quantile_table())
    t = (tail - node) * slope
    series = 1 + t * (z / 2 + t * ((1 + 2 * z * z) * (1 / 6) + t * z * (7 + 6 * z * z) * (1 / 24)))
    return (z + t * series) * sign(words)


@functools.cache
def _quantile_table() -> tuple[np.ndarray, np.ndarray]:
    """The quantile and its slope, at probabilities from 2⁻³³ to ½."""
    mantissas = 1 + (np.arange(2**_NODE_BITS) + 0.5) / 2**_NODE_BITS
    z = scipy.special.ndtri(np.outer(2.0 ** np.arange(-33, -1), mantissas).ravel())
    return z, np.sqrt(2 * np.pi) * np.exp(z * z / 2)


def sign(words: Any) -> Any:
    """±1. It is the opposite of the sign of `normal`."""
    return 1 - 2 * (words >> 31).astype(np.float64)
