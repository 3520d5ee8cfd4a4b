"""What this process may use: cores, devices and memory."""

import os
from pathlib import Path
from typing import Any

import jax
import psutil


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup_numbers("cpu.max")
    return max(1, min(allowed or 1, -(-quota[0] // quota[1]) if quota else 10**6))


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
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):  # no such limit, or "max"
        return []
