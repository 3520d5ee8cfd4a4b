"""One run at a time in a folder, on any filesystem."""

import contextlib
import errno
import json
import os
import socket
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import filelock
import psutil

# Lustre, unless mounted with `flock`, and NFS without its lock daemon.
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL}
# A lease is renewed this often, and another host's is void after this long without that.
_RENEW_SECONDS, _LAPSE_SECONDS = 10.0, 120.0


@contextlib.contextmanager
def exclusively(lock_file: Path, what: str) -> Iterator[None]:
    """Hold a lock that does not outlast this process, however it ends."""
    busy = f"{what} is in use by another run: wait for it, or use another"
    with contextlib.ExitStack() as stack:
        if _has_flock(lock_file):
            try:
                stack.enter_context(filelock.FileLock(lock_file, timeout=0))
            except filelock.Timeout:
                raise ValueError(busy) from None
        else:
            stack.enter_context(_leased(lock_file.with_name(f"{lock_file.name}.lease"), busy))
        yield


def _has_flock(path: Path) -> bool:
    """Without it, filelock would say that the folder is busy, or leave it so after a kill."""
    if sys.platform != "win32":
        import fcntl

        with open(path, "a+b") as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_FLOCK
    return True


@contextlib.contextmanager
def _leased(path: Path, busy: str) -> Iterator[None]:
    """A file that only one process can create, and which names that process."""
    with contextlib.suppress(FileNotFoundError):
        seen = path.stat()
        if _has_lapsed(path) and path.stat().st_mtime_ns == seen.st_mtime_ns:
            path.unlink()
    try:
        with open(path, "x") as file:
            json.dump(_identity(os.getpid()), file)
    except FileExistsError:
        raise ValueError(
            f"{busy}. If that run has died, its claim lapses within {_LAPSE_SECONDS:.0f} seconds"
        ) from None
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEW_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, name="jaxdfo-lease", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        path.unlink(missing_ok=True)


def _identity(pid: int) -> list:
    """A process's number alone may since have gone to another."""
    return [
        socket.gethostname(),
        pid,
        round(psutil.Process(pid).create_time() - psutil.boot_time()),
    ]


def _has_lapsed(path: Path) -> bool:
    with contextlib.suppress(ValueError, TypeError):  # it may be half written
        host, pid, _ = holder = json.loads(path.read_bytes())
        if host == socket.gethostname():
            try:
                return _identity(pid) != holder
            except psutil.NoSuchProcess:
                return True
    # By the file server's clock, which this host's may be far from.
    (clock := path.with_suffix("")).touch()
    return clock.stat().st_mtime - path.stat().st_mtime > _LAPSE_SECONDS
