"""The trust-region subproblem, as a public function."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdfo.kernels.optimizer.subproblem import ball_step
from jaxdfo.runtime import checks
from jaxdfo.runtime.batch import Batched, batch_shape
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.precision import Precision, is_traced, real_array


def trust_region_step(gradient: Any, hessian: Any, radius: Any) -> Any:
    """The global minimiser s of

        g·s + ½ sᵀHs  subject to  ‖s‖₂ ≤ radius,

    whether H is definite, indefinite or singular. Leading axes are batch axes. A problem that
    holds NaN or infinity gets a step of NaN.

    Args:
        gradient: Shape (..., n).
        hessian: Shape (..., n, n). Only its symmetric part matters.
        radius: Shape (...), zero or more.

    >>> trust_region_step([2.0, 0.0], [[1.0, 0.0], [0.0, 1.0]], [1.0, 5.0]) + 0
    array([[-1.,  0.],
           [-2.,  0.]])
    """
    gradient, hessian = real_array("gradient", gradient), real_array("hessian", hessian)
    radius = real_array("radius", radius)
    checks.at_least_axes("gradient", gradient, 1, "(..., n)")
    n = gradient.shape[-1]
    if n == 0:
        raise ValueError(f"gradient has shape {gradient.shape}: give at least one variable")
    if hessian.shape[-2:] != (n, n):
        raise ValueError(f"hessian has shape {hessian.shape}: it must end in ({n}, {n})")
    for extreme in () if is_traced(radius) else (np.min, np.max):
        checks.positive("radius", extreme(np.asarray(radius), initial=0), or_zero=True)
    problem = Batched("gradient", gradient, 1), Batched("hessian", hessian, 2)
    batch_shape([*problem, Batched("radius", radius, 0)])
    precision = Precision.of(gradient, hessian, radius)
    with precision.scope():
        steps = _steps(*map(precision.cast, (gradient, hessian, radius)))
    return precision.restore(steps)


@compiled
def _steps(gradient: Array, hessian: Array, radius: Array) -> Array:
    radius = jnp.where(radius >= 0, radius, jnp.nan)
    symmetric = hessian / 2 + hessian.mT / 2
    return jnp.vectorize(ball_step, signature="(n),(n,n),()->(n)")(gradient, symmetric, radius)
