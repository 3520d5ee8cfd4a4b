"""The merit of several outputs.

    merit(y) = linear·y + Σ ρᵢ/2·dist(yᵢ + λᵢ/ρᵢ, [lowᵢ, highᵢ])² − λᵢ²/(2ρᵢ)

With bounds of zero, ρ = 1 and λ = 0, that is half a sum of squares. With the value as the linear
part it is an augmented Lagrangian, which is nowhere above the value at a feasible point. So a
feasible point whose value is a local minimum of the merit is a local solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import or_one


class Merit(NamedTuple):
    linear: Array
    low: Array
    high: Array
    stiffness: Array  # ρ
    multipliers: Array  # λ

    def pressed(self, outputs: Array) -> tuple[Array, Array]:
        """Which outputs the penalty acts on, and how far past that bound they are."""
        shifted = outputs + self.multipliers / or_one(self.stiffness)
        bound = jnp.clip(shifted, self.low, self.high)
        return (shifted != bound) | (self.low == self.high), outputs - bound

    def value(self, outputs: Array) -> Array:
        active, excess = self.pressed(outputs)
        idle = -(self.multipliers**2) / (2 * or_one(self.stiffness))
        penalties = excess * (self.multipliers + self.stiffness * excess / 2)
        penalties = jnp.where(active, penalties, idle)
        return outputs @ self.linear + penalties.sum(axis=-1)

    def forces(self, outputs: Array) -> Array:
        """The penalty's derivative, which is also the next estimate of the multipliers."""
        active, excess = self.pressed(outputs)
        return jnp.where(active, self.multipliers + self.stiffness * excess, 0)

    def derivatives(self, outputs: Array, jacobian: Array) -> tuple[Array, Array]:
        """Along outputs that are linear."""
        stiffness = self.stiffness * self.pressed(outputs)[0]
        return (self.linear + self.forces(outputs)) @ jacobian, (jacobian.T * stiffness) @ jacobian
