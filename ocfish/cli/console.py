"""The terminal while a command works: progress, the log and stray output."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO

from ocfish.limits import listener

_QUIET_SECONDS = 1.0


@contextmanager
def progress() -> Iterator[None]:
    """On a terminal, show the latest line of progress once the work has taken a while."""
    if not sys.stderr.isatty():
        yield
        return
    lines, done = deque(["working"], maxlen=1), threading.Event()
    display = threading.Thread(target=_display, args=(lines, done, sys.stderr), daemon=True)
    token = listener.set(lines.append)
    display.start()
    try:
        yield
    finally:
        listener.reset(token)
        done.set()
        display.join()


def _display(lines: deque[str], done: threading.Event, terminal: TextIO) -> None:
    start = time.monotonic()
    if _QUIET_SECONDS and done.wait(_QUIET_SECONDS):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner, console = Spinner("line"), Console(file=terminal)
    with Live(spinner, console=console, transient=True, redirect_stdout=False, redirect_stderr=False):
        finished = False
        while not finished:
            finished = done.wait(0.1)
            spinner.update(text=Text(f"{time.monotonic() - start:.0f} s  {lines[-1]}"))


@contextmanager
def logged(verbosity: int) -> Iterator[None]:
    """Show the stages of each solve on standard error and, from a verbosity of 2, IPOPT's own output."""
    stages, ipopt = logging.getLogger("ocfish"), logging.getLogger("ocfish.ipopt")
    handler, levels, propagate = (
        logging.StreamHandler(sys.stderr),
        (stages.level, ipopt.level),
        stages.propagate,
    )
    stages.addHandler(handler)
    stages.propagate = False  # a model file that sets up logging would show each line twice
    stages.setLevel(logging.INFO)
    ipopt.setLevel(logging.DEBUG if verbosity > 1 else logging.INFO)
    try:
        yield
    finally:
        stages.removeHandler(handler)
        stages.propagate = propagate
        stages.setLevel(levels[0])
        ipopt.setLevel(levels[1])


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
