"""The two cones of the interior-point method, and their Newton equations.

Both state the primal constraint |u| ≤ h and the dual constraint |g| ≤ t. `Pairs` states them entry
by entry, as two non-negative variables with their slacks. `Cone` states them in the 2-norm, as a
second-order cone. We call u the value, h its cap, g the slope and t its price.

A value is `bounded` if its cap is fixed, as that of the residual is by a ball or a box. Otherwise
its price is fixed, as that of x is in ‖x‖₁. With u ≥ 0, the second variable of each pair is not
`live`: it stays at zero, and its slack may have either sign.

Linearised, complementarity gives du = offset + (diagonal + sign·vvᵀ)·dg. A Newton direction has the
same type as the point that it moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one


def _central(size: Array, unit: Array) -> tuple[Array, Array]:
    """The h with h² - size² = 2·unit·h, as h + size and h - size, without cancellation."""
    head = unit + jnp.sqrt(unit**2 + size**2)
    return head + size, 2 * unit * head / (head + size)


class Pairs(NamedTuple):
    primal: Array  # (2, m): (h + u) / 2 and (h - u) / 2
    slack: Array  # (2, m): t - g and t + g

    @classmethod
    def priced(cls, v: Array, step: float, mu: Array) -> "Pairs":
        """A central point for a price of 1: every product is mu, and u + step·g is near v."""
        excess = jnp.abs(v) - step
        root = jnp.sqrt(excess**2 + 4 * step * mu)
        small = jnp.where(excess > 0, 2 * mu / (root + excess), (root - excess) / (2 * step))
        small = jnp.minimum(small, 1)
        return cls._sided(v, small, 2 - small, mu)

    @classmethod
    def nonnegative(cls, v: Array, step: float, mu: Array) -> "Pairs":
        """As `priced`, for u ≥ 0, where only the first of each pair is live."""
        excess = v - step
        root = jnp.sqrt(excess**2 + 4 * step * mu)
        slack = jnp.where(excess > 0, 2 * mu / (root + excess), (root - excess) / (2 * step))
        return cls(jnp.stack([mu / slack, jnp.zeros_like(v)]), jnp.stack([slack, 2 - slack]))

    @classmethod
    def capped(cls, g: Array, cap: Array, mu: Array) -> "Pairs":
        """A central point for a fixed cap: every product is mu, and the slope is g."""
        large, small = _central(jnp.abs(g), mu / cap)
        return cls._sided(g, small, large, mu)

    @classmethod
    def _sided(cls, sign: Array, small: Array, large: Array, mu: Array) -> "Pairs":
        slack = jnp.where(sign > 0, jnp.stack([small, large]), jnp.stack([large, small]))
        return cls(mu / slack, slack)

    @property
    def value(self) -> Array:
        return self.primal[0] - self.primal[1]

    @property
    def slope(self) -> Array:
        return (self.slack[1] - self.slack[0]) / 2

    @property
    def _ratios(self) -> Array:
        return self.primal / or_one(self.slack)

    def diagonal(self, bounded: Array) -> Array:
        """The derivative of u with respect to g, along the central path."""
        up, down = self._ratios
        return jnp.where(bounded, 4 * up * down / (up + down), up + down)

    def centring(self, mu: Array, trial: "Pairs", live: Array | bool) -> Array:
        """The primal move that alone brings the products to mu, with Mehrotra's second-order term.

        That term comes from `trial`, which is the predictor's direction.
        """
        return jnp.where(live, (mu - trial.primal * trial.slack) / self.slack - self.primal, 0)

    def offset(self, centring: Array, bounded: Array) -> Array:
        """The change of u if g does not change."""
        up, down = self._ratios
        shared = 2 * (centring[0] * down - centring[1] * up) / (up + down)
        return jnp.where(bounded, shared, centring[0] - centring[1])

    def direction(self, centring: Array, dg: Array, bounded: Array) -> "Pairs":
        """The whole Newton direction, once the change of g is known."""
        up, down = ratios = self._ratios
        total = centring[0] + centring[1]
        capped = jnp.stack([total - 2 * down * dg, total + 2 * up * dg]) / (up + down)
        slack = jnp.where(bounded, capped, jnp.stack([-dg, dg]))
        return Pairs(centring - ratios * slack, slack)

    def inverse_step(self, move: "Pairs", live: Array | bool) -> Array:
        """One over the longest primal and dual steps that stay inside."""
        inverse_steps = jnp.where(live, -jnp.stack(move) / jnp.stack(self), 0)
        return jnp.max(inverse_steps, axis=(1, 2), initial=0)


def _join(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _lorentz_norm(v: Array) -> Array:
    """√(v₀² - ‖v₁‖²): zero on the cone's surface."""
    length = norm(v[1:])
    return jnp.sqrt((v[0] - length) * (v[0] + length))


