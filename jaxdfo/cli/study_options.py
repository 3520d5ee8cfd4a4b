"""The flags that `sweep` and `threshold` share."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxdfo.cli.arguments import add_json, whole_numbers
from jaxdfo.cli.cluster import connect
from jaxdfo.studies.design.ensembles import ENSEMBLES, PATTERNS
from jaxdfo.studies.design.experiment import Experiment
from jaxdfo.studies.execution.runners import PRECISIONS
from jaxdfo.studies.store import formats
from jaxdfo.studies.sweep import sparsities


def add_size(parser: argparse.ArgumentParser) -> None:
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument("--n", type=int, help="the number of variables")
    size.add_argument("--columns", type=int, help="or this many columns, none of them free")
    parser.add_argument(
        "--sparsity",
        type=whole_numbers,
        help="numbers of nonzero Hessian entries, as 5,10,20 or first:last:step",
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="where to keep the study, or to resume it from (default: named after the study)",
    )
    add_json(parser)
    add = parser.add_argument_group("what the trials are").add_argument
    add("--ensemble", default="psi", help=f"{', '.join(ENSEMBLES)} (default: psi)")
    add("--pattern", default="random", help=f"{', '.join(PATTERNS)} (default: random)")
    add("--seed", type=int, default=0, help="another seed gives independent trials (default: 0)")
    add("--noise", type=float, default=0.0, help="its standard deviation in each value")
    add = parser.add_argument_group("how they are solved").add_argument
    add("--model", default="l1", help="l1, frobenius (default: l1)")
    add("--basis", default="psi", help="psi, canonical (default: psi)")
    add("--free-diagonal", action="store_true", help="put no penalty on the Hessian's diagonal")
    group = parser.add_argument_group("where they run (the counts stay the same)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="on a local Dask cluster of N CPU processes")
    add("--scheduler", metavar="ADDRESS", help="on the Dask cluster with this scheduler")
    group.add_argument(
        "--precision",
        choices=PRECISIONS,
        default="float32",
        help="of the search (default: float32)",
    )


def experiment_of(arguments: argparse.Namespace) -> Experiment:
    names = ["ensemble", "pattern", "seed", "columns", "model", "basis", "free_diagonal", "noise"]
    return Experiment.checked(arguments.n, **{name: getattr(arguments, name) for name in names})


@contextlib.contextmanager
def study_options(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Keyword arguments for a study, with a cluster that lasts as long as the block."""
    experiment = experiment_of(arguments)
    sparsities(experiment, arguments.sparsity)  # refuse bad input before a cluster is started
    folder = arguments.out or _folder_named_after(experiment)
    formats.stored_in(folder, experiment)
    try:
        with connect(arguments.workers, arguments.scheduler) as client:
            running = {"out": folder, "client": client, "precision": arguments.precision}
            yield experiment.definition() | running | {"sparsity": arguments.sparsity}
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"The same command carries on from {folder}.") from None


def _folder_named_after(experiment: Experiment) -> Path:
    words = (
        value if isinstance(value, str) else name if value is True else f"{name}{value}"
        for name, value in experiment.definition().items()
        if value is not None
    )
    return Path("-".join(["jaxdfo-study", *words]).replace("_", "-"))
