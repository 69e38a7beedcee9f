"""Make Ctrl-C end a command, whatever compiled code does with it."""

from __future__ import annotations

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ocfish.cli.outcome import Outcome, show

INTERRUPTED = Outcome("interrupted", error="Interrupted.")
_GRACE_SECONDS = 2.0
_SHOW_CURSOR = b"\x1b[?25h\n"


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
