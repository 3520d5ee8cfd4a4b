"""What the optimiser's core asks of a method, and what it gives one."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import norm


class RunStatus(enum.IntEnum):
    """Why a run stopped. Users see these numbers, so they never change."""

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


class OutputFacts(NamedTuple):
    """What the user has said of each of the m outputs. The methods take NumPy arrays too."""

    low: Any  # (m,): where it should lie, which is zero for a residual
    high: Any
    tolerance: Any  # (m,): a violation that still counts as feasible
    linear: Any  # (m,): it is known to be linear,
    slopes: Any  # (m, n): with this gradient
    pattern: Any  # (m, n): variables that it is said to depend on

    def violations(self, outputs: Any) -> Any:
        return abs(outputs - outputs.clip(self.low, self.high))

    def worst(self, outputs: Any) -> Any:
        return self.violations(outputs).max(axis=-1)

    def excess(self, outputs: Any) -> Any:
        """The largest violation, or zero if each is within its tolerance."""
        return self.worst(outputs) * (self.violations(outputs) > self.tolerance).any(axis=-1)


class Settings(NamedTuple):
    """A run's options. All are arrays, so that new values need no new compilation."""

    x0: Array  # (n,), within the bounds
    lower: Array  # (n,), infinite where there is no limit
    upper: Array
    radius: Array  # (n,), above zero
    min_radius: Array  # in the units of the largest radius; NaN for the method's default
    gtol: Array  # NaN for the method's default
    ftol: Array  # likewise
    target: Array
    noise: Array  # the standard deviation of one value
    epsilon: Array  # the relative rounding error of the function's arguments and values
    single: Array  # (n,), the variables that the function receives in float32
    sparsity: Array  # (n, n), symmetric: the pairs that are said to interact
    has_sparsity: Array
    outputs: OutputFacts

    def representable(self, point: Array) -> Array:
        """As the function will receive it: within the bounds, and rounded to its dtype."""
        rounded = lax.reduce_precision(point, exponent_bits=8, mantissa_bits=23)
        return jnp.clip(jnp.where(self.single, rounded, point), self.lower, self.upper)

    def move(self, point: Array, step: Array) -> Array:
        """point + step, exactly on any bound that the step reaches."""
        moved = jnp.where(step >= self.upper - point, self.upper, point + step)
        moved = jnp.where(step <= self.lower - point, self.lower, moved)
        return self.representable(moved)

    def scattered(self, center: Array, lengths: Array, serial: Array) -> Array:
        """Up to `lengths` from the centre, within the bounds. `serial` picks the way."""
        n = len(center)
        bits = serial.astype(jnp.uint32) * n + jnp.arange(1, n + 1, dtype=jnp.uint32)
        for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        draws = (bits >> 8).astype(center.dtype) / 2**23 - 1  # uniform on [-1, 1)
        above, below = self.upper - center, center - self.lower
        lengths = lengths / jnp.maximum(norm(draws), 1)
        cramped = jnp.minimum(above, below) < lengths / 2
        upward = jnp.where(cramped, above >= below, draws >= 0)
        reach = jnp.where(upward, jnp.minimum(lengths, above), -jnp.minimum(lengths, below))
        return self.move(center, jnp.abs(draws) * reach)


class Pending(NamedTuple):
    """Points that have been handed out, and whose values have not come back."""

    points: Array  # (slots, n)
    mask: Array

    def holds(self, points: Array) -> Array:
        """This point, or any of these rows."""
        return (self.mask & (self.points == points[..., None, :]).all(axis=-1)).any()


class Report(NamedTuple):
    """What a method believes about the function, in the user's coordinates."""

    center: Array
    value: Array
    gradient: Array
    hessian: Array
    interactions: Array  # (n, n), symmetric
    jacobian: Any = None  # of residuals


class Method(Protocol):
    """The part of the optimiser that fits models and chooses steps.

    It is a frozen dataclass, static under `jit`. Its `memory` is any pytree of arrays. The core
    hands out x0 and `sides` points along each axis first, and owns the budget and the target.
    """

    @property
    def sides(self) -> int: ...

    def default_radius(self, x0: Array, lower: Array, upper: Array) -> Array:
        """One radius per variable."""

    def start(self, settings: Settings) -> Any:
        """An empty memory."""

    def with_room(self, memory: Any, evaluations: int) -> Any:
        """The memory, with larger arrays if it needs them for that many evaluations in all."""

    def observe(
        self, memory: Any, settings: Settings, point: Array, value: Array, outputs: Array
    ) -> Any:
        """Take in any evaluation, asked for or not, in any order. A failed one has value +inf."""

    def propose(
        self, memory: Any, settings: Settings, pending: Pending
    ) -> tuple[Any, Array, Array]:
        """The new memory, one more point to evaluate, and RUNNING or a reason to stop."""

    def report(self, memory: Any, settings: Settings) -> Report:
        """The latest model. It must be cheap, and work on an empty memory."""


def first_status(reasons: dict[RunStatus, Array]) -> Array:
    """The first status whose condition holds, or RUNNING."""
    status = jnp.int32(RunStatus.RUNNING)
    for reason, holds in reversed(reasons.items()):
        status = jnp.where(holds, jnp.int32(reason), status)
    return status
