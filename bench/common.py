"""What the benchmarks share: tables, a description of the machine, and processes for the peers."""

import multiprocessing
import os
import platform
import re
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def markdown_table(rows: Sequence[Sequence[Any]]) -> str:
    """The first row is the header."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def cores() -> int:
    from jaxdfo.runtime import machine

    return machine.cores()


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = named[1] if named else platform.processor()
    devices = [device.device_kind for device in jax.local_devices() if device.platform != "cpu"]
    versions = f"JAX {version('jax')}, SciPy {version('scipy')}"
    return ", ".join([*devices, f"{cores()} cores of {processor}", versions])


def worker_pool() -> ProcessPoolExecutor:
    """One single-threaded process per core, so that a peer has the cores that jaxdfo has."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    return ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"))
