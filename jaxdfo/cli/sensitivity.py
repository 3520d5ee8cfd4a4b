"""`jaxdfo sensitivity`: the Sobol indices of a table of runs, or of a program."""

import argparse
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.distributions import distribution
from jaxdfo.cli.program import running
from jaxdfo.cli.program.inputs import Inputs
from jaxdfo.cli.program.process import Program
from jaxdfo.cli.program.reading import ProgramError, Reading
from jaxdfo.cli.program.rounding import Rounding
from jaxdfo.cli.program.sharing import CheckedProgram, InterferenceError
from jaxdfo.cli.table.cells import find_name
from jaxdfo.cli.table.reader import read_table
from jaxdfo.cli.table.runs import Runs
from jaxdfo.models.expansion.expand import RandomInputs
from jaxdfo.models.expansion.marginals import read_inputs
from jaxdfo.models.expansion.result import Expansion
from jaxdfo.models.expansion.sensitivity import DEFAULT_TOL, Analysis
from jaxdfo.runtime import files
from jaxdfo.runtime.display import printable, save_plot, two_panels
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.objective import Objective

_FOR_A_TABLE = "value", "ignore", "sheet", "decimal", "degree"
_FOR_A_PROGRAM = "tol", "max_evals", "timeout", "template", "runs", "result", "match", "history"
# The smallest pair's interaction that is listed, and how many are at most.
_LEAST_PAIR, _MOST_PAIRS = 0.005, 10


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if the indices are not confirmed."""
    is_program = len(arguments.source) > 1 or (arguments.has_dashes and arguments.inputs)
    ours, others = ("program", _FOR_A_TABLE) if is_program else ("table", _FOR_A_PROGRAM)
    unfit = [name for name in others if getattr(arguments, name) not in (None, [])]
    for name in unfit + ["jobs"] * (arguments.jobs > 1 and not is_program):
        raise ValueError(
            f"--{name.replace('_', '-')} does not apply to a {ours}: leave it out"
            + ", or give --inputs and put a program after --" * (not is_program)
        )
    found = (_of_program if is_program else _of_table)(arguments)
    message = found.message.replace("max_evals", "--max-evals")
    if arguments.json:
        _print_json(found, message)
    elif math.isfinite(found.error):
        _print_text(found)
    if arguments.plot and math.isfinite(found.error):
        save_plot(functools.partial(draw_both, found), arguments.plot)
    if not found.success:
        output.note(printable(message))
    elif not arguments.json:
        print(printable(message))
    return 0 if found.success else 1


def _of_table(given: argparse.Namespace) -> Expansion:
    given.table = path = Path(given.source[0])
    output.check_outputs(given, ["plot"], inputs=["table"])
    table = read_table(path, decimal=given.decimal, ignore=given.ignore, sheet=given.sheet)
    for note in table.notes:
        output.note(f"{path}: {note}")
    try:
        runs = Runs.of(table, given.value)
        if len(set(runs.names)) < len(runs.names):
            raise ValueError(f"two columns are named {max(runs.names, key=runs.names.count)!r}")
        points = dict(zip(runs.names, runs.points.T, strict=True))
        inputs = given.inputs and _for_columns(given.inputs, runs.names)
        return jaxdfo.expand(points, runs.values, inputs, degree=given.degree, seed=given.seed)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _for_columns(given: list[str] | dict[str, str], names: list[str]) -> dict[str, Any]:
    """One for all the columns, one for each, or one for each by name."""
    if isinstance(given, dict):
        places = range(1, len(names) + 1)
        return {names[find_name(key, names, places)]: distribution(given[key]) for key in given}
    if len(given) not in (1, len(names)):
        raise ValueError(f"--inputs has {len(given)} entries: give 1, or one for each of {names}")
    return dict(zip(names, map(distribution, given * len(names)), strict=False))


def _of_program(given: argparse.Namespace) -> Expansion:
    if not given.inputs:
        raise ValueError("a program needs --inputs, as T=300:400,k=lognormal:0:0.5")
    is_named = isinstance(given.inputs, dict)
    texts = given.inputs if is_named else {f"x{j}": text for j, text in enumerate(given.inputs)}
    known = RandomInputs.of(*read_inputs({name: distribution(texts[name]) for name in texts}))
    output.check_outputs(given, ["history", "plot"], ["template"])
    running.check_outside_templates(given, ["history", "plot"])
    inputs = Inputs(given.source, known.names, is_named, given.template, given.result, "--inputs")
    program = Program(inputs, Reading(given.result, given.match), given.runs, given.timeout)
    as_run, failures = Rounding(known.names, inputs.placeholders).as_run, running.FailureReports()

    def describe(x: Any) -> str:
        return ",".join(f"{name}={number:.6g}" for name, number in zip(texts, x, strict=True))

    checked = CheckedProgram(program, 0.0, describe)

    def value_at(x: np.ndarray) -> float:
        try:
            return checked(x.tolist())[0]
        except ProgramError as error:
            failures.add(describe(x), error)
            return math.nan

    try:
        with running.showing_the_log(), running.threads(given.jobs, program) as executor:
            objective = Objective(value_at, Layout.of(np.zeros(len(texts))), executor=executor)
            analysis = Analysis(objective, known, given.seed, given.history, as_run)
            found = analysis.run(given.tol or DEFAULT_TOL, given.max_evals, None)
    except InterferenceError as trouble:
        raise running.spoiled(trouble, given.history) from None
    except KeyboardInterrupt as trouble:
        raise KeyboardInterrupt(_keep(getattr(trouble, "result", None), given.history)) from None
    except OSError as trouble:
        advice = _keep(getattr(trouble, "result", None), given.history)
        raise OSError(f"{files.reason(trouble)}. {advice}") from None
    if np.isnan(found.values).all():
        raise ValueError(f"the program failed in all {found.nfev} runs")
    if not found.success:
        output.note(_keep(found, given.history))
    return found


def _keep(found: Expansion | None, history: Path | None) -> str:
    """Save the runs of an analysis that has not ended well, and say how to go on from them."""
    if history:
        return f"The runs are in {history}, and the same command carries on from them."
    if found is None or not (ran := np.isfinite(found.values)).any():
        return "No run has given a value."
    path = running.unused_name(Path("sensitivity.csv"), "runs")
    rows = np.column_stack([found.points, found.values])[ran]
    output.write_csv(path, [[*found.names, "value"], *rows])
    return f"The runs were saved. To carry on from them, add --history {path}"


def draw_both(found: Expansion, ax: Any) -> None:
    """Replace the axes by two, for the indices and for the runs that were left out."""
    left, right = two_panels(ax, 1.6)
    found.plot(left)
    found.plot_left_out(right)


def _print_json(found: Expansion, message: str) -> None:
    names = "success", "error", "nfev", "names", "mean", "variance", "sobol", "total_sobol"
    fields = {name: getattr(found, name) for name in (*names, "pair_sobol")}
    fields |= {"sobol_interval": found.sobol_interval(), "message": message}
    output.print_json(fields | {"total_sobol_interval": found.total_sobol_interval()})


def _print_text(found: Expansion) -> None:
    names = list(map(printable, found.names))
    both = [(found.total_sobol, *found.total_sobol_interval())]
    both.append((found.sobol, *found.sobol_interval()))
    rows = [["variable", "total", "95% interval", "alone", "95% interval"]]
    for j in np.argsort(-found.total_sobol, kind="stable"):
        cells = [(f"{index[j]:.3f}", f"{low[j]:.3f} to {high[j]:.3f}") for index, low, high in both]
        rows.append([names[j], *cells[0], *cells[1]])
    output.print_table(rows, text_columns=1)
    pairs = np.argwhere(np.triu(found.pair_sobol) >= _LEAST_PAIR).tolist()
    pairs.sort(key=lambda pair: -found.pair_sobol[*pair])
    if pairs:
        print()
        shares = [[f"{names[i]} × {names[j]}", f"{found.pair_sobol[i, j]:.3f}"] for i, j in pairs]
        output.print_table([["pair", "share"], *shares[:_MOST_PAIRS]], text_columns=1)
    print(
        f"\nMean {found.mean:.6g} and standard deviation {found.variance**0.5:.4g}, from "
        f"{found.nfev:,} runs and {len(found.coefficients):,} terms."
    )
