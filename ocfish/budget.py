"""What one solve may spend, and the record of where it went.

Work is counted, not timed, so that a slow machine gives the same answer as a fast one. Its unit is one
unknown in one iteration of Newton's method. A `time_limit` replaces the counted allowance.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ocfish.errors import Limit, LimitReached
from ocfish.limits import Clock
from ocfish.results.records import Stage

log = logging.getLogger("ocfish")

BASE_WORK = 4e6
"""About twice what the hardest small model of the benchmark needs."""
FIRST_GRID_ITERATIONS = 1500
"""A large model is allowed this many further iterations of the size of its first grid."""
ITERATION_OVERHEAD = 100
"""An iteration of any size costs as much as this many more unknowns."""
OPERATIONS_PER_UNIT = 6000
"""Of dense arithmetic, in the time of one unit of work."""
OPERATIONS_PER_SECOND = 2e9
"""What sparse factorisations reach on one core of a modest processor."""


@dataclass
class OpenStage:
    """A stage under way. Its owner fills in what the trace is to show."""

    size: int
    iterations: int = 0
    outcome: str = "done"


class Budget(Clock):
    """The counted work and the time of one solve, shared by all its stages and by its diagnosis."""

    def __init__(self, time_limit: float | None = None, work: float | None = None) -> None:
        super().__init__(time_limit)
        self.spent = 0.0
        self.trace: list[Stage] = []
        self.errors: list[float] = []
        """The estimated error after each grid, which tells whether more time would have helped."""
        self._allowance = (work or BASE_WORK) if time_limit is None else math.inf
        self._ceiling, self._sized = math.inf, False
        self.watched = self.cancelled = False
        """Whether the solve runs in a thread of its own, and whether its caller has stopped waiting for
        it."""
        self.exhausted = False
        """Whether the whole allowance has been used."""

    def iterations_left(self, unknowns: float) -> float:
        """How many iterations of this size the allowance still covers. The first size asked raises it."""
        if not self._sized:
            self._allowance, self._sized = self._allowance + FIRST_GRID_ITERATIONS * unknowns, True
        return (min(self._ceiling, self._allowance) - self.spent) / (unknowns + ITERATION_OVERHEAD)

    def report(self, line: str) -> None:
        if not self.cancelled:
            super().report(line)

    def spend(self, unknowns: float, iterations: float = 1) -> None:
        """Count work that was done. It never raises, so that the result of that work is not lost."""
        self.spent += iterations * (unknowns + ITERATION_OVERHEAD)

    def check(self, unknowns: float | None = None, operations: float = 0) -> None:
        """Raise `LimitReached` unless there is room for one more iteration.

        `unknowns` is its size, and `operations` its arithmetic, which nothing can interrupt.
        """
        if self.left <= 0 or self.cancelled:
            raise LimitReached(self.expiry, limit=Limit.TIME)
        if (seconds := operations / OPERATIONS_PER_SECOND) > self.left:
            raise LimitReached(
                f"The time limit of {self.limit:g} s leaves {self.left:.2g} s, and one iteration on the next "
                f"grid would take about {seconds:.3g} s.",
                limit=Limit.TIME,
            )
        if unknowns is not None and self.iterations_left(unknowns) < 1:
            self.exhausted = self._allowance <= self._ceiling
            raise LimitReached("The work limit was reached.", limit=Limit.WORK)

    @contextmanager
    def at_most(self, work: float) -> Iterator[None]:
        """Within this block, no more than this much work."""
        before, self._ceiling = self._ceiling, min(self._ceiling, self.spent + work)
        try:
            yield
        finally:
            self._ceiling = before

    @contextmanager
    def extra(self, work: float) -> Iterator[None]:
        """Within this block, this much work or a fifth of all so far, even if the allowance is used up."""
        work = max(work, self.spent / 5)
        before, self._allowance = (self._allowance, self.exhausted), math.inf
        try:
            with self.at_most(work):
                yield
        finally:
            self._allowance, self.exhausted = before

    @contextmanager
    def refunded(self) -> Iterator[None]:
        """If this block fails, its work is not counted, so that what follows has as much as without it."""
        before = self.spent, self.exhausted, self.errors[:]
        try:
            yield
        except Exception:
            self.spent, self.exhausted, self.errors = before
            raise

    @contextmanager
    def stage(self, name: str, size: int = 0) -> Iterator[OpenStage]:
        """Time a stage, and add it to the trace and the log however it ends. Stages do not nest."""
        stage, began = OpenStage(size), time.perf_counter()
        try:
            yield stage
        except BaseException as error:
            stage.outcome = f"stopped: {str(error) or type(error).__name__}"
            raise
        finally:
            record = Stage(name, stage.size, stage.iterations, stage.outcome, time.perf_counter() - began)
            self.trace.append(record)
            if not self.cancelled:
                log.info("%s", record)
