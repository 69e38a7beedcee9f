"""Return at a time limit or on Ctrl-C even while compiled code is busy.

Differentiating a large model, or one sparse factorisation, can take many seconds and cannot be interrupted.
CasADi and SciPy release the interpreter meanwhile, so the solve runs in a thread and the caller waits. A
solve that is given up ends by itself at its next check of the budget.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context

from ocfish.budget import Budget
from ocfish.errors import Limit, LimitReached
from ocfish.results.solution import Solution

_GRACE = 1.2
"""Seconds after the time limit in which the solve may still hand back its best attempt."""
_POLL = 0.1
"""Seconds between looks at the clock. On Windows a longer wait would hold back Ctrl-C."""


def watched(work: Callable[[], Solution], budget: Budget) -> Solution:
    """What `work` returns or raises, unless the time limit or Ctrl-C comes first."""
    result: Future[Solution] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    budget.watched = True
    try:
        threading.Thread(target=copy_context().run, args=(run,), name="ocfish solve", daemon=True).start()
        while not wait([result], _POLL).done:
            if budget.left < -_GRACE:
                raise LimitReached(
                    f"{budget.expiry} One step of the solve takes longer. Raise time_limit.", limit=Limit.TIME
                )
        return result.result()
    finally:
        budget.cancelled = True
