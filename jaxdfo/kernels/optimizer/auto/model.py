"""Fit the most probable polynomial to the archive, and minimise it within the trust region.

At an offset s from the best point, a value is taken to be

    c + g·s + Σ βₖ φₖ(s) + error.

The constant c and the gradient g are all but free. Each βₖ is Gaussian with a learned variance
(`prior.py`), and the error grows with ‖s‖. There are far more terms than samples, so the algebra
is done on the samples' covariance K, as in kriging:

1. Scale the samples into the unit ball, and evaluate the terms there (`_design`).
2. Factor K, and find c and g by generalised least squares (`regression`).
3. Read the Hessian at the centre from the posterior mean, and update the variances (`fit`).
4. Minimise that quadratic within the radius and the bounds (`fit_and_step`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import inverse_cholesky, or_one, select, thin_qr
from jaxdfo.kernels.optimizer.auto import prior
from jaxdfo.kernels.optimizer.auto.archive import Archive, quantile
from jaxdfo.kernels.optimizer.auto.prior import Evidence, Monomials, Weights
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Settings
from jaxdfo.kernels.optimizer.subproblem import box_step, model_change


class Samples(NamedTuple):
    """The archive as a fit sees it: nearest first, from the centre on. Unused rows are zero."""

    offsets: Array  # (samples, n), in radii
    values: Array  # less the centre's
    used: Array
    noise: Array  # the standard deviation of each value


class Posterior(NamedTuple):
    """The polynomial's value and derivatives at the centre."""

    constant: Array
    gradient: Array
    hessian: Array
    gradient_root: Array  # R, where RRᵀ is the covariance of the gradient
    fitted: Array  # the model at each sample
    weights: Weights


class _Design(NamedTuple):
    """The prior, in units in which the samples fill the unit ball and the top weight is 1."""

    points: Array
    length: Array  # what the offsets were divided by
    height: Array  # what the values are divided by
    levels: Array  # the logarithm of each class's variance; `prior.py` lists the classes
    terms: Monomials
    deviations: Array  # the prior standard deviation of each term's coefficient
    features: Array  # (samples, terms), times their deviations
    misfit: Array  # at each sample, the variance of the terms that the model lacks


def _design(
    samples: Samples, weights: Weights, excluded: Array, metric: Array, tuning: Tuning
) -> _Design:
    dtype = samples.values.dtype
    distances = jnp.linalg.norm(samples.offsets, axis=1)
    length = or_one(distances.max())
    points = samples.offsets / length
    levels = weights.classes[:-1] + 2 * jnp.array(prior.DEGREES, dtype) * jnp.log(length)
    largest = jnp.maximum(jnp.abs(samples.values).max(), samples.noise.max())
    top = jnp.maximum(levels.max(), 2 * jnp.log(largest) - 30)
    levels -= top

    # The misfit stands for the terms of higher degree that the model lacks.
    misfit = jnp.minimum(weights.classes[-1] + 10 * jnp.log(distances) - top, 40)

    factors = weights.own + prior.strength(weights, excluded)
    terms, forms = prior.choose_terms(factors[len(prior.SINGLES)], metric, tuning)
    deviations = jnp.exp((levels[terms.kinds] + factors[terms.kinds, *terms.variables[:2]]) / 2)
    columns = prior.monomials(terms, forms @ points.T) * deviations[:, None]
    # A product of rows is twice as quick as one of columns, and worth a transposed copy.
    features = lax.optimization_barrier(lax.optimization_barrier(columns).T)
    levels, height = jnp.append(levels, misfit.max()), jnp.exp(top / 2)
    return _Design(points, length, height, levels, terms, deviations, features, jnp.exp(misfit))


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


class Regression(NamedTuple):
    """Generalised least squares for a constant and a gradient, under a covariance."""

    whitener: Array
    basis: Array  # orthonormal, of the whitened affine functions
    root: Array  # R, where RRᵀ is the covariance of their coefficients

    def of(self, values: Array) -> tuple[Array, Array]:
        """The affine part and the samples' multipliers, for one column of values or several.

        The multipliers are kriging's weights: K⁻¹ times what the affine part leaves of the values.
        """
        whitened = self.whitener @ values
        along = self.basis.T @ whitened
        return self.root @ along, ((whitened - self.basis @ along).T @ self.whitener).T

    def residual(self) -> Array:
        """The matrix that whitens, then removes the affine part."""
        return self.whitener - self.basis @ (self.basis.T @ self.whitener)


