"""Share out cases among workers, and hand back the answers in order with few in flight.

Local workers never import the caller's main module. `multiprocessing` either forks, which is unsafe beside
threads, or runs the caller's script again in each worker, which needs a `__main__` guard. These workers are
fresh interpreters that talk over pipes, and they end by themselves when the caller dies. Those of loky
outlive a caller that is killed.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from ocfish.errors import ModelError
from ocfish.inputs.cases import Case
from ocfish.study.job import Job, work

_WORTH_WORKERS = 2.0
"""Seconds of work that repay starting processes."""
_BATCH_SECONDS = 0.1
"""Quick cases travel in batches of about this much work."""
_LARGEST_BATCH = 16
_AHEAD = 8
"""Batches in flight per worker. Enough to work on behind a slow case, and a bound on memory."""
_WAKE_SECONDS = 0.2
"""On Windows, Ctrl-C does not end a wait. It takes effect when the wait is over."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The answers get a descriptor of their own before anything is imported that might print.
_START = """
import os, sys
answers = os.dup(1)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from ocfish.study.workers import serve
serve(answers)
"""


class WorkerPool:
    """Works in this process until more processes would pay, unless `executor` or `workers` decides."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        if workers is not None and (type(workers) is not int or not 1 <= workers <= 1024):
            raise ModelError(f"workers must be a whole number from 1 to 1,024, not {workers!r}.")
        if executor is not None and workers is not None:
            raise ModelError("Give either an executor or a number of workers, not both.")
        self._size = workers or getattr(executor, "_max_workers", None) or _cores()
        if hasattr(executor, "get_executor"):  # a Dask client
            self._size = max(self._size, sum(executor.nthreads().values()))
            executor = executor.get_executor(pure=False)
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise ModelError(
                f"executor takes a concurrent.futures executor or a Dask client, not {executor!r}."
            )
        self._executor: Any = executor
        self._forced = workers is not None
        self._seconds: deque[float] = deque(maxlen=20)

    def close(self) -> None:
        if isinstance(self._executor, Processes):
            self._executor.close()

    def each(
        self,
        task: Callable[[Job, Case], Any],
        job: Job,
        cases: Sequence[Case],
        lost: Callable[[Case, BaseException], Any],
        first: int = 0,
    ) -> Iterator[Any]:
        """`task(job, case)` from case `first` on, or `lost(case, error)` where a worker gave no answer."""
        run = partial(work, task, job.packed())
        while first < len(cases) and not self._hire(len(cases) - first):
            yield self.here(run, cases[first])
            first += 1
        flying: deque[tuple[Sequence[Case], Future[Any]]] = deque()
        began, start = time.perf_counter(), first
        try:
            while start < len(cases):
                done = start - first - sum(len(batch) for batch, _ in flying)
                size = int(_BATCH_SECONDS * done / self._size / (time.perf_counter() - began + 1e-6))
                size = max(1, min(size, _LARGEST_BATCH, (len(cases) - start) // (4 * self._size)))
                batch, start = cases[start : start + size], start + size
                flying.append((batch, self._submit(run, batch)))
                if len(flying) >= _AHEAD * self._size:
                    yield from self._collect(run, lost, *flying.popleft())
            while flying:
                yield from self._collect(run, lost, *flying.popleft())
        finally:
            for _, future in flying:
                future.cancel()

    def here(self, run: Callable[[Sequence[Case]], list[Any]], case: Case) -> Any:
        """Run one case in this process, and learn how long a case takes."""
        began = time.perf_counter()
        (answer,) = run([case])
        self._seconds.append(time.perf_counter() - began)
        return answer

    def _hire(self, left: int) -> bool:
        if self._executor is None and self._size > 1 and left > 1:
            # The first solve also loads the libraries, so it says little about the rest.
            usual = sorted(self._seconds)[(len(self._seconds) - 1) // 2] if len(self._seconds) > 1 else 0
            if self._forced or usual * left > _WORTH_WORKERS:
                self._executor = Processes(self._size)
        return self._executor is not None

    def _submit(self, run: Callable[..., Any], batch: Sequence[Case]) -> Future[Any]:
        try:
            return self._executor.submit(partial(run, batch))
        except Exception as error:
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return refused

    def _collect(
        self, run: Callable[..., Any], lost: Callable[..., Any], batch: Sequence[Case], future: Future[Any]
    ) -> list[Any]:
        try:
            return _awaited(future)
        except Exception:
            # One case may have brought its worker down, and the others deserve their answers.
            again = [(case, self._submit(run, [case])) for case in batch]
        answers = []
        for case, second in again:
            try:
                answers += _awaited(second)
            except Exception as error:
                answers.append(lost(case, error))
        return answers


def _awaited(future: Future[Any]) -> Any:
    while not future.done():
        with suppress(TimeoutError):
            return future.result(_WAKE_SECONDS)
    return future.result()


def _cores() -> int:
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
