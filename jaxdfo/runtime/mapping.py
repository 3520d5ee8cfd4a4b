"""What the caller's `vmap` does to a solve."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdfo.runtime import machine
from jaxdfo.runtime.precision import is_traced


def solve_in_turn(solve: Callable, *arguments: Any) -> Any:
    """`solve(*arguments)`, which a CPU maps by a loop.

    Batched LAPACK calls that run side by side can deadlock JAX's thread pool. In a loop, too, no
    problem waits for the slowest.
    """
    if not (is_traced(arguments) and machine.on_cpu()):
        return solve(*arguments)
    return jax.custom_batching.sequential_vmap(solve)(*jax.lax.stop_gradient(arguments))
