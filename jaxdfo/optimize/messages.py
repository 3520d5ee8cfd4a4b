"""A result's status, and what the confirmation found, in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdfo.kernels.optimizer.status import Doubt, RunStatus
from jaxdfo.runtime.display import describe, variables
from jaxdfo.runtime.precision import is_traced

MESSAGES: dict[int, str] = {
    RunStatus.RUNNING: "Not finished: there are more points to evaluate.",
    RunStatus.CONVERGED: "Converged: no lower point was found nearby.",
    RunStatus.SMALL_GRADIENT: "Converged: the model's gradient is below gtol.",
    RunStatus.SMALL_RADIUS: "Converged: the trust region has shrunk to min_radius.",
    RunStatus.TARGET: "Reached the target value.",
    RunStatus.NOISE: "Converged to the level of the noise. To go further, lower the noise.",
    RunStatus.PRECISION: "Converged as far as the precision of x and of the function's values "
    "allows. If they are float32, use float64 to go further.",
    RunStatus.BUDGET: "Used all max_evals evaluations before converging. Raise max_evals: "
    "with a checkpoint, the run carries on.",
    RunStatus.CALLBACK: "Stopped by the callback.",
    RunStatus.STALLED: "Stalled at a point that is not confirmed as a minimum.",
    RunStatus.UNBOUNDED: "The function seems unbounded below. Check its sign, or add bounds.",
    RunStatus.FAILED_START: "The function failed at x0, or gave NaN or infinity there. "
    "Start from a point where it is finite.",
    RunStatus.INFEASIBLE: "No point was found that meets the constraints, and x violates them "
    "least. Check that they can all hold, or start from another x0.",
}
_DOUBTS = {
    Doubt.FLAT: "The function is flat along {}: check that it uses them, and start where it has "
    "not saturated, underflowed or returned a penalty.",
    Doubt.ROUGH: "The function has a kink or a wall along {}, or is flat between jumps, or fails "
    "there: state any such limit as a bound or a constraint, and any noise as noise.",
    Doubt.IDLE: "At x, nothing depends on {}.",
    Doubt.UNDETERMINED: "The covariance is NaN, since the Jacobian is singular: the residuals do "
    "not determine {}.",
    Doubt.UNSTEADY: "The covariance is NaN, since the residuals' slopes along {} change with the "
    "step: compute them with more digits or a tighter tolerance.",
}
_NO_CAUSE = (
    "The function may be noisy, or fall along a narrow curved valley: state its noise, or add "
    "bounds, and restart from x."
)
_ONE_VALUE = (
    "But every value was the same: check that the function uses x, and that it has not "
    "underflowed or saturated at x0."
)


def message(result: Any, names: Sequence[str] | None = None) -> str:
    """`names` are those of the flattened variables. By default they come from the result's x."""
    sentences = [describe(result.status, MESSAGES)]
    if is_traced(result) or np.ndim(result.status):
        return sentences[0]
    doubts = np.asarray(result.doubts)
    if names is None and hasattr(result.x, "iloc"):
        names = [*map(repr, result.x.keys())]

    def listed(chosen: np.ndarray) -> str:
        return variables([names[k] if names else str(k) for k in np.flatnonzero(chosen).tolist()])

    sentences += [text.format(listed(doubts == d)) for d, text in _DOUBTS.items() if d in doubts]
    if result.status == RunStatus.STALLED and not {Doubt.FLAT, Doubt.ROUGH} & {*doubts.tolist()}:
        sentences.append(_NO_CAUSE)
    if result.success and _saw_one_value(result):
        sentences.append(_ONE_VALUE)
    if result.success and hasattr(result, "covariance"):
        if np.any(result.active_mask):
            sentences.append(
                f"The fit ends on a bound of {listed(np.asarray(result.active_mask))}, where "
                "standard errors do not have their usual meaning."
            )
        if np.isnan(result.covariance).any() and not doubts.any():
            sentences.append(f"The covariance is NaN, since {_why_no_covariance(result)}.")
    return " ".join(sentences)


def _saw_one_value(result: Any) -> bool:
    seen = [np.asarray(part)[: int(result.nfev)] for part in (result.history or ())[1:]]
    return bool(seen) and len(seen[0]) > 1 and all(np.all(part == part[0]) for part in seen)


def _why_no_covariance(result: Any) -> str:
    if result.status == RunStatus.TARGET:
        return "a run that stops at its target does not check its Jacobian"
    if len(result.fun) <= np.count_nonzero(np.isnan(np.diag(result.covariance))):
        return "there are no more residuals than variables"
    return "the Jacobian is singular"
