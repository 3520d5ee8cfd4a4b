"""The default method for many residuals of many variables, whose Jacobian may be sparse.

It is `Auto` with another way to measure the Jacobian:

1. In place of initial points along the axes, evaluate a sketch (`sketch.py`).
2. Put the recovered slopes in the archive as stand-in points, and note each residual's variables.
3. Search as usual. If step after step is mispredicted, as happens when a residual depends on a
   variable that its pattern lacks, go back to 1.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import select
from jaxdfo.kernels.optimizer.auto.archive import Archive, insert
from jaxdfo.kernels.optimizer.auto.memory import AutoMemory
from jaxdfo.kernels.optimizer.auto.method import Auto
from jaxdfo.kernels.optimizer.auto.region import first_region
from jaxdfo.kernels.optimizer.many import sketch as sketches
from jaxdfo.kernels.optimizer.many.sketch import Sketch, SketchStage
from jaxdfo.kernels.optimizer.many.surrogate import Residuals
from jaxdfo.kernels.optimizer.method import Pending, Proposed, Settings
from jaxdfo.kernels.optimizer.status import RunStatus

# In radii. A measured Jacobian enters the archive as points this far along the axes.
_STAND_IN = 1e-2


@dataclasses.dataclass(frozen=True)
class Sketching(Auto):
    surrogate: Residuals = Residuals(sparse=True)  # noqa: RUF009  it is frozen
    sides: int = 0

    def start(self, settings: Settings) -> AutoMemory:
        tiny, serial = jnp.bool_(True), jnp.int32(0)
        first = sketches.planned(settings.x0, settings.radius, tiny, settings, serial)
        return _with_sketch(super().start(settings), first)

    def observe(
        self, memory: AutoMemory, settings: Settings, point: Array, value: Array, outputs: Array
    ) -> AutoMemory:
        sketch, is_tiny = sketches.record(memory.learned.sketch, point, outputs)
        value = jnp.where(is_tiny, jnp.inf, value)
        memory = super().observe(memory, settings, point, value, outputs)
        return _with_sketch(memory, sketch)

    def propose(self, memory: AutoMemory, settings: Settings, pending: Pending) -> Proposed:
        memory = self._advanced(memory, settings, pending)
        sketch = memory.learned.sketch

        def next_point() -> Proposed:
            index = jnp.argmax(sketch.waiting)
            handed = sketch._replace(waiting=sketch.waiting.at[index].set(False))
            # With none left to hand out, the core picks a point in place of this NaN.
            point = jnp.where(sketch.waiting.any(), sketch.points[index], jnp.nan)
            return _with_sketch(memory, handed), point, jnp.int32(RunStatus.RUNNING)

        def usual() -> Proposed:
            return Auto.propose(self, memory, settings, pending)

        return lax.cond(sketch.stage == SketchStage.IDLE, usual, next_point)

    def _advanced(self, memory: AutoMemory, settings: Settings, pending: Pending) -> AutoMemory:
        """Begin a sketch, give it up for the axes, or try to recover the Jacobian from it."""
        learned, tuning = memory.learned, self.tuning
        sketch, tiny = learned.sketch, learned.sketch.stage == SketchStage.TINY
        lost = ~sketch.waiting.any() & ~pending.holds(sketch.points)
        mispredicts = memory.region.poor_steps >= tuning.poor_steps_to_remeasure
        mispredicts &= sketch.stage == SketchStage.IDLE
        imprecise = tiny & (sketches.is_imprecise(sketch) | (lost & ~sketch.back.all()))
        center = jnp.where(memory.proposals == 0, settings.x0, memory.archive.best[0])
        lengths = jnp.where(mispredicts, memory.scaling.scales, sketch.lengths)
        was_on_axes = mispredicts & (sketch.tried == 0)
        lengths = jnp.where(was_on_axes, lengths * memory.region.radius, lengths)
        stays_tiny = mispredicts & (sketch.tried > 0)
        anew = sketches.planned(center, lengths, stays_tiny, settings, memory.proposals)
        sketch = select(mispredicts | imprecise, anew, sketch)
        along_axes = (sketch.stage == SketchStage.AXES) & ~(mispredicts | imprecise)
        sketch = sketch._replace(stage=jnp.where(along_axes & lost, SketchStage.IDLE, sketch.stage))
        # The poor steps were the model's fault, and not the radius's.
        radius = memory.region.radius / tuning.shrink ** (tuning.poor_steps_to_remeasure / 2)
        region = select(mispredicts, first_region(center, radius), memory.region)
        trial = memory.trial._replace(active=memory.trial.active & ~mispredicts)
        memory = _with_sketch(memory._replace(region=region, trial=trial), sketch)
        widened = _widened_by_axes(learned.pattern, sketch, memory.archive, along_axes & lost)
        memory = memory._replace(learned=memory.learned._replace(pattern=widened))
        due = tiny & ~imprecise & sketches.is_due(sketch, learned.pattern, tuning)
        return lax.cond(due, lambda: self._recovered(memory, settings), lambda: memory)

    def _recovered(self, memory: AutoMemory, settings: Settings) -> AutoMemory:
        """End the sketch if the steps so far determine every row of the Jacobian."""
        learned, tuning = memory.learned, self.tuning
        sketch = learned.sketch._replace(tried=learned.sketch.back[2:].sum(dtype=jnp.int32))
        slopes, passed = sketches.recovered(sketch, learned.pattern, settings, tuning)
        base, lowest = sketch.points[0], memory.archive.best[1]
        reach = _STAND_IN * memory.region.radius

        def stand_in(axis: Array, archive: Archive) -> Archive:
            outputs = sketch.outputs[0] + reach * slopes[:, axis]
            # It was never evaluated, so it must not become the best point.
            value = lowest * (1 + 1e-6) + jnp.abs(learned.merit.value(outputs) - lowest)
            point = base.at[axis].add(reach * sketch.lengths[axis])
            radii = memory.scaling.scales * memory.region.radius
            return insert(archive, point, value, outputs, radii, 0 * value)

        archive = lax.fori_loop(0, passed * len(base), stand_in, memory.archive)
        idle = sketch._replace(stage=jnp.int32(SketchStage.IDLE))
        ended = learned._replace(origin=base, pattern=learned.pattern | (slopes != 0), sketch=idle)
        learned = select(passed, ended, learned._replace(sketch=sketch))
        return memory._replace(archive=archive, learned=learned)


def _with_sketch(memory: AutoMemory, sketch: Sketch) -> AutoMemory:
    return memory._replace(learned=memory.learned._replace(sketch=sketch))


def _widened_by_axes(pattern: Array, sketch: Sketch, archive: Archive, ended: Array) -> Array:
    """An output depends on each variable whose move changed it, or whose run failed."""
    center = archive.outputs[jnp.argmax((archive.points == sketch.points[0]).all(axis=1))]
    return pattern | (ended & (sketch.outputs[2:] != center).T)
