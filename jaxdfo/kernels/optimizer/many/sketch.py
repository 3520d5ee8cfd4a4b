"""A Jacobian from fewer evaluations than variables.

Tiny steps along orthogonal, scrambled directions measure every row at once, and ℓ1 minimisation
recovers the rows that are sparse. Steps are added until each row predicts the latest one, which it
was not fitted to. After n steps they determine any Jacobian, so a dense one costs two evaluations
more than the axes would. A function too imprecise for tiny steps does get the axes.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import douglas_rachford
from jaxdfo.kernels.linalg import norm, or_one, zeros_unless
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings

# The length of a step, in radii, and the relative error that rounding and curvature then leave.
_STEP, _ERROR = 1e-6, 1e-5
_ADMM_STEPS = 100
# Equations beyond the unknowns of a row, so that a wrong support cannot fit by chance.
_SPARE = 3
# Of many rows, about this many are tried first, since one that fails ends the attempt.
_FIRST_ROWS = 64


class SketchStage(enum.IntEnum):
    IDLE = 0  # The search is running.
    TINY = 1  # Tiny steps are going out in scrambled directions.
    AXES = 2  # Ordinary steps are going out along the axes.


class Sketch(NamedTuple):
    """Its points are the base, twice the first step, and then each step."""

    stage: Array
    points: Array  # (n + 2, n)
    lengths: Array  # (n,), of one radius
    waiting: Array  # (n + 2,): yet to be handed out
    back: Array  # (n + 2,): evaluated
    outputs: Array  # (n + 2, m)
    tried: Array  # the steps that the last attempt had


def directions(n: int, dtype: jnp.dtype) -> Array:
    """The cosine transform, with its rows and columns shuffled and their signs mixed."""
    every = jnp.arange(n)
    draws = jnp.sin((every + 1.0) ** 2 * jnp.array([[12.9898], [78.233], [37.719]])) * 43758.5 % 1
    rows, columns = (2 * jnp.argsort(draw) + 1 for draw in draws[:2])
    angles = (jnp.outer(rows, columns) % (8 * n)).astype(dtype) * (jnp.pi / (4 * n))
    return jnp.cos(angles) * jnp.where(draws[2] < 0.5, -1, 1).astype(dtype) * (2 / n) ** 0.5


def planned(
    center: Array, lengths: Array, tiny: Array, settings: Settings, serial: Array
) -> Sketch:
    """Plan `tiny` steps, or else steps along the axes.

    Tiny steps start a little way from the centre, where no slope is zero by accident.
    """
    n, margin = len(center), 3 * _STEP * lengths
    base = settings.scattered(center, lengths * (n**0.5 / 100), serial)
    base = jnp.clip(base, settings.lower + margin, settings.upper - margin)
    steps = directions(n, center.dtype) * _STEP * lengths
    near = base + jnp.vstack([0 * base, 2 * steps[0], steps])
    above, below = settings.upper - center, center - settings.lower
    moves = jnp.diag(jnp.where((above >= lengths) | (above >= below), lengths, -lengths))
    along = center + jnp.vstack([0 * base, 0 * base, moves])
    tiny &= (margin > 1e4 * settings.epsilon * jnp.abs(center) / _ERROR**0.5).all()
    tiny &= (settings.noise == 0) & (settings.epsilon < _STEP * _ERROR)
    return Sketch(
        jnp.where(tiny, SketchStage.TINY, SketchStage.AXES).astype(jnp.int32),
        settings.representable(jnp.where(tiny, near, along)),
        lengths,
        tiny | (jnp.arange(n + 2) >= 2),
        ~tiny & (jnp.arange(n + 2) < 2),
        jnp.zeros((n + 2, len(settings.outputs.low)), center.dtype),
        jnp.int32(0),
    )


def record(sketch: Sketch, point: Array, outputs: Array) -> tuple[Sketch, Array]:
    """Take in an evaluation, and say whether it is a tiny step, which no model should fit."""
    hits = (sketch.points == point).all(axis=1) & ~sketch.back & (sketch.stage != SketchStage.IDLE)
    outputs = jnp.where(hits[:, None], outputs, sketch.outputs)
    sketch = sketch._replace(
        waiting=sketch.waiting & ~hits, back=sketch.back | hits, outputs=outputs
    )
    return sketch, hits[1:].any() & (sketch.stage == SketchStage.TINY)


def is_imprecise(sketch: Sketch) -> Array:
    """Whether a run failed, or twice the first step did not change the outputs twice as much."""
    twice, once = sketch.outputs[1] - sketch.outputs[0], sketch.outputs[2] - sketch.outputs[0]
    linear = norm(twice - 2 * once) < 100 * _ERROR * norm(once)
    return (sketch.back[:3].all() & ~linear) | ~jnp.isfinite(sketch.outputs).all()


def is_due(sketch: Sketch, pattern: Array, tuning: Tuning) -> Array:
    """Whether there are new steps, and so many that a sparse row would show, or all of them."""
    count, n = sketch.back[2:].sum(), len(sketch.lengths)
    widest = pattern.sum(axis=1).max()
    may_suffice = (count > widest + _SPARE) & (widest <= tuning.sparse_variables)
    may_suffice &= 2 * count <= n + 20
    has_new_steps = count > sketch.tried + count // 12
    return sketch.back[:3].all() & ((count == n) | (may_suffice & has_new_steps))


def recovered(
    sketch: Sketch, pattern: Array, settings: Settings, tuning: Tuning
) -> tuple[Array, Array]:
    """The Jacobian, per radius, and whether every row passed. Entries in `pattern` cost nothing."""
    n, back = len(sketch.lengths), sketch.back[2:]
    count, size = back.sum(), min(tuning.sparse_variables, n)
    A = directions(n, sketch.lengths.dtype) * back[:, None]
    B = jnp.where(back, (sketch.outputs[2:] - sketch.outputs[0]).T / _STEP, 0)
    shortest, norms = B @ A, jnp.linalg.norm(B, axis=1)
    terms = jnp.abs(shortest) @ jnp.abs(sketch.points[0] / sketch.lengths)
    sizes = jnp.abs(sketch.outputs[0]) + terms
    rounding = 10 * settings.epsilon * sizes / _STEP * jnp.sqrt(count)
    errors = _ERROR * (norms + jnp.mean(norms) / 10) + rounding

    def by_l1(some: slice) -> tuple[Array, Array]:
        known, least = pattern[some], shortest[some]
        penalty = jnp.where(known, 0, norms[some, None] / jnp.sqrt(count))

        def admm(_: Array, z: Array) -> Array:
            return douglas_rachford(
                lambda z: (z - (z @ A.T) @ A + least, None),
                lambda v: v - jnp.clip(v, -penalty, penalty),
                z,
            )[0]

        z = lax.fori_loop(0, _ADMM_STEPS, admm, least)
        ranks = jnp.where(known, jnp.inf, jnp.abs(z - (z @ A.T) @ A + least))
        fitted = back & (jnp.cumsum(back) < count)
        columns = jnp.arange(size) < count - _SPARE

        def on_support(row: tuple[Array, Array]) -> Array:
            support, b = row
            block = A[:, support] * columns * fitted[:, None]
            gram = block.T @ block + jnp.diag(~columns + 1e-13)
            entries = jax.scipy.linalg.solve(gram, b @ block, assume_a="pos")
            return jnp.zeros_like(b).at[support].set(entries)

        rows = lax.map(on_support, (lax.top_k(ranks, size)[1], B[some]))
        return rows, (jnp.linalg.norm(rows @ A.T - B[some], axis=1) <= errors[some]).all()

    def attempt() -> tuple[Array, Array]:
        if len(B) < 4 * _FIRST_ROWS:
            return by_l1(slice(None))
        sample_passed = by_l1(slice(None, None, len(B) // _FIRST_ROWS))[1]
        return zeros_unless(sample_passed, lambda: by_l1(slice(None)))

    rows, passed = lax.cond(count == n, lambda: (shortest, jnp.bool_(True)), attempt)
    visible = jnp.abs(rows) > errors[:, None] * jnp.sqrt(n / or_one(count))
    return jnp.where(visible | pattern | (visible.sum(axis=1) > size)[:, None], rows, 0), passed
