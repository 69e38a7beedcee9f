"""Choose whole numbers: solve the relaxation, search for the best calendar, and solve with that fixed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.driver.forecast import SLACK, Branches, Forecast
from ocfish.errors import Infeasible, LimitReached, NotConverged, OcfishError, Unsupported
from ocfish.model import Model
from ocfish.model.whole_numbers import Choices
from ocfish.reductions.calendar import FixedCalendar, relaxed, values_in
from ocfish.reductions.chain import Chain
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

Solve = Callable[[Model, Start | None, bool], Solution]
"""Solves a model without whole numbers. Only if the last argument says so does it search and diagnose."""

_MOST_SOLVED = 32
"""So few calendars are all solved for. It is also the most that a near tie among simulations gets."""
_TRIED_FIRST = 6
"""Of the calendars that a forecast of first order ranks highest, so many are solved for."""
_MOST_MOVES = 20
"""Of the search among simulated neighbours. After a beam search it seldom makes more than two."""
_SEARCH_WORK = 1.5e6
"""For all solves with a calendar fixed: some five seconds."""
_SOLVE_WORK = 5e4
"""One of them may cost this much more than the relaxation. Then the calendar is probably infeasible."""
_OVERHEAD = 8e3
"""Setting up and certifying each costs as much as this counted work."""
_ERROR_MARGIN = 2
"""A simulation is taken to be good to this many times what halving its steps changes."""


def solve_whole_numbers(
    solve: Solve, choices: Choices, tol: float, start: Start | None, budget: Budget
) -> Solution:
    model, began = choices.model, budget.spent
    search, bound = _Search(solve, choices, tol, budget), None
    try:
        reference = bound = solve(relaxed(model), start and replace(start, model=relaxed(model)), True)
    except (NotConverged, Unsupported) as failure:  # a relaxation may meet a jump that no whole number does
        reference = search.without_relaxation(failure)
    search.allow(budget.spent - began)
    try:
        complete = search.run(reference, bound, start)
    except LimitReached:
        if search.best is None:
            raise
        complete = False
    return search.result(bound, complete)


class _Search:
    """The calendars that have been solved for."""

    def __init__(self, solve: Solve, choices: Choices, tol: float, budget: Budget) -> None:
        self._solve, self._choices, self._tol, self._budget = solve, choices, tol, budget
        self._sense = choices.model.sense
        self._solved: dict[bytes, Solution | OcfishError] = {}
        self._each = self._ceiling = np.inf
        self._count = 0
        """Of all allowed calendars, after a complete search."""
        self.best: Solution | None = None

    def allow(self, relaxation: float) -> None:
        """Limit the work from now on, given what the relaxation took."""
        self._each, self._ceiling = relaxation + _SOLVE_WORK, self._budget.spent + _SEARCH_WORK + relaxation

    def without_relaxation(self, failure: OcfishError) -> Solution:
        """A solution that can guide the search instead: that of the calendar nearest to 0."""
        calendar = np.clip(0, self._choices.lower, self._choices.upper)
        found = self._try(calendar, None) or getattr(failure, "solution", None)
        if found is None or found.duals is None:
            raise failure
        return found

    def run(self, reference: Solution, bound: Solution | None, start: Start | None) -> bool:
        """Returns whether every allowed calendar is accounted for."""
        with self._budget.stage("calendars") as stage:
            forecast = Forecast(self._choices, reference, self._budget)
            tree = forecast.tree()
            self._count = stage.size = len(tree.value)
            stage.outcome = "all simulated" if tree.complete else "a beam search"
        if forecast.exact and tree.complete:
            return self._best_of_all(forecast, tree)
        ranked = _ranked(forecast, tree)
        if tree.complete and len(ranked) <= _MOST_SOLVED and np.isfinite(tree.value).all():
            found = [self._try(calendar, reference, thorough=True) for calendar in ranked]
            return all(each is not None and each.optimality == "global" for each in found)
        if start is not None and start.solution is not None:
            self._try(values_in(self._choices, start.solution).round(), start.solution)
        if forecast.exact and len(climbed := self._climbed(forecast, tree)):
            self._try(climbed, None)
        for calendar in ranked[:_MOST_SOLVED]:
            if self.best is None or (not forecast.exact and len(self._solved) < _TRIED_FIRST):
                self._try(calendar, reference)
        while not forecast.exact and self.best and not self._attains(bound) and self._improve(self.best):
            pass
        return False

    def _best_of_all(self, forecast: Forecast, coarse: Branches) -> bool:
        """Solve for each calendar that may be the best, given the errors of its simulation."""
        fine = coarse if self._choices.model.discrete else forecast.tree(finer=True)
        most = fine.value + _ERROR_MARGIN * np.abs(fine.value - coarse.value)
        doubt = _ERROR_MARGIN * np.abs(fine.violation - coarse.violation) + SLACK
        possible = np.flatnonzero(~(fine.violation > doubt) & np.isfinite(most))
        complete = bool(np.isfinite(most[~(fine.violation > doubt)]).all())
        if complete and not possible.size:
            raise Infeasible(
                f"None of the {self._count:,} allowed choices of the whole numbers meets the constraints. "
                "Each was simulated. Relax a constraint, or shorten the periods."
            )
        for tried, row in enumerate(possible[np.argsort(-most[possible], kind="stable")]):
            if (
                self.best
                and most[row] <= self._sense * self.best.objective + self._tol * forecast.scales.objective
            ):
                break
            if tried >= _MOST_SOLVED:
                return False
            complete &= self._try(fine.calendars[row], None) is not None
        return complete

    def _climbed(self, forecast: Forecast, branches: Branches) -> Array:
        """From the best of these, move to the best neighbour for as long as simulation shows a gain.

        A calendar that breaks a constraint moves to the neighbour that breaks it least.
        """
        best, standing = np.empty(0), (np.inf, np.inf)
        with self._budget.stage("moves", len(self._choices)) as stage:
            while len(branches.value) and stage.iterations < _MOST_MOVES:
                keys = np.fmax(branches.violation, SLACK), -np.nan_to_num(branches.value, nan=-np.inf)
                row = np.lexsort(keys[::-1])[0]
                if not (keys[0][row], keys[1][row] + self._tol * forecast.scales.objective) < standing:
                    break
                best, standing = branches.calendars[row], (keys[0][row], keys[1][row])
                branches = forecast.around(best)
                stage.iterations += 1
        return best

    def _improve(self, best: Solution) -> bool:
        """Solve for the neighbours of the best calendar, most promising first, until one is better."""
        forecast = Forecast(self._choices, best, self._budget)
        for calendar in _ranked(forecast, forecast.around(values_in(self._choices, best).round())):
            self._try(calendar, best)
            if self.best is not best:
                return True
        return False

    def _try(self, calendar: Array, near: Solution | None, thorough: bool = False) -> Solution | None:
        """The certified optimum with this calendar, if one is found."""
        calendar, budget = calendar.astype(float) + 0.0, self._budget
        if (key := calendar.tobytes()) not in self._solved:
            if budget.spent >= self._ceiling and not thorough:
                raise LimitReached("The search for a feasible choice of the whole numbers reached its limit.")
            budget.check()
            budget.spend(_OVERHEAD)
            try:
                with budget.at_most(np.inf if thorough else self._each):
                    self._solved[key] = found = self._fixed(calendar, near, thorough)
            except (NotConverged, Infeasible) as failure:
                self._solved[key] = failure
            else:
                if self.best is None or self._gain(found, self.best) > self._tol:
                    self.best = found
        found_before = self._solved[key]
        return found_before if isinstance(found_before, Solution) else None

    def _fixed(self, calendar: Array, near: Solution | None, thorough: bool) -> Solution:
        chain = Chain(self._choices.model).then(FixedCalendar.of(self._choices, calendar))
        start = chain.start(Start(chain.original, replace(near, duals=None), {})) if near else None
        return chain.answer(self._solve(chain.model, start, thorough))

    def _attains(self, bound: Solution | None) -> bool:
        """Whether the best calendar earns as much as the relaxation."""
        return bound is not None and self.best is not None and self._gain(bound, self.best) <= self._tol

    def _gain(self, one: Solution, other: Solution) -> float:
        return self._sense * (one.objective - other.objective) / (abs(other.objective) or 1)

    def result(self, bound: Solution | None, complete: bool) -> Solution:
        if (best := self.best) is None:
            last = [*self._solved.values()][-1:]
            raise NotConverged(
                "No choice of the whole numbers was found that meets the constraints and can be certified, "
                f"though not all were tried. {f'With the last one: {last[0]}' if last else ''}".strip()
            )
        if bound is not None and self._gain(best, bound) > 2 * self._tol:  # it was only a local optimum
            model, bound = relaxed(self._choices.model), None
            with suppress(OcfishError):
                again = self._solve(model, Start(model, replace(best, duals=None), {}), False)
                bound = again if self._gain(best, again) <= 2 * self._tol else None
        gap = None if bound is None else max(self._gain(bound, best), 0)
        optimality, evidence = (
            "global",
            f"the best of all {self._count:,} allowed choices of the whole numbers",
        )
        if not complete and bound and bound.optimality == "global" and self._attains(bound):
            evidence = f"it earns as much as the relaxation, where {bound.evidence}"
        elif not complete:
            optimality = "stationary" if best.optimality == "stationary" else "local"
            evidence = "the best choice of the whole numbers that an incomplete search found"
            evidence += "" if gap is None else f"; with them relaxed the objective is better by {gap:.2%}"
        others = {
            s.objective
            for s in self._solved.values()
            if isinstance(s, Solution) and self._gain(s, best) < -self._tol
        }
        rivals = tuple(sorted(others, key=lambda objective: -self._sense * objective))
        return replace(
            best,
            optimality=optimality,
            evidence=evidence,
            rivals=rivals,
            bound=None if bound is None else bound.objective,
        )


def _ranked(forecast: Forecast, branches: Branches) -> Array:
    """The calendars that are not seen to break a constraint, best first."""
    worth = forecast.worth(branches)
    order = np.argsort(-worth, kind="stable")
    return branches.calendars[order[np.isfinite(worth[order])]]
