"""Other optimisers behind one signature, and a recorder of the values that they see.

Each is called as `solver(fun, x0, budget, bounds)`, where `bounds` is None or (lower, upper).
Their own stopping tests are as tight as they go, so that only the target or the budget ends a run.
"""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.optimize

Function = Callable[[np.ndarray], float]
Box = tuple[np.ndarray, np.ndarray] | None
Solver = Callable[[Function, np.ndarray, int, Box], object]

CACHE = Path(__file__).parent.parent / "build" / "bench"
_LAST_RADIUS = 1e-10


class Finished(Exception):
    """Raised through a solver when it has reached the target or spent the budget."""


def _first_radius(bounds: Box) -> float:
    """1, or as much of it as Powell's methods allow in the box."""
    return 1.0 if bounds is None else min(1.0, float(np.min(bounds[1] - bounds[0])) / 2)


def newuoa(fun: Function, x0: np.ndarray, budget: int, bounds: Box) -> None:
    """NLopt's NEWUOA, or under bounds its BOBYQA, which is Powell's method for that case."""
    import nlopt

    solver = nlopt.opt(nlopt.LN_NEWUOA if bounds is None else nlopt.LN_BOBYQA, len(x0))
    if bounds is not None:
        solver.set_lower_bounds(bounds[0])
        solver.set_upper_bounds(bounds[1])

    def objective(x: np.ndarray, _gradient: np.ndarray) -> float:
        try:
            return fun(x)
        except Finished:
            solver.force_stop()
            return 0.0

    solver.set_min_objective(objective)
    solver.set_initial_step(_first_radius(bounds))
    solver.set_xtol_abs(_LAST_RADIUS)
    solver.set_maxeval(budget)
    with contextlib.suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):
        solver.optimize(x0)


def cobyqa(fun: Function, x0: np.ndarray, budget: int, bounds: Box) -> None:
    options = {
        "maxfev": budget,
        "maxiter": 100 * budget,
        "initial_tr_radius": _first_radius(bounds),
        "final_tr_radius": _LAST_RADIUS,
    }
    box = None if bounds is None else scipy.optimize.Bounds(*bounds)
    scipy.optimize.minimize(fun, x0, method="COBYQA", bounds=box, options=options)


def py_bobyqa(
    fun: Function, x0: np.ndarray, budget: int, bounds: Box, noisy: bool = False
) -> np.ndarray:
    import pybobyqa

    np.random.seed(0)  # its restarts draw from NumPy's global generator
    radii = {"rhobeg": _first_radius(bounds), "rhoend": _LAST_RADIUS}
    return pybobyqa.solve(
        fun, x0, bounds=bounds, maxfun=budget, objfun_has_noise=noisy, do_logging=False, **radii
    ).x


def lbfgsb(fun: Function, x0: np.ndarray, budget: int, bounds: Box) -> None:
    """L-BFGS-B on forward differences."""
    options = {"maxfun": budget, "maxiter": budget, "ftol": 0.0, "gtol": 0.0}
    box = None if bounds is None else scipy.optimize.Bounds(*bounds)
    scipy.optimize.minimize(fun, x0, method="L-BFGS-B", bounds=box, options=options)


PEERS: dict[str, Solver] = {
    "NEWUOA": newuoa,
    "COBYQA": cobyqa,
    "Py-BOBYQA": py_bobyqa,
    "L-BFGS-B": lbfgsb,
}


def record(
    solver: Solver,
    fun: Function,
    x0: np.ndarray,
    budget: int,
    bounds: Box = None,
    target: float = -np.inf,
) -> np.ndarray:
    """Every value that the solver sees, in order, up to the target or the budget."""
    values: list[float] = []

    def recorded(x: np.ndarray) -> float:
        if len(values) >= budget or (values and values[-1] <= target):
            raise Finished
        values.append(float(fun(np.array(x))))
        return values[-1]

    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver(recorded, x0.copy(), budget, bounds)
    return np.array(values)


def cached(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The array stored under this name in build/bench, computed if it is not there."""
    path = CACHE / f"{name}.npy"
    if not path.exists():
        result = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, result)
    return np.load(path)
