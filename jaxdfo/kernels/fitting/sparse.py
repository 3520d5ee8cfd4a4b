"""Fit a sparse model: find the terms that stand out from the noise, and fit them by least squares.

An ℓ1 solution spends its spare coefficients on the noise, and a ball around the values shrinks the
true ones. Stepwise regression undoes both, and leaves exact zeros elsewhere:

1. Start from the support of the ℓ1 solution.
2. Fit the support by least squares, and estimate the noise from the residual.
3. Drop each term whose t statistic is below a threshold, and add each column that correlates with
   the residual by more than that. Return to 2, until the support stays the same.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.kernels.l1.solve.solver import solve_l1
from jaxdfo.kernels.linalg import first_indices, or_one, whitener

# The threshold rises to its full height over this many rounds. If it started there, it would drop
# true terms while the false ones still inflate their standard errors.
RISING_ROUNDS = 5
MOST_ROUNDS = 16
# The terms may use up this share of the rows. The other rows measure the noise.
FULLEST = 0.85
_REFINEMENTS = 3


def significance(q: int) -> float:
    """The threshold: a little above the largest of q normal variables, so few false terms pass."""
    return math.sqrt(2 * math.log(q)) + 0.5


class LeastSquares(NamedTuple):
    x: Array  # (q,), zero off the support
    spread: Array  # (q,): the standard error of each entry, for noise of size 1
    residual: Array  # (p,)


def least_squares(A: Array, b: Array, support: Array) -> LeastSquares:
    """The least-squares fit on the columns in `support`, which are no more than the rows."""
    slots, taken = first_indices(support, min(A.shape))
    columns = A[:, slots] * taken
    lengths = or_one(jnp.linalg.norm(columns, axis=0))
    columns /= lengths
    whiten = whitener(columns.T @ columns, 16 * float(jnp.finfo(A.dtype).eps), taken, splits=0)

    def refine(_: int, x: Array) -> Array:
        return x + (whiten @ ((b - columns @ x) @ columns)) @ whiten

    x = lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(lengths))

    def scatter(entries: Array) -> Array:
        return jnp.zeros_like(A[0]).at[slots].add(entries * taken / lengths)

    return LeastSquares(scatter(x), scatter(jnp.linalg.norm(whiten, axis=0)), b - columns @ x)


class _PruningRound(NamedTuple):
    support: Array
    fit: LeastSquares
    number: Array
    settled: Array


def prune(
    A: Array, b: Array, x: Array, *, kept: int, rows: Array, noise: Array, trust_noise: bool = False
) -> LeastSquares:
    """Stepwise regression, from the support of x.

    Args:
        kept: How many of the last columns stay, whatever their size.
        rows: How many rows are not padding.
        noise: The standard deviation of a value.
        trust_noise: Otherwise the residual may show that the noise is larger.
    """
    q = len(x)
    stays = jnp.arange(q) >= q - kept
    lengths = jnp.linalg.norm(A, axis=0)
    full_threshold = significance(q)
    room = jnp.where(trust_noise | (rows >= q), rows, kept + FULLEST * (rows - kept))

    def strongest(scores: Array) -> Array:
        scores = jnp.where(stays, jnp.inf, scores)
        return (scores > 0) & (jnp.argsort(jnp.argsort(-scores)) < room)

    def step(state: _PruningRound) -> _PruningRound:
        fit = least_squares(A, b, state.support)
        spare = jnp.maximum(rows - state.support.sum(), 1).astype(A.dtype)
        scatter = jnp.linalg.norm(fit.residual) / jnp.sqrt(spare)
        sigma = noise if trust_noise else jnp.maximum(noise, scatter)
        number = state.number + 1
        risen = jnp.minimum(number, RISING_ROUNDS).astype(A.dtype)
        threshold = full_threshold * risen / RISING_ROUNDS
        inside = jnp.abs(fit.x) / or_one(fit.spread)
        # The support's span takes its share of every other column's length.
        outside = jnp.abs(fit.residual @ A) / or_one(lengths * jnp.sqrt(spare / rows))
        remains, enters = inside > threshold * sigma, outside > full_threshold * sigma
        passes = jnp.where(state.support, remains, enters)
        support = strongest(passes * jnp.where(state.support, inside, outside))
        settled = (number >= RISING_ROUNDS) & (support == state.support).all()
        return _PruningRound(support, fit, number, settled | (number >= MOST_ROUNDS))

    nothing = LeastSquares(jnp.zeros_like(x), jnp.zeros_like(x), b)
    start = _PruningRound(strongest(jnp.abs(x) * lengths), nothing, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda state: ~state.settled, step, start).fit


class Candidates(NamedTuple):
    """Two sets of coefficients, between which a test on fresh points chooses."""

    plain: Array  # They have the least ℓ1 norm or, with a row for every term, least squares.
    pruned: Array


def fit_cube(
    terms: Terms, determined: bool, points: Array, values: Array, used: Array, noise: Array
) -> Candidates:
    """Fit values at random points of [-1, 1]ⁿ, which need no test of their rank.

    `determined` says that the used rows are at least as many as the terms.
    """
    A, level = terms.matrix(points) * used[:, None], values[jnp.argmax(used)]
    b = jnp.where(used, values - level, 0)
    height = or_one(jnp.abs(b).max())
    b /= height
    if determined:
        plain = least_squares(A, b, jnp.ones(terms.size, bool)).x
    else:
        # Only the larger coefficients matter: pruning fits them again.
        plain = solve_l1(A, b, free=terms.free, tol=jnp.finfo(A.dtype).eps ** 0.4, admm=False).x
    rows = used.sum(dtype=jnp.int32)
    pruned = prune(A, b, plain, kept=terms.lower, rows=rows, noise=noise / height).x
    return Candidates(*((x * height).at[-1].add(level) for x in (plain, pruned)))
