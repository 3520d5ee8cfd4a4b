"""The default method: a trust-region search on a model that learns which terms it needs.

It looks for a local minimiser of

    f(x)  subject to  lower ≤ x ≤ upper,

from values alone. After the initial points along the axes, each proposal does this:

1. Judge the last step, and grow or shrink the trust region (`region.py`).
2. Fit a model to the evaluations nearest the best point (`archive.py`, `model.py`), and update
   the variances of its terms, so that those without evidence fade (`prior.py`).
3. Minimise the model's quadratic part within the region and the bounds. That is the step.
4. If no step is worth taking (`stopping.py`), hand over to the confirmation.

While a step is being evaluated, further proposals are points near its end, for parallel workers.
Residuals and constraints use the same loop with another model, which `surrogate.py` describes.

Each variable has a scale, which starts from its entry of `settings.radius` (`scales.py`). A length
"in radii" is measured in those scales. The trust region's own radius is one such length.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import select
from jaxdfo.kernels.optimizer.auto import archive, scales as scalings
from jaxdfo.kernels.optimizer.auto.memory import (
    AutoMemory,
    empty_memory,
    noise_level,
    refitted,
    remember,
)
from jaxdfo.kernels.optimizer.auto.model import LocalModel, room
from jaxdfo.kernels.optimizer.auto.region import TrialStep, after_trial
from jaxdfo.kernels.optimizer.auto.stopping import judge, shortest_step
from jaxdfo.kernels.optimizer.auto.surrogate import Surrogate
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.merit import Merit
from jaxdfo.kernels.optimizer.method import Claim, Pending, Proposed, Report, Settings
from jaxdfo.kernels.optimizer.status import RunStatus, first_status


@dataclasses.dataclass(frozen=True)
class Auto:
    """A `ConfirmedMethod`. Residuals and constraints give it another `surrogate`."""

    tuning: Tuning = dataclasses.field(default_factory=Tuning)
    surrogate: Surrogate = dataclasses.field(default_factory=Surrogate)
    sides: int = 2  # Each axis gets this many initial points.

    @property
    def fits_residuals(self) -> bool:
        return self.surrogate.fits_residuals

    def default_radius(self, x0: Array, lower: Array, upper: Array) -> Array:
        return scalings.default_radius(x0, lower, upper)

    def start(self, settings: Settings) -> AutoMemory:
        n = len(settings.x0)
        slots = self.surrogate.capacity(n) if n < self.tuning.growing_archive_from else 5 * n
        return empty_memory(settings, slots, self.surrogate, self.tuning)

    def with_room(self, memory: AutoMemory, evaluations: int) -> AutoMemory:
        slots, n = memory.archive.points.shape
        if evaluations <= slots or slots == (capacity := self.surrogate.capacity(n)):
            return memory
        return memory._replace(archive=archive.enlarged(memory.archive, capacity))

    def observe(
        self, memory: AutoMemory, settings: Settings, point: Array, value: Array, outputs: Array
    ) -> AutoMemory:
        return remember(memory, settings, point, value, outputs)

    def propose(self, memory: AutoMemory, settings: Settings, pending: Pending) -> Proposed:
        trial_out = memory.trial.active & pending.holds(memory.trial.point)
        trial_back = memory.trial.active & ~trial_out
        noise = noise_level(memory, settings)
        region = after_trial(memory.region, memory.trial, noise, memory.archive, self.tuning)
        region = select(trial_back, region, memory.region)
        memory = memory._replace(region=region, trial=memory.trial._replace(active=trial_out))
        memory = refitted(memory, settings, trial_back | (memory.since_fit > 0), trial_back)

        ended, at_zero = judge(memory, settings)
        # Points on the axes alone cannot tell a minimum from a saddle such as that of xy.
        unexplored = memory.proposals <= len(settings.x0)
        explores, steps = ~trial_out & ended, ~trial_out & ~ended
        choices = (
            lambda: _point_at(memory.model.step, memory.model, settings),
            lambda: _exploring_point(memory, settings),
            lambda: _batch_point(memory, settings),
        )
        point = lax.switch(jnp.argmax(jnp.stack([steps, explores, True])), choices)

        model = memory.model
        never = jnp.full_like(model.value, jnp.inf)
        trial = TrialStep(steps, point, model.step, model.value, model.decrease, never)
        memory = memory._replace(
            trial=select(steps, trial, memory.trial),
            proposals=memory.proposals + 1,
            batch_points=jnp.where(steps, 0, memory.batch_points + 1),
            steps=memory.steps + steps,
        )
        reasons = {RunStatus.CONVERGED: at_zero, RunStatus.UNCONFIRMED: explores & ~unexplored}
        return memory, point, first_status(reasons)

    def claim(self, memory: AutoMemory, settings: Settings) -> Claim:
        model, seen, facts = memory.model, memory.archive, settings.outputs
        best, ones = jnp.argmin(seen.values), jnp.ones_like(facts.low)
        gradient = model.gradient / model.scales
        found = seen.points[best], seen.outputs[best]
        merit = Merit(ones, facts.low, facts.high, 0 * ones, 0 * ones)
        derivatives = gradient, memory.reported_hessian, gradient[None]
        plain = Claim(*found, merit, memory.first_value, *derivatives, memory.unstated_noise)
        return self.surrogate.claim(memory.learned, plain, self.tuning)

    def restarted(self, memory: AutoMemory, settings: Settings, noise: Array) -> AutoMemory:
        """Forget all that was learned. The last Hessian is kept only to be reported."""
        blank = self.with_room(self.start(settings), len(memory.archive.values))
        return blank._replace(
            reported_hessian=memory.reported_hessian,
            roughness=noise,
            first_value=memory.first_value,
            restarts=memory.restarts + 1,
        )

    def resumed(self, memory: AutoMemory) -> AutoMemory:
        """Go on after a confirmation, whose probes are in the archive, with fresh patience."""
        radius, none = jnp.maximum(memory.region.radius, self.tuning.resumed_radius), jnp.int32(0)
        region = memory.region._replace(radius=radius)
        return memory._replace(region=region, since_progress=none, steps=none)

    def report(self, memory: AutoMemory, settings: Settings) -> Report:
        model = memory.model
        gradient, unknown = model.gradient / model.scales, jnp.bool_(False)
        report = Report(model.center, model.value, gradient, memory.reported_hessian, unknown)
        report = self.surrogate.report(memory.learned, report, memory.archive)
        entries = jnp.abs(report.hessian * model.scales * model.scales[:, None])
        sizes = jnp.sqrt(jnp.diag(entries))
        sizes = jnp.maximum(sizes, self.tuning.interaction_share * sizes.max())
        interactions = entries > self.tuning.interaction_share * jnp.outer(sizes, sizes)
        return report._replace(interactions=interactions)


def _point_at(offset: Array, model: LocalModel, settings: Settings) -> Array:
    """The point at this offset in radii. An offset that reaches a bound lands on it exactly."""
    lower, upper = room(model.center, model.scales, settings)
    offset = jnp.where(offset <= lower, -jnp.inf, jnp.where(offset >= upper, jnp.inf, offset))
    return settings.move(model.center, offset * model.scales)


def _exploring_point(memory: AutoMemory, settings: Settings) -> Array:
    """A point within the radius, in a direction that moves every variable and never repeats."""
    lengths = memory.region.radius * memory.model.scales
    return settings.scattered(memory.model.center, lengths, memory.proposals)


def _batch_point(memory: AutoMemory, settings: Settings) -> Array:
    """A point to evaluate in parallel with the step: further along it, or around its end.

    The next model will need its gradient at the end of the step. So each lap of n + 1 points has
    one along the step, and then one in each direction in which the gradient is uncertain, with the
    least certain first. Later laps change the sign, and then lie further out.
    """
    model, radius, n = memory.model, memory.region.radius, len(settings.x0)
    lap, place = jnp.divmod(memory.batch_points, n + 1)
    direction = jnp.linalg.eigh(model.gradient_covariance)[1][:, -place]
    direction = jnp.where(direction @ model.gradient > 0, -direction, direction)

    sign, wider = (1 - 2 * (lap % 2)).astype(radius.dtype), 1 + (lap // 2).astype(radius.dtype) / 2
    length = jnp.maximum(jnp.linalg.norm(model.step), radius / 100)
    length = jnp.maximum(length, 10 * shortest_step(memory, settings))
    start, shift = model.step, direction * sign * wider * memory.tuning.batch_spread * length

    # A coordinate that a bound would cut short goes the other way.
    lower, upper = room(model.center, model.scales, settings)
    ahead, back = jnp.clip(start + shift, lower, upper), jnp.clip(start - shift, lower, upper)
    beside = jnp.where(2 * jnp.abs(ahead - start) >= jnp.abs(back - start), ahead, back)
    along = model.step * (memory.tuning.batch_extension * wider) ** sign
    return _point_at(jnp.where(place > 0, beside, along), model, settings)
