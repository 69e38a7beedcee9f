"""The path of a solve on a finite horizon: a first local optimum, then the search for a better one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from ocfish.budget import Budget
from ocfish.conditions.certificate import is_feasible
from ocfish.conditions.concavity import is_concave
from ocfish.conditions.distance import same_basin
from ocfish.driver.chatter import Chatters, chattering
from ocfish.driver.local import Optimum, local_optimum
from ocfish.driver.methods import Method
from ocfish.errors import Limit, LimitReached, NotConverged
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.starts.varied import shifted_starts, varied_starts

_FIRST_STARTS = 8
"""The first batch has one start of each kind."""
_FURTHER_STARTS = 24
"""Each further batch has so many."""
_MOST_BATCHES = 5
"""So many further batches cover every period and phase of pulses."""
_FIRST_WORK = 1.5e4, 3e5
"""The first batch of starts may cost twice the first solve, within these limits: 0.05 to 1 s or so."""
_FURTHER_WORK = 2e5
"""The allowance of each batch after one that found a new optimum."""
_MOST_WORK = 5e5
"""The allowance of all batches together. The shifted starts get half as much again."""
_MANY_OPTIMA = 3
"""More rivals than a threshold or two would give, which points to pulses."""
_POLISH_WORK = 3e5
"""Polishing a rival may cost this much more than twice the first solve."""
_CLOSE = 2e-3
"""A rough optimum this near the best may be better on a fine grid, and is polished if that is cheap."""
_MOST_POLISHED = 2
"""So many are polished from one batch."""
_ROUGH_ERROR = 1e-2
"""An uncertified attempt with a larger error says too little to be compared with an optimum."""
_SAME_VALUE = 1e-7
"""Rivals closer than this share of the gross objective count as one, however tight the tolerance."""


def optimise(
    method: Method,
    wide: bool,
    budget: Budget,
    model: Model,
    tol: float,
    guess: Start | None,
    strict: bool = False,
) -> Solution:
    """The best certified optimum, with the evidence for it. Only if `wide` are others looked for.

    If `strict`, it fails where the evidence would mention a better attempt or a search that was cut short.
    """
    method.scope.check(model)
    search = _Search(method, model, tol, budget)
    search.polish(guess)
    if search.best is None:
        with suppress(LimitReached):  # the first failure says more
            search.recover()
    if search.best is None:
        raise search.chatter() or search.failures[0]
    evidence = ""
    try:
        if wide:
            evidence = search.by_concavity() or search.by_value_function()
        if wide and not evidence:
            search.from_varied_starts()
    except LimitReached:
        search.cut_short = True
    if chatter := search.chatter():
        raise chatter
    if strict and (attempt := search.better_attempt()):
        raise NotConverged("The best policy that was found could not be certified.", attempt)
    if strict and search.cut_short:
        raise LimitReached(
            "The search stopped at its limit.",
            search.best.solution,
            Limit.WORK if budget.left > 0 else Limit.TIME,
        )
    return search.result(evidence, wide)


class _Search:
    """The optima that have been met so far."""

    def __init__(self, method: Method, model: Model, tol: float, budget: Budget) -> None:
        self.method, self.model, self.tol, self.budget = method, model, tol, budget
        self.best: Optimum | None = None
        self.rivals: list[Solution] = []
        self.failures: list[NotConverged] = []
        self._basins: list[Solution] = []
        """The rivals that the value function led to. Those of other basins count even in a tie."""
        self.starts, self.cut_short = 1, False
        self._began, self._first_work = budget.spent, 0.0

    def polish(self, start: Start | None) -> Solution | None:
        """Solve from a start to a certified local optimum, and note it, or the failure."""
        allowed = np.inf if self.best is None else 2 * self._first_work + _POLISH_WORK
        try:
            with self.budget.at_most(allowed):
                found = local_optimum(self.method, self.model, self.tol, start, self.budget)
        except NotConverged as failure:
            chatter = self.chatter() or chattering(self.model, failure.solution, self.budget)
            if isinstance(failure, LimitReached) and (self.best is None or self.budget.left <= 0):
                raise chatter or failure from None
            self.failures += [failure, chatter] if chatter else [failure]
            return None
        finally:
            self._first_work = self._first_work or self.budget.spent - self._began
        if self.best is None or found.value > self.best.value + self.best.resolution:
            self.rivals += [self.best.solution] if self.best else []
            self.best = found
        else:
            self.rivals.append(found.solution)
        return found.solution

    def chatter(self) -> Chatters | None:
        """The finding that a policy which chatters beats every optimum that was met."""
        beaten = -np.inf if self.best is None else self.best.value + self.best.resolution
        found = (failure for failure in self.failures if isinstance(failure, Chatters))
        return next((failure for failure in found if self.model.sense * failure.objective > beaten), None)

    def by_concavity(self) -> str:
        """The evidence that the best optimum is global, or nothing."""
        assert self.best is not None
        with self.budget.stage("concavity") as stage:
            concave = is_concave(self.best.sample)
            stage.outcome = "concave" if concave else "not shown"
        if not concave:
            return ""
        return "the expressions prove that the Hamiltonian is concave in the states and controls"

    def by_value_function(self) -> str:
        """Polish each basin that a grid shows to be close. Returns the evidence, or nothing."""
        assert self.best is not None
        if len(self.model.states) > 1:
            return ""
        from ocfish.bellman.basins import find_basins  # a model with more states need not import it

        if (basins := find_basins(self.model, self.best.solution, self.budget)) is None:
            return ""
        self.starts += len(basins.starts)
        polished = [found for start in basins.starts if (found := self.polish(start))]
        self._basins = [*self.rivals]
        if self.best.curvature.note or not basins.supports(self.best.solution, polished):
            return ""
        return f"no other basin is better on a grid over the whole range of {self.model.states.names[0]}"

    def recover(self) -> None:
        """After a first start that failed, one batch of varied starts."""
        starts = varied_starts(self.model, (self.model.shortest + self.model.horizon) / 2)
        self._explore(list(islice(starts, _FIRST_STARTS)), _FIRST_WORK[1])

    def from_varied_starts(self) -> None:
        """Batch after batch, for as long as each finds a new optimum. Among many, then those next to the
        best."""
        assert self.best is not None
        starts = varied_starts(self.model, self.best.solution.final_time)
        ceiling, count = self.budget.spent + _MOST_WORK, _FIRST_STARTS
        work = float(np.clip(2 * self._first_work, *_FIRST_WORK))
        for _ in range(1 + _MOST_BATCHES):
            known, batch = (self.best, len(self._rival_objectives())), list(islice(starts, count))
            if not batch or self.budget.spent >= ceiling:
                break
            all_tried = self._explore(batch, work)
            if known == (self.best, len(self._rival_objectives())):
                break
            # Where each start needs a coarse solve of its own, the search stays in proportion to the first.
            count, work = _FURTHER_STARTS, _FURTHER_WORK if all_tried else work
        last, ceiling = None, self.budget.spent + _MOST_WORK / 2
        while self.best is not last and len(self.rivals) >= _MANY_OPTIMA and self.budget.spent < ceiling:
            last = self.best
            self._explore(shifted_starts(self.model, last.solution), work)

    def _explore(self, batch: list[Start], work: float) -> bool:
        """Take the starts to rough optima, and keep the distinct best. Returns whether all were tried."""
        known = self.best.solution if self.best else None
        tried, found = self.method.explore(self.model, self.tol, batch, known, work, self.budget)
        self.starts += tried
        self.budget.check()
        self._keep_distinct(found)
        return tried == len(batch)

    def _keep_distinct(self, found: list[Solution]) -> None:
        """Polish the rough optima that may be the best, and note the others as rivals."""
        sense, polished = self.model.sense, 0
        exact = self.model.discrete or self.model.holds.all()
        for rough in sorted(found, key=lambda solution: -sense * solution.objective):
            best, converged = self.best, rough.error_estimate < np.inf
            lead = np.inf if best is None else sense * rough.objective - best.value
            met = [*self.rivals, *([best.solution] if best else []), *self._attempts()]
            if any(same_basin(rough, other) for other in met) and not (
                exact and best and lead > best.resolution
            ):
                continue
            close = best is None or lead > best.resolution
            if best and converged and not exact and self._first_work < _POLISH_WORK:
                close = lead > -_CLOSE * best.sample.scales.objective
            if close and polished < (_MOST_POLISHED if best else 1):
                polished += 1
                self.polish(Start(self.model, rough, {}))
            elif best and converged and lead < -(not exact) * rough.error_estimate * abs(best.value):
                self.rivals.append(rough)

    def _attempts(self) -> list[Solution]:
        """The uncertified attempts that keep to the model and earn what they claim."""
        found = (failure.solution for failure in self.failures)
        return [s for s in found if s is not None and s.error_estimate < _ROUGH_ERROR and is_feasible(s)]

    def better_attempt(self) -> Solution | None:
        """One of those that beats the best optimum by more than its own error."""
        assert self.best is not None
        beaten, size = self.best.value + self.best.resolution, self.best.sample.scales.objective
        sense = self.model.sense
        return next(
            (s for s in self._attempts() if sense * s.objective > beaten + s.error_estimate * size), None
        )

    def _rival_objectives(self) -> tuple[float, ...]:
        """Those that differ from the best and from each other, best first."""
        if self.best is None:
            return ()
        sense, best = self.model.sense, self.best
        apart = max(best.resolution, _SAME_VALUE * best.sample.scales.gross)
        others = [sense * rival.objective for rival in self._basins if not same_basin(rival, best.solution)]
        tied = [min(value, best.value) for value in others if value >= best.value - apart]
        kept = [best.value, *tied[:1]]
        for value in sorted((sense * rival.objective for rival in self.rivals), reverse=True):
            if value < kept[-1] - apart:
                kept.append(value)
        return tuple(sense * value for value in kept[1:])

    def result(self, evidence: str, wide: bool) -> Solution:
        assert self.best is not None
        best, rivals, optimality = self.best, self._rival_objectives(), "global"
        if not evidence:
            optimality = "stationary" if best.curvature.note else "local"
            optima = f"{len(rivals) + 1} optima" if rivals else "1 optimum"
            evidence = f"the best of {self.starts} starts, which found {optima}"
            if self.starts == 1:
                evidence = "from one start; " + (
                    "a search would cost too much" if wide else "no search was made"
                )
            if self.cut_short:
                evidence += "; the search stopped at its limit"
            if attempt := self.better_attempt():
                evidence += f"; a better policy, worth about {attempt.objective:.6g}, could not be certified"
            evidence = f"{best.curvature.note}; {evidence}" if best.curvature.note else evidence
        return replace(best.solution, optimality=optimality, evidence=evidence, rivals=rivals)
