"""A study's folder. docs/reference/study-files.md describes the files.

study.json holds the counts, or says how much of each thresholds file is valid, so one atomic write
moves a study from one state to the next.
results.csv is a copy of the counts for other programs. No count is ever taken from it.
"""

import contextlib
import csv
import dataclasses
import io
import itertools
import json
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.runtime.files import remove_partial_writes, write_atomically
from jaxdfo.runtime.locks import exclusively
from jaxdfo.studies import statistics
from jaxdfo.studies.design import own
from jaxdfo.studies.design.experiment import SOLVERS, Cell, Experiment, Grid, Tally
from jaxdfo.studies.design.fingerprints import Fingerprint
from jaxdfo.studies.design.generator import GENERATOR
from jaxdfo.studies.store import thresholds
from jaxdfo.studies.store.counts import CellCounts, Counts, NestedCounts
from jaxdfo.studies.store.tallies import TallyTable, as_columns, root_mean_square
from jaxdfo.studies.store.thresholds import Layer
from jaxdfo.version import VERSION

FORMAT_VERSION = 3
RECORD, TABLE, PICTURE = "study.json", "results.csv", "transition.png"
_COUNTS = ("n", "samples", "sparsity", "trials", "successes", "undecided")
DEFINING = [field.name for field in dataclasses.fields(Experiment) if field.compare]


class Record(NamedTuple):
    """What study.json holds."""

    experiment: Experiment
    request: Mapping[str, Any]  # The latest run asked for this.
    counts: Counts
    fingerprints: Sequence[Fingerprint] = ()

    @classmethod
    def empty(cls, experiment: Experiment, folder: Path | None) -> "Record":
        counts: Counts = NestedCounts([], folder) if experiment.nested else CellCounts({})
        return cls(experiment, {}, counts)


def read(folder: Path) -> Record:
    try:
        return _read(folder)
    except ValueError:  # A running study may just have replaced a thresholds file by a finer one.
        return _read(folder)


def _read(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        reason = f"it has no {RECORD}" if folder.is_dir() else "it is not a folder"
        raise ValueError(f"{folder} holds no study: {reason}")
    with _damage_in(path):
        record = json.loads(path.read_bytes())
        format_version = checks.integer("format_version", record["format_version"], 1)
    if format_version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {format_version}, from a newer jaxdfo: upgrade")
    with _damage_in(path):
        stored, layers = _decode(record, folder)
    for layer, entry in zip(layers, record.get("grids", ()), strict=False):
        with _damage_in(layer.path):
            layer.restore(entry)
    return stored


@contextlib.contextmanager
def claim(folder: Path, experiment: Experiment) -> Iterator[Record]:
    """Lock the folder for one run, and give the counts that it holds already."""
    stored_in(folder, experiment)  # This comes before the lock, so that a refusal leaves no trace.
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(exclusively(folder / ".lock", f"the folder {folder}"))
        except OSError as error:
            reason = "it is a file" if folder.is_file() else error.strerror
            raise ValueError(f"cannot write to the folder {folder}: {reason}") from error
        for name in (RECORD, TABLE, PICTURE):
            remove_partial_writes(folder / name)
        stored = stored_in(folder, experiment)
        _keep_edited_table(folder, stored)
        yield stored


def write(folder: Path, stored: Record) -> None:
    experiment, request, counts, fingerprints = stored
    if isinstance(counts, NestedCounts):
        entries = [layer.entry() for layer in counts.useful_layers()]
    else:
        entries = [_cell_entry(experiment, *each) for each in sorted(counts.tallies().items())]
    definition = experiment.definition()
    record: dict[str, Any] = {
        "format_version": _earliest_format(stored),
        "generator": GENERATOR,
        "request": definition | dict(request),
        "versions": {"jaxdfo": VERSION} | {name: version(name) for name in ("jax", "numpy")},
        "checksum": _checksum(definition, entries, fingerprints),
    }
    optional = {"label": experiment.label, "witnesses": fingerprints}
    record |= {name: value for name, value in optional.items() if value}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items()]
    listed = ",\n  ".join(map(json.dumps, entries))
    lines.append(f'"{_list_name(experiment)}": [\n  {listed}\n ]')
    write_atomically(folder / RECORD, ("{\n " + ",\n ".join(lines) + "\n}\n").encode())


