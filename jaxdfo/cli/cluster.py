"""Start a local Dask cluster, or connect to another."""

import contextlib
import logging
import os
from collections.abc import Iterator
from typing import Any

from jaxdfo.cli import output
from jaxdfo.runtime import checks, machine

_CONNECT_SECONDS = 5
_WORKER_BYTES = 4e8
# Dask's status pages listen on every interface unless they are given one, even when turned off.
_LOOPBACK = "127.0.0.1"


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A Dask client, or None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None:
        checks.integer("workers", workers, 1)
        machine.require_memory(workers * _WORKER_BYTES, f"workers={workers}", "start fewer")
    try:
        import distributed
    except ImportError:
        raise ValueError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            cluster = stack.enter_context(distributed.LocalCluster(**_local_settings(workers)))
            yield stack.enter_context(distributed.Client(cluster))
            return
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise ValueError(
                f"cannot reach a Dask scheduler at {scheduler} ({error}): check the address, "
                "and that it is running"
            ) from error
        if not client.nthreads():
            output.note(f"The scheduler at {scheduler} has no workers yet. Waiting for one.")
        yield client


def _local_settings(workers: int | None) -> dict[str, Any]:
    os.environ["JAX_PLATFORMS"] = "cpu"  # a worker imports JAX before Dask can set its environment
    return {
        "n_workers": workers,
        "threads_per_worker": 1,
        "processes": True,
        "memory_limit": None,
        "host": _LOOPBACK,
        "dashboard_address": f"{_LOOPBACK}:0",
        "worker_dashboard_address": f"{_LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }
