"""Which changes of the merit count. None of these levels depends on the units of x or of f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.optimizer.confirm.lines import Anchor
from jaxdfo.kernels.optimizer.method import Settings

# A gain is negligible if it is below both of these shares: of all that the run has gained, and of
# the value itself. Smaller shares restart more searches for the sake of their last digits.
_OF_GAP, _OF_VALUE = 1e-10, 1e-8
# A value that falls towards zero has arrived once it is below a share of the gap, and a share of
# the rise over the variables' sizes. Residuals are accurate down to the square of the rounding
# error, so their sum may be followed much further.
_VANISHED, _VANISHED_SQUARES = (1e-14, 1e-18), (1e-26, 1e-26)
# Variables that have come to rest near zero count as this share of the way that they have come.
_LEAST_SIZE = 1e-4
# At a zero of high order it counts as all of the way, once f is below this share of the gap.
_FAR_BELOW = 1e-50
# Roughness above this share of the gap or of the value is a wall or a step, and is not noise.
_ROUGHEST = 1e-2
# Probes aim at a rise of this many times the negligible gain, the noise, and the rounding of f.
_AIM_OF_GAIN, _AIM_OF_NOISE, _AIM_OF_ROUNDING = 30.0, 50.0, 1e-12


class Levels(NamedTuple):
    """Changes of the merit, in its own units."""

    negligible: Array  # A gain below this is not worth having.
    noise: Array  # The error of one value: stated, due to rounding, or measured by the probes.
    known_noise: Array  # The part of it that needed no measuring.
    aim: Array  # The rise that a probe should show: clear of the noise, yet too small to matter.
    roughest: Array  # The most that can pass for noise.
    near_zero: Array  # A value below this has all but vanished.

    @property
    def visible(self) -> Array:
        """A smaller rise says nothing of the function's shape."""
        return self.aim / 4

    @property
    def notable(self) -> Array:
        """A point that is lower by more than this refutes the claim."""
        return jnp.maximum(10 * self.negligible, 5 * self.noise)


class Seen(NamedTuple):
    """What is known of the merit so far."""

    slopes: Array  # (n,): along each variable, per radius
    bends: Array  # (n,): likewise
    measured_noise: Array
    suspected_noise: Array  # It makes the probes longer, but excuses no gain.


def levels(anchor: Anchor, first_value: Array, seen: Seen, settings: Settings) -> Levels:
    slopes, bends, measured_noise, suspected_noise = seen
    x, size, radius = anchor.point, jnp.abs(anchor.value), settings.radius

    def rises(moves: Array) -> Array:
        return moves / radius * (slopes + bends * moves / radius)

    def rise_over(moves: Array) -> Array:
        return jnp.nansum(rises(moves))

    # After a start on a steep wall, the gain so far is no measure of what is left. The rise over
    # the variables' own sizes, at the curvature that holds here, is one.
    travel = jnp.abs(x - settings.x0)
    # If all the sizes have shrunk to nothing, a share of the way stands in. Only the gentlest
    # variable counts for that, since one that scales the whole function may be tiny and yet matter.
    stand_ins = rises(_LEAST_SIZE * travel)
    gentlest = jnp.nan_to_num(jnp.min(stand_ins, where=stand_ins > 0, initial=jnp.inf), posinf=0)
    depth = jnp.maximum(rise_over(jnp.minimum(travel, jnp.abs(x))), gentlest)
    gap = jnp.abs(first_value - anchor.value)
    is_sum_of_squares = (anchor.merit.linear == 0).all()
    shares = jnp.where(is_sum_of_squares, jnp.array(_VANISHED_SQUARES), jnp.array(_VANISHED))
    vanished = jnp.minimum(shares[0] * gap, shares[1] * depth).astype(x.dtype)
    at_flat_zero = jnp.minimum(_FAR_BELOW * gap, _VANISHED[0] * rise_over(travel))
    vanished = jnp.maximum(vanished, at_flat_zero)
    negligible = jnp.maximum(jnp.minimum(_OF_GAP * gap, _OF_VALUE * size), vanished)
    negligible = jnp.maximum(negligible, rise_over(settings.spacing(x)))

    rounding = settings.epsilon * norm(anchor.pull * anchor.outputs)
    exposure = jnp.where(is_sum_of_squares, norm(anchor.pull), 1)
    stated = settings.noise * (exposure + is_sum_of_squares * settings.noise * len(anchor.pull))
    known = jnp.maximum(rounding, stated)
    roughest = jnp.maximum(_ROUGHEST * jnp.maximum(gap, size), 10 * known)
    noise = jnp.maximum(known, measured_noise)
    aim = jnp.maximum(_AIM_OF_GAIN * negligible, _AIM_OF_NOISE * noise)
    aim = jnp.maximum(aim, 20 * jnp.minimum(suspected_noise, roughest))
    tiny = jnp.finfo(x.dtype).tiny ** 0.8
    aim = jnp.maximum(aim, jnp.maximum(_AIM_OF_ROUNDING * size, tiny))
    near_zero = 100 * shares[0].astype(x.dtype) * jnp.minimum(gap, depth)
    return Levels(negligible, noise, known, aim, roughest, near_zero)
