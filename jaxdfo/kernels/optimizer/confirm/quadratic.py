"""The quadratic that the probes imply: its cross terms, its valleys, and its minimum.

Probes along the variables alone miss a narrow valley that runs between them. So couplings
are measured where they are in doubt, and if they reveal a valley the lines are turned into its
directions and measured again. Every line is scaled here to a rise of 1, so that a curvature far
below 1 is a valley whatever the units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import (
    add_diagonal,
    first_indices,
    inverse_cholesky,
    norm,
    or_one,
    select,
)
from jaxdfo.kernels.optimizer.confirm import ladders, lines
from jaxdfo.kernels.optimizer.confirm.ladders import Ladder, Profile
from jaxdfo.kernels.optimizer.confirm.lines import Anchor, Parabolas, Probes
from jaxdfo.kernels.optimizer.confirm.tolerance import Levels
from jaxdfo.kernels.optimizer.method import Settings

# A curvature below this is a valley, and is measured along its own direction. Noise raises it.
_VALLEY, _NOISY_VALLEY = 0.01, 0.3
# With up to this many lines all pairs are measured, since that costs little more than a test.
_FEW_LINES = 4
# The most pairs that are measured on one set of lines, per variable.
_MOST_PAIRS = 10
# If the outputs' own bends give less than this share of a line's rise, the rise is the penalty's.
# The line's couplings then follow from the outputs' slopes, and need no probes.
_BENT = 0.1
# A line with no curvature of its own is left alone unless some coupling of it exceeds this.
_COUPLED = 0.3
_PINNING_TURNS = 3


class Couplings(NamedTuple):
    """The part of the merit's cross terms that the outputs' slopes do not already give."""

    cross: Array  # (n, n): the coefficient of tᵢtⱼ, halved, where t counts the ladder's axes
    wanted: Array  # (n, n), above the diagonal: the pairs that are yet to be measured
    measured: Array  # (n, n), likewise


def _free(ladder: Ladder) -> Array:
    return (ladder.shapes != Profile.HELD) & (ladder.shapes != Profile.BROKEN)


def _bent(ladder: Ladder, turned: Array, anchor: Anchor) -> Array:
    """(n,): the lines whose couplings do not follow from the outputs' slopes."""
    own = jnp.abs(ladder.rung.bends @ anchor.pull) >= _BENT * ladders.rises(ladder.rung, anchor)
    # A turned line that is flat or steep runs along its valley, or it would show a square's rise.
    return _free(ladder) & jnp.where(ladder.shapes == Profile.SQUARE, own, ~turned)


def balanced(ladder: Ladder, anchor: Anchor, levels: Levels) -> Anchor:
    """Give the anchor the multipliers that best cancel the measured slopes, under constraints.

    It keeps the search's multipliers if the new ones would change which constraints are active.
    """
    merit, rung = anchor.merit, ladder.rung
    weights = _free(ladder) / jnp.sqrt(jnp.maximum(ladders.rises(rung, anchor), levels.visible))
    slopes = rung.slopes * weights[:, None]
    sizes = or_one(jnp.linalg.norm(slopes, axis=0))
    normals = slopes / sizes * (anchor.stiffness > 0) * merit.linear.any()
    gram = add_diagonal(normals @ normals.T, jnp.finfo(slopes.dtype).eps ** 0.5)
    whiten = inverse_cholesky(gram)
    change = whiten @ (slopes @ anchor.pull) @ whiten @ normals / sizes
    new = merit._replace(multipliers=merit.multipliers - change)
    (before, excess), (after, new_excess) = (m.pressed(anchor.outputs) for m in (merit, new))
    same = ((before == after) & (~before | (excess == new_excess))).all()
    return anchor._replace(merit=select(same & jnp.isfinite(change).all(), new, merit))


def in_doubt(ladder: Ladder, fresh: Array, turned: Array, anchor: Anchor) -> Array:
    """(n, n): the pairs to measure, now that the `fresh` lines have been."""
    rung, n, bent = ladder.rung, len(fresh), _bent(ladder, turned, anchor)
    surprising = fresh & ~ladders.is_foreseen(rung, ladder.expected, anchor)
    # A model that is slightly wrong about a valley's direction is right about the rise along it.
    weakest = turned & fresh & (jnp.arange(n) == 0)
    doubted = surprising | weakest | (~turned & (bent.sum() <= _FEW_LINES))
    return _affordable((doubted | doubted[:, None]) & bent & bent[:, None])


