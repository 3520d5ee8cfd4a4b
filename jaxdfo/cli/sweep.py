"""Measure how many random samples recover a sparse Hessian, over a grid."""

import argparse

import jaxdfo
from jaxdfo.cli import study_report
from jaxdfo.cli.arguments import whole_numbers
from jaxdfo.cli.study_options import add_options, add_size, study_options

_LEVELS = (0.5, 0.95)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_size(parser)
    parser.add_argument(
        "--samples",
        type=whole_numbers,
        help="sample counts, likewise (default: around the transition)",
    )
    parser.add_argument("--trials", type=int, default=200, help="trials per cell (default: 200)")
    add_options(parser)


def run(arguments: argparse.Namespace) -> None:
    with study_options(arguments) as options:
        study = jaxdfo.sweep(samples=arguments.samples, trials=arguments.trials, **options)
    if arguments.json:
        study_report.print_json(study, options["out"], _LEVELS)
    else:
        study_report.print_cells(study)
        study_report.print_transitions(study, options["out"], _LEVELS)
