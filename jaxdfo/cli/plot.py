"""`jaxdfo plot`."""

import argparse
import functools
from pathlib import Path

import jaxdfo
from jaxdfo.runtime.display import save_plot
from jaxdfo.studies.store import formats

_COMPARISON = "comparison.png"


def run(arguments: argparse.Namespace) -> None:
    studies = [jaxdfo.Study.load(folder) for folder in arguments.folders]
    if len(studies) == 1:
        path = arguments.out or arguments.folders[0] / formats.PICTURE
        save_plot(studies[0].plot, path)
    else:
        path = arguments.out or Path(_COMPARISON)
        save_plot(functools.partial(jaxdfo.plot_comparison, studies), path)
    print(path)
