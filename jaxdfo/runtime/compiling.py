"""`jax.jit` for our kernels: quick to compile, kept between processes, and bounded in memory.

A call looks for its program in three places, and compiles it only if all three fail:

1. This process holds the programs that it used last.
2. The store has an entry for the call, which names the program that the call was last traced to.
   That spares the tracing, so the entry is valid only while no file that may be traced has changed.
3. Otherwise the call is traced. The store keeps each program under the text of its trace, so an
   edit recompiles only the programs that it changes, and can never leave a stale one in use.
"""

import contextlib
import copyreg
import dataclasses
import functools
import gc
import hashlib
import os
import pickle
import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from jaxdfo.runtime import devices, machine, store
from jaxdfo.runtime.precision import is_traced, kernel_rules

_LEVEL = "xla_backend_optimization_level"
# Our loops are many small operations. These options compile them much sooner, and they run as fast.
# An option that the installed XLA does not have is left out.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    _LEVEL: 1,
    "xla_cpu_parallel_codegen_split_count": 2 * machine.cores(),
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# A process holds this many programs, at about 10 MB each. More would spare it reading them again.
_MOST_HELD = 128
# Counting the memory mappings takes longer than loading a small program, so it is done this rarely.
_MAPPINGS_EVERY = 4

_FLAGS: Any = jax.config


class _Signature(NamedTuple):
    """Calls of one function share a program if they agree in all of this."""

    static: tuple
    tree: Any  # This is the structure of the other arguments.
    types: tuple  # These are the shapes and dtypes of their leaves.
    light: bool
    x64: bool
    device: Any


@dataclasses.dataclass
class _HeldProgram:
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    program: Callable | None = None


_held: dict[tuple, _HeldProgram] = {}  # The one that was used most recently is last.
_held_lock, _stderr_lock = threading.Lock(), threading.Lock()


def compiled(
    function: Callable, static: int = 0, *, light: bool = False, calls_user: bool = False
) -> Callable:
    """Jit a function whose first `static` arguments are static. Call it in `Precision.scope`.

    Inside the caller's trace it is a plain `jit`, which gets none of our options and is not stored.
    A static argument may list compiler options that slow it down, as its `unwanted_options`.

    Args:
        light: The function runs too briefly to repay optimising its machine code.
        calls_user: The program contains the user's function, so it is always a plain `jit`.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        fixed, data = arguments[:static], arguments[static:]
        leaves, tree = jax.tree.flatten(data)
        plain = calls_user or is_traced(leaves) or _FLAGS.jax_disable_jit
        plain = plain or not jax.sharding.get_abstract_mesh().empty
        types = [(a.shape, a.dtype) if type(a) is np.ndarray else jax.typeof(a) for a in leaves]
        mode = _FLAGS.jax_enable_x64, devices.default()
        signature = _Signature(fixed, tree, tuple(types), light, *mode)

        def build() -> Callable:
            # This is a new function each time, so that JAX's own caches let go of it when we do.
            bound = functools.wraps(function)(functools.partial(function, *fixed))
            del bound.__wrapped__
            return jax.jit(bound) if plain else _load_or_compile(bound, data, signature)

        return _hold((function, plain, signature), build)(*data)

    return call


def _hold(key: tuple, build: Callable[[], Callable]) -> Callable:
    """The program for this key. Threads that want the same one wait for one call of `build`."""
    with _held_lock:
        if (held := _held.pop(key, None)) is None:
            is_short = len(_held) % _MAPPINGS_EVERY == 0 and machine.short_of_mappings()
            if is_short or len(_held) >= _MOST_HELD:
                for old in list(_held)[: len(_held) // 2]:
                    del _held[old]
                gc.collect()
            held = _HeldProgram()
        _held[key] = held
    with held.lock:
        if held.program is None:
            held.program = build()
        return held.program


class _TracedCall(NamedTuple):
    """The store's entry for a call: the key of its program, and the pytrees around that program."""

    program_key: str
    in_tree: Any
    out_tree: Any


