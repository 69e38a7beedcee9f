"""What the grid found, as plain data, and whether it accounts for an answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import States
from ocfish.bellman.rivals import TUBE
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start


@dataclass(frozen=True, eq=False)
class Route:
    """Where one of the grid's policies takes the state, until the discount has faded the rest."""

    times: Array
    states: Array
    end: float
    earned: float
    """Its relaxed objective by simulation, with the sign that makes more better."""

    def distance(self, solution: Solution, grid: States) -> float:
        """The widest gap to a solution, as a share of the grid or of the final time."""
        x = solution.curves(np.minimum(self.times, solution.final_time))[:, 0]
        late = abs(solution.final_time - self.end) / max(solution.final_time, self.end)
        return max(float(np.abs(grid.locate(x) - grid.locate(self.states)).max()), late)


def nearest(routes: Sequence[Route], solution: Solution, grid: States) -> Route | None:
    """The route in whose basin a solution lies, if any: beyond twice the tube it would have been a rival."""
    distances = [route.distance(solution, grid) for route in routes]
    return routes[int(np.argmin(distances))] if min(distances) <= 2 * TUBE else None


@dataclass(frozen=True, eq=False)
class Basins:
    """The basins that come within the grid's error of its optimum."""

    starts: list[Start]
    """A greedy policy for each of them but the incumbent's, best first."""
    covered: tuple[float, float]
    """The range of the state on the grid."""
    value: float
    """The grid's optimum, with the sign of the objective."""
    error: float
    """What is allowed for the absolute error of `value`."""
    complete: bool
    """False if there may be more such basins than were kept."""
    routes: tuple[Route, ...]
    grid: States
    sense: int
    incumbent: Solution
    shortfall: float
    """What polishing may add to what a route earned."""
    quadrature: float
    """The absolute error of what a route earned."""
    breach: float
    """What a route may have gained by breaking a constraint a little, or between the times of the grid."""
    resolved: bool = True
    """False if the model has a peak or a step that the grid passes over. The starts are still of use."""

    def supports(self, best: Solution, polished: Sequence[Solution] = ()) -> bool:
        """Whether the grid accounts for `best` as the global optimum.

        `polished` holds the local optima that `starts` led to. The grid cannot rank basins that nearly
        tie, so each of those must hold one of these, or `best`, or the incumbent. A start that failed, or
        that slid into another basin, leaves its own untried.
        """
        objective = self.sense * best.objective
        if not (self.complete and self.resolved and abs(self.value - best.objective) <= self.error):
            return False
        ceiling = objective + self.quadrature + best.error_estimate * abs(objective)
        known = [best, self.incumbent, *polished]
        if any(self.sense * s.objective - s.error_estimate * abs(s.objective) > ceiling for s in known):
            return False
        tried = [nearest(self.routes, solution, self.grid) for solution in known]
        for route in self.routes:
            if route not in tried:
                highest = ceiling - self.shortfall
            else:
                highest = ceiling + (self.breach if route is tried[0] else 0)
            if not route.earned <= highest:
                return False
        return True
