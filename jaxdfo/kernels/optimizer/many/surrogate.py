"""The default method's model of residuals, and of a value under constraints. It minimises

    ½ Σ rᵢ(x)²,    or    f(x)  subject to  low ≤ c(x) ≤ high.

Each output is modelled on its own (`model.py`), and a step minimises the merit of those models
(`step.py`). Under constraints the merit is an augmented Lagrangian. Its multipliers follow each
step, and its penalty grows while the steps stay infeasible.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.linalg import norm, or_one, select
from jaxdfo.kernels.optimizer.auto.archive import Archive
from jaxdfo.kernels.optimizer.auto.model import FitRequest, LocalModel, Samples, nearest_first
from jaxdfo.kernels.optimizer.auto.prior import hessian_metric
from jaxdfo.kernels.optimizer.auto.scales import axis_slopes
from jaxdfo.kernels.optimizer.auto.surrogate import Surrogate
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.many.kernel import first_levels, learn_levels
from jaxdfo.kernels.optimizer.many.model import OutputModel, fit_shared, fit_sparse
from jaxdfo.kernels.optimizer.many.step import StepBox, composite_step
from jaxdfo.kernels.optimizer.merit import Merit
from jaxdfo.kernels.optimizer.method import Claim, Report, Settings


class LearnedOutputs(NamedTuple):
    """What has been learned about the outputs. Derivatives are in the user's units."""

    levels: Array  # (2, classes): logarithmic weights, of the shared and the sparse kernels
    units: Array  # (m,): what each output is divided by for a fit
    origin: Array  # of the latest points along the axes
    pattern: Array  # (m, n): the variables that each output has been seen to depend on
    jacobian: Array
    hessian: Array  # of the first output
    merit: Merit
    penalty_growth: Array  # a factor that grows while the constraints are not met
    sketch: Any = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Residuals(Surrogate):
    """Half the sum of the squares of the outputs."""

    sparse: bool = False  # Outputs of few variables get models in those alone.
    fits_residuals: ClassVar[bool] = True

    def capacity(self, n: int) -> int:
        return max(6 * n + 10, 30)

    def start(self, settings: Settings, tuning: Tuning) -> LearnedOutputs:
        x0, facts = settings.x0, settings.outputs
        zeros, n = jnp.zeros_like(facts.low), len(x0)
        linear = zeros.at[0].set(self.constrained)
        levels = jnp.tile(first_levels(x0.dtype, tuning), (2, 1))
        jacobian, hessian = jnp.zeros((len(zeros), n), x0.dtype), jnp.zeros((n, n), x0.dtype)
        merit = Merit(linear, facts.low, facts.high, zeros + (not self.constrained), zeros)
        growth = jnp.ones((), x0.dtype)
        return LearnedOutputs(
            levels, zeros + 1, x0, facts.pattern, jacobian, hessian, merit, growth
        )

    def merit(self, learned: LearnedOutputs, outputs: Array) -> Array:
        return learned.merit.value(outputs)

    def curvatures(self, learned: LearnedOutputs, model: LocalModel) -> Array:
        """Only the Gauss–Newton part counts, since it is known far better than the rest."""
        return jnp.sum((learned.jacobian * model.scales) ** 2, axis=0)

    def largest_scales(self, center: Array, scales: Array) -> Array:
        """A parameter with little effect here, such as a fast rate, must not be flung away."""
        return jnp.maximum(scales, jnp.abs(center) / 2)

    def calibrated(
        self, learned: LearnedOutputs, archive: Archive, settings: Settings, tuning: Tuning
    ) -> tuple[LearnedOutputs, Array, Array]:
        slopes = axis_slopes(archive, learned.origin, settings.radius)
        sizes = jnp.linalg.norm(slopes, axis=1)
        common = learned.units * or_one(norm(sizes) / len(sizes) ** 0.5)
        units = or_one(sizes) if self.constrained else common
        pattern = learned.pattern | (slopes != 0)
        learned = learned._replace(units=units, pattern=pattern, jacobian=slopes / settings.radius)
        variation = jnp.sum((slopes / units[:, None] if self.constrained else slopes) ** 2, axis=0)
        return learned, variation, variation

    def fit_and_step(
        self, previous: LocalModel, learned: LearnedOutputs, request: FitRequest, settings: Settings
    ) -> tuple[LocalModel, LearnedOutputs]:
        archive, scales, tuning = request.archive, request.scaling.scales, request.tuning
        center, lowest = archive.best
        fitted, levels, root, nearest = self._fitted(learned, request, settings)
        root /= or_one(jnp.abs(root).max())
        zero, box = jnp.zeros_like(center), StepBox(request.radius, *request.box(settings))
        jacobian = fitted.jacobian(zero)
        adapt = self.constrained & request.stepped
        turns = tuning.model_iterations
        step, merit, feasible = composite_step(fitted, learned.merit, box, turns, adapt)

        pull = merit.linear + merit.forces(fitted.center)
        gradient, hessian = merit.derivatives(fitted.center, jacobian)
        bend = fitted.hessian(zero, pull)
        value = merit.value(fitted.center)
        decrease = value - merit.value(fitted.outputs(step))
        sizes = jnp.abs(fitted.center) + jnp.abs(jacobian) @ jnp.abs(center / scales)
        # One wild Jacobian must not pass the cost off as rounding, so this may only grow slowly.
        rounding = settings.epsilon * norm(pull * sizes)
        noise_factor = norm(pull) + settings.noise * (len(pull) / 2) ** 0.5
        model = LocalModel(
            center,
            scales,
            value,
            gradient,
            hessian + bend,
            step,
            decrease,
            decrease - jnp.maximum(value - lowest, 0),
            root @ root.T,
            nearest,
            jnp.bool_(True),
            jnp.ones_like(value) if self.constrained else noise_factor,
            jnp.where(
                previous.rounding_error > 0,
                jnp.minimum(rounding, 10 * previous.rounding_error),
                rounding,
            ),
        )
        first = fitted.hessian(zero, merit.linear) if self.constrained else learned.hessian
        jacobian, first = jacobian / scales, first / scales / scales[:, None]
        updated = learned._replace(levels=levels, jacobian=jacobian, hessian=first, merit=merit)
        if self.constrained:
            # A step that stays infeasible with room to spare has too weak a penalty behind it.
            weak = adapt & ~feasible & (norm(step) < 0.9 * request.radius)
            growth = learned.penalty_growth * jnp.where(weak, 10, 1)
            growth = jnp.minimum(growth, tuning.max_penalty_growth)
            updated = updated._replace(penalty_growth=growth)
        is_valid = jnp.isfinite(model.hessian.sum() + gradient.sum() + decrease + levels.sum())
        stale = previous._replace(center=center, is_valid=jnp.bool_(False))
        return select(is_valid, (model, updated), (stale, learned))

    def _fitted(
        self, learned: LearnedOutputs, request: FitRequest, settings: Settings
    ) -> tuple[OutputModel, Array, Array, Array]:
        """The model, the new levels, a root of the gradient's covariance, and the least offset."""
        archive, scales, tuning = request.archive, request.scaling.scales, request.tuning
        facts, units, levels = settings.outputs, learned.units, learned.levels
        order, used, offsets = nearest_first(archive, request.scaling, tuning)
        outputs = archive.outputs[order]
        values = jnp.where(used[:, None], (outputs - outputs[0]) / units, 0)
        pull = learned.merit.linear + learned.merit.forces(outputs[0])
        stated = settings.noise / units[0]
        noise = jnp.maximum(stated, request.roughness / or_one(norm(pull * units)))
        rounding = settings.epsilon * jnp.sqrt(jnp.mean((outputs / units) ** 2, axis=1))
        samples = Samples(offsets, values, used, jnp.where(used, jnp.maximum(noise, rounding), 0))

        few = self.sparse & (learned.pattern.sum(axis=1) <= tuning.sparse_variables)
        rows = learned.jacobian * scales / units[:, None]
        metric = hessian_metric(rows.T @ rows, tuning)
        wanted = ~few & ~facts.linear
        shared, evidence, root = fit_shared(samples, wanted, units, metric, levels[0], tuning)
        levels = levels.at[0].set(learn_levels(levels[0], evidence, tuning))
        center, own = outputs[0] + shared.affine[0], None
        if self.sparse:
            pattern = learned.pattern & few[:, None]
            own, evidence = fit_sparse(samples, pattern, units, levels[1], tuning)
            levels = levels.at[1].set(learn_levels(levels[1], evidence, tuning))
            center += own.models.affine[:, 0, 0]
        center = jnp.where(noise > 0, center, outputs[0])
        model = OutputModel(center, facts.slopes * scales, shared, wanted.any(), own)
        return model, levels, root, jnp.where(used[1], norm(offsets[1]), jnp.inf)

    def claim(self, learned: LearnedOutputs, claim: Claim, tuning: Tuning) -> Claim:
        return claim._replace(merit=learned.merit, jacobian=learned.jacobian)

    def report(self, learned: LearnedOutputs, report: Report, archive: Archive) -> Report:
        return report._replace(jacobian=learned.jacobian)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constraints(Residuals):
    """The first output, with the others held within their bounds by an augmented Lagrangian."""

    fits_residuals: ClassVar[bool] = False
    constrained: ClassVar[bool] = True

    def with_updated_penalty(
        self, learned: LearnedOutputs, scales: Array, noise: Array, tuning: Tuning
    ) -> LearnedOutputs:
        """Make a violation of one radius cost many times what the value gains over a radius."""
        jacobian, hessian = learned.jacobian * scales, learned.hessian * scales * scales[:, None]
        price = or_one(norm(jacobian[0]) + jnp.abs(hessian).max())
        slopes = jnp.maximum(jnp.linalg.norm(jacobian, axis=1), 1e-3 * learned.units)
        wanted = (tuning.penalty_weight * learned.penalty_growth * price / slopes**2).at[0].set(0)
        # A stiffer penalty would bend within the noise of its constraint, and magnify that noise.
        wanted = jnp.minimum(wanted, (price / slopes) ** 2 / (tuning.penalty_band * noise))
        # A penalty that changes only when it is far off leaves the merit steady near the end.
        now = learned.merit.stiffness
        stiffness = jnp.where((wanted > 3 * now) | (wanted < now / 10), wanted, now)
        return learned._replace(merit=learned.merit._replace(stiffness=stiffness))

    def roughness(
        self, learned: LearnedOutputs, seen: Archive, radius: Array, tuning: Tuning
    ) -> Array:
        """A constraint near its limit is noisy if it changes far too fast beside the best point.

        Left unnoticed, such noise would be taken for a slope, and spoil the penalty.
        """
        best, known = jnp.argmin(seen.values), jnp.isfinite(seen.values)[:, None]
        distances = jnp.linalg.norm((seen.points - seen.points[best]) / radius, axis=1)[:, None]
        outputs, limits = seen.outputs[best], jnp.stack([learned.merit.low, learned.merit.high])
        changes = jnp.where(known, jnp.abs(seen.outputs - outputs), 0)
        slopes = changes / or_one(distances)
        is_far = known & (distances >= jnp.max(distances * known) / 10)
        usual = jnp.maximum(jnp.max(slopes * is_far, axis=0), learned.units)
        is_near_limit = jnp.abs(limits - outputs).min(axis=0) < 5 * changes
        is_noise = (slopes > tuning.noisy_slope * usual) & is_near_limit
        # A constraint's change is priced at the value's first slope over its own.
        return jnp.max(changes * is_noise / learned.units) * learned.units[0] / 2

    def claim(self, learned: LearnedOutputs, claim: Claim, tuning: Tuning) -> Claim:
        """The claim, without any absurdly large penalty or multiplier.

        Any values of them can prove a solution, but large ones magnify noise. They become large
        when rounding keeps a constraint from being met.
        """
        merit = learned.merit
        prices = tuning.max_confirmed_penalty * learned.units[0] / learned.units
        stiffest = tuning.penalty_weight * prices / learned.units
        stiffness = jnp.where(merit.stiffness > stiffest, stiffest / 100, merit.stiffness)
        is_sane = jnp.abs(merit.multipliers) < tuning.max_confirmed_penalty * prices
        merit = merit._replace(stiffness=stiffness, multipliers=merit.multipliers * is_sane)
        return claim._replace(merit=merit, jacobian=learned.jacobian)

    def is_settled(
        self, learned: Any, seen: Archive, settings: Settings, slack: Array, tuning: Tuning
    ) -> Array:
        facts, lowest = settings.outputs, seen.best[1]
        feasible = jnp.isfinite(seen.values) & (facts.excess(seen.outputs) == 0)
        allowed = 10 * slack + jnp.abs(learned.merit.multipliers) @ facts.tolerance
        attained = (feasible & (seen.outputs[:, 0] <= lowest + allowed)).any()
        return attained | (learned.penalty_growth >= tuning.max_penalty_growth)

    def report(self, learned: LearnedOutputs, report: Report, archive: Archive) -> Report:
        outputs = archive.outputs[jnp.argmin(archive.values)]
        return report._replace(
            value=outputs[0],
            gradient=learned.jacobian[0],
            hessian=learned.hessian,
            multipliers=0 - learned.merit.forces(outputs)[1:],
        )
