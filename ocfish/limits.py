"""Limits of size, and the clock that a solve runs against."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextvars import ContextVar

MAX_STATES = 2_000
MAX_CONTROLS = 500
MAX_STEPS = 200_000
"""Steps in discrete time; also periods of a held control or a quota, and points of a series."""
MAX_WHOLE_NUMBERS = 1_000
"""Periods of integer controls, and integer decisions: eighty years of months."""
MAX_UNKNOWNS = 2_000_000
"""Values of states and controls on one grid."""

listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
"""Receives a line of progress from long work. The library is silent while it is None."""


class Clock:
    """Counts down a time limit in seconds, and passes on progress."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = math.inf if limit is None else limit
        self._start = time.monotonic()

    @property
    def left(self) -> float:
        return self.limit - (time.monotonic() - self._start)

    @property
    def expiry(self) -> str:
        """The sentence that reports running out of time."""
        return f"The time limit of {self.limit:g} s was reached."

    def report(self, line: str) -> None:
        if (listen := listener.get()) is not None:
            listen(line)
