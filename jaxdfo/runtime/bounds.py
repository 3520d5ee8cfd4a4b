"""Read bounds on x, in each form that callers write them, into two flat vectors."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.precision import is_traced, real_array


def read_bounds(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    """The lower and upper limits, infinite where there is none."""
    if layout.labels:
        from jaxdfo.runtime.labels import pairs

        bounds = pairs(bounds, layout.labels)
    if bounds is None:
        sides = None, None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = bounds.lb, bounds.ub
    elif _is_low_and_high(bounds, layout):
        sides = tuple(bounds)
    else:
        sides = _unzip(bounds, layout)
    lower = layout.flatten(sides[0], "the lower side of bounds", -math.inf)
    upper = layout.flatten(sides[1], "the upper side of bounds", math.inf)
    if is_traced(lower, upper):
        return lower, upper
    wrong = ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)
    for index in np.flatnonzero(wrong):
        raise ValueError(
            f"bounds for variable {layout.name(index)} are ({lower[index]}, {upper[index]}), which "
            "hold no number: give low ≤ high, with None for no limit"
        )
    return _rounded_inward(lower, upper, layout)


def _is_low_and_high(bounds: Any, layout: Layout) -> bool:
    """Whether it is two trees like x0, rather than SciPy's one pair per variable."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    if layout.labels and any(hasattr(side, "keys") for side in bounds):
        return True
    shape = layout.leaves[0].shape
    if not layout.is_array or (len(shape) > 1 and layout.size != 2):
        return True
    kinds = (numbers.Real, type(None), jax.Array)
    are_numbers = all(isinstance(side, kinds) for side in bounds)
    return are_numbers and (layout.leaves[0].is_jax or all(np.ndim(side) == 0 for side in bounds))


def _unzip(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    """The lower and the upper side, from one (low, high) pair for each variable."""
    if not layout.is_array:
        raise ValueError("bounds must be a (low, high) pair of pytrees like x0")
    remedy = f"give {layout.size} (low, high) pairs, one per variable, or scipy.optimize.Bounds"
    try:
        pairs = [(None, None) if pair is None else tuple(pair) for pair in bounds]
    except TypeError:
        raise TypeError(f"bounds={bounds!r:.80} is not a list of pairs: {remedy}") from None
    if len(pairs) != layout.size:
        raise ValueError(f"bounds has {len(pairs)} entries and x0 has {layout.size}: {remedy}")
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"bounds has an entry that is not a pair: {remedy}")
    lower = [-math.inf if low is None else low for low, _ in pairs]
    upper = [math.inf if high is None else high for _, high in pairs]
    shape = layout.leaves[0].shape
    return real_array("bounds", lower).reshape(shape), real_array("bounds", upper).reshape(shape)


def _rounded_inward(lower: np.ndarray, upper: np.ndarray, layout: Layout) -> tuple[Any, Any]:
    """Limits that x's own dtype can hold, so that rounding a point cannot carry it across."""
    lower, upper = lower.copy(), upper.copy()
    for index, dtype in enumerate(layout.dtypes):
        if dtype == np.float64:
            continue
        with np.errstate(over="ignore"):
            low, high = np.array([lower[index], upper[index]]).astype(dtype)
        far = dtype.type(jnp.inf)
        inner_low = float(np.nextafter(low, far) if float(low) < lower[index] else low)
        inner_high = float(np.nextafter(high, -far) if float(high) > upper[index] else high)
        is_empty = inner_low > inner_high  # A variable may be fixed at 0.1, say.
        lower[index], upper[index] = (low, low) if is_empty else (inner_low, inner_high)
    return lower, upper
