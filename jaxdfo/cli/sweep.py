"""`jaxdfo sweep`: run a study over a grid, and print its cells and transitions."""

import argparse
import functools

import jaxdfo
from jaxdfo.cli.study import print_cells, report, run_studies

_LEVELS = (0.5, 0.95)


def run(arguments: argparse.Namespace) -> None:
    grid = {name: getattr(arguments, name) for name in ("samples", "delta", "rho", "trials")}
    studies = run_studies(arguments, functools.partial(jaxdfo.sweep, **grid))
    report(studies, _LEVELS, arguments.json, print_cells)
