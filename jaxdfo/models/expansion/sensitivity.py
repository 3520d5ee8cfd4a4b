"""`sensitivity`: run a function in rounds, and fit an expansion after each, until it is settled."""

import collections
import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdfo.models.expansion import design
from jaxdfo.models.expansion.expand import RandomInputs, fitted, unfitted
from jaxdfo.models.expansion.history import RunFile
from jaxdfo.models.expansion.marginals import read_inputs
from jaxdfo.models.expansion.named import CallByName
from jaxdfo.models.expansion.result import Expansion
from jaxdfo.models.expansion.rounds import Rounds, first_round
from jaxdfo.runtime import checks, repeats
from jaxdfo.runtime.display import progress_bar
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.objective import Evaluation, Objective, check_function

_LOG = logging.getLogger("jaxdfo")
DEFAULT_TOL = 0.01
# The default budget is the first number, plus the second for each variable.
_BUDGET, _BUDGET_PER_VARIABLE = 1000, 20
# It takes this many failures to show whether they hide a region. Until there are, the runs go on,
# unless the failures are a smaller share than this.
_TELLING_FAILURES, _RARE_FAILURES = 10, 0.02
# A stored point is one of ours if it lies within this share of each variable's spread from it.
_SAME_POINT = 1e-6
# Another machine may move a value by this share of the values' size.
_SAME_VALUE = 1e-7


def sensitivity(
    fun: Callable,
    inputs: Any,
    *,
    args: Any = (),
    tol: float = DEFAULT_TOL,
    max_evals: int | None = None,
    seed: int = 0,
    executor: Any = None,
    on_error: str = "raise",
    history: Any = None,
    progress: bool | None = False,
) -> Expansion:
    """Find the Sobol indices of a function, with as few runs as will settle them.

    An exception that ends it carries the runs so far and the latest fit, as `error.result`.

    Args:
        fun: `fun(x, *args)` returns one number. x is an array, which also takes the names of a
            dict of inputs, as in `x["T"]`.
        inputs: An entry for each variable, in a list or in a dict by name: a pair (low, high), or
            a frozen continuous `scipy.stats` distribution.
        tol: It stops when every total index's 95% interval is within this on either side.
        max_evals: The most runs. The default is 1,000, and 20 more for each variable.
        seed: Another seed gives other points.
        executor: A `concurrent.futures` executor, to make each round's runs at the same time.
        on_error: With "skip", an exception is a failed run, as NaN is.
        history: A CSV file that grows as runs end. The same call resumes from it.
        progress: Show a bar. None shows it on a terminal or in a notebook.

    >>> found = sensitivity(lambda x: x["a"] + 3 * x["a"] * x["b"], {"a": (-1, 1), "b": (-1, 1)})
    >>> found.success, found.nfev, found.total_sobol.round(3)
    (True, 30, array([1.  , 0.75]))
    """
    check_function(fun)
    names, marginals = read_inputs(inputs)
    known, n = RandomInputs.of(names, marginals), len(marginals)
    called: Callable = fun if names is None else CallByName(fun, tuple(names))
    layout = Layout.of(np.zeros(n))
    objective = Objective(called, layout, args, executor=executor, on_error=on_error)
    return Analysis(objective, known, seed, history).run(tol, max_evals, progress)


