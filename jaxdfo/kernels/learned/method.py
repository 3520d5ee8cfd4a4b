"""The choice of each point: a step, a probe, or a point that improves the model."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.learned import archive, probes, scaling
from jaxdfo.kernels.learned.memory import Memory, empty_memory, noise_level, refitted, remember
from jaxdfo.kernels.learned.outlook import Outlook, room
from jaxdfo.kernels.learned.region import Trial, after_trial, first_region
from jaxdfo.kernels.learned.stopping import grain, judge, shortest_step
from jaxdfo.kernels.learned.weights import first_weights
from jaxdfo.kernels.linalg import norm, select
from jaxdfo.kernels.trust_region.method import (
    Pending,
    Report,
    Settings,
    Status,
    move,
    representable,
    scattered,
)

# After this many poor steps in a row, one point goes where the gradient is least certain.
_POOR_RUN = 3
# Points beside a step lie this share of its length from its end.
_SPREAD = 0.4
# The first of them goes this much further along it.
_LEAP = 2.0
# A pair interacts if its Hessian entry is above this share of its two diagonal entries' mean.
_INTERACTION = 0.01
# From this many variables on, starting with a small archive repays compiling twice.
_LARGE = 40


@dataclasses.dataclass(frozen=True)
class Learned:
    """A trust-region method on a sparse polynomial whose pattern is learned from the values."""

    def default_radius(self, x0: Array, lower: Array, upper: Array) -> Array:
        return scaling.default_radius(x0, lower, upper)

    def start(self, settings: Settings) -> Memory:
        n = len(settings.x0)
        return empty_memory(settings, archive.capacity(n) if n < _LARGE else 5 * n)

    def with_room(self, memory: Memory, evaluations: int) -> Memory:
        slots, n = memory.archive.points.shape
        if evaluations <= slots or slots == archive.capacity(n):
            return memory
        return memory._replace(archive=archive.enlarged(memory.archive, archive.capacity(n)))

    def observe(self, memory: Memory, settings: Settings, point: Array, value: Array) -> Memory:
        return remember(memory, settings, point, value)

    def propose(
        self, memory: Memory, settings: Settings, pending: Pending
    ) -> tuple[Memory, Array, Array]:
        trial_out = memory.trial.active & probes.is_pending(memory.trial.point[None], pending)
        probes_out = probes.is_pending(memory.probes.points, pending)
        probing = memory.probes.waiting.any()
        trial_back = memory.trial.active & ~trial_out
        region = after_trial(memory.region, memory.trial, noise_level(memory, settings))
        memory = memory._replace(
            region=select(trial_back, region, memory.region),
            trial=memory.trial._replace(active=trial_out),
        )
        memory = refitted(memory, settings, ~probing & (trial_back | (memory.unfitted > 0)))

        verdict = judge(memory, settings)
        free = ~(trial_out | probes_out | probing)
        # Points on the axes alone cannot tell a minimum from a saddle such as that of xy.
        unexplored = memory.proposals <= len(settings.x0)
        ending = free & verdict.quiet & ~unexplored
        stop = ending & verdict.checked
        restart = stop & (verdict.status == Status.RUNNING)
        memory = select(ending & ~verdict.checked, _with_probes(memory, settings), memory)
        memory = select(restart, _restarted(memory, settings), memory)

        probe = memory.probes.waiting.any()
        scout = restart | (free & verdict.quiet & unexplored)
        repair = free & (memory.region.poor_steps >= _POOR_RUN)
        step = free & ~(probe | scout | repair)
        offset = jnp.select(
            [step, repair],
            [memory.outlook.step, _repair(memory, settings)],
            _companion(memory, settings),
        )
        point = _point_at(offset, memory.outlook, settings)
        point = jnp.where(scout, _scout(memory, settings), point)
        next_probe = jnp.argmax(memory.probes.waiting)
        point = jnp.where(probe, memory.probes.points[next_probe], point)

        outlook = memory.outlook
        never = jnp.full_like(outlook.value, jnp.inf)
        trial = Trial(step, point, outlook.step, outlook.value, outlook.decrease, never)
        memory = memory._replace(
            trial=select(step, trial, memory.trial),
            probes=memory.probes._replace(waiting=memory.probes.waiting.at[next_probe].set(False)),
            region=memory.region._replace(poor_steps=~repair * memory.region.poor_steps),
            proposals=memory.proposals + 1,
            companions=jnp.where(step, 0, memory.companions + 1),
        )
        return memory, point, jnp.where(stop, verdict.status, Status.RUNNING).astype(jnp.int32)

    def report(self, memory: Memory, settings: Settings) -> Report:
        outlook = memory.outlook
        sizes = jnp.sqrt(jnp.abs(jnp.diag(outlook.hessian)))
        sizes = jnp.maximum(sizes, _INTERACTION * sizes.max())
        return Report(
            outlook.center,
            outlook.value,
            outlook.gradient / outlook.scales,
            outlook.hessian / outlook.scales / outlook.scales[:, None],
            jnp.abs(outlook.hessian) > _INTERACTION * jnp.outer(sizes, sizes),
        )


def _point_at(offset: Array, outlook: Outlook, settings: Settings) -> Array:
    """An offset that reaches a bound lands on it exactly."""
    lower, upper = room(outlook.center, outlook.scales, settings)
    offset = jnp.where(offset <= lower, -jnp.inf, jnp.where(offset >= upper, jnp.inf, offset))
    return move(outlook.center, offset * outlook.scales, settings)


def _either_way(start: Array, shift: Array, memory: Memory, settings: Settings) -> Array:
    """start ± shift, with each coordinate reflected that would leave the box by more that way."""
    lower, upper = room(memory.outlook.center, memory.outlook.scales, settings)
    start = jnp.clip(start, lower, upper)
    ahead, back = (jnp.clip(start + sign * shift, lower, upper) for sign in (1, -1))
    return jnp.where(2 * jnp.abs(ahead - start) >= jnp.abs(back - start), ahead, back)


def _scout(memory: Memory, settings: Settings) -> Array:
    """Out to the radius, in a direction that moves every variable and never repeats."""
    lengths = memory.region.radius * memory.outlook.scales
    return scattered(memory.outlook.center, lengths, memory.proposals, settings)


def _repair(memory: Memory, settings: Settings) -> Array:
    direction = memory.outlook.doubts[0]
    downhill = jnp.where(direction @ memory.outlook.gradient > 0, -direction, direction)
    return _either_way(jnp.zeros_like(downhill), memory.region.radius * downhill, memory, settings)


def _companion(memory: Memory, settings: Settings) -> Array:
    """A point to evaluate beside the step: further along it, or around its end.

    The next model is then likely to find its gradient already measured where it needs it.
    """
    step, n = memory.outlook.step, len(settings.x0)
    lap, place = jnp.divmod(memory.companions, n + 1)
    sign, wider = 1 - 2 * (lap % 2), 1 + (lap // 2).astype(step.dtype) / 2
    length = jnp.maximum(norm(step), 10 * shortest_step(memory, settings))
    length = jnp.maximum(length, memory.region.radius / 100)
    shift = sign * wider * _SPREAD * length * memory.outlook.doubts[place - 1]
    along = step * (_LEAP * wider) ** sign
    return jnp.where(place == 0, along, _either_way(step, shift, memory, settings))


def _with_probes(memory: Memory, settings: Settings) -> Memory:
    outlook, noise = memory.outlook, noise_level(memory, settings)
    shortest = shortest_step(memory, settings)
    shortest = jnp.where(jnp.isnan(settings.min_radius), 10 * shortest, shortest)
    box = room(outlook.center, outlook.scales, settings)
    offsets, free, expected = probes.probe_offsets(
        outlook.gradient, outlook.hessian, *box, shortest, noise
    )
    points = representable(outlook.center + offsets * outlook.scales, settings)
    fresh = probes.no_probes(outlook.center)._replace(
        value=memory.archive.best[1], points=points, free=free, expected=expected
    )
    noisy = (settings.noise > 0) | (memory.roughness > 0)
    wanted = noisy | (jnp.arange(len(points)) < len(free))
    radius = jnp.maximum(memory.region.radius, 10 * jnp.median(jnp.linalg.norm(offsets, axis=1)))
    return memory._replace(
        probes=fresh._replace(waiting=wanted & probes.distinct(fresh)),
        region=memory.region._replace(radius=radius, poor_steps=jnp.int32(0)),
    )


def _restarted(memory: Memory, settings: Settings) -> Memory:
    """Forget what was learned, and take what the probes could not explain for noise.

    If that was already assumed and the run has moved on since, the assumption is dropped.
    """
    x0 = settings.x0
    step = grain(memory)
    roughness = jnp.maximum(probes.largest_change(memory.probes), step / 2)
    return memory._replace(
        weights=first_weights(len(x0), settings.has_sparsity, x0.dtype),
        region=first_region(x0, 0.1),
        probes=probes.no_probes(x0),
        roughness=jnp.where((memory.roughness > 0) | (settings.noise > 0), 0, roughness),
        grainy=(step > 0) & (memory.roughness == 0),
        stall=memory.archive.best[1],
        idle=jnp.int32(0),
    )
