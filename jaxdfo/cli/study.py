"""What `sweep` and `threshold` share: the study's folder, its cluster, and its report."""

import argparse
import contextlib
import importlib
import logging
import math
import operator
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.cli import output
from jaxdfo.runtime import machine
from jaxdfo.runtime.display import printable
from jaxdfo.studies.comparison import common_and_own
from jaxdfo.studies.design.experiment import OPTIONS, SOLVERS, Experiment
from jaxdfo.studies.grids import round_step
from jaxdfo.studies.kinds import kind_of
from jaxdfo.studies.store import formats
from jaxdfo.studies.study import Study

_CONNECT_SECONDS = 5
_WORKER_BYTES = 4e8
# Dask's status pages listen on every interface unless they are given one, even when turned off.
_LOOPBACK = "127.0.0.1"


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A Dask client, or None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None:
        machine.require_memory(workers * _WORKER_BYTES, f"workers={workers}", "start fewer")
    try:
        import distributed
    except ImportError:
        raise ValueError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            cluster = stack.enter_context(distributed.LocalCluster(**_local_settings(workers)))
            yield stack.enter_context(distributed.Client(cluster))
            return
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise ValueError(
                f"cannot reach a Dask scheduler at {scheduler} ({error}): check the address, "
                "and that it is running"
            ) from error
        if not client.nthreads():
            output.note(f"The scheduler at {scheduler} has no workers yet. Waiting for one.")
        yield client


