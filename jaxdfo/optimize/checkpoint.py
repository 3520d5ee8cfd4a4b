"""The format of a checkpoint: a run as named arrays. See docs/reference/checkpoint-files.md.

The options and the evaluations are the truth. The core's state is only a cache: a release that
keeps another state rebuilds it from the evaluations.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.optimizer.goal import METHODS
from jaxdfo.optimize import migrations
from jaxdfo.optimize.identity import Digests, from_format_2
from jaxdfo.optimize.outputs import KINDS, VALUE, Outputs, Part
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.optimize.run import Asked, Run
from jaxdfo.runtime import journal
from jaxdfo.runtime.layout import Layout, Leaf
from jaxdfo.runtime.precision import float64
from jaxdfo.version import VERSION

FORMAT = 3
# The arrays that only gain rows as a run goes on.
GROWING = "points", "values"
_KIND = "jaxdfo checkpoint"
_STATE, _CHECK = "state", "state.check"


class Stored(NamedTuple):
    path: Path
    problem: Problem  # its layout has no tree if x0 held classes of the user's
    digests: Digests  # of what else defines the function: its arguments, or a command
    epsilon: float
    steps: int
    points: np.ndarray
    outputs: np.ndarray
    pending: list[Asked]
    state: dict[str, np.ndarray]  # empty unless this release can read it
    inherited_status: int | None  # a success that a release without a confirmation gave

    def finished(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The point and the outputs of every evaluation that has finished, told or not."""
        waiting = [(a.point, a.outputs) for a in self.pending if a.outputs is not None]
        return [*zip(self.points, self.outputs, strict=True), *waiting]


def encode(run: Run) -> journal.Arrays:
    problem, pending, n = run.problem, run.pending, run.problem.layout.size
    waiting = np.full((len(pending), problem.outputs.count), np.nan)
    for row, asked in zip(waiting, pending, strict=True):
        row[:] = asked.outputs
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "written_by": VERSION,
        "method": problem.method_name,
        "tree": _encode_tree(problem.layout),
        "leaves": [[leaf.shape, leaf.dtype.name, leaf.is_jax] for leaf in problem.layout.leaves],
        "outputs": _encode_outputs(problem.outputs),
        "sizes": problem.outputs.sizes,
        "labels": _encode_labels(problem.layout),
        "radius": problem.radius.tolist() if hasattr(problem.radius, "tolist") else problem.radius,
        "noise": problem.noise,
        "log": np.flatnonzero(problem.log).tolist(),
        "limits": problem.limits._asdict(),
        "epsilon": run.log.epsilon,
        "steps": int(run.state.steps),
        "inherited_status": run.inherited_status,
    }
    arrays: dict[str, Any] = {
        "header": _json_array(header),
        "x0": problem.x0,
        "lower": problem.lower,
        "upper": problem.upper,
        "sparsity": np.zeros((0, 0), bool) if problem.sparsity is None else problem.sparsity,
        "points": run.log.points,
        "values": _stored_outputs(run.log.outputs),
        "pending_points": np.reshape([asked.point for asked in pending], (len(pending), n)),
        "pending_values": _stored_outputs(waiting),
        "pending_finished": np.array([asked.outputs is not None for asked in pending], bool),
        "pending_serials": np.array([asked.serial for asked in pending], np.int64),
        "pending_overtaken": np.array([asked.overtaken for asked in pending], np.int64),
    }
    arrays |= _named(run.state) | _named(run.check, _CHECK)
    return {name: np.asarray(array) for name, array in arrays.items()}


def identified(arrays: journal.Arrays, digests: Digests) -> journal.Arrays:
    """What `encode` gave, completed with the digests of the function's data."""
    return arrays | {"digests": _json_array(digests)}


def read(path: Path) -> Stored:
    path.open("rb").close()  # A file that is missing or forbidden is not a damaged one.
    try:
        arrays = journal.read(path)
        header = json.loads(arrays["header"].tobytes())
        if header["kind"] != _KIND:
            raise ValueError(f"it is a {header['kind']}")
        if header["format"] <= FORMAT:
            return _decode(path, header, arrays)
    except Exception as error:  # zipfile, NumPy and JSON have a dozen kinds between them
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is damaged, or is not a jaxdfo checkpoint ({reason}). It was left untouched: "
            "restore a copy, or choose another file"
        ) from None
    raise ValueError(
        f"{path} is a checkpoint of format {header['format']}, and this version of jaxdfo reads "
        f"up to format {FORMAT}: upgrade jaxdfo"
    )


