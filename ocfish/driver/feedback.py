"""The optimal feedback policy of a model with few states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocfish.bellman.policies.answer import Answer, looser
from ocfish.bellman.policies.continuous import solve_continuous
from ocfish.bellman.policies.discrete import solve_discrete
from ocfish.bellman.policies.domain import first_domain
from ocfish.bellman.policies.features import check_features
from ocfish.bellman.policies.transition_model import TransitionModel
from ocfish.budget import Budget
from ocfish.driver.methods import check_optimisation
from ocfish.errors import LimitReached, ModelError, OcfishError
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.names import place
from ocfish.reductions.lags import ShiftStates
from ocfish.results.describe import describe
from ocfish.results.policy import Policy
from ocfish.results.records import Stats

_TIGHTEST = 1e-10
"""Rounding in each maximum, summed over the steps, allows no tighter tolerance."""
_WORK = 2.5e7
"""The default allowance of counted work: about two minutes."""


def feedback(
    problem: Problem,
    tol: float = 1e-6,
    *,
    cover: Mapping[str, tuple[float, float]] | None = None,
    time_limit: float | None = None,
) -> Policy:
    """The globally optimal controls as functions of the states, and their value, by dynamic programming.

    Parameters
    ----------
    problem
        The model, with or without noise: up to three states in discrete time, and one in continuous time.
    tol
        The relative error of the value, from the grid, the range and the quadrature together.
    cover
        `(low, high)` by the name of a state, for the policy to cover besides the range that it chooses.
    time_limit
        In seconds. It replaces the default limit on counted work; `math.inf` lifts both.

    Raises
    ------
    ModelError, NotConverged
        With the cause, and with the stages that ran in `.trace`.
    """
    model = freeze(problem, noisy=True)
    check_optimisation(model, tol := real(tol, "tol"), _TIGHTEST, time_limit)
    budget = Budget(time_limit, _WORK)
    if shifted := ShiftStates.of(model):
        model = shifted.model
    check_features(model)
    try:
        with np.errstate(all="ignore"):
            process = TransitionModel(model)
            solve = solve_discrete if model.discrete else solve_continuous
            answer = solve(process, first_domain(process, _ranges(model, cover)), tol, budget)
    except LimitReached as error:
        reached = f" The estimated error was then {budget.errors[-1]:.1e}. " if budget.errors else " "
        advice = looser(budget.errors[-1]) if budget.errors else ""
        stopped = LimitReached(f"{error}{reached}{advice or 'Give a longer time_limit.'}", limit=error.limit)
        stopped.trace = tuple(budget.trace)
        raise stopped from None
    except OcfishError as error:
        error.trace = tuple(budget.trace)
        raise
    return _policy(model, answer, tol, budget)


def _ranges(model: Model, cover: Any) -> dict[int, tuple[float, float]]:
    if not isinstance(cover, Mapping | None):
        raise ModelError(f"cover must be a dict by state, such as {{'x': (0.1, 5)}}, not {cover!r}.")
    found: dict[int, tuple[float, float]] = {}
    for name, ends in (cover or {}).items():
        where = place(name, model.states.names, "state in cover:")
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ModelError(f"cover of state {name!r} must be (low, high), not {ends!r}.")
        low, high = (real(end, f"Each end in cover of state {name!r}") for end in ends)
        if low > high:
            raise ModelError(f"cover of state {name!r} must be (low, high), not ({low:g}, {high:g}).")
        names = [model.states.names[i] for i in np.ravel(where)]
        for i, state in enumerate(model.graph.spec.states):
            if state.name in names or state.owner in names:
                found[i] = (low, high)
    return found


def _policy(model: Model, answer: Answer, tol: float, budget: Budget) -> Policy:
    lower, upper = zip(*(span.covered for span in answer.domain), strict=True)
    value = answer.snapshots[0].value
    return Policy(
        problem=describe(model),
        initial=tuple(model.x0.tolist()),
        objective=float(value(model.x0[None])[0, 0]),
        error_estimate=float(sum(answer.errors.values())),
        tol=tol,
        error_parts=tuple((name, float(e)) for name, e in {**answer.errors, **answer.other_errors}.items()),
        lower=tuple(map(float, lower)),
        upper=tuple(map(float, upper)),
        usual=tuple(
            (max(a, low), min(b, high)) for (a, b), low, high in zip(answer.usual, lower, upper, strict=True)
        ),
        snapshots=tuple(answer.snapshots),
        stats=Stats(grids=len(budget.trace), nodes=len(value.values), trace=tuple(budget.trace)),
    )
