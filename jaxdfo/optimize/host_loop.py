"""The driver for a black box: evaluations from Python, each one saved as it ends."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize.problem import Problem
from jaxdfo.optimize.run import Asked, Run
from jaxdfo.optimize.saving import Saver
from jaxdfo.runtime.display import progress_bar
from jaxdfo.runtime.objective import Evaluation, Job, Objective, TracedValueError

_FINAL = (RunStatus.TARGET, RunStatus.FAILED_START, RunStatus.UNBOUNDED)


@dataclass
class Watchers:
    """What follows a run from outside."""

    saver: Saver
    callback: Callable[[Any], Any] | None = None
    history: bool = True
    progress: bool | None = False

    def __post_init__(self) -> None:
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback={self.callback!r} is not callable: pass a function")

    def call_back(self, run: Run) -> None:
        if self.callback is None:
            return
        try:
            answer = self.callback(run.result(self.history))
        except StopIteration:
            answer = True
        # Only a real True stops: a callback may well return what `file.write` gave it.
        if (answer is True or getattr(answer, "dtype", None) == np.bool_) and answer:
            run.stopped_by_callback = True


def run_on_host(problem: Problem, objective: Objective, watchers: Watchers, workers: int) -> Any:
    """In rounds or, if there are `workers`, with a new point whenever one of them is free."""
    with watchers.saver.held():
        run = watchers.saver.open(problem, objective)
        try:
            with _progress(run, watchers.progress) as shown:
                if workers:
                    _keep_busy(run, objective, watchers, shown, workers)
                else:
                    _work_in_rounds(run, objective, watchers, shown)
            run.tell_finished()
            watchers.saver.save(run)
            watchers.saver.finish()
            return run.result(watchers.history)
        except TracedValueError:
            raise
        except BaseException as error:
            _attach_result(error, run)
            with contextlib.suppress(OSError):  # The file is whole without this.
                watchers.saver.finish()
            raise


def _attach_result(error: BaseException, run: Run) -> None:
    """Let the evaluations outlive the exception, and put the best one in its traceback."""
    result = vars(error)["result"] = run.result_so_far()
    value = result.cost if hasattr(result, "cost") else result.fun
    if math.isfinite(value):
        error.add_note(
            f"The best of {result.nfev} evaluations was {value} at x = {result.x!r}. "
            "All are in this exception's `result`."
        )


def _work_in_rounds(run: Run, objective: Objective, watchers: Watchers, shown: Callable) -> None:
    while _has_work(run):
        _evaluate_round(run, objective, watchers, shown)
        run.tell_finished()
        watchers.call_back(run)
        if run.pending:  # the round was cut short
            break


def _has_work(run: Run) -> bool:
    if run.pending:  # left by a run that was killed
        return run.decide() not in _FINAL
    return len(run.ask()) > 0


def _unevaluated(run: Run) -> dict[int, Asked]:
    """The pending points that have no value, as far as the budget reaches."""
    wanted = [asked for asked in run.pending if asked.outputs is None]
    del wanted[max(run.log.remaining - (len(run.pending) - len(wanted)), 0) :]
    return {asked.serial: asked for asked in wanted}


def _evaluate_round(run: Run, objective: Objective, watchers: Watchers, shown: Callable) -> None:
    def ends_the_run(asked: Asked) -> bool:
        if asked.outputs is None:
            return False
        failed = not math.isfinite(run.problem.goal.merit(asked.outputs))
        at_start = (asked.point == run.problem.x0).all()
        return (failed and at_start) or run.has_reached_target(asked.outputs)

    def record(serial: int, evaluation: Evaluation) -> bool:
        outputs = wanted[serial].outputs = run.accept(evaluation)
        watchers.saver.save(run)
        shown(outputs)
        return ends_the_run(wanted[serial])

    wanted = _unevaluated(run)
    if not any(map(ends_the_run, run.pending)):
        objective.stream(((serial, asked.point) for serial, asked in wanted.items()), record)


def _keep_busy(
    run: Run, objective: Objective, watchers: Watchers, shown: Callable, workers: int
) -> None:
    out: dict[int, Asked] = {}

    def jobs() -> Iterator[Job]:
        left = [*_unevaluated(run).values()] if run.pending and _has_work(run) else []
        while True:
            if len(out) < workers and not left and len(run.ask(1)):
                left.append(run.pending[-1])
            if len(out) < workers and left:
                asked = left.pop(0)
                out[asked.serial] = asked
                yield asked.serial, asked.point
            else:
                watchers.saver.save(run)
                yield None

    def record(serial: int, evaluation: Evaluation) -> bool:
        run.tell(out[serial].point, evaluation)
        del out[serial]
        watchers.saver.save(run)
        shown(run.log.outputs[-1])
        watchers.call_back(run)
        return run.stopped_by_callback

    run.tell_finished()
    objective.stream(jobs(), record)


@contextlib.contextmanager
def _progress(run: Run, show: bool | None) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives what shows the count and the best value. The time left is that for the whole budget."""
    merits = run.merits()
    constrained = bool(run.problem.outputs.parts)
    best = math.inf if constrained else merits[np.isfinite(merits)].min(initial=math.inf)

    def update(outputs: np.ndarray) -> None:
        nonlocal best
        merit = float(run.problem.goal.merit(outputs))
        best = min(best, merit) if math.isfinite(merit) and run.is_feasible(outputs) else best
        bar.set_postfix_str(f"best {best:.8g}", refresh=False)
        bar.update()

    if show is False:
        yield lambda outputs: None
        return
    with progress_bar(show, initial=len(merits), total=run.log.budget, unit=" evaluations") as bar:
        yield update
