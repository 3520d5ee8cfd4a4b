"""Parse the command line, run a subcommand, and turn errors into one line each."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

import jaxdfo
from jaxdfo.cli import devices, fit, minimize, plot, recover, samples_needed, sweep, threshold
from jaxdfo.cli.arguments import Parser

_COMMANDS = (sweep, threshold, plot, samples_needed, fit, recover, minimize, devices)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every terminal can show ψ
    arguments = _parser().parse_args(argv)
    try:
        status = arguments.run(arguments)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as interrupt:
        print(f"jaxdfo: interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    except (ValueError, OSError) as error:
        named = isinstance(error, OSError) and error.filename is not None
        reason = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
        print(f"jaxdfo {arguments.command}: error: {reason}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="jaxdfo", description="Sparse quadratic models from few function values.")
    parser.add_argument("--version", action="version", version=f"jaxdfo {jaxdfo.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2].replace("_", "-")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
