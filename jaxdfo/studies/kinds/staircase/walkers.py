"""Run the simplex walk where the trials lie: on this core with Numba, or on a GPU with CUDA.

Numba and CuPy are imported only here, when a walk is about to run.
"""

import contextlib
import functools
import importlib.resources
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdfo.kernels.l1.certify import walk
from jaxdfo.kernels.l1.certify.walk.claims import Course, Walked
from jaxdfo.runtime import devices, workers

# More threads share a pivot's update more finely, but every warp repeats its choice.
_THREADS_PER_BLOCK = 256

_lock, _import_lock = threading.Lock(), threading.Lock()
_dispatchers: dict[Callable, Callable] = {}
_failed_gpus: set[Any] = set()


class KernelError(Exception):
    """The CUDA kernel cannot be built or launched here. The user has been warned."""


class WalkRules(NamedTuple):
    """What all the walks of a study share."""

    rows: int  # that they may use
    free: int  # columns, which are fixed from the start
    nonnegative: bool


def is_available() -> bool:
    return devices.current() not in _failed_gpus


def run(courses: Course, count: int, rules: WalkRules) -> Walked:
    """Walk the first `count` courses of a batch."""
    if not _uses_cuda():
        return _on_core(_core_walk().result(), courses, count, rules)
    jax.block_until_ready(courses)  # An error in drawing them is no failure of the kernel.
    with _kernel_failures():
        return _on_gpu(courses, count, rules)


def start_loading() -> Callable[[], bool]:
    """Have a core's walk compiled on another thread. Returns a test of whether that is done."""
    if _uses_cuda():
        return lambda: True
    with _lock:
        return _core_walk().done


def nothing_found(courses: Course, library: Any = np) -> Walked:
    claims, columns = courses.counts.shape, courses.signs.shape[1]
    yes_rows, no_rows = (library.zeros(claims, np.int32) for _ in range(2))
    yes, no = (library.zeros((*claims, columns), np.float64) for _ in range(2))
    return Walked(yes_rows, yes, no_rows, no)


def _uses_cuda() -> bool:
    return devices.current().platform == "gpu"


def _on_core(walk_one: Callable, courses: Course, count: int, rules: WalkRules) -> Walked:
    from jaxdfo.kernels.l1.certify.walk.core import Tableau

    # Numba compiles for writable and for read-only arrays apart, and JAX's are read-only.
    U, signs, counts, margin = (np.broadcast_to(part, np.shape(part)) for part in courses)
    found, stop = nothing_found(courses), workers.stop_flag()
    for trial in range(count):
        course = Course(U[trial, : rules.rows], signs[trial], counts[trial], margin[trial])
        tableau = Tableau.empty(max(rules.rows - rules.free, 0), signs.shape[1] - rules.free)
        own = Walked(*(part[trial] for part in found))
        walk_one(course, rules.free, rules.nonnegative, tableau, own, stop)
    return found


@functools.cache
def _core_walk() -> Future:
    def load() -> Callable:
        from jaxdfo.kernels.l1.certify.walk import core

        # Numba compiles at the first call, so this one walks a trial with nothing to do.
        walk_one, zero = _natively(core.walk), np.zeros((1, 1))
        nothing = Course(zero[None], zero, zero.astype(np.int32), zero[0])
        _on_core(walk_one, nothing, 1, WalkRules(rows=1, free=0, nonnegative=False))
        return walk_one

    return workers.in_background(load)


class Factors(NamedTuple):
    """A = LU, on a core."""

    L: np.ndarray
    U: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray) -> "Factors":
        from jaxdfo.kernels.l1.certify.walk import core_elimination

        factors = cls(np.zeros((len(A), len(A))), A.copy())
        _natively(core_elimination.factor)(*factors)
        return factors

    def solved(self, sizes: np.ndarray, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        """Each vector, solved with A's leading block of its size. The rest of it is kept."""
        from jaxdfo.kernels.l1.certify.walk import core_elimination

        solved = vectors.copy()
        _natively(core_elimination.solve)(*self, sizes.astype(np.int64), solved, transposed)
        return solved


def _natively(function: Callable) -> Callable:
    with _import_lock:
        if function not in _dispatchers:
            from jaxdfo.kernels.l1.certify.walk.core import OPTIONS
            from jaxdfo.runtime.native import compiled_natively

            _dispatchers[function] = compiled_natively(function, **OPTIONS)
        return _dispatchers[function]


class Room(NamedTuple):
    """The sizes of a CUDA block's working memory, as in block.cu."""

    entries: int
    moves: int
    slots: int

    @classmethod
    def of(cls, rules: WalkRules, columns: int) -> "Room":
        """Enough for any trial. Each row that joins adds at most a move, and then takes a slot."""
        slots, moves = columns - rules.free, max(rules.rows - rules.free, 1)
        at_peak = min(moves, (slots + 2) // 2)
        return cls(at_peak * (slots + 2 - at_peak), moves, slots)

    @property
    def doubles(self) -> int:
        indices = self.moves + self.slots
        return self.entries + 3 * self.moves + 2 * self.slots + -(-indices // 2)


def _on_gpu(courses: Course, count: int, rules: WalkRules) -> Walked:
    import cupy

    _, stored_rows, columns = courses.U.shape
    room, claims = Room.of(rules, columns), courses.counts.shape
    with cupy.cuda.Device(devices.current().local_hardware_id) as card:
        with _lock:
            kernel, most_shared = _cuda_walk(), card.attributes["MaxSharedMemoryPerBlockOptin"]
            kernel.max_dynamic_shared_size_bytes = most_shared
        spills = 8 * room.doubles > most_shared
        spill = cupy.empty(count * room.doubles if spills else 1, np.float64)
        found = nothing_found(courses, cupy)
        sizes = spills * room.doubles, stored_rows, rules.rows, columns, claims[1], rules.free
        numbers = map(np.int32, (*sizes, rules.nonnegative, room.entries, room.moves))
        arguments = *map(cupy.from_dlpack, courses), *found, spill, *numbers
        shared_bytes = 0 if spills else 8 * room.doubles
        kernel((count,), (_THREADS_PER_BLOCK,), arguments, shared_mem=shared_bytes)
        cupy.cuda.get_current_stream().synchronize()
        return Walked(*map(jnp.from_dlpack, found))


def cuda_source() -> tuple[str, tuple[str, ...]]:
    """The kernel's text, and the compiler's options for it."""
    constants = {
        "THREADS": _THREADS_PER_BLOCK,
        "NEGLIGIBLE": walk.NEGLIGIBLE,
        "PIVOTS_PER_COLUMN": walk.PIVOTS_PER_COLUMN,
        "LIFT": walk.LIFT,
    }
    text = importlib.resources.files(walk).joinpath("block.cu").read_text("utf-8")
    return text, ("-std=c++17", *(f"-D{name}={value!r}" for name, value in constants.items()))


@functools.cache
def _cuda_walk() -> Any:
    import cupy

    text, options = cuda_source()
    return cupy.RawKernel(text, "walk_trials", options)


@contextlib.contextmanager
def _kernel_failures() -> Iterator[None]:
    """A lack of memory is left to the batch driver, which halves the batch."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        with _lock:
            is_first = not _failed_gpus
            _failed_gpus.add(devices.current())
        if is_first:
            cause = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
            warnings.warn(
                f"jaxdfo's CUDA kernel cannot run here ({cause}), so nested studies take a slower "
                "way to the same thresholds. It needs CuPy, from the cuda12 or cuda13 extra",
                stacklevel=1,
            )
        raise KernelError from error
