"""`jaxdfo devices`: list the devices, the workers and the store that a run would use."""

import argparse

import jax

from jaxdfo.cli import output
from jaxdfo.runtime import devices, store, workers
from jaxdfo.runtime.machine import gigabytes, host_memory


def run(arguments: argparse.Namespace) -> None:
    listed = [
        {
            "id": device.id,
            "platform": device.platform,
            "kind": device.device_kind,
            "memory": devices.facts_of(device).memory or host_memory(),
        }
        for device in devices.local()
    ]
    threads, folder = workers.worker_count(), store.folder()
    if arguments.json:
        found = {"jax": jax.__version__, "workers": threads, "devices": listed}
        output.print_json(found | {"cache": folder and str(folder)})
        return
    rows = [[f"{d['platform']}:{d['id']}", d["kind"], gigabytes(d["memory"])] for d in listed]
    output.print_table([["device", "kind", "memory"], *rows], text_columns=2)
    print(f"\nJAX {jax.__version__}. Batches run on {threads} worker{'s' * (threads != 1)}.")
    unused = "not kept: JAXDFO_CACHE is off, or its folder is not writable by you alone"
    print(f"Compiled programs are {f'kept in {folder}' if folder else unused}.")
    if not devices.facts().has_many_lanes:
        print("No GPU was found. For an NVIDIA GPU, install jaxdfo's `cuda` extra.")
