"""Follow the lasso's solution as λ falls, from one change of its support to the next.

On a support S with signed prices s, and with P the pseudo-inverse of A_S, the solution is a line:

    x(λ) = Pb - λ·PPᵀs,        r(λ) = (b - A_S·Pb) + λ·Pᵀs.

1. Find the largest λ at which an entry of x reaches zero, or another column's slope its price.
2. Write out the solution at each wanted λ that is larger.
3. Drop or add that column. Either changes P by a matrix of rank one, so one factorisation serves
   the whole path, unless it passes through columns that are nearly dependent.

The path also passes through the solutions of the exact, ball and penalised forms. It keeps the
weights apart from the matrix, so it solves problems whose scales defeat the interior-point method.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1 import objective
from jaxdfo.kernels.l1.conditioning import length, lengths, rank_cutoff
from jaxdfo.kernels.l1.objective import Pair, Scales
from jaxdfo.kernels.l1.solve.problem import L1Problem, Solution, WeightedMatrix, reason_for_failing
from jaxdfo.kernels.l1.solve.program import Form
from jaxdfo.kernels.linalg import norm, or_one, rarely, thin_qr

# A path seldom takes more than two steps for each column of its largest support.
STEPS_PER_RANK = 20
# A GPU's lanes wait for each other for at most this many steps.
_STEPS_PER_TURN = 32
# A slope or an entry below this many roundings of b is taken for zero.
_NOISE = 64
# The path ends when it has this many times that left to go.
_LAST_DIGITS = 16


class _UnitColumns(NamedTuple):
    given: WeightedMatrix  # with a weight for every column
    scales: Scales
    A: Array  # (p, q), scaled
    weights: Array  # (q,): for those columns


class _Line(NamedTuple):
    """A vector at λ is `end` + λ·`rate`."""

    end: Array
    rate: Array

    def at(self, level: Array) -> Array:
        return self.end + level * self.rate

    def moved(self, direction: Array, shares: "_Line") -> "_Line":
        return _Line(self.end + shares.end * direction, self.rate + shares.rate * direction)


class _Stretch(NamedTuple):
    """A support is kept in min(p, q) slots. All that belongs to an empty slot is zero."""

    slot: Array  # (q,): each column's slot, or -1
    signs: Array  # (q,)
    skipped: Array  # (q,): These depend on the support, and wait for it to lose a column.
    taken: Array  # (slots,)
    columns: Array  # (slots, p)
    prices: Array  # (slots,): s
    inverse: Array  # (slots, p): P
    x: _Line  # (slots,)
    r: _Line  # (p,)
    slopes: _Line  # (q,): Aᵀr
    is_spoiled: Array  # An update has cancelled large entries of P, and left their rounding.


class _Change(NamedTuple):
    at: Array  # λ
    column: Array


class _PathState(NamedTuple):
    problem: L1Problem
    segment: _Stretch
    change: _Change  # the next one
    order: Array  # (levels,): the order in which the path meets them
    written: Array
    x: Array  # (levels, q)
    y: Array  # (levels, p)
    steps: Array  # (levels,)
    iterations: Array
    done: Array


@dataclass(frozen=True)
class Homotopy:
    """A solver for the batch driver. A problem has a vector of levels, and a result for each."""

    form: Form
    free: int

    def prepare(self, matrix: WeightedMatrix) -> _UnitColumns:
        A, weights = matrix
        weights = jnp.ones(A.shape[1] - self.free, A.dtype) if weights is None else weights
        weights, rows, scaled = jnp.pad(weights, (0, self.free)), None, A
        if self.form.misfit.is_equation:
            rows = 1 / or_one(lengths(A / or_one(lengths(A, axis=0)), axis=1))
            scaled = A * rows[:, None]
        sizes = lengths(scaled, axis=0)
        scales = Scales(None if rows is None else rows[None], sizes[None])
        unit = scaled / or_one(sizes), weights / or_one(sizes)
        return _UnitColumns(WeightedMatrix(A, weights), scales, *unit)

    def init(self, matrix: _UnitColumns, problem: L1Problem) -> _PathState:
        (p, q), b = matrix.A.shape, _scaled(matrix, problem.b)
        slots, levels = min(p, q), len(problem.level)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, b.dtype)

        segment = _Stretch(
            slot=jnp.full(q, -1, jnp.int32),
            signs=zeros(q),
            skipped=jnp.zeros(q, bool),
            taken=jnp.zeros(slots, bool),
            columns=zeros(slots, p),
            prices=zeros(slots),
            inverse=zeros(slots, p),
            x=_Line(zeros(slots), zeros(slots)),
            r=_Line(b, zeros(p)),
            slopes=_Line(b @ matrix.A, zeros(q)),
            is_spoiled=jnp.array(False),
        )
        change = self._next_change(matrix, segment, b, jnp.array(jnp.inf, b.dtype))
        order = jnp.argsort(-jnp.nan_to_num(problem.level, nan=jnp.inf)).astype(jnp.int32)
        results = zeros(levels, q), zeros(levels, p), jnp.zeros(levels, jnp.int32)
        done = ~_is_finite(matrix, problem)
        none = jnp.int32(0)
        return _PathState(problem, segment, change, order, none, *results, none, done)

    def advance(self, matrix: _UnitColumns, state: _PathState) -> _PathState:
        problem, b = state.problem, _scaled(matrix, state.problem.b)
        index = state.order[jnp.minimum(state.written, len(state.order) - 1)]
        level = jnp.nan_to_num(problem.level[index], nan=jnp.inf)

        def is_due(segment: _Stretch, change: _Change, steps: Array) -> Array:
            end = self.form.misfit.path_end(level, norm(segment.r.end), norm(segment.r.rate))
            is_past = (change.at <= end) & (change.at < jnp.inf)
            return is_past | (change.at == 0) | (steps >= problem.max_iterations)

        def goes_on(carry: tuple) -> Array:
            segment, _, _, steps = carry
            is_turn_over = segment.is_spoiled | (steps >= state.iterations + _STEPS_PER_TURN)
            return ~(is_turn_over | is_due(segment, carry[2], steps))

        def step(carry: tuple) -> tuple:
            segment, _, change, steps = carry
            segment = _exchange(matrix, segment, change.column)
            return segment, change.at, self._next_change(matrix, segment, b, change.at), steps + 1

        first = state.segment, state.change.at, state.change, state.iterations
        segment, now, change, steps = lax.while_loop(goes_on, step, first)

        def mend(both: tuple[_Stretch, _Change]) -> tuple[_Stretch, _Change]:
            fresh = _factored_afresh(matrix, both[0], b)
            return fresh, self._next_change(matrix, fresh, b, now)

        # Unlike a branch, a loop that is not entered copies nothing.
        segment, change = lax.while_loop(lambda both: both[0].is_spoiled, mend, (segment, change))
        x, y = self._solution(segment, b, level, change.at)
        written = state.written + is_due(segment, change, steps)
        return state._replace(
            segment=segment,
            change=change,
            written=written,
            x=state.x.at[index].set(x),
            y=state.y.at[index].set(y),
            steps=state.steps.at[index].set(steps),
            iterations=steps,
            done=written == len(state.order),
        )

    def finish(self, matrix: _UnitColumns, state: _PathState) -> Solution:
        (A, weights), problem, misfit = matrix.given, state.problem, self.form.misfit
        x, y = state.x / or_one(matrix.scales.columns), _scaled(matrix, state.y)
        assert weights is not None  # `prepare` has filled them in.
        pair = Pair(*(part[:, None] for part in (x, problem.b - x @ A.T, y, y @ A)))
        level = problem.level[:, None, None]
        cost = misfit.cost(weights[None], level, self.form.nonnegative)
        leniency = problem.residual_tol / problem.tol
        found = objective.check(misfit, cost, matrix.scales, problem.b[None], level, pair, leniency)
        valid = _is_finite(matrix, problem) & self.form.accepts(problem.level)
        failure = reason_for_failing(valid, False, state.steps >= problem.max_iterations)
        solution = Solution.of(found, problem.tol, failure, state.steps)
        return solution._replace(x=solution.x[:, 0], dual=solution.dual[:, 0])

    def _next_change(
        self, matrix: _UnitColumns, segment: _Stretch, b: Array, now: Array
    ) -> _Change:
        """Only what would be wrong at λ = 0 can change before then. Free columns enter at once."""
        weights, (end, rate), noise = matrix.weights, segment.slopes, _noise(b)
        room = weights - jnp.sign(end) * rate
        enters = (end if self.form.nonnegative else jnp.abs(end)) > noise
        entering = jnp.where(enters, jnp.where(room > 0, jnp.abs(end) / room, now), 0)
        entering = jnp.where(segment.skipped, 0, jnp.where(weights == 0, jnp.inf, entering))
        end, rate = (part[segment.slot] * segment.signs for part in segment.x)
        leaving = jnp.where(end < -noise, jnp.where(rate > 0, -end / rate, now), 0)
        at = jnp.where(segment.slot < 0, entering, leaving)
        # Once all that is left of the path is rounding error, a change would only spoil the dual.
        is_resolved = at * norm(segment.r.rate) > _LAST_DIGITS * noise
        at = jnp.where(is_resolved | ~segment.prices.any() | (at >= now), at, 0)
        # In a tie the first column goes first, which keeps the changes at one λ from cycling.
        at = jnp.where(at >= now * (1 - 1e4 * jnp.finfo(b.dtype).eps), now, at)
        column = jnp.argmax(at).astype(jnp.int32)
        return _Change(at[column], column)

    def _solution(self, segment: _Stretch, b: Array, level: Array, earliest: Array) -> tuple:
        """x and y on this segment. They are refined, unless they are a lasso's and need none."""

        def refined() -> tuple[Array, Array]:
            return self._refined(segment, b, level, earliest)

        if isinstance(self.form.misfit, objective.HalfSquare):
            at, B = jnp.maximum(level, earliest), segment.columns
            x, y = segment.x.at(at), segment.r.at(at)
            drift = norm(b - x @ B - y) + norm(B @ y - at * segment.prices)
            least_price = jnp.min(jnp.abs(segment.prices), where=segment.taken, initial=jnp.inf)
            is_exact = drift <= jnp.finfo(b.dtype).eps ** 0.7 * at * least_price
            x, y = rarely(~is_exact, refined, lambda: (x, y))
        else:
            x, y = refined()
        x = jnp.where(segment.slot < 0, 0, x[segment.slot])
        return x * (x * segment.signs >= 0), y

    def _refined(self, segment: _Stretch, b: Array, level: Array, earliest: Array) -> tuple:
        """Solve again with the support's own columns, which undoes the drift of the updates."""
        B, P, misfit = segment.columns, segment.inverse, self.form.misfit
        rate = segment.r.rate + (segment.prices - B @ segment.r.rate) @ P
        fitted = segment.x.end + P @ (b - segment.x.end @ B)
        fitted *= (jnp.abs(fitted) > _noise(b) * lengths(P, axis=1)) | (segment.prices == 0)
        rest = b - fitted @ B
        rest -= (B @ rest) @ P
        rest *= norm(rest) > _noise(b)
        at = jnp.maximum(misfit.path_end(level, norm(rest), norm(rate)), earliest)
        at = jnp.where(at < jnp.inf, at, 0) * (norm(rate) > 0)
        x = fitted + at * segment.x.rate
        x += P @ (b - rest - at * rate - x @ B) * (x != 0)
        if isinstance(misfit, objective.HalfSquare):
            return x, rest + at * rate
        y = rate + rest * (at > 0) / or_one(at)
        if misfit.is_limit:
            return x, y
        return x, jnp.where(norm(rate) > 0, level * y, rest / or_one(norm(rest)))


