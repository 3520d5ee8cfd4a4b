"""Every command's flags. It imports nothing slow, so help and mistakes are answered at once."""

import argparse
import contextlib
import functools
import re
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxdfo.runtime import checks
from jaxdfo.version import VERSION

_LONGEST_RANGE = 10**6
# Each run under way takes a thread and two open files.
_MOST_JOBS = 4096
# The library's own tables need JAX. A test compares these with them.
CHOICES = {
    "ensemble": (
        *("psi", "ball", "sphere", "gaussian", "rademacher"),
        *("dct", "hadamard", "expander", "fourier"),
    ),
    "pattern": ("random", "diagonal", "banded", "arrowhead", "block"),
    "model": ("l1", "frobenius"),
    "basis": ("psi", "canonical"),
    "method": ("auto", "l1", "frobenius"),
    "precision": ("float32", "float64"),
    "axes": ("counts", "delta-rho"),
    "solver": ("l1", "omp", "niht", "htp", "cosamp", "amp"),
}
# Ranges that hold in every command with such a flag. The library checks the rest.
_RANGES: dict[Any, str] = {
    functools.partial(checks.integer, minimum=1): "n columns trials max_trials workers max_evals",
    functools.partial(checks.integer, minimum=1, maximum=_MOST_JOBS): "jobs batch_size",
    checks.integer: "seed free max_iterations",
    checks.positive: "timeout within penalty",
    functools.partial(checks.positive, or_zero=True): "noise threshold gtol ftol min_radius",
    checks.probability: "probability tol",
}


