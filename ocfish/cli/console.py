"""The terminal while a command works: progress, the log, stray output and Ctrl-C."""

from __future__ import annotations

import logging
import os
import signal
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO

from ocfish.cli.outcome import Outcome, show
from ocfish.limits import listener

_QUIET_SECONDS = 1.0
INTERRUPTED = Outcome("interrupted", error="Interrupted.")
_GRACE_SECONDS = 2.0
_SHOW_CURSOR = b"\x1b[?25h\n"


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
    handler = logging.StreamHandler(sys.stderr)
    levels, propagate = (stages.level, ipopt.level), stages.propagate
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


@contextmanager
def interruptible(as_json: bool) -> Iterator[None]:
    """After Ctrl-C, end in `KeyboardInterrupt` even if it was swallowed; failing that, end the process.

    Python runs a signal's handler only once compiled code returns, which can take minutes. It writes to
    the wake-up socket at once, so a thread can watch that.
    """
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, done, stdout = threading.Event(), threading.Event(), os.dup(1)
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        while (signals := reader.recv(64)) and signal.SIGINT not in signals:
            pass
        if not signals:
            return
        pressed.set()
        if not done.wait(_GRACE_SECONDS):
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR)  # the progress display gets no chance to
            if as_json:
                os.write(stdout, f"{INTERRUPTED.json()}\n".encode())
            os._exit(show(INTERRUPTED, as_json=False))

    watcher = threading.Thread(target=watch, daemon=True)
    before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    try:
        watcher.start()
        yield
    finally:
        done.set()
        signal.set_wakeup_fd(before)
        writer.shutdown(socket.SHUT_WR)  # closing would not wake the watcher while a child holds a copy
        watcher.join()
        reader.close()
        writer.close()
        os.close(stdout)
        if pressed.is_set():
            raise KeyboardInterrupt
