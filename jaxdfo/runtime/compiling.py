"""`jax.jit`, with the compiler settings that suit many small operations on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdfo.runtime import machine
from jaxdfo.runtime.precision import is_traced

# Together they compile our loops in two thirds of the time, and run them a little faster.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if machine.on_cpu() else ():
        try:
            jax.jit(abs).lower(np.float32(0)).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(function: Callable, static: int = 0) -> Callable:
    """Jit a function whose first `static` arguments are static.

    Call it inside `Precision.scope`: only the outermost jit of a program may choose options.
    """
    jit = functools.partial(jax.jit, function, static_argnums=tuple(range(static)))
    nested, outermost = jit(), functools.cache(lambda: jit(compiler_options=_options()))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if is_traced(arguments) else outermost())(*arguments)

    return call