def unmeasured(ladder: Ladder, couplings: Couplings, turned: Array, anchor: Anchor) -> Array:
    """(n, n): the pairs whose coupling is only believed."""
    bent = _bent(ladder, turned, anchor)
    return _affordable(bent & bent[:, None] & ~couplings.measured)


def _affordable(pairs: Array) -> Array:
    pairs = jnp.triu(pairs, 1)
    return pairs & (jnp.cumsum(pairs).reshape(pairs.shape) <= _MOST_PAIRS * len(pairs))


def _next_pairs(couplings: Couplings) -> tuple[Array, Array, Array]:
    n = len(couplings.cross)
    flat, used = first_indices(couplings.wanted.ravel(), 2 * n)
    return flat // n, flat % n, used


def pair_round(couplings: Couplings, ladder: Ladder, anchor: Anchor, settings: Settings) -> Probes:
    """The next round of probes.

    Each point lies half way between two lines' probes. So it is within the bounds, and a kink,
    whose rise does not shrink as a square's does, shows as a valley.
    """
    first, second, used = _next_pairs(couplings)
    halves = (ladder.rung.places[0] * ladder.rung.lengths / 2)[:, None] * ladder.axes
    points = settings.move(anchor.point, halves[first] + halves[second])
    return lines.new_round(points.reshape(2, -1, len(halves)), used.reshape(2, -1), anchor)


def with_pairs(couplings: Couplings, probes: Probes, ladder: Ladder, anchor: Anchor) -> Couplings:
    (first, second, used), rung = _next_pairs(couplings), ladder.rung
    t = rung.places[0] / 2
    alone = t * (rung.slopes @ anchor.pull + t * (rung.bends @ anchor.pull))
    together = ((probes.outputs - anchor.outputs) @ anchor.pull).ravel()
    moves = t * rung.lengths
    cross = (together - alone[first] - alone[second]) / moves[first] / moves[second] / 2
    rows = jnp.where(used, first, len(t))  # An unused slot is dropped.
    new = jnp.zeros_like(couplings.wanted).at[rows, second].set(True, mode="drop")
    values = jnp.zeros_like(couplings.cross).at[rows, second].set(cross, mode="drop")
    values = jnp.where(jnp.isfinite(values), values, 0)
    cross = jnp.where(new | new.T, values + values.T, couplings.cross)
    return Couplings(cross, couplings.wanted & ~new, couplings.measured | new)


class Bowl(NamedTuple):
    """The merit changes by aim·(gradient·z + zᵀ·curvature·z) at the offset zᵀ·steps."""

    steps: Array  # (n, n)
    slopes: Array  # (n, m): of the outputs, over those steps
    gradient: Array
    curvature: Array
    apart: Array  # (n,): lines that are coupled to no other, and are never turned


def bowl(ladder: Ladder, couplings: Couplings, anchor: Anchor, levels: Levels) -> Bowl:
    rung, free = ladder.rung, _free(ladder)
    rises = jnp.maximum(ladders.rises(rung, anchor), levels.visible)
    factors = jnp.where(rung.failed, 1, jnp.sqrt(levels.aim / rises))
    lengths = or_one(rung.lengths) * factors
    slopes = rung.slopes * factors[:, None]
    believed = couplings.measured | couplings.measured.T
    curved = ladder.shapes == Profile.SQUARE
    believed |= curved & curved[:, None]
    cross = jnp.where(believed, couplings.cross / levels.aim * lengths * lengths[:, None], 0)
    cross += (slopes * anchor.stiffness / levels.aim) @ slopes.T / 2
    cross = jnp.where(free & free[:, None] & ~jnp.eye(len(free), dtype=bool), cross, 0)
    apart = ~free | (~curved & (jnp.abs(cross).max(axis=1) < _COUPLED))
    diagonal = jnp.where(apart, 1, rung.merit_bend(anchor) * factors**2 / levels.aim)
    gradient = jnp.where(free, slopes @ anchor.pull / levels.aim, 0)
    curvature = add_diagonal(jnp.where(apart | apart[:, None], 0, cross), diagonal)
    return Bowl(lengths[:, None] * ladder.axes, slopes, gradient, curvature, apart)