_JSON = "--json", bool, "print JSON, for programs"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="jaxdfo", description="Sparse quadratic models from few function values.")
    parser.add_argument("--version", action="version", version=f"jaxdfo {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    studies = _sweep, _threshold, _plot, _samples_needed
    for add in (*studies, _fit, _sensitivity, _recover, _minimize, _devices):
        name = add.__name__[1:].replace("_", "-")
        add(commands.add_parser(name, help=add.__doc__, description=add.__doc__))
    has_dashes = "--" in (sys.argv if argv is None else argv)
    return parser.parse_args(argv, argparse.Namespace(has_dashes=has_dashes))


def check_ranges(arguments: argparse.Namespace) -> None:
    for check, names in _RANGES.items():
        for name in names.split():
            if (value := getattr(arguments, name, None)) not in (None, "auto"):
                check(f"--{name.replace('_', '-')}", value)


def _sweep(parser: argparse.ArgumentParser) -> None:
    """Measure how many random samples recover a sparse Hessian, over a grid."""
    add = _add_size(parser)
    counts = "sample counts, likewise (default: around the transition; with --nested, all)"
    add("--samples", _whole_numbers, counts)
    add("--delta", _ratios, "or samples per column, as 0.1,0.2 or 0.05:0.95:0.05")
    add("--rho", _ratios, "nonzeros per sample, in place of --sparsity")
    add("--trials", int, "trials per cell", 200)
    _add_options(parser)


def _threshold(parser: argparse.ArgumentParser) -> None:
    """Find the samples that reach one success rate, with the trials spent near it."""
    add = _add_size(parser)
    add("--probability", float, "the success rate", 0.5)
    add("--within", float, "half the interval, in samples", 0.5)
    add("--max-trials", int, "for each sparsity", 100_000)
    _add_options(parser)


def _plot(parser: argparse.ArgumentParser) -> None:
    """Draw a stored study, or compare several."""
    add = _adder(parser)
    add("folders FOLDER", Path, "it holds a study, or one for each of several solvers", nargs="+")
    picture = "a .png, .pdf or .svg file (default: FOLDER/transition.png, or comparison.png)"
    add("--out FILE", Path, picture)
    ratios = "delta-rho draws h/p against p/N (default: those in which the grid was given)"
    add("--axes", str, ratios, choices=CHOICES["axes"])
    add("--label", str, "a name for each folder, in a comparison", [])


def _samples_needed(parser: argparse.ArgumentParser) -> None:
    """Say how many random samples recover a sparse Hessian, without running a study."""
    add = _adder(parser)
    add("--n", int, "the number of variables", required=True)
    add("--sparsity", int, "nonzeros on or above the Hessian's diagonal", required=True)
    add("--probability", float, "of recovery", 0.95)
    add(*_JSON)


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a sparse quadratic to a table of runs, and show which variables interact."""
    add = _adder(parser)
    add("table TABLE", Path, "one run per row: CSV, other text, .xlsx or .npy")
    _add_columns(add)
    add("--block COLUMN", str, "give each of its levels, such as days, its own offset")
    noise = "the standard deviation of one value; 0 interpolates, and auto finds it "
    noise += "(default: 0 if runs that were left out are predicted exactly, and otherwise auto)"
    add("--noise", _noise, noise)
    _add_choice(add, "model", "the Hessian's norm")
    _add_choice(add, "basis", "in which that norm is taken")
    add("--free-diagonal", bool, "expect every variable to have curvature")
    add("--degree", int, "1 finds a sparse gradient", 2, choices=(1, 2))
    add("--threshold", float, "list and draw only entries above this share of the largest", 1e-3)
    add("--plot FILE", Path, "save the pattern as .png, .pdf or .svg")
    add("--out FILE", Path, "save every nonzero term as CSV")
    _add_decimal(add)
    add(*_JSON)


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    """Find which inputs matter, by Sobol indices, from a table of runs or from a program."""
    parser.usage = (
        "jaxdfo sensitivity TABLE [options]\n"
        "       jaxdfo sensitivity --inputs NAME=LOW:HIGH,... [options] -- PROGRAM [ARGS ...]"
    )
    add = _adder(parser)
    add("source TABLE", str, "as for fit; or after --, a program as for minimize", nargs="+")
    inputs = (
        "each variable's range or distribution, as T=300:400,k=lognormal:0:0.5: uniform, "
        "normal, lognormal, loguniform, triangular, beta, gamma or weibull (default, for a table: "
        "each column's own)"
    )
    add("--inputs NAME=LOW:HIGH,...", functools.partial(_by_variable, str, ""), inputs)
    add("--seed", int, "of the points, and of the runs left out", 0)
    add("--plot FILE", Path, "draw the indices, as .png, .pdf or .svg")
    add(*_JSON)
    _add_columns(add := _adder(parser.add_argument_group("for a table")))
    add("--degree", int, "the highest total degree (default: any)")
    _add_decimal(add)
    _add_running(add := _adder(parser.add_argument_group("for a program")))
    add("--tol", float, "stop when the total indices are known to this (default: 0.01)")
    add("--max-evals N", int, "the most runs (default: 1000 + 20 per variable)")
    add("--history FILE", Path, "add each run to this CSV; resume if it exists")


def _recover(parser: argparse.ArgumentParser) -> None:
    """Find the x of least ℓ1 norm with Ax = b, or with Ax near b."""
    add = _adder(parser)
    add("matrix A_FILE", Path, "CSV, other text, .xlsx, .npy or Matrix Market")
    add("values B_FILE", Path, "a vector, or one problem in each column")
    add("--sheet", str, "one for all workbooks, or one for each", [])
    add("--free", int, "how many of the last columns carry no penalty", 0)
    add("--weights FILE", Path, "one for each penalised column, or group")
    add("--max-residual", float, "allow this distance between Ax and b", 0.0)
    add("--norm", str, "of that distance", "2", choices=("2", "inf"))
    add("--penalty", float, "minimise ‖Ax - b‖ + PENALTY·‖x‖₁ instead")
    add("--lasso L,...", _levels, "minimise ½‖Ax - b‖² + L·‖x‖₁ instead, for each of these")
    add("--nonnegative", bool, "hold the penalised entries at or above 0")
    add("--groups FILE", Path, "a whole number for each column: its group")
    add("--joint", bool, "the columns of B_FILE share one support")
    add("--tol", float, "the relative duality gap to reach (default: 1e-8 or 1e-6)")
    add("--max-iterations", int, "give up after this many")
    add("--out FILE", Path, "save x as CSV, or as .npy if the name ends so")
    _add_decimal(add)
    add(*_JSON)


def _minimize(parser: argparse.ArgumentParser) -> None:
    """Minimise the number that a program prints."""
    parser.usage = "jaxdfo minimize --x0 X,Y,... [options] -- PROGRAM [ARGS ...]"
    add = _adder(parser)
    program = "it is run without a shell, and prints the value on its last line. {{NAME}} in an "
    program += (
        "argument stands for that variable; with no placeholder, the coordinates are appended"
    )
    add("program PROGRAM", str, program, nargs="+")
    start = "where to start: numbers, or names with numbers, as T=330,p=2e5"
    add("--x0 X,Y,...", _numbers, start, required=True)
    bounds = "one pair for all, one each, or by name as T=300:400; an empty side has no limit"
    add("--bounds LOW:HIGH,...", _intervals, bounds)
    _add_choice(add, "method", "ours, or one of the paper's")
    add("--radius", _radii, "the first step's length: one, one per variable, or auto")
    log = "variables to search on a logarithmic scale, or all, or none (default: those whose "
    add("--log NAME,…", str, log + "bounds are positive and span three decades)")
    add("--noise", float, "the standard deviation of one value", 0.0)
    add("--sparsity FILE", Path, "a matrix, nonzero where variables interact")
    add(*_JSON)

    several = parser.add_argument_group("several numbers from each run")
    add = _adder(several.add_mutually_exclusive_group())
    add("--residuals", bool, "minimise half the sum of their squares")
    limits = "the first is the value, and the others must lie within these, as :250,0:0"
    add("--constraint-bounds LOW:HIGH,...", _intervals, limits)

    add = _adder(parser.add_argument_group("when to stop"))
    add("--max-evals N", int, "the most runs (default: 500 per variable)")
    add("--target VALUE", float, "stop at the first value at or below this")
    add("--ftol VALUE", float, "stop once no more than this can be gained")
    add("--min-radius SIZE", float, "stop when the steps are this short")
    add("--gtol SIZE", float, "stop when the model's gradient is this small")

    _add_running(add := _adder(parser.add_argument_group("running the program")))
    add("--batch-size N", int, "points per round (default: as many as jobs)")
    add("--asynchronous", bool, "start a new run whenever one ends")

    add = _adder(parser.add_argument_group("files"))
    add("--checkpoint FILE", Path, "save each run here; resume if it exists")
    add("--history FILE", Path, "write every run to this new CSV file")
    add("--plot FILE", Path, "draw the convergence, as .png, .pdf or .svg")
    add("--interactions FILE", Path, "draw which variables interact")


def _devices(parser: argparse.ArgumentParser) -> None:
    """List the devices that jaxdfo will compute on."""
    _adder(parser)(*_JSON)


def _add_columns(add: Callable) -> None:
    add("--sheet", str, "of a workbook: its name, or its position from 1")
    add("--value COLUMN", str, "its name or position from 1 (default: the last)")
    add("--ignore COLUMN", str, "repeat it for several", [])


def _add_running(add: Callable) -> None:
    add("--timeout SECONDS", float, "kill a longer run, and count it failed")
    add("--jobs N", int, "runs at the same time", 1)
    copied = "copy this file, or all that this folder holds, into each run's folder, with each "
    copied += "{{NAME}} or {{NAME:8.3f}} replaced; repeat it for several"
    add("--template PATH", Path, copied, [])
    add("--runs FOLDER", Path, "keep each run here, in a folder of its own")
    add("--result FILE", Path, "read the value from this file of the run")
    add("--match REGEX", str, "the value is this pattern's one group, at its last match")


def _add_size(parser: argparse.ArgumentParser) -> Callable:
    """Returns the adder of the command's further flags."""
    add, either = _adder(parser), _adder(parser.add_mutually_exclusive_group(required=True))
    either("--n", int, "the number of variables")
    either("--columns", int, "or this many columns, none of them free")
    nonzeros = "numbers of nonzero Hessian entries, as 5,10,20 or first:last:step"
    add("--sparsity", _whole_numbers, nonzeros)
    return add


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser)
    folder = "where to keep the study, or to resume it from (default: named after the study)"
    add("--out FOLDER", Path, folder)
    add("--label", str, "the study's name in pictures")
    add(*_JSON)

    add = _adder(parser.add_argument_group("what the trials are"))
    add("--nested", bool, "all cells share each trial, which is far quicker")
    _add_choice(add, "ensemble", "the matrices")
    _add_choice(add, "pattern", "where the nonzeros lie")
    add("--seed", int, "another seed gives independent trials", 0)
    add("--noise", float, "its standard deviation in each value", 0.0)
    add("--nonnegative", bool, "plant the nonzeros above 0, and use that")
    add("--group", int, "nonzeros come in groups, which --sparsity counts", 1)
    add("--signal MODULE:FUNCTION", str, "your function (rng, count) -> the nonzeros")

    add = _adder(parser.add_argument_group("how they are solved"))
    _add_choice(add, "model", "the Hessian's norm")
    _add_choice(add, "basis", "in which that norm is taken")
    add("--free-diagonal", bool, "put no penalty on the Hessian's diagonal")
    solvers = f"{', '.join(CHOICES['solver'])}, or your function (A, b, free) -> x as "
    solvers += "MODULE:FUNCTION; several run on the same trials, each into a folder"
    add("--solver NAME,…", str, solvers, "l1")
    success = (
        "a success has this relative error at most (default: with noise, 0.1, and 10 × the "
        "noise as an absolute error; without noise, 1e-4 for --solver or --signal, and otherwise "
        "a proof)"
    )
    add("--tol", float, success)

    where = parser.add_argument_group("where they run (the counts stay the same)")
    either = _adder(where.add_mutually_exclusive_group())
    either("--workers N", int, "on a local Dask cluster of N CPU processes")
    either("--scheduler ADDRESS", str, "on the Dask cluster with this scheduler")
    _add_choice(_adder(where), "precision", "of the search")


