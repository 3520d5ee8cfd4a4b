"""Print a study."""

import math
from collections.abc import Sequence
from pathlib import Path

from jaxdfo.cli import output
from jaxdfo.studies.store import formats
from jaxdfo.studies.study import Study

_FIELDS = ("samples", "sparsity", "trials", "successes", "undecided", "stragglers")


def print_json(study: Study, folder: Path, levels: Sequence[float]) -> None:
    values = study._experiment.definition() | {name: getattr(study, name) for name in _FIELDS}
    if study._experiment.measures_error:
        values["error"] = study.error
    transitions = {str(level): study.transition(level)._asdict() for level in levels}
    output.print_json(values | {"transition": transitions, "folder": str(folder)})


def print_cells(study: Study) -> None:
    tables = [(f"Success rate: {study._experiment.title()}", study.rate, ".3f")]
    if study.noise:
        tables.append(("Error / noise (root mean square)", study.error / study.noise, ",.2f"))
    elif study._experiment.measures_error:
        tables.append(("Error (root mean square)", study.error, ".2g"))
    for heading, values, style in tables:
        print(f"{heading}\n")
        cells = [["-" if math.isnan(v) else format(v, style) for v in row] for row in values]
        rows = ([p, *row] for p, row in zip(study.samples, cells, strict=True))
        output.print_table([["samples", *(f"h={h}" for h in study.sparsity)], *rows])
        print()


def print_transitions(study: Study, folder: Path, levels: Sequence[float]) -> None:
    experiment = study._experiment
    full = f" (full interpolation takes {experiment.width})" if study.n else ""
    print(f"Samples needed, with 95% intervals{full}\n")
    fits = [
        [
            "outside the grid" if math.isnan(middle) else f"{middle:.1f} ({low:.1f} to {high:.1f})"
            for middle, low, high in zip(*study.transition(level), strict=True)
        ]
        for level in levels
    ]
    theory = [f"{experiment.gaussian_moments(h)[0]:.1f}" for h in study.sparsity]
    header = ["h", *(f"to succeed {100 * level:g}%" for level in levels), "Gaussian 50%"]
    output.print_table([header, *zip(study.sparsity, *fits, theory, strict=True)])
    print(f"\n{study._trials.sum():,} trials, {study.undecided.sum():,} undecided.")
    print(f"Table: {folder / formats.TABLE}\nPicture: {folder / formats.PICTURE}")