def _exchange(matrix: _UnitColumns, segment: _Stretch, column: Array) -> _Stretch:
    """Drop the column if it is in the support, and otherwise add it."""
    B, P, a = segment.columns, segment.inverse, matrix.A[:, column]
    adds = segment.slot[column] < 0
    taken = segment.taken
    slot = jnp.where(adds, jnp.argmin(taken), segment.slot[column]).astype(jnp.int32)
    own = jnp.arange(len(P)) == slot

    # A new column has the part `across` outside the support. If that is short, a second pass makes
    # it accurate.
    def project(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        within, across, passes = carry
        more = P @ across
        return within + more, across - more @ B, passes + 1

    def needs_pass(carry: tuple[Array, Array, Array]) -> Array:
        return carry[2] < 1 + (adds & (norm(carry[1]) < 0.7))

    first = 0 * segment.prices, jnp.where(adds, a, P[slot]), jnp.int32(0)
    within, across, _ = lax.while_loop(needs_pass, project, first)
    is_new = adds & (norm(across) > rank_cutoff(a.dtype)) & ~taken.all()
    changes, direction = is_new | ~adds, jnp.where(adds, across, P[slot])
    square = or_one(direction @ direction)

    sign = jnp.sign(segment.slopes.end[column]) * (matrix.weights[column] > 0) * is_new
    price = jnp.where(is_new, sign * matrix.weights[column], 0)
    joining = _Line(a @ segment.r.end, a @ segment.r.rate - price)
    both = zip(joining, segment.x, strict=True)
    shares = _Line(*(jnp.where(adds, new, old[slot]) * changes for new, old in both))
    in_slots = jnp.where(adds, own - within, -within / square) * changes
    in_rows = jnp.where(adds, direction / square, direction)
    x = segment.x.moved(in_slots / jnp.where(adds, square, 1), shares)
    moves_r = jnp.where(adds, -1, 1) * direction / square
    stays = ~own | adds
    return _Stretch(
        slot=segment.slot.at[column].set(jnp.where(is_new, slot, -1)),
        signs=segment.signs.at[column].set(sign),
        skipped=(segment.skipped & (adds | (matrix.weights == 0))).at[column].set(~changes),
        taken=taken ^ (own & changes),
        columns=B.at[slot].set(jnp.where(changes, a * adds, B[slot])),
        prices=jnp.where(own & changes, price, segment.prices),
        inverse=(P + jnp.outer(in_slots, in_rows)) * stays[:, None],
        x=_Line(x.end * stays, x.rate * stays),
        r=segment.r.moved(moves_r, shares),
        slopes=segment.slopes.moved(moves_r @ matrix.A, shares),
        is_spoiled=~adds & (square > jnp.finfo(a.dtype).eps ** -0.5),
    )


def _factored_afresh(matrix: _UnitColumns, segment: _Stretch, b: Array) -> _Stretch:
    B = segment.columns
    # An empty slot gets a unit vector in rows of its own, which keeps the triangle invertible.
    Q, R = thin_qr(jnp.vstack([B.T, jnp.diag(~segment.taken).astype(B.dtype)]))
    Q = Q[: len(b)]
    P = lax.linalg.triangular_solve(R, Q.T, left_side=True) * segment.taken[:, None]
    r = _Line(b - Q @ (b @ Q), segment.prices @ P)
    x, slopes = _Line(P @ b, -P @ r.rate), _Line(r.end @ matrix.A, r.rate @ matrix.A)
    return segment._replace(inverse=P, x=x, r=r, slopes=slopes, is_spoiled=jnp.array(False))


def _scaled(matrix: _UnitColumns, by_row: Array) -> Array:
    return by_row if matrix.scales.rows is None else by_row * matrix.scales.rows[0]


def _noise(b: Array) -> Array:
    return _NOISE * jnp.finfo(b.dtype).eps * length(b)


def _is_finite(matrix: _UnitColumns, problem: L1Problem) -> Array:
    finite = jnp.isfinite(problem.b).all() & jnp.isfinite(matrix.scales.columns).all()
    return finite & (matrix.weights >= 0).all()