def _add_decimal(add: Callable) -> None:
    add("--decimal", str, "the decimal mark (default: inferred)", choices=("point", "comma"))


def _add_choice(add: Callable, name: str, meaning: str) -> None:
    choices = CHOICES[name]
    add(f"--{name} NAME", str, f"{meaning}: {', '.join(choices)}", choices[0], choices=choices)


def _adder(group: Any) -> Callable:
    """A function that adds a flag to this parser or group, from its form, such as "--out FILE".

    `read` turns the text into the value, or is `bool` for a switch. A flag whose default is an
    empty list may be repeated. Any other default is shown in the help.
    """

    def add(form: str, read: Callable, meaning: str, default: Any = None, **more: Any) -> None:
        flag, _, metavar = form.partition(" ")
        if read is bool:
            more["action"] = "store_true"
        else:
            more |= {"type": read, "default": default, "metavar": metavar or None}
        if default == []:
            more["action"] = "append"
        elif default is not None:
            meaning += f" (default: {default})"
        group.add_argument(flag, help=meaning, **more)

    return add


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        # So that "-1,2" and "-1e-3" are values, like "-1".
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


@contextlib.contextmanager
def _written_as(example: str, text: str) -> Iterator[None]:
    """Refuse the text, with this example of the right form, if reading it raises a ValueError."""
    try:
        yield
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is malformed: write {example}") from None


