"""This machine's cores, devices and memory, and the threads that spread work over them."""

import collections
import contextlib
import functools
import itertools
import os
import platform
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import psutil
import threadpoolctl

from jaxdfo.runtime.precision import float64

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Tasks in flight per worker: enough to ride out one slow task, and memory stays flat.
_LOOKAHEAD = 4

_thread = threading.local()
_blas_lock = threading.Lock()
_blas_users: list[Any] = []  # the one limit, once for each


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup_numbers("cpu.max")
    return max(1, min(allowed or 1, -(-quota[0] // quota[1]) if quota else 10**6))


@functools.cache
def processor() -> str:
    """What machine code may rely on. Where the features are unknown, the host stands for them."""
    lines = _system_file("/proc/cpuinfo").partition("\n\n")[0].splitlines()
    features = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU "))]
    return f"{platform.system()} {platform.machine()} {cores()} {features or platform.node()}"


def short_of_mappings() -> bool:
    """Linux limits a process's memory mappings, and a compiled program takes hundreds."""
    limit = _system_file("/proc/sys/vm/max_map_count")
    return bool(limit) and 2 * _system_file("/proc/self/maps").count("\n") > int(limit)


def host_memory() -> int:
    """Bytes that can still be had, within a container's limit if there is one."""
    limits = _cgroup_numbers("memory.max") + _cgroup_numbers("memory/memory.limit_in_bytes")
    return min([psutil.virtual_memory().available, *limits])


def device_memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once what would otherwise be killed later."""
    if size > 2**26 and size > (available := device_memory(jax.local_devices()[0])):
        raise ValueError(
            f"{what} needs about {gigabytes(size)} of memory, and {gigabytes(available)} "
            f"is available: {remedy}"
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def _cgroup_numbers(name: str) -> list[int]:
    words = _system_file(f"/sys/fs/cgroup/{name}").split()
    return [] if "max" in words else list(map(int, words))


def _system_file(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


@contextlib.contextmanager
def as_worker() -> Iterator[None]:
    """Compute in float64, and keep any batch on this thread: the other cores have work already."""
    _thread.busy = True
    try:
        with float64(), one_blas_thread():
            yield
    finally:
        _thread.busy = False


def worker_count(bytes_each: float = 0) -> int:
    """One per device or, on a CPU, one per core, as far as memory allows."""
    if getattr(_thread, "busy", False):
        return 1
    devices = jax.local_device_count()
    if not on_cpu():
        return devices
    affordable = host_memory() // bytes_each if bytes_each > 2**24 else 10**6
    return max(1, int(min(max(devices, cores()), affordable)))


def in_order(
    submit: Callable[[Task], Future], tasks: Iterable[Task], workers: Callable[[], int]
) -> Generator[Any, None, None]:
    """The tasks' results in order, with only a few tasks submitted ahead."""
    pending: collections.deque[Future] = collections.deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= _LOOKAHEAD * workers():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def on_devices(
    function: Callable[[Task], Outcome], tasks: Iterable[Task], workers: int
) -> Generator[Outcome, None, None]:
    """`map` on threads that each compute in float64, on a local device of their own."""
    if getattr(_thread, "busy", False):
        yield from map(function, tasks)
        return
    devices = itertools.cycle(jax.local_devices())

    def claim_device() -> None:
        _thread.device = next(devices)

    def run(task: Task) -> Outcome:
        with as_worker(), jax.default_device(_thread.device):
            return function(task)

    with one_blas_thread(), ThreadPoolExecutor(workers, "jaxdfo", claim_device) as pool:
        yield from in_order(lambda task: pool.submit(run, task), tasks, lambda: workers)


@functools.cache
def _blas_libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX borrows SciPy's LAPACK, which must be loaded by now.

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS is slower on matrices this small, and can deadlock under several JAX threads.

    The limit is process-wide, so the first caller sets it and the last one lifts it.
    """
    with _blas_lock:
        _blas_users.extend(_blas_users[:1] or [_blas_libraries().limit(limits=1, user_api="blas")])
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_users.pop()
            if not _blas_users:
                limit.restore_original_limits()
