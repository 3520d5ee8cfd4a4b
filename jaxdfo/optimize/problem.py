"""A run's checked options, and the settings that the core gets from them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.basis import coefficient_count
from jaxdfo.kernels.optimizer.core import usable_radius
from jaxdfo.kernels.optimizer.goal import METHODS, Goal
from jaxdfo.kernels.optimizer.method import Method, Settings
from jaxdfo.kernels.optimizer.paper import samples
from jaxdfo.optimize.logarithms import LogScale, read_log
from jaxdfo.optimize.outputs import RESIDUALS, VALUE, Outputs
from jaxdfo.runtime import checks, machine
from jaxdfo.runtime.bounds import read_bounds
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.precision import is_traced, real_array

_EVALUATIONS_PER_VARIABLE = 500
_MOST_EVALUATIONS = 2**31 - 1
# A fit holds at least this many arrays as large as its matrix.
_MATRIX_COPIES = 4


class Limits(NamedTuple):
    """The options that may change when a run resumes. None stands for the default."""

    max_evals: Any
    batch_size: int = 1
    min_radius: Any = None
    gtol: Any = None
    target: Any = None
    ftol: Any = None
    xtol: Any = None

    def checked(self, n: int) -> "Limits":
        budget = _EVALUATIONS_PER_VARIABLE * n if self.max_evals is None else self.max_evals
        if isinstance(budget, float) and budget.is_integer():  # such as 1e4
            budget = int(budget)
        target = self.target
        if target is not None and not is_traced(target):
            target = checks.real("target", target)
            if math.isnan(target) or target == math.inf:
                raise ValueError(f"target={target} is no value to reach: give a number, or None")
        return Limits(
            min(checks.integer("max_evals", budget, 1), _MOST_EVALUATIONS),
            checks.integer("batch_size", self.batch_size, 1),
            _size("min_radius", self.min_radius),
            _size("gtol", self.gtol),
            target if is_traced(target) or target != -math.inf else None,
            _size("ftol", self.ftol),
            _size("xtol", self.xtol),
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about a run but the function. Vectors are flat, and hold every variable."""

    layout: Layout
    method_name: str
    x0: Any
    lower: Any
    upper: Any
    radius: Any  # (n,), None or "auto"
    noise: Any
    sparsity: Any  # (n, n) or None
    limits: Limits
    outputs: Outputs = field(default_factory=Outputs)
    log: Any = False  # (n,): the variables that are searched in their logarithms
    log_is_default: bool = False  # If so, a resumed run keeps the scales that it had.

    @classmethod
    def of(
        cls,
        x0: Any,
        method: str,
        bounds: Any,
        radius: Any,
        noise: Any,
        sparsity: Any,
        limits: Limits,
        outputs: Outputs,
        log: Any = None,
    ) -> "Problem":
        layout = Layout.of(x0)
        checks.choice("method", method, METHODS)
        lower, upper = read_bounds(bounds, layout)
        noise = _size("noise", 0.0 if noise is None else noise)
        unused = {"noise": is_traced(noise) or noise > 0, "sparsity": sparsity is not None}
        unused |= {"ftol": limits.ftol is not None, outputs.kind: outputs.kind != VALUE}
        if sparsity is not None and outputs.kind != VALUE:
            raise ValueError(f"sparsity cannot be combined with {outputs.kind}: leave it out")
        for name, given in unused.items():
            if given and method != "auto":
                raise ValueError(f'method="{method}" cannot use {name}: choose method="auto"')
        given, radius = layout.flatten(x0), _radius(radius, layout)
        start = _start(given, lower, upper)
        if outputs.kind == RESIDUALS:
            _require_inside(given, lower, upper, layout)
        pattern = None if sparsity is None else _pattern(sparsity, layout.size)
        limits = limits.checked(layout.size)
        box = start, lower, upper
        # The paper's methods keep their path unless they are asked for logarithms.
        asked = False if log is None and method != "auto" else log
        scales = read_log(asked, layout, *box), log is None
        return cls(layout, method, *box, radius, noise, pattern, limits, outputs, *scales)

    @property
    def goal(self) -> Goal:
        return self.outputs.goal(len(self.free))

    def sized(self, sizes: tuple[int, ...]) -> "Problem":
        return replace(self, outputs=self.outputs.sized(sizes))

    @property
    def method(self) -> Method:
        return self.goal.method(self.method_name)

    @property
    def traced(self) -> bool:
        box, known = (self.x0, self.lower, self.upper), (self.noise, self.sparsity)
        return is_traced(box, self.radius, known, self.limits, self.outputs.parts)

    @cached_property
    def free(self) -> np.ndarray:
        """The variables that the core sees: all but the fixed ones, and at least one."""
        if is_traced(self.lower, self.upper):
            return np.arange(self.layout.size)
        movable = np.flatnonzero(self.lower < self.upper)
        return movable if len(movable) else np.arange(1)

    def scale(self, dtype: Any = np.float64) -> LogScale:
        """Between the free variables and those of a core that computes in `dtype`."""
        chosen = self.log & (self.lower < self.upper)
        coarse = self._is_single | (np.dtype(dtype).itemsize < 8)
        parts = chosen, coarse, self.x0, self.lower, self.upper
        return LogScale.of(*(part[self.free] for part in parts))

    @property
    def _is_single(self) -> np.ndarray:
        return np.array([kind.itemsize < 8 for kind in self.layout.dtypes])

    def require_memory(self, evaluations: int) -> None:
        """Refuse a run whose model, after that many evaluations, cannot be fitted here."""
        n = len(self.free)
        if self.method_name == "auto":
            entries, remedy = 5 * n * (5 * n + 2 * self.outputs.count), "fix some variables"
        else:
            entries = samples.capacity(n, evaluations) * coefficient_count(n)
            remedy = 'use method="auto"'
        what = f'method="{self.method_name}" with {n} variables'
        machine.require_memory(8 * _MATRIX_COPIES * entries, what, remedy)

    def settings(self, dtype: Any, epsilon: float) -> Settings:
        """Call it inside the scope that computes in `dtype`."""
        free, limits, scale = self.free, self.limits, self.scale(dtype)

        def cast(value: Any, default: float = math.nan) -> Any:
            library = jnp if is_traced(value) else np
            return library.asarray(default if value is None else value, dtype)

        given = not (self.radius is None or isinstance(self.radius, str))
        pattern = np.ones((self.layout.size,) * 2, bool) if self.sparsity is None else self.sparsity
        has_sparsity: Any = np.bool_(self.sparsity is not None)
        facts = self.outputs.facts(free, epsilon)
        # A linear constraint is not linear in a logarithm.
        linear = ~((scale.grid > 0) & (facts.slopes != 0)).any(axis=1) & facts.linear
        facts = facts._replace(linear=linear, slopes=linear[:, None] * facts.slopes)
        settings = Settings(
            x0=cast(scale.to_search(self.x0[free])),
            lower=cast(scale.to_search(self.lower[free])),
            upper=cast(scale.to_search(self.upper[free])),
            radius=cast(scale.radius(self.radius[free]) if given else np.full(len(free), math.nan)),
            min_radius=cast(limits.min_radius),
            gtol=cast(limits.gtol),
            ftol=cast(limits.ftol),
            xtol=cast(limits.xtol),
            target=cast(limits.target, -math.inf),
            noise=cast(self.noise),
            epsilon=cast(epsilon),
            single=self._is_single[free],
            grid=cast(scale.grid),
            sparsity=pattern[np.ix_(free, free)],
            has_sparsity=has_sparsity,
            outputs=jax.tree.map(lambda a: a if a.dtype == bool else cast(a), facts),
        )
        chooser = METHODS["auto"] if isinstance(self.radius, str) else self.method
        return _with_radius(chooser, settings)

    def expand(self, points: Any, rest: Any) -> Any:
        """Rows over the free variables as rows over all, with `rest` for the fixed ones."""
        if len(self.free) == self.layout.size:
            return points
        library: Any = jnp if is_traced(points, rest) else np
        is_free = np.isin(np.arange(self.layout.size), self.free)
        return library.where(is_free, points[..., np.maximum(np.cumsum(is_free) - 1, 0)], rest)


