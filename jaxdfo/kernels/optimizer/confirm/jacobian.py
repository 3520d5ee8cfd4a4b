"""A Jacobian of the residuals that is fit to give standard errors.

Tiny steps show the slope of a simulator's rounding, or of its solver's error, and not of its model.
So each direction is measured again over a few standard errors, and then over other lengths,
until two lengths agree. The directions are those in which the residuals move independently, so a
small error in each is small in the inverse too. A smooth function passes at once, on one line
that mixes all of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one, select
from jaxdfo.kernels.optimizer.confirm import lines, quadratic
from jaxdfo.kernels.optimizer.confirm.ladders import Ladder, Profile
from jaxdfo.kernels.optimizer.confirm.lines import Anchor, Parabolas
from jaxdfo.kernels.optimizer.method import Settings
from jaxdfo.kernels.optimizer.status import Doubt

# The relative difference between two lengths' slopes that ends the search, and that may pass.
_CLOSE, _TOLERABLE = 0.02, 0.15
# The standard errors from the two lengths must also agree to this share.
_ERRORS_AGREE = 0.07
# The first length, in standard errors. An ODE solver's error has a slope of its own over less.
_FIRST_LENGTH = 4.0
_STRIDE = 2.5
_MOST_RUNGS = 7  # each way
# Below this share of the largest, a singular value of the scaled Jacobian may as well be zero.
SINGULAR = 1e-8


class Slopes(NamedTuple):
    """The search for a good step length along each direction.

    A table of slopes has shape (n, m). It holds each residual's change over each row of `axes`.
    """

    axes: Array  # (n, n), by row
    longest: Array
    lengths: Array  # (n,): of the next rung
    active: Array
    rungs: Array  # (n,): so far; negative once the lengths have begun to shrink
    first: Array  # the slopes at the first length
    first_length: Array
    latest: Array
    latest_bend: Array  # (n,): the size of the bend beside that of the slope
    best: Array  # the better of the two slopes that have agreed most closely
    other: Array
    difference: Array  # (n,): between those two
    best_rung: Array
    screening: Array  # whether the next rung is that of the mixed line


def no_slopes(anchor: Anchor) -> Slopes:
    zeros, counts = jnp.zeros_like(anchor.point), jnp.zeros(len(anchor.point), jnp.int32)
    table, no = lines.no_parabolas(anchor).slopes, jnp.bool_(False)
    search = jnp.diag(zeros), zeros, zeros, counts > 0, counts
    return Slopes(*search, table, zeros, table, zeros, table, table, zeros + jnp.inf, counts, no)


def new_slopes(ladder: Ladder, reach: Array, anchor: Anchor, settings: Settings) -> Slopes:
    """Start from the slopes that confirmed the minimum."""
    rung, (n, m) = ladder.rung, ladder.rung.slopes.shape
    # A line beside a bound is made to point away from it.
    sizes, inward = jnp.linalg.norm(rung.slopes, axis=1), jnp.sign(rung.places[0])
    unit_slopes = rung.slopes * (inward / or_one(sizes))[:, None]
    # Lines that lead off a bound keep their direction, or the bounds could block both ways.
    squares, vectors, _ = quadratic.principal(unit_slopes @ unit_slopes.T, rung.one_sided)
    scatter = jnp.sqrt(anchor.outputs @ anchor.outputs / max(m - n, 1))
    curved = ladder.shapes == Profile.SQUARE
    # Where roughness has made the confirmation's own probes long, these are longer still.
    least = jnp.min(jnp.where(curved, sizes, jnp.inf))
    move = jnp.maximum(_FIRST_LENGTH * scatter, jnp.where(curved.any(), 2 * least, 0))
    vectors *= (move / jnp.sqrt(jnp.maximum(squares, SINGULAR)))[:, None]
    axes = vectors @ ((inward * rung.lengths / or_one(sizes))[:, None] * ladder.axes)
    room = lines.room_along(axes, anchor.point, settings).max(axis=0)
    longest = jnp.minimum(lines.times_within(axes, reach), room)
    usable = (sizes > 0).all() & (ladder.shapes != Profile.FLAT).all() & (m > n)
    slopes, lengths = vectors @ unit_slopes, jnp.minimum(longest, 1)
    return no_slopes(anchor)._replace(
        axes=axes,
        longest=longest,
        lengths=lengths,
        active=jnp.full(n, usable),
        first_length=lengths,
        latest=slopes,
        best=slopes,
        other=slopes,
        screening=jnp.bool_(n > 1),
    )


def _mixture(search: Slopes) -> Array:
    """Weights that differ, so that two lines' errors are unlikely to cancel."""
    n = len(search.lengths)
    return search.lengths * jnp.linspace(1, 1.7, n, dtype=search.lengths.dtype) / (2 * n) ** 0.5


