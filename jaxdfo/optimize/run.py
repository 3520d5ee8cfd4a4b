"""The core, driven from Python: it adds the history, the pending points and the budget."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxdfo.kernels.optimizer import core
from jaxdfo.kernels.optimizer.method import Pending, RunStatus
from jaxdfo.optimize.problem import Problem
from jaxdfo.optimize.result import History, Outcome, Result, assemble
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.machine import one_blas_thread
from jaxdfo.runtime.precision import float64

_init = compiled(core.init, static=1)
_tell = compiled(core.tell, static=1)
_ask_planned = compiled(core.ask_planned)
_ask_method = compiled(core.ask_method, static=1)
_report = compiled(lambda method, settings, memory: method.report(memory, settings), static=1)

# Room for pending points. It grows fourfold when it is full, at the cost of a compilation.
_FIRST_SLOTS = 16
# A point told back with six digits, or in float32, is still the one that was asked for, even
# if the rounding took it past a bound.
TOLD_ROUNDING = 1e-5


@dataclass
class Asked:
    """A point that was handed out and has not been told."""

    point: np.ndarray
    value: float | None = None  # known, but waiting for the rest of its round
    overtaken: int = 0  # later points that came back first


class Log:
    """The evaluations so far, in arrays that double when they are full."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        self._rows, self.count = np.column_stack([points, values]), len(values)

    @property
    def points(self) -> np.ndarray:
        return self._rows[: self.count, :-1]

    @property
    def values(self) -> np.ndarray:
        return self._rows[: self.count, -1]

    def append(self, point: np.ndarray, value: float) -> None:
        if self.count == len(self._rows):
            self._rows = np.pad(self._rows, [(0, self.count + 1), (0, 0)])
        self._rows[self.count] = np.append(point, value)
        self.count += 1


class Run:
    """One minimisation on flat vectors, in float64. `state` is the core's."""

    def __init__(self, problem: Problem) -> None:
        problem.require_memory(2 * len(problem.free) + 1)
        self.problem = problem
        self.log = Log(np.empty((0, problem.layout.size)), np.empty(0))
        self.pending: list[Asked] = []
        self.epsilon = problem.layout.epsilon
        self.stopped_by_callback = False
        with float64():
            self._settings = problem.settings(np.float64, self.epsilon)
            self.state = _init(problem.method, self._settings)

    @property
    def status(self) -> RunStatus:
        """RUNNING exactly when `ask` has a point to give."""
        status = RunStatus(int(self._next.status))
        if status == RunStatus.RUNNING and self.stopped_by_callback:
            return RunStatus.CALLBACK
        if status == RunStatus.RUNNING and self._remaining <= 0:
            return RunStatus.BUDGET
        return status

    def ask(self, count: int | None = None) -> np.ndarray:
        """Up to `count` new points: by default the initial ones that wait, or one batch."""
        if count is None:
            batch = self.problem.limits.batch_size
            count = batch if batch > 1 else max(self._planned, 1)
        points: list[np.ndarray] = []
        while len(points) < count and self._remaining > 0 and self.status == RunStatus.RUNNING:
            point = self.problem.expand(np.array(self._next.point), self.problem.x0)
            is_repeat = self._planned and any(
                (point == asked.point).all() for asked in self.pending
            )
            self.adopt(self._next.state)
            if not is_repeat:  # a state rebuilt from a checkpoint plans its pending points again
                self.pending.append(Asked(point))
                points.append(point)
        return np.reshape(points, (len(points), self.problem.layout.size))

    def tell(self, point: np.ndarray, value: float) -> None:
        index = self._pending_index(point)
        asked = point if index is None else self.pending[index].point
        with float64():
            state = self.with_room(self.log.count + 1)
            evaluation = asked[self.problem.free], np.float64(value)
            self.adopt(_tell(self.problem.method, self._settings, state, *evaluation))
        self.log.append(point, value)
        if index is not None:
            del self.pending[index]
            for earlier in self.pending[:index]:
                earlier.overtaken += 1

    def tell_finished(self) -> None:
        """Tell the values that wait in `pending`, in the order asked, whichever came first."""
        for asked in list(self.pending):
            if asked.value is not None:
                self.tell(asked.point, asked.value)

    def allow_for(self, epsilon: float) -> None:
        """Note the relative rounding error of a value."""
        if epsilon > self.epsilon:
            self.epsilon = epsilon
            with float64():
                self._settings = self._settings._replace(epsilon=jax.device_put(np.array(epsilon)))
            self.adopt(self.state)

    def with_room(self, evaluations: int) -> core.RunState:
        memory = self.problem.method.with_room(self.state.memory, evaluations)
        return self.state._replace(memory=memory)

    def adopt(self, state: core.RunState) -> None:
        self.state = state
        self.__dict__.pop("_next", None)

    def result(self, history: bool = True) -> Result:
        problem, log = self.problem, self.log
        with float64():
            report = _report(problem.method, self._settings, self._next.state.memory)
        finite = np.where(np.isfinite(log.values), log.values, math.inf)
        point, value = problem.x0, math.nan
        if finite.min(initial=math.inf) < math.inf:
            point, value = log.points[finite.argmin()], finite.min()
        counts = log.count, self.state.steps
        outcome = Outcome(
            point[problem.free], value, *counts, self.status, jax.tree.map(np.array, report)
        )
        return assemble(problem, outcome, History(log.points, log.values) if history else None)

    @property
    def _remaining(self) -> int:
        return self.problem.limits.max_evals - self.log.count - len(self.pending)

    @property
    def _planned(self) -> int:
        return int(np.asarray(self.state.queue.waiting).sum())

    @functools.cached_property
    def _next(self) -> core.Proposal:
        """What `ask` would give. The core is pure, so looking ahead changes nothing."""
        with float64():
            if self._planned:
                return _ask_planned(self._settings, self.state)
            with one_blas_thread():
                problem = self.problem.method, self._settings
                proposal = _ask_method(*problem, self.state, self._awaited())
                proposal.status.block_until_ready()
            return proposal

    def _awaited(self) -> Pending:
        """The pending points, without those so long overdue that they are probably lost."""
        free = self.problem.free
        patience = 4 * len(free) + 2 * _FIRST_SLOTS
        points: Any = [asked.point[free] for asked in self.pending if asked.overtaken < patience]
        slots = _FIRST_SLOTS
        while slots < len(points):
            slots *= 4
        padded = np.zeros((slots, len(free)))
        padded[: len(points)] = np.reshape(points, (-1, len(free)))
        return Pending._make([padded, np.arange(slots) < len(points)])

    def _pending_index(self, point: np.ndarray) -> int | None:
        if not self.pending:
            return None
        free, radius = self.problem.free, np.asarray(self._settings.radius)
        asked = np.array([entry.point[free] for entry in self.pending])
        tolerance = np.minimum(TOLD_ROUNDING * (np.abs(asked) + radius / 10), radius / 1000)
        misfit = np.max(np.abs(asked - point[free]) / tolerance, axis=1)
        return int(misfit.argmin()) if misfit.min() <= 1 else None
