"""Files that the commands write."""

import argparse
import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path

from jaxdfo.runtime.display import image_format
from jaxdfo.runtime.files import as_path, write_atomically


def check_outputs(arguments: argparse.Namespace, flags: list[str], inputs: list[str]) -> None:
    """Find out now what would otherwise fail, or replace an input, after a week of work."""
    given = {name: path for name in inputs + flags if (path := getattr(arguments, name))}
    taken = {path.resolve(): "an input" for name, path in given.items() if name in inputs}
    for name in filter(given.get, flags):
        path = as_path(f"--{name}", given[name])
        if not os.access(path.parent, os.W_OK):
            raise ValueError(f"--{name} is in {path.parent}, which cannot be written to")
        if (other := taken.setdefault(path, f"--{name}")) != f"--{name}":
            raise ValueError(
                f"{other} and --{name} are both {path}, which would be overwritten: "
                "give each its own file"
            )
        if name in ("plot", "interactions"):
            image_format(path)


def write_csv(path: Path, rows: Iterable[Iterable[str | float]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    write_atomically(path, text.getvalue().encode())


def _cell(value: str | float) -> str:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if not isinstance(value, str):
        return repr(float(value))
    return "'" + value if value.startswith(("=", "+", "-", "@")) else value
