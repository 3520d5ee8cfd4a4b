"""The numbers in what a program printed or wrote."""

import os
import re
from pathlib import Path
from typing import IO

from jaxdfo.runtime.text import decode

# Only this much of the end of a file is read.
_TAIL_BYTES = 2**25
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
# Words such as 1,5 and -2,25e3, which would otherwise be read as two numbers each.
_DECIMAL_COMMAS = re.compile(r"([+-]?\d++(,\d++)?([eEdD][+-]?\d++)?(\s++|$))++")


class ProgramError(Exception):
    """One run gave no value."""


class TimeLimitError(ProgramError):
    """One run took too long."""


class Reading:
    """Where a run's numbers are: on the last line or at a match, of its output or of a file."""

    def __init__(
        self, result: Path | None = None, match: str | None = None, several: bool = False
    ) -> None:
        """If there are `several`, every match counts, and so does text that is numbers alone."""
        if result and (result.is_absolute() or ".." in result.parts):
            raise ValueError(
                f"--result {result} is outside a run's folder, where another run may have left it: "
                "give a name within the folder"
            )
        try:
            self._pattern = None if match is None else re.compile(match, re.MULTILINE)
        except re.error as error:
            raise ValueError(f"--match {match!r} is no regular expression: {error}") from None
        if self._pattern and self._pattern.groups != 1:
            raise ValueError(
                f"--match {match!r} has {self._pattern.groups} groups: it needs one, around the "
                r"number, as in 'yield = (\S+)'"
            )
        self.result, self._several = result, several
        self.identity = f", reading {result}" * bool(result) + f", at {match!r}" * bool(match)

    def numbers(self, output: IO[bytes], folder: Path | None) -> list[float]:
        text, source = self._text(output, folder)
        if self._pattern:
            if not (found := self._pattern.findall(text)):
                raise ProgramError(f"nothing in {source} matches {self._pattern.pattern!r}")
            chosen = " ".join(found if self._several else found[-1:]).strip()
            described = f"the match in {source} is"
        else:
            chosen = text if self._several and _numbers(text) else last_line(text)
            described = f"the last line of {source} is" if self.result else "its last line is"
        if not (numbers := _numbers(chosen)) or (len(numbers) > 1 and not self._several):
            empty = f"{source} is empty" if self.result else "it printed nothing"
            seen = f"{described} {chosen!r:.200}" if chosen or self._pattern else empty
            wanted = "numbers alone were" if self._several else "one number alone was"
            raise ProgramError(f"{seen}, where {wanted} expected")
        if _DECIMAL_COMMAS.fullmatch(chosen.strip()) and "," in chosen and len(chosen.split()) > 1:
            raise ProgramError(
                f"{described} {chosen!r:.200}, whose commas may be decimal ones: write decimal "
                "points, or a space after each comma"
            )
        return numbers

    def _text(self, output: IO[bytes], folder: Path | None) -> tuple[str, str]:
        if not (self.result and folder):
            return tail(output), "its output"
        if not (folder / self.result).is_file():
            raise ProgramError(f"it wrote no {self.result}")
        with open(folder / self.result, "rb") as file:
            return tail(file), str(self.result)


def _numbers(text: str) -> list[float]:
    """Between spaces or commas; none if there is anything else. Fortran writes 1.5D+03."""
    words = re.split(r"\s*,\s*|\s+", text.strip())
    is_numeric = all(map(_NUMBER.fullmatch, words))
    return [float(word.lower().replace("d", "e")) for word in words] if is_numeric else []


def tail(file: IO[bytes]) -> str:
    """The first four bytes are kept even of a long file, since they may tell its encoding."""
    size, _, start = file.seek(0, os.SEEK_END), file.seek(0), file.read(4)
    file.seek(max((size - _TAIL_BYTES) // 4 * 4, len(start)))
    return decode(start + file.read()).text.replace("\r\n", "\n")


def last_line(text: str) -> str:
    lines = text.strip().splitlines()
    return lines[-1].strip() if lines else ""
