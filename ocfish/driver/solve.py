"""The public `solve`: run a method, and return its answer only if the certificate holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ocfish.budget import Budget
from ocfish.conditions.measure import measure
from ocfish.driver.diagnose import check_start, diagnose
from ocfish.driver.infinite_horizon import solve_infinite
from ocfish.driver.long_horizon import solve_in_windows
from ocfish.errors import LimitReached, ModelError, NotConverged, unknown_name
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import real
from ocfish.results.solution import Solution
from ocfish.starts.constant import control_levels
from ocfish.starts.depensation import trap_starts
from ocfish.starts.guess import Guess, Start

_METHODS = ("direct", "sweep", "textbook")
_TIGHTEST, _LOOSEST = 1e-11, 0.1


def solve(
    problem: Problem,
    method: str = "direct",
    tol: float = 1e-6,
    guess: Guess | None = None,
    time_limit: float | None = None,
    *,
    search: str = "auto",
    relaxation: float = 0.5,
    grid: int = 1000,
) -> Solution:
    """Find the optimal policy, with a certificate that has passed.

    `method` is "direct", "sweep", or "textbook" for the sweep with a fixed `relaxation` on `grid` steps.
    `tol` is the relative error of the objective against the optimum of the undiscretised problem.
    `guess` is an earlier solution, or a dict of constants or functions of time by control name.
    `time_limit` is in seconds. Raises `Infeasible`, `NotConverged` or `ModelError` otherwise.
    """
    model = checked(problem, method, tol, time_limit)
    start = None if guess is None else Start.of(model, guess)
    clock = Budget(time_limit)
    run = partial(_certified, _method(method, relaxation, grid), clock)
    check_start(model)
    span = solve_infinite if model.horizon == math.inf else solve_in_windows
    s = span(model, tol, start, run)
    return replace(s, stats=replace(s.stats, trace=tuple(clock.trace)))


def checked(problem: Problem, method: str, tol: float, time_limit: float | None) -> Model:
    """The model, if it and the arguments describe something that can be solved."""
    model = freeze(problem)
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    if not _TIGHTEST <= real(tol, "tol") <= _LOOSEST:
        raise ModelError(f"tol must lie between {_TIGHTEST:g} and {_LOOSEST:g}, not {tol:g}.")
    if time_limit is not None and real(time_limit, "time_limit", finite=False) <= 0:
        raise ModelError(f"time_limit must be a positive number of seconds, not {time_limit:g}.")
    if not len(model.controls):
        raise ModelError(f"Problem {model.name!r} has no control to choose. Declare one, or simulate it.")
    if model.graph.spec.objective is None:
        raise ModelError(f"Problem {model.name!r} has no objective. Call maximize() or minimize().")
    return model


def _method(name: str, relaxation: float, grid: int) -> Callable[..., Solution]:
    # Imported here, so that a run pays only for the method it uses.
    if name == "textbook":
        from ocfish.sweep import solve_textbook

        return partial(solve_textbook, relaxation=relaxation, grid=grid)
    if (relaxation, grid) != (0.5, 1000):
        raise ModelError(f"relaxation and grid belong to method='textbook', not to {name!r}.")
    if name == "sweep":
        from ocfish.sweep import solve_sweep

        return partial(_from_each_side, solve_sweep)
    from ocfish.direct import solve_direct

    return solve_direct


def _from_each_side(
    method: Callable[..., Solution], model: Model, tol: float, start: Start | None, clock: Budget
) -> Solution:
    """With a depensatory stock, also start from light and heavy fishing, and keep the best."""
    found = [method(model, tol, start, clock)]
    if start is None:
        levels = control_levels(model, model.horizon).levels
        for u in trap_starts(model, levels, levels[[0, -1]], levels[len(levels) // 2]):
            guess = Start.of(model, dict(zip(model.controls.names, u.tolist(), strict=True)))
            try:
                found.append(method(model, tol, guess, clock))
            except NotConverged:
                if clock.left <= 0:
                    raise LimitReached(clock.expiry, found[0]) from None
    return max(found, key=lambda solution: model.sense * solution.objective)


def _certified(
    method: Callable[..., Solution], clock: Budget, model: Model, tol: float, start: Start | None
) -> Solution:
    solution = method(model, tol, start, clock)
    certificate = solution.certificate or measure(model, solution).certificate
    solution = replace(solution, certificate=certificate)
    if not certificate.passed:
        failed = ", ".join(f"{r.name} ({r.value:.1e} > {r.threshold:.1e})" for r in certificate.failures)
        raise NotConverged(f"The answer fails its certificate: {failed}. Try the other method.", solution)
    if not solution.error_estimate <= tol:
        raise NotConverged(
            f"The estimated error {solution.error_estimate:.1e} exceeds tol={tol:g}.", solution
        )
    return solution


def _explained(
    run: Callable[..., Solution], method: str, clock: Budget, model: Model, tol: float, start: Start | None
) -> Solution:
    try:
        return run(model, tol, start)
    except LimitReached:
        raise
    except NotConverged as failure:
        # The textbook update fails on sound problems too, so its failure calls for a sturdier witness.
        witness = _method("direct" if method == "direct" else "sweep", 0.5, 1000)
        budget = Budget(max(min(clock.left, 30), 1e-3))
        cause = diagnose(model, failure, partial(_certified, witness, budget))
        raise (cause or failure) from None


def resolve(problem: Problem, anchor: Solution, **options: Any) -> Solution:
    """Solve from `anchor`, the solution of a neighbouring problem. `options` are those of `solve`."""
    return solve(problem, guess=anchor, **options)
