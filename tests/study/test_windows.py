"""What a scan does differently on Windows, against stand-ins for that system's calls."""

import errno
import os
import subprocess
import sys
from concurrent.futures import Future
from contextlib import closing
from types import SimpleNamespace

import pytest

import ocfish as oc
from ocfish import files
from ocfish.inputs.cases import read_cases
from ocfish.study import workers
from ocfish.study.job import Job
from ocfish.study.journal import Journal
from ocfish.study.scan import columns_of
from ocfish.study.workers import WorkerPool

TAC = oc.problems.get("tac")
CASES = read_cases(TAC, [{"r": 1}])


@pytest.fixture
def locks(monkeypatch):
    """The descriptor that holds each locked byte. Closing a file does not free it."""
    held = {}

    def locking(descriptor, mode, count):
        byte = os.lseek(descriptor, 0, os.SEEK_CUR)
        if held.get(byte) != (None if mode == "lock" else descriptor):
            raise PermissionError(errno.EACCES, "Permission denied")
        held[byte] = descriptor if mode == "lock" else None

    monkeypatch.setitem(
        sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="free")
    )
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    return held


@pytest.mark.parametrize("system", ["this", "windows"])
def test_one_scan_at_a_time_writes_a_file(tmp_path, request, system):
    held, path = request.getfixturevalue("locks") if system == "windows" else {}, tmp_path / "scan.csv"

    def journal():
        return closing(Journal(path, TAC, CASES, columns_of(TAC, CASES), {}))

    for _ in range(2):
        with journal() as first:
            assert list(first.finished(restart=False)) == []
            with pytest.raises(oc.ModelError, match="Another scan is writing"):
                journal()
            assert path.read_bytes().count(b"\n") == 1 and path.stat().st_size < 1000
            assert bool(held) == (system == "windows") and all(byte > 1e9 for byte in held)


def test_workers_do_not_get_ctrl_c(monkeypatch):
    options = {}

    def start(*_, **given):
        options.update(given)
        raise OSError

    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32", executable="python", path=[]))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    monkeypatch.setattr(subprocess, "Popen", start)
    with closing(workers.Processes(1)) as pool:
        assert pool.submit(int).result() == 0
    assert options["creationflags"] == 512 and "start_new_session" not in options


def test_ctrl_c_ends_the_wait_for_a_worker():
    class Endless(Future):
        waits = 0

        def result(self, timeout=None):
            assert timeout is not None, "Ctrl-C would never be seen"
            self.waits += 1
            raise TimeoutError if self.waits < 3 else KeyboardInterrupt

    pool = WorkerPool(SimpleNamespace(submit=lambda _: Endless()), None)
    with pytest.raises(KeyboardInterrupt):
        list(pool.each(Job.row, Job(TAC, {}), CASES, lambda *_: None))
