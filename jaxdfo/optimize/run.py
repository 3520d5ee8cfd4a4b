"""The core, driven from Python: it adds the history, the pending points and the budget."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.optimizer import core
from jaxdfo.kernels.optimizer.confirm import check as checks, verdict
from jaxdfo.kernels.optimizer.method import Pending
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize.problem import Problem
from jaxdfo.optimize.result import Outcome, Trail, assemble
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.objective import Evaluation, Log
from jaxdfo.runtime.precision import float64
from jaxdfo.runtime.workers import one_blas_thread

_init = compiled(core.init, static=1, light=True)
_tell = compiled(core.tell, static=2)
_ask_planned = compiled(core.ask_planned, light=True)
_ask_method = compiled(core.ask_method, static=1)
_report = compiled(lambda method, *rest: method.report(*rest), static=1, light=True)
_begin_check = compiled(verdict.begin, static=1, light=True)
_ask_check = compiled(verdict.ask, static=1, light=True)
_tell_check = compiled(checks.record, light=True)
_findings = compiled(verdict.findings, static=1, light=True)

# Room for pending points. It grows fourfold when it is full, at the cost of a compilation.
_FIRST_SLOTS = 16
# A point told back with six digits, or in float32, is still the one that was asked for, even
# if the rounding took it past a bound.
TOLD_ROUNDING = 1e-5


@dataclass
class Asked:
    """A point that was handed out and has not been told."""

    point: np.ndarray
    serial: int  # the points that had been asked for or told before it
    outputs: np.ndarray | None = None  # known, but waiting for the rest of its round
    overtaken: int = 0  # later points that came back first


class _Next(NamedTuple):
    """What asking would give, and the confirmation as it would then stand."""

    proposal: core.Proposal
    check: checks.Check | None = None


class Run:
    """One minimisation on flat vectors, in float64.

    Attributes:
        state: The core's.
        check: The confirmation that is under way, or None while the search is.
        inherited_status: The success that a release without a confirmation had given this run.
            It stands until the run is told anything new, or is resumed with its function.
    """

    def __init__(self, problem: Problem) -> None:
        problem.require_memory(2 * len(problem.free) + 1)
        self.problem = problem
        self.log = Log(problem.layout, problem.limits.max_evals, problem.outputs.count)
        self.pending: list[Asked] = []
        self.stopped_by_callback = False
        self.check: checks.Check | None = None
        self.inherited_status: int | None = None
        self._next: _Next | None = None
        self._scale = problem.scale()
        self._settings: Any = None
        self._configure()
        with float64(on_host=True):
            self.adopt(_init(problem.method, self._settings))

    def decide(self) -> RunStatus:
        """Choose the next point, which may take a new model, or say why there is none."""
        status = RunStatus(int(self._propose().proposal.status))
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
        while len(points) < count and self._remaining > 0 and self.decide() == RunStatus.RUNNING:
            proposal, check = self._propose()
            point = self._scale.to_user(np.array(proposal.point))
            point = self.problem.expand(point, self.problem.x0)
            is_repeat = self._planned and any((point == a.point).all() for a in self.pending)
            self.check = check
            self.adopt(proposal.state)
            if not is_repeat:  # a state rebuilt from a checkpoint plans its pending points again
                self.pending.append(Asked(point, self.log.count + len(self.pending)))
                points.append(point)
        return np.reshape(points, (len(points), self.problem.layout.size))

    def tell(self, point: np.ndarray, evaluation: Evaluation) -> None:
        evaluation = evaluation._replace(outputs=self.accept(evaluation))
        problem = self.problem
        index = self._pending_index(point)
        asked = point if index is None else self.pending[index].point
        with float64(on_host=True):
            state = self.with_room(self.log.count + 1)
            told = self._scale.to_search(asked[problem.free]), evaluation.outputs
            self.check, self.inherited_status = self.check and _tell_check(self.check, *told), None
            self.adopt(_tell(problem.goal, problem.method, self._settings, state, *told))
        self.log.append(point, evaluation)
        if index is not None:
            del self.pending[index]
            for earlier in self.pending[:index]:
                earlier.overtaken += 1

    def tell_finished(self) -> None:
        """Tell the values that wait in `pending`, in the order asked, whichever came first."""
        for asked in list(self.pending):
            if asked.outputs is not None:
                self.tell(asked.point, self.as_evaluation(asked.outputs))

    def accept(self, evaluation: Evaluation) -> np.ndarray:
        """Its outputs, as many as the others have. The first finite ones decide that number."""
        failed = not np.isfinite(evaluation.outputs).all()
        if evaluation.sizes != self.problem.outputs.sizes:
            if failed:
                return np.full(self.problem.outputs.count, math.nan)
            self._size(self.problem.sized(evaluation.sizes))
        self.allow_for(evaluation.epsilon)
        return evaluation.outputs

    def as_evaluation(self, outputs: np.ndarray) -> Evaluation:
        """Of outputs that `accept` has given."""
        return Evaluation(outputs, sizes=self.problem.outputs.sizes or ())

    def has_reached_target(self, outputs: np.ndarray) -> bool:
        target = self.problem.limits.target
        reached = self.problem.goal.merit(outputs) <= (-math.inf if target is None else target)
        return reached and self.is_feasible(outputs)

    def is_feasible(self, outputs: np.ndarray) -> bool:
        return not (self.problem.outputs.parts and self._excess(self.state, outputs) > 0)

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the outputs of every evaluation that has finished, told or not."""
        waiting = [asked for asked in self.pending if asked.outputs is not None]
        points: Any = [self.log.points, *(asked.point for asked in waiting)]
        outputs: Any = [self.log.outputs, *(asked.outputs for asked in waiting)]
        return np.vstack(points), np.vstack(outputs)

    def merits(self) -> np.ndarray:
        """Of every evaluation that has finished, told or not."""
        return self.problem.goal.merit(self.finished()[1])

    def allow_for(self, epsilon: float) -> None:
        """Note the relative rounding error of a value."""
        if epsilon > self.log.epsilon:
            self.log.epsilon = epsilon
            self._configure()
            self.adopt(self.state)

    def with_room(self, evaluations: int) -> core.RunState:
        memory = self.problem.method.with_room(self.state.memory, evaluations)
        return self.state._replace(memory=memory)

    def new_check(self, state: core.RunState) -> checks.Check:
        with float64(on_host=True):
            return _begin_check(self.problem.method, self._settings, state)

    def drop_inherited_status(self) -> None:
        """Let the run go on to confirm what an earlier release called a success."""
        self.inherited_status = self._next = None

    def adopt(self, state: core.RunState) -> None:
        self.state = state
        self._next = None

    def result(self, history: bool = True) -> Any:
        status, (proposal, check) = self.decide(), self._propose()
        evaluations = self.log.points, self.log.outputs
        return self._result(*evaluations, status, proposal.state, check, history)

    def result_so_far(self) -> Any:
        """For a run that an exception ended: every finished evaluation, and no new model."""
        return self._result(*self.finished(), RunStatus.RUNNING, self.state, None, True)

    def _result(
        self,
        points: np.ndarray,
        rows: np.ndarray,
        status: RunStatus,
        state: core.RunState,
        check: checks.Check | None,
        history: bool,
    ) -> Any:
        """`rows` holds the outputs at each of the points."""
        problem = self.problem
        with np.errstate(all="ignore"):
            values, violations = problem.goal.merit(rows), None
            excess = np.zeros(len(rows))
            if problem.outputs.parts:
                excess, violations = self._excess(state, rows), self._facts.worst(rows)
        with float64(on_host=True), one_blas_thread():
            report = _report(problem.method, state.memory, self._settings)
            is_judged = check is not None and int(check.stage) == checks.Stage.DONE
            findings = _findings(problem.method, check) if is_judged else None
            beliefs = jax.tree.map(np.array, (report, findings))
        point, value, outputs = problem.x0, math.nan, np.full(problem.outputs.count, math.nan)
        if len(finite := np.flatnonzero(np.isfinite(values))):
            best = finite[np.lexsort((values[finite], excess[finite]))[0]]
            point, value, outputs = points[best], values[best], rows[best]
        found = point[problem.free], value, outputs, self._facts.worst(outputs)
        outcome = Outcome(*found, len(rows), self.state.steps, status, *beliefs)
        trail = Trail(points, values, violations, excess) if history else None
        return assemble(problem, outcome, trail)

    def _excess(self, state: core.RunState, outputs: np.ndarray) -> np.ndarray:
        return self._facts._replace(tolerance=np.asarray(state.tolerance)).excess(outputs)

    def _configure(self) -> None:
        """The radius stays as it was, since the first points are already planned."""
        problem, before = self.problem, self._settings
        self._facts = problem.outputs.facts(problem.free, self.log.epsilon)
        with float64(on_host=True):
            settings = problem.settings(np.float64, self.log.epsilon)
        self._settings = settings._replace(radius=(before or settings).radius)

    def _size(self, problem: Problem) -> None:
        """Until now there have been only failures, so the method has nothing to remember."""
        problem.require_memory(2 * len(problem.free) + 1)
        self.problem = problem
        self.log.widen(problem.outputs.count)
        for asked in self.pending:
            if asked.outputs is not None:
                asked.outputs = np.full(problem.outputs.count, math.nan)
        self._configure()
        with float64(on_host=True):
            blank = _init(problem.method, self._settings)
        self.adopt(blank._replace(queue=self.state.queue, steps=self.state.steps))

    @property
    def _remaining(self) -> int:
        return self.log.remaining - len(self.pending)

    @property
    def _planned(self) -> int:
        return int(np.asarray(self.state.queue.waiting).sum())

    def _propose(self) -> _Next:
        """What `ask` would give. The core is pure, so looking ahead changes nothing."""
        if self._next is None:
            with float64(on_host=True), one_blas_thread():
                self._next = self._look_ahead()
                jax.block_until_ready(self._next.proposal.status)
        return self._next

    def _look_ahead(self) -> _Next:
        """As `verdict.ask_either` does, but with programs that compile only when needed."""
        method, settings, state, check = self.problem.method, self._settings, self.state, self.check
        if self.inherited_status is not None:
            return _Next(core.Proposal._make([state, state.best_point, self.inherited_status]))
        if check is None and self._planned:
            return _Next(_ask_planned(settings, state))
        if check is None:
            proposal = _ask_method(method, settings, state, self._awaited())
            if int(proposal.status) != RunStatus.UNCONFIRMED:
                return _Next(proposal)
            state = proposal.state._replace(steps=state.steps)
            check = self.new_check(state)
        proposal, check = _ask_check(method, settings, state, check, self._awaited())
        return _Next(proposal, None if int(check.stage) == checks.Stage.IDLE else check)

    def _awaited(self) -> Pending:
        """The pending points, without those so long overdue that they are probably lost."""
        free = self.problem.free
        patience = 4 * len(free) + 2 * _FIRST_SLOTS
        points: Any = [asked.point[free] for asked in self.pending if asked.overtaken < patience]
        slots = _FIRST_SLOTS
        while slots < len(points):
            slots *= 4
        padded = np.zeros((slots, len(free)))
        padded[: len(points)] = self._scale.to_search(np.reshape(points, (-1, len(free))))
        return Pending._make([padded, np.arange(slots) < len(points)])

    def _pending_index(self, point: np.ndarray) -> int | None:
        if not self.pending:
            return None
        free, radius = self.problem.free, np.asarray(self._settings.radius)
        asked = np.array([entry.point[free] for entry in self.pending])
        radius = radius * self._scale.stretch(asked)
        tolerance = np.minimum(TOLD_ROUNDING * (np.abs(asked) + radius / 10), radius / 1000)
        misfit = np.max(np.abs(asked - point[free]) / tolerance, axis=1)
        return int(misfit.argmin()) if misfit.min() <= 1 else None
