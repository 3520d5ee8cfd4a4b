"""An outside program as a function: coordinates in as arguments, the value out as its last line."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from typing import IO, Any

import psutil

# Only this much of the end of a program's output is read.
_TAIL_BYTES = 2**16
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)


class ProgramError(Exception):
    """One run gave no value."""


class Program:
    """Calls may come from several threads. `stop` ends every run that is under way."""

    def __init__(self, command: Sequence[str], timeout: float | None) -> None:
        if shutil.which(command[0]) is None:
            raise ValueError(_why_not_runnable(command[0]))
        self.command, self._timeout = list(command), timeout
        self._running: set[subprocess.Popen] = set()
        self._lock, self._stopped = threading.Lock(), False

    def __call__(self, x: Any) -> float:
        # Files, not pipes: a child that the program leaves behind would keep a pipe open for ever.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            try:
                code = self._run([repr(float(number)) for number in x], output, errors)
            except subprocess.TimeoutExpired:
                raise ProgramError(f"it ran past the time limit of {self._timeout:g} s") from None
            except OSError as error:
                raise ProgramError(f"it could not be started: {error.strerror}") from None
            line, complaint = _last_line(output), _last_line(errors)
        if code != 0:
            ending = f"exited with status {code}" if code > 0 else f"was killed by signal {-code}"
            raise ProgramError(
                f"it {ending}" + (f", saying {complaint!r:.200}" if complaint else "")
            )
        if not _NUMBER.fullmatch(line):
            printed = f"its last line is {line!r:.200}" if line else "it printed nothing"
            raise ProgramError(f"{printed}, where one number alone was expected")
        return float(line.lower().replace("d", "e"))  # Fortran writes 1.5D+03

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for process in self._running:
                _kill_family(process)

    @property
    def stopped(self) -> bool:
        return self._stopped

    def _run(self, coordinates: list[str], output: IO[bytes], errors: IO[bytes]) -> int:
        streams: Any = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": errors}
        with self._lock:
            if self._stopped:
                raise ProgramError("the run was interrupted")
            process = subprocess.Popen(
                self.command + coordinates, start_new_session=True, **streams
            )
            self._running.add(process)
        try:
            return process.wait(self._timeout)
        finally:
            with self._lock:
                self._running.remove(process)
                _kill_family(process)
            process.wait()


def _kill_family(process: subprocess.Popen) -> None:
    """Kill a run that has not ended, with its process group and any descendant that left it."""
    if process.poll() is not None:
        return
    descendants = []
    with contextlib.suppress(psutil.Error):
        descendants = psutil.Process(process.pid).children(recursive=True)
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    for descendant in descendants:
        with contextlib.suppress(psutil.Error):
            descendant.kill()


def _last_line(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    lines = file.read().decode("utf-8-sig", "replace").strip().splitlines()
    return lines[-1].strip() if lines else ""


def _why_not_runnable(name: str) -> str:
    if not os.path.isfile(name):
        hint = ": give it and each of its arguments as separate words" if " " in name else ""
        return f"the program {name!r} was not found{hint}"
    if os.access(name, os.X_OK):
        return f"the program {name!r} is not on the PATH: write ./{name}"
    return f"the program {name!r} is not executable: put its interpreter first, or use chmod +x"
