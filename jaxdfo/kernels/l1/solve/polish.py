"""The exact finish: given the support and its signs, the optimum is a least-squares problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdfo.kernels.l1.admm import douglas_rachford, into_box
from jaxdfo.kernels.l1.solve.program import Point, ReducedProgram, peak
from jaxdfo.kernels.linalg import norm, or_one, ridged, select

# Supports tried in one polish. Each costs about as much as an interior-point step.
_ROUNDS = 10
# ADMM steps in search of a dual, once x is known. About ten cost as much as one round.
_DUAL_STEPS = 40
# Aiming for a slightly smaller box enters the true one sooner, unless the room is thin.
_DUAL_BOX = 0.95
# Solves with the Gram matrix, each of which removes most of the last one's error.
_REFINEMENTS = 3


class Guess(NamedTuple):
    point: Point
    score: Array  # one per column of K: above zero on the support, and higher where that is surer


class _Support(NamedTuple):
    """B: the best columns of K, one in each row, padded with zeros."""

    chosen: Array  # one per column of K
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
    changes: Array  # how many columns the next support adds or drops
    again: Array
    number: Array


def polish(program: ReducedProgram, guess: Guess, tol: Array) -> tuple[Point, Array]:
    """The optimum on the guessed support, or on one that it leads to, and its error."""

    def improve(last: _PolishRound) -> _PolishRound:
        support = _Support.of(program, last.guess.score)
        after = program.form.on_support(program, support, last.guess, tol)
        error = program.grade(after.point)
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
    """Off the support x is zero, and r is on a face of its box, if it has one."""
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
    """Here r = t·y, where t is the `ratio` that the level fixes for the least r and the least y."""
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
    score = jnp.where(
        support.chosen,
        solved * guessed_signs / program.step,
        program.form.steepness(slopes) - 1 - tol,
    )
    entering = jnp.finfo(t.dtype).tiny * 1e4 * jnp.sign(slopes) * (score > 0)  # a sign, no more
    x = program.admissible(jnp.where(support.chosen, solved, entering))
    return Guess(Point(jnp.concatenate([x, unexplained + t * shortest]), y), score)
