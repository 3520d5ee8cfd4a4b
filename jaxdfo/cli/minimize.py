"""`jaxdfo minimize`."""

import argparse
import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.history import HistoryTable, value_name
from jaxdfo.cli.output import check_outputs
from jaxdfo.cli.program import running
from jaxdfo.cli.program.inputs import Inputs
from jaxdfo.cli.program.process import Program
from jaxdfo.cli.program.reading import ProgramError, Reading
from jaxdfo.cli.program.rounding import Rounding
from jaxdfo.cli.program.sharing import CheckedProgram, InterferenceError
from jaxdfo.cli.table.reader import read_table
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize import messages
from jaxdfo.optimize.identity import Identified
from jaxdfo.runtime import files
from jaxdfo.runtime.display import save_plot

_OUTPUT_FILES = ["checkpoint", "history", "plot", "interactions"]


class _Variables(NamedTuple):
    names: list[str]
    named: bool  # by the user
    start: list[float]

    @classmethod
    def of(cls, x0: list[float] | dict[str, float]) -> "_Variables":
        if isinstance(x0, dict):
            return cls(list(x0), True, list(x0.values()))
        return cls([f"x{index}" for index in range(len(x0))], False, x0)

    def each(self, flag: str, given: Any, missing: Any = None) -> Any:
        """One entry per variable, from one for all, one for each, or some by name."""
        n = len(self.names)
        if isinstance(given, dict):
            for name in given.keys() - set(self.names):
                raise ValueError(f"{flag} has {name}, and --x0 names only {', '.join(self.names)}")
            for name in set(self.names) - given.keys() if missing is None else ():
                raise ValueError(f"{flag} has nothing for {name}: give each variable its own")
            return [given.get(name, missing) for name in self.names]
        if isinstance(given, list) and len(given) not in (1, n):
            raise ValueError(f"{flag} has {len(given)} entries and --x0 has {n}: give 1, or {n}")
        return given * (n // len(given)) if isinstance(given, list) else given

    def logarithmic(self, given: str | None) -> Any:
        """`--log` as the library takes it."""
        if given is None or (given in ("all", "none") and given not in self.names):
            return given and given == "all"
        chosen = [name.strip() for name in given.split(",")]
        for name in set(chosen) - set(self.names):
            raise ValueError(f"--log has {name!r}, and --x0 names only {', '.join(self.names)}")
        return [self.names.index(name) for name in chosen]

    def message(self, result: Any) -> str:
        return messages.message(result, self.names)

    def text(self, x: Any, style: str = "{!r}") -> str:
        """As `--x0` takes it."""
        pairs = zip(self.names, map(style.format, map(float, x)), strict=True)
        return ",".join(f"{name}={number}" if self.named else number for name, number in pairs)


def run(arguments: argparse.Namespace) -> int:
    variables = _Variables.of(arguments.x0)
    options = _options(arguments, variables)
    check_outputs(arguments, _OUTPUT_FILES, ["sparsity", "template"])
    running.check_outside_templates(arguments, _OUTPUT_FILES)
    constrained = arguments.constraint_bounds is not None
    reading = Reading(arguments.result, arguments.match, arguments.residuals or constrained)
    names, named, _ = variables
    inputs = Inputs(arguments.program, names, named, arguments.template, arguments.result)
    program = Program(inputs, reading, arguments.runs, arguments.timeout)
    rounding = Rounding(variables.names, inputs.placeholders)
    start, bounds = _start_and_bounds(arguments, variables, rounding)
    runs = _ReportedProgram(program, variables, start, constrained, arguments.noise)
    table = HistoryTable(arguments.history, variables.names, rounding)
    solve: Any = jaxdfo.least_squares if arguments.residuals else jaxdfo.minimize
    options["bounds"] = tuple(bounds.T) if arguments.residuals else bounds.tolist()
    options |= {"callback": table.update, "progress": None}
    result = None
    with table.claimed(arguments.checkpoint), running.showing_the_log():
        try:
            with running.threads(arguments.jobs, program) as executor:
                result = solve(runs, start, executor=executor, **options)
                _confirm(result, runs, rounding)
        except (KeyboardInterrupt, OSError, ValueError) as trouble:
            if (result := getattr(trouble, "result", result)) is not None:
                with contextlib.suppress(OSError):
                    table.write(result)
                result = result._replace(x=rounding.as_run(result.x))
            raise _explained(trouble, result, arguments, variables) from None
        try:
            shown = result._replace(x=rounding.as_run(result.x))
            (_print_json if arguments.json else _print_text)(shown, variables)
        finally:
            table.write(result)
    if arguments.plot:
        save_plot(result.plot, arguments.plot)
    if arguments.interactions:
        draw = functools.partial(result.plot_interactions, names=names if named else None)
        save_plot(draw, arguments.interactions)
    infeasible = constrained and not result.history.feasible.any()
    return 0 if result.success or (result.status == RunStatus.BUDGET and not infeasible) else 1


def _options(given: argparse.Namespace, variables: _Variables) -> dict[str, Any]:
    same = "method", "noise", "max_evals", "target", "min_radius", "gtol", "ftol", "checkpoint"
    if given.asynchronous and given.batch_size:
        raise ValueError("--asynchronous has no rounds: leave out --batch-size, and set --jobs")
    if given.residuals and given.interactions:
        raise ValueError("--interactions cannot be combined with --residuals: leave it out")
    limits, pattern = given.constraint_bounds, given.sparsity and read_table(given.sparsity).numbers
    pairs = list(limits.values()) if isinstance(limits, dict) else limits
    options = {name: getattr(given, name) for name in same}
    options |= {"constraint_bounds": list(zip(*pairs, strict=True))} if pairs else {}
    return options | {
        "radius": variables.each("--radius", given.radius),
        "log": variables.logarithmic(given.log),
        "jac_sparsity" if given.residuals else "sparsity": pattern,
        "batch_size": given.batch_size or given.jobs,
        "asynchronous": given.asynchronous and given.jobs > 1,
    }


def _start_and_bounds(
    given: argparse.Namespace, variables: _Variables, rounding: Rounding
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds have a row for each variable, and the start is moved into them."""
    pairs = variables.each("--bounds", given.bounds or [[None, None]], [None, None])
    bounds = np.array([[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs])
    bounds = rounding.narrowed(np.clip(variables.start, *bounds.T), bounds)
    return np.clip(variables.start, *bounds.T), bounds


def _confirm(result: Any, runs: "_ReportedProgram", rounding: Rounding) -> None:
    """Raise the cause if the way that the program was run makes the result meaningless."""
    if result.status == RunStatus.FAILED_START:
        reason = runs.failure_at_start or "it gave no finite value"
        raise ValueError(f"the program failed at --x0: {reason}")
    if math.isfinite(result[1]):
        runs.checked.confirm(result.x.tolist(), np.ravel(result.fun).tolist())
    has_ended = result.status not in (RunStatus.BUDGET, RunStatus.TARGET)
    if has_ended and (placeholder := rounding.frozen(result.history.points)):
        raise ValueError(
            f"{placeholder} wrote the same number in every run, so nothing is known of "
            f"{placeholder.name}: give it more digits, or a larger --radius"
        )


class _ReportedProgram(Identified):
    """The program, with each failure reported and turned into NaN."""

    def __init__(
        self, program: Program, variables: _Variables, x0: np.ndarray, paired: bool, noise: float
    ) -> None:
        self._paired = paired
        self._variables, self._x0, self._failures = variables, x0, running.FailureReports()
        self.checked = CheckedProgram(program, noise, lambda x: variables.text(x, "{:.6g}"))
        self.identity = program.identity + f", on {','.join(variables.names)}" * variables.named
        self.failure_at_start: str | None = None

    def __call__(self, x: np.ndarray) -> Any:
        try:
            numbers = self.checked(x.tolist())
            return (numbers[0], numbers[1:]) if self._paired else numbers
        except ProgramError as error:
            if (x == self._x0).all():
                self.failure_at_start = str(error)
            elif not self.failure_at_start:
                self._failures.add(self._variables.text(x, "{:.6g}"), error)
            return math.nan


def _explained(
    trouble: BaseException, so_far: Any, given: argparse.Namespace, variables: _Variables
) -> BaseException:
    """The same kind of exception, with what has been kept and how to go on."""
    if isinstance(trouble, InterferenceError):
        return running.spoiled(trouble, given.checkpoint, given.history)
    best = ""
    if so_far is not None and math.isfinite(so_far[1]):
        best = f" The best value was {so_far[1]} at {variables.text(so_far.x)}."
    if isinstance(trouble, ValueError):
        is_midway = best and so_far.status == RunStatus.RUNNING
        return ValueError(f"{trouble}.{best}") if is_midway else trouble
    if given.checkpoint is None:
        advice = f"With --checkpoint, a run can be resumed.{best}"
    else:
        advice = f"The same command carries on from {given.checkpoint}.{best}"
    if isinstance(trouble, OSError):
        return OSError(f"{files.reason(trouble)}. {advice}")
    return KeyboardInterrupt(advice)


def _failed(result: Any) -> int:
    return int(np.count_nonzero(~np.isfinite(result.history.values)))


def _print_json(result: Any, variables: _Variables) -> None:
    fields = result._asdict() | {"message": variables.message(result), "failed": _failed(result)}
    if "interactions" in fields:
        fields["interactions"] = np.argwhere(np.triu(result.interactions, 1))
    shown = {name: fields[name] for name in fields if name not in ("model", "history", "jac")}
    output.print_json(shown | {"names": variables.names})


def _print_text(result: Any, variables: _Variables) -> None:
    print(variables.message(result).replace("max_evals", "--max-evals"))
    failed = f" ({_failed(result):,} failed)" if _failed(result) else ""
    rows = [[value_name(result), result[1]], ["x", variables.text(result.x)]]
    if len(getattr(result, "constraint_values", ())):
        rows.append(["violation", result.maxcv])
    if np.isfinite(getattr(result, "covariance", math.nan)).all():
        errors = np.diag(result.covariance) ** 0.5
        rows.append(["standard errors", variables.text(errors, "{:.3g}")])
    output.print_table([*rows, ["evaluations", f"{result.nfev:,}{failed}"]], text_columns=2)
