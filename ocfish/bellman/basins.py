"""The basins of a model with one state that come close to the best, from its value function on a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.greedy import Follower, Trajectory
from ocfish.bellman.grids import MOST_CONTROLS, Controls, States, by_periods
from ocfish.bellman.programme import FEASIBLE, Programme
from ocfish.bellman.rivals import TUBE, close_trajectories
from ocfish.bellman.sizes import Sizes, Unresolved
from ocfish.budget import Budget
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_SAFETY = 3.0
"""The error is measured in one basin, and may be this many times larger in another."""
_LEAST_ERROR, _MOST_ERROR = 1e-4, 0.03
"""Shares of the gross flows in the objective. A smaller error is luck, and a larger one resolves nothing."""
_QUADRATURE = 2e-6
"""The share of those flows by which the objective of a simulated policy may be in error."""
_WIDENINGS = 2


@dataclass(frozen=True, eq=False)
class Route:
    """Where one of the grid's policies takes the state, up to the time at which the discount has faded it."""

    times: Array
    states: Array
    earned: float
    """Its relaxed objective by simulation, with the sign that makes more better."""

    def holds(self, solution: Solution, grid: States) -> bool:
        """Whether a solution keeps to the tube round this route."""
        x = solution.curves(np.minimum(self.times, solution.final_time))[:, 0]
        return bool(np.abs(grid.locate(x) - grid.locate(self.states)).max() <= TUBE)


@dataclass(frozen=True, eq=False)
class Basins:
    starts: list[Start]
    """A greedy policy for each close basin other than the incumbent's, best first."""
    covered: tuple[float, float]
    """The range of the state on the grid."""
    value: float
    """The grid's optimum, with the sign of the objective."""
    error: float
    """What is allowed for the absolute error of `value`."""
    complete: bool
    """Whether every basin within that error is the incumbent's or has a start."""
    sense: int
    routes: tuple[Route, ...]
    grid: States
    quadrature: float
    """The absolute error of what a route earned."""
    relaxed: bool
    """Whether a route may have gained a little by breaking a constraint."""

    def supports(self, best: Solution) -> bool:
        """Whether the grid accounts for `best` as the global optimum.

        `best` is the best of the incumbent and of what every one of `starts` was polished to. Within the
        grid's error only that polishing tells basins apart, so do not ask if any of it failed.
        """
        objective = self.sense * best.objective
        if not (self.complete and abs(self.value - best.objective) <= self.error):
            return False
        slack = self.quadrature + best.error_estimate * abs(objective)
        return all(
            route.earned <= objective + slack
            or (self.relaxed and route.earned <= objective + self.error and route.holds(best, self.grid))
            for route in self.routes
        )


def find_basins(model: Model, incumbent: Solution, budget: Budget) -> Basins | None:
    """The close basins, or None if the method does not apply or the grid does not resolve the model.

    `incumbent` is a certified local optimum of `model`. It gives scales and multipliers, and no policy.
    """
    if not _applies(model, incumbent):
        return None
    with budget.stage("value function") as stage, np.errstate(all="ignore"):
        try:
            sizes = Sizes.of(model, incumbent)
            controls, visited = Controls.of(model, sizes), np.array([sizes.least[0], sizes.most[0]])
            for _ in range(1 + _WIDENINGS):
                states = States.of(model, sizes, controls, visited, 2 if by_periods(model) else 1)
                stage.size = len(states.nodes)
                programme = Programme(model, sizes, controls, states, budget)
                stage.iterations = programme.steps
                found = _search(programme, incumbent)
                if isinstance(found, Basins):
                    stage.outcome = (
                        f"{len(found.routes)}{'' if found.complete else ' or more'} close to the best"
                    )
                    return found
                visited = np.append(visited, found)
            raise Unresolved("the greedy policy leaves every grid that was tried")
        except Unresolved as reason:
            stage.outcome = f"declined: {reason}"
            return None


