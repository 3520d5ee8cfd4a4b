"""`jaxdfo recover`."""

import argparse
import io
from pathlib import Path

import jax
import numpy as np

import jaxdfo
from jaxdfo.cli import output
from jaxdfo.cli.table.reader import Table, read_table
from jaxdfo.runtime.files import write_atomically


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a problem was not solved."""
    output.check_outputs(arguments, ["out"], inputs=["matrix", "values", "weights"])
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
        norm=float(arguments.norm),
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
        output.write_csv(path, x.reshape(len(x), -1))
