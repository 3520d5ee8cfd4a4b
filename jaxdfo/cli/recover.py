"""`jaxdfo recover`: read the problem from files, solve, and print or save x."""

import argparse
import io
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.table.reader import Table, read_table
from jaxdfo.cli.table.workbook import is_workbook
from jaxdfo.runtime.files import write_atomically
from jaxdfo.runtime.precision import is_complex, number_array, real_array


class _Files(NamedTuple):
    matrix: Table
    values: Table
    weights: Table | None
    groups: Table | None


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a problem was not solved."""
    output.check_outputs(arguments, ["out"], inputs=["matrix", "values", "weights", "groups"])
    files = _without_numbered_headers(arguments, _read_all(arguments))
    rows, b = files.matrix.numbers.shape[0], number_array("b", files.values.numbers)
    if b.shape in ((rows, 1), (1, rows)):
        b = b.reshape(rows, 1) if arguments.joint else b.ravel()
    elif len(b) != rows:
        raise ValueError(
            f"{arguments.matrix} has {rows} rows, but {arguments.values} is {b.shape[0]} × "
            f"{b.shape[1]}: give one value for each row of the matrix"
        )
    levels = arguments.lasso or [None]
    if levels[1:] and b.ndim > 1:
        raise ValueError(f"{arguments.values} has several columns: give --lasso only one level")
    saves_text = arguments.out and arguments.out.suffix.lower() != ".npy"
    if saves_text and is_complex(files.matrix.numbers, b):
        raise ValueError(f"x is complex, which {arguments.out} cannot hold: name a .npy file")
    names = "free", "max_residual", "penalty", "nonnegative", "joint", "tol", "max_iterations"
    result = jaxdfo.recover(
        files.matrix.numbers,
        b.T,
        weights=_vector(files.weights, arguments.weights),
        groups=_vector(files.groups, arguments.groups),
        lasso=levels if levels[1:] else levels[0],
        norm=float(arguments.norm),
        **{name: getattr(arguments, name) for name in names},
    )
    if arguments.json:
        output.print_json(result._asdict() | {"success": result.success, "message": result.message})
    elif np.ndim(result.status) == 0:
        _print_solution(result, files.matrix)
    else:
        for problem in range(len(result.status)):
            title = f"Lasso {levels[problem]:g}" if levels[1:] else f"Problem {problem + 1}"
            print("\n" * (problem > 0) + f"{title}: ", end="")
            _print_solution(jax.tree.map(lambda field, k=problem: field[k], result), files.matrix)
    if not np.all(result.success):
        unsaved = f" Nothing was written to {arguments.out}." if arguments.out else ""
        output.note(result.message.replace("max_residual", "--max-residual") + unsaved)
        return 1
    if arguments.out:
        _save(arguments.out, result.x.T)
    return 0


def _read_all(arguments: argparse.Namespace) -> _Files:
    """Each workbook takes the next --sheet, and the last serves the rest."""
    paths, sheets = [getattr(arguments, name) for name in _Files._fields], list(arguments.sheet)
    if len(sheets) > (count := sum(map(is_workbook, filter(None, paths)))):
        raise ValueError(
            f"there are {len(sheets)} --sheet for {count} workbooks: give at most one each"
        )

    def read(path: Path, *, vector: bool = True) -> Table:
        sheet = None
        if sheets and is_workbook(path):
            sheet = sheets.pop(0) if sheets[1:] else sheets[0]
        table = read_table(
            path, decimal=arguments.decimal, vector=vector, sheet=sheet, as_stored=True
        )
        for note in table.notes:
            output.note(f"{path}: {note}")
        return table

    return _Files(read(paths[0], vector=False), *(path and read(path) for path in paths[1:]))


def _vector(table: Table | None, path: Path) -> Any:
    if table and min(table.numbers.shape) > 1:
        raise ValueError(f"{path} holds a matrix: give one row or one column")
    return table and real_array(str(path), table.numbers).ravel()


def _without_numbered_headers(arguments: argparse.Namespace, files: _Files) -> _Files:
    """pandas writes 0, 1, 2, … as a header. Only the files together can tell that from data."""
    matrix, values, weights, groups = files
    both = matrix.numbered and values.numbered and len(matrix.names) > 2
    if both and len(matrix.numbers) == len(values.numbers) > 1:
        matrix = _without_header(matrix, arguments.matrix)
    if values.numbered and len(values.numbers) == matrix.numbers.shape[0] + 1:
        values = _without_header(values, arguments.values)
    if groups and groups.numbered and len(groups.numbers) == len(matrix.names) + 1:
        groups = _without_header(groups, arguments.groups)
    penalised = len(matrix.names) - arguments.free
    if weights and weights.numbered and len(weights.numbers) == penalised + 1:
        weights = _without_header(weights, arguments.weights)
    return _Files(matrix, values, weights, groups)


def _without_header(table: Table, path: Path) -> Table:
    first = f"{table.line_word} {table.lines[0]}"
    output.note(f"{path}: {first} numbers the columns, so it is taken for the header")
    return table._replace(numbers=table.numbers[1:], names=list(map(str, range(len(table.names)))))


def _print_solution(result: "jaxdfo.Recovery", matrix: Table) -> None:
    if not result.success:
        print("Not solved.")
        return
    support = np.flatnonzero((x := np.atleast_2d(result.x)).any(axis=0))
    print(
        f"Solved: objective {result.objective:.10g}, residual {result.residual:.3g}, "
        f"gap {result.gap:.1e}, {len(support)} of {x.shape[1]} entries nonzero"
    )
    if len(support):
        rows = [[matrix.names[j], *(f"{entry:.10g}" for entry in x[:, j])] for j in support]
        titles = [f"x{signal + 1}" for signal in range(len(x))] if len(x) > 1 else ["x"]
        output.print_table([["entry", *titles], *rows], text_columns=1)


def _save(path: Path, x: np.ndarray) -> None:
    if path.suffix.lower() == ".npy":
        content = io.BytesIO()
        np.save(content, x)
        write_atomically(path, content.getvalue())
    else:
        output.write_csv(path, x.reshape(len(x), -1))
