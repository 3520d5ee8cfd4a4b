"""The prior variance of every term of the model, and how the data change it.

A monomial's variance is a product of factors: one for its class, and others shared by its band,
by each of its variables and by its pair, and one of its own. Evidence for one term thus lifts
its kin, and the many terms without evidence fade, as they do under an ℓ1 norm. Everything is
stored as a logarithm.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.optimizer.auto import dense, repeats
from jaxdfo.kernels.optimizer.auto.terms import (
    FIRST_TRIPLE,
    KINDS,
    PAIRS,
    RIDGES,
    SINGLES,
    TRIPLES,
    Monomials,
)
from jaxdfo.kernels.optimizer.auto.tuning import Tuning

# The classes, in order: kinds of monomial, repeats, dense kernels, and two kinds of misfit.
DEGREES = (*map(sum, KINDS), *repeats.CLASS_DEGREES, *dense.CLASS_DEGREES)
REPEATS = slice(len(KINDS), len(KINDS) + len(repeats.CLASS_DEGREES))
DENSE = slice(REPEATS.stop, len(DEGREES))
MISFIT = slice(len(DEGREES), len(DEGREES) + 2)

_TRIPLE = 0.01
_REPEAT = 0.1
_BLOCK_REPEAT = 0.01


class Weights(NamedTuple):
    classes: Array
    support: Array  # each class's degrees of freedom in the last fit
    horizon: Array  # the furthest that samples have been from the centre, in radii
    bands: Array  # (n,), by the distance between a pair's variables
    hubs: Array  # (n,), for every pair that has this variable
    groups: Array  # (n, n), upper triangle: a pair's monomials, or on the diagonal a variable's
    own: Array  # (kinds, n, n)
    outside: Array  # for the pairs that the user's pattern leaves out


class Evidence(NamedTuple):
    """What a fit says about some terms. Their variance is right when the two are equal."""

    energy: Array  # the squared posterior mean over the prior variance
    freedom: Array  # one minus the posterior over the prior variance


def first_weights(n: int, has_pattern: Array, dtype: jnp.dtype, tuning: Tuning) -> Weights:
    shares = [
        *[1.0] * len(SINGLES),
        *[jnp.where(has_pattern, 2 * tuning.pair_share, tuning.pair_share)] * len(PAIRS + RIDGES),
        *[jnp.where(has_pattern, 2 * tuning.pair_share, _TRIPLE)] * len(TRIPLES),
        *[_REPEAT if period == 1 else _BLOCK_REPEAT for period in repeats.CLASS_PERIODS],
        # Only the quadratic dense kernel would contradict a pattern of the Hessian at the centre.
        *[
            jnp.where(has_pattern & (d == 2), tuning.outside_share, tuning.dense_share)
            for d in dense.CLASS_DEGREES
        ],
    ]
    degrees = jnp.array(DEGREES, dtype)
    levels = jnp.log(jnp.array(shares, dtype) * jnp.where(degrees > 2, tuning.higher_share, 1))
    misfit = jnp.log(
        jnp.array([tuning.misfit_share / tuning.first_horizon**6, tuning.misfit_share], dtype)
    )
    return Weights(
        jnp.concatenate([levels - (degrees - 2) * 2 * math.log(tuning.first_horizon), misfit]),
        jnp.zeros(MISFIT.stop, dtype),
        jnp.array(tuning.first_horizon, dtype),
        jnp.zeros(n, dtype),
        jnp.zeros(n, dtype),
        jnp.zeros((n, n), dtype),
        jnp.zeros((FIRST_TRIPLE, n, n), dtype),
        jnp.log(jnp.array(tuning.outside_share, dtype)),
    )


def widened(weights: Weights, length: Array, tuning: Tuning) -> Weights:
    """For samples that reach this far, where high degrees would otherwise take over unasked.

    A class that the data do not yet support keeps the size that it had at the old horizon.
    """
    horizon = jnp.maximum(weights.horizon, length)
    excess = jnp.array([*DEGREES, 5, 4], horizon.dtype) - 2
    doubt = 1 / (1 + (weights.support / tuning.supported) ** 2)
    classes = weights.classes - 2 * excess * doubt * jnp.log(horizon / weights.horizon)
    return weights._replace(classes=classes, horizon=horizon)


def strength(weights: Weights, excluded: Array) -> Array:
    """(n, n): the factor that all the monomials of a pair, or of one variable, have in common."""
    every = jnp.arange(len(weights.hubs))
    gaps = jnp.abs(every - every[:, None])
    shared = weights.bands[gaps] + weights.hubs + weights.hubs[:, None] + excluded * weights.outside
    return jnp.where(gaps == 0, weights.groups, weights.groups + weights.groups.T + shared)


def own_factors(weights: Weights, terms: Monomials) -> Array:
    """Triples have none."""
    return weights.own.at[terms.kinds, *terms.variables[:2]].get(mode="fill", fill_value=0)


def _change(evidence: Evidence, inertia: float, pull: Array | float, tuning: Tuning) -> Array:
    """MacKay's update of a logarithmic variance, with `inertia` observations of energy `pull`."""
    energy, freedom = jnp.maximum(evidence.energy, 0), jnp.maximum(evidence.freedom, 0)
    change = jnp.log((energy + inertia * pull) / (freedom + inertia))
    return tuning.overshoot * jnp.clip(change, -tuning.largest_change, tuning.largest_change)


