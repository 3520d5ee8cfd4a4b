"""What `sweep` and `threshold` share: the study's folder, and the cluster that it runs on."""

import argparse
import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxdfo.cli import output
from jaxdfo.runtime import machine
from jaxdfo.studies.design.experiment import Experiment
from jaxdfo.studies.store import formats
from jaxdfo.studies.sweep import sparsities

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


def experiment_of(arguments: argparse.Namespace) -> Experiment:
    names = ["ensemble", "pattern", "seed", "columns", "model", "basis", "free_diagonal", "noise"]
    return Experiment.checked(arguments.n, **{name: getattr(arguments, name) for name in names})


@contextlib.contextmanager
def study_options(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Keyword arguments for a study, with a cluster that lasts as long as the block."""
    experiment = experiment_of(arguments)
    sparsities(experiment, arguments.sparsity)  # refuse bad input before a cluster is started
    folder = arguments.out or _folder_named_after(experiment)
    formats.stored_in(folder, experiment)
    try:
        with connect(arguments.workers, arguments.scheduler) as client:
            running = {"out": folder, "client": client, "precision": arguments.precision}
            yield experiment.definition() | running | {"sparsity": arguments.sparsity}
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"The same command carries on from {folder}.") from None


def _folder_named_after(experiment: Experiment) -> Path:
    words = (
        value if isinstance(value, str) else name if value is True else f"{name}{value}"
        for name, value in experiment.definition().items()
        if value is not None
    )
    return Path("-".join(["jaxdfo-study", *words]).replace("_", "-"))
