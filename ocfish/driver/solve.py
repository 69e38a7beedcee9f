"""The public `solve`: check the call, optimise over the horizon, and explain a failure."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from ocfish.budget import Budget
from ocfish.driver.formulations import Solver, solve_model
from ocfish.driver.methods import (
    DEFAULT_GRID,
    DEFAULT_RELAXATION,
    NAMES,
    check_optimisation,
    method_named,
)
from ocfish.driver.watchdog import watched
from ocfish.errors import OcfishError, unknown_name
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.results.solution import Solution
from ocfish.starts.guess import Guess, Start

_MANY_STATES = 40
"""With so many states, one call of compiled code can keep Ctrl-C waiting for more than a second."""
_MANY_UNKNOWNS = 50_000
"""So it can with this many steps times states."""
_SEARCHES = ("auto", "local")
_TIGHTEST = 1e-11
"""Rounding in the objective allows no tighter tolerance."""


def solve(
    problem: Problem,
    method: str = "direct",
    tol: float = 1e-6,
    guess: Guess | None = None,
    time_limit: float | None = None,
    *,
    search: str = "auto",
    relaxation: float | str = DEFAULT_RELAXATION,
    grid: int = DEFAULT_GRID,
) -> Solution:
    """Find the optimal policy, with a certificate that has passed.

    Parameters
    ----------
    problem
        The model, with at least one control and an objective.
    method
        "direct" (collocation and IPOPT), "sweep" (Newton's method on Pontryagin's conditions) or "textbook"
        (the classical forward-backward sweep).
    tol
        The relative error of the objective against the optimum of the undiscretised problem.
    guess
        An earlier solution, or a dict of constants or functions of time by name of control, vector or
        decision.
    time_limit
        In seconds. It replaces the default limit on counted work; `math.inf` lifts both.
    search
        "auto" looks for better local optima unless the first is shown to be global. "local" does not, and
        still never returns a saddle point. With a `guess`, "auto" means "local".
    relaxation
        For "textbook": the weight of the new control in each update, or "auto" for a sweep that chooses its
        own step and refines its own grid. Only "auto" converges on singular arcs.
    grid
        For "textbook" with a fixed relaxation: the number of steps.

    Raises
    ------
    Infeasible, NotConverged, ModelError
        With the cause, and with the stages that ran in `.trace`.
    """
    return _solve(problem, guess, guess is None, method, tol, time_limit, search, relaxation, grid)


def resolve(problem: Problem, neighbour: Solution, **options: Any) -> Solution:
    """`solve` from a neighbouring solution, with the search that a separate solve would make."""
    return _solve(problem, neighbour, True, **options)


def _solve(
    problem: Problem,
    guess: Guess | None,
    may_search: bool,
    method: str = "direct",
    tol: float = 1e-6,
    time_limit: float | None = None,
    search: str = "auto",
    relaxation: float | str = DEFAULT_RELAXATION,
    grid: int = DEFAULT_GRID,
) -> Solution:
    budget = Budget(time_limit if time_limit is None else real(time_limit, "time_limit", finite=False))
    model = checked(problem, method, tol, time_limit, search)
    start = None if guess is None else Start.of(model, guess)
    chosen = method_named(method, relaxation, grid)
    # The textbook update fails on sound problems too, so its failure calls for a sturdier witness.
    witness = method_named("direct" if method == "direct" else "sweep")
    work = partial(
        solve_model, Solver(chosen, witness, budget, may_search and search == "auto"), model, tol, start
    )
    steps = model.horizon if model.discrete and model.horizon < math.inf else 0
    slow = len(model.states) >= _MANY_STATES or steps * len(model.states) > _MANY_UNKNOWNS
    try:
        solution = watched(work, budget) if slow or math.isfinite(budget.limit) else work()
    except OcfishError as error:
        error.trace = tuple(budget.trace)
        raise
    return replace(solution, stats=replace(solution.stats, trace=tuple(budget.trace)))


def checked(
    problem: Problem, method: str, tol: float, time_limit: float | None, search: str = "auto"
) -> Model:
    """The model, if it and the arguments describe something that can be solved."""
    model = freeze(problem)
    if method not in NAMES:
        raise unknown_name("method", method, NAMES)
    if search not in _SEARCHES:
        raise unknown_name("search", search, _SEARCHES)
    check_optimisation(model, tol, _TIGHTEST, time_limit)
    return model