def _local_settings(workers: int | None) -> dict[str, Any]:
    os.environ["JAX_PLATFORMS"] = "cpu"  # a worker imports JAX before Dask can set its environment
    return {
        "n_workers": workers,
        "threads_per_worker": 1,
        "processes": True,
        "memory_limit": None,
        "host": _LOOPBACK,
        "dashboard_address": f"{_LOOPBACK}:0",
        "worker_dashboard_address": f"{_LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }


def run_studies(arguments: argparse.Namespace, run: Callable[..., Study]) -> dict[Path, Study]:
    """Call `run` with the options of each solver's study in turn. Returns the studies by folder."""
    planned = _planned(arguments)  # Bad input is refused before a cluster is started.
    shared = {"precision": arguments.precision, "sparsity": arguments.sparsity}
    try:
        with connect(arguments.workers, arguments.scheduler) as client:
            return {
                folder: run(**options, **shared, out=folder, client=client)
                for folder, options in planned.items()
            }
    except KeyboardInterrupt:
        folders = ", ".join(map(str, planned))
        raise KeyboardInterrupt(f"The same command carries on from {folders}.") from None


def _planned(arguments: argparse.Namespace) -> dict[Path, dict[str, Any]]:
    """Each study's folder and options. With several solvers, `--out` holds a folder for each."""
    shared = {name: getattr(arguments, name) for name in OPTIONS}
    if arguments.signal is not None:
        shared["signal"] = _load("signal", arguments.signal)
    is_one_file = os.path.isfile(arguments.solver.rpartition(":")[0])  # Its name may hold a comma.
    names = [arguments.solver] if is_one_file else arguments.solver.replace(", ", ",").split(",")
    if len(names) > 1 and arguments.label:
        raise ValueError("--label names one study: with several solvers, give it to `jaxdfo plot`")
    planned = {}
    for name in names:
        options = shared | {"solver": _solver(name)}
        experiment = Experiment.checked(**options)
        kind_of(experiment).sparsities(arguments.sparsity)
        folder = arguments.out or _folder_named_after(experiment)
        if arguments.out and len(names) > 1:
            folder /= re.sub(r"(\.py)?:", "-", Path(name).name)
        if folder in planned:
            raise ValueError(f"two solvers would share the folder {folder}: leave one out")
        formats.stored_in(folder, experiment)
        planned[folder] = options
    return planned


def _solver(name: str) -> Any:
    if ":" not in name and name not in SOLVERS:
        raise ValueError(
            f"--solver {name!r} is unknown or malformed: choose from {', '.join(SOLVERS)}, or "
            "write MODULE:FUNCTION"
        )
    return name if name in SOLVERS else _load("solver", name)


def _load(role: str, reference: str) -> Any:
    """The module may be installed, lie in the current folder, or be given as a .py file."""
    module, _, name = reference.rpartition(":")
    if not (module and name):
        raise ValueError(
            f"--{role} {reference!r} is malformed: write MODULE:FUNCTION, as mine:{role}"
        )
    path = Path(module) if module.endswith(".py") else None
    sys.path.insert(0, str(path.resolve().parent if path else Path.cwd()))
    try:
        function = operator.attrgetter(name)(importlib.import_module(path.stem if path else module))
    except Exception as error:  # whatever the module's own code raises
        raise ValueError(
            f"--{role} {reference!r} cannot be loaded ({error!r}): correct it"
        ) from None
    if not callable(function):
        raise ValueError(f"--{role} {reference!r} is not a function: name one")
    return function


def _folder_named_after(experiment: Experiment) -> Path:
    definition = experiment.definition()
    if experiment.solver in SOLVERS:  # The user may have a function of the same name.
        definition["solver"] = f"by_{experiment.solver}"
    words = (_word_for(name, value) for name, value in definition.items() if value is not None)
    return Path("-".join(["jaxdfo-study", *words]).replace("_", "-"))


def _word_for(name: str, value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"#own$|[^\w.]", "", value)
    return name if value is True else f"{name}{value}"


# A nested study prints no more than this of its grid.
_MOST_SPARSITIES, _MOST_ROWS = 12, 45
_FIELDS = ("samples", "sparsity", "trials", "successes", "undecided", "stragglers")


def report(
    studies: Mapping[Path, Study], levels: Sequence[float], as_json: bool, introduce: Callable
) -> None:
    """Print the transitions at these levels. For a lone study, `introduce` prints what precedes."""
    if as_json:
        listed = [_as_json(study, folder, levels) for folder, study in studies.items()]
        output.print_json(listed if len(listed) > 1 else listed[0])
    elif len(studies) > 1:
        _print_comparison(studies, levels[0])
    else:
        [(folder, study)] = studies.items()
        introduce(study)
        _print_columns([_Column(f"to succeed {100 * x:g}%", study, x) for x in levels], "")
        print(f"\n{_totals(study)}.")
        print(f"Table: {folder / formats.TABLE}\nPicture: {folder / formats.PICTURE}")


def print_title(study: Study) -> None:
    print(f"{printable(study._experiment.title())}\n")


def _as_json(study: Study, folder: Path, levels: Sequence[float]) -> dict[str, Any]:
    values = study._experiment.definition() | {name: getattr(study, name) for name in _FIELDS}
    if np.isfinite(study.error).any() or study.diverged.any():
        values |= {"error": study.error, "criterion": study._experiment.criterion() or None}
        values |= {"median_relative_error": study.error_quantile(), "diverged": study.diverged}
    values |= {name: own for name in ("solver", "signal", "label") if (own := getattr(study, name))}
    if study._by_ratios:
        values["max_sparsity"] = {str(x): study.max_sparsity(x)._asdict() for x in levels}
    transitions = {str(level): study.transition(level)._asdict() for level in levels}
    return values | {"transition": transitions, "folder": str(folder)}


def print_cells(study: Study) -> None:
    is_large = len(study.sparsity) > _MOST_SPARSITIES or len(study.samples) > _MOST_ROWS
    if is_large and (study._kind.presentation.is_dense or study._by_ratios):
        return print_title(study)
    tables = [(f"Success rate: {printable(study._experiment.title())}", study.rate, ".3f")]
    if study.noise:
        tables.append(("Error / noise (root mean square)", study.error / study.noise, ",.2f"))
    elif np.isfinite(study.error).any():
        tables.append(("Error (root mean square)", study.error, ".2g"))
    if study.solver:
        tables.append(("Relative error (median)", study.error_quantile(), ".2g"))
    for heading, values, style in tables:
        print(f"{heading}\n")
        cells = [["-" if math.isnan(v) else format(v, style) for v in row] for row in values]
        rows = ([p, *row] for p, row in zip(study.samples, cells, strict=True))
        output.print_table([["samples", *(f"h={h}" for h in study.sparsity)], *rows])
        print()


class _Column(NamedTuple):
    """One transition in a printed table."""

    heading: str
    study: Study
    level: float


def _print_comparison(studies: Mapping[Path, Study], level: float) -> None:
    """The transitions of several solvers, side by side."""
    heading, names = common_and_own(list(studies.values()))
    print(f"{printable(heading)}\n")
    named = zip(map(printable, names), studies.values(), strict=True)
    columns = [_Column(name, study, level) for name, study in named]
    _print_columns(columns, f" for {100 * level:g}% success")
    print()
    for column, folder in zip(columns, studies, strict=True):
        print(f"{column.heading}: {_totals(column.study)}, in {folder}")
    print(f"\nDraw them with: jaxdfo plot {shlex.join(map(str, studies))}")


def _totals(study: Study) -> str:
    cells = study._kind.presentation.in_cells.format(study.successes.size)
    diverged = f", {count:,} diverged" if (count := study.diverged.sum()) else ""
    return f"{study._size()}{cells}, {study.undecided.sum():,} undecided{diverged}"


def _print_columns(columns: Sequence[_Column], purpose: str) -> None:
    (_print_ratios if columns[0].study._by_ratios else _print_samples)(columns, purpose)


def _with_intervals(found: Any, digits: int) -> list[str]:
    text = f"{{:.{digits}f}} ({{:.{digits}f}} to {{:.{digits}f}})".format
    return ["outside the grid" if math.isnan(x[0]) else text(*x) for x in zip(*found, strict=True)]


def _print_ratios(columns: Sequence[_Column], purpose: str) -> None:
    experiment, samples = columns[0].study._experiment, columns[0].study.samples
    print(f"Nonzeros per sample{purpose}, ρ, with 95% intervals\n")
    unit = experiment.group / samples
    fits = [_with_intervals(unit * study.max_sparsity(level), 3) for _, study, level in columns]
    sparsity = np.linspace(0, experiment.groups, 2000)
    theory = np.interp(samples, [experiment.gaussian_moments(h)[0] for h in sparsity], sparsity)
    ends = ([f"{x:.3f}" for x in ratios] for ratios in (samples / experiment.width, theory * unit))
    header = ["samples", "δ", *(column.heading for column in columns), _theory_heading(columns)]
    output.print_table([header, *zip(samples, next(ends), *fits, next(ends), strict=True)])


def _theory_heading(columns: Sequence[_Column]) -> str:
    return "Gaussian ℓ1 50%" if any(column.study.solver for column in columns) else "Gaussian 50%"


def _print_samples(columns: Sequence[_Column], purpose: str) -> None:
    study, experiment = columns[0].study, columns[0].study._experiment
    full = f" (full interpolation takes {experiment.width})" if study.n else ""
    print(f"Samples needed{purpose}, with 95% intervals{full}\n")
    fits = [_with_intervals(column.study.transition(column.level), 1) for column in columns]
    theory = [f"{experiment.gaussian_moments(h)[0]:.1f}" for h in study.sparsity]
    header = ["h", *(column.heading for column in columns), _theory_heading(columns)]
    rows = list(zip(study.sparsity, *fits, theory, strict=True))
    is_long = study._kind.presentation.is_dense and len(rows) > _MOST_SPARSITIES
    shown = _few(sorted(rows)) if is_long else rows
    output.print_table([header, *shown])
    if len(shown) < len(rows):
        print(f"\nThese are {len(shown)} of {len(rows)} sparsities: --json lists them all.")


def _few(rows: list) -> list:
    """The first, the last, and some between at an even pace."""
    step = round_step(len(rows) / (_MOST_SPARSITIES - 2))
    return [rows[index] for index in sorted({0, *range(step - 1, len(rows), step), len(rows) - 1})]
