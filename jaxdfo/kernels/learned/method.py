"""The choice of each point: a step, a probe, or a point that improves the model."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.learned import archive, points, probes, scaling
from jaxdfo.kernels.learned.memory import Memory, empty_memory, noise_level, refitted, remember
from jaxdfo.kernels.learned.outlook import room
from jaxdfo.kernels.learned.region import Region, Trial, after_trial, first_region
from jaxdfo.kernels.learned.stopping import grain, judge, shortest_step
from jaxdfo.kernels.learned.weights import first_weights
from jaxdfo.kernels.linalg import select
from jaxdfo.kernels.trust_region.method import (
    Pending,
    Report,
    Settings,
    Status,
    representable,
)

# After this many poor steps in a row, one point goes where the gradient is least certain.
_POOR_RUN = 3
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
        check, region = lax.cond(
            ending & ~verdict.checked,
            lambda: _new_probes(memory, settings),
            lambda: (memory.probes, memory.region),
        )
        memory = memory._replace(probes=check, region=region)
        memory = select(restart, _restarted(memory, settings), memory)

        probe = memory.probes.waiting.any()
        scout = restart | (free & verdict.quiet & unexplored)
        repair = free & (memory.region.poor_steps >= _POOR_RUN)
        step = free & ~(probe | scout | repair)
        next_probe = jnp.argmax(memory.probes.waiting)
        point = lax.switch(
            jnp.argmax(jnp.stack([step, probe, scout, True])),
            [
                lambda: points.point_at(memory.outlook.step, memory.outlook, settings),
                lambda: memory.probes.points[next_probe],
                lambda: points.scout(memory, settings),
                lambda: points.informative(memory, settings, repair),
            ],
        )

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


def _new_probes(memory: Memory, settings: Settings) -> tuple[probes.Probes, Region]:
    """A check at the centre, and a region wide enough to act on what it finds."""
    outlook, noise = memory.outlook, noise_level(memory, settings)
    shortest = shortest_step(memory, settings)
    shortest = jnp.where(jnp.isnan(settings.min_radius), 10 * shortest, shortest)
    box = room(outlook.center, outlook.scales, settings)
    offsets, free, expected = probes.probe_offsets(
        outlook.gradient, outlook.hessian, *box, shortest, noise
    )
    places = representable(outlook.center + offsets * outlook.scales, settings)
    fresh = probes.no_probes(outlook.center)._replace(
        value=memory.archive.best[1], points=places, free=free, expected=expected
    )
    noisy = (settings.noise > 0) | (memory.roughness > 0)
    wanted = noisy | (jnp.arange(len(places)) < len(free))
    reach = 10 * scaling.typical(jnp.linalg.norm(offsets, axis=1))
    region = first_region(outlook.center, jnp.maximum(memory.region.radius, reach))
    return fresh._replace(waiting=wanted & probes.distinct(fresh)), region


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
