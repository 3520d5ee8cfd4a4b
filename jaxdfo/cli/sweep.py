"""Measure how many random samples recover a sparse Hessian."""

import argparse
import math
from pathlib import Path

import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.arguments import add_json, whole_numbers
from jaxdfo.sample_law import gaussian_transition
from jaxdfo.studies import plots, storage
from jaxdfo.studies.ensembles import ENSEMBLES
from jaxdfo.studies.patterns import PATTERNS

_LEVELS = (0.5, 0.95)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=int, required=True, help="the number of variables")
    add(
        "--samples",
        type=whole_numbers,
        help="sample counts, as 60,80 or first:last:step (default: around the transition)",
    )
    add("--sparsity", type=whole_numbers, help="numbers of nonzero Hessian entries, likewise")
    add("--trials", type=int, default=200, help="trials per cell (default: 200)")
    add("--ensemble", default="psi", help=f"{', '.join(ENSEMBLES)} (default: psi)")
    add("--pattern", default="random", help=f"{', '.join(PATTERNS)} (default: random)")
    add("--seed", type=int, default=0, help="another seed gives independent trials (default: 0)")
    add(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="where to keep the table and the picture (default: named after the study)",
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("ensemble", "pattern", "seed")}
    folder = arguments.out or Path(
        f"jaxdfo-study-n{arguments.n}-{arguments.ensemble}-{arguments.pattern}-seed{arguments.seed}"
    )
    grid = arguments.n, arguments.samples, arguments.sparsity, arguments.trials
    try:
        study = jaxdfo.sweep(*grid, out=folder, **options)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"The same command carries on from {folder}.") from None
    if arguments.json:
        _print_json(study, folder)
    else:
        _print_text(study, folder)


def _print_json(study: jaxdfo.Study, folder: Path) -> None:
    fields = "n ensemble pattern seed samples sparsity trials successes undecided stragglers"
    transitions = {str(level): study.transition(level)._asdict() for level in _LEVELS}
    values = {name: getattr(study, name) for name in fields.split()}
    output.print_json(values | {"transition": transitions, "folder": str(folder)})


def _print_text(study: jaxdfo.Study, folder: Path) -> None:
    experiment = study._experiment
    print(f"Success rate: {plots.title(experiment)}\n")
    rates = [["-" if math.isnan(rate) else f"{rate:.3f}" for rate in row] for row in study.rate]
    header = ["samples", *(f"h={h}" for h in study.sparsity)]
    output.print_table([header, *([p, *row] for p, row in zip(study.samples, rates, strict=True))])

    print(f"\nSamples needed, with 95% intervals (full interpolation takes {experiment.width})\n")
    fits = [
        [
            "outside the grid" if math.isnan(middle) else f"{middle:.1f} ({low:.1f} to {high:.1f})"
            for middle, low, high in zip(*study.transition(level), strict=True)
        ]
        for level in _LEVELS
    ]
    theory = [gaussian_transition(experiment.penalised, experiment.free, h) for h in study.sparsity]
    rows = zip(study.sparsity, *fits, (f"{p:.1f}" for p in theory), strict=True)
    output.print_table([["h", "to succeed 50%", "to succeed 95%", "Gaussian 50%"], *rows])
    total = np.broadcast_to(study.trials, study.successes.shape).sum()
    print(f"\n{total:,} trials, {study.undecided.sum():,} undecided.")
    print(f"Table: {folder / storage.TABLE}\nPicture: {folder / storage.PICTURE}")
