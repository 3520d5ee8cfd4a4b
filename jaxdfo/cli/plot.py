"""Draw a stored study."""

import argparse
from pathlib import Path

import jaxdfo
from jaxdfo.runtime.figures import save_plot
from jaxdfo.studies import storage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a study's folder")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help=f"a .png, .pdf or .svg file (default: FOLDER/{storage.PICTURE})",
    )


def run(arguments: argparse.Namespace) -> None:
    path = arguments.out or arguments.folder / storage.PICTURE
    save_plot(jaxdfo.Study.load(arguments.folder).plot, path)
    print(path)