def _applies(model: Model, incumbent: Solution) -> bool:
    return bool(
        len(model.states) == 1
        and model.states.lower[0] < model.states.upper[0]
        and 1 <= len(model.controls) <= MOST_CONTROLS
        and np.isfinite(model.horizon)
        and not len(model.lags)
        and (model.holds == model.holds[0]).all()
        and not (model.holds.any() and model.free_time)
        and (model.paths.lower < model.paths.upper).all()
        and incumbent.duals is not None
        and len(incumbent.duals.terminals) == len(model.terminals)
    )


def _search(programme: Programme, incumbent: Solution) -> Basins | Array:
    """The basins or, if a policy leaves the core of the grid, the states that a wider one has to hold."""
    model, grid = programme.model, programme.states
    values, follower = programme.solve(), Follower(programme)
    best, objective = follower.follow(values), model.sense * incumbent.objective
    if min(best.promised, best.earned) < FEASIBLE:
        raise Unresolved("no policy on the grid is feasible")
    if (outside := _outside(programme, [best])).size:
        return outside
    # The optimum is at least what any policy earns, and the grid's value and policy both aim at it.
    known = best.promised, best.earned, max(best.earned, objective)
    gross = max(programme.sizes.scales.gross, abs(best.earned))
    error = _SAFETY * (max(known) - min(known) + _step_error(programme, best)) + _LEAST_ERROR * gross
    if not error <= _MOST_ERROR * gross:
        raise Unresolved("the error of the grid is too large")
    found, complete = close_trajectories(follower, values, best, error)
    if (outside := _outside(programme, found)).size:
        return outside

    found.sort(key=lambda trajectory: -trajectory.earned)
    routes, quadrature = [_route(programme, t) for t in found], _QUADRATURE * gross
    relaxed = bool(model.graph.own_paths or len(model.terminals))
    own = next((route for route in routes if route.holds(incumbent, grid)), None)
    if own and own.earned > objective + (error if relaxed else quadrature):
        own = None  # the same states by better controls
    starts = [
        Start.of_steps(model, programme.edges[: len(t.states)], follower.controls.points[list(t.choices)])
        for t, route in zip(found, routes, strict=True)
        if route is not own
    ]
    covered, value = (float(grid.nodes[0]), float(grid.nodes[-1])), model.sense * best.promised
    return Basins(
        starts, covered, value, error, complete, model.sense, tuple(routes), grid, quadrature, relaxed
    )


def _step_error(programme: Programme, trajectory: Trajectory) -> float:
    """What is lost by changing the controls only at grid times.

    Moving a change by a whole step has a cost that the value function shows. That cost is quadratic in the
    shift, and the best time is at most half a step away, so the loss is about an eighth of the costs of a
    step each way. Against a constraint one of the two is a penalty, and the other stands for both.
    """
    if by_periods(programme.model):
        return 0.0
    worth, chosen = trajectory.worth, np.array(trajectory.choices)
    k = np.arange(len(chosen) - 1)
    costs = np.abs(
        [worth[k, chosen[k]] - worth[k, chosen[k + 1]], worth[k + 1, chosen[k + 1]] - worth[k + 1, chosen[k]]]
    )
    blocked = (costs.max(axis=0, initial=0) > -FEASIBLE) | bool(programme.model.graph.own_paths)
    costs = np.where(blocked, costs.min(axis=0), costs)
    return float(costs[costs < -FEASIBLE].sum() / 8)


def _route(programme: Programme, trajectory: Trajectory) -> Route:
    times = programme.edges[: len(trajectory.states)]
    early = programme.telling[: len(times)]
    return Route(times[early], trajectory.states[early], trajectory.earned)


def _outside(programme: Programme, found: list[Trajectory]) -> Array:
    x, (bottom, top) = np.concatenate([_route(programme, t).states for t in found]), programme.states.core
    slack = 1e-9 * (top - bottom)
    return x[(x < bottom - slack) | (x > top + slack)]
