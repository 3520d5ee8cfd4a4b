"""Files that the commands write."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxdfo.runtime.files import write_atomically


def check_outputs(paths: Sequence[Path | None], *, inputs: Sequence[Path | None]) -> None:
    """Before any work: each can be written, and none would replace an input or another output."""
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, paths):
        if path.resolve() in taken:
            raise ValueError(
                f"{path} is named twice, and would be overwritten: choose another name"
            )
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path} cannot be written: name a file in a folder that exists")
        taken.append(path.resolve())


def write_csv(path: Path, rows: Iterable[Iterable[str | float]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    write_atomically(path, text.getvalue().encode())


def _cell(value: str | float) -> str:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if not isinstance(value, str):
        return repr(float(value))
    return "'" + value if value.startswith(("=", "+", "-", "@")) else value