def _earliest_format(stored: Record) -> int:
    """A study is written in the earliest format that holds it, so that most releases read it."""
    experiment = stored.experiment
    if experiment.measures_error or experiment.real_group > 1:
        return 3
    has_own = stored.fingerprints or experiment.ensemble.endswith("#own")
    return 2 if has_own or experiment.nested or experiment.nonnegative else 1


def _cell_entry(experiment: Experiment, cell: Cell, tally: Tally) -> dict[str, Any]:
    entry = cell._asdict() | tally._asdict() | {"errors": sorted(tally.errors.items())}
    if not experiment.measures_error:
        del entry["squared_error"], entry["diverged"], entry["errors"]
    return entry


def _cell_of(entry: dict[str, Any]) -> tuple[Cell, Tally]:
    """Before format 3 there was no histogram, and a solver that diverged stopped the study."""
    cell = Cell(entry.pop("samples"), entry.pop("sparsity"))
    errors: Counter[int] = Counter(dict(entry.pop("errors", ())))
    return cell, Tally(**entry, errors=errors)


def write_table(folder: Path, experiment: Experiment, tallies: Mapping[Cell, Tally]) -> None:
    ordered = tallies if isinstance(tallies, TallyTable) else dict(sorted(tallies.items()))
    columns, text = table(experiment, ordered), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # Row by row, since one call for millions of rows would not hear Ctrl-C.
    for row in itertools.chain([columns], zip(*columns.values(), strict=True)):
        writer.writerow(row)
    write_atomically(folder / TABLE, text.getvalue().encode())


def table(experiment: Experiment, tallies: Mapping[Cell, Tally]) -> dict[str, list]:
    """The columns of results.csv."""
    counts = as_columns(tallies)
    trials = counts["trials"]

    def or_blank(values: np.ndarray) -> list:
        return np.where(np.isnan(values), np.array(None), values).tolist()

    columns: dict[str, list] = {"n": [experiment.n] * len(trials)}
    columns |= {name: counts[name].tolist() for name in _COUNTS[1:]}
    rates = counts["successes"] / np.where(trials > 0, trials, np.nan)
    columns["rate"] = or_blank(rates.round(6))
    interval = statistics.wilson(counts["successes"], trials, 0.95)
    columns |= {name: ends.round(6).tolist() for name, ends in interval._asdict().items()}
    if experiment.columns:
        columns["columns"] = [experiment.columns] * len(trials)
    if experiment.measures_error:
        errors = or_blank(root_mean_square(counts))
        columns |= {"noise": [experiment.noise] * len(trials), "error": errors}
        columns["diverged"] = counts["diverged"].tolist()
    return columns


def stored_in(folder: Path, experiment: Experiment) -> Record:
    """What the folder holds of this experiment. A folder with anything else is refused."""
    if not (folder / RECORD).exists():
        for path in (folder / TABLE, folder / PICTURE, *folder.glob(thresholds.PATTERN)):
            if path.exists():
                raise ValueError(
                    f"{folder} holds a {path.name} but no {RECORD}, so it is not this study's: "
                    "use another folder"
                )
        return Record.empty(experiment, folder)
    stored = read(folder)
    pairs = {k: (getattr(stored.experiment, k), getattr(experiment, k)) for k in DEFINING}
    # Format 1 named an ensemble with a digest, and knew no name for a `functools.partial`.
    old, new = (name.rpartition("#")[0] for name in pairs["ensemble"])
    if new and old in (new, "partial"):
        del pairs["ensemble"]
    del pairs["error_share"]  # It follows from the others, unless the study is from before it.
    differences = [
        f"{name}={_shown(name, a)}, not {_shown(name, b)}"
        for name, (a, b) in pairs.items()
        if a != b
    ]
    if differences:
        raise ValueError(
            f"{folder} holds another study, with {'; '.join(differences)}: use another folder"
        )
    if stored.experiment.error_share != experiment.error_share:
        raise ValueError(
            f"{folder} holds a study with an earlier rule ({stored.experiment.criterion()}), whose "
            f"counts cannot be mixed with today's ({experiment.criterion()}). It still opens with "
            "`jaxdfo plot` and `Study.load`: run this one in another folder"
        )
    label = stored.experiment.label if experiment.label is None else experiment.label
    return stored._replace(experiment=dataclasses.replace(experiment, label=label))


