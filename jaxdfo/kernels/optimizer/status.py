"""Why a run stopped, and what its confirmation found amiss."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class RunStatus(enum.IntEnum):
    """Why a run stopped. Users see these numbers, so they never change."""

    UNCONFIRMED = -2  # The search has ended. Users never see this: the confirmation follows.
    RUNNING = -1
    CONVERGED = 0
    SMALL_GRADIENT = 1
    SMALL_RADIUS = 2
    TARGET = 3
    NOISE = 4
    PRECISION = 5
    BUDGET = 6
    CALLBACK = 7
    STALLED = 8
    UNBOUNDED = 9
    FAILED_START = 10
    INFEASIBLE = 11


class Doubt(enum.IntEnum):
    """What the confirmation found amiss along a variable. Users see these numbers too."""

    NONE = 0
    FLAT = 1  # The function is level, on a plateau or everywhere.
    ROUGH = 2  # It has a kink or a jump, or it fails.
    IDLE = 3  # The variable has no effect, which does not spoil a minimum in the others.
    UNDETERMINED = 4  # The residuals' Jacobian is singular.
    UNSTEADY = 5  # That Jacobian depends on the step, so it gives no standard errors.


def first_status(reasons: dict[RunStatus, Array], otherwise: Any = RunStatus.RUNNING) -> Array:
    """The first status whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for reason, holds in reversed(reasons.items()):
        status = jnp.where(holds, jnp.int32(reason), status)
    return status
