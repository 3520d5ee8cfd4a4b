"""Solve the reduced program exactly, from a guess at its support.

Given the support and its signs, the optimum solves a least-squares problem. Each round:

1. Takes the columns with the best scores as the support, and factors their Gram matrix.
2. Solves for x and y on it: `at_vertex` for a linear program, and `on_cone` otherwise.
3. Scores the columns again, so that wrong ones leave and missing ones enter.

It stops once the duality gap is within the tolerance, or the support stops settling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdfo.kernels.l1.admm import douglas_rachford, into_box
from jaxdfo.kernels.l1.solve.program import Point, ReducedProgram, peak
from jaxdfo.kernels.linalg import norm, or_one, ridged, select

# One polish tries up to this many supports. Each costs about as much as an interior-point step.
_ROUNDS = 10
# Once x is known, this many ADMM steps look for a dual. About ten cost as much as one round.
_DUAL_STEPS = 40
# Aiming for a slightly smaller box enters the true one sooner, unless the room is thin.
_DUAL_BOX = 0.95
# A fit solves with the Gram matrix this many times. Each removes most of the last one's error.
_REFINEMENTS = 3


class Guess(NamedTuple):
    point: Point
    score: Array  # Each column of K has one. It is positive on the support, and higher if surer.


class _Support(NamedTuple):
    """B: the best columns of K, one in each row, padded with zeros."""

    chosen: Array  # This is true for each column of K that is in B.
    indices: Array  # (k,)
    columns: Array  # (k, p)
    lower: Array  # (k, k): the Cholesky factor of BᵀB

    @classmethod
    def of(cls, program: ReducedProgram, score: Array) -> "_Support":
        matrix = program.reduction.matrix
        best, indices = lax.top_k(score.astype(jnp.float32), min(matrix.shape))
        used = (best > 0) & (jnp.arange(len(best)) < program.rank)
        columns = matrix.T[indices] * used[:, None]
        gram = columns @ columns.T
        # It serves only a few solves, which would not repay the inverse that `whitener` forms.
        gram = ridged(gram, 16 * float(jnp.finfo(gram.dtype).eps), jnp.diagonal(gram) > 0)
        lower = lax.linalg.cholesky(gram.T, symmetrize_input=False)
        return cls(jnp.zeros(len(score), bool).at[indices].set(used), indices, columns, lower)

    def gather(self, values: Array) -> Array:
        return (values * self.chosen)[self.indices]

    def spread(self, values: Array) -> Array:
        return jnp.zeros(len(self.chosen), values.dtype).at[self.indices].set(values)

    def correct(self, vector: Array, slopes: Array | float) -> Array:
        """The c for which Bᵀ(vector - Bc) = slopes."""
        return cho_solve((self.lower, True), self.columns @ vector - slopes)

    def fit(self, vector: Array, slopes: Array | float = 0) -> tuple[Array, Array]:
        """That c to full accuracy, and vector - Bc."""

        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            c, rest = carry
            change = self.correct(rest, slopes)
            return c + change, rest - change @ self.columns

        return lax.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(self.lower[0]), vector))


class _PolishRound(NamedTuple):
    guess: Guess
    error: Array
    changes: Array  # The next support adds or drops this many columns.
    again: Array
    number: Array


def polish(program: ReducedProgram, guess: Guess, tol: Array) -> tuple[Point, Array]:
    """The optimum on the guessed support, or on one that it leads to, and its error."""

    def improve(last: _PolishRound) -> _PolishRound:
        support = _Support.of(program, last.guess.score)
        after = program.form.solve_on_support(program, support, last.guess, tol)
        error = program.error_at(after.point)
        changes = jnp.sum((after.score > 0) != support.chosen, dtype=jnp.int32)
        converging = (changes > 0) & (changes < last.changes) & (last.number < _ROUNDS)
        return _PolishRound(after, error, changes, (error > tol) & converging, last.number + 1)

    most = jnp.int32(len(guess.score) + 1)
    first = _PolishRound(guess, jnp.full_like(tol, jnp.inf), most, jnp.array(True), jnp.int32(1))
    if shortcut := program.form.optimum_without_x(program, guess.point):
        zero, reached = shortcut
        ended = first._replace(guess=Guess(zero, guess.score), error=0 * tol, again=~reached)
        first = select(reached, ended, first)
    last = lax.while_loop(lambda state: state.again, improve, first)
    return last.guess.point, last.error


def _significant(program: ReducedProgram, x: Array, tol: Array) -> Array:
    """False for entries that may be rounding error, and that the tolerance would not miss."""
    noise = 1000 * jnp.finfo(x.dtype).eps * peak(x) + 10 * program.target.rounding
    return jnp.abs(x) > jnp.minimum(noise, 0.1 * tol * peak(x))


def at_vertex(
    program: ReducedProgram, support: _Support, guess: Guess, tol: Array, *, dual_is_open: bool
) -> Guess:
    """The solution of a linear program on this support, with new scores.

    Off the support x is zero and, in the box form, r is on a face of its box. `dual_is_open` says
    that the support may have fewer columns than K has rows, and so may not determine y.
    """
    (u, guessed_y), chosen = guess.point, support.chosen
    is_x = jnp.arange(len(u)) < program.count
    u = jnp.where(chosen, u, jnp.sign(u) * ~is_x * program.radius())
    change, miss = support.fit(program.target.b - program.apply(u))
    u = program.admissible(u + support.spread(change))
    kept = chosen & (~is_x | _significant(program, u * is_x, tol))
    u = jnp.where(is_x & ~kept, 0, u)
    fits, signs = norm(miss) <= tol, jnp.sign(u) * is_x
    settled = fits & jnp.all(kept == chosen)
    _, y = support.fit(guessed_y, support.gather(signs))
    wider = jnp.where(chosen, 1, -1)
    if dual_is_open:
        y = _search_dual(program, support, signs, y, settled & (jnp.sum(chosen) < program.rank))
        wider = guess.score + 1
    # Least squares on too many columns still finds a sparse x. So a support that does not fit is
    # widened, and one that does is tried again without the columns that it did not need.
    score = jnp.where(fits, jnp.where(kept, 1, -1), wider).astype(u.dtype)
    return Guess(Point(u, jnp.where(settled, y, guessed_y)), score)


def _search_dual(
    program: ReducedProgram, support: _Support, signs: Array, y: Array, wanted: Array
) -> Array:
    """A sparse x leaves y room to move: look for one with |Kᵀy| ≤ 1, as `certify` does."""
    on_support = support.gather(signs)

    def project(z: Array) -> tuple[Array, Array]:
        y = program.apply(z)
        y -= support.correct(y, on_support) @ support.columns
        return program.adjoint(y), y

    def confine(slopes: Array) -> Array:
        inside = into_box(slopes, _DUAL_BOX, program.form.nonnegative)
        return jnp.where(support.chosen, signs, inside)

    def outside(slopes: Array) -> Array:
        return program.form.steepest(slopes * ~support.chosen) > 1

    def step(carry: tuple) -> tuple:
        z, _, _, count = carry
        z, slopes, y = douglas_rachford(project, confine, z)
        return z, y, outside(slopes), count + 1

    z = program.adjoint(y)
    first = z, y, wanted & outside(z), 0
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < _DUAL_STEPS), step, first)[1]


def on_cone(
    ratio: Callable, program: ReducedProgram, support: _Support, guess: Guess, tol: Array
) -> Guess:
    """The solution of the ball or the penalised form on this support, with new scores.

    At the optimum r = t·y. The form gives t as `ratio(rest, least)`, where `rest` is the length of
    the least-squares residual, and `least` that of the shortest y which meets the signs.
    """
    (x, r), guessed_y = program.split(guess.point.u), guess.point.y
    guessed_signs = jnp.ones_like(x) if program.form.nonnegative else jnp.sign(x)
    signs = support.gather(guessed_signs)
    fitted, unexplained = support.fit(program.target.b)
    shrink, shortest = support.fit(jnp.zeros_like(r), signs)
    rest, least = norm(unexplained), or_one(norm(shortest))
    t = ratio(rest, least)
    # If no t suits this support, the last one still shows which columns to add or drop.
    last_t = jnp.where(rest <= tol, 0, norm(r) / or_one(norm(guessed_y)))
    t = jnp.where(jnp.isfinite(t), t, last_t)
    resolved = t * least > jnp.finfo(t.dtype).eps ** 0.6
    _, y = support.fit(jnp.where(resolved, unexplained / or_one(t), guessed_y), signs)
    solved = support.spread(fitted + t * shrink)
    solved *= _significant(program, solved, tol)

    # A column leaves if it has changed its sign, and enters if its slope is too steep.
    slopes = y @ program.reduction.matrix
    agreement = solved * guessed_signs / program.step
    score = jnp.where(support.chosen, agreement, program.form.steepness(slopes) - 1 - tol)
    # An entering column gets a tiny value, which only tells the next round its sign.
    entering = jnp.finfo(t.dtype).tiny * 1e4 * jnp.sign(slopes) * (score > 0)
    x = program.admissible(jnp.where(support.chosen, solved, entering))
    return Guess(Point(jnp.concatenate([x, unexplained + t * shortest]), y), score)
