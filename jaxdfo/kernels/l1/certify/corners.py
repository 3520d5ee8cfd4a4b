"""Check the proofs at a staircase's corners against the matrix, trusting nothing of the walk.

A corner is a cell whose verdict no other cell implies. verdict.py says why these prove one:

- A yes is a vector w. It is projected on the span of the cell's rows. It must then lie inside the
  box by more than it would have to move to meet the signs exactly.
- A no is a direction d, which those rows must map to zero, and which must not raise the ℓ1 norm.

A proof that fails gets further tries, each with one more projection, since a projection is itself
inexact. Every try applies the same test.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.certify.nesting import Axes, Bounds, Claims, Nesting, too_few
from jaxdfo.kernels.l1.certify.row_spaces import RowSpace
from jaxdfo.kernels.l1.certify.verdict import Planted, admissible, is_null, no_ascent, room_in_box
from jaxdfo.kernels.linalg import add_diagonal, first_indices, norm, or_one

T = TypeVar("T")

_TRIES = 3
# Fixed columns are independent if the least eigenvalue of their Gram matrix is above this.
LEAST_EIGENVALUE = 1e-10
# At the first try, a factorisation takes only this many more rows than columns, so that it serves
# many corners. Fewer would serve more of them, and widen the slack of their proofs.
SPARE_ROWS = 6
# From this many columns on, smaller corners are factored in blocks of these shares of the size.
# Each share is compiled.
_WORTH_SHRINKING, _SHARES = 96, (0.42, 0.75)


class Checker(NamedTuple):
    """One trial, and how to check claims about it."""

    space: RowSpace
    nesting: Nesting
    axes: Axes
    nonnegative: bool
    together: int  # Claims are checked this many at a time, by matrix products.

    def bounds(self, yes: Claims, no: Claims, complete: Callable = lambda d: d) -> Bounds:
        """All that the claims prove. `complete` turns the vector of a no into its direction."""
        failures = jnp.where(self.proved_no(no, complete), no.at + 1, 0)
        low = jnp.maximum(failures, too_few(self.axes, self.nesting.counts[:, None]))
        high = jnp.where(self.proved_yes(yes), yes.at, self.axes.samples_length)
        return Bounds(lax.cummax(low), lax.cummin(high, reverse=True))

    def proved_yes(self, yes: Claims) -> Array:
        """For each sparsity, whether its yes is a corner and passes the check.

        It is no corner if the yes of the next sparsity implies it.
        """
        following = jnp.append(yes.at[1:], -1)
        is_corner = (yes.at >= 0) & ((following < 0) | (following > yes.at))
        rows = self.axes.samples[yes.at]

        def measured(tries: Array, corner: Array) -> tuple[Array, Array]:
            """How far the projection misses the signs, and how far inside the box it is."""
            claimed, planted = yes.vectors[corner], self._planted(corner)

            def nearer(_: Array, w: Array) -> Array:
                return w + self.space.project(rows[corner], claimed - w)

            w = lax.fori_loop(0, tries + 1, nearer, jnp.zeros_like(claimed))
            errors = ((w - planted.signs) * planted.fixed)[self.nesting.order]
            return errors, room_in_box(w, planted, self.nonnegative)

        def attempt(tries: Array, waiting: Array) -> Array:
            errors, room = self._in_groups(functools.partial(measured, tries), waiting)
            return 2 * self._corrections(errors, rows, waiting, shares_rows=tries == 0) < room

        return _with_retries(attempt, is_corner)

    def proved_no(self, no: Claims, complete: Callable = lambda d: d) -> Array:
        """For each sparsity, whether its no is a corner and passes the check.

        It is no corner if the no of a lower sparsity implies it.
        """
        is_corner = no.at > jnp.append(-1, lax.cummax(no.at)[:-1])
        rows, operator = self.axes.samples[no.at], self.space.operator
        sizes = operator.column_sizes()

        def holds(tries: Array, corner: Array) -> Array:
            claimed, planted = complete(no.vectors[corner]), self._planted(corner)
            claimed *= jnp.where(claimed @ planted.signs > 0, -1, 1) / or_one(norm(claimed))

            def nearer(_: Array, d: Array) -> Array:
                d -= self.space.project(rows[corner], d)
                return admissible(d, planted, self.nonnegative)

            d = lax.fori_loop(0, tries, nearer, admissible(claimed, planted, self.nonnegative))
            image = operator.apply(d)
            null = is_null(d, jnp.where(jnp.arange(len(image)) < rows[corner], image, 0), sizes)
            return null & no_ascent(d, planted) & (norm(d) > 0.5)

        def attempt(tries: Array, waiting: Array) -> Array:
            return self._in_groups(functools.partial(holds, tries), waiting)

        return _with_retries(attempt, is_corner)

    def _planted(self, corner: Array) -> Planted:
        return self.nesting.planted(self.nesting.counts[corner])

    def _in_groups(self, function: Callable[[Array], T], wanted: Array) -> T:
        """`function(corner)` for each wanted corner, and zeros for the others."""
        mapped = jax.jit(jax.vmap(function))  # The jit lets it be traced only once.

        def next_group(state: tuple[Array, T]) -> tuple[Array, T]:
            waiting, results = state
            group = self._first_group(waiting)
            found = mapped(group)
            results = jax.tree.map(
                lambda old, new: old.at[group].set(new, mode="drop"), results, found
            )
            return waiting & (jnp.arange(len(waiting)) > group[-1]), results

        shapes = jax.eval_shape(mapped, self._first_group(wanted))
        zeros = jax.tree.map(lambda a: jnp.zeros((len(wanted), *a.shape[1:]), a.dtype), shapes)
        return lax.while_loop(lambda state: state[0].any(), next_group, (wanted, zeros))[1]

    def _first_group(self, waiting: Array) -> Array:
        """The first corners that are waiting. Slots that are left over lie past the end."""
        corners, used = first_indices(waiting, min(self.together, len(waiting)))
        return jnp.where(used, corners, len(waiting))

    def _corrections(self, errors: Array, rows: Array, wanted: Array, shares_rows: Array) -> Array:
        """For each corner, a bound on how far w must move to undo its errors on the fixed columns.

        It is NaN unless those columns are independent. A move within fewer rows is a move within
        more, so the factorisation for one corner can serve those before it that have enough rows.
        """
        columns, counts = self.space.columns, self.nesting.counts
        shares = _SHARES * (len(columns) >= _WORTH_SHRINKING)
        sizes = [*(int(share * len(columns)) for share in shares), len(columns)]
        blocks = [columns[:size, : size + SPARE_ROWS] for size in sizes] + [columns]
        branches = [functools.partial(_shortest_moves, block) for block in blocks]

        def next_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, moves = state
            last = len(waiting) - 1 - jnp.argmax(waiting[::-1])
            count, own_rows = counts[last], rows[last]
            used_rows = jnp.where(shares_rows, jnp.minimum(own_rows, count + SPARE_ROWS), own_rows)
            group = self._first_group(waiting & (rows >= used_rows))
            branch = jnp.where(shares_rows, jnp.sum(jnp.array(sizes) < count), len(sizes))
            found = lax.switch(branch, branches, used_rows, count, errors[group], counts[group])
            moves = moves.at[group].set(found, mode="drop")
            return waiting.at[group].set(False, mode="drop"), moves

        unknown = jnp.full(len(counts), jnp.nan, errors.dtype)
        return lax.while_loop(lambda state: state[0].any(), next_group, (wanted, unknown))[1]


def _with_retries(attempt: Callable[[Array, Array], Array], wanted: Array) -> Array:
    """Which of the wanted corners pass `attempt(tries so far, corners)` at any try."""

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, waiting = state
        return tries + 1, waiting & ~attempt(tries, waiting)

    start = jnp.int32(0), wanted
    return wanted & ~lax.while_loop(lambda s: s[1].any() & (s[0] < _TRIES), again, start)[1]


def _shortest_moves(block: Array, rows: Array, count: Array, errors: Array, counts: Array) -> Array:
    """Upper bounds on ‖B⁺ᵀe‖, for each e of `errors` and B the first `counts` of the columns.

    Only the first `rows` rows and `count` columns of the block are used. The Cholesky factor of
    BᵀB less the least eigenvalue exists only if B has full rank, and is NaN otherwise.
    """
    places = jnp.arange(len(block))
    used = block.T * (jnp.arange(block.shape[1]) < rows)[:, None] * (places < count)
    gram = add_diagonal(used.T @ used, jnp.where(places < count, -LEAST_EIGENVALUE, 1))
    factor = lax.linalg.cholesky(gram.T, symmetrize_input=False)
    right = errors[:, : len(block)].T
    moves = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True).T
    lengths = jnp.sqrt(jnp.sum((moves * (places < counts[:, None])) ** 2, axis=1))
    return jnp.where(count <= len(block), lengths, jnp.nan)
