"""The paper's two sets of CUTEst problems, with the figures that it reports for them."""

import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bench.optimizers import cached

ACCURACY = 1e-6
FAILED = np.inf

# name: n, and the paper's evaluations to f* + 1e-6 with Frobenius and with ℓ1 models.
FIRST_SET = {
    "ARGLINB": (10, 57, 59),
    "ARGLINC": (8, 56, 57),
    "ARWHEAD": (15, 195, 143),
    "BDQRTIC": (10, 276, 257),
    "BIGGS6": (6, 485, 483),
    "BROWNAL": (10, 437, 454),
    "CHNROSNB": (15, 993, 1004),
    "CRAGGLVY": (10, 548, 392),
    "DIXMAANC": (15, 330, 515),
    "DIXMAANG": (15, 395, 451),
    "DIXMAANI": (15, 429, 361),
    "DIXMAANK": (15, 727, 527),
    "DIXON3DQ": (10, FAILED, FAILED),
    "DQDRTIC": (10, 25, 25),
    "FREUROTH": (10, 249, 252),
    "GENHUMPS": (5, 1449, 979),
    "HILBERTA": (10, 8, 8),
    "MANCINO": (10, 106, 73),
    "MOREBV": (10, 111, 105),
    "OSBORNEB": (11, 1363, 1023),
    "PALMER1C": (8, FAILED, FAILED),
    "PALMER3C": (8, 56, 53),
    "PALMER5C": (6, 29, 29),
    "PALMER8C": (8, 60, 55),
    "POWER": (10, 466, 428),
    "VARDIM": (10, 502, 314),
}

# name: n, and the lower of the two values at which the paper's runs ended.
SPARSE_SET = {
    "ARWHEAD": (20, 9.168e-11),
    "BDQRTIC": (20, 58.32),
    "CHNROSNB": (20, 2.888e-3),
    "CRAGGLVY": (22, 5.910),
    "DQDRTIC": (20, 8.693e-13),
    "EXTROSNB": (20, 1.003e-2),
    "GENHUMPS": (20, 3.454e5),
    "LIARWHD": (20, 1.112e-12),
    "MOREBV": (20, 1.441e-4),
    "POWELLSG": (20, 1.733e-4),
    "SCHMVETT": (20, -54.00),
    "SROSENBR": (20, 2.157e-3),
    "WOODS": (20, 0.1902),
}

# These have the minimum 0, but also local minima or valleys in which Newton's method may end.
_ZERO_MINIMUM = ("BIGGS6", "CHNROSNB", "EXTROSNB", "GENHUMPS", "WOODS")


class Problem(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    x0: np.ndarray
    minimum: float

    @property
    def target(self) -> float:
        return self.minimum + ACCURACY


def load(name: str, n: int) -> Problem:
    """It needs JAX's 64-bit mode."""
    fun, x0 = _OURS[name](n) if name in _OURS else _from_sif2jax(name, n)
    fun, x0 = jax.jit(fun), np.array(x0, float)
    minimum = (
        0.0 if name in _ZERO_MINIMUM else cached(f"paper/{name}-{n}", lambda: _newton(fun, x0))
    )
    return Problem(name, fun, x0, float(minimum))


def _newton(fun: Callable, x0: np.ndarray) -> np.ndarray:
    derivatives = {"jac": jax.jit(jax.grad(fun)), "hess": jax.jit(jax.hessian(fun))}
    options = {"gtol": 1e-10, "max_trust_radius": 1e6}
    found = scipy.optimize.minimize(fun, x0, method="trust-exact", options=options, **derivatives)
    return np.array(found.fun)


def sif2jax_class(group: str, name: str) -> Any:
    """Load one problem's module alone: importing the package builds them all, for a minute."""
    parts = ["sif2jax", "cutest", group]
    if ".".join(parts) not in sys.modules:
        folder = Path(importlib.util.find_spec("sif2jax").origin).parent.parent
        for depth in range(1, len(parts) + 1):
            empty = types.ModuleType(".".join(parts[:depth]))
            empty.__path__ = [str(folder.joinpath(*parts[:depth]))]
            sys.modules[empty.__name__] = empty
    return getattr(importlib.import_module(".".join([*parts, name.lower()])), name)


def _from_sif2jax(name: str, n: int) -> tuple[Callable, Any]:
    sizes = {
        "ARGLINB": {"n": n, "m": 20},
        "ARGLINC": {"n": n, "m": 20},
        "VARDIM": {"N": n},
        "WOODS": {"n": n, "ns": n // 4},
    }
    known_as = {"DIXMAANI": "DIXMAANI1"}.get(name, name)
    kind = sif2jax_class("_unconstrained_minimisation", known_as)
    problem = kind(**sizes.get(name, {"n": n}))
    return lambda x: problem.objective(x, problem.args), problem.y0


def _cragglvy(n: int) -> tuple[Callable, Any]:
    def fun(x: Any) -> Any:
        a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
        powers = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + a**8 + (d - 1) ** 2
        return jnp.sum(powers + (jnp.tan(c - d) + c - d) ** 4)

    return fun, [1] + [2] * (n - 1)


def _extrosnb(n: int) -> tuple[Callable, Any]:
    return lambda x: (x[0] - 1) ** 2 + 100 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2), -np.ones(n)


def _mancino(n: int) -> tuple[Callable, Any]:
    i = np.arange(1, n + 1)
    cubes = (i - n / 2) ** 3

    def couplings(x: Any) -> Any:
        v = jnp.sqrt(x**2 + i[:, None] / i)
        terms = v * (jnp.sin(jnp.log(v)) ** 5 + jnp.cos(jnp.log(v)) ** 5)
        return jnp.sum(terms * (1 - np.eye(n)), axis=1)

    x0 = -14 * n / ((14 * n) ** 2 - 36 * (n - 1) ** 2) * (couplings(np.zeros(n)) + cubes)
    return lambda x: jnp.sum((14 * n * x + couplings(x) - cubes) ** 2), x0


def _powellsg(n: int) -> tuple[Callable, Any]:
    def fun(x: Any) -> Any:
        a, b, c, d = x.reshape(-1, 4).T
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    return fun, np.tile([3, -1, 0, 1], n // 4)


# In sif2jax 0.0.8 the first has one size only, and the others differ from their SIF definitions.
_OURS = {"CRAGGLVY": _cragglvy, "EXTROSNB": _extrosnb, "MANCINO": _mancino, "POWELLSG": _powellsg}
