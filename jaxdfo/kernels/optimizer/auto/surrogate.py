"""What the default method asks of its model, and the answers for a plain value.

`many/surrogate.py` overrides them for residuals and for constraints. The merit is the one number
that the search lowers: the value, half a sum of squares, or an augmented Lagrangian.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array

from jaxdfo.kernels.optimizer.auto import scales as scalings
from jaxdfo.kernels.optimizer.auto.archive import Archive
from jaxdfo.kernels.optimizer.auto.model import FitRequest, LocalModel, fit_and_step
from jaxdfo.kernels.optimizer.auto.prior import first_weights
from jaxdfo.kernels.optimizer.auto.tuning import Tuning
from jaxdfo.kernels.optimizer.method import Claim, Report, Settings


@jax.tree_util.register_static
@dataclass(frozen=True)
class Surrogate:
    """A sparse polynomial of the one output. `learned` is whatever a model keeps between fits."""

    fits_residuals: ClassVar[bool] = False
    constrained: ClassVar[bool] = False  # If so, the merit changes as the run goes on.

    def capacity(self, n: int) -> int:
        """The most points to fit. More help dense problems, and cost time in their square."""
        return max(60, min(12 * n + 20, 8 * n + 80))

    def start(self, settings: Settings, tuning: Tuning) -> Any:
        return first_weights(len(settings.x0), settings.has_sparsity, settings.x0.dtype, tuning)

    def merit(self, learned: Any, outputs: Array) -> Array:
        return outputs[..., 0]

    def calibrated(
        self, learned: Any, first: Archive, settings: Settings, tuning: Tuning
    ) -> tuple[Any, Array, Array]:
        """What the initial points teach, and the merit's change and curvature along each axis."""
        axes = first, settings.x0, settings.radius
        return learned, scalings.axis_variation(*axes), scalings.axis_bends(*axes)

    def curvatures(self, learned: Any, model: LocalModel) -> Array:
        """The merit's curvature along each variable, which the scales are chosen to balance."""
        return abs(model.hessian.diagonal())

    def largest_scales(self, center: Array, scales: Array) -> Any:
        """The most that these scales may grow to."""
        return float("inf")

    def with_updated_penalty(
        self, learned: Any, scales: Array, noise: Array, tuning: Tuning
    ) -> Any:
        """Adapt the penalty on the constraints, if there are any, to the latest model."""
        return learned

    def roughness(self, learned: Any, seen: Archive, radius: Array, tuning: Tuning) -> Any:
        """The noise in the merit that the constraints, if there are any, are seen to add."""
        return 0.0

    def fit_and_step(
        self, previous: LocalModel, learned: Any, request: FitRequest, settings: Settings
    ) -> tuple[LocalModel, Any]:
        """Fit a model, minimise it within the region, and update what has been learned."""
        return fit_and_step(previous, learned, request, settings)

    def is_settled(
        self, learned: Any, seen: Archive, settings: Settings, slack: Array, tuning: Tuning
    ) -> Any:
        """Whether a feasible point is as low as the least merit, or else none can be found."""
        return True

    def claim(self, learned: Any, claim: Claim, tuning: Tuning) -> Claim:
        """Amend the claim that a plain value would make."""
        return claim

    def report(self, learned: Any, report: Report, seen: Archive) -> Report:
        """Amend the report on the merit."""
        return report
