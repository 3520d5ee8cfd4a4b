"""What counts as proof that a planted x is, or is not, the only minimiser.

S is the support of x among the penalised columns, s its signs, F the free columns and C the rest.

- Yes: [A_F A_S] has full column rank, and some y has A_Fᵀy = 0, A_Sᵀy = s and ‖A_Cᵀy‖∞ < 1.
- No: some d ≠ 0 has Ad = 0 and s·d_S + ‖d_C‖₁ ≤ 0. Equality is a tie, so x is not the only one.

The tests use array methods alone, so the host's last resort applies the very same ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Planted(NamedTuple):
    signs: Any  # (q,): s on S, and 0 elsewhere
    fixed: Any  # (q,): true on F and S


class Tolerances(NamedTuple):
    equation: float  # how well an equation must hold, relative to the size of its terms
    tie: float  # margins thinner than this are ties


def tolerances(dtype: Any) -> Tolerances:
    return Tolerances(1e-13, 1e-9) if dtype == jnp.float64 else Tolerances(1e-6, 1e-4)


def inside_box(correlations: Any, planted: Planted, slack: Any) -> Any:
    """Is ‖A_Cᵀy‖∞ < 1, even if making the equalities exact moved it by `slack`?"""
    return abs(correlations * ~planted.fixed).max() + slack < 1 - tolerances(correlations.dtype).tie


def is_null(direction: Any, image: Any, column_sizes: Any) -> Any:
    """Is image = Ad zero, next to the columns that it sums?"""
    terms = ((column_sizes * direction) ** 2).sum() * len(direction)
    return (image**2).sum() <= tolerances(direction.dtype).equation ** 2 * terms


def no_ascent(direction: Any, planted: Planted) -> Any:
    """Is d ≠ 0 and s·d_S + ‖d_C‖₁ ≤ 0?"""
    tolerance = tolerances(direction.dtype)
    outside, size = abs(direction * ~planted.fixed).sum(), abs(direction).sum()
    change = (planted.signs * direction).sum() + outside
    return (size > 0) & (change <= tolerance.tie * outside + tolerance.equation * size)
