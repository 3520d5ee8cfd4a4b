"""Minimise misfit(b - Ax) + cost(x), with products by A and by its adjoint alone.

The method is the primal-dual hybrid gradient of Chambolle and Pock, whose map T is

    x⁺ = shrink(x + τ·Aᴴy),    y⁺ = dual_step(y + σ·(b - A(2x⁺ - x))).

1. Each step reflects through T, and is pulled towards an anchor as in Halpern's iteration.
2. After a round of steps, the duality gap of T's last result is checked.
3. Once T moves the point much less than it did at the anchor, the point becomes the anchor. The
   ratio of σ to τ then follows the distances that y and x have travelled.
4. In the exact form, on_support.py tries to finish a sparse x each time the number of steps has
   doubled, and once the tolerance is met.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxdfo.kernels.l1 import objective
from jaxdfo.kernels.l1.objective import Checked, Cost, Pair, inner, ratio, size
from jaxdfo.kernels.l1.operators.balance import Balance, balance
from jaxdfo.kernels.l1.operators.flow import either, repeat, seldom
from jaxdfo.kernels.l1.operators.maps import LinearMap
from jaxdfo.kernels.l1.operators.on_support import SPARSE, OnSupport
from jaxdfo.kernels.l1.solve.problem import Solution, reason_for_failing
from jaxdfo.kernels.l1.solve.program import Form
from jaxdfo.kernels.linalg import library

MAX_STEPS = 50_000
# A round has this many steps. Its check costs about two more.
_ROUND = 24
# The anchor moves when T's move has fallen to the first share of what it was there, or to the
# second and has begun to rise, or when the anchor has stayed for the third share of all steps.
_GOOD_FALL, _FAIR_FALL, _LONGEST_STAY = 0.2, 0.8, 0.36
# The ratio of the steps changes by at most this factor at a time.
_MOST_REBALANCE = 30.0
# Each search of on_support.py may take this many steps, and a quarter of those taken so far.
_FINISHING_STEPS = 64


class GroupedMap(NamedTuple):
    A: Any
    labels: Any  # (q,), or None
    signs: tuple[Any, Any]  # These are random, for the rows and for the columns.


class MapProblem(NamedTuple):
    b: Any  # (k, p)
    weights: Any  # (q,): zero on the free columns
    level: Any
    start: tuple[Any, Any]  # These are x and the dual of an earlier answer, or zeros.
    tol: Any
    max_iterations: Any


class _Balanced(NamedTuple):
    A: LinearMap
    labels: Any
    balance: Balance


class _PrimalDualPoint(NamedTuple):
    x: Any  # (k, q)
    y: Any  # (k, p)


class _Epoch(NamedTuple):
    """What holds from one restart to the next."""

    anchor: _PrimalDualPoint
    began: Any  # This many steps had been taken by then.
    first_move: Any  # T moved the point this far at the restart.
    weight: Any  # σ is this times the step, and τ the step over this.
    step: Any


class _SearchState(NamedTuple):
    problem: MapProblem
    point: _PrimalDualPoint
    epoch: _Epoch
    last_move: Any
    next_finish: Any  # on_support.py is next tried after this many steps in all.
    best: Checked
    infeasible: Any
    iterations: Any
    done: Any


@dataclass(frozen=True)
class PrimalDual:
    """The iteration, as a solver for the batch driver. b has shape (k, p), and x has (k, q)."""

    form: Form
    dtype: str  # of x and y

    def prepare(self, given: GroupedMap) -> _Balanced:
        like = given.signs[0].astype(self.dtype)[None]
        found = balance(given.A, like, given.labels, given.signs, self.form.misfit.is_equation)
        return _Balanced(given.A, given.labels, found)

    def init(self, matrix: _Balanced, problem: MapProblem) -> _SearchState:
        """Begin at the user's start, or else at x = 0 and the best feasible y in b's direction.

        That y gives the highest lower bound along b, so a solution of zero may need no step at all.
        """
        xp, misfit, cost = library(problem.b), self.form.misfit, self._cost(matrix, problem)
        scales, b = matrix.balance.scales, problem.b
        along = b if scales.rows is None else b * scales.rows**2
        steepness = cost.norms(cost.allowed(matrix.A.adjoint(along)))
        steepest = xp.where(cost.prices > 0, ratio(steepness, cost.prices), 0).max(keepdims=True)
        y = ratio(along, xp.maximum(steepest, misfit.least_divisor(size(along))))
        weight = ratio(scales.of_dual(y), scales.of_residual(b))
        x, given = problem.start
        is_warm = xp.isfinite(size(x) + size(given)) & (size(given) > 0)
        warm = _PrimalDualPoint(cost.allowed(x) * (cost.prices < xp.inf), given)
        point = either(is_warm, warm, _PrimalDualPoint(xp.zeros_like(x), y))
        best = self._check(matrix, problem, self._pair(matrix, b, point))
        infinity, zero = xp.full_like(weight, xp.inf), xp.int32(0)
        epoch = _Epoch(point, zero, infinity, weight, xp.ones_like(weight))
        done = (best.error <= problem.tol).all() | ~self._is_valid(matrix, problem)
        done |= problem.max_iterations <= 0
        no = xp.zeros((), bool)
        first_finish = zero + 2 * _ROUND
        return _SearchState(problem, point, epoch, infinity, first_finish, best, no, zero, done)

    def advance(self, matrix: _Balanced, state: _SearchState) -> _SearchState:
        problem, epoch = state.problem, state.epoch
        misfit, xp = self.form.misfit, library(state.point.x)
        (scales, columns), cost = matrix.balance, self._cost(matrix, problem)
        primal_step = epoch.step / epoch.weight * columns**2
        dual_step = epoch.step * epoch.weight * (1 if scales.rows is None else scales.rows**2)

        def hybrid_gradient(point: _PrimalDualPoint) -> tuple[_PrimalDualPoint, Any, Any]:
            """T of the point. Also returns 2x⁺ - x, and its residual."""
            x = cost.shrink(point.x + primal_step * matrix.A.adjoint(point.y), primal_step)
            ahead = 2 * x - point.x
            r = problem.b - matrix.A.apply(ahead)
            y = misfit.dual_step(point.y + dual_step * r, dual_step, problem.level)
            return _PrimalDualPoint(x, y), ahead, r

        def halpern(number: Any, point: _PrimalDualPoint) -> _PrimalDualPoint:
            after, ahead, _ = hybrid_gradient(point)
            pull = 1 / (state.iterations - epoch.began + number + 2).astype(columns.dtype)
            reflected = ahead, 2 * after.y - point.y
            pairs = zip(reflected, epoch.anchor, strict=True)
            return _PrimalDualPoint(*((1 - pull) * a + pull * b for a, b in pairs))

        steps = xp.minimum(_ROUND, problem.max_iterations - state.iterations).astype(xp.int32)
        point = repeat(steps, halpern, state.point)
        after, _, ahead_residual = hybrid_gradient(point)
        pair, iterations = self._pair(matrix, problem.b, after), state.iterations + steps
        latest = self._check(matrix, problem, pair)
        best = either(latest.error <= state.best.error, latest, state.best)

        # T's move is measured in the norm in which T brings any two points closer.
        dx, dy, image = after.x - point.x, after.y - point.y, pair.residual - ahead_residual
        on_x, on_y = size(dx / columns), scales.of_dual(dy)
        move = (epoch.weight * on_x**2 + on_y**2 / epoch.weight) / epoch.step + 2 * inner(dy, image)
        move = abs(move) ** 0.5
        epsilon = xp.finfo(columns.dtype).eps
        extent = size(after.x / columns) + scales.of_dual(after.y) / epoch.weight
        stretch = ratio(scales.of_residual(image), on_x) * (on_x > epsilon**0.5 * extent)
        is_too_long = stretch * epoch.step > 1
        has_fallen = move <= _GOOD_FALL * epoch.first_move
        has_turned = (move <= _FAIR_FALL * epoch.first_move) & (move > state.last_move)
        has_stayed = iterations - epoch.began >= _LONGEST_STAY * iterations
        restarts = has_fallen | has_turned | has_stayed | is_too_long
        x_way = size((after.x - epoch.anchor.x) / columns)
        y_way = scales.of_dual(after.y - epoch.anchor.y)
        change = xp.where(
            x_way > 0, ratio(y_way, x_way * epoch.weight) ** 0.5, _MOST_REBALANCE**0.5
        )
        change = change.clip(1 / _MOST_REBALANCE, _MOST_REBALANCE)
        step = xp.where(is_too_long, ratio(0.95, stretch), epoch.step)
        fresh = _Epoch(after, iterations, move, epoch.weight * change, step)
        point, epoch = either(restarts, (after, fresh), (point, epoch))

        next_finish = state.next_finish
        if misfit.is_equation:
            count = (cost.norms(after.x) > 0).sum()
            is_due = (iterations >= next_finish) | (best.error <= problem.tol).all()
            is_due &= (count > 0) & (count <= SPARSE * problem.b.shape[-1])
            is_due &= iterations < problem.max_iterations
            finished = functools.partial(self._finished, matrix, problem, pair, iterations, best)
            best = seldom(is_due, finished, best)
            next_finish = xp.where(is_due, 2 * iterations, next_finish)

        infeasible = objective.is_ray(misfit, cost, scales, problem.b, problem.level, pair)
        best = either(infeasible, best._replace(dual=ratio(after.y, size(after.y))), best)
        is_stuck = ~(on_x + on_y / state.epoch.weight > epsilon * extent)
        done = (best.error <= problem.tol) | infeasible | is_stuck
        done = done.all() | (iterations >= problem.max_iterations)
        ending = best, infeasible.all(), iterations, done
        return _SearchState(problem, point, epoch, move, next_finish, *ending)

    def finish(self, matrix: _Balanced, state: _SearchState) -> Solution:
        problem, is_valid = state.problem, self._is_valid(matrix, state.problem)
        is_out_of_steps = state.iterations >= problem.max_iterations
        failure = reason_for_failing(is_valid, state.infeasible, is_out_of_steps)
        return Solution.of(state.best, problem.tol, failure, state.iterations)

    def _cost(self, matrix: _Balanced, problem: MapProblem) -> Cost:
        form, weights = self.form, problem.weights[None]
        return form.misfit.cost(weights, problem.level, form.nonnegative, matrix.labels)

    def _pair(self, matrix: _Balanced, b: Any, point: _PrimalDualPoint) -> Pair:
        return Pair(point.x, b - matrix.A.apply(point.x), point.y, matrix.A.adjoint(point.y))

    def _check(self, matrix: _Balanced, problem: MapProblem, pair: Pair) -> Checked:
        cost, scales = self._cost(matrix, problem), matrix.balance.scales
        pair = pair._replace(y=pair.y.copy())
        return objective.check(self.form.misfit, cost, scales, problem.b, problem.level, pair)

    def _is_valid(self, matrix: _Balanced, problem: MapProblem) -> Any:
        xp, balance = library(problem.b), matrix.balance
        finite = xp.isfinite(problem.b).all() & xp.isfinite(balance.scales.columns).all()
        return finite & (problem.weights >= 0).all() & self.form.accepts(problem.level)

    def _finished(
        self, matrix: _Balanced, problem: MapProblem, pair: Pair, iterations: Any, best: Checked
    ) -> Checked:
        """The answer of on_support.py, if it is proved or is the best so far."""
        xp, cost, b = library(pair.x), self._cost(matrix, problem), problem.b
        most_steps = _FINISHING_STEPS + iterations // 4
        finish = OnSupport(matrix.A, matrix.balance, cost, b, problem.tol, most_steps)
        r = b - matrix.A.apply(x := finish.solve(pair))
        is_met = (size(r) <= problem.tol * size(b)).all()
        y = finish._replace(most_steps=most_steps * is_met).dual(x, pair)
        found = self._check(matrix, problem, Pair(x, r, y, matrix.A.adjoint(y)))
        return either(found.error <= xp.maximum(best.error, problem.tol), found, best)
