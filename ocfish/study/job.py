"""Solve one case of a scan, in whichever process it lands.

Every warm start is from the same solution, the anchor. So the answer to a case does not depend on which
worker took it, or on what that worker solved before.
"""

from __future__ import annotations

import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any
from uuid import uuid4

from ocfish.direct.runner import Restart
from ocfish.driver.solve import resolve, solve
from ocfish.errors import OcfishError, status_of
from ocfish.inputs.cases import Case
from ocfish.limits import listener
from ocfish.model import Problem, freeze
from ocfish.results.scan import Row
from ocfish.results.solution import Solution

_turn = threading.RLock()


def _new_turn() -> None:
    global _turn
    _turn = threading.RLock()  # the thread that held the old lock does not exist in a forked child


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_turn)


@dataclass(frozen=True, eq=False)
class Job:
    """What all cases share."""

    problem: Problem
    options: dict[str, Any]
    anchor: Solution | None = None

    def packed(self) -> bytes:
        with _alone():
            return pickle.dumps(self)

    def anchored(self, solution: Solution) -> Job:
        """Under a new token every process builds the same solver, the one that found the anchor too."""
        if isinstance(solution.restart, Restart):
            solution = replace(solution, restart=replace(solution.restart, token=uuid4().hex))
        return replace(self, anchor=solution)

    def row(self, case: Case) -> Row:
        try:
            problem = self.problem.with_values(**case.values)
            return Row(case.label, case.values, self._warm(problem) or solve(problem, **self.options))
        except Exception as error:
            return failed(case, error)

    def trial(self, case: Case) -> bool | None:
        """Whether a warm start gives the answer of a separate solve. None if there is nothing to compare."""
        try:
            problem = self.problem.with_values(**case.values)
            if (warm := self._warm(problem)) is None:
                return None
            cold = solve(problem, **self.options)
        except Exception:
            return None
        return bool(abs(warm.objective - cold.objective) <= cold.tol * abs(cold.objective))

    def _warm(self, problem: Problem) -> Solution | None:
        """The answer from the anchor, unless the horizon or the arc structure differs from the anchor's."""
        if self.anchor is None:
            return None
        model, about = freeze(problem), self.anchor.problem
        if (model.shortest, model.horizon) != (about.shortest, about.longest):
            return None
        with suppress(Exception):  # the separate solve that follows has the last word on a failure
            found = resolve(problem, self.anchor, **self.options)
            if _shape(found) == _shape(self.anchor):
                return found
        return None


def work(task: Callable[[Job, Case], Any], packed: bytes, cases: Sequence[Case]) -> list[Any]:
    """What a worker runs."""
    with _alone():
        return [task(_unpacked(packed), case) for case in cases]


def failed(case: Case, error: BaseException) -> Row:
    reason = str(error) if isinstance(error, OcfishError) else f"{type(error).__name__}: {error}"
    return Row(case.label, case.values, None, reason, status_of(error))


@contextmanager
def _alone() -> Iterator[None]:
    """Threads take turns, since they share CasADi's symbols. The scan reports progress, not each solve."""
    token = listener.set(None)
    try:
        with _turn:
            yield
    finally:
        listener.reset(token)


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Job:
    """Kept between batches, along with the solver that is built for it."""
    return pickle.loads(packed)


def _shape(solution: Solution) -> list[list[str]]:
    return [[arc.kind for arc in arcs] for arcs in solution.structure]