def _shown(name: str, value: Any) -> str:
    shown = own.readable(name, value) if isinstance(value, str) else value
    return repr(shown) + " (your function)" * (shown in SOLVERS and shown != value)


def _list_name(experiment: Experiment) -> str:
    return "grids" if experiment.nested else "cells"


def _checksum(definition: Mapping[str, Any], entries: Any, fingerprints: Any) -> int:
    covered = [definition, entries, fingerprints] if fingerprints else [definition, entries]
    return zlib.crc32(json.dumps(covered, sort_keys=True).encode())


def _decode(record: Any, folder: Path) -> tuple[Record, list[Layer]]:
    """Also returns the layers of a nested study, whose files are still to be read."""
    if record["generator"] != GENERATOR:
        raise ValueError(f"its generator {record['generator']!r} is unknown")
    request = dict(record["request"])
    definition = {name: request.pop(name) for name in DEFINING if name in request}
    experiment = Experiment(**definition, label=str(record.get("label", "")) or None)
    fingerprints = [Fingerprint(*entry) for entry in record.get("witnesses", ())]
    entries = record[_list_name(experiment)]
    if record["checksum"] != _checksum(definition, entries, fingerprints):
        raise ValueError("its contents do not match its checksum")
    if experiment.nested:
        layers = [Layer(Grid.of(entry["samples"], entry["sparsity"]), folder) for entry in entries]
        return Record(experiment, request, NestedCounts(layers, folder), fingerprints), layers
    return Record(experiment, request, CellCounts(dict(map(_cell_of, entries))), fingerprints), []


def _keep_edited_table(folder: Path, stored: Record) -> None:
    """A run rewrites results.csv, so one that somebody else has saved gets another name first."""
    path = folder / TABLE
    if path.is_file() and not _is_our_table(path.read_bytes(), stored):
        names = (folder / f"results-edited-{number}.csv" for number in itertools.count(1))
        path.rename(next(name for name in names if not name.exists()))


def _is_our_table(content: bytes, stored: Record) -> bool:
    """Whether it is what we would write for these counts, or for an earlier state of them."""
    with contextlib.suppress(ValueError, TypeError, KeyError, csv.Error):
        written, tallies = {}, stored.counts.tallies()
        for row in csv.DictReader(io.StringIO(content.decode(), newline="")):
            samples, sparsity, trials, successes, undecided = (int(row[n]) for n in _COUNTS[1:])
            cell, then = Cell(samples, sparsity), Tally(trials, successes, undecided)
            now = tallies[cell]
            if not 0 <= now.successes - then.successes <= now.trials - then.trials:
                return False
            written[cell] = then
        header = ",".join(table(stored.experiment, written))
        # Before format 3 the table had no column of the trials that diverged.
        return content.partition(b"\n")[0].decode() in (header, header.removesuffix(",diverged"))
    return False


@contextlib.contextmanager
def _damage_in(path: Path | None) -> Iterator[None]:
    remedy = "restore it from a copy, or use another folder"
    try:
        yield
    except FileNotFoundError as error:
        raise ValueError(f"{path} is missing: {remedy}") from error
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged ({reason}): {remedy}") from error
