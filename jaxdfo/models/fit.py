"""The sparsest quadratic through given points."""

import math
from typing import Any

import jax
import numpy as np

from jaxdfo.kernels.fitting.interpolation import MODELS
from jaxdfo.models.noise import NoisyFit, fit_noisy
from jaxdfo.models.table import Fit, Tabulated, choose_terms, fit_rows
from jaxdfo.runtime import checks
from jaxdfo.runtime.batch import Batched, batch_shape
from jaxdfo.runtime.layout import per_variable
from jaxdfo.runtime.precision import Precision, is_traced, real_array


def fit(
    points: Any,
    values: Any,
    *,
    center: Any = None,
    model: str = "l1",
    basis: str = "psi",
    free_diagonal: bool = False,
    degree: int = 2,
    noise: Any = 0.0,
    scale: Any = None,
    progress: bool | None = None,
) -> Fit | NoisyFit:
    """The quadratic that takes these values with the least Hessian:

        minimise ‖quadratic coefficients‖  subject to  m(points) = values.

    With more points than coefficients it is regression. Leading axes are batch axes.

    Args:
        points: Shape (..., p, n), in any units.
        values: Shape (..., p).
        center: Shape (..., n): where the model is expanded. The default is the middle of the
            points' range. It does not change the function.
        model: "l1" finds a sparse Hessian; "frobenius" takes the 2-norm.
        basis: "psi" or "canonical". In ψ a diagonal entry costs 1/√5 of another.
        free_diagonal: Let the diagonal cost nothing, which saves points if it is full.
        degree: With 1 the model is linear, and the norm is that of its gradient.
        noise: The standard deviation of one value. The model may miss the values by that much,
            and "l1" keeps only the terms that stand out from it. "auto" finds it, and gives a
            `NoisyFit`, with standard errors.
        scale: The length that counts as 1, for each variable. By default all share one if their
            ranges are within a factor of 4, and otherwise each has its own range.
        progress: Show a bar for a large table. By default a long run does so on a terminal.

    >>> points = np.random.default_rng(0).uniform(-1, 1, (30, 10))  # of 66 coefficients
    >>> result = fit(points, 3 * points[:, 2] * points[:, 7] + points[:, 0])
    >>> [(i, j, round(entry, 9)) for i, j, entry in result.model.interactions()]
    [(2, 7, 3.0)]
    """
    points, values = real_array("points", points), real_array("values", values)
    checks.at_least_axes("points", points, 2, "(..., p, n), with one point in each row")
    checks.last_axis("values", values, points.shape[-2], "one for each point")
    terms = choose_terms(points.shape, degree, basis, free_diagonal)
    model, (p, n) = checks.choice("model", model, MODELS), points.shape[-2:]
    if center is not None:
        center = real_array("center", center)
        checks.last_axis("center", center, n, "one for each variable")
    if not is_traced(scale):
        scale = 0.0 if scale is None else per_variable("scale", scale, n)
    data = Tabulated(terms, model, points, values, np.empty((p, 0)), center, scale, progress)
    if isinstance(noise, str):
        if noise != "auto":
            raise ValueError(f"noise={noise!r} is unknown: give a standard deviation, or 'auto'")
        return _fit_each(data)
    return fit_rows(data, np.ones(p, bool), _check_noise(noise))[0]


def _fit_each(data: Tabulated) -> NoisyFit:
    """Each table of a batch has its own noise."""
    precision = Precision.of(data.points, data.values, data.center, data.scale)
    if precision.traced:
        raise TypeError("noise='auto' cannot run inside jit or vmap: find it outside, and give it")
    given = {"points": 2, "values": 1} | ({} if data.center is None else {"center": 1})
    arrays = {name: np.asarray(getattr(data, name)) for name in given}
    shape = batch_shape([Batched(name, arrays[name], axes) for name, axes in given.items()])
    if not math.prod(shape):
        raise ValueError(f"the batch has shape {shape}: noise='auto' needs at least one table")
    for name, axes in given.items():
        arrays[name] = np.broadcast_to(arrays[name], shape + arrays[name].shape[-axes:])
    data = data._replace(scale=np.asarray(data.scale))
    tables = ({name: a[index] for name, a in arrays.items()} for index in np.ndindex(shape))
    fits = [fit_noisy(data._replace(**table)).fit for table in tables]  # type: ignore[arg-type]
    stacked = jax.tree.map(lambda *each: np.reshape(each, shape + np.shape(each[0])), *fits)
    return precision.restore(stacked)


def _check_noise(noise: Any) -> Any:
    noise = real_array("noise", noise)
    if (
        not is_traced(noise)
        and not (lowest := np.min(np.asarray(noise, float), initial=math.inf)) >= 0
    ):
        raise ValueError(f"noise={lowest} is out of range: it must be zero or more")
    return noise