def _whole_numbers(text: str) -> Sequence[int]:
    """Numbers and ranges first:last:step, separated by commas. A range includes its last value."""
    numbers: list[int] = []
    for part in text.split(","):
        with _written_as("a list like 5,10,20 or a range like 40:220:20", text):
            if not re.fullmatch(r"\s*-?\d+(:-?\d+){0,2}\s*", part):
                raise ValueError
        first, *rest = map(int, part.split(":"))
        last, step = rest[0] if rest else first, rest[1] if len(rest) == 2 else 1
        if last < first:
            raise ArgumentTypeError(f"{part!r} runs backwards: write first:last:step")
        if step < 1:
            raise ArgumentTypeError(f"{part!r} has step {step}: it must be at least 1")
        if (last - first) // step > _LONGEST_RANGE:
            raise ArgumentTypeError(
                f"{part!r} has too many values to fit in memory: use a larger step"
            )
        numbers.extend(range(first, last + 1, step))
    return numbers


def _ratios(text: str) -> list[float]:
    """As `_whole_numbers`, but a range needs its step."""
    ratios = []
    for part in text.split(","):
        with _written_as("ratios above 0 and up to 1, like 0.1,0.25 or 0.05:0.95:0.05", text):
            first, last, step = map(float, part.split(":") if ":" in part else [part, part, "1"])
            if not (0 < first <= last <= 1 and step >= 1 / _LONGEST_RANGE):
                raise ValueError
        steps = range(1, int((last - first) / step + 1e-9) + 1)
        ratios += [first, *(round(first + k * step, 12) for k in steps)]
    return ratios


def _by_variable(read: Callable[[str], Any], example: str, text: str) -> list | dict[str, Any]:
    """A list of entries between commas or, if each has a name, a dict."""
    names, _, entries = zip(*(part.rpartition("=") for part in text.split(",")), strict=True)
    names = tuple(name.strip() for name in names)
    with _written_as(example, text):
        values = list(map(read, entries))
    if not any(names):
        return values
    for name in names:
        if not re.fullmatch(r"[^\s{}]+", name):
            raise ArgumentTypeError(
                f"{text!r} is malformed: give every entry a name, without spaces or braces"
            )
        if names.count(name) > 1:
            raise ArgumentTypeError(f"{text!r} has the name {name} twice")
    return dict(zip(names, values, strict=True))


def _interval(text: str) -> list[float | None]:
    low, high = text.split(":")
    return [float(side) if side.strip() else None for side in (low, high)]


def _numbers(text: str) -> Any:
    return _by_variable(float, "numbers between commas, like 1,-2.5,3e4", text)


def _levels(text: str) -> list[float]:
    with _written_as("numbers between commas, like 0.5,0.1,2e-2", text):
        return [float(part) for part in text.split(",")]


def _noise(text: str) -> float | str:
    with _written_as("a number, or auto", text):
        return text if text == "auto" else float(text)


def _radii(text: str) -> Any:
    return text if text == "auto" else _numbers(text)


def _intervals(text: str) -> Any:
    return _by_variable(_interval, "low:high pairs between commas, like 0:1,-5:,:", text)
