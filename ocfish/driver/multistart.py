"""Look for other local optima, from seeded random starts."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ocfish.arrays import Array
from ocfish.driver.solve import checked, solve
from ocfish.errors import Infeasible, ModelError, NotConverged, Unsupported
from ocfish.limits import Clock
from ocfish.model import Problem
from ocfish.results.solution import Solution
from ocfish.starts.constant import control_levels

_MOST_STARTS = 10_000
"""Every start is a whole solve, so a larger number is taken for a mistake."""
_INFINITE_SPAN = 3
"""In units of 1/discount: the part of an infinite horizon where starts vary, with 95% of its weight."""
_SPREAD = 0.2
"""A start strays from its level by about this share of the range."""
_PIECES = 4
"""It does so anew on each of so many intervals."""
_SAME_OPTIMUM = 3
"""In units of tol. Two answers for one optimum differ by up to 2, and this leaves a margin."""


def multistart(
    problem: Problem,
    starts: int = 8,
    seed: int = 0,
    method: str = "direct",
    tol: float = 1e-6,
    time_limit: float | None = None,
) -> list[Solution]:
    """The verified local optima found from the default start and `starts` others, best first.

    Unlike the search of `solve`, this takes every start to a certified optimum. Those whose objectives agree
    within `tol` count as one.

    Parameters
    ----------
    problem, method, tol
        As for `solve`.
    starts
        How many. They run from the least to the most of each control, with random steps over time.
    seed
        Of those steps.
    time_limit
        In seconds. When it is reached, the optima found so far are returned.
    """
    model, clock = checked(problem, method, tol, time_limit), Clock(time_limit)
    if not isinstance(starts, int) or not 1 <= starts <= _MOST_STARTS:
        raise ModelError(f"starts must be a whole number from 1 to {_MOST_STARTS:,}, not {starts!r}.")
    end = model.horizon if model.horizon < math.inf else _INFINITE_SPAN / (model.discount or 1)
    levels, rng = control_levels(model, end).levels, np.random.default_rng(seed)
    guesses: list[dict[str, Callable[[float], float]] | None] = [None]
    for i in range(starts):
        # Stratified, so that few starts already hold both a light and a heavy policy.
        shares = (i + rng.random() * (i > 0)) / starts + rng.normal(
            0, _SPREAD, (len(model.controls), _PIECES)
        ) * (0 < i < starts - 1)
        values = [
            np.interp(s, np.linspace(0, 1, len(levels)), c) for s, c in zip(shares, levels.T, strict=True)
        ]
        cuts = np.sort(rng.random(_PIECES - 1)) * end
        guesses.append({n: _steps(cuts, v) for n, v in zip(model.controls.names, values, strict=True)})

    found: list[Solution] = []
    failure: Exception = NotConverged(clock.expiry)
    for i, guess in enumerate(guesses):
        if clock.left <= 0:
            break
        clock.report(f"start {i + 1} of {len(guesses)}")
        try:
            solution = solve(problem, method, tol, guess, None if time_limit is None else clock.left)
        except (NotConverged, Infeasible, Unsupported) as error:
            failure = error if i == 0 else failure
            continue
        if not any(math.isclose(solution.objective, s.objective, rel_tol=_SAME_OPTIMUM * tol) for s in found):
            found.append(solution)
    if not found:
        raise failure
    return sorted(found, key=lambda solution: -model.sense * solution.objective)


def _steps(cuts: Array, values: Array) -> Callable[[float], float]:
    return lambda t: float(values[np.searchsorted(cuts, t)])
