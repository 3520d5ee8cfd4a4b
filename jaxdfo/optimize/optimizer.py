"""`Optimizer`: the driver for users who run the evaluations themselves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize import checkpoint as checkpoints
from jaxdfo.optimize.host_loop import Watchers
from jaxdfo.optimize.outputs import Outputs
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.optimize.result import Result
from jaxdfo.optimize.run import TOLD_ROUNDING
from jaxdfo.optimize.saving import Saver
from jaxdfo.runtime import checks
from jaxdfo.runtime.files import as_path
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.objective import Evaluation, read_outputs, read_parts
from jaxdfo.runtime.precision import is_traced


class Optimizer:
    """Minimise by asking for points and telling their values, in any order and at any time.

    The options are those of `minimize`, but for the ones about calling the function. With
    `checkpoint`, every `ask` and `tell` is saved, and a file that exists is resumed. Once
    another run has written to that file, both are refused. With `residuals=True` it solves the
    problem of `least_squares`, and takes its `jac_sparsity`.

    >>> optimizer = Optimizer([0.0, 0.0])
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell(points, ((points - [1, 2]) ** 2).sum(axis=1))
    >>> optimizer.result().x.round(3)
    array([1., 2.])
    """

    def __init__(
        self,
        x0: Any,
        *,
        method: str = "auto",
        bounds: Any = None,
        radius: Any = None,
        min_radius: float | None = None,
        gtol: float | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        checkpoint: Any = None,
        batch_size: int = 1,
        history: bool = True,
        noise: float = 0.0,
        sparsity: Any = None,
        ftol: float | None = None,
        constraints: Any = (),
        constraint_bounds: Any = None,
        residuals: bool = False,
        jac_sparsity: Any = None,
        log: Any = None,
    ) -> None:
        limits = Limits(max_evals, batch_size, min_radius, gtol, target, ftol)
        outputs = Outputs.of_value(constraints, constraint_bounds, Layout.of(x0))
        if residuals and outputs.parts:
            raise ValueError(
                "residuals cannot be combined with constraints: tell their sum of squares"
            )
        if residuals:
            outputs = Outputs.of_residuals(jac_sparsity, Layout.of(x0))
        elif jac_sparsity is not None:
            raise ValueError("jac_sparsity is the pattern of residuals: pass residuals=True too")
        problem = Problem.of(x0, method, bounds, radius, noise, sparsity, limits, outputs, log)
        if problem.traced:
            raise TypeError("Optimizer cannot run under jit or vmap: use minimize there")
        self._watchers = Watchers(Saver(checkpoint), callback, history)
        with self._watchers.saver.held():
            self._run = self._watchers.saver.open(problem)
        self._run.tell_finished()

    @property
    def done(self) -> bool:
        """Whether `ask` has nothing more to give. Points that are pending may still be told.

        The `tell` that ends a round settles this. In mid-round, it takes the model that the next
        `ask` would fit, and keeps it for that call.
        """
        return self._run.decide() != RunStatus.RUNNING

    @property
    def pending(self) -> Any:
        """The points that were asked for and have not been told, oldest first."""
        layout = self._run.problem.layout
        points = [asked.point for asked in self._run.pending]
        return layout.unflatten(np.reshape(points, (len(points), layout.size)))

    def ask(self, k: int | None = None) -> Any:
        """New points to evaluate, as shape (k, n): x0's kind, with one more axis in front.

        By default it gives `batch_size` points or, if that is 1, all the initial points at first.
        It gives fewer than k only at the end of the run or of the budget, and none once `done`.
        """
        with self._watchers.saver.held():
            points = self._run.ask(None if k is None else checks.integer("k", k))
            self._watchers.saver.save(self._run)
        return self._run.problem.layout.unflatten(points)

    def tell(self, points: Any, values: Any) -> None:
        """Give the values of one point or several. NaN or +inf marks a failure.

        The points may be any that were asked for, or evaluations that you already have. Those
        count toward `max_evals` too. A point's value is what `fun` would return there, such as its
        residuals, or `(value, c)`; the functions in `constraints` are called here.
        If anything is wrong with the arguments, nothing is told.
        """
        if is_traced(points, values):
            raise TypeError("tell cannot run under jit or vmap: use minimize there")
        rows = self._checked(points)
        evaluations = self._evaluations(rows, values)
        was_waiting = bool(self._run.pending)
        with self._watchers.saver.held():
            for point, evaluation in zip(rows, evaluations, strict=True):
                self._run.tell(point, evaluation)
            self._watchers.saver.save(self._run)
        if was_waiting and not self._run.pending:  # the round is over, so its model is due
            self._run.decide()
        self._watchers.call_back(self._run)

    def result(self) -> Any:
        """The best point so far, and the state of the run."""
        return self._run.result(self._watchers.history)

    def save(self, path: Any) -> None:
        """Write a checkpoint, which `load` and `minimize` can resume.

        A file that holds evaluations which this optimiser lacks is not replaced.
        """
        saver, path = self._watchers.saver, as_path("path", path)
        if path != saver.path:
            saver = Saver(path, saver.digests)
        with saver.held():
            saver.replace(self._run)

    @classmethod
    def load(
        cls, path: Any, *, like: Any = None, constraints: Any = (), **limits: Any
    ) -> "Optimizer":
        """Open a checkpoint. Points that were pending still are.

        Args:
            like: An x0, needed only if it holds other containers than dicts, lists and tuples.
            constraints: Those of the run, which `tell` needs, since a file holds no functions.
            limits: New values for `max_evals`, `batch_size`, `min_radius`, `gtol`, `ftol`,
                `xtol` or `target`.
        """
        for name in limits.keys() - set(Limits._fields):
            raise TypeError(
                f"{name} cannot be changed by load: only {', '.join(Limits._fields)} can"
            )
        stored = checkpoints.read(as_path("path", path))
        layout = stored.problem.layout if like is None else Layout.of(like, "like")
        if layout.tree is None:
            raise ValueError(f"the x0 of {path} holds classes of your own: pass it as like=x0")
        changed = stored.problem.limits._replace(**limits).checked(layout.size)
        outputs = stored.problem.outputs.with_functions(constraints, layout)
        problem = dataclasses.replace(
            stored.problem, layout=layout, limits=changed, outputs=outputs
        )
        optimizer = cls.__new__(cls)
        optimizer._watchers = Watchers(Saver(None, stored.digests))
        optimizer._run = checkpoints.resume(stored, problem)
        optimizer._run.tell_finished()
        return optimizer

    def _evaluations(self, rows: np.ndarray, values: Any) -> list[Evaluation]:
        layout, outputs = self._run.problem.layout, self._run.problem.outputs
        given = np.asarray(values) if isinstance(values, jax.Array) else values
        listed = list(given) if np.iterable(values) else [values]
        # One point's residuals, or its (value, c), need no list around them.
        is_bare = outputs.split and len(rows) == 1 and len(listed) > 1
        if len(listed := [values] if is_bare else listed) != len(rows):
            raise ValueError(
                f"points has {len(rows)} rows and values has {len(listed)}: give one for each"
            )
        if outputs.split is None:
            try:
                return list(map(read_outputs, listed))
            except (TypeError, ValueError):
                raise ValueError(
                    f"values={values!r:.80} must be one real number per point, "
                    "with NaN for a failure"
                ) from None
        evaluations = [
            read_parts(outputs.split(functools.partial(layout.unflatten, row), returned))
            for row, returned in zip(rows, listed, strict=True)
        ]
        for evaluation in evaluations:
            if np.isfinite(evaluation.outputs).all():
                outputs = outputs.sized(evaluation.sizes)
        return evaluations

    def _checked(self, points: Any) -> np.ndarray:
        problem = self._run.problem
        rows = problem.layout.flatten_rows(points, "points")
        if not np.isfinite(rows).all():
            raise ValueError("points holds NaN or infinity: only a value may be NaN")
        inside = np.clip(rows, problem.lower, problem.upper)
        for row, column in np.argwhere(np.abs(rows - inside) > TOLD_ROUNDING * np.abs(inside)):
            bounds = problem.lower[column], problem.upper[column]
            name = problem.layout.name(column)
            raise ValueError(
                f"points[{row}] has {rows[row, column]} for variable {name}, outside its bounds "
                f"({bounds[0]}, {bounds[1]}): leave that point out"
            )
        return inside
