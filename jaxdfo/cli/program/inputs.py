"""How a point reaches a program: in its arguments, and in copies of template files."""

import codecs
import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_PLACEHOLDER = re.compile(r"\{\{\s*([^\s{}]+)\s*\}\}")
# What we keep in each run's folder.
OUTPUT, ERRORS, COMMAND = "stdout.log", "stderr.log", "command.sh"


class _Template(NamedTuple):
    name: str
    text: str
    encoding: str  # with which the text gives the file's bytes back
    mode: int

    @classmethod
    def read(cls, path: Path) -> "_Template":
        content = path.read_bytes()
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = wide.get(content[:2], "utf-8")
        text = content.decode(encoding, "surrogateescape")
        return cls(path.name, text, encoding, path.stat().st_mode & 0o777 | 0o200)


class Inputs:
    """The command and the templates, read once, so that editing them cannot change a run."""

    def __init__(
        self, command: Sequence[str], names: list[str], named: bool, templates: Sequence[Path]
    ) -> None:
        """Unless the user `named` the variables or gave templates, braces mean nothing."""
        self._command, self._names = list(command), names
        self._templates = list(map(_Template.read, templates))
        self.files = [template.name for template in self._templates]
        for name in self.files:
            if [*self.files, OUTPUT, ERRORS, COMMAND].count(name) > 1:
                raise ValueError(
                    f"--template {name}: a run's folder has a file of that name already"
                )
        if not self._is_template(command[0]) and shutil.which(command[0]) is None:
            raise ValueError(_why_not_runnable(command[0]))
        texts = {"the command": " ".join(command)} | {t.name: t.text for t in self._templates}
        self._appends = not ((named or templates) and self._check_placeholders(texts))

    @property
    def identity(self) -> str:
        text = f"the command {shlex.join(self._command)}"
        for template in self._templates:
            digest = hashlib.sha256(ascii(template.text).encode()).hexdigest()[:12]
            text += f", with {template.name} of digest {digest}"
        return text

    def command(self, x: Sequence[float]) -> list[str]:
        if self._appends:
            return [*self._command, *(repr(float(number)) for number in x)]
        return [self._filled(word, x) for word in self._command]

    def write(self, folder: Path, x: Sequence[float], outputs: Sequence[Path]) -> list[str]:
        """Fill a run's folder, and give the command to run there.

        A word that names one of the user's files is made absolute, unless the run has its own.
        """
        for name, text, encoding, mode in self._templates:
            (folder / name).write_bytes(self._filled(text, x).encode(encoding, "surrogateescape"))
            (folder / name).chmod(mode)

        def from_anywhere(word: str) -> str:
            is_shared = os.path.isfile(word) and not self._is_template(word)
            return os.path.abspath(word) if is_shared and Path(word) not in outputs else word

        program, *words = self.command(x)
        found = f"./{Path(program)}" if self._is_template(program) else shutil.which(program)
        program = (
            found if found and self._is_template(program) else os.path.abspath(found or program)
        )
        command = [program, *map(from_anywhere, words)]
        values = "".join(
            f"# {name} = {float(v)!r}\n" for name, v in zip(self._names, x, strict=True)
        )
        (folder / COMMAND).write_bytes(os.fsencode(f"{values}{shlex.join(command)}\n"))
        return command

    def _is_template(self, word: str) -> bool:
        return str(Path(word)) in self.files

    def _filled(self, text: str, x: Sequence[float]) -> str:
        return _PLACEHOLDER.sub(lambda found: repr(float(x[self._names.index(found[1])])), text)

    def _check_placeholders(self, texts: dict[str, str]) -> bool:
        """Whether there are any. Then each must be a variable, and each variable must have one."""
        used = {name: place for place, text in texts.items() for name in _PLACEHOLDER.findall(text)}
        for name, place in used.items():
            if name not in self._names:
                known = ", ".join(self._names)
                raise ValueError(f"{place} has {{{{{name}}}}}, and --x0 names only {known}")
        for name in self._names if used else ():
            if name not in used:
                raise ValueError(
                    f"no placeholder uses {name}: write {{{{{name}}}}} in a template or in the "
                    "command, or leave it out of --x0"
                )
        return bool(used)


def _why_not_runnable(name: str) -> str:
    if not os.path.isfile(name):
        hint = ": give it and each of its arguments as separate words" if " " in name else ""
        return f"the program {name!r} was not found{hint}"
    if os.access(name, os.X_OK):
        return f"the program {name!r} is not on the PATH: write ./{name}"
    return f"the program {name!r} is not executable: put its interpreter first, or use chmod +x"