def refusal(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"{path} is the checkpoint of another problem: {difference}. It was left "
        "untouched: restore that problem to carry on, or choose another file"
    )


def resume(stored: Stored, problem: Problem) -> Run:
    """The stored run, under the limits of `problem`, which must otherwise be the same."""
    if problem.log_is_default and problem.layout.size == stored.problem.layout.size:
        problem = dataclasses.replace(problem, log=stored.problem.log)
    if difference := _difference(stored.problem, problem):
        raise refusal(stored.path, difference)
    sizes = stored.problem.outputs.sizes
    run = Run(problem.sized(sizes) if sizes else problem)
    run.allow_for(stored.epsilon)
    with float64(on_host=True):
        blank = run.with_room(len(stored.points))
        state = _restored(blank, stored.state, _STATE)
        take = run.log.append if state else run.tell
        if state:
            run.adopt(state)
            if any(name.startswith(_CHECK) for name in stored.state):
                run.check = _restored(run.new_check(state), stored.state, _CHECK)
            # Other tolerances ask another question, to which the old verdict is no answer.
            if stored.problem.limits[2:] == problem.limits[2:] and not stored.pending:
                run.inherited_status = stored.inherited_status
        for point, outputs in zip(stored.points, stored.outputs, strict=True):
            take(point, run.as_evaluation(outputs))
        run.adopt(run.state._replace(steps=jnp.asarray(np.int32(stored.steps))))
    run.pending = stored.pending
    return run


def _restored(blank: Any, stored: journal.Arrays, prefix: str) -> Any:
    """A tree like `blank` from the stored arrays, or None if they do not fit it."""
    expected = _named(blank, prefix)
    added = {n: a for n, a in expected.items() if n.startswith(migrations.NEW_IN_FORMAT_3)}
    arrays = added | stored
    if not _signature(expected).items() <= _signature(arrays).items():
        return None
    return jax.tree.unflatten(jax.tree.structure(blank), [jnp.asarray(arrays[n]) for n in expected])


