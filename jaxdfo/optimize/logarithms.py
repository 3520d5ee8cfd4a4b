"""Variables that are searched in their logarithms. The core sees log(x/x0), and the user only x."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.optimizer.method import Report
from jaxdfo.runtime.layout import Layout
from jaxdfo.runtime.precision import is_traced

# Positive bounds whose ratio is at least this make a variable logarithmic by default.
_WIDE = 1e3
# Logarithms are kept on a grid, so that the value of x gives back exactly the point that was asked
# for. These spacings are well above the rounding of x, in float64 and in a narrower type.
_GRID, _COARSE_GRID = 2.0**-48, 2.0**-20


def read_log(log: Any, layout: Layout, x0: Any, lower: Any, upper: Any) -> Any:
    """(n,): which variables are logarithmic, from the argument `log`."""
    if log is None:
        # With no upper bound, only the start can show that the variable spans decades.
        top = (jnp if is_traced(x0, upper) else np).where(upper < np.inf, upper, x0)
        return (lower > 0) & (top / (_WIDE * (1 - 1e-6)) >= lower)
    chosen = _mask(log, layout)
    for index in () if is_traced(x0) else np.flatnonzero(chosen & ~(x0 > 0)):
        raise ValueError(
            f"log includes variable {layout.name(index)}, which starts at {x0[index]}: start it "
            "above zero, or leave it out of log"
        )
    return chosen


def _mask(log: Any, layout: Layout) -> np.ndarray:
    n, labels = layout.size, list(layout.labels or _keys(layout))
    if isinstance(log, bool | np.bool_):
        return np.full(n, log)
    single = isinstance(log, str) or not np.iterable(log)
    entries = [log] if single else log.tolist() if hasattr(log, "tolist") else list(log)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != n:
            raise ValueError(f"log has {len(entries)} booleans and x0 has {n} variables: give {n}")
        return layout.flatten(log, "log") > 0 if layout.labels else np.array(entries)
    chosen = np.zeros(n, bool)
    for entry in entries:
        if entry in labels:
            chosen |= [label == entry for label in labels]
        elif isinstance(entry, numbers.Integral) and -n <= int(entry) < n:
            chosen[int(entry)] = True
        else:
            names = f", or labels from {list(dict.fromkeys(labels))}" if labels else ""
            raise ValueError(
                f"log has {entry!r}, which is no variable: give True, False, or indices from 0 to "
                f"{n - 1}{names}"
            )
    return chosen


def _keys(layout: Layout) -> list[Any]:
    """For an x0 that is a dict, the key that each variable comes under."""
    places = layout.tree.unflatten(range(len(layout.leaves))) if layout.tree else None
    if not (isinstance(places, dict) and all(type(place) is int for place in places.values())):
        return []
    keys = sorted(places, key=places.__getitem__)
    return [key for key in keys for _ in range(int(np.prod(layout.leaves[places[key]].shape)))]


class LogScale(NamedTuple):
    """The map between the free variables and the core's. It takes NumPy or JAX arrays."""

    grid: Any  # (n,), zero for a variable that is searched as it is
    x0: Any
    lower: Any
    upper: Any

    @classmethod
    def of(cls, chosen: Any, coarse: Any, x0: Any, lower: Any, upper: Any) -> "LogScale":
        return cls(chosen * np.where(coarse, _COARSE_GRID, _GRID), x0, lower, upper)

    def to_search(self, x: Any) -> Any:
        library, chosen = self._library(x), self.grid > 0
        with np.errstate(all="ignore"):
            logarithm = library.log(library.maximum(x, 0) / self.x0)
            return library.where(chosen, library.round(logarithm / self.grid) * self.grid, x)

    def to_user(self, point: Any) -> Any:
        """A point on one of the core's bounds is exactly on the user's."""
        library, chosen = self._library(point), self.grid > 0
        limits = library.finfo(point.dtype)
        with np.errstate(all="ignore"):
            x = library.clip(self.x0 * library.exp(point), limits.tiny, limits.max)
        x = library.where(point <= self.to_search(self.lower), self.lower, x)
        x = library.where(point >= self.to_search(self.upper), self.upper, x)
        return library.where(chosen, library.clip(x, self.lower, self.upper), point)

    def radius(self, radius: Any) -> Any:
        with np.errstate(all="ignore"):
            library = self._library(radius)
            return library.where(self.grid > 0, library.log1p(radius / self.x0), radius)

    def stretch(self, x: Any) -> Any:
        """The derivative of each variable with respect to the core's."""
        return self._library(x).where(self.grid > 0, x, 1)

    def report(self, report: Report) -> Report:
        """The core's model, with its derivatives taken in the user's variables."""
        center = self.to_user(report.center)
        stretch, library = self.stretch(center), self._library(center)
        hessian = report.hessian - library.diag(library.where(self.grid > 0, report.gradient, 0))
        with np.errstate(all="ignore"):
            gradient, hessian = report.gradient / stretch, hessian / stretch / stretch[:, None]
            jacobian = None if report.jacobian is None else report.jacobian / stretch
            return report._replace(
                center=center, gradient=gradient, hessian=hessian, jacobian=jacobian
            )

    def _library(self, array: Any) -> Any:
        return jnp if is_traced(array, tuple(self)) else np
