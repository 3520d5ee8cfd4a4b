"""Sparse quadratic models from few function values, by ℓ1 minimisation in JAX.

The names in `__all__` are the whole public interface. They, and JAX, load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdfo.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        api = importlib.import_module("jaxdfo.api")
        globals().update({public: getattr(api, public) for public in ["__all__", *api.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'jaxdfo' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