def _json_array(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _stored_outputs(outputs: np.ndarray) -> np.ndarray:
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs


def _named(state: Any, prefix: str = _STATE) -> dict[str, Any]:
    leaves = jax.tree.flatten_with_path(state)[0]
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _signature(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}


def _decode(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    leaves = tuple(Leaf(tuple(s), jnp.dtype(kind), is_jax) for s, kind, is_jax in header["leaves"])
    tree = None if header["tree"] is None else jax.tree.structure(_decode_tree(header["tree"]))
    labels = [tuple(k) if isinstance(k, list) else k for k in header.get("labels") or ()]
    layout = Layout(tree, leaves, tuple(labels) or None)
    n, radius = layout.size, header["radius"]
    if header["method"] not in METHODS:
        raise ValueError(f"its method, {header['method']}, is unknown")
    problem = Problem(
        layout,
        header["method"],
        arrays["x0"].reshape(n),
        arrays["lower"].reshape(n),
        arrays["upper"].reshape(n),
        np.reshape(radius, n) if isinstance(radius, list) else radius,
        header["noise"],
        arrays["sparsity"].reshape(n, n) if arrays["sparsity"].size else None,
        Limits(**header["limits"]).checked(n),
        _decode_outputs(header, n),
        np.isin(np.arange(n), header.get("log", [])),
    )
    outputs = np.column_stack([arrays["values"]])
    points = arrays["points"].reshape(len(outputs), n)
    arrays.setdefault("pending_serials", len(points) + np.arange(len(arrays["pending_points"])))
    names = "points", "serials", "values", "finished", "overtaken"
    columns = (arrays[f"pending_{name}"] for name in names)
    pending = [
        Asked(point.reshape(n), int(serial), np.ravel(value) if finished else None, int(overtaken))
        for point, serial, value, finished, overtaken in zip(*columns, strict=True)
    ]
    if header["format"] > 2:
        digests = json.loads(arrays["digests"].tobytes())
    else:
        digests = from_format_2(header["identity"])
    scalars = dict(digests), float(header["epsilon"]), int(header["steps"])
    state, status = _state(header, arrays, outputs), header.get("inherited_status")
    if header["format"] <= 2:
        status = migrations.old_success(state, points, problem.noise, header["epsilon"])
        state = migrations.renamed(state)
    return Stored(path, problem, *scalars, points, outputs, pending, state, status)


def _state(header: dict[str, Any], arrays: journal.Arrays, outputs: np.ndarray) -> journal.Arrays:
    """The cached state in this release's terms, or nothing if its writer is unknown."""
    writer = header["written_by"], header["format"]
    if writer not in (("0.1.0", 1), ("0.2.0", 2), (VERSION, FORMAT)):
        return {}
    state = {name: array for name, array in arrays.items() if name.startswith(_STATE)}
    if state and header["format"] == 1:
        state = migrations.from_format_1(state, outputs)
    if state and header["format"] <= 2:
        at_x0 = (arrays["points"] == arrays["x0"]).all(axis=-1)
        state |= {"state.start_outputs": outputs[at_x0][0]} if at_x0.any() else {}
    return state


def _difference(old: Problem, problem: Problem) -> str | None:
    if old.layout.size != problem.layout.size:
        return f"it has {old.layout.size} variables, and x0 has {problem.layout.size}"
    if old.layout.dtypes != problem.layout.dtypes:
        return "its x0 has another dtype"
    trees = _encode_tree(old.layout), _encode_tree(problem.layout)
    if None not in trees and trees[0] != trees[1]:
        return "its x0 has another structure"
    if old.layout.labels and _encode_labels(old.layout) != _encode_labels(problem.layout):
        return f"its variables are {list(old.layout.labels)}"
    if old.outputs.kind != problem.outputs.kind:
        return f"its function gives {old.outputs.kind}, not {problem.outputs.kind}"
    if _encode_outputs(old.outputs) != _encode_outputs(problem.outputs):
        return "its constraints differ" if old.outputs.parts else "its jac_sparsity differs"
    if not np.array_equal(np.flatnonzero(old.log), np.flatnonzero(problem.log)):
        return f"it has log={np.flatnonzero(old.log).tolist()}"
    options = {"method": "method_name", "lower bounds": "lower", "upper bounds": "upper"}
    options |= {name: name for name in ("x0", "radius", "noise", "sparsity")}
    for name, field in options.items():
        before, now = getattr(old, field), getattr(problem, field)
        if not np.array_equal(before, now):
            with np.printoptions(threshold=12, precision=17):
                values = f"it has {name} {before}, not {now}"
                return "its sparsity differs" if name == "sparsity" else values
    return None


def _encode_outputs(outputs: Outputs) -> dict[str, Any]:
    """A pattern is its shape and the flat places of its entries."""
    parts = [[np.asarray(field).tolist() for field in part] for part in outputs.parts]
    pattern: Any = outputs.pattern
    entries = None if pattern is None else [len(pattern), np.flatnonzero(pattern).tolist()]
    return {"kind": outputs.kind, "constraints": parts, "pattern": entries}


def _decode_outputs(header: dict[str, Any], n: int) -> Outputs:
    stored = header.get("outputs", {"kind": VALUE, "constraints": [], "pattern": None})
    if stored["kind"] not in KINDS:
        raise ValueError(f"its kind of function, {stored['kind']}, is unknown")
    parts = tuple(
        Part(name, np.array(low), np.array(high), None if matrix is None else np.array(matrix))
        for name, low, high, matrix in stored["constraints"]
    )
    pattern, sizes = None, header.get("sizes", [1])
    if stored["pattern"]:
        pattern = np.zeros((stored["pattern"][0], n), bool)
        pattern.flat[stored["pattern"][1]] = True
    return Outputs(stored["kind"], sizes and tuple(sizes), parts, pattern)


def _encode_labels(layout: Layout) -> Any:
    """Text, numbers and tuples of them are kept, and any other label becomes its text."""
    return json.loads(json.dumps(layout.labels, default=str))


def _encode_tree(layout: Layout) -> Any:
    """The nesting of x0 as JSON, or None if it has anything but dicts, lists and tuples."""

    def encode(node: Any) -> Any:
        if type(node) is dict and all(type(key) in (str, int) for key in node):
            return {"dict": [[key, encode(child)] for key, child in node.items()]}
        if type(node) in (list, tuple):
            return {type(node).__name__: [encode(child) for child in node]}
        if node is None or type(node) is int:
            return "none" if node is None else "leaf"
        raise TypeError

    try:
        return encode(layout.tree.unflatten([0] * len(layout.leaves)))
    except Exception:  # a class of the user's, whose constructor may refuse the placeholders
        return None


def _decode_tree(node: Any) -> Any:
    if isinstance(node, str):
        return {"leaf": 0, "none": None}[node]
    ((kind, children),) = node.items()
    if kind == "dict":
        return {key: _decode_tree(child) for key, child in children}
    return {"list": list, "tuple": tuple}[kind](map(_decode_tree, children))
