"""The three methods behind one interface."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from ocfish.budget import Budget
from ocfish.errors import LimitReached, ModelError, NotConverged
from ocfish.model import Model
from ocfish.model.expressions import real
from ocfish.model.features import Feature, Scope
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

NAMES = ("direct", "sweep", "textbook")
DEFAULT_RELAXATION = 0.5
"""The textbook sweep takes the plain mean of the old and the new control."""
DEFAULT_GRID = 1000
"""It has so many equal steps, as in the textbooks."""
_LOOSEST = 0.1
"""Beyond this tolerance the checks could tell nothing apart."""
_COARSE_ERROR = 1e-3
"""What the objective on a first grid is taken to be good to."""

_OF_ALL = {Feature.INTEGRALS, Feature.TERMINALS}
_ON_ADAPTED_GRIDS = {
    *_OF_ALL,
    Feature.DECISIONS,
    Feature.HELD_CONTROLS,
    Feature.PERIODS,
    Feature.BROKEN_SERIES,
}
"""These need an edge of the grid wherever the model changes."""
_BY_COLLOCATION = {*_ON_ADAPTED_GRIDS, Feature.DELAYS, Feature.PATHS, Feature.FREE_TIME}
_DIRECT = Scope("The direct method", {*_BY_COLLOCATION, Feature.FREE_TIME_AND_BREAKS})
_SWEEP = Scope("The sweep", _BY_COLLOCATION)
_TEXTBOOK = Scope("The textbook sweep", _ON_ADAPTED_GRIDS, "Use method='sweep'.")

Solver = Callable[[Model, float, Start | None, Budget], Solution]
Shooter = Callable[[Model, float, Sequence[Start], Solution | None, float, Budget], list[Solution] | None]


@dataclass(frozen=True)
class Method:
    scope: Scope
    solve: Solver
    """From one start to an answer that has passed the first-order checks."""
    coarse_solve: Solver | None = None
    """A rough optimum only. A method without it does not search from many starts."""
    shoot: Shooter | None = None
    """Many starts at once, where that applies."""

    def explore(
        self,
        model: Model,
        tol: float,
        starts: Sequence[Start],
        known: Solution | None,
        work: float,
        budget: Budget,
    ) -> tuple[int, list[Solution]]:
        """How many of the starts this much work reaches, and the rough local optima that they lead to."""
        if self.shoot and (shot := self.shoot(model, tol, starts, known, work, budget)) is not None:
            return len(starts), shot
        tried, found = 0, []
        with suppress(LimitReached), budget.at_most(work):
            for start in starts if self.coarse_solve else ():
                assert self.coarse_solve
                try:
                    found.append(
                        replace(self.coarse_solve(model, tol, start, budget), error_estimate=_COARSE_ERROR)
                    )
                except LimitReached:
                    raise
                except NotConverged:
                    pass
                tried += 1
        return tried, found


def method_named(name: str, relaxation: float | str = DEFAULT_RELAXATION, grid: int = DEFAULT_GRID) -> Method:
    # Imported here, so that a run pays only for the method it uses.
    if name == "textbook" and isinstance(relaxation, str) and relaxation == "auto":
        from ocfish.sweep import coarse_solve_textbook, solve_textbook

        if grid != DEFAULT_GRID:
            raise ModelError("relaxation='auto' refines its own grid. Leave out grid, or fix the relaxation.")
        return Method(_TEXTBOOK, partial(solve_textbook, relaxation="auto"), coarse_solve_textbook)
    if name == "textbook":
        from ocfish.sweep import solve_textbook

        return Method(_TEXTBOOK, partial(solve_textbook, relaxation=relaxation, grid=grid))
    if (relaxation, grid) != (DEFAULT_RELAXATION, DEFAULT_GRID):
        raise ModelError(f"relaxation and grid belong to method='textbook', not to {name!r}.")
    if name == "sweep":
        from ocfish.sweep import coarse_solve, solve_sweep

        return Method(_SWEEP, solve_sweep, coarse_solve)
    from ocfish.direct import shoot, solve_coarsely, solve_direct

    return Method(_DIRECT, solve_direct, solve_coarsely, shoot)


def check_optimisation(model: Model, tol: float, tightest: float, time_limit: float | None) -> None:
    """`tightest` is the least tolerance that rounding allows the method."""
    if not tightest <= real(tol, "tol") <= _LOOSEST:
        raise ModelError(f"tol must lie between {tightest:g} and {_LOOSEST:g}, not {tol:g}.")
    if time_limit is not None and real(time_limit, "time_limit", finite=False) <= 0:
        raise ModelError(f"time_limit must be a positive number of seconds, not {time_limit:g}.")
    if not len(model.controls):
        raise ModelError(f"Problem {model.name!r} has no control to choose. Declare one, or simulate it.")
    if model.graph.spec.objective is None:
        raise ModelError(f"Problem {model.name!r} has no objective. Call maximize() or minimize().")
