"""What a function gives: a value, residuals, or a value and constraints.

Each evaluation is one vector, made of parts. The first evaluation tells how long each part is.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.optimizer.goal import ConstrainedValue, Goal, SumOfSquares
from jaxdfo.kernels.optimizer.method import FEASIBLE_ROUNDINGS, OutputFacts
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.precision import is_traced, real_array

VALUE, RESIDUALS, CONSTRAINTS = KINDS = "value", "residuals", "constraints"
# From this many variables, looking for a sparse Jacobian repays the two evaluations that it costs.
_MANY_VARIABLES = 20


class Part(NamedTuple):
    """Constraints low ≤ c ≤ high, from one source."""

    name: str
    low: Any  # a number, or one for each
    high: Any
    matrix: np.ndarray | None = None  # c = matrix @ x


@dataclasses.dataclass(frozen=True)
class _Matrix:
    """A linear constraint's function. It is hashable, so that compiled runs are reused."""

    content: bytes
    layout: Layout

    def __call__(self, x: Any) -> Any:
        return np.frombuffer(self.content).reshape(-1, self.layout.size) @ self.layout.flatten(x)


@dataclasses.dataclass(frozen=True)
class _Splitter:
    """From what the function returned at a point to the parts of its evaluation."""

    paired: bool  # it returns (value, c)
    functions: tuple[tuple[Callable, tuple], ...]  # of the other constraints, with their args

    def __call__(self, x: Callable[[], Any], returned: Any) -> dict[str, Any]:
        if self.paired and not (isinstance(returned, tuple | list) and len(returned) == 2):
            if not (isinstance(returned, float) and not returned < math.inf):
                raise TypeError(
                    f"fun returned {returned!r:.80}: constraint_bounds needs (value, c)"
                )
            return {"fun": returned}
        parts = {"fun": returned[0], "fun's c": returned[1]} if self.paired else {"fun": returned}
        for index, (function, args) in enumerate(self.functions):
            parts[f"constraints[{index}]"] = function(x(), *args)
        return parts


def _whole(x: Callable[[], Any], returned: Any) -> dict[str, Any]:
    return {"fun": returned}


def _missing(x: Callable[[], Any], returned: Any) -> dict[str, Any]:
    raise ValueError("a checkpoint holds no functions: give Optimizer.load the run's constraints")


