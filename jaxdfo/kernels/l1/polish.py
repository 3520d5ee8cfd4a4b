"""The exact finish: given the support and its signs, the optimum is a least-squares problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdfo.kernels.l1.admm import douglas_rachford
from jaxdfo.kernels.l1.program import Point, Program, peak
from jaxdfo.kernels.linalg import add_diagonal, norm, or_one, select

# Supports tried in one polish. Each costs about as much as an interior-point step.
_ROUNDS = 10
# ADMM steps in search of a dual, once x is known. A handful cost as much as one round.
_DUAL_STEPS = 40
# Solves with the Gram matrix, each of which removes most of the last one's error.
_REFINEMENTS = 3
# Aiming for a slightly smaller box enters the true one sooner.
_BOX = 0.95


class Guess(NamedTuple):
    point: Point
    score: Array  # one per column of K: above zero on the support, and higher where that is surer


class _Support(NamedTuple):
    """B: the chosen columns of K, one in each row, padded with zeros."""

    indices: Array  # (k,)
    used: Array  # (k,)
    columns: Array  # (k, p)
    lower: Array  # (k, k): the Cholesky factor of BᵀB

    @classmethod
    def of(cls, program: Program, score: Array) -> "_Support":
        matrix = program.reduction.matrix
        best, indices = lax.top_k(score.astype(jnp.float32), min(matrix.shape))
        used = (best > 0) & (jnp.arange(len(best)) < program.rank)
        columns = matrix.T[indices] * used[:, None]
        gram = columns @ columns.T
        sizes = jnp.diagonal(gram)
        ridge = jnp.where(sizes > 0, 16 * jnp.finfo(gram.dtype).eps * sizes, 1)
        lower = lax.linalg.cholesky(add_diagonal(gram, ridge).T, symmetrize_input=False)
        return cls(indices, used, columns, lower)

    def spread(self, values: Array, width: int) -> Array:
        return jnp.zeros(width, values.dtype).at[self.indices].set(values, unique_indices=True)

    def solve(self, values: Array) -> Array:
        return cho_solve((self.lower, True), values)

    def fit(self, vector: Array, slopes: Array | float = 0) -> tuple[Array, Array]:
        """The c, and the rest = vector - Bc, for which Bᵀ·rest = slopes."""

        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            c, rest = carry
            change = self.solve(self.columns @ rest - slopes)
            return c + change, rest - change @ self.columns

        return lax.fori_loop(
            0, _REFINEMENTS, refine, (jnp.zeros(len(self.used), vector.dtype), vector)
        )


class _Round(NamedTuple):
    guess: Guess
    error: Array
    changes: Array  # how many columns the next support adds or drops
    again: Array
    count: Array


def polish(program: Program, guess: Guess, tol: Array) -> tuple[Point, Array]:
    """The best point on the guessed support or on one near it, and its error."""

    def improve(last: _Round) -> _Round:
        support = _Support.of(program, last.guess.score)
        solve = _solve_conic if program.conic else _solve_linear
        point, score = solve(program, support, last.guess.point, tol)
        error = program.grade(point)
        chosen = support.spread(support.used, len(score))
        changes = jnp.sum((score > 0) != chosen, dtype=jnp.int32)
        again = (error > tol) & (changes > 0) & (changes < last.changes) & (last.count < _ROUNDS)
        return _Round(Guess(point, score), error, changes, again, last.count + 1)

    most = jnp.int32(len(guess.score) + 1)
    first = _Round(guess, jnp.full_like(tol, jnp.inf), most, jnp.array(True), jnp.int32(1))
    if program.form == "box":
        # If the free columns alone reach the box, the optimum is no vertex: any r inside will do.
        zero = _without_x(program, guess.point)
        reached = _Round(guess._replace(point=zero), 0 * tol, most, jnp.array(False), first.count)
        first = select(peak(zero.u) <= program.radius(), reached, first)
    last = lax.while_loop(lambda state: state.again, improve, first)
    return last.guess.point, last.error


def _without_x(program: Program, point: Point) -> Point:
    x, r = program.split(point.u)
    r += (program.target.b - program.reduction.transform @ r) @ program.reduction.transform
    return Point(jnp.concatenate([jnp.zeros_like(x), r]), jnp.zeros_like(point.y))


def _significant(program: Program, c: Array, tol: Array) -> Array:
    """Entries that are neither rounding error nor too small for the tolerance to notice."""
    noise = 100 * jnp.finfo(c.dtype).eps * peak(c) + program.target.rounding
    return jnp.abs(c) > jnp.minimum(noise * 10, 0.1 * tol * peak(c))


def _solve_linear(
    program: Program, support: _Support, guess: Point, tol: Array
) -> tuple[Point, Array]:
    """The exact and box forms. Off the support x is zero, and r is on a face of its box."""
    width = len(guess.u)
    is_x, chosen = jnp.arange(width) < program.count, support.spread(support.used, width)
    u = jnp.where(chosen, guess.u, 0)
    if program.form == "box":
        faces = jnp.sign(guess.u) * program.radius()
        u = jnp.where(chosen | is_x, u, faces)
    change, miss = support.fit(program.target.b - program.apply(u))
    u += support.spread(change, width)
    u = jnp.where(is_x & ~_significant(program, u * is_x, tol), 0, u)
    kept = chosen & ((u != 0) | ~is_x)
    fits, settled = norm(miss) <= tol, jnp.all(kept == chosen)
    signs = jnp.sign(u) * is_x
    _, y = support.fit(guess.y, signs[support.indices] * support.used)
    if program.form == "exact":
        sparse = jnp.sum(chosen) < program.rank
        y = _search_dual(program, support, signs, y, fits & settled & sparse)
    # A support that was too large is tried again without the columns that it did not need.
    y = jnp.where(settled, y, guess.y)
    return Point(u, y), jnp.where(jnp.where(fits, kept, chosen), jnp.abs(u) + 1e-30, -1)


def _search_dual(
    program: Program, support: _Support, signs: Array, y: Array, wanted: Array
) -> Array:
    """A sparse x leaves y room to move: look for one with |Kᵀy| ≤ 1, as `certify` does."""
    on_support = signs[support.indices] * support.used

    def project(z: Array) -> tuple[Array, Array]:
        y = program.apply(z)
        y -= support.solve(support.columns @ y - on_support) @ support.columns
        return program.adjoint(y), y

    def outside(slopes: Array) -> Array:
        return peak(slopes * (signs == 0)) > 1

    def step(carry: tuple) -> tuple:
        z, _, _, count = carry
        z, w, y = douglas_rachford(project, lambda v: v.clip(-_BOX, _BOX) * (signs == 0) + signs, z)
        return z, y, outside(w), count + 1

    z = program.adjoint(y)
    first = z, y, wanted & outside(z), 0
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < _DUAL_STEPS), step, first)[1]


def _solve_conic(
    program: Program, support: _Support, guess: Point, tol: Array
) -> tuple[Point, Array]:
    """The ball and penalised forms, where r = t·y for a number t that the level fixes."""
    (x, r), level = program.split(guess.u), program.target.level
    signs = jnp.sign(x)[support.indices] * support.used
    fitted, unexplained = support.fit(program.target.b)
    shrink, shortest = support.fit(jnp.zeros_like(r), signs)
    rest, least = norm(unexplained), or_one(norm(shortest))
    if program.form == "ball":
        radius = program.radius()
        t = jnp.sqrt((radius - rest) * (radius + rest)) / least
    else:
        t = rest / jnp.sqrt((level - least) * (level + least))
    # If no t suits this support, the last one still shows which columns to add or drop.
    t = jnp.where(jnp.isfinite(t), t, jnp.where(rest <= tol, 0, norm(r) / or_one(norm(guess.y))))
    resolved = t * least > jnp.finfo(t.dtype).eps ** 0.6
    _, y = support.fit(jnp.where(resolved, unexplained / or_one(t), guess.y), signs)
    c = fitted + t * shrink
    c *= _significant(program, c, tol)
    slopes = y @ program.reduction.matrix
    chosen = support.spread(support.used, len(x))
    score = jnp.where(
        chosen, support.spread(c * signs, len(x)) / program.step, jnp.abs(slopes) - 1 - tol
    )
    # An entering column needs a sign, and nothing more.
    tiny = jnp.finfo(t.dtype).tiny * 1e4 * jnp.sign(slopes) * (score > 0)
    x = jnp.where(chosen, support.spread(c, len(x)), tiny)
    return Point(jnp.concatenate([x, unexplained + t * shortest]), y), score
