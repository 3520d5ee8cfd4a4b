"""Sparse quadratic models from few function values, by ℓ1 minimisation in JAX.

The names in `__all__` are the whole public interface. They, and JAX, load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxdfo.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from jaxdfo.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        api = vars(importlib.import_module("jaxdfo.api"))
        public = {key: value for key, value in api.items() if key[0] != "_"}
        globals().update(public, __all__=sorted([*public, "__version__"]))
        if name not in globals():
            raise AttributeError(f"module 'jaxdfo' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
