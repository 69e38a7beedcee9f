"""A limit on algebra, whose cost cannot be told from its input: `factor` can run for hours on two lines.

The work is counted in Python's function calls and is not timed, so a slow machine gets the same formulas.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")

SECOND = 1_000_000
"""The calls that SymPy makes in about a second, while they are being counted."""


class TooLarge(Exception):
    """A formula takes more work than it is allowed."""


class _Interrupt(BaseException):
    """Not an `Exception`, so that no handler within SymPy takes it."""


class _Counter:
    def __init__(self, calls: float) -> None:
        self.left = calls

    def count(self, frame: FrameType, event: str, argument: object) -> None:
        self.left -= 1
        if self.left < 0 and _can_raise(frame):
            raise _Interrupt


def _can_raise(frame: FrameType) -> bool:
    """Python would swallow an exception in a finaliser, or in a generator that is being closed."""
    ours = frame.f_globals.get("__name__", "").startswith(("sympy", "mpmath", "ocfish.symbolic"))
    return ours and not frame.f_code.co_flags & inspect.CO_GENERATOR


class Work:
    """Runs steps of algebra, and adds up what they `spent`."""

    def __init__(self) -> None:
        self.spent = 0.0

    def within(self, calls: float, step: Callable[[], T]) -> T:
        """`step()`, or `TooLarge`. A step within another is charged to that one too."""
        counter, previous, before = _Counter(calls), sys.gettrace(), self.spent
        outer = getattr(previous, "__self__", None)
        try:
            sys.settrace(counter.count)
            return step()
        except (_Interrupt, RecursionError):
            pass
        finally:
            sys.settrace(previous)
            self.spent = before + calls - counter.left
            if isinstance(outer, _Counter):
                outer.left -= calls - counter.left
        raise TooLarge
