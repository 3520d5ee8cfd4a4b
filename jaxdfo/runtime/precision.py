"""Which precision a call computes in, and what kind of array it returns."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.runtime import devices

T = TypeVar("T")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


@contextlib.contextmanager
def kernel_rules() -> Iterator[None]:
    """The JAX settings that the kernels are written for, on this thread alone.

    A GPU would otherwise round float32 products to ten bits.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def float64(*, on_host: bool = False) -> Iterator[None]:
    """Compute at once and in float64, even if the caller is in the middle of a trace.

    Small algebra is quicker `on_host`, where it also leaves a GPU's memory to the user.
    """
    device = devices.host() if on_host else devices.current()
    place = contextlib.nullcontext() if device is devices.default() else jax.default_device(device)
    # A failed factorisation is an expected NaN, which the solvers turn into a status.
    quiet = jax.debug_nans(False), jax.debug_infs(False)
    with jax.core.eval_context(), jax.enable_x64(True), kernel_rules(), place, quiet[0], quiet[1]:
        yield


def real_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers, in the dtype that it came in."""
    if is_complex(array := number_array(name, value)):
        raise TypeError(f"{name} is complex: only real numbers are supported")
    return array


def is_complex(*arrays: Any) -> bool:
    return any(np.dtype(array.dtype).kind == "c" for array in arrays)


def number_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real or complex numbers, in the dtype that it came in."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill or remove them")
    try:
        library = jnp if isinstance(value, list | tuple) and is_traced(value) else np
        array: Any = value if isinstance(value, jax.Array) else library.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: give every row the same length") from error
    if array.dtype == object and all(isinstance(v, numbers.Complex) for v in array.flat):
        has_complex = any(isinstance(v, complex | np.complexfloating) for v in array.flat)
        return np.array(array.tolist(), complex if has_complex else float)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} has dtype {array.dtype}: it must hold real numbers")
    return array


class Precision(NamedTuple):
    """How one public call computes, as its arguments decide."""

    traced: bool  # inside the caller's jit, vmap or grad
    jax_dtype: Any  # of the JAX arrays to return; None to return NumPy float64

    @classmethod
    def of(cls, *arrays: Any) -> "Precision":
        ours = [array for array in arrays if isinstance(array, jax.Array)]
        if not ours:
            return cls(False, None)
        floats = [array for array in ours if jnp.issubdtype(array.dtype, jnp.inexact)]
        with kernel_rules():
            return cls(is_traced(ours), jnp.finfo(jnp.result_type(*floats, float)).dtype)

    @property
    def dtype(self) -> np.dtype:
        """What the kernels compute in. LAPACK has nothing narrower than float32."""
        narrow = self.traced and self.jax_dtype != np.float64
        return np.dtype(np.float32 if narrow else np.float64)

    @property
    def library(self) -> Any:
        return jnp if self.traced else np

    def scope(self) -> contextlib.AbstractContextManager[None]:
        return kernel_rules() if self.traced else float64()

    def dtype_of(self, complex_numbers: bool) -> np.dtype:
        return _complex(self.dtype) if complex_numbers else self.dtype

    def cast(self, array: Any, as_complex: bool = False) -> Any:
        return self.library.asarray(array, self.dtype_of(as_complex))

    def restore(self, results: T) -> T:
        """The results, as the kind of array that the caller gave. Call it outside `scope`."""

        def convert(leaf: Any) -> Any:
            if self.jax_dtype is None:
                return np.require(leaf, requirements="W")[()]
            leaf = leaf if self.traced else np.asarray(leaf)
            inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
            dtype = _complex(self.jax_dtype) if is_complex(leaf) else self.jax_dtype
            return jnp.asarray(leaf.astype(dtype) if inexact else leaf)

        return jax.tree.map(convert, results)


def _complex(real: Any) -> np.dtype:
    return np.dtype(np.complex128 if real == np.float64 else np.complex64)