def next_lines(search: Slopes) -> tuple[Array, Array, Array]:
    """The axes and the lengths of the next rung, and the lines on which it is wanted."""
    mixed = search.screening & (jnp.arange(len(search.axes)) == 0)
    axes = jnp.where(mixed[:, None], _mixture(search) @ search.axes, search.axes)
    return axes, jnp.where(mixed, 1, search.lengths), search.active & (mixed | ~search.screening)


def advanced(search: Slopes, rung: Parabolas) -> Slopes:
    """Take in the rung on `next_lines`."""
    weights = _mixture(search)
    miss = norm(rung.slopes[0] - weights @ search.best)
    differences = miss / (weights * jnp.linalg.norm(search.best, axis=1))
    passed = (differences <= _CLOSE).all() & ~rung.failed[0]
    active, difference = search.active & ~passed, jnp.where(passed, differences, jnp.inf)
    screened = search._replace(screening=jnp.bool_(False), active=active, difference=difference)
    return select(search.screening, screened, _refined(search, rung))


def _refined(search: Slopes, rung: Parabolas) -> Slopes:
    """Take in a rung on each active line.

    Roughness calls for longer steps, and curvature for shorter ones. The lengths grow for as long
    as that helps, and if it did not, they shrink from the first one.
    """
    slopes, active = rung.slopes / or_one(rung.lengths)[:, None], search.active

    def size(rows: Array) -> Array:
        return jnp.linalg.norm(rows, axis=1)

    def rows(chosen: Array, new: Array, old: Array) -> Array:
        return jnp.where(chosen[:, None], new, old)

    difference = size(slopes - search.latest) / jnp.minimum(size(slopes), size(search.latest))
    difference = jnp.where(rung.failed | jnp.isnan(difference), jnp.inf, difference)
    bend = size(rung.bends) / size(rung.slopes)
    improves = active & (difference < search.difference)
    # Both roughness and curvature show as a bend, so the straighter of two rungs is the better.
    straighter = bend < search.latest_bend
    best_difference = jnp.where(improves, difference, search.difference)
    best_rung = jnp.where(improves, search.rungs, search.best_rung)
    is_first = search.rungs == 0
    first = rows(is_first, slopes, search.first)

    growing = search.rungs >= 0
    worse = (difference > 3 * best_difference) & (growing | (best_difference <= _TOLERABLE))
    spent = worse | (jnp.abs(search.rungs) >= _MOST_RUNGS)
    spent |= growing & (rung.failed | (1.5 * rung.lengths > search.longest))
    turns = growing & spent & ((best_rung == 0) | (best_difference > _TOLERABLE))
    # Far from agreement the lengths shrink twice as fast.
    stride = jnp.where(difference > 3 * _TOLERABLE, _STRIDE**2, _STRIDE)
    lengths = jnp.where(growing, _STRIDE * rung.lengths, rung.lengths / stride)
    lengths = jnp.where(turns, search.first_length / _STRIDE, lengths)
    return search._replace(
        lengths=jnp.minimum(lengths, search.longest),
        active=active & (best_difference > _CLOSE) & (turns | ~spent),
        rungs=jnp.where(turns, -1, search.rungs + jnp.where(growing, 1, -1)).astype(jnp.int32),
        first=rows(active, first, search.first),
        latest=rows(turns, first, slopes),
        latest_bend=jnp.where(turns, jnp.inf, bend),
        best=rows(improves, rows(straighter, slopes, search.latest), search.best),
        other=rows(improves, rows(straighter, search.latest, slopes), search.other),
        difference=best_difference,
        best_rung=best_rung,
    )


