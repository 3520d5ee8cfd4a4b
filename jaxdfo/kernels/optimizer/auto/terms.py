"""The monomials of the model, beyond its constant and linear part.

Every variable has its powers and every pair has its product. The pairs that matter most also
have their terms of degree 3 and 4, and so do the triples that those pairs form.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.optimizer.auto.tuning import Tuning

SINGLES = ((2, 0, 0), (3, 0, 0), (4, 0, 0), (5, 0, 0), (6, 0, 0))
PAIRS = ((1, 1, 0), (2, 1, 0), (1, 2, 0), (3, 1, 0), (2, 2, 0), (1, 3, 0))
# Powers of a pair's sum or difference, which stands in the third place.
RIDGES = ((0, 0, 3), (0, 0, 4), (0, 0, 5), (0, 0, 6))
TRIPLES = ((1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2))
# A monomial's kind is the place of its exponents in this table.
KINDS = SINGLES + PAIRS + RIDGES + TRIPLES
FIRST_TRIPLE = KINDS.index(TRIPLES[0])
_HIGHEST_POWER = 6

_STRONG_TRIPLES = 2


class Monomials(NamedTuple):
    """A list of monomials, each in at most three variables."""

    kinds: Array
    variables: Array  # (3, terms), ascending; the last is repeated to fill the three

    @property
    def exponents(self) -> Array:
        return jnp.array(KINDS, jnp.int32)[self.kinds].T


def of_kinds(kinds: tuple, *variables: Array) -> Monomials:
    """Every one of these kinds, on each of the given variables, pairs or triples."""
    columns = jnp.stack([*variables, variables[-1], variables[-1]][:3]).astype(jnp.int32)
    places = jnp.array([KINDS.index(kind) for kind in kinds], jnp.int32)
    return Monomials(jnp.repeat(places, columns.shape[1]), jnp.tile(columns, len(kinds)))


def joined(*lists: Monomials) -> Monomials:
    return Monomials(*(jnp.concatenate(parts, axis=-1) for parts in zip(*lists, strict=True)))


@functools.cache
def _pairs(n: int) -> tuple[list[int], list[int]]:
    """Neighbours come first, so that they win ties."""
    pairs = [(i, i + gap) for gap in range(1, n) for i in range(n - gap)]
    return [i for i, _ in pairs], [j for _, j in pairs]


def choose_terms(strength: Array, hessian: Array, tuning: Tuning) -> tuple[Monomials, Array, Array]:
    """The monomials to fit, the strength of each, and the linear forms that they are products of.

    `strength` is that of each variable and pair: (n, n), symmetric and logarithmic. A triple is
    as strong as its weakest pair. The forms are the variables, then each strong pair's sum or
    difference, whichever the Hessian suggests.
    """
    n = len(strength)
    every = jnp.arange(n, dtype=jnp.int32)
    lists, forms = [of_kinds(SINGLES, every)], jnp.eye(n, dtype=strength.dtype)
    if n > 1:
        first, second = (jnp.array(side, jnp.int32) for side in _pairs(n))
        top = lax.top_k(strength[first, second], min(tuning.strong_pairs * n, len(first)))[1]
        i, j = first[top], second[top]
        lists += [of_kinds(PAIRS[:1], first, second), of_kinds(PAIRS[1:], i, j)]
        lists.append(of_kinds(RIDGES, i, j, n + jnp.arange(len(top))))
        ridges = forms[i] + jnp.where(hessian[i, j][:, None] > 0, forms[j], -forms[j])
        forms = jnp.concatenate([forms, ridges])
    if n > 2:
        weakest = jnp.minimum(jnp.minimum(strength[i], strength[j]), strength[i, j][:, None])
        weakest = jnp.where(every > j[:, None], weakest, -jnp.inf)
        top = lax.top_k(weakest.ravel(), min(_STRONG_TRIPLES * n, n * (n - 1) * (n - 2) // 6))[1]
        lists.append(of_kinds(TRIPLES, i[top // n], j[top // n], top % n))

    terms = joined(*lists)
    i, j, k = terms.variables
    weakest = jnp.minimum(strength[i, j], jnp.minimum(strength[i, k], strength[j, k]))
    weakest = jnp.where(k > j, weakest, -jnp.inf)
    return terms, jnp.where(terms.kinds >= FIRST_TRIPLE, weakest, strength[i, j]), forms


def quadratic_part(terms: Monomials, coefficients: Array, n: int) -> Array:
    """The Hessian at the origin of the polynomial with these coefficients."""
    quadratic = jnp.where(terms.exponents.sum(axis=0) == 2, coefficients, 0)
    half = jnp.zeros((n, n), coefficients.dtype).at[*terms.variables[:2]].add(quadratic)
    return half + half.T


def monomials(terms: Monomials, points: Array) -> Array:
    """(terms, ...) values, at points whose coordinates run along the first axis."""
    powers = [jnp.ones_like(points)] + [points**k for k in range(1, _HIGHEST_POWER + 1)]
    table = lax.optimization_barrier(jnp.concatenate(powers))
    first, second, third = (
        table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for rows in terms.exponents * len(points) + terms.variables
    )
    return first * second * third
