"""When the run may stop, and what it may then claim. No test depends on the units of x or f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.optimizer.auto import archive, plateau, probes
from jaxdfo.kernels.optimizer.auto.memory import AutoMemory, noise_level, stated_noise, travelled
from jaxdfo.kernels.optimizer.auto.model import room
from jaxdfo.kernels.optimizer.auto.probes import Slack
from jaxdfo.kernels.optimizer.method import RunStatus, Settings, first_status


class Assessment(NamedTuple):
    quiet: Array  # the steps have nothing more to offer
    at_floor: Array  # no merit can be much lower, so no check is needed
    slack: Slack  # for a new check
    unfinished: Array  # the last check needs another round
    strayed: Array  # it has passed, but on a plateau whose edge is yet to be searched
    visits: Array  # checks that have passed here in a row
    final: Array  # the probes have nothing more to offer either
    status: Array  # if quiet and final: why the run stops, or RUNNING if it should start afresh
    roughness: Array  # the noise that it should then allow for


def shortest_step(memory: AutoMemory, settings: Settings) -> Array:
    """The user's limit or the default, but never so short that no variable could move."""
    center, scales = memory.outlook.center, memory.frame.scales
    stated = settings.min_radius / jnp.maximum(settings.radius, scales).max()
    default = memory.tuning.shortest_step * travelled(memory, settings)
    spacing = settings.epsilon * jnp.min(jnp.abs(center) / scales) / 2
    return jnp.maximum(jnp.where(jnp.isnan(stated), default, stated), spacing)


def is_noisy(memory: AutoMemory, settings: Settings) -> Array:
    return (settings.noise > 0) | (memory.roughness > 0)


def _is_level(memory: AutoMemory, settings: Settings) -> Array:
    """Whether the model's gradient, less what the bounds hold back, is within a stated `gtol`.

    It does not count if the model curves downward enough to gain more than such a slope would.
    """
    outlook = memory.outlook
    lower, upper = room(outlook.center, outlook.scales, settings)
    held = jnp.where(outlook.gradient > 0, lower, upper) == 0
    gentle = norm(jnp.where(held, 0, outlook.gradient / outlook.scales)) <= settings.gtol
    return gentle & (outlook.decrease <= 2 * settings.gtol * norm(outlook.step * outlook.scales))


def _tolerances(memory: AutoMemory, settings: Settings) -> tuple[Array, Array]:
    """By default: the least decrease that is worth a step, and the gain that a check rules out."""
    outlook, tuning, lowest = memory.outlook, memory.tuning, memory.archive.best[1]
    curvatures, length = jnp.abs(jnp.diag(outlook.hessian)), travelled(memory, settings)
    depth = archive.typical(length * (jnp.abs(outlook.gradient) + length * curvatures))
    # A start on a steep wall makes the gain so far no measure of what is left.
    gap = jnp.fmin(jnp.abs(memory.first - lowest), tuning.local_gap * depth)
    worthwhile = jnp.minimum(tuning.share_of_gap * gap, tuning.share_of_value * jnp.abs(lowest))
    # A sum of squares stays accurate down to the square of the rounding error.
    zero = gap * tuning.vanished ** (2 if memory.surrogate.floor == 0 else 1)
    vanished = jnp.abs(lowest) <= zero
    worthwhile = jnp.where(vanished, zero / 100, worthwhile)
    ruled_out = tuning.margin * jnp.where(vanished, 10, 1) * worthwhile
    spacings = settings.epsilon * jnp.abs(outlook.center) / outlook.scales
    # What rounding x does to the value. A curvature far below the largest is only a guess.
    graininess = (curvatures * (curvatures > 1e-6 * curvatures.max())) @ spacings**2 / 8
    least = depth * tuning.shortest_step ** (3 if memory.surrogate.floor == 0 else 2)
    worthwhile = jnp.maximum(worthwhile, jnp.maximum(graininess / 10, least / tuning.margin))
    return worthwhile, jnp.maximum(ruled_out, jnp.maximum(graininess, tuning.margin * least))


def _promise(memory: AutoMemory, settings: Settings) -> tuple[Array, Array]:
    """The decrease that the model expects, and whether nothing cut its step short."""
    outlook, region = memory.outlook, memory.region
    weary = memory.idle > memory.tuning.noisy_patience * len(settings.x0) + 10
    inside = (norm(outlook.step) < 0.9 * region.radius) | (region.radius >= 1)
    return jnp.where(weary, outlook.gain, outlook.decrease), inside & ~region.blocked


