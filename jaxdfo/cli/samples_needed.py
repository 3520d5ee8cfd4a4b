"""Say how many random samples recover a sparse Hessian, without running a study."""

import argparse

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.arguments import add_json
from jaxdfo.kernels.basis import coefficient_count
from jaxdfo.recovery.sample_law import is_measured


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=int, required=True, help="the number of variables")
    add("--sparsity", type=int, required=True, help="nonzeros on or above the Hessian's diagonal")
    add("--probability", type=float, default=0.95, help="of recovery (default: 0.95)")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    request = {name: getattr(arguments, name) for name in ("n", "sparsity", "probability")}
    samples, measured = jaxdfo.samples_needed(**request), is_measured(**request)
    if arguments.json:
        full = {"full_interpolation": coefficient_count(arguments.n)}
        output.print_json(request | {"samples": samples, "extrapolated": not measured} | full)
        return
    print(samples)
    if not measured:
        output.note("This extrapolates beyond the measured law. `jaxdfo threshold` can check it.")
