"""Algorithm 5.1 of Bandeira, Scheinberg and Vicente, as a method for the optimiser's core.

It looks for a local minimiser of f(x) from values alone. After x0 ± Δeᵢ, it repeats:

1. Fit the quadratic through the sample set whose Hessian has the least ℓ1 or Frobenius norm.
2. Stop if the model's gradient or the radius Δ is small.
3. Minimise the model within Δ of the iterate.
4. Evaluate that point, and compare the decrease with the predicted one.
5. Accept or reject the point, and grow or shrink Δ.
6. Add the point to the sample set, in place of the farthest if the set is full.
7. When Δ is small, drop the far points.

docs/paper-method.md lists what is done in the cases that the paper leaves open.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.fitting.interpolation import interpolate
from jaxdfo.kernels.linalg import norm, or_one, select
from jaxdfo.kernels.optimizer.method import Pending, Proposed, Report, Settings
from jaxdfo.kernels.optimizer.paper import samples as sample_sets
from jaxdfo.kernels.optimizer.paper.samples import SampleSet, distances, first_radius, proportions
from jaxdfo.kernels.optimizer.status import RunStatus, first_status
from jaxdfo.kernels.optimizer.subproblem import box_step, model_change

# The paper's constants: ε_g and δ, η₁, η₂, γ₁, γ₂, and the radius at which step 7 begins.
_TOLERANCE = 1e-5
_ACCEPT_ABOVE = 1e-3
_GROW_ABOVE = 0.75
_SHRINK = 0.5
_GROW = 2.0
_PRUNE_BELOW = 1e-3
# The slope across a bound is measured again when the steps have become this much shorter.
_STALE = 10
# A variable whose samples spread less than this share of the widest has moved only by rounding.
_STILL = 1e-9
# The points of a batch spread over at least this many roundings, or they would coincide.
_ROOM = 64
# A Hessian entry below this share of the largest is not reported as an interaction.
_NEGLIGIBLE = 1e-6


class _PaperModel(NamedTuple):
    """In units of `proportions`."""

    center: Array
    value: Array
    gradient: Array
    hessian: Array


class _PaperStep(NamedTuple):
    point: Array
    promise: Array  # the fall in value that the model predicts
    open: Array  # its value has not come back


class PaperMemory(NamedTuple):
    samples: SampleSet
    center: Array
    value: Array
    radius: Array
    model: _PaperModel
    trial: _PaperStep
    proposals: Array
    last_failed: Array  # the latest trial had no finite value


@dataclass(frozen=True)
class Paper:
    """Interpolate with the Hessian of least `model` norm, "l1" or "frobenius", and step."""

    model: str
    sides: int = 2

    def default_radius(self, x0: Array, lower: Array, upper: Array) -> Array:
        return jnp.ones_like(x0)

    def start(self, settings: Settings) -> PaperMemory:
        x0 = settings.x0
        unknown = jnp.full_like(x0, jnp.nan)
        no, no_value = jnp.bool(False), jnp.array(jnp.inf, x0.dtype)
        model = _PaperModel(x0, unknown[0], unknown, jnp.outer(unknown, unknown))
        samples, trial = sample_sets.empty(x0), _PaperStep(x0, jnp.zeros((), x0.dtype), no)
        return PaperMemory(
            samples, x0, no_value, first_radius(settings), model, trial, jnp.int32(0), no
        )

    def with_room(self, memory: PaperMemory, evaluations: int) -> PaperMemory:
        return memory._replace(samples=sample_sets.with_room(memory.samples, evaluations))

    def observe(
        self, memory: PaperMemory, settings: Settings, point: Array, value: Array, outputs: Array
    ) -> PaperMemory:
        """Steps 4 to 7. Any other point than the trial becomes the iterate if it is lower."""
        # A penalty like 1e300 would overflow the model, so it counts as a failure.
        value = jnp.where(value < jnp.finfo(value.dtype).max ** 0.75, value, jnp.inf)
        is_trial = memory.trial.open & (point == memory.trial.point).all()
        ratio = (memory.model.value - value) / or_one(memory.trial.promise)
        rejected = is_trial & ~(ratio >= _ACCEPT_ABOVE)
        is_initial = (memory.proposals == 0) & (jnp.sum(point != settings.x0) == 1)
        accepted = (value < memory.value) & ~rejected & ~is_initial
        center = jnp.where(accepted, point, memory.center)
        samples, entered = sample_sets.insert(memory.samples, point, value, center, settings)

        length = distances(point, memory.model.center, settings)
        enough_points = memory.samples.used.sum() > _dimension(settings)
        radius = jnp.select(
            [rejected & ~entered, rejected & enough_points, is_trial & (ratio > _GROW_ABOVE)],
            [_shrunk_below(memory.radius, length), _SHRINK * memory.radius, _GROW * memory.radius],
            memory.radius,
        )
        radius = jnp.minimum(radius, first_radius(settings) / jnp.finfo(radius.dtype).eps ** 2)
        near = sample_sets.near_only(samples, center, radius, settings)
        used = jnp.where(is_trial & (radius < _PRUNE_BELOW), near, samples.used)
        return memory._replace(
            samples=samples._replace(used=used),
            center=center,
            value=jnp.where(accepted, value, memory.value),
            radius=radius,
            trial=memory.trial._replace(open=memory.trial.open & ~is_trial),
            last_failed=jnp.where(is_trial, value == jnp.inf, memory.last_failed),
        )

    def propose(self, memory: PaperMemory, settings: Settings, pending: Pending) -> Proposed:
        """Steps 1 to 3 or, while a trial is out, another point as far from the iterate."""
        memory = memory._replace(proposals=memory.proposals + 1)
        is_out = pending.holds(memory.trial.point)

        def batch_point() -> Proposed:
            length = distances(memory.trial.point, memory.model.center, settings)
            length = jnp.maximum(length, _ROOM * _resolution(memory, settings))
            return memory, _anywhere(memory, length, settings), jnp.int32(RunStatus.RUNNING)

        is_waiting = memory.trial.open & is_out
        return lax.cond(is_waiting, batch_point, lambda: self._step(memory, settings))

    def report(self, memory: PaperMemory, settings: Settings) -> Report:
        model, units = memory.model, proportions(settings)
        sizes = jnp.abs(model.hessian)
        hessian = model.hessian / jnp.outer(units, units)
        interactions = sizes > _NEGLIGIBLE * sizes.max()
        return Report(model.center, model.value, model.gradient / units, hessian, interactions)

    def _step(self, memory: PaperMemory, settings: Settings) -> Proposed:
        memory = _with_an_iterate(memory)
        samples, center, units = memory.samples, memory.center, proportions(settings)
        offsets, rises = (samples.points - center) / units, samples.values - memory.value
        _, gradient, hessian = interpolate(offsets, rises, samples.used, self.model)
        memory = memory._replace(model=_PaperModel(center, memory.value, gradient, hessian))

        lower, upper = (settings.lower - center) / units, (settings.upper - center) / units
        step = box_step(gradient, hessian, memory.radius, lower, upper)
        reached = jnp.select([step <= lower, step >= upper], [-jnp.inf, jnp.inf], step * units)
        point = settings.move(center, reached)
        promise = -model_change(gradient, hessian, (point - center) / units)

        # A step that goes nowhere new cannot mend the model. Any other point in the region can.
        useful = (promise > 0) & ~sample_sets.holds(samples, point)
        point = jnp.where(useful, point, _anywhere(memory, memory.radius, settings))
        trial = _PaperStep(point, jnp.where(useful, promise, jnp.inf), jnp.bool(True))
        probe, needs_probe = _probe(memory, settings)
        trial = select(needs_probe, _PaperStep(probe, trial.promise, jnp.bool(False)), trial)
        status = jnp.where(needs_probe, jnp.int32(RunStatus.RUNNING), _status(memory, settings))
        return memory._replace(trial=trial), trial.point, status


def _dimension(settings: Settings) -> Array:
    return jnp.sum(settings.lower < settings.upper)


def _resolution(memory: PaperMemory, settings: Settings) -> Array:
    return settings.epsilon * jnp.max(jnp.abs(memory.center) / proportions(settings))


def _shrunk_below(radius: Array, length: Array) -> Array:
    """The radius after the halvings during which the same model would repeat the same step."""
    repeats = jnp.floor(jnp.log2(radius / jnp.where(length > 0, length, radius)) + 1e-6)
    return radius * _SHRINK ** (jnp.maximum(repeats, 0) + 1)


def _with_an_iterate(memory: PaperMemory) -> PaperMemory:
    """The lowest point stands in for x0 until its value comes back."""
    values = jnp.where(memory.samples.used, memory.samples.values, jnp.inf)
    lowest = memory.samples.points[jnp.argmin(values)], values.min()
    center, value = select(memory.value == jnp.inf, lowest, (memory.center, memory.value))
    return memory._replace(center=center, value=value)


def _anywhere(memory: PaperMemory, length: Array, settings: Settings) -> Array:
    # Negative serial numbers, so that these directions are not the core's.
    return settings.scattered(memory.center, length * proportions(settings), -memory.proposals)


def _status(memory: PaperMemory, settings: Settings) -> Array:
    """Step 2, on the part of the gradient that the bounds do not block."""
    center, gradient = memory.center, memory.model.gradient
    blocked = jnp.where(gradient > 0, center == settings.lower, center == settings.upper)
    gtol = jnp.where(jnp.isnan(settings.gtol), _TOLERANCE, settings.gtol)
    given = settings.min_radius / proportions(settings).max()
    min_radius = jnp.where(jnp.isnan(given), _TOLERANCE, given)
    determined = memory.samples.used.sum() > _dimension(settings)
    flat = determined & (norm(jnp.where(blocked, 0, gradient)) <= gtol)
    small = memory.radius <= min_radius
    unresolved = memory.radius <= _resolution(memory, settings)
    coarse = settings.epsilon > _TOLERANCE**2
    rounded = coarse & (flat & jnp.isnan(settings.gtol) | small & jnp.isnan(settings.min_radius))
    reasons = {
        RunStatus.STALLED: (small | unresolved) & ~flat & memory.last_failed,
        RunStatus.PRECISION: rounded | (unresolved & ~flat & ~small),
        RunStatus.SMALL_GRADIENT: flat,
        RunStatus.SMALL_RADIUS: small,
    }
    return first_status(reasons)


def _probe(memory: PaperMemory, settings: Settings) -> tuple[Array, Array]:
    """A point along an axis whose slope the samples cannot show, and whether there is one.

    Steps along a bound say nothing of the slope across it. Likewise, a variable that a symmetry
    has kept still would stay so for ever once its initial points have been dropped.
    """
    samples, center = memory.samples, memory.center
    lengths = distances(samples.points, center, settings)
    closest = jnp.min(jnp.where(samples.used & (lengths > 0), lengths, jnp.inf))
    nearby = jnp.minimum(memory.radius, jnp.maximum(closest, _TOLERANCE * first_radius(settings)))
    near = samples.used & (lengths <= _STALE * nearby)
    left = (near[:, None] & (samples.points != center)).any(axis=0)
    inward = jnp.where(center == settings.lower, nearby, -nearby) * proportions(settings)
    moved = settings.move(center, inward)
    offsets = jnp.abs(samples.points - center) / proportions(settings)
    spreads = jnp.max(jnp.where(samples.used[:, None], offsets, 0), axis=0)
    still = spreads <= _STILL * spreads.max()
    unknown = (still | (sample_sets.on_bound(center, settings) & ~left)) & (moved != center)
    probe = jnp.where(jnp.arange(len(center)) == jnp.argmax(unknown), moved, center)
    # A probe that brought nothing, by failing, is not followed by another.
    just_probed = (memory.proposals > 1) & (probe == memory.trial.point).all()
    return probe, unknown.any() & ~just_probed
