"""`jax.jit` for our kernels: quick to compile, kept between processes, and bounded in memory."""

import contextlib
import copyreg
import functools
import gc
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from jaxdfo.runtime import devices, machine, store
from jaxdfo.runtime.precision import is_traced, kernel_rules

_LEVEL = "xla_backend_optimization_level"
# Our loops are many small operations. These compile them much sooner, and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    _LEVEL: 1,
    "xla_cpu_parallel_codegen_split_count": 2 * machine.cores(),
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# More programs in memory save reading them from the store again, at about 10 MB each.
_MOST_HELD = 128

# Read on import, so that it describes the code that runs even if the files are edited later.
_SOURCES = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))
_SOURCE_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()

_FLAGS: Any = jax.config
_held: dict[tuple, list] = {}  # a lock and then the program, with the most recently used last
_held_lock, _stderr_lock = threading.Lock(), threading.Lock()


def compiled(
    function: Callable, static: int = 0, *, light: bool = False, calls_user: bool = False
) -> Callable:
    """Jit a function whose first `static` arguments are static. Call it in `Precision.scope`.

    Inside the caller's trace, and if it `calls_user`, it is a plain `jit`: that program is
    theirs, so it gets none of our options, and is not stored. A `light` one runs too briefly
    to repay optimising. A static argument may list compiler options as its `unwanted_options`.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        fixed, data = arguments[:static], arguments[static:]
        leaves, tree = jax.tree.flatten(data)
        plain = calls_user or is_traced(leaves) or _FLAGS.jax_disable_jit
        plain = plain or not jax.sharding.get_abstract_mesh().empty
        settings = _FLAGS.jax_enable_x64, devices.default()
        kinds = ((a.shape, a.dtype) if type(a) is np.ndarray else jax.typeof(a) for a in leaves)
        key = fixed, tree, tuple(kinds), light, *settings

        def build() -> Callable:
            # A new function each time, so that JAX's own caches let go of it when we do.
            bound = functools.wraps(function)(functools.partial(function, *fixed))
            del bound.__wrapped__
            return jax.jit(bound) if plain else _load_or_compile(bound, data, key)

        return _hold((function, plain, key), build)(*data)

    return call


def _hold(key: tuple, build: Callable[[], Callable]) -> Callable:
    """Threads that want one program wait for one compilation."""
    with _held_lock:
        if (slot := _held.pop(key, None)) is None:
            if len(_held) >= _MOST_HELD or machine.short_of_mappings():
                for old in list(_held)[: len(_held) // 2]:
                    del _held[old]
                gc.collect()
            slot = [threading.Lock()]
        _held[key] = slot
    with slot[0]:
        if len(slot) == 1:
            slot.append(build())
    return slot[1]


def _load_or_compile(bound: Any, data: tuple, key: tuple) -> Callable:
    code, (*_, light, _, device) = bound.func.__code__, key
    name = repr((bound.__module__, code.co_qualname, code.co_firstlineno, key, _builder(device)))
    # Our source says nothing of what another module's function or solver does.
    homes = {bound.__module__, *(type(value).__module__ for value in bound.args)}
    storable = _SOURCES and {home.partition(".")[0] for home in homes} <= {"jaxdfo", "builtins"}
    with kernel_rules():
        if storable and (content := store.read(name)):
            with contextlib.suppress(Exception), _quiet_loader():  # if it fails, compiling mends it
                _load_lapack()
                parts: Any = (*pickle.loads(content), device.client, [device])
                return serialize_executable.deserialize_and_load(*parts)
        if storable and _FLAGS.jax_compilation_cache_dir and store.folder():
            # A program that came from JAX's own cache is serialised without its code.
            bound.__name__ += f"_{os.urandom(8).hex()}"
        options = _known_options() if device.platform == "cpu" else {}
        unwanted = [name for value in bound.args for name in getattr(value, "unwanted_options", ())]
        options = {name: value for name, value in options.items() if name not in unwanted}
        if light and _LEVEL in options:
            options = options | {_LEVEL: 0}
        program = _lowered(bound, data).compile(options)
    if storable and store.folder():
        with contextlib.suppress(Exception):  # not every back end can serialise
            _pickle_layout_by_name()
            store.write(name, pickle.dumps(serialize_executable.serialize(program)))
    return program


@contextlib.contextmanager
def _quiet_loader() -> Iterator[None]:
    """jaxlib before 0.10.2 takes two tuning hints for features that the CPU lacks, and prints an
    error for each. All else that reaches standard error meanwhile is passed on."""
    if jaxlib.version.__version_info__ >= (0, 10, 2):
        yield
        return
    with _stderr_lock, tempfile.TemporaryFile() as held, open(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.writelines(line for line in held if b"machine feature +prefer-no-" not in line)


def _lowered(bound: Callable, data: tuple) -> jax.stages.Lowered:
    """Tracing makes many objects and little garbage, so the collector waits for its end."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        return jax.jit(bound).lower(*data)


def _builder(device: Any) -> tuple:
    """All that decides the machine code, besides the call itself."""
    effort = sorted(item for item in jax.config.values.items() if "optimization" in item[0])
    software = _SOURCE_DIGEST, jax.__version__, jaxlib.version.__version__, np.__version__
    hardware = device.device_kind, device.client.platform_version, machine.processor()
    return software, hardware, effort, os.environ.get("XLA_FLAGS", "")


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it lowers a call of it. A loaded program would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


@functools.cache
def _pickle_layout_by_name() -> None:
    """JAX 0.12 knows its default layout by identity, yet pickles a copy. The results of a loaded
    program would then differ in type from all other arrays, and `lax.cond` would refuse them."""
    layout = getattr(jax.typeof(np.float32(0)), "layout", None)
    if repr(layout) == "AutoLayout":
        copyreg.pickle(type(layout), repr)


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those that this version of XLA knows, and that the user's XLA_FLAGS leave open."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        if name not in os.environ.get("XLA_FLAGS", ""):
            with contextlib.suppress(jax.errors.JaxRuntimeError), _quiet_loader():
                jax.jit(lambda: ()).lower().compile({name: value})
                known[name] = value
    return known
