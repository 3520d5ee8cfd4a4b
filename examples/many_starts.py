"""Find all four minima of Himmelblau's function, by mapping `minimize` over a grid of starts."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdfo


def himmelblau(x: jax.Array) -> jax.Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def descend(x0: jax.Array) -> jaxdfo.Result:
    return jaxdfo.minimize(himmelblau, x0, method="frobenius", history=False)


side = jnp.linspace(-5, 5, 16)
starts = jnp.stack(jnp.meshgrid(side, side), axis=-1).reshape(-1, 2)
results = jax.vmap(descend)(starts)

print(results.message)
found = np.asarray(results.x)[np.asarray(results.fun) < 1e-6].round(2)
for (x, y), count in zip(*np.unique(found, axis=0, return_counts=True), strict=True):
    print(f"({x:5.2f}, {y:5.2f}) from {count} starts")
