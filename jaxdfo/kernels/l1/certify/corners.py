"""Check the proofs at a staircase's corners against the matrix, trusting nothing of the walk."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import ridge
from jaxdfo.kernels.l1.certify.projectors import Leading, Nesting
from jaxdfo.kernels.l1.certify.verdict import admissible, inside_box, is_null, no_ascent
from jaxdfo.kernels.linalg import norm, or_one

# A bound on a corner's stretch that comes from fewer rows is used up to here. Higher saves
# factorisations, and widens the slack of its proof.
_BORROWED_STRETCH = 1e6


class Claims(NamedTuple):
    """For each sparsity, the last verdict of one kind that the walk reached there."""

    at: Array  # (sparsities,): the index of the sample count; -1 if there was none
    vectors: Array  # (sparsities, q): Aᵀy for a yes, and d for a no

    def record(self, wanted: Array, column: Array, index: Array, vector: Array) -> "Claims":
        column = jnp.where(wanted, column, len(self.at))
        return Claims(
            self.at.at[column].set(index, mode="drop"),
            self.vectors.at[column].set(vector, mode="drop"),
        )


def proved_yes(
    whole: Leading, nesting: Nesting, samples: Array, yes: Claims, batch: int, nonnegative: bool
) -> Array:
    operator = whole.factor.operator

    def holds(claim: tuple[Array, ...]) -> Array:
        rows, count, vector, stretch = claim
        planted = nesting.planted(count)
        correlations = whole.combination(whole.whitened(rows, operator.apply(vector)))
        error = norm((correlations - planted.signs) * planted.fixed)
        independent = stretch < 0.01 / ridge(stretch.dtype)
        slack = 2 * jnp.sqrt(stretch) * error
        return independent & inside_box(correlations, planted, slack, nonnegative)

    rows = samples[yes.at]
    stretches = _stretches(whole, rows, nesting.counts, yes.at >= 0)
    return lax.map(holds, (rows, nesting.counts, yes.vectors, stretches), batch_size=batch)


def _stretches(whole: Leading, rows: Array, counts: Array, claimed: Array) -> Array:
    """Bounds on trace((BᵀB)⁻¹) at each corner, for its fixed columns B; infinite if unclaimed.

    More rows only lower it, so one factorisation serves the later corners that it has room for.
    """

    def factor_next(known: tuple[Array, Array]) -> tuple[Array, Array]:
        stretches, waiting = known
        corner = jnp.argmax(waiting)
        combine = whole.combine(rows[corner], rows[corner])
        traces = jnp.cumsum(jnp.pad(jnp.sum(combine**2, axis=1), (1, 0)))[counts]
        fits = (rows >= rows[corner]) & (counts <= rows[corner])
        own = jnp.arange(len(counts)) == corner
        served = waiting & fits & (own | (traces < _BORROWED_STRETCH))
        return jnp.where(served, traces, stretches), waiting & ~served & ~own

    unknown = jnp.full(len(counts), jnp.inf, whole.columns.dtype)
    return lax.while_loop(lambda known: known[1].any(), factor_next, (unknown, claimed))[0]


def proved_no(
    whole: Leading, nesting: Nesting, samples: Array, no: Claims, batch: int, nonnegative: bool
) -> Array:
    operator = whole.factor.operator
    sizes = operator.column_sizes()

    def holds(claim: tuple[Array, ...]) -> Array:
        rows, count, d = claim
        planted = nesting.planted(count)
        d *= jnp.where(d @ planted.signs > 0, -1, 1) / or_one(norm(d))
        d -= whole.combination(whole.whitened(rows, operator.apply(d)))
        d = admissible(d, planted, nonnegative)
        null = is_null(d, operator.apply(d) * whole.first(rows), sizes)
        return null & no_ascent(d, planted) & (norm(d) > 0.5)

    claims = samples[no.at], nesting.counts, no.vectors
    return lax.map(holds, claims, batch_size=batch) & (no.at >= 0)
