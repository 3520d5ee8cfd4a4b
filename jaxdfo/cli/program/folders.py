"""A folder for each run, and the check that the disk was not to blame for its outcome."""

import contextlib
import itertools
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

_SPARE_BYTES = 2**16


class Folders:
    """Numbered ones under `root`. With no root they are temporary, unless their run fails."""

    def __init__(self, root: Path | None) -> None:
        self._root, self._lock = root, threading.Lock()
        if root and root.exists() and not root.is_dir():
            raise ValueError(f"--runs {root} is a file: give a folder")
        names = os.listdir(root) if root and root.exists() else []
        self._numbers = itertools.count(max(map(int, filter(str.isdecimal, names)), default=0) + 1)

    @contextlib.contextmanager
    def new(self) -> Iterator[Path]:
        """An empty folder that no other run has had."""
        if self._root is None:
            yield (folder := Path(tempfile.mkdtemp(prefix="jaxdfo-run-")))
            shutil.rmtree(folder, ignore_errors=True)
            return
        while True:
            with self._lock:
                folder = self._root / f"{next(self._numbers):05d}"
            with contextlib.suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        yield folder


def require_room(folder: Path | None) -> None:
    """On a full disk a run may have failed, or its number may be cut short, through no fault."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(_SPARE_BYTES))
            file.flush()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder or tempfile.gettempdir())) from None
