"""The terms of the model beyond its linear part, their prior variances, and how data change those.

Every variable has its powers and every pair has its product. The pairs that matter most also have
higher terms. Terms in all the variables at once are powers of the inner product sᵀMt of the model's
Hessian, since a function tends to bend in new ways along the directions in which it bends most.

A monomial's variance is a product of factors, stored as logarithms. One is for its class, which is
all monomials with the same exponents. One is for its band, which is all pairs (i, j) with the same
|i - j|. One is its own. Evidence for one term thus raises the variances of similar ones, and the
many terms without evidence fade, as they do under an ℓ1 norm.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.optimizer.auto.tuning import Tuning

SINGLES = ((2, 0, 0), (3, 0, 0), (4, 0, 0))
PAIRS = ((1, 1, 0), (2, 1, 0), (1, 2, 0), (3, 1, 0), (2, 2, 0), (1, 3, 0))
# Powers of a pair's sum or difference, which stands in the third place.
RIDGES = ((0, 0, 3), (0, 0, 4), (0, 0, 5), (0, 0, 6))
# A monomial's kind is the place of its exponents in this table.
KINDS = SINGLES + PAIRS + RIDGES
_HIGHEST_POWER = 6


class Monomials(NamedTuple):
    """A list of monomials, each in one variable, a pair, or a pair's ridge."""

    kinds: Array
    variables: Array  # (3, terms), ascending; the last is repeated to fill the three

    @property
    def exponents(self) -> Array:
        return jnp.array(KINDS, jnp.int32)[self.kinds].T


def of_kinds(kinds: tuple, *variables: Array) -> Monomials:
    """Every one of these kinds, on each of the given variables or pairs."""
    columns = jnp.stack([*variables, variables[-1], variables[-1]][:3]).astype(jnp.int32)
    places = jnp.array([KINDS.index(kind) for kind in kinds], jnp.int32)
    return Monomials(jnp.repeat(places, columns.shape[1]), jnp.tile(columns, len(kinds)))


@functools.cache
def _pairs(n: int) -> tuple[list[int], list[int]]:
    """All pairs, as two lists. Neighbours come first, so that they win ties."""
    pairs = [(i, i + gap) for gap in range(1, n) for i in range(n - gap)]
    return [i for i, _ in pairs], [j for _, j in pairs]


def choose_terms(strength: Array, hessian: Array, tuning: Tuning) -> tuple[Monomials, Array]:
    """The monomials to fit, and the linear forms that they are products of.

    `strength` ranks the pairs, in its upper triangle. The forms are the variables, then each
    strong pair's sum or difference, whichever the Hessian suggests.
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
    return Monomials(*(jnp.concatenate(parts, -1) for parts in zip(*lists, strict=True))), forms


def quadratic_part(terms: Monomials, coefficients: Array, n: int) -> Array:
    """The Hessian at the origin of the polynomial with these coefficients."""
    quadratic = jnp.where(terms.exponents.sum(axis=0) == 2, coefficients, 0)
    half = jnp.zeros((n, n), coefficients.dtype).at[*terms.variables[:2]].add(quadratic)
    return half + half.T


def monomials(terms: Monomials, points: Array) -> Array:
    """(terms, ...) values, at points whose coordinates run along the first axis."""
    # By the bits of the exponent: a concatenation of the powers runs many times slower on a CPU.
    exponents = jnp.arange(_HIGHEST_POWER + 1)[:, None, None]
    factors = (jnp.where(exponents & bit, points**bit, 1) for bit in (1, 2, 4))
    table = lax.optimization_barrier(math.prod(factors)).reshape(-1, points.shape[1])
    rows = terms.exponents * len(points) + terms.variables
    first, second = (
        table.at[chosen].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for chosen in (jnp.where(terms.exponents[2] > 0, rows[2], rows[0]), rows[1])
    )
    return first * second


DENSE_DEGREES = (2, 3, 4, 5, 6)


def hessian_metric(hessian: Array, tuning: Tuning) -> Array:
    """The Hessian with its eigenvalues made positive, and their mean 1."""
    curvatures, axes = jnp.linalg.eigh(hessian)
    sizes = jnp.abs(curvatures)
    sizes = jnp.where(sizes.max() > 0, sizes / sizes.max(), 0) + tuning.metric_floor
    return (axes * (sizes / sizes.mean())) @ axes.T


def dense_kernels(metric: Array, points: Array) -> list[Array]:
    """Each kernel, between all pairs of rows."""
    inner = points @ metric @ points.T
    return [inner**degree for degree in DENSE_DEGREES]


def dense_hessian(weights: Array, metric: Array, points: Array, multipliers: Array) -> Array:
    """The Hessian at the origin of Σₖ multipliersₖ · kernel(pointsₖ, s). Only the first has one."""
    mapped = points @ metric
    return 2 * weights[0] * (mapped.T * multipliers) @ mapped


# The classes, in order: kinds of monomial, dense kernels, and the misfit.
DEGREES = (*map(sum, KINDS), *DENSE_DEGREES)
DENSE = slice(len(KINDS), len(DEGREES))


class Weights(NamedTuple):
    """The logarithms of the factors of the terms' variances."""

    classes: Array
    bands: Array  # (n,), by the distance between a pair's variables
    own: Array  # (kinds, n, n), for each term
    outside: Array  # for the pairs that the user's pattern leaves out