def _factor_change(
    factor: Array, evidence: Evidence, prior: tuple[float, float], tuning: Tuning
) -> Array:
    return _change(evidence, prior[0], prior[1] * jnp.exp(-factor), tuning)


def learn(
    weights: Weights,
    terms: Monomials,
    excluded: Array,
    by_term: Evidence,
    by_class: Evidence,
    levels: Array,
    tuning: Tuning,
) -> Weights:
    """One step towards the weights under which the data are most likely.

    `levels` are the classes' weights at the distance of the data. The factors change one after
    another, and each sees only the surprise that those before it have left.
    """
    leading = jnp.max(jnp.where(by_class.freedom > tuning.supported, levels, -jnp.inf))
    reserve = 1 + tuning.reserve / tuning.class_inertia
    change = _change(
        by_class, tuning.class_inertia, jnp.where(levels < leading, reserve, 1), tuning
    )
    classes = jnp.clip(weights.classes + change, -tuning.weight_limit, tuning.weight_limit)

    def by_place(amounts: Array) -> Array:
        places = terms.kinds, *terms.variables[:2]
        return jnp.zeros_like(weights.own).at[places].add(amounts, mode="drop")

    energy = by_place(by_term.energy * jnp.exp(-change[terms.kinds]))
    freedom = by_place(by_term.freedom)
    every = jnp.arange(len(weights.hubs))
    gaps = jnp.abs(every - every[:, None])
    pair = gaps > 0
    both = jnp.stack([energy.sum(0), freedom.sum(0)])

    def after(change: Array) -> Array:
        """The evidence on each pair, once its variance has changed by this much."""
        return both.at[0].multiply(jnp.exp(-change))

    evidence = Evidence(*jnp.sum(both * excluded, axis=(1, 2)))
    outside = _change(evidence, tuning.class_inertia, jnp.where(excluded.any(), reserve, 1), tuning)
    outside = jnp.minimum(outside, -weights.outside)
    so_far = excluded * outside

    evidence = Evidence(*jnp.zeros((2, len(every)), both.dtype).at[:, gaps].add(after(so_far)))
    bands = _factor_change(weights.bands, evidence, tuning.band_prior, tuning).at[0].set(0)
    so_far += bands[gaps]

    paired = after(so_far) * pair
    hubs = (
        _factor_change(
            weights.hubs, Evidence(*(paired.sum(1) + paired.sum(2))), tuning.hub_prior, tuning
        )
        / 2
    )
    so_far += pair * (hubs + hubs[:, None])

    groups = jnp.triu(
        _factor_change(weights.groups, Evidence(*after(so_far)), tuning.group_prior, tuning)
    )
    left = Evidence(energy * jnp.exp(-so_far - groups), freedom)
    return Weights(
        classes,
        by_class.freedom,
        weights.horizon,
        weights.bands + bands,
        weights.hubs + hubs,
        weights.groups + groups,
        weights.own + _factor_change(weights.own, left, tuning.own_prior, tuning),
        weights.outside + outside,
    )
