"""List the devices that jaxdfo will compute on."""

import argparse

import jax

from jaxdfo.cli import output
from jaxdfo.cli.arguments import add_json
from jaxdfo.runtime import machine


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    devices = [
        {
            "id": device.id,
            "platform": device.platform,
            "kind": device.device_kind,
            "memory": machine.device_memory(device),
        }
        for device in jax.local_devices()
    ]
    threads = machine.worker_count()
    if arguments.json:
        output.print_json({"jax": jax.__version__, "workers": threads, "devices": devices})
        return
    rows = [
        [f"{d['platform']}:{d['id']}", d["kind"], machine.gigabytes(d["memory"])] for d in devices
    ]
    output.print_table([["device", "kind", "memory"], *rows], text_columns=2)
    print(f"\nJAX {jax.__version__}. Batches run on {threads} worker{'s' * (threads != 1)}.")
    if machine.on_cpu():
        print("No GPU was found. For an NVIDIA GPU, install jaxdfo's `cuda` extra.")
