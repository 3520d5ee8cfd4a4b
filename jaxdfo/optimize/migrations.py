"""The cached state in checkpoints of earlier releases, brought into this release's terms."""

from typing import Any

import numpy as np

from jaxdfo.kernels.optimizer.status import RunStatus

State = dict[str, np.ndarray]


def from_format_1(state: State, outputs: np.ndarray) -> State:
    """It knew only plain values, and its default method had 81 classes of terms."""
    best = state["state.best_value"]
    excess = np.where(best < np.inf, 0, best)
    changed: dict[str, Any] = {"best_outputs": best[None], "best_excess": excess}
    memory = _under("state.memory.", state)
    if len(memory.get("weights.classes", ())) == 81:
        changed |= {
            "memory.weights.own": memory["weights.own"][np.r_[0:3, 5:15]],
            "memory.weights.classes": memory["weights.classes"][np.r_[0:3, 5:15, 70:75, 79]],
            "memory.archive.outputs": np.nan_to_num(memory["archive.values"], posinf=0)[:, None],
            "memory.outlook.exposure": 1.0,
            "memory.outlook.blur": 0.0,
            "memory.region.misses": np.int32(0),
            "memory.quantum": 0.0,
            "memory.first": np.append(outputs[np.isfinite(outputs)], np.inf)[0],
        }
    return state | {f"state.{name}": np.asarray(value) for name, value in changed.items()}


# What formats 1 and 2 called the fields of the default method's state.
_FIELD_NAMES = {
    "blur": "rounding_error",
    "companions": "batch_points",
    "curvature": "reported_hessian",
    "doubt": "gradient_covariance",
    "exposure": "noise_factor",
    "first": "first_value",
    "frame": "scaling",
    "gain": "decrease_from_best",
    "idle": "since_progress",
    "milestone": "last_progress",
    "misses": "poor_steps",
    "nearest": "nearest_distance",
    "outlook": "model",
    "quantum": "value_spacing",
    "sound": "is_valid",
    "sternness": "penalty_growth",
    "unfitted": "since_fit",
    "unlearned": "since_learning",
    "weights": "learned",
}


def renamed(state: State) -> State:
    """A state of format 1 or 2, under the names that its fields have now."""
    return {
        ".".join(_FIELD_NAMES.get(f, f) for f in name.split(".")): state[name] for name in state
    }


# Formats 1 and 2 had one search and no confirmation, so these parts start as in a new run.
_NEW = "search.", "start_", "tolerance", "roughness", "memory.steps", "memory.restarts"
NEW_IN_FORMAT_3 = tuple(f"state.{name}" for name in _NEW)


def old_success(state: State, points: np.ndarray, noise: float, epsilon: float) -> int | None:
    """The status of a run of format 1 or 2 that had ended in a success, which it keeps.

    Those formats store no status. Such a run ended on a round of probes that had all risen, each
    as its model foresaw or by a modest amount both ways. Any other run carries on.
    """
    probes, memory = _under("state.memory.probes.", state), _under("state.memory.", state)
    if "passed" not in probes or not len(points) or state["state.best_excess"] > 0:
        return None
    rises, expected = probes["rises"].reshape(2, -1), probes["expected"]
    slack = probes.get("slack", np.nanmax(np.abs(rises), initial=0) / 40)
    foreseen = np.abs(rises[0] - expected) < expected / 2
    two_sided = np.isfinite(rises[0]) & (np.isfinite(rises[1]) | probes["held"])
    modest = np.fmin(np.fmax(*rises), probes["earlier"]) <= 3e3 * slack
    smooth = probes.get("kinks", 0) == 0
    bracketed = two_sided & modest & smooth & (np.fmin(*rises) >= -5 * slack)
    on_probe = (np.isin(probes["points"], points[-1])).all(axis=1).any()
    if not on_probe or probes["waiting"].any() or not all(probes["passed"] | foreseen | bracketed):
        return None
    if noise > 0:
        return RunStatus.NOISE
    coarse = epsilon > 1e-10 or memory["roughness"] > 0 or memory["quantum"] > 0
    return RunStatus.PRECISION if coarse else RunStatus.CONVERGED


def _under(prefix: str, state: State) -> State:
    return {name.removeprefix(prefix): a for name, a in state.items() if name.startswith(prefix)}
