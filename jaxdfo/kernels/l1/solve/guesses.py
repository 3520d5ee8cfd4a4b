"""Guesses at the support: the user's, ADMM's, and one from each interior-point step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import douglas_rachford
from jaxdfo.kernels.l1.solve import interior
from jaxdfo.kernels.l1.solve.polish import Guess
from jaxdfo.kernels.l1.solve.program import Point, ReducedProgram
from jaxdfo.kernels.linalg import or_one, select

# ADMM's support is seldom right once it fills more than this share of the rows.
_SPARSE = 0.85
# An interior-point step shows the support if it cuts the gap by this factor, and every ratio D
# moves by that cut to the power _DECISIVE, or more. Laxer values waste polishes; stricter, steps.
_PROGRESS = 0.1
_DECISIVE = 0.2


class Turn(NamedTuple):
    guess: Guess
    clear: Array  # worth polishing
    path: interior.Path  # where the interior-point method carries on
    steps: Array


def by_admm(program: ReducedProgram, start: Point, steps: Array) -> Turn:
    """With no steps, the guess is the start itself."""
    # Without one of K's rows the cheap copy would project onto the wrong set.
    steps = (steps * program.reduction.rough_is_whole).astype(jnp.int32)
    z = start.u - program.step * program.metric * program.adjoint(start.y)
    u, multiplier = program.project(_iterate_roughly(program, z, steps))
    as_given = (steps == 0) & jnp.any(start.y != 0)
    point = select(as_given, start, Point(u, multiplier / program.step))
    reflected = point.u + program.step * program.metric * program.adjoint(point.y)
    x, r = program.split(reflected)
    score = jnp.abs(x) / program.step - 1 - 100 * jnp.finfo(x.dtype).eps
    # The optimum in a box is a vertex among many close ones, which ADMM does not single out.
    sparse = (jnp.sum(score > 0) < _SPARSE * program.rank) & (program.form != "box")
    if program.form == "box":
        score = jnp.concatenate([score, 1 - jnp.abs(r) / or_one(program.radius())])
    guess = Guess(Point(program.prox(reflected), point.y), score)
    return Turn(guess, sparse | as_given, interior.start(program, point), steps)


def _iterate_roughly(program: ReducedProgram, z: Array, steps: Array) -> Array:
    rough = program.rough()
    skipped = program.conic * (len(program.target.b) - len(rough.target.b))
    x, r = program.split(z)
    first = jnp.concatenate([x, r[skipped:]]).astype(jnp.float32)
    last = lax.fori_loop(
        jnp.int32(0), steps, lambda _, z: douglas_rachford(rough.project, rough.prox, z)[0], first
    )
    x, r = rough.split(last.astype(z.dtype))
    return jnp.concatenate([x, jnp.pad(r, (skipped, 0))])


def by_interior_point(program: ReducedProgram, path: interior.Path) -> Turn:
    path, progress, growth = interior.advance(program, path)
    score = jnp.log(growth)
    clear = (progress < _PROGRESS) & jnp.all(jnp.abs(score) >= -_DECISIVE * jnp.log(progress))
    return Turn(Guess(path.point, score), clear, path, jnp.int32(1))
