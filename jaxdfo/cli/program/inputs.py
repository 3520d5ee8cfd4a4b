"""How a point reaches a program: in its arguments, and in copies of template files."""

import collections
import os
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path

from jaxdfo.cli.program import placeholders
from jaxdfo.cli.program.placeholders import Placeholder
from jaxdfo.cli.program.templates import read_templates

# What we keep in each run's folder.
OUTPUT, ERRORS, COMMAND = "stdout.log", "stderr.log", "command.sh"


class Inputs:
    """The command and the templates, read once, so that editing them cannot change a run.

    Attributes:
        files: The names that the templates have in a run's folder.
        placeholders: Each different one that stands for a variable.
    """

    def __init__(
        self,
        command: Sequence[str],
        names: list[str],
        named: bool,
        templates: Sequence[Path],
        result: Path | None = None,
        flag: str = "--x0",
    ) -> None:
        """Unless `flag` has `named` the variables, or there are templates, braces mean nothing."""
        self._flag = flag
        self._command, self._names, self._result = list(command), names, result
        ours = [Path(name) for name in (OUTPUT, ERRORS, COMMAND)]
        outputs = [*ours, result] if result else ours
        self._templates = [found for path in templates for found in read_templates(path, outputs)]
        self.files = {template.name for template in self._templates}
        # Where each template lies, and its place in a run's folder.
        self._sources = {p.resolve(): Path() if p.is_dir() else Path(p.name) for p in templates}
        for name, count in collections.Counter([*ours, *(t.name for t in self._templates)]).items():
            if count > 1:
                raise ValueError(
                    f"--template {name}: a run's folder has a file of that name already"
                )
        if self._own_copy(command[0], is_program=True) is None and not shutil.which(command[0]):
            raise ValueError(_why_not_runnable(command[0]))
        self.placeholders = self._checked_placeholders() if named or templates else set()

    @property
    def identity(self) -> str:
        text = f"the command {shlex.join(self._command)}"
        return text + "".join(f", with {t.name} of digest {t.digest}" for t in self._templates)

    def command(self, x: Sequence[float]) -> list[str]:
        if not self.placeholders:
            return [*self._command, *(repr(float(number)) for number in x)]
        return [placeholders.fill(word, self._values(x)) for word in self._command]

    def write(self, folder: Path, x: Sequence[float]) -> list[str]:
        """Fill a run's folder, and give the command to run there."""
        for template in self._templates:
            template.write(folder, self._values(x))
        program, *words = self.command(x)
        if own := self._own_copy(program, is_program=True):
            program = f"./{own}"
        else:
            program = os.path.abspath(shutil.which(program) or program)
        command = [program, *map(self._from_a_run, words)]
        values = "".join(f"# {name} = {float(v)!r}\n" for name, v in self._values(x).items())
        (folder / COMMAND).touch(0o600)  # The command may hold a password.
        (folder / COMMAND).write_bytes(os.fsencode(f"{values}{shlex.join(command)}\n"))
        return command

    def _values(self, x: Sequence[float]) -> dict[str, float]:
        return dict(zip(self._names, x, strict=True))

    def _from_a_run(self, word: str) -> str:
        """The name of a file of the user's is made absolute, unless the run has its own copy."""
        if Path(word) in self.files or Path(word) == self._result:
            return word
        if own := self._own_copy(word):
            return str(own)
        return os.path.abspath(word) if os.path.isfile(word) else word

    def _own_copy(self, word: str, is_program: bool = False) -> Path | None:
        """The place in a run's folder of the template that the word names, if it names one."""
        if Path(word) in self.files:
            is_folder = any(name.parent == Path(word) for name in self.files)
            return None if is_program and is_folder else Path(word)
        if os.path.exists(word) and not (is_program and os.path.isdir(word)):
            for source, place in self._sources.items():
                if (path := Path(word).resolve()).is_relative_to(source):
                    return place / path.relative_to(source)
        return None

    def _checked_placeholders(self) -> set[Placeholder]:
        """If there are any, each must be a variable, and each variable must have one."""
        names, found = dict.fromkeys(self._names, 0.0), set()
        texts = [("the command", word, False) for word in self._command]
        for place, text, in_case in texts + [(t.name, t.text, t.in_case) for t in self._templates]:
            for placeholder in placeholders.find(text, names):
                if placeholder.name in names:
                    found.add(placeholder)
                elif in_case and not placeholder.name.isidentifier():
                    continue  # A case may hold source code, with lists such as {{1,2}}.
                else:
                    known = ", ".join(names)
                    raise ValueError(
                        f"{place} has {placeholder}, and {self._flag} names only {known}"
                    )
                if not placeholder.has_valid_format:
                    raise ValueError(
                        f"{place} has {placeholder}, whose format is not one for a real number: "
                        "write one such as 8.3f, 12.5e or .6g"
                    )
        for name in sorted(names.keys() - {p.name for p in found}) if found else ():
            raise ValueError(
                f"no placeholder uses {name}: write {{{{{name}}}}} in a template or in the "
                f"command, or leave it out of {self._flag}"
            )
        return found


def _why_not_runnable(name: str) -> str:
    if not os.path.isfile(name):
        hint = ": give it and each of its arguments as separate words" if " " in name else ""
        return f"the program {name!r} was not found{hint}"
    if os.access(name, os.X_OK):
        return f"the program {name!r} is not on the PATH: write ./{name}"
    return f"the program {name!r} is not executable: put its interpreter first, or use chmod +x"
