"""Terms that repeat along the variables, as in a chain, a mesh or a list of like parts.

A repeat is a sum such as Σᵢ xᵢ² xᵢ₊₁, over every i or over every second or fourth. Where the
function applies one law in many places, a single coefficient stands for n. Where it does not,
the repeats lose their weight, and nothing depends on the order of the variables.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.auto.terms import KINDS, PAIRS, SINGLES, Monomials

_PERIODS = (1, 2, 4)
_GAPS = (1, 2)
# Each law is a monomial in xᵢ and the variable `gap` places on.
_LAWS = [(0, a, b) for a, b, _ in SINGLES] + [(gap, a, b) for gap in _GAPS for a, b, _ in PAIRS]
# Repeats of one law and period share a weight, whatever their phase.
CLASS_DEGREES = tuple(a + b for _ in _PERIODS for _, a, b in _LAWS)
CLASS_PERIODS = tuple(period for period in _PERIODS for _ in _LAWS)
CLASSES = tuple(
    place * len(_LAWS) + law
    for place, period in enumerate(_PERIODS)
    for _ in range(period)
    for law in range(len(_LAWS))
)


class Repeats(NamedTuple):
    terms: Monomials  # the monomials that they are made of
    mixing: Array  # (repeats, terms)


@functools.cache
def _expansion(n: int) -> tuple[list, list]:
    """The monomials in s, and the binomial expansion of each law (c + s)ᵢᵃ (c + s)ⱼᵇ into them.

    The constant and linear parts are left out, since the model has its own.
    """
    places: dict[tuple[int, ...], int] = {}
    entries = []
    for law, (gap, a, b) in enumerate(_LAWS):
        powers = [(p, q) for p in range(a + 1) for q in range(b + 1) if p + q >= 2]
        for i, j, p, q in [(i, i + gap, p, q) for i in range(n - gap) for p, q in powers]:
            kind = (p, q, 0) if p and q else (p + q, 0, 0)
            term = KINDS.index(kind), i if p else j, j if q else i, j if q else i
            place = places.setdefault(term, len(places))
            entries.append(
                (law, place, i, j, a - p, b - q, p + q, math.comb(a, p) * math.comb(b, q))
            )
    return list(places), entries


def expand_repeats(center: Array, length: Array) -> Repeats:
    """The repeats at the points center + length·s, over length², as polynomials in s."""
    places, entries = _expansion(len(center))
    terms = jnp.array(places, jnp.int32).T
    law, place, i, j, left, right, degree, binomial = jnp.array(entries, jnp.int32).T
    powers = jnp.stack([center**k for k in range(5)])
    lengths = jnp.stack([length**k for k in range(5)])
    sizes = binomial * powers[left, i] * powers[right, j] * lengths[degree - 2]

    finest = max(_PERIODS)
    by_phase = jnp.zeros((finest, len(_LAWS), len(places)), center.dtype)
    by_phase = by_phase.at[i % finest, law, place].add(sizes)
    mixing = [by_phase.reshape(finest // period, -1, len(places)).sum(0) for period in _PERIODS]
    return Repeats(Monomials(terms[0], terms[1:]), jnp.concatenate(mixing))
