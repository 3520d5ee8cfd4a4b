"""What the commands put out: results, messages on standard error, and files."""

import argparse
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxdfo.runtime.display import image_format
from jaxdfo.runtime.files import as_path, is_stream, require_writable, write_atomically
from jaxdfo.runtime.text import csv_line, decode

# The columns of a minimisation's history that follow those of its variables.
HISTORY_ENDINGS = ["value"], ["cost"], ["value", "violation"]
# Other programs would not open a table of text under these names.
_OTHER_FORMATS = re.compile(
    r"\.(xl[st][xmb]?|ods|json|xml|html?|np[yz]|mat|mtx|h5|hdf5|nc|parquet|feather|pkl|pickle"
    r"|zip|gz|bz2|xz|zst|png|jpe?g|pdf|svg)",
    re.IGNORECASE,
)


def print_json(value: Any) -> None:
    """Strict JSON: NaN and infinity become null, and a complex number a pair."""

    def plain(item: Any) -> Any:
        if hasattr(item, "tolist"):
            item = item.tolist()
        if isinstance(item, complex):
            item = item.real, item.imag
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(plain(value)))


def print_table(rows: Sequence[Sequence[Any]], *, text_columns: int = 0) -> None:
    """The first `text_columns` are aligned left, and the others right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        aligned = [*map(str.ljust, row[:text_columns], widths)]
        aligned += map(str.rjust, row[text_columns:], widths[text_columns:])
        print("  ".join(aligned).rstrip())


def note(message: str) -> None:
    print(message, file=sys.stderr)


def check_outputs(arguments: argparse.Namespace, flags: list[str], inputs: list[str]) -> None:
    """Refuse now an output that would fail, or replace an input, after a week of work.

    `flags` and `inputs` name the arguments that hold the files to write and to read.
    """
    given = {name: path for name in inputs + flags if (path := getattr(arguments, name))}
    read = (path if isinstance(path, list) else [path] for path in map(given.get, inputs) if path)
    taken = {path.resolve(): "an input" for paths in read for path in paths}
    for name in filter(given.get, flags):
        path = as_path(f"--{name}", given[name])
        require_writable(path)
        if not (is_stream(path) or os.access(path.parent, os.W_OK)):
            raise ValueError(f"--{name} is in {path.parent}, which cannot be written to")
        if (other := taken.setdefault(path, f"--{name}")) != f"--{name}":
            raise ValueError(
                f"{other} and --{name} are both {path}, which would be overwritten: "
                "give each its own file"
            )
        if name in ("plot", "interactions"):
            image_format(path)
        elif name != "checkpoint":
            _check_table_name(f"--{name}", given[name], arguments.command == "recover")
        if name == "out" and not is_stream(path) and path.exists() and _holds_runs(path):
            raise ValueError(
                f"--out {path} holds the runs of a minimisation. It was left untouched: choose "
                "another file, or delete that one"
            )


def _check_table_name(flag: str, path: Path, takes_npy: bool) -> None:
    if _OTHER_FORMATS.fullmatch(path.suffix) and not (takes_npy and path.suffix.lower() == ".npy"):
        raise ValueError(
            f"{flag} writes CSV, and not {path.suffix}: name it {path.with_suffix('.csv').name}"
            + ", or end it in .npy" * takes_npy
        )


def _holds_runs(path: Path) -> bool:
    """Whether it begins as a history or a checkpoint does."""
    with open(path, "rb") as file:
        start = file.read(2**16)
    cells = re.split("[,\t]", decode(start).text.partition("\n")[0].strip())
    is_history = any(cells[1:][-len(ending) :] == ending for ending in HISTORY_ENDINGS)
    return is_history or (start.startswith(b"PK") and b"header.npy" in start[:64])


def write_csv(path: Path, rows: Iterable[Iterable[str | float]]) -> None:
    write_atomically(path, "".join(csv_line(path, row) for row in rows).encode())
