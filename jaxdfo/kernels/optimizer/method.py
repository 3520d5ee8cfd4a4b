"""What the optimiser's core asks of a method, and what it gives one."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import norm
from jaxdfo.kernels.optimizer.merit import Merit

# A constraint is met to within this share of what it changes by over the variables' sizes,
_FEASIBLE = 1e-10
# and to no closer than this many roundings of the variables and of its limits.
FEASIBLE_ROUNDINGS = 16.0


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
    xtol: Array  # likewise
    target: Array
    noise: Array  # the standard deviation of one value
    epsilon: Array  # the relative rounding error of the function's arguments and values
    single: Array  # (n,), the variables that the function receives in float32
    grid: Array  # (n,): zero, or for a variable that is a logarithm, the spacing of its values
    sparsity: Array  # (n, n), symmetric: the pairs that are said to interact
    has_sparsity: Array
    outputs: OutputFacts

    @property
    def is_logarithmic(self) -> Array:
        return self.grid > 0

    def sizes(self, point: Array) -> Array:
        """The move that changes each variable by about its own value."""
        return jnp.where(self.is_logarithmic, 1, jnp.abs(point))

    def spacing(self, point: Array) -> Array:
        """The least move of each variable that the function can be relied on to notice."""
        near_zero = jnp.finfo(point.dtype).eps ** 1.5 * self.radius
        rounding = self.epsilon * jnp.maximum(jnp.abs(point), self.is_logarithmic)
        return jnp.maximum(jnp.maximum(rounding, self.grid), near_zero)

    def forgiven(self, value: Array) -> Array:
        """The gain that `ftol` gives up: both as it stands and, as in SciPy, relative to f."""
        return self.ftol * jnp.minimum(jnp.abs(value), 1)

    def feasibility(self, point: Array, jacobian: Array) -> Array:
        """(m,): the violation that counts as none, for constraints with these slopes at the point.

        A variable's size is its value, or the way that it has come if that is less, as it is far
        from the origin. So neither a constraint's units nor the form of its limit matters.
        """
        travel = jnp.abs(point - self.x0)
        sizes = jnp.minimum(travel, jnp.maximum(self.sizes(point), travel / 1000))
        moves = _FEASIBLE * sizes + FEASIBLE_ROUNDINGS * self.spacing(point)
        return self.outputs.tolerance + jnp.nan_to_num(jnp.abs(jacobian) @ moves, posinf=0)

    def representable(self, point: Array) -> Array:
        """As the function will receive it: within the bounds, and rounded to its dtype or grid."""
        rounded = lax.reduce_precision(point, exponent_bits=8, mantissa_bits=23)
        on_grid = jnp.round(point / jnp.where(self.is_logarithmic, self.grid, 1)) * self.grid
        point = jnp.where(self.is_logarithmic, on_grid, jnp.where(self.single, rounded, point))
        return jnp.clip(point, self.lower, self.upper)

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
    multipliers: Any = None  # of constraints


class Claim(NamedTuple):
    """Where a search has ended, and what it believes of the merit there, in the user's units."""

    point: Array
    outputs: Array  # (m,), as they were evaluated
    merit: Merit
    first: Array  # the first value of the run
    gradient: Array
    hessian: Array
    jacobian: Array  # (m, n)
    noise: Array  # that nobody stated


# A method's new memory, one more point to evaluate, and RUNNING or a reason to stop.
Proposed = tuple[Any, Array, Array]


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

    def propose(self, memory: Any, settings: Settings, pending: Pending) -> Proposed:
        """The next point, given those that are still out."""

    def report(self, memory: Any, settings: Settings) -> Report:
        """The latest model. It must be cheap, and work on an empty memory."""


@runtime_checkable
class ConfirmedMethod(Method, Protocol):
    """A method whose search ends as UNCONFIRMED, and leaves the verdict to the confirmation."""

    @property
    def fits_residuals(self) -> bool: ...

    def claim(self, memory: Any, settings: Settings) -> Claim:
        """The best point so far. It must be cheap, and work on an empty memory."""

    def restarted(self, memory: Any, settings: Settings, noise: Array) -> Any:
        """A memory of the same shapes for a new search, which allows for this much noise."""

    def resumed(self, memory: Any) -> Any:
        """The memory with which a search that had ended goes on."""
