"""The user's own ensemble, signal and solver: their names, and the checks on what they draw."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.runtime.precision import float64, real_array

Generator = Callable[[np.random.Generator, int, int], Any]
Signal = Callable[[np.random.Generator, int], Any]
Algorithm = Callable[..., Any]  # (A, b, free), and `sparsity` and `noise` if it names them

# Two draws of the same rows may differ by this share, since BLAS rounds by the shape.
_SAME_ROWS = 1e-14


class Functions(NamedTuple):
    """The user's functions. A stored study has only their names, and so never runs them."""

    ensemble: Generator | None = None
    signal: Signal | None = None
    solver: Algorithm | None = None
    x64: bool = False  # This was JAX's setting where the user called us.


def name_of(role: str, function: Any) -> str | None:
    """The stored name. "#own" sets it apart from a built-in one; format 1 has a digest there."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{role}={function!r} is not a function: pass one")
    function = unwrapped(function)
    return f"{getattr(function, '__name__', type(function).__name__)}#own"


def unwrapped(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    return function


def asked_of(solver: Any) -> list[str]:
    """Which of `sparsity` and `noise` the solver takes, apart from any that `partial` has set."""
    try:
        parameters = list(inspect.signature(solver).parameters.values())
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return []
    asked = []
    for place, each in enumerate(parameters):
        if each.name in ("sparsity", "noise") and each.name not in getattr(solver, "keywords", ()):
            before = parameters[:place]
            if place < 3 and all(other.kind != other.VAR_POSITIONAL for other in before):
                raise ValueError(
                    f"the solver takes {each.name} in the place of A, b or free: write it as "
                    f"solver(A, b, free, {each.name})"
                )
            asked.append(each.name)
    return asked


def readable(role: str, name: str) -> str:
    plain = name.rpartition("#")[0] or name
    return f"own {role}" if plain == "<lambda>" else plain


def _rng(key: np.ndarray) -> np.random.Generator:
    """A generator with the key's stream. Its seed sequence is for SciPy, which spawns from it."""
    words = [int(word) for word in key]
    bits = np.random.Philox(np.random.SeedSequence(words))
    bits.state = np.random.Philox(key=words[0] << 32 | words[1]).state
    return np.random.Generator(bits)


def _drawn(role: str, function: Callable, key: np.ndarray, *shape: int) -> np.ndarray:
    with float64():  # The precision is the same on every thread, and in `draw_trial`.
        returned = function(_rng(key), *shape)
        array = np.array(real_array(f"what the {role} returned", returned), float)
    if array.shape != shape:
        raise ValueError(
            f"{role}(rng, {', '.join(map(str, shape))}) returned shape {array.shape}: "
            f"it must return an array of shape {shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"the {role} returned NaN or infinity: every entry must be finite")
    return array


def nonzeros(function: Signal, key: np.ndarray, count: int) -> np.ndarray:
    return _drawn("signal", function, key, count) if count else np.zeros(0)


def matrix(function: Generator, key: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return _drawn("ensemble", function, key, rows, columns)


def nested_matrix(
    function: Generator, key: np.ndarray, fewest: int, rows: int, columns: int
) -> np.ndarray:
    """The user's matrix, after a check that its matrix of `fewest` rows is the top of this one."""
    whole = matrix(function, key, rows, columns)
    if fewest < rows:
        top = matrix(function, key, fewest, columns)
        if np.abs(top - whole[:fewest]).max() > _SAME_ROWS * np.abs(top).max():
            raise ValueError(
                f"the ensemble cannot be nested: its matrix of {fewest} rows is not the top of its "
                f"matrix of {rows}. Draw row by row, with no scaling that depends on their number, "
                "or leave out nested"
            )
    return whole
