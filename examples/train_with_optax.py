"""Train with Optax on a loss whose derivative is zero wherever it exists.

A controller has 200 gains, of which only five reach the plant, and nobody knows which. They are
stored in steps of 0.01, so `jax.grad` sees a staircase. Forty values per step find the slope.
It needs the `optax` extra.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxdfo

WIRED = jnp.array([3, 41, 97, 150, 188])
IDEAL = jnp.array([1.0, -0.5, 2.0, 0.8, -1.5])


def loss(gains: Array) -> Array:
    stored = jnp.round(100 * gains[WIRED]) / 100
    return jnp.sum(jnp.log(jnp.cosh(stored - IDEAL)))


# The radius spans several steps of the staircase.
value_and_grad = jaxdfo.value_and_grad(loss, samples=40, radius=0.05)
optimiser = optax.sgd(0.3)


@jax.jit
def step(gains: Array, state: Any, key: Array) -> tuple[Any, Any, Array]:
    value, gradient = value_and_grad(gains, key)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(gains, updates), state, value


def main() -> None:
    gains = jnp.zeros(200)
    state = optimiser.init(gains)
    print(f"Largest entry of jax.grad: {jnp.abs(jax.grad(loss)(gains)).max():g}")
    for number, key in enumerate(jax.random.split(jax.random.key(0), 31)):
        gains, state, value = step(gains, state, key)
        if number % 10 == 0:
            print(f"step {number:2}: loss {value:.5f}")
    print("Gains that moved:", jnp.flatnonzero(jnp.abs(gains) > 0.2))


if __name__ == "__main__":
    main()