class Analysis:
    """One call of `sensitivity`. The command line also tells it how a program rounds its points."""

    def __init__(
        self,
        objective: Objective,
        inputs: RandomInputs,
        seed: int,
        history: Any,
        as_run: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        self._objective, self._inputs, self._seed = objective, inputs, checks.integer("seed", seed)
        self._file = RunFile(history, inputs.names)
        self._rounds = Rounds(inputs.marginals, seed, as_run)
        # Each run has a number, by its place in the rounds. A failed one has the value NaN.
        self._runs: dict[int, tuple[np.ndarray, float]] = {}
        self._latest = unfitted(*self._table(), inputs, "There are too few runs for a fit.")

    def run(self, tol: float, max_evals: int | None, progress: bool | None) -> Expansion:
        tol, n = checks.positive("tol", tol), len(self._inputs.names)
        default = _BUDGET + _BUDGET_PER_VARIABLE * n
        budget = default if max_evals is None else checks.integer("max_evals", max_evals, 1)
        with self._file.claimed() as stored:
            self._resume(stored)
            try:
                with progress_bar(progress, unit=" runs", initial=len(self._runs)) as bar:
                    return self._until_settled(tol, budget, bar)
            except BaseException as error:
                message = f"Stopped by {type(error).__name__}, after {len(self._runs):,} runs."
                vars(error)["result"] = self._with_all_runs(False, message)
                error.add_note(
                    f"The {len(self._runs):,} finished runs are in this exception's `result`."
                )
                raise

    def _numbered(self) -> Iterator[tuple[dict[int, np.ndarray], dict[int, np.ndarray]]]:
        numbers = itertools.count()
        for new, again in self._rounds:
            yield {next(numbers): x for x in new}, {next(numbers): x for x in again}

    def _until_settled(self, tol: float, budget: int, bar: Any) -> Expansion:
        rounds, is_noisy = self._numbered(), True
        while True:
            new, again = next(rounds)
            wanted = new | again if is_noisy else new
            missing = [(number, x) for number, x in wanted.items() if number not in self._runs]
            self._evaluate(dict(missing[: max(budget - len(self._runs), 0)]), bar)
            is_noisy = self._has_noise()
            if max(self._runs) > max(new | again):  # The history holds later rounds too.
                continue
            if (ending := self._ending(tol, len(self._runs) >= budget, bar)) is not None:
                return ending

    def _evaluate(self, points: dict[int, np.ndarray], bar: Any) -> None:
        def record(number: int, evaluation: Evaluation) -> None:
            value = float(evaluation.outputs[0])
            self._runs[number] = run = points[number], value if math.isfinite(value) else math.nan
            self._file.add(*run)
            bar.update()

        self._objective.stream(points.items(), record)

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and values, in the order of the rounds, whichever run ended first."""
        runs = [self._runs[number] for number in sorted(self._runs)]
        points = np.reshape([x for x, _ in runs], (len(runs), len(self._inputs.names)))
        return points, np.array([value for _, value in runs])

    def _has_noise(self) -> bool:
        """Noise is assumed unless there are repeats, and all gave their first values again."""
        seen: dict[bytes, list[float]] = collections.defaultdict(list)
        for x, value in self._runs.values():
            seen[x.tobytes()] += [value] * math.isfinite(value)
        spreads = [np.ptp(values) for values in seen.values() if len(values) > 1]
        return not spreads or any(spreads)

    def _ending(self, tol: float, is_spent: bool, bar: Any) -> Expansion | None:
        """Fit the runs so far. Returns the result, unless another round is needed."""
        points, values = self._table()
        ran, n = np.isfinite(values), points.shape[1]
        if not ran.any():
            cause = f" The last error was {error}" if (error := self._objective.last_error) else ""
            return self._with_all_runs(False, f"All {len(values)} runs failed.{cause}")
        if np.ptp(values[ran]) == 0:
            # A function may vary only in a corner, so it gets a few rounds to show that.
            message = f"The output is constant: all {ran.sum()} values are {values[ran][0]}."
            is_sure = is_spent or len(values) >= 2 * first_round(n)
            return self._with_all_runs(False, message) if is_sure else None
        found = fitted(
            points[ran], values[ran], self._inputs, None, self._seed, is_drawn_by_us=True
        )
        self._latest = found
        reach = np.abs(np.array(found.total_sobol_interval()) - found.total_sobol).max()
        bar.set_postfix_str(f"indices ±{reach:.2g}")
        failed = np.unique(points[~ran], axis=0)
        if len(failed) and (j := design.gathering(failed, self._inputs.marginals)) is not None:
            name, (low, high) = self._inputs.names[j], np.quantile(failed[:, j], [0.1, 0.9])
            return self._with_all_runs(
                False,
                f"Not confirmed: {np.sum(~ran)} runs failed, mostly with {name!r} from {low:.6g} "
                f"to {high:.6g}, so the function is unknown there. Mend it, or narrow that input.",
            )
        failures = f" {np.sum(~ran)} of the runs failed." if len(failed) else ""
        may_hide = _RARE_FAILURES * len(values) < len(failed) < _TELLING_FAILURES
        if found.success and reach <= tol and not may_hide:
            settled = f"Settled: every total index is known to ±{reach:.2g}."
            return self._with_all_runs(True, f"{settled} {found.message}{failures}")
        if not is_spent:
            return None
        state = f"A total index is known only to ±{reach:.2g}." if found.success else found.message
        state = "Failures may hide a region." if found.success and reach <= tol else state
        spent = f"Not settled within max_evals, after {len(values):,} runs."
        return self._with_all_runs(False, f"{spent} {state}{failures}")

    def _with_all_runs(self, success: bool, message: str) -> Expansion:
        """The latest fit, with the runs that failed or came after it."""
        points, values = self._table()
        left_out = np.full(len(values), np.nan)
        if (ran := np.isfinite(values)).sum() == self._latest.nfev:
            left_out[ran] = self._latest.left_out
        return dataclasses.replace(
            self._latest,
            success=success,
            message=message,
            points=points,
            values=values,
            left_out=left_out,
        )

    def _resume(self, stored: np.ndarray) -> None:
        """Give each stored run its number, and check that the function is still the same."""
        if not len(stored):
            return
        from scipy.spatial import KDTree

        planned: dict[int, np.ndarray] = {}
        for new, again in self._numbered():
            planned |= new | again
            if len(planned) > 4 * len(stored) + _BUDGET:
                break
        ours = np.array(list(planned.values()))
        spread = np.where(np.ptp(ours, axis=0) > 0, np.ptp(ours, axis=0), np.abs(ours[0]) + 1e-300)
        scaled = np.nan_to_num((stored[:, :-1] - ours[0]) / spread, nan=1e9, posinf=1e9, neginf=1e9)
        matches = KDTree((ours - ours[0]) / spread).query_ball_point(scaled, _SAME_POINT, math.inf)
        for numbers, value in zip(matches, stored[:, -1], strict=True):
            if not (unused := [number for number in numbers if number not in self._runs]):
                raise self._file.refusal("its points are not those of these inputs and this seed")
            self._runs[min(unused)] = planned[min(unused)], float(value)
        if difference := self._change_of_function():
            raise self._file.refusal(difference)
        _LOG.warning("Resumed from %s, which holds %d runs.", self._file.path, len(stored))

    def _change_of_function(self) -> str | None:
        """Run it again where its value was farthest from the rest, which few edits leave alone."""
        points, values = self._table()
        if not np.isfinite(values).any():
            return None
        index = np.nanargmax(np.abs(values - np.nanmedian(values)))
        stored, seen = values[index, None], []

        def again() -> Iterator[np.ndarray]:
            for _ in range(repeats.MOST_REPEATS):
                outputs = self._objective.at(points[index]).outputs
                if np.isfinite(outputs).all():
                    seen.append(outputs)
                    yield outputs

        tolerance = _SAME_VALUE * np.nanstd(values) + 1e-13 * abs(stored)
        tolerance += repeats.printing_error(stored)
        differing = repeats.differing_output(stored, again(), tolerance)
        if seen and differing is None:
            return None
        now = "fails" if differing is None else f"gives {differing[1]}"
        return f"its function gave {stored[0]} at one of the points, and now {now}"
