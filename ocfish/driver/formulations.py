"""Solve a model: reduce it, optimise the simplest form, and replay the answer on the model as written.

Two choices of the reductions can be made well only near the optimum: the values that stand in for decisions,
and the kinks to relax. So a model that has such a choice is first solved on trial, and the trial, if it
stalls, supplies the second formulation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ocfish.budget import Budget
from ocfish.driver.calendars import solve_whole_numbers
from ocfish.driver.diagnose import check_start, explained
from ocfish.driver.horizons import solve_over_horizon
from ocfish.driver.jumps import solve_between_jumps
from ocfish.driver.methods import Method
from ocfish.driver.search import optimise
from ocfish.errors import ModelError, NotConverged
from ocfish.model import Model
from ocfish.model.decisions import pins
from ocfish.model.features import Feature
from ocfish.model.whole_numbers import Choices
from ocfish.reductions.chain import Chain
from ocfish.reductions.kinks import Kinks, advice, pressed
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_TRIAL_WORK = 1.5e5
"""About half a second. A method that needs more has probably stalled on a kink, or on bad scales."""


@dataclass(frozen=True)
class Solver:
    """A method, with all that it needs to solve a model of any horizon."""

    method: Method
    witness: Method
    """Solves the auxiliary problems of a diagnosis, and looks beyond jumps."""
    budget: Budget
    wide: bool
    """Whether to search for other optima."""
    diagnose: bool = True
    """Whether to look for the cause of a failure."""

    def solve(self, chain: Chain, tol: float, start: Start | None) -> Solution:
        """The certified optimum in the user's terms. A failure holds its best attempt in those terms too."""
        run = partial(optimise, self.method, self.wide, self.budget)
        # What is wrong with a relaxation need not be wrong with the model.
        if self.diagnose and chain.relaxation is None:
            run = partial(explained, run, partial(optimise, self.witness), self.budget)
        smooth, look = partial(solve_over_horizon, run), self._look if self.wide else None
        try:
            reduced = solve_between_jumps(chain.model, tol, chain.start(start), smooth, look)
        except (NotConverged, _Stalled) as failure:
            failure.solution = failure.solution and chain.back(failure.solution)
            raise
        return chain.answer(reduced)

    def _look(self, model: Model, tol: float, start: Start, wide: bool) -> Solution:
        run = partial(optimise, self.witness, wide, self.budget, strict=True)
        return solve_over_horizon(run, model, tol, start)


class _Formulation(NamedTuple):
    solver: Solver
    chain: Chain
    start: Start | None


def solve_model(solver: Solver, model: Model, tol: float, start: Start | None) -> Solution:
    def solve(real: Model, start: Start | None, thorough: bool) -> Solution:
        return _solve_real(
            solver if thorough else replace(solver, wide=False, diagnose=False), real, tol, start
        )

    if choices := Choices.of(model):
        return solve_whole_numbers(solve, choices, tol, start, solver.budget)
    return solve(model, start, True)


def _solve_real(solver: Solver, model: Model, tol: float, start: Start | None) -> Solution:
    """By the first formulation that succeeds. The work of one that fails is not counted against the next."""
    failures: list[NotConverged | _Stalled] = []
    for formulation in _formulations(solver, model, start, failures):
        chain = formulation.chain
        try:
            with solver.budget.refunded():
                return formulation.solver.solve(chain, tol, formulation.start)
        except (NotConverged, _Stalled) as failure:
            failures.append(failure)
            if chain.relaxation is None and isinstance(failure, NotConverged):
                reported = failure.adding(*advice(chain.model))
        except ModelError:
            if chain.relaxation is None:
                raise
            failures.append(_Stalled(None))  # this method cannot take the relaxation
    raise reported


def _formulations(
    solver: Solver, model: Model, start: Start | None, failures: list[NotConverged | _Stalled]
) -> Iterator[_Formulation]:
    """At most three, of which one gives the model as it was written its full allowance."""
    near = start.solution if start else None
    reduced = partial(Chain.of, model, lags=Feature.DELAYS in solver.method.scope.accepts)
    written = reduced(near, relaxed=())
    check_start(written.model)
    unpinned = near is None and pins(model.graph.spec)
    if unpinned or written.model.graph.cached(Kinks).nodes:
        first = reduced(near)  # the relaxation that solved a neighbour needs no trial
        yield _Formulation(solver if first.relaxation else _on_trial(solver), first, start)

        rough, unfinished = failures[0].solution, first.relaxation or isinstance(failures[0], _Stalled)
        there = reduced(rough or near, relaxed=())
        second = reduced(rough or near, relaxed=pressed(there.model, rough and there.forward(rough)))
        if second.relaxation or (unpinned and unfinished and rough):
            # The attempt gives the added controls their sizes. It is this method's own.
            yield _Formulation(
                solver, second, Start(model, replace(rough, duals=None), {}) if rough else start
            )
        if not unfinished:
            return
    yield _Formulation(solver, written, start)


class _Stalled(Exception):
    """A first solve on trial failed. It is no `NotConverged`, so that nothing tries to recover or explain."""

    def __init__(self, solution: Solution | None) -> None:
        self.solution = solution


def _on_trial(solver: Solver) -> Solver:
    """With a method that gives up early on its first solve."""
    method, passed = solver.method, False

    def solve(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
        nonlocal passed
        if passed:
            return method.solve(model, tol, start, budget)
        try:
            with budget.at_most(_TRIAL_WORK):
                found, passed = method.solve(model, tol, start, budget), True
        except NotConverged as failure:
            if budget.left <= 0:
                raise
            raise _Stalled(failure.solution) from None
        return found

    return replace(solver, method=replace(method, solve=solve))
