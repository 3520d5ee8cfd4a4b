"""Argument types that the subcommands share."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

_LONGEST_RANGE = 10**6


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        # So that "-1,2" and "-1e-3" are values, like "-1".
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def whole_numbers(text: str) -> Sequence[int]:
    """Numbers and ranges first:last:step, separated by commas. A range includes its last value."""
    numbers: list[int] = []
    for part in text.split(","):
        if not re.fullmatch(r"\s*-?\d+(:-?\d+){0,2}\s*", part):
            raise argparse.ArgumentTypeError(
                f"{text!r} is malformed: write a list like 5,10,20 or a range like 40:220:20"
            )
        first, *rest = map(int, part.split(":"))
        last, step = rest[0] if rest else first, rest[1] if len(rest) == 2 else 1
        if last < first:
            raise argparse.ArgumentTypeError(f"{part!r} runs backwards: write first:last:step")
        if step < 1:
            raise argparse.ArgumentTypeError(f"{part!r} has step {step}: it must be at least 1")
        if (last - first) // step > _LONGEST_RANGE:
            raise argparse.ArgumentTypeError(
                f"{part!r} has too many values to fit in memory: use a larger step"
            )
        numbers.extend(range(first, last + 1, step))
    return numbers


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