def judge(memory: AutoMemory, settings: Settings) -> Assessment:
    tuning, outlook, check = memory.tuning, memory.outlook, memory.probes
    lowest, noise = memory.archive.best[1], noise_level(memory, settings)
    shortest = shortest_step(memory, settings)
    (worthwhile, strict), (decrease, unhindered) = (
        part(memory, settings) for part in (_tolerances, _promise)
    )
    rounding = jnp.maximum(2 * settings.epsilon * jnp.abs(outlook.value), memory.quantum / 5)
    worthwhile = jnp.maximum(worthwhile, jnp.maximum(tuning.below_noise * noise, rounding))
    short = unhindered & (norm(outlook.step) <= shortest)
    content = (_is_level(memory, settings) | (short & (settings.min_radius > 0))) & outlook.sound
    short &= decrease <= jnp.maximum(strict, noise)  # or the probes would only find that decrease
    enough = jnp.fmax(worthwhile, settings.ftol / tuning.margin)
    # In a flat valley every step ends on the edge of the region. The probes will tell if it is one.
    # There the model's promises may be mere rounding, while step after step changes nothing.
    level = jnp.sum(memory.archive.values <= lowest + worthwhile) >= tuning.level_steps
    barren = level & (memory.trial.lowest <= lowest + worthwhile) & ~is_noisy(memory, settings)
    futile = ((decrease <= worthwhile / 10) | barren) & ~memory.region.blocked
    arrived = content | short | futile | (unhindered & (decrease <= enough))

    strict = jnp.maximum(strict, noise)
    allowed = jnp.fmax(jnp.where(content, 4 * decrease, 0), settings.ftol / 10)
    known = noise_level(memory._replace(roughness=0 * noise), settings)
    slack = Slack(noise, known, strict, jnp.maximum(strict, allowed))

    surrogate, seen = memory.surrogate, memory.archive
    attained, hopeless = surrogate.attained(memory.weights, seen, settings, slack.allowed, tuning)
    # The last step to a feasible point may be too short to change the merit.
    arrived &= attained | hopeless | (short & (norm(memory.trial.step) <= shortest))
    at_floor = lowest - surrogate.floor <= jnp.fmax(jnp.maximum(strict, 3 * noise), settings.ftol)

    # A check counts only if nothing much lower has turned up, and if it was strict enough.
    overlooked = jnp.maximum(2 * tuning.fall * noise, check.slack.max())
    checked = (check.value - lowest <= overlooked) & (check.slack.max() <= 30 * slack.allowed)
    current = checked | (check.lowest == lowest)
    success, failed = (
        probes.passed(check, slack, tuning).all(),
        probes.have_failed(check, slack, tuning),
    )
    measured = probes.roughness(check, slack, tuning)
    rough = current & (measured > 0) & (measured < jnp.abs(memory.first - lowest) / 100)
    unfinished = current & ~(success | failed | rough)
    strayed = checked & success & plateau.is_unsearched(check, settings, tuning)

    least_radius = jnp.maximum(shortest, current * check.lengths.min() / 10)
    idle = memory.idle > tuning.patience * len(settings.x0) + 50
    stuck = (memory.region.radius <= least_radius) | idle | ~outlook.sound
    # A run that has fallen far further since it measured noise was mistaken about that.
    outgrown = (memory.roughness > 0) & (lowest < memory.stall - 1e4 * noise)
    progressed = lowest < memory.stall - 100 * strict
    limited = noise >= slack.allowed / 10
    # If the model had the axes very wrong, or its promises still fail, they may miss a valley.
    believed = (arrived | limited | (check.rounds == 1)) & (check.lengths >= check.shortest).all()
    adrift = surrogate.is_adrift(memory.weights, seen, settings, slack.allowed, tuning)
    confirmed = success & attained & believed & jnp.logical_not(adrift)
    again = ((~confirmed | outgrown) & progressed) | (rough & (measured > 3 * memory.roughness))
    coarse = (settings.epsilon > 1e-10) | (jnp.maximum(memory.roughness, memory.quantum) > 0)
    reasons = {
        RunStatus.STALLED: ~confirmed & ~at_floor,
        RunStatus.NOISE: limited & (stated_noise(memory, settings) >= noise) & (noise > 0),
        RunStatus.PRECISION: coarse & (limited | (allowed <= strict)),
        RunStatus.CONVERGED: success | at_floor,
    }
    visits = jnp.where(success & (check.value - lowest <= 3 * slack.allowed), check.visits + 1, 0)
    unsure = limited & is_noisy(memory, settings) & (visits < tuning.noisy_checks)
    return Assessment(
        arrived | stuck | at_floor | (unfinished & checked),
        at_floor,
        slack,
        unfinished,
        strayed,
        visits,
        at_floor | jnp.where(success, checked & ~unsure & ~strayed, current & ~unfinished),
        jnp.where(again & ~at_floor, jnp.int32(RunStatus.RUNNING), first_status(reasons)),
        jnp.where(rough, measured, jnp.where(outgrown, 0, memory.roughness)),
    )