def principal(matrix: Array, apart: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors, by row and lowest first, and which stand for lines `apart`.

    Those lines keep their directions, and count as having the eigenvalue 1.
    """
    block = jnp.where(apart | apart[:, None], 0, matrix)
    distinct = (1 + jnp.abs(block).sum(axis=1).max()) * (2 + jnp.arange(len(apart)) / len(apart))
    values, vectors = jnp.linalg.eigh(add_diagonal(block, apart * distinct.astype(block.dtype)))
    kept = apart.astype(block.dtype) @ vectors**2 > 0.5
    vectors = jnp.where(kept, jnp.round(jnp.abs(vectors)), vectors * ~apart[:, None])
    return jnp.where(kept, 1, values), vectors.T, kept


def turned(
    ladder: Ladder, model: Bowl, reach: Array, anchor: Anchor, levels: Levels, settings: Settings
) -> tuple[Ladder, Couplings]:
    """Lines along the model's principal directions. Those that run along valleys are open."""
    curvatures, vectors, kept = principal(model.curvature, model.apart)
    valley = curvatures < jnp.clip(10 * levels.noise / levels.aim, _VALLEY, _NOISY_VALLEY)
    stretch = jnp.maximum(jnp.abs(curvatures), 1e-8) ** -0.5
    vectors *= stretch[:, None]
    slopes, expected = vectors @ model.slopes, curvatures * stretch**2 * levels.aim
    ones = jnp.ones_like(stretch)
    new = ladders.new_ladder(vectors @ model.steps, expected, ones, reach, anchor, settings)

    # The other lines inherit what was measured. All of a line's bend is put on one output.
    penalty = (slopes * anchor.stiffness) @ slopes.T / 2
    shares = anchor.pull / or_one(anchor.pull @ anchor.pull)
    bends = (expected - jnp.diag(penalty))[:, None] * shares
    origin = jnp.argmax(jnp.abs(vectors), axis=1)
    places = lines.places(new.axes, ones, anchor.point, settings)
    inherited = Parabolas(ones, places, jnp.zeros_like(places), slopes, bends)
    shapes = jnp.where(kept, ladder.shapes[origin], Profile.SQUARE)
    new = new._replace(
        rung=lines.merged(valley, new.rung, inherited),
        shapes=jnp.where(valley, new.shapes, shapes).astype(jnp.int32),
        output_noise=ladder.output_noise,
        noise=ladder.noise,
    )
    # What the penalty adds to a coupling is taken from the slopes, so the rest must cancel it.
    # Along a valley those slopes are yet to be measured, and there the rest is carried over.
    rest = model.curvature * levels.aim - (model.slopes * anchor.stiffness) @ model.slopes.T / 2
    cross = jnp.where(kept | kept[:, None], 0, vectors @ rest @ vectors.T)
    nothing = jnp.zeros(cross.shape, bool)
    return new, Couplings(cross, nothing, nothing)


def newton_step(
    model: Bowl, anchor: Anchor, levels: Levels, settings: Settings
) -> tuple[Array, Array]:
    """The step to the model's minimum within the bounds, and the gain that it promises.

    Where the model curves downward, the step goes far enough for that to show.
    """
    x, n = anchor.point, len(anchor.point)
    spans = jnp.linalg.norm(model.steps, axis=0)
    normals = model.steps / or_one(spans)

    def room_for(step: Array) -> Array:
        return jnp.abs(jnp.where(step > 0, settings.upper, settings.lower) - x)

    def solve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        pinned = last[1]
        matrix = model.curvature + 1e4 * (normals * pinned) @ normals.T
        curvatures, vectors, _ = principal(matrix, model.apart)
        slopes = vectors @ model.gradient
        moves = -slopes / (2 * jnp.maximum(jnp.abs(curvatures), _VALLEY / 10))
        # With no slope to choose a side, the one with more room serves.
        roomier = jnp.diff(lines.room_along(vectors @ model.steps, x, settings).clip(max=1), axis=0)
        side = jnp.where(roomier[0] == 0, jnp.where(slopes > 0, -1, 1), -jnp.sign(roomier[0]))
        falling = curvatures < -jnp.clip(10 * levels.noise / levels.aim, _VALLEY, _NOISY_VALLEY)
        z = jnp.where(falling, side * (jnp.abs(moves) + 2), moves) @ vectors
        step = z @ model.steps
        return z, pinned | (room_for(step) < jnp.minimum(jnp.abs(step), spans) / 4)

    z, pinned = lax.fori_loop(0, _PINNING_TURNS, solve, (jnp.zeros_like(x), jnp.zeros(n, bool)))
    step = jnp.where(pinned, 0, z @ model.steps)
    share = jnp.min(jnp.where(step != 0, room_for(step) / or_one(jnp.abs(step)), 1).clip(max=1))
    z *= share
    gain = -levels.aim * (model.gradient @ z + z @ model.curvature @ z)
    return share * step, jnp.where(norm(z) > 0, gain, 0)
