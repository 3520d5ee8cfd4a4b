"""Find every verdict of a nested trial, by ADMM searches along the edge of its successes.

If x is the only solution, it still is with another row, or with one nonzero fewer. So the proofs at
the corners of that edge prove every cell.

1. Start at the lowest sparsity, with as few rows as could succeed.
2. Run the search of verdict.py at this cell, from the point where the last search ended.
3. After a no, add rows. After a yes, go on to the next sparsity. Return to 2.
4. Hand the last yes and the last no of each sparsity to corners.py, which checks them.

The simplex method in walk/ is quicker on a fine grid. This one needs no tableau, passes over the
cells that the grid lacks, and copes with ties and lost rank.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import Operator, douglas_rachford
from jaxdfo.kernels.l1.certify.corners import Checker
from jaxdfo.kernels.l1.certify.nesting import Axes, Bounds, Claims, Nesting, too_few
from jaxdfo.kernels.l1.certify.projectors import Explicit, Implicit, Projector
from jaxdfo.kernels.l1.certify.verdict import MARGINS, below_box, iteration_cap
from jaxdfo.kernels.linalg import select

# The steps aim at a box that is smaller by this / (steps + 10), or they could stall on its surface.
_SHRINK = 0.1
# A float32 search tests for a verdict after this many steps. More would overshoot further.
_STEPS_PER_TEST = 3
# Matrix-free proofs are checked this many at a time, to bound their memory.
_CHECKED_TOGETHER = 8


class _Attempt(NamedTuple):
    """The search at one cell."""

    z: Array
    w: Array
    d: Array
    steps: Array
    yes: Array
    no: Array

    def is_open(self, cap: int) -> Array:
        return ~self.yes & ~self.no & (self.steps < cap)


class NestedProblem(NamedTuple):
    operator: Operator
    nesting: Nesting


class Walk(NamedTuple):
    operator: Operator
    nesting: Nesting
    projector: Projector
    attempt: _Attempt
    column: Array  # This is the index of the sparsity, whose threshold lies from `low` to `high`.
    low: Array
    high: Array
    skip: Array  # The search for a first yes passes over this many sample counts at a time.
    yes: Claims
    no: Claims
    done: Array


@dataclass(frozen=True)
class Staircase:
    """The walk, as a solver for the batch driver. Its one shared matrix is the `Axes`."""

    rows: int
    explicit: bool  # Keep K as a matrix. Otherwise any cell is one move away, so the walk bisects.
    rough: bool  # Search in float32, and then confirm in float64.
    burst: int | None  # `advance` makes one move and so many steps, or with None a whole verdict.
    nonnegative: bool

    def prepare(self, axes: Axes) -> Axes:
        return axes

    def init(self, axes: Any, problem: Any) -> Walk:
        """The problem is a `NestedProblem`, unless a subclass makes that itself."""
        operator, nesting = problem
        zeros, zero, false = jnp.zeros_like(nesting.signs), jnp.int32(0), jnp.array(False)
        none = Claims(jnp.full_like(nesting.counts, -1), jnp.tile(zeros, (len(nesting.counts), 1)))
        projector = (Explicit if self.explicit else Implicit).start(operator, nesting)
        low = too_few(axes, nesting.counts[0])
        position = zero, low, axes.samples_length, self._first_skip(axes, zero, low)
        attempt = _Attempt(zeros, zeros, zeros, zero, false, false)
        done = low == axes.samples_length
        return Walk(operator, nesting, projector, attempt, *position, none, none, done)

    def advance(self, axes: Any, walk: Walk) -> Walk:
        operator, nesting = walk.operator, walk.nesting
        index = jnp.minimum(walk.low + walk.skip, (walk.low + walk.high) // 2)
        cell = axes.samples[index], nesting.counts[walk.column]
        cap = iteration_cap(self.rows, len(nesting.signs))
        projector, attempt = walk.projector, walk.attempt
        stepper = functools.partial(_stepper, cell[1], self.nonnegative)
        if self.burst is None:
            projector = lax.while_loop(
                lambda moving: ~moving.is_at(*cell),
                lambda moving: moving.towards(operator, nesting, *cell),
                projector,
            )
            if self.rough:
                attempt = _search_in_float32(stepper, (projector, nesting), attempt, cap // 2)
            step = stepper(projector, nesting)
            attempt = lax.while_loop(lambda tried: tried.is_open(cap), step, attempt)
        else:  # On a GPU every lane takes the same steps, whatever it needs.
            projector = projector.towards(operator, nesting, *cell)
            step = stepper(projector, nesting)
            ready = projector.is_at(*cell)
            attempt = lax.fori_loop(
                0, self.burst, lambda _, a: select(ready & a.is_open(cap), step(a), a), attempt
            )
        z = jnp.where(projector.is_singular, walk.attempt.z, attempt.z)

        # A search that runs out of steps counts as a no, without a claim. The host settles it.
        failed = ~attempt.yes & (attempt.no | (attempt.steps >= cap))
        ended = attempt.yes | failed
        low, high = jnp.where(failed, index + 1, walk.low), jnp.where(attempt.yes, index, walk.high)
        found = low == high
        column = walk.column + found
        low = jnp.maximum(low, too_few(axes, nesting.counts[column]))
        return walk._replace(
            projector=projector,
            attempt=attempt._replace(
                z=jnp.where(ended, jnp.nan_to_num(z).clip(-1, 1), z),
                steps=attempt.steps * ~ended,
                yes=jnp.array(False),
                no=jnp.array(False),
            ),
            column=column,
            low=low,
            high=jnp.where(found, axes.samples_length, high),
            skip=jnp.where(found, self._first_skip(axes, column, low), walk.skip),
            yes=walk.yes.record(attempt.yes, walk.column, index, attempt.w),
            no=walk.no.record(failed & attempt.no, walk.column, index, attempt.d),
            done=(column == axes.sparsity_length) | (low == axes.samples_length),
        )

    def finish(self, axes: Any, walk: Walk) -> Bounds:
        space = walk.projector.leading(walk.operator, walk.nesting)
        together = _CHECKED_TOGETHER * (4 if self.explicit else 1)
        checker = Checker(space, walk.nesting, axes, self.nonnegative, together)
        return checker.bounds(walk.yes, walk.no)

    def _first_skip(self, axes: Axes, column: Array, low: Array) -> Array:
        """The sample counts that are left, shared among the sparsities that are left."""
        share = (axes.samples_length - low) // jnp.maximum(axes.sparsity_length - column, 1)
        return jnp.zeros_like(share) if self.explicit else share


def _stepper(count: Array, nonnegative: bool, projector: Projector, nesting: Nesting) -> Callable:
    """One ADMM step and its tests. If the fixed columns are dependent, it finds that direction."""
    signs, fixed, _ = planted = nesting.planted(count)
    given = jnp.where(projector.is_singular, projector.dependence_probe(nesting), signs)
    varies, margins = ~fixed & ~projector.is_singular, MARGINS["float64"]

    def project(z: Array) -> tuple[Array, Array]:
        d = projector.apply(nesting, jnp.where(varies, z, given))
        return z - d, d

    def step(attempt: _Attempt) -> _Attempt:
        box = 1 - _SHRINK / (attempt.steps + 10).astype(signs.dtype)

        def confine(v: Array) -> Array:
            return below_box(v, attempt.steps) if nonnegative else planted.into_box(v, box)

        z, w, d = douglas_rachford(project, confine, attempt.z)
        is_inside = planted.steepness(w, nonnegative) < 1 - margins.inside
        yes = jnp.all(fixed | is_inside) & ~projector.is_singular
        shares = planted.shares(d)
        descent = jnp.sum(jnp.where(fixed, signs * d, -(1 + margins.beyond) * shares))
        no = ~(descent <= 0) & ~(jnp.sum(shares) < margins.length)
        if nonnegative:  # The direction of descent is -d.
            no &= ~jnp.any(varies & (d > 0))
        w, no = jnp.where(fixed, signs, w), no | projector.is_singular
        return _Attempt(z * varies, w, d, attempt.steps + 1, yes, no)

    return step


def _search_in_float32(stepper: Callable, matrices: tuple, attempt: _Attempt, cap: int) -> _Attempt:
    """The attempt, moved on to just before the step that ends it in float32."""

    def narrowed(part: Array) -> Array:
        return part.astype(jnp.float32) if jnp.issubdtype(part.dtype, jnp.floating) else part

    step, start = stepper(*jax.tree.map(narrowed, matrices)), jax.tree.map(narrowed, attempt)

    def several(carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        tried = carry[0]
        for _ in range(_STEPS_PER_TEST - 1):
            tried = step(tried)
        return step(tried), tried.z

    last, z = lax.while_loop(lambda carry: carry[0].is_open(cap), several, (start, start.z))
    return attempt._replace(z=jnp.nan_to_num(z).astype(attempt.z.dtype), steps=last.steps - 1)