def _inverse_gram(slopes: Array, axes: Array) -> Array:
    """(JᵀJ)⁻¹, formed in the directions where the slopes are nearly orthogonal."""
    sizes = or_one(jnp.linalg.norm(slopes, axis=1))[:, None]
    squares, vectors = jnp.linalg.eigh((slopes / sizes) @ (slopes / sizes).T)
    root = (vectors / jnp.sqrt(squares)).T @ (axes / sizes)
    return root.T @ root


def gauss_newton_step(search: Slopes, anchor: Anchor) -> Array:
    """The step to the linearised fit's minimum. It is NaN or huge if the Jacobian is singular."""
    sizes = or_one(jnp.linalg.norm(search.best, axis=1))[:, None]
    slopes = search.best / sizes
    return -jnp.linalg.solve(slopes @ slopes.T, slopes @ anchor.outputs) @ (search.axes / sizes)


def gain_around_bends(ladder: Ladder, reach: Array, anchor: Anchor) -> Array:
    """The most that a move of half the reach along a line would gain, if the others followed it.

    A straight line soon leaves a curved valley, and so hides its slope. But the other lines can
    undo whatever part of a line's slope and bend lies in the span of their own slopes.
    """
    rung, residuals = ladder.rung, anchor.outputs
    sizes = or_one(jnp.linalg.norm(rung.slopes, axis=1))
    basis, triangle = jnp.linalg.qr((rung.slopes / sizes[:, None]).T)
    duals = jnp.linalg.solve(triangle, basis.T)
    own = duals * (sizes / jnp.sum(duals**2, axis=1))[:, None]
    slopes, squares = own @ residuals, jnp.sum(own**2, axis=1)
    unexplained = residuals - basis @ (residuals @ basis) + (slopes / squares)[:, None] * own
    bends = squares / 2 + jnp.maximum(jnp.sum(unexplained * rung.bends, axis=1), 0)
    furthest = lines.times_within(ladder.axes, reach) / or_one(rung.lengths) / 2
    moves = jnp.minimum(jnp.abs(slopes) / (2 * bends), furthest)
    return jnp.max(moves * (jnp.abs(slopes) - bends * moves))


def conclusion(search: Slopes, units: Array) -> tuple[Array, Array, Array]:
    """The Jacobian, (JᵀJ)⁻¹, and a `Doubt` for each variable. Any doubt makes the inverse NaN."""
    scaled = search.axes / units
    lengths = or_one(jnp.abs(scaled).max(axis=1))[:, None]
    jacobian = jnp.linalg.solve(scaled / lengths, search.best / lengths).T / units
    inverse, other = (_inverse_gram(s, search.axes) for s in (search.best, search.other))

    # The variance that a variable would have alone, over its variance, is small in a valley.
    inflation = jnp.diag(inverse) * jnp.sum(jacobian**2, axis=0)
    singular = ~((inflation > 0) & (inflation < SINGULAR**-2))
    shares = jnp.abs(scaled / lengths) > 0.1
    unsteady = (shares & ~(search.difference <= _TOLERABLE)[:, None]).any(axis=0)
    unsteady |= ~(jnp.abs(jnp.sqrt(jnp.diag(other) / jnp.diag(inverse)) - 1) <= _ERRORS_AGREE)
    doubts = jnp.where(singular.any(), singular * Doubt.UNDETERMINED, unsteady * Doubt.UNSTEADY)
    return jacobian, jnp.where(doubts.any(), jnp.nan, inverse), doubts.astype(jnp.int32)
