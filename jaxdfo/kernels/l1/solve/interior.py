"""One step of a primal–dual interior-point method for the reduced program, in all four forms.

The program is a linear one, or has one second-order cone for the residual. The step is Mehrotra's:

1. Factor the normal matrix K·D·Kᵀ, where D holds the ratios of the variables to their slacks. A
   cone adds a multiple of the identity and a term of rank one.
2. Predict: solve the Newton equations for a complementarity of zero.
3. Correct: solve them again, for a complementarity that depends on how far the predictor got.
4. Take primal and dual steps that stop just short of the boundary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdfo.kernels.l1.solve.cones import Cone, ConeScaling, Pairs
from jaxdfo.kernels.l1.solve.program import Point, ReducedProgram, peak
from jaxdfo.kernels.linalg import add_diagonal, or_one, select

# The first duality gap is at least this share of the guess's. A smaller share trusts it more.
_START = 0.2
# A guess is credited with no smaller relative gap than this, since it need not be feasible.
_LEAST_GAP = 0.03
# A step stops short of the boundary by at most this share, and by less as the end nears.
_BOUNDARY_MARGIN = 0.05
# The cone counts as this many pairs, which keeps it as far from its surface as they are.
_CONE_WEIGHT = 20
# A float32 factor is used while the last one's pivots spanned no more than this, and the duality
# gap is still far above the error that it leaves in the equations.
_FLOAT32_GAP = 1e-3
_FLOAT32_CONDITION = 1e4
# The diagonal grows by this many rounding errors, so that the factor exists. Each failure to
# factor multiplies that by ten.
_RIDGE = 2
_MOST_FAILURES = 4
# D is capped at the machine epsilon to minus this power. Lower is steadier, and biases the step.
_PROXIMAL_POWER = 0.4


class Iterate(NamedTuple):
    pairs: Pairs  # These hold x and, in the box form, r.
    cone: Cone | None  # This holds r in the ball and penalised forms.
    y: Array


class Path(NamedTuple):
    """The state of the method."""

    iterate: Iterate
    miss: Array  # b - apply(u)
    slopes: Array  # adjoint(y)
    condition: Array  # This estimates the condition number of the last normal matrix.
    failures: Array  # So many factorisations have failed.

    @property
    def point(self) -> Point:
        return Point(_gather(self.iterate, "value"), self.iterate.y)

    @property
    def broken(self) -> Array:
        return self.failures > _MOST_FAILURES


def _gather(iterate: Iterate, field: str) -> Array:
    return jnp.concatenate([getattr(part, field) for part in iterate[:2] if part is not None])


def _path(program: ReducedProgram, iterate: Iterate, condition: Array, failures: Array) -> Path:
    miss = program.target.b - program.apply(_gather(iterate, "value"))
    return Path(iterate, miss, program.adjoint(iterate.y), condition, failures)


def _bounded(program: ReducedProgram) -> Array:
    """Which pairs have a fixed cap. They are those of r in the box form."""
    return jnp.arange(program.reduction.matrix.shape[1]) >= program.count


def _live(program: ReducedProgram) -> Array | bool:
    bounded = _bounded(program)
    return jnp.stack([jnp.ones_like(bounded), bounded]) if program.form.nonnegative else True


def start(program: ReducedProgram, guess: Point) -> Path:
    """A central point near the guess."""
    x, r = program.split(guess.u)
    epsilon = jnp.finfo(x.dtype).eps
    miss, slopes = program.target.b - program.apply(guess.u), program.adjoint(guess.y)
    upper, lower, _ = program.bounds(guess, miss, slopes)
    gap = jnp.maximum(jnp.abs(upper - lower), _LEAST_GAP * (upper + 0.1))
    if program.form.limits_r:
        gap = jnp.maximum(gap, program.target.extent - upper)  # The guess ignores short rows.
    mu = (_START + jnp.minimum(gap / or_one(upper), 1)) * gap / max(len(x), 1)
    level = program.target.level
    if program.form.limits_r:
        level = jnp.maximum(program.radius(), 4 * epsilon)  # A ball needs an interior.
    on_x, on_r = program.split(slopes)
    priced = Pairs.nonnegative if program.form.nonnegative else Pairs.priced
    pairs = priced(x + program.step * on_x, program.step, mu)
    if program.form.r_in_matrix:
        pairs = Pairs(*map(jnp.hstack, zip(pairs, Pairs.capped(on_r, level, mu), strict=True)))
    cone = None
    if program.form.r_in_cone:
        cone = Cone.centred(r, guess.y, _CONE_WEIGHT * mu, level, program.form.limits_r)
    return _path(program, Iterate(pairs, cone, guess.y), jnp.ones_like(mu), jnp.zeros_like(mu))


def _complementarity(program: ReducedProgram, iterate: Iterate) -> Array:
    """The mean product of a variable and its slack."""
    parts = [part for part in iterate[:2] if part is not None]
    degree = iterate.pairs.primal.size + (iterate.cone is not None) * _CONE_WEIGHT
    degree -= program.count * program.form.nonnegative
    return jnp.sum(jnp.concatenate([(part.primal * part.slack).ravel() for part in parts])) / degree


def _factor(
    program: ReducedProgram, diagonal: Array, scaling: ConeScaling | None, path: Path
) -> Array:
    """The Cholesky factor of the normal matrix, with ones for the removed rows."""
    reduction, dtype = program.reduction, diagonal.dtype
    ridge = _RIDGE * jnp.finfo(dtype).eps * 10.0**path.failures

    def factor(matrix: Array) -> Array:
        skipped = len(reduction.matrix) - len(matrix)
        normal = (matrix * diagonal.astype(matrix.dtype)) @ matrix.T
        shift = ridge * jnp.diagonal(normal)
        if scaling is not None:
            vector, sign = scaling.rank_one(program.form.limits_r)
            shift += scaling.size**2 + ridge * vector[skipped:] ** 2
            vector = vector[skipped:].astype(matrix.dtype)
            normal += sign * jnp.outer(vector, vector)
        shift = jnp.where(reduction.removed[skipped:], 1, shift).astype(matrix.dtype)
        lower = lax.linalg.cholesky(add_diagonal(normal, shift).T, symmetrize_input=False)
        unit = (jnp.arange(len(reduction.matrix)) < skipped).astype(dtype)
        return add_diagonal(jnp.pad(lower.T.astype(dtype), (skipped, 0)), unit)

    early = _complementarity(program, path.iterate) * len(diagonal) > _FLOAT32_GAP
    benign = (path.condition < _FLOAT32_CONDITION) & (path.failures == 0)
    rough = reduction.matrix32_is_whole & early & benign
    return lax.cond(rough, lambda: factor(reduction.matrix32), lambda: factor(reduction.matrix))


def advance(program: ReducedProgram, path: Path) -> tuple[Path, Array, Array]:
    """One step, and the factors by which the complementarity and each entry of D changed.

    D grows without limit on the solution's support, and shrinks to zero off it.
    """
    pairs, cone, _ = iterate = path.iterate
    bounded, in_ball = _bounded(program), program.form.limits_r
    width, dtype = len(bounded), path.miss.dtype
    scaling = None if cone is None else cone.scaling()
    ratios = pairs.diagonal(bounded)
    # A proximal term caps D, or the normal matrix would turn singular near a sparse solution.
    proximal = jnp.finfo(dtype).eps ** _PROXIMAL_POWER / or_one(peak(pairs.primal))
    damping = 1 / (1 + proximal * ratios)
    upper = _factor(program, ratios * damping, scaling, path)
    live = ~program.reduction.removed
    drift = path.slopes - _gather(iterate, "slope")

    def direction(mu: Array, trial: Iterate) -> Iterate:
        centring = pairs.centring(mu, trial.pairs, _live(program))
        offset = pairs.offset(centring, bounded)
        du = (offset + ratios * drift[:width]) * damping
        if scaling is not None and trial.cone is not None:
            cone_centring = scaling.centring(_CONE_WEIGHT * mu, trial.cone)
            dr = scaling.direction(cone_centring, drift[width:], in_ball).value
            du = jnp.concatenate([du, dr])
        dy = cho_solve((upper.T, True), (path.miss - program.apply(du)) * live)
        dg = program.adjoint(dy) + drift
        move = pairs.direction(centring, (dg[:width] - proximal * offset) * damping, bounded)
        if scaling is None:
            return Iterate(move, None, dy)
        return Iterate(move, scaling.direction(cone_centring, dg[width:], in_ball), dy)

    after = _predict_and_correct(program, iterate, direction)
    growth = after.pairs.diagonal(bounded) / ratios
    progress = _complementarity(program, after) / _complementarity(program, iterate)
    pivots = jnp.diagonal(upper) ** 2
    condition = jnp.max(pivots * live) / jnp.min(jnp.where(live, pivots, jnp.inf))
    # If the factor did not exist, stay put, and try again in full precision with a larger ridge.
    failed = ~jnp.isfinite(progress)
    path = _path(program, select(failed, iterate, after), condition, path.failures + failed)
    return path, progress, growth


def _predict_and_correct(
    program: ReducedProgram, iterate: Iterate, direction: Callable[..., Iterate]
) -> Iterate:
    mu = _complementarity(program, iterate)

    def aim(_: Array, carry: tuple) -> tuple:
        share, trial, _ = carry
        move = direction(share * mu, trial)
        reach = 1 - _BOUNDARY_MARGIN * jnp.maximum(share**0.5, 1e-3)
        primal, dual = _longest_steps(iterate, move, reach, _live(program))
        steps = Iterate(Pairs(primal, dual), iterate.cone and Cone(primal, dual), dual)
        after = jax.tree.map(lambda value, step, d: value + step * d, iterate, steps, move)
        # The error of a move that is blocked almost at once says little about the next.
        trust = jnp.sqrt(jnp.minimum(10 * jnp.minimum(primal, dual), 1))
        trial = jax.tree.map(lambda d: trust * d, move)
        return jnp.minimum(_complementarity(program, after) / mu, 1) ** 3, trial, after

    # The predictor aims at zero. The corrector allows for its error, and for how far it got.
    first = jnp.zeros_like(mu), jax.tree.map(jnp.zeros_like, iterate), iterate
    return lax.fori_loop(0, 2, aim, first)[2]


def _longest_steps(iterate: Iterate, move: Iterate, reach: Array, live: Array | bool) -> Array:
    """The primal and the dual step, up to 1, that go the share `reach` of the way to the edge."""
    inverse_steps = iterate.pairs.inverse_step(move.pairs, live)
    if iterate.cone is not None and move.cone is not None:
        inverse_steps = jnp.maximum(inverse_steps, iterate.cone.inverse_step(move.cone))
    return reach / jnp.maximum(inverse_steps, reach)