def regression(
    covariance: Array, noise: Array, used: Array, points: Array, values: Array, tuning: Tuning
) -> Regression:
    """Factor the problem. The values only set the gradient's prior where no sample informs it."""
    whitener, (count, n) = _whitener(covariance, noise, used, tuning), points.shape
    steepest = jnp.max(jnp.abs(values) / or_one(jnp.linalg.norm(points, axis=1)))
    loose = jnp.eye(n, n + 1, 1, dtype=values.dtype) / (tuning.gradient_prior * or_one(steepest))
    # The heaviest rows come first, as QR needs.
    affine = whitener @ jnp.column_stack([jnp.ones_like(values), points])
    basis, triangle = thin_qr(jnp.concatenate([affine, loose]))
    root = lax.linalg.triangular_solve(triangle, jnp.eye(n + 1, dtype=values.dtype), left_side=True)
    return Regression(whitener, basis[:count], root)


def fit(
    samples: Samples, weights: Weights, excluded: Array, metric: Array, request: "FitRequest"
) -> Posterior:
    """The posterior mean under these weights and, if they are due, better ones for next time."""
    tuning = request.tuning
    design = _design(samples, weights, excluded, metric, tuning)
    points, values = design.points, samples.values / design.height
    kernel_weights = jnp.exp(design.levels[prior.DENSE])
    covariance = design.features @ design.features.T
    for k, kernel in enumerate(prior.dense_kernels(metric, points)):
        covariance += kernel_weights[k] * kernel
    noise = design.misfit + (samples.noise / design.height) ** 2
    solved = regression(covariance, noise, samples.used, points, values, tuning)
    linear, multipliers = solved.of(values)
    amounts = multipliers @ design.features

    def learned() -> Weights:
        lesson = _lesson(design, metric, solved.residual(), multipliers, amounts)
        return prior.learn(weights, excluded, lesson, tuning)

    hessian = prior.quadratic_part(design.terms, amounts * design.deviations, len(metric))
    hessian += prior.dense_hessian(kernel_weights, metric, points, multipliers)
    slope = design.height / design.length
    return Posterior(
        linear[0] * design.height,
        linear[1:] * slope,
        (hessian + hessian.T) * (slope / design.length / 2),
        solved.root[1:] * slope,
        samples.values - noise * multipliers * design.height,
        lax.cond(request.relearn, learned, lambda: weights),
    )


def _lesson(
    design: _Design, metric: Array, residual: Array, multipliers: Array, amounts: Array
) -> prior.Lesson:
    """`residual` is that of the regression."""
    # Fused with the sum, this product runs ten times slower on a CPU.
    whitened = lax.optimization_barrier(residual @ design.features)
    by_feature = jnp.stack([amounts**2, jnp.sum(whitened**2, axis=0)])
    explicit = jnp.zeros((2, len(prior.KINDS)), amounts.dtype)
    explicit = explicit.at[:, design.terms.kinds].add(by_feature)

    transposed = lax.optimization_barrier(residual.T)
    precision = transposed @ transposed.T
    kernels = jnp.stack(prior.dense_kernels(metric, design.points))
    traces = kernels.reshape(len(kernels), -1) @ precision.ravel()
    implicit = jnp.stack([kernels @ multipliers @ multipliers, traces])
    implicit *= jnp.exp(design.levels[prior.DENSE])
    misfit = jnp.stack([multipliers**2, jnp.diag(precision)]) @ design.misfit[:, None]
    by_class = jnp.concatenate([explicit, implicit, misfit], axis=1)
    return prior.Lesson(design.terms, Evidence(*by_feature), Evidence(*by_class), design.levels)


class Scaling(NamedTuple):
    """The method's units: of each variable, and of the function."""

    scales: Array
    unit: Array


class LocalModel(NamedTuple):
    """The quadratic model at the best point, and the step that minimises it in the region.

    The centre and all values are in the user's units. Lengths are in `scales`.
    """

    center: Array
    scales: Array
    value: Array  # the model's, at the centre
    gradient: Array
    hessian: Array
    step: Array
    decrease: Array  # what the model expects the step to gain
    decrease_from_best: Array  # the same, but counted from the sample that the model rates best
    gradient_covariance: Array  # (n, n), up to a factor
    nearest_distance: Array  # from the centre to another sample
    is_valid: Array  # If the fit broke down, this is false and the other fields are stale.
    noise_factor: Array  # the noise of the merit, over that of one output
    rounding_error: Array  # of the merit, due to the rounding of the outputs


def blank_model(x0: Array, scales: Array) -> LocalModel:
    zero, zeros, axes = jnp.zeros((), x0.dtype), jnp.zeros_like(x0), jnp.diag(jnp.ones_like(x0))
    quadratic, step = (zero, zeros, 0 * axes), (zeros, zero, zero)
    return LocalModel(x0, scales, *quadratic, *step, axes, zero, jnp.bool_(True), zero + 1, zero)


