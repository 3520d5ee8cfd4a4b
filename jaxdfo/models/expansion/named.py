"""Points whose variables have names: as the user gives them, and as their function gets one."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdfo.kernels.linalg import library
from jaxdfo.runtime.precision import real_array


class NamedPoint(np.ndarray):
    """`x["T"]`, `f(**x)`, `x[0]` and `a, b = x` all work. What is computed from it is plain."""

    _names: tuple = ()

    def keys(self) -> tuple:
        return self._names

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"{key!r} is not among the inputs, {list(self._names)}")
            key = self._names.index(key)
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


@dataclass(frozen=True)
class CallByName:
    """It can be sent to another process, wherever `fun` can."""

    fun: Callable
    names: tuple

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        point = x.view(NamedPoint)
        point._names = self.names
        return self.fun(point, *args)


def is_frame(given: Any) -> bool:
    """Whether it is a DataFrame or a Series, without importing pandas."""
    pandas: Any = sys.modules.get("pandas")
    return bool(pandas) and isinstance(given, pandas.DataFrame | pandas.Series)


def by_name(points: Any, names: list[Any]) -> Any:
    """Shape (..., n), from a dict, a Series or a DataFrame."""
    if len(keys := list(points.keys())) != len(set(keys)):
        raise ValueError(f"points has the name {max(keys, key=keys.count)!r} twice")
    if missing := [name for name in names if name not in keys]:
        raise ValueError(f"points has nothing for {missing[0]!r}: its names are {keys!r:.200}")
    columns = [real_array(f"points[{name!r}]", points[name]) for name in names]
    xp = library(*columns)
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)
