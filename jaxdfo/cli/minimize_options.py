"""The flags of `jaxdfo minimize`, and the problem that they state."""

import argparse
from pathlib import Path

from jaxdfo.cli.arguments import add_json
from jaxdfo.cli.table.reader import read_table
from jaxdfo.kernels.optimizer.goal import METHODS
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.runtime import checks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "jaxdfo minimize --x0 X,Y,... [options] -- PROGRAM [ARGS ...]"
    add = parser.add_argument
    add(
        "program",
        nargs="+",
        metavar="PROGRAM",
        help="it is run without a shell, with the coordinates as its last arguments, "
        "and prints the value on its last line",
    )
    add("--x0", type=_numbers, required=True, metavar="X,Y,...", help="where to start")
    add(
        "--bounds",
        type=_intervals,
        metavar="LOW:HIGH,...",
        help="one pair for all variables or one for each; an empty side has no limit",
    )
    add("--method", default="auto", help=f"{', '.join(METHODS)} (default: auto)")
    add("--radius", type=_radii, help="the first step's length: one, one per variable, or auto")
    add("--noise", type=float, default=0.0, help="the standard deviation of one value")
    add("--sparsity", type=Path, metavar="FILE", help="a matrix, nonzero where variables interact")

    add = parser.add_argument_group("when to stop").add_argument
    add("--max-evals", type=int, metavar="N", help="the most runs (default: 500 per variable)")
    add("--target", type=float, metavar="VALUE", help="stop at the first value at or below this")
    add("--min-radius", type=float, metavar="SIZE", help="stop when the steps are this short")
    add("--gtol", type=float, metavar="SIZE", help="stop when the model's gradient is this small")

    add = parser.add_argument_group("running the program").add_argument
    add("--timeout", type=float, metavar="SECONDS", help="kill a longer run, and count it failed")
    add("--jobs", type=int, default=1, metavar="N", help="runs at the same time (default: 1)")
    add("--batch-size", type=int, metavar="N", help="points per round (default: as many as jobs)")

    add = parser.add_argument_group("files").add_argument
    add("--checkpoint", type=Path, metavar="FILE", help="save each run here; resume if it exists")
    add("--history", type=Path, metavar="FILE", help="write every run as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence, as .png, .pdf or .svg")
    add("--interactions", type=Path, metavar="FILE", help="draw which variables interact")
    add_json(parser)


def problem(given: argparse.Namespace) -> Problem:
    n, jobs = len(given.x0), checks.integer("--jobs", given.jobs, 1)
    for name in ("bounds", "radius"):
        value = getattr(given, name)
        if isinstance(value, list) and len(value) not in (1, n):
            raise ValueError(f"--{name} has {len(value)} entries and --x0 has {n}: give 1, or {n}")
    bounds = given.bounds and given.bounds * (n // len(given.bounds))
    sparsity = None if given.sparsity is None else read_table(given.sparsity).numbers
    batch_size = jobs if given.batch_size is None else given.batch_size
    limits = Limits(given.max_evals, batch_size, given.min_radius, given.gtol, given.target)
    return Problem.of(given.x0, given.method, bounds, given.radius, given.noise, sparsity, limits)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is malformed: write numbers between commas, like 1,-2.5,3e4"
        ) from None


def _radii(text: str) -> list[float] | str:
    return text if text == "auto" else _numbers(text)


def _intervals(text: str) -> list[list[float | None]]:
    try:
        sides = [part.split(":") for part in text.split(",")]
        return [
            [float(side) if side.strip() else None for side in (low, high)] for low, high in sides
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is malformed: write low:high pairs between commas, like 0:1,-5:,:"
        ) from None