def _complete(method: Method, settings: Settings) -> Settings:
    default = method.default_radius(settings.x0, settings.lower, settings.upper)
    radius = jnp.where(jnp.isnan(settings.radius), default, settings.radius)
    return settings._replace(radius=usable_radius(radius, settings.x0, settings.epsilon))


_with_radius = compiled(_complete, static=1, light=True)


def _size(name: str, value: Any) -> Any:
    is_unchecked = value is None or is_traced(value)
    return value if is_unchecked else checks.positive(name, value, or_zero=True)


def _start(x0: Any, lower: Any, upper: Any) -> Any:
    for index in () if is_traced(x0) else np.flatnonzero(~np.isfinite(x0)):
        raise ValueError(f"x0 holds {x0[index]} for variable {index}: start from finite numbers")
    return (jnp if is_traced(x0, lower, upper) else np).clip(x0, lower, upper)


def _require_inside(x0: Any, lower: Any, upper: Any, layout: Layout) -> None:
    """As in SciPy. Bounds that were meant as pairs usually leave x0 outside."""
    if is_traced(x0, lower, upper):
        return
    # The bounds of a float32 variable have been rounded inward, perhaps past a start on them.
    slack = 2 * layout.epsilon * np.abs(x0)
    for index in np.flatnonzero((x0 + slack < lower) | (x0 - slack > upper)):
        raise ValueError(
            f"x0 has {x0[index]} for variable {layout.name(index)}, outside its bounds "
            f"({lower[index]}, {upper[index]}): start inside them. least_squares takes "
            "bounds=(lower, upper), and not a pair for each variable"
        )


def _radius(radius: Any, layout: Layout) -> Any:
    if radius is None or isinstance(radius, str):
        return radius if radius is None else checks.choice("radius", radius, ["auto"])
    return layout.radii(radius)


def _pattern(sparsity: Any, n: int) -> Any:
    """From a matrix, a `Quadratic`, or the result of `estimate`, `fit` or `minimize`."""
    if hasattr(sparsity, "model"):
        sparsity = getattr(sparsity, "interactions", sparsity.model)
    matrix = real_array("sparsity", getattr(sparsity, "hessian", sparsity))
    if matrix.shape != (n, n):
        raise ValueError(
            f"sparsity has shape {matrix.shape}: it must be ({n}, {n}), and nonzero where two "
            "variables interact"
        )
    nonzero = (matrix if is_traced(matrix) else np.asarray(matrix)) != 0
    return nonzero | nonzero.T | np.eye(n, dtype=bool)
