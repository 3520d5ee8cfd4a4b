"""`jaxdfo sweep`."""

import argparse

import jaxdfo
from jaxdfo.cli import study_report
from jaxdfo.cli.study_options import study_options

_LEVELS = (0.5, 0.95)


def run(arguments: argparse.Namespace) -> None:
    with study_options(arguments) as options:
        study = jaxdfo.sweep(samples=arguments.samples, trials=arguments.trials, **options)
    if arguments.json:
        study_report.print_json(study, options["out"], _LEVELS)
    else:
        study_report.print_cells(study)
        study_report.print_transitions(study, options["out"], _LEVELS)
