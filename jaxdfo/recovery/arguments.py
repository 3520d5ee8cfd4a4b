"""The arguments that `recover`, `certify` and `rip_constant` share."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.runtime.precision import Precision, is_traced, real_array


def check_matrix(A: Any, free: Any) -> tuple[Any, int]:
    A = real_array("A", A)
    checks.at_least_axes("A", A, 2, "(..., rows, columns)")
    if 0 in A.shape[-2:]:
        raise ValueError(f"A has shape {A.shape}: it needs at least one row and one column")
    free = checks.integer("free", free)
    if free > A.shape[-1]:
        raise ValueError(f"free={free} is too large: A has only {A.shape[-1]} columns")
    return A, free


def check_weights(weights: Any, penalised: int) -> Any:
    if weights is None:
        return np.ones(penalised)
    weights = real_array("weights", weights)
    checks.last_axis("weights", weights, penalised, "one for each penalised column")
    if not is_traced(weights) and (bad := (weights < 0) | np.isinf(weights)).any():
        raise ValueError(
            f"weights contains {weights[bad][0]}: each must be finite and zero or more"
        )
    return weights


def column_weights(weights: Any, free: int, precision: Precision) -> Any:
    """One weight for every column, with zero for the free ones."""
    xp = jnp if precision.traced else np
    return xp.pad(precision.cast(weights), [(0, 0)] * (weights.ndim - 1) + [(0, free)])