def _boost(w: Array, v: Array) -> Array:
    """Apply to v the hyperbolic rotation that takes the cone's axis to w, of Lorentz norm 1."""
    along = _dot(w[1:], v[1:])
    return _join(w[0] * v[0] + along, v[1:] + (v[0] + along / (1 + w[0])) * w[1:])


def _mirror(v: Array) -> Array:
    return _join(v[0], -v[1:])


class ConeScaling(NamedTuple):
    """The Nesterov–Todd scaling, size·boost(axis). Its methods match those of `Pairs`.

    It maps the slack to `middle`, and `middle` to the primal variable.
    """

    size: Array
    axis: Array
    middle: Array

    def rank_one(self, bounded: bool) -> tuple[Array, float]:
        """The vector v and the sign of the rank-one term. The diagonal is size²."""
        tail = self.size * 2**0.5 * self.axis[1:]
        return (tail / jnp.sqrt(2 * self.axis[0] ** 2 - 1), -1.0) if bounded else (tail, 1.0)

    def centring(self, mu: Array, trial: "Cone") -> Array:
        primal, slack = _boost(_mirror(self.axis), trial.primal), _boost(self.axis, trial.slack)
        head, tail = mu - _dot(primal, slack), -(primal[0] * slack[1:] + slack[0] * primal[1:])
        middle = self.middle
        first = (middle[0] * head - _dot(middle[1:], tail)) / _lorentz_norm(middle) ** 2
        quotient = _join(first, (tail - first * middle[1:]) / middle[0])
        return self.size * _boost(self.axis, quotient - middle)

    def offset(self, centring: Array, bounded: bool) -> Array:
        head, tail = self.axis[0], self.axis[1:]
        return centring[1:] - bounded * 2 * head * centring[0] / (2 * head**2 - 1) * tail

    def direction(self, centring: Array, dg: Array, bounded: bool) -> "Cone":
        head, along = self.axis[0], _dot(self.axis[1:], dg)
        vector, sign = self.rank_one(bounded)
        du = self.offset(centring, bounded) + self.size**2 * dg + sign * _dot(vector, dg) * vector
        dh, dt = centring[0] + 2 * self.size**2 * head * along, jnp.zeros_like(head)
        if bounded:
            dh, dt = dt, dh / (self.size**2 * (2 * head**2 - 1))
        return Cone(_join(dh, du), _join(dt, -dg))


class Cone(NamedTuple):
    primal: Array  # (p + 1,): (h, u)
    slack: Array  # (p + 1,): (t, -g)

    @classmethod
    def centred(cls, u: Array, g: Array, mu: Array, level: Array, bounded: bool) -> "Cone":
        """A central point with product mu. If `bounded`, it keeps g, and `level` is the cap.

        Otherwise it keeps u, and `level` is the price.
        """
        kept = -g if bounded else u
        large, small = _central(norm(kept), mu / (2 * level))
        known = _join((large + small) / 2, kept)
        other = level * _mirror(known) / known[0]
        return cls(other, known) if bounded else cls(known, other)

    @property
    def value(self) -> Array:
        return self.primal[1:]

    @property
    def slope(self) -> Array:
        return -self.slack[1:]

    def scaling(self) -> ConeScaling:
        primal_norm, slack_norm = _lorentz_norm(self.primal), _lorentz_norm(self.slack)
        primal, slack = self.primal / primal_norm, self.slack / slack_norm
        axis = (primal + _mirror(slack)) / jnp.sqrt(2 + 2 * _dot(primal, slack))
        size = jnp.sqrt(primal_norm / slack_norm)
        return ConeScaling(size, axis, size * _boost(axis, self.slack))

    def inverse_step(self, move: "Cone") -> Array:
        """One over the longest primal and dual steps that stay inside."""

        def seen_from_axis(v: Array, d: Array) -> Array:
            size = _lorentz_norm(v)
            turned = _boost(_mirror(v) / size, d) / size
            return norm(turned[1:]) - turned[0]

        return jax.vmap(seen_from_axis)(jnp.stack(self), jnp.stack(move))
