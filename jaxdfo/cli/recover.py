"""Find the x of least ℓ1 norm with Ax = b, or with Ax near b."""

import argparse
import io
import math
from pathlib import Path

import jax
import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.arguments import add_json
from jaxdfo.cli.table import writer
from jaxdfo.cli.table.reader import Table, add_decimal, read_table
from jaxdfo.runtime.files import write_atomically

_NORMS = {"2": 2, "inf": math.inf}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("matrix", type=Path, metavar="A_FILE", help="CSV, other text, .npy or Matrix Market")
    add("values", type=Path, metavar="B_FILE", help="a vector, or one problem in each column")
    add("--free", type=int, default=0, help="how many of the last columns carry no penalty")
    add("--weights", type=Path, metavar="FILE", help="one for each penalised column")
    add("--max-residual", type=float, default=0.0, help="allow this distance between Ax and b")
    add("--norm", choices=_NORMS, default="2", help="of that distance (default: 2)")
    add("--penalty", type=float, help="minimise ‖Ax - b‖ + PENALTY·‖x‖₁ instead")
    add("--tol", type=float, help="the relative duality gap to reach (default: 1e-8)")
    add("--max-iterations", type=int, help="give up after this many")
    add("--out", type=Path, metavar="FILE", help="save x as CSV, or as .npy if the name ends so")
    add_decimal(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a problem was not solved."""
    inputs = [arguments.matrix, arguments.values, arguments.weights]
    writer.check_outputs([arguments.out], inputs=inputs)
    matrix = _read(arguments.matrix, arguments.decimal, vector=False)
    b = _read(arguments.values, arguments.decimal).numbers
    rows = len(matrix.numbers)
    if b.shape in ((rows, 1), (1, rows)):
        b = b.ravel()
    elif len(b) != rows:
        raise ValueError(
            f"{arguments.matrix} has {rows} rows, but {arguments.values} is {b.shape[0]} × "
            f"{b.shape[1]}: give one value for each row of the matrix"
        )
    weights = arguments.weights and _read(arguments.weights, arguments.decimal).numbers.squeeze()
    if weights is not None and weights.ndim > 1:
        raise ValueError(f"{arguments.weights} holds a matrix: give one row or one column")
    names = "free", "max_residual", "penalty", "tol", "max_iterations"
    result = jaxdfo.recover(
        matrix.numbers,
        b.T,
        weights=None if weights is None else weights.ravel(),
        norm=_NORMS[arguments.norm],
        **{name: getattr(arguments, name) for name in names},
    )
    if arguments.json:
        output.print_json(result._asdict() | {"success": result.success, "message": result.message})
    elif b.ndim == 1:
        _print_solution(result, matrix)
    else:
        for problem in range(b.shape[1]):
            print("\n" * (problem > 0) + f"Problem {problem + 1}: ", end="")
            _print_solution(jax.tree.map(lambda field, k=problem: field[k], result), matrix)
    if not np.all(result.success):
        unsaved = f" Nothing was written to {arguments.out}." if arguments.out else ""
        output.note(result.message.replace("max_residual", "--max-residual") + unsaved)
        return 1
    if arguments.out:
        _save(arguments.out, result.x.T)
    return 0


def _read(path: Path, decimal: str | None, *, vector: bool = True) -> Table:
    table = read_table(path, decimal=decimal, vector=vector)
    for note in table.notes:
        output.note(f"{path}: {note}")
    return table


def _print_solution(result: "jaxdfo.Recovery", matrix: Table) -> None:
    if not result.success:
        print("Not solved.")
        return
    support = np.flatnonzero(result.x)
    print(
        f"Solved: objective {result.objective:.10g}, residual {result.residual:.3g}, "
        f"gap {result.gap:.1e}, {len(support)} of {len(result.x)} entries nonzero"
    )
    if len(support):
        rows = [[matrix.names[column], f"{result.x[column]:.10g}"] for column in support]
        output.print_table([["entry", "x"], *rows], text_columns=1)


def _save(path: Path, x: np.ndarray) -> None:
    if path.suffix.lower() == ".npy":
        content = io.BytesIO()
        np.save(content, x)
        write_atomically(path, content.getvalue())
    else:
        writer.write_csv(path, x.reshape(len(x), -1))
