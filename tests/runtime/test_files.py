import errno
import json
import os
import subprocess
import sys
import time

import pytest

from jaxdfo.runtime import files, locks

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def lock(request, tmp_path, monkeypatch):
    """On a filesystem without flock."""

    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    return lambda: locks.exclusively(tmp_path / ".lock", "the folder")


def test_without_flock_a_second_run_is_refused_until_the_first_ends(lock, tmp_path):
    with lock(), pytest.raises(ValueError, match="the folder is in use"), lock():
        pass
    with lock():
        assert (tmp_path / ".lock.lease").exists()
    assert not (tmp_path / ".lock.lease").exists()


def test_the_claim_of_a_dead_process_is_void_at_once(lock, tmp_path):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as holder:
        (tmp_path / ".lock.lease").write_text(json.dumps(locks._identity(holder.pid)))
        with pytest.raises(ValueError, match="in use"), lock():
            pass
        holder.kill()
    with lock():
        assert json.loads((tmp_path / ".lock.lease").read_text())[1] == os.getpid()


@pytest.mark.parametrize("content", ['["another-node", 1, 1]', ""])
def test_another_hosts_claim_lapses_unless_it_is_renewed(lock, content, tmp_path, monkeypatch):
    (lease := tmp_path / ".lock.lease").write_text(content)
    with pytest.raises(ValueError, match="lapses within 120 seconds"), lock():
        pass
    os.utime(lease, (1, 1))
    monkeypatch.setattr(locks, "_RENEW_SECONDS", 0.001)
    with lock():
        os.utime(lease, (1, 1))
        deadline = time.monotonic() + 60
        while lease.stat().st_mtime == 1:
            assert time.monotonic() < deadline


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_windows_holds_is_replaced_once_it_is_free(refusals, tmp_path, monkeypatch):
    def held(*paths):
        if next(left, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    left, replace = iter(range(refusals)), os.replace
    (path := tmp_path / "study.json").write_text("old")
    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    if refusals == 100:
        with pytest.raises(PermissionError, match=r"study\.json"):
            files.write_atomically(path, b"new")
    else:
        files.write_atomically(path, b"new")
    assert path.read_text() == ("old" if refusals == 100 else "new")
    assert [*tmp_path.iterdir()] == [path]
