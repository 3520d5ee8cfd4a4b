"""The most probable polynomial through the samples, and the evidence that they give for its terms.

The values are c + g·s + Σ βₖ φₖ(s) + error, with c and g all but free, each βₖ Gaussian with a
learned variance, and an error that grows with the distance from the centre. There are far more
terms than samples, so the algebra is done on the samples' covariance K.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import inverse_cholesky, or_one
from jaxdfo.kernels.optimizer.auto import dense, repeats
from jaxdfo.kernels.optimizer.auto.terms import (
    Monomials,
    choose_terms,
    joined,
    monomials,
    quadratic_part,
)
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.auto.weights import (
    DEGREES,
    DENSE,
    MISFIT,
    REPEATS,
    Evidence,
    Weights,
    learn,
    own_factors,
    strength,
    widened,
)

# Repeats treat a variable further than this many radii from the others as being that far.
_WIDEST_SPREAD = 10.0


class Samples(NamedTuple):
    """Nearest first, starting with the centre. Unused rows are zero."""

    offsets: Array  # (samples, n), in radii
    values: Array  # less the centre's
    used: Array
    noise: Array  # the standard deviation of each value
    center: Array  # in radii


class Posterior(NamedTuple):
    """The polynomial's value and derivatives at the centre."""

    constant: Array
    gradient: Array
    hessian: Array
    doubt: Array  # R, where RRᵀ is the covariance of the gradient
    fitted: Array  # the model at each sample
    weights: Weights


class _Design(NamedTuple):
    """The prior, in units in which the samples fill the unit ball and the top weight is 1."""

    points: Array
    length: Array
    height: Array
    levels: Array  # the logarithmic weight of each class
    terms: Monomials
    deviations: Array  # of each term
    repeats: repeats.Repeats  # times their deviations
    features: Array  # (samples, terms + repeats), times their deviations
    misfits: Array  # (2, samples): variances


def _design(
    samples: Samples, weights: Weights, excluded: Array, metric: Array, tuning: Tuning
) -> _Design:
    dtype = samples.values.dtype
    distances = jnp.linalg.norm(samples.offsets, axis=1)
    length = or_one(distances.max())
    points = samples.offsets / length
    center = jnp.clip(samples.center - samples.center.mean(), -_WIDEST_SPREAD, _WIDEST_SPREAD)
    reach = jnp.maximum(length, jnp.abs(center).max())

    degrees = jnp.array(DEGREES, dtype)
    spans = jnp.full_like(degrees, length).at[REPEATS].set(reach)
    levels = weights.classes[: MISFIT.start] + 2 * (degrees - 2) * jnp.log(spans)
    levels += 4 * jnp.log(length)
    largest = jnp.maximum(jnp.abs(samples.values).max(), samples.noise.max())
    top = jnp.maximum(levels.max(), 2 * jnp.log(largest) - 30)
    levels -= top

    # The misfit stands for the terms that the model lacks: those of high degree, and those of
    # a function that grows much faster in some directions than in others.
    logs = jnp.log(distances)
    shapes = jnp.stack([10 * logs, 4 * logs + 2 * jnp.log(jnp.abs(samples.values))])
    misfits = jnp.minimum(weights.classes[MISFIT, None] + shapes - top, 40)

    terms, strengths, forms = choose_terms(strength(weights, excluded), metric, tuning)
    deviations = jnp.exp((levels[terms.kinds] + strengths + own_factors(weights, terms)) / 2)
    sums = repeats.expand_repeats(center / reach, length / reach)
    sizes = jnp.exp(levels[REPEATS] / 2)[jnp.array(repeats.CLASSES, jnp.int32)]
    sums = sums._replace(mixing=sizes[:, None] * sums.mixing)
    columns = [
        monomials(terms, forms @ points.T) * deviations[:, None],
        sums.mixing @ monomials(sums.terms, points.T),
    ]
    # A product of rows is twice as quick as one of columns, and worth a transposed copy.
    features = lax.optimization_barrier(lax.optimization_barrier(jnp.concatenate(columns)).T)
    levels = jnp.concatenate([levels, misfits.max(axis=1)])
    height = jnp.exp(top / 2)
    return _Design(
        points, length, height, levels, terms, deviations, sums, features, jnp.exp(misfits)
    )