@dataclasses.dataclass(frozen=True, eq=False)
class Outputs:
    kind: str = VALUE
    sizes: tuple[int, ...] | None = (1,)  # None until an evaluation has shown them
    parts: tuple[Part, ...] = ()  # after the value
    pattern: np.ndarray | None = None  # of the residuals' Jacobian
    split: Callable | None = None  # as the gate takes it; a checkpoint cannot hold it

    @classmethod
    def of_residuals(cls, jac_sparsity: Any, layout: Layout) -> "Outputs":
        pattern = None
        if jac_sparsity is not None:
            pattern = np.asarray(real_array("jac_sparsity", jac_sparsity)) != 0
            if pattern.ndim != 2 or pattern.shape[1] != layout.size:
                raise ValueError(
                    f"jac_sparsity has shape {pattern.shape}: it needs a row for each residual, "
                    f"and {layout.size} columns"
                )
        return cls(RESIDUALS, None, (), pattern, _whole)

    @classmethod
    def of_value(cls, constraints: Any, constraint_bounds: Any, layout: Layout) -> "Outputs":
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        listed = [] if constraints is None else listed
        read = [_read(f"constraints[{k}]", each, layout) for k, each in enumerate(listed)]
        parts = [part for part, _ in read]
        if constraint_bounds is not None:
            if hasattr(constraint_bounds, "lb"):
                constraint_bounds = constraint_bounds.lb, constraint_bounds.ub
            if not isinstance(constraint_bounds, tuple | list) or len(constraint_bounds) != 2:
                raise ValueError(f"constraint_bounds={constraint_bounds!r:.80} is not (low, high)")
            parts.insert(0, _part("constraint_bounds", *constraint_bounds))
        split = _Splitter(constraint_bounds is not None, tuple(call for _, call in read))
        return cls(CONSTRAINTS, None, tuple(parts), None, split) if parts else cls()

    def with_functions(self, constraints: Any, layout: Layout) -> "Outputs":
        """These, as a checkpoint stored them, with the means to read an evaluation."""
        if self.kind != CONSTRAINTS:
            return dataclasses.replace(self, split=_whole if self.kind == RESIDUALS else None)
        paired = self.parts[0].name == "constraint_bounds"
        if constraints or len(self.parts) == paired:
            return self.of_value(constraints, self.parts[0][1:3] if paired else None, layout)
        return dataclasses.replace(self, split=_missing)

    @property
    def count(self) -> int:
        return sum(self.sizes or [1])

    def goal(self, n: int) -> Goal:
        if self.kind == RESIDUALS:
            return SumOfSquares(n >= _MANY_VARIABLES or self.pattern is not None)
        return ConstrainedValue() if self.kind == CONSTRAINTS else Goal()

    def sized(self, sizes: tuple[int, ...]) -> "Outputs":
        """With these lengths of the parts, which must be those that it had, if any."""
        what = "residuals" if self.kind == RESIDUALS else "constraints"
        if self.kind == CONSTRAINTS and sizes[0] != 1:
            raise ValueError(f"fun's value has {sizes[0]} entries: it must be one number")
        if self.sizes not in (None, sizes):
            first, now = (lengths[self.kind == CONSTRAINTS :] for lengths in (self.sizes, sizes))
            raise ValueError(
                f"the number of {what} changed from {' + '.join(map(str, first))} to "
                f"{' + '.join(map(str, now))}: it must be the same at every point"
            )
        if self.kind == RESIDUALS and sizes == (0,):
            raise ValueError("fun returned no residuals: it must return at least one")
        if self.pattern is not None and len(self.pattern) != sizes[0]:
            raise ValueError(f"jac_sparsity has {len(self.pattern)} rows, for {sizes[0]} residuals")
        for part, size in zip(self.parts, sizes[1:], strict=True):
            if (given := max(part.low.size, part.high.size)) not in (1, size) or size == 0:
                raise ValueError(f"{part.name} has {given} bounds, for {size} constraints")
        return dataclasses.replace(self, sizes=sizes)

    def facts(self, free: np.ndarray, epsilon: float) -> OutputFacts:
        """Over the free variables, in float64 unless the bounds are traced."""
        library: Any = jnp if is_traced(self.parts) else np
        m, end = self.count, 0 if self.kind == RESIDUALS else math.inf
        lows, highs = [np.full(m if end == 0 else 1, -end)], [np.full(m if end == 0 else 1, end)]
        linear, slopes, start = np.zeros(m, bool), np.zeros((m, len(free))), 1
        for part, size in zip(self.parts, (self.sizes or ())[1:], strict=False):
            lows.append(library.broadcast_to(part.low, size))
            highs.append(library.broadcast_to(part.high, size))
            if part.matrix is not None:
                linear[start : start + size] = True
                slopes[start : start + size] = part.matrix[:, free]
            start += size
        low, high = (library.concatenate(sides) * 1.0 for sides in (lows, highs))
        size = library.maximum(*(library.where(abs(s) < math.inf, abs(s), 0) for s in (low, high)))
        # The run widens this by each constraint's own slopes, once it has measured them.
        tolerance = FEASIBLE_ROUNDINGS * epsilon * size
        tolerance += math.inf if self.kind == RESIDUALS else 0
        known = self.pattern is not None and self.sizes
        pattern = self.pattern[:, free] if known else np.zeros(slopes.shape, bool)  # type: ignore[index]
        return OutputFacts(low, high, tolerance, linear, slopes, pattern)


def _part(name: str, low: Any, high: Any, matrix: np.ndarray | None = None) -> Part:
    def side(given: Any, end: float) -> Any:
        listed = given if isinstance(given, list | tuple) else None
        given = given if listed is None else [end if entry is None else entry for entry in listed]
        array = real_array(name, end if given is None else given)
        return array.ravel() if is_traced(array) else np.asarray(array, float).ravel()

    low, high = side(low, -math.inf), side(high, math.inf)
    if len(low) != len(high) and 1 not in (len(low), len(high)):
        raise ValueError(f"{name} has {len(low)} low bounds and {len(high)} high ones")
    for index, pair in enumerate(() if is_traced(low, high) else np.broadcast(low, high)):
        if not pair[0] <= pair[1] or pair[0] == math.inf or pair[1] == -math.inf:
            raise ValueError(
                f"{name} has the bounds ({pair[0]}, {pair[1]}) at index {index}, which hold no "
                "number: give low ≤ high"
            )
    return Part(name, low, high, matrix)


def _read(name: str, constraint: Any, layout: Layout) -> tuple[Part, tuple[Callable, tuple]]:
    """One of SciPy's three kinds, and the function that gives its values."""
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible, which cannot be honoured: only bounds hold at every "
            "evaluation. Leave it out, and let fun return NaN where it cannot run"
        )
    if isinstance(constraint, Mapping):
        kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(f'{name} needs a "type" of "eq" or "ineq", and a function as "fun"')
        return _part(name, 0, 0 if kind == "eq" else None), (constraint["fun"], tuple(args))
    if callable(getattr(constraint, "fun", None)):
        return _part(name, constraint.lb, constraint.ub), (constraint.fun, ())
    if not hasattr(constraint, "A"):
        raise TypeError(
            f"{name} is {constraint!r:.80}: give a LinearConstraint, NonlinearConstraint or dict"
        )
    matrix = np.atleast_2d(np.asarray(real_array(name, constraint.A), float))
    if matrix.shape[1] != layout.size or not np.isfinite(matrix).all():
        raise ValueError(f"{name} has A of shape {matrix.shape}: give {layout.size} finite columns")
    product = _Matrix(matrix.tobytes(), layout)
    return _part(name, constraint.lb, constraint.ub, matrix), (product, ())
