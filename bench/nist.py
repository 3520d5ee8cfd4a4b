"""NIST's nonlinear regression problems, read from a folder of their .dat files.

They are part of NIST's Statistical Reference Datasets, and are not shipped with jaxdfo.
"""

import ast
import operator
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


class Regression(NamedTuple):
    name: str
    formula: ast.expr  # the response less the model
    data: dict[str, np.ndarray]
    starts: np.ndarray
    solution: np.ndarray
    deviations: np.ndarray
    squares: float  # the certified sum
    sigma: float

    def residuals(self, b: Any, library: Any = np) -> Any:
        names = self.data | {"pi": np.pi} | {f"b{k + 1}": b[k] for k in range(len(b))}

        def value(node: ast.expr) -> Any:
            match node:
                case ast.BinOp(left, op, right):
                    return _OPERATORS[type(op)](value(left), value(right))
                case ast.UnaryOp(op, operand):
                    return _OPERATORS[type(op)](value(operand))
                case ast.Call(ast.Name("exp" | "log" | "sin" | "cos" | "arctan" as name), [inner]):
                    return getattr(library, name)(value(inner))
                case ast.Name(name):
                    return names[name]
            return float(ast.literal_eval(node))

        return value(self.formula)


def _read(path: Path) -> Regression:
    text = path.read_text()
    response, model = re.search(r"^ +(y|log\[y\]) += (.*?)\+ +e\s", text, re.S | re.M).groups()
    formula = " ".join(f"{response} - ({model})".replace("[", "(").replace("]", ")").split())
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ =(.*)", text, re.M)], float).T
    header, *rows = text.rpartition("Data:")[2].splitlines()
    data = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))
    certified = map(float, re.findall(r"Residual S[a-zA-Z ]+: +(\S+)", text))
    tree = ast.parse(formula, mode="eval").body
    return Regression(path.stem, tree, data, table[:2], *table[2:], *certified)


def regressions(folder: Path | None) -> list[Regression]:
    paths = sorted(folder.glob("*.dat")) if folder else []
    if not paths:
        raise SystemExit("Give --nist FOLDER, with the .dat files of NIST's nonlinear regressions.")
    return list(map(_read, paths))
