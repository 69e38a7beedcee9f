"""The terminal while a command works: progress, Ctrl-C and stray output."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from ocfish.limits import listener


@contextmanager
def progress() -> Iterator[None]:
    """Show the latest line of progress beside a spinner, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    with ExitStack() as stack:
        shown: list[Any] = []

        def listen(line: str) -> None:
            if not shown:
                shown.append(stack.enter_context(_spinner()))
                shown[0].add_task(line, total=None)
            shown[0].update(shown[0].task_ids[0], description=line)

        stack.callback(listener.reset, listener.set(listen))
        yield


def _spinner() -> Any:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def stdout_to_stderr(active: bool) -> Iterator[None]:
    """Divert what Python, compiled code or a child process prints."""
    if not active:
        yield
        return
    original = sys.stdout
    original.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def interruptible() -> Iterator[None]:
    """End in `KeyboardInterrupt` after Ctrl-C, even if compiled code turned it into something else."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def handle(*_: object) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt
