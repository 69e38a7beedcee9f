"""Local worker processes that never import the caller's main module.

`multiprocessing` either forks, which is unsafe beside threads, or runs the caller's script again in each
worker, which needs a `__main__` guard. These workers are fresh interpreters that talk over pipes, and they
end by themselves when the caller dies. Those of loky outlive a killed caller, and the death of one fails
the work of all.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The answers get a descriptor of their own before anything is imported that might print.
_START = """
import os, sys
answers = os.dup(1)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from ocfish.study.processes import serve
serve(answers)
"""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Processes:
    """Each thread feeds one process, and replaces it if it dies."""

    def __init__(self, count: int) -> None:
        self._threads, self._own = ThreadPoolExecutor(count), threading.local()
        self._started: list[subprocess.Popen[bytes]] = []
        self._guard, self._closed = threading.Lock(), False

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        return self._threads.submit(self._run, call)

    def close(self) -> None:
        with self._guard:
            self._closed = True
        for process in self._started:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._started:
            _release(process)

    def _run(self, call: Callable[[], Any]) -> Any:
        request = pickle.dumps(call)
        if getattr(self._own, "process", None) is None:
            self._own.process = self._start()
        if (process := self._own.process) is None:
            return call()  # slower than a worker, but with the same answer
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._own.process = None
            raise ChildProcessError(f"The worker ended with status {_release(process)}.") from None

    def _start(self) -> subprocess.Popen[bytes] | None:
        """None where Python cannot be started, as in a frozen application."""
        with self._guard:
            if self._closed:
                raise ChildProcessError("The scan has ended.")
            if getattr(sys, "frozen", False) or not sys.executable:
                return None
            try:
                process = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD,
                    **_deaf_to_ctrl_c(),
                )
            except OSError:
                return None
            self._started.append(process)
        assert process.stdout
        # Whatever a site's start-up code printed comes before the greeting.
        if any(line.endswith(b"ready\n") for line in process.stdout):
            return process
        if self._closed:
            raise ChildProcessError("The scan has ended.")
        return None


def serve(answers: int) -> None:
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), open(answers, "wb") as stream:
        stream.write(b"ready\n")
        while True:
            stream.flush()
            stream.write(pickle.dumps(pickle.load(sys.stdin.buffer)()))


def _deaf_to_ctrl_c() -> dict[str, Any]:
    """Ctrl-C is for the caller to handle. A worker that died of it would pass for a failed case."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _release(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return process.wait()