def _whitener(covariance: Array, noise: Array, used: Array, tuning: Tuning) -> Array:
    """W with WᵀW = (covariance + diag(noise))⁻¹ on the used samples.

    Its diagonal spans many orders of magnitude, so the matrix is scaled to a unit diagonal. If
    rounding has left it indefinite, that diagonal is raised until it factors.
    """
    info = jnp.finfo(covariance.dtype)
    variances = jnp.diag(covariance) + noise + info.tiny ** (2 / 3)
    scales = jnp.where(used, lax.rsqrt(variances), 0)
    identity = jnp.eye(len(used), dtype=bool)

    def attempt(search: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = jnp.maximum(tuning.jitter, 30 * info.eps) * 30 ** search[1].astype(info.dtype)
        matrix = jnp.where(identity, 1 + jitter, covariance * scales * scales[:, None])
        return inverse_cholesky(matrix.astype(info.dtype)), search[1] + 1

    def failed(search: tuple[Array, Array]) -> Array:
        return jnp.isnan(search[0][-1, -1]) & (search[1] <= tuning.jitter_retries)

    start = jnp.full_like(covariance, jnp.nan), jnp.int32(0)
    return lax.while_loop(failed, attempt, start)[0] * scales


def fit(
    samples: Samples,
    weights: Weights,
    excluded: Array,
    metric: Array,
    relearn: Array,
    tuning: Tuning,
) -> Posterior:
    """The posterior mean under these weights, and if `relearn`, better weights for next time."""
    weights = widened(weights, jnp.linalg.norm(samples.offsets, axis=1).max(), tuning)
    design = _design(samples, weights, excluded, metric, tuning)
    points, values = design.points, samples.values / design.height
    count, n = points.shape
    kernel_weights = jnp.exp(design.levels[DENSE])
    covariance = design.features @ design.features.T
    for k, kernel in enumerate(dense.kernels(metric, points)):
        covariance += kernel_weights[k] * kernel
    noise = design.misfits.sum(0) + (samples.noise / design.height) ** 2
    whitener = _whitener(covariance, noise, samples.used, tuning)

    # Least squares for the constant and the gradient. The heaviest rows come first, as QR needs.
    steepest = jnp.max(jnp.abs(values) / or_one(jnp.linalg.norm(points, axis=1)))
    loose = jnp.eye(n, n + 1, 1, dtype=values.dtype) / (tuning.free_slope * or_one(steepest))
    affine = whitener @ jnp.column_stack([jnp.ones_like(values), points])
    basis, triangle = jnp.linalg.qr(jnp.concatenate([affine, loose]))
    basis, identity = basis[:count], jnp.eye(n + 1, dtype=values.dtype)
    root = lax.linalg.triangular_solve(triangle, identity, left_side=True)
    whitened = whitener @ values
    linear = root @ (whitened @ basis)
    multipliers = (whitened - basis @ (whitened @ basis)) @ whitener
    amounts = multipliers @ design.features

    def learned() -> Weights:
        residual = whitener - basis @ (basis.T @ whitener)
        evidence = _evidence(design, metric, residual, multipliers, amounts)
        return learn(weights, design.terms, excluded, *evidence, design.levels, tuning)

    split = len(design.deviations)
    coefficients = amounts[:split] * design.deviations, amounts[split:] @ design.repeats.mixing
    hessian = quadratic_part(
        joined(design.terms, design.repeats.terms), jnp.concatenate(coefficients), n
    )
    hessian += dense.quadratic_part(kernel_weights, metric, points, multipliers)
    slope = design.height / design.length
    return Posterior(
        linear[0] * design.height,
        linear[1:] * slope,
        (hessian + hessian.T) * (slope / design.length / 2),
        root[1:] * slope,
        samples.values - noise * multipliers * design.height,
        lax.cond(relearn, learned, lambda: weights),
    )


def _evidence(
    design: _Design, metric: Array, residual: Array, multipliers: Array, amounts: Array
) -> tuple[Evidence, Evidence]:
    """For each monomial and for each class. `residual` whitens, then removes the affine part."""
    split = len(design.deviations)
    # Fused with the sum, this product runs ten times slower on a CPU.
    whitened = lax.optimization_barrier(residual @ design.features)
    by_feature = jnp.stack([amounts**2, jnp.sum(whitened**2, axis=0)])
    classes = REPEATS.start + jnp.array(repeats.CLASSES, jnp.int32)
    classes = jnp.concatenate([design.terms.kinds, classes])
    explicit = jnp.zeros((2, REPEATS.stop), amounts.dtype).at[:, classes].add(by_feature)

    transposed = lax.optimization_barrier(residual.T)
    precision = transposed @ transposed.T
    kernels = jnp.stack(dense.kernels(metric, design.points))
    traces = kernels.reshape(len(kernels), -1) @ precision.ravel()
    implicit = jnp.stack([kernels @ multipliers @ multipliers, traces])
    implicit *= jnp.exp(design.levels[DENSE])
    misfit = jnp.stack([multipliers**2, jnp.diag(precision)]) @ design.misfits.T
    by_class = jnp.concatenate([explicit, implicit, misfit], axis=1)
    return Evidence(*by_feature[:, :split]), Evidence(*by_class)