def room(center: Array, scales: Array, settings: Settings) -> tuple[Array, Array]:
    """The bounds, as offsets from the centre."""
    return (settings.lower - center) / scales, (settings.upper - center) / scales


class FitRequest(NamedTuple):
    """What a new model is fitted to, and where its step may go."""

    archive: Archive
    scaling: Scaling
    radius: Array
    blocked_moves: Array  # for each variable, the sign of the moves to avoid
    roughness: Array  # noise that nobody stated
    relearn: Array  # The variances of the terms are due for an update.
    stepped: Array  # The last point was a step, so the multipliers may change.
    tuning: Tuning

    def box(self, settings: Settings) -> tuple[Array, Array]:
        """The least and the greatest offsets that the step may have, in radii."""
        lower, upper = room(self.archive.best[0], self.scaling.scales, settings)
        lower = jnp.where(self.blocked_moves < 0, 0, lower)
        return lower, jnp.where(self.blocked_moves > 0, 0, upper)


def nearest_first(archive: Archive, scaling: Scaling, tuning: Tuning) -> tuple[Array, Array, Array]:
    """The order of the slots and, in that order, which are fit to use and their offsets."""
    center, lowest = archive.best
    rises = archive.values - lowest
    used = rises / tuning.outlier_factor < quantile(rises, (rises > 0) & jnp.isfinite(rises), 0.25)
    offsets = jnp.where(used[:, None], (archive.points - center) / scaling.scales, 0)
    order = jnp.argsort(jnp.where(used, jnp.sum(offsets**2, axis=1), jnp.inf))
    return order, used[order], offsets[order]


def _samples(request: FitRequest, settings: Settings) -> Samples:
    order, used, offsets = nearest_first(request.archive, request.scaling, request.tuning)
    values, unit = request.archive.values[order], request.scaling.unit
    noise = jnp.maximum(settings.noise, request.roughness)
    deviations = jnp.maximum(noise, settings.epsilon * jnp.abs(values)) / unit
    rises = (values - request.archive.best[1]) / unit
    return Samples(offsets, jnp.where(used, rises, 0), used, jnp.where(used, deviations, 0))


def fit_and_step(
    previous: LocalModel, weights: Weights, request: FitRequest, settings: Settings
) -> tuple[LocalModel, Weights]:
    """Fit a model, and minimise it within the radius."""
    (center, lowest), scaling, tuning = request.archive.best, request.scaling, request.tuning
    samples = _samples(request, settings)
    excluded = settings.has_sparsity & ~settings.sparsity & ~jnp.eye(len(center), dtype=bool)
    ratios = scaling.scales / previous.scales
    metric = prior.hessian_metric(previous.hessian * ratios * ratios[:, None], tuning)
    posterior = fit(samples, weights, excluded, metric, request)

    lower, upper = room(center, scaling.scales, settings)
    gradient, hessian = posterior.gradient, posterior.hessian
    step = box_step(gradient, hessian, request.radius, *request.box(settings))
    decrease = -model_change(gradient, hessian, step)

    plausible = jnp.maximum(posterior.fitted, samples.values - 3 * samples.noise)
    # In noise, the model may rate another sample lower than the centre, whose value was lucky.
    lead = jnp.max(jnp.where(samples.used, posterior.constant - plausible, 0))
    # More certainty about a variable that is pressed against its bound would change nothing.
    pressure = jnp.where(lower == 0, gradient, 0) - jnp.where(upper == 0, gradient, 0)
    settled = (pressure > 3 * jnp.linalg.norm(posterior.gradient_root, axis=1)) | (lower == upper)
    root = posterior.gradient_root / or_one(jnp.abs(posterior.gradient_root).max())
    root = jnp.where(settled[:, None], 0, root)
    model = LocalModel(
        center,
        scaling.scales,
        lowest + posterior.constant * scaling.unit,
        gradient * scaling.unit,
        hessian * scaling.unit,
        step,
        decrease * scaling.unit,
        (decrease - jnp.maximum(lead, 0)) * scaling.unit,
        root @ root.T,
        jnp.where(samples.used[1], jnp.linalg.norm(samples.offsets[1]), jnp.inf),
        jnp.bool_(True),
        previous.noise_factor,
        previous.rounding_error,
    )
    parts = model.gradient, model.hessian, model.gradient_covariance, step, posterior.weights.own
    is_valid = jnp.isfinite(sum(part.sum() for part in parts) + model.decrease_from_best)
    stale = previous._replace(center=center, is_valid=jnp.bool_(False))
    return select(is_valid, (model, posterior.weights), (stale, weights))