def _load_or_compile(bound: Any, data: tuple, signature: _Signature) -> Callable:
    device, options = signature.device, _wanted_options(signature)
    code, builder = bound.func.__code__, (_toolchain(device), options)
    place = bound.__module__, code.co_qualname, code.co_firstlineno
    call_key = repr((place, signature, store.SOURCES, builder))
    # Our source says nothing of what a function or a solver from another package does.
    homes = {bound.__module__, *(type(value).__module__ for value in bound.args)}
    is_ours = {home.partition(".")[0] for home in homes} <= {"jaxdfo", "builtins"}
    with kernel_rules():
        if not (is_ours and store.SOURCES and store.folder()):
            return _lowered(bound, data).compile(_known(options))
        with contextlib.suppress(Exception):  # Anything that is missing or unusable is made again.
            return _load(pickle.loads(store.read(call_key) or b""), device)
        if _FLAGS.jax_compilation_cache_dir:
            # A program from JAX's own cache is serialised without its code. A new name avoids that.
            bound.__name__ += f"_{os.urandom(8).hex()}"
        lowered = _lowered(bound, data)
        # The program's key leaves out the source files, unless JAX hides something of the trace.
        program_key = repr((_trace_digest(lowered) or call_key, device, builder))
        traced = _TracedCall(program_key, lowered.in_tree, lowered.out_tree)
        try:
            program = _load(traced, device)
        except Exception:
            program = _compile_and_store(lowered, options, program_key)
    with contextlib.suppress(Exception):  # A pytree may hold something that cannot be pickled.
        store.write(call_key, pickle.dumps(traced))
    return program


def _trace_digest(lowered: Any) -> str | None:
    """A digest of all that a trace hands to the compiler, apart from the name of the program.

    The text has only the arguments that are used, so it does not show which those are. JAX 0.12
    also leaves large constants out of it, though the program holds them.
    """
    with contextlib.suppress(AttributeError, KeyError):
        details = lowered._lowering.compile_args
        arguments = sorted(details["kept_var_idx"]), jax.tree.leaves(lowered.args_info)
        text = re.sub(r"^module @\S+", "", lowered.as_text())
        described = repr((arguments, details["global_out_avals"])) + text
        digest = hashlib.sha256(described.encode())
        for constant in lowered._lowering.const_args:
            digest.update(np.asarray(constant).tobytes())
        return digest.hexdigest()
    return None


def _load(traced: _TracedCall, device: Any) -> Callable:
    if (content := store.read(traced.program_key)) is None:
        raise LookupError("the store does not hold this program")
    _load_lapack()
    with _quiet_loader():
        trees = traced.in_tree, traced.out_tree
        return serialize_executable.deserialize_and_load(content, *trees, device.client, [device])


def _compile_and_store(lowered: Any, options: dict[str, Any], key: str) -> Callable:
    program = lowered.compile(_known(options))
    with contextlib.suppress(Exception):  # Not every back end can serialise.
        _pickle_layout_by_name()
        store.write(key, serialize_executable.serialize(program)[0])
    return program


def _lowered(bound: Callable, data: tuple) -> jax.stages.Lowered:
    """Tracing makes many objects and little garbage, so the collector waits for its end."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        return jax.jit(bound).lower(*data)


def _toolchain(device: Any) -> tuple:
    """All that decides the machine code, besides the trace and our compiler options."""
    effort = sorted(item for item in jax.config.values.items() if "optimization" in item[0])
    software = jax.__version__, jaxlib.version.__version__, np.__version__
    hardware = device.device_kind, device.client.platform_version, machine.processor()
    return software, hardware, effort, os.environ.get("XLA_FLAGS", "")


def _wanted_options(signature: _Signature) -> dict[str, Any]:
    """Our compiler options for this call, without those that the user sets in XLA_FLAGS."""
    if signature.device.platform != "cpu":
        return {}
    unwanted = [name for v in signature.static for name in getattr(v, "unwanted_options", ())]
    options = _CPU_OPTIONS | ({_LEVEL: 0} if signature.light else {})
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: value for k, value in options.items() if k not in unwanted and k not in flags}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_known(name)}


@functools.cache
def _is_known(option: str) -> bool:
    """Whether this version of XLA has the option."""
    with contextlib.suppress(jax.errors.JaxRuntimeError), _quiet_loader():
        jax.jit(lambda: ()).lower().compile({option: _CPU_OPTIONS[option]})
        return True
    return False


@contextlib.contextmanager
def _quiet_loader() -> Iterator[None]:
    """Hide a false error message that jaxlib before 0.10.2 prints when it loads a program.

    That jaxlib mistakes two of LLVM's tuning hints for features that the CPU lacks. All else that
    reaches standard error meanwhile is passed on.
    """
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


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it lowers a call of it. A loaded program would crash without that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


@functools.cache
def _pickle_layout_by_name() -> None:
    """JAX 0.12 knows its default layout by identity, yet pickles a copy of it.

    The results of a loaded program would then differ in type from all other arrays, and `lax.cond`
    would refuse them.
    """
    layout = getattr(jax.typeof(np.float32(0)), "layout", None)
    if repr(layout) == "AutoLayout":
        copyreg.pickle(type(layout), repr)
