"""The basins of a model with one state that come close to the best, from its value function on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import MOST_CONTROLS, Controls, Sizes, States, Unresolved, by_periods
from ocfish.bellman.programme import FEASIBLE, MOST_WORK, Programme
from ocfish.bellman.resolution import resolves
from ocfish.bellman.trajectories import TUBE, Follower, Trajectory, close_trajectories
from ocfish.budget import Budget, OpenStage
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_SAFETY = 3.0
"""The error is measured in one basin, and may be this many times larger in another."""
_LEAST_ERROR = 3e-4
"""The least error allowed for, as a share of the gross flows in the objective. A smaller one is luck."""
_MOST_ERROR = 0.03
"""A grid that errs by more than this share of those flows resolves nothing."""
_QUADRATURE = 2e-6
"""The share of those flows by which the objective of a simulated policy may be in error."""
_ROUGH = 0.01
"""Above this share of those flows in error, a finer grid costs less than false rivals do."""
_FINER = 3
"""The cells of that grid are this many times narrower."""
_MOST_GRIDS = 4
"""Enough to widen twice and refine once."""


@dataclass(frozen=True, eq=False)
class Route:
    """Where one of the grid's policies takes the state, until the discount has faded the rest."""

    times: Array
    states: Array
    end: float
    earned: float
    """Its relaxed objective by simulation, with the sign that makes more better."""


def _nearest(routes: Sequence[Route], solution: Solution, grid: States) -> Route | None:
    """The route in whose basin a solution lies, if any: beyond twice the tube it would have been a rival."""

    def widest_gap(route: Route) -> float:
        """As a share of the grid or of the final time."""
        x = solution.curves(np.minimum(route.times, solution.final_time))[:, 0]
        late = abs(solution.final_time - route.end) / max(solution.final_time, route.end)
        return max(float(np.abs(grid.locate(x) - grid.locate(route.states)).max()), late)

    route = min(routes, key=widest_gap)
    return route if widest_gap(route) <= 2 * TUBE else None


@dataclass(frozen=True, eq=False)
class Basins:
    """The basins that come within the grid's error of its optimum."""

    starts: list[Start]
    """A greedy policy for each of them but the incumbent's, best first."""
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
    quadrature: float
    """The absolute error of what a route earned."""
    breach: float
    """What a route may have gained by breaking a constraint a little, or between the times of the grid."""
    resolved: bool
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
        tried = [_nearest(self.routes, solution, self.grid) for solution in known]
        for route in self.routes:
            if route not in tried:
                highest = ceiling - self.error / 2  # polishing may add that much to what it earned
            else:
                highest = ceiling + (self.breach if route is tried[0] else 0)
            if not route.earned <= highest:
                return False
        return True


def find_basins(model: Model, incumbent: Solution, budget: Budget) -> Basins | None:
    """The close basins, or None if the method does not apply or the grid does not resolve the model.

    `incumbent` is a certified local optimum of `model`. It gives scales and multipliers, and no policy.
    """
    if not _applies(model, incumbent):
        return None
    with budget.stage("value function") as stage, np.errstate(all="ignore"):
        try:
            basins = _on_a_fitting_grid(model, incumbent, budget, stage)
        except Unresolved as reason:
            stage.outcome = f"declined: {reason}"
            return None
        stage.outcome = f"{len(basins.routes)}{'' if basins.complete else ' or more'} close to the best"
        if not basins.resolved:
            stage.outcome += ", but the model has a feature narrower than the grid"
        return basins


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


def _on_a_fitting_grid(model: Model, incumbent: Solution, budget: Budget, stage: OpenStage) -> Basins:
    """Widen the grid while a policy leaves its core, and refine it once if interpolation errs too much."""
    sizes = Sizes.of(model, incumbent)
    controls, visited = Controls.of(model, sizes), np.array([sizes.least[0], sizes.most[0]])
    refinement, work = 2 if by_periods(model) else 1, 0.0
    for _ in range(_MOST_GRIDS):
        states = States.of(model, controls, visited, refinement)
        programme = Programme(model, sizes, controls, states, budget, work)
        stage.size, stage.iterations = len(states.nodes), programme.steps
        values, follower = programme.solve(), Follower(programme)
        found = [best := follower.follow(values)]
        if min(best.promised, best.earned) < FEASIBLE:
            raise Unresolved("no policy on the grid is feasible")
        if not _outside(programme, found).size:
            gross = max(sizes.scales.gross, abs(best.earned))
            rough = _SAFETY * abs(best.promised - best.earned) > _ROUGH * gross
            if rough and refinement < _FINER and programme.work < MOST_WORK / (4 * _FINER):
                refinement, work = refinement * _FINER, programme.work
                continue
            error = _error(programme, best, model.sense * incumbent.objective, gross)
            found, complete = close_trajectories(follower, values, best, error)
            if not _outside(programme, found).size:
                return _basins(follower, incumbent, found, complete, error, gross)
        visited, work = np.append(visited, _outside(programme, found)), programme.work
    raise Unresolved("the greedy policy leaves every grid that was tried")