class Evidence(NamedTuple):
    """What a fit says about some terms. Their variance is right when the two are equal."""

    energy: Array  # the squared posterior mean over the prior variance
    freedom: Array  # one minus the posterior over the prior variance


class Lesson(NamedTuple):
    """All that one fit says about the variances."""

    terms: Monomials
    by_term: Evidence
    by_class: Evidence
    levels: Array  # the classes' weights at the distance of the data


def first_weights(n: int, has_pattern: Array, dtype: jnp.dtype, tuning: Tuning) -> Weights:
    """The variances before any value is known. A pattern from the user favours its pairs."""
    shares = [
        *[1.0] * len(SINGLES),
        *[jnp.where(has_pattern, 2 * tuning.pair_variance, tuning.pair_variance)]
        * len(PAIRS + RIDGES),
        # Only the quadratic dense kernel would contradict a pattern of the Hessian at the centre.
        *[
            jnp.where(has_pattern & (d == 2), tuning.excluded_variance, tuning.dense_variance)
            for d in DENSE_DEGREES
        ],
    ]
    degrees = jnp.array(DEGREES, dtype)
    damping = jnp.where(degrees > 2, tuning.higher_degree_variance, 1)
    levels = jnp.log(jnp.array(shares, dtype) * damping)
    misfit = jnp.log(jnp.array([tuning.misfit_variance / tuning.prior_distance**6], dtype))
    classes = jnp.concatenate(
        [levels - (degrees - 2) * 2 * math.log(tuning.prior_distance), misfit]
    )
    outside = jnp.log(jnp.array(tuning.excluded_variance, dtype))
    return Weights(classes, jnp.zeros(n, dtype), jnp.zeros((len(KINDS), n, n), dtype), outside)


def strength(weights: Weights, excluded: Array) -> Array:
    """(n, n): the factor that all the monomials of a pair have in common."""
    every = jnp.arange(len(weights.bands))
    return weights.bands[jnp.abs(every - every[:, None])] + excluded * weights.outside


def variance_change(evidence: Any, inertia: float, pull: Array, tuning: Tuning) -> Array:
    """MacKay's update of a logarithmic variance, which is the logarithm of energy over freedom.

    It is damped as if there were `inertia` more observations, in which that ratio was `pull`.
    """
    energy, freedom = (jnp.maximum(part, 0) for part in evidence)
    wanted = jnp.log((energy + inertia * pull) / (freedom + inertia))
    return tuning.over_relaxation * jnp.clip(wanted, -tuning.largest_change, tuning.largest_change)


def learn(weights: Weights, excluded: Array, lesson: Lesson, tuning: Tuning) -> Weights:
    """One step towards the weights under which the data are most likely.

    The factors change one after another, and each sees only the surprise that those before it have
    left.
    """
    terms, by_term, by_class, levels = lesson

    change = functools.partial(variance_change, tuning=tuning)

    def factor_change(factor: Array, evidence: Any, prior: tuple[float, float]) -> Array:
        return change(evidence, prior[0], prior[1] * jnp.exp(-factor))

    def by_place(amounts: Array) -> Array:
        return jnp.zeros_like(weights.own).at[terms.kinds, *terms.variables[:2]].add(amounts)

    # The dense quadratic's metric came from these same data, which therefore flatter it.
    discounted = by_class.energy.at[DENSE.start].mul(tuning.dense_evidence_share)
    by_class = by_class._replace(energy=discounted)
    leading = jnp.max(jnp.where(by_class.freedom > tuning.least_freedom, levels, -jnp.inf))
    revival = 1 + tuning.revival / tuning.class_inertia
    classes = change(by_class, tuning.class_inertia, jnp.where(levels < leading, revival, 1))

    energy = by_place(by_term.energy * jnp.exp(-classes[terms.kinds]))
    freedom = by_place(by_term.freedom)
    by_pair = jnp.stack([energy.sum(0), freedom.sum(0)])
    evidence = jnp.sum(by_pair * excluded, axis=(1, 2))
    outside = change(evidence, tuning.class_inertia, jnp.where(excluded.any(), revival, 1))
    outside = jnp.minimum(outside, -weights.outside)

    every = jnp.arange(len(weights.bands))
    gaps = jnp.abs(every - every[:, None])
    by_pair = by_pair.at[0].multiply(jnp.exp(-outside * excluded))
    evidence = jnp.zeros_like(by_pair[:, 0]).at[:, gaps].add(by_pair)
    bands = factor_change(weights.bands, evidence, tuning.band_prior).at[0].set(0)

    left = energy * jnp.exp(-outside * excluded - bands[gaps]), freedom
    classes = jnp.clip(weights.classes + classes, -tuning.weight_limit, tuning.weight_limit)
    own = weights.own + factor_change(weights.own, left, tuning.term_prior)
    return Weights(classes, weights.bands + bands, own, weights.outside + outside)
