"""`jaxdfo threshold`: find the samples that reach one success rate."""

import argparse
import functools

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.study import print_title, report, run_studies


def run(arguments: argparse.Namespace) -> None:
    goal = {name: getattr(arguments, name) for name in ("probability", "within", "max_trials")}
    studies = run_studies(arguments, functools.partial(jaxdfo.find_threshold, **goal))
    for study in studies.values():
        _, low, high = study.transition(arguments.probability)
        if (missed := study.sparsity[~(high - low <= 2 * arguments.within)]).size:
            whose = f" with {study._experiment.solver_name}" * (len(studies) > 1)
            output.note(
                f"The search{whose} ended short of --within {arguments.within:g} for h = "
                f"{', '.join(map(str, missed))}: the rate is never reached, jumps, or needs a "
                "larger --max-trials."
            )
    report(studies, [arguments.probability], arguments.json, print_title)