def _error(programme: Programme, best: Trajectory, objective: float, gross: float) -> float:
    """The optimum is at least what any policy earns, and the grid's value and its policy both aim at it."""
    known = best.promised, best.earned, max(best.earned, objective)
    error = _SAFETY * (max(known) - min(known)) + _step_error(programme, best) + _LEAST_ERROR * gross
    if not error <= _MOST_ERROR * gross:
        raise Unresolved("the error of the grid is too large")
    return error


def _basins(
    follower: Follower,
    incumbent: Solution,
    found: list[Trajectory],
    complete: bool,
    error: float,
    gross: float,
) -> Basins:
    programme, value = follower.programme, found[0].promised
    model, grid = programme.model, programme.states
    objective = model.sense * incumbent.objective
    found = sorted(found, key=lambda trajectory: -trajectory.earned)
    routes = tuple(_route(programme, t) for t in found)
    own = _nearest(routes, incumbent, grid)
    if own and own.earned > objective + _QUADRATURE * gross:
        own = None  # much the same states, by better controls
    return Basins(
        starts=[_start(follower, t) for t, route in zip(found, routes, strict=True) if route is not own],
        value=model.sense * value,
        error=error,
        complete=complete,
        routes=routes,
        grid=grid,
        sense=model.sense,
        incumbent=incumbent,
        quadrature=_QUADRATURE * gross,
        breach=_LEAST_ERROR * gross if _may_gain_by_a_breach(model) else 0.0,
        resolved=resolves(programme),
    )


def _may_gain_by_a_breach(model: Model) -> bool:
    """With a control for each period, a route that beats the optimum at its prices shows a duality gap."""
    if by_periods(model) and (len(model.terminals) or len(model.integrals)):
        return False
    return bool(model.graph.own_paths or len(model.terminals))


def _start(follower: Follower, trajectory: Trajectory) -> Start:
    programme, controls = follower.programme, follower.controls.points[list(trajectory.choices)]
    return Start.of_steps(programme.model, programme.edges[: len(trajectory.states)], controls)


def _step_error(programme: Programme, trajectory: Trajectory) -> float:
    """What is lost by changing the controls only at grid times.

    Moving a change by a whole step has a cost that the value function shows. That cost is quadratic in the
    shift, and the best time is at most half a step away, so the loss is about an eighth of the costs of a
    step each way. Against a constraint one of the two is a penalty, and the other stands for both.
    A change at a break of the model is where it belongs.
    """
    if by_periods(programme.model):
        return 0.0
    worth, chosen = trajectory.worth, np.array(trajectory.choices)
    k = np.flatnonzero(~np.isin(programme.edges[1 : len(chosen)], programme.model.breaks))
    costs = np.abs(
        [worth[k, chosen[k]] - worth[k, chosen[k + 1]], worth[k + 1, chosen[k + 1]] - worth[k + 1, chosen[k]]]
    )
    blocked = (costs.max(axis=0, initial=0) > -FEASIBLE) | bool(programme.model.graph.own_paths)
    costs = np.where(blocked, costs.min(axis=0), costs)
    return float(costs[costs < -FEASIBLE].sum() / 8)


def _route(programme: Programme, trajectory: Trajectory) -> Route:
    times = programme.edges[: len(trajectory.states)]
    early = programme.telling[: len(times)]
    return Route(times[early], trajectory.states[early], float(times[-1]), trajectory.earned)


def _outside(programme: Programme, found: list[Trajectory]) -> Array:
    x, (bottom, top) = np.concatenate([_route(programme, t).states for t in found]), programme.states.core
    slack = 1e-9 * (top - bottom)
    return x[(x < bottom - slack) | (x > top + slack)]
