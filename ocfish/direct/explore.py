"""Cheap local solves from many starts, by shooting and the method of multipliers (augmented Lagrangian).

They need no feasible start, and are not certified.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.assemble import Extremal, assemble
from ocfish.conditions.distance import SAME_BASIN, state_distance
from ocfish.conditions.guards import compounded
from ocfish.conditions.hamiltonian import costate_drop
from ocfish.direct.coarse import first_edges
from ocfish.direct.lbfgs import Lbfgs
from ocfish.direct.scaling import Scaling, find_scaling
from ocfish.direct.shooting import Evaluation, Shooting, ShootingStep
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_FEWEST_ITERATIONS = 24
"""Shooting is not begun without the work for so many iterations."""
_MOST_ITERATIONS = 320
"""No run takes more iterations than this."""
_REVIEW = 8
"""The runs are compared after every so many iterations."""
_INSTRUCTIONS_PER_UNIT = 800
"""Of CasADi's virtual machine, in the time of one unit of work."""
_STEP_RATE = 0.7
"""A step's length times the rate of the start's dynamics. A heavy control may triple that and stay stable."""
_SEGMENT_GROWTH, _MOST_SEGMENTS = 30, 16
"""The factor by which one segment may amplify a change of its first state."""
_FIRST_PENALTY = 10.0
"""The augmented Lagrangian starts with a small penalty, which is well conditioned."""
_PENALTY_GROWTH = 4.0
"""The factor on the penalty of a run whose violation falls too slowly."""
_LARGEST_PENALTY = 1e5
"""A run that needs this penalty stops."""
_SETTLED = 0.03
"""The multipliers are updated once the last iterations gained less than this share of the penalty."""
_FEASIBLE, _STATIONARY = 1e-3, 3e-4
"""The scaled violation and projected gradient at which a run has converged."""
_MOST_STRETCH = 4
"""Steps are short enough for a free final time to grow by this factor. More would slow every run."""
_STEP_OVERHEAD = 200
"""What calling a step costs besides its own instructions, counted as instructions."""
_MILD_SEGMENTS = 2
"""Growth that calls for no more segments than this is left to single shooting, which has no gaps to close."""
_MOST_RETREATS = 5
"""How often a start outside the model's domain is moved halfway to a safe one. Little of it is left then."""
_UPDATE_MARGIN = 10
"""Multipliers are updated until the violation is this many times below `_FEASIBLE`."""
_NO_DECREASE = 1e-6
"""A converged run gains less than this share of the gross objective between reviews."""
_ENOUGH_PROGRESS = 0.5
"""The penalty grows if an update leaves more than this share of the violation."""
_USABLE = 100
"""A point within this factor of `_FEASIBLE` is still a useful start for collocation."""


def shoot(
    model: Model,
    tol: float,
    starts: Sequence[Start | None],
    known: Solution | None,
    work: float,
    budget: Budget,
    gradient: float = _STATIONARY,
    scaling: Scaling | None = None,
) -> list[Solution] | None:
    """The distinct points that the starts lead to, other than `known`; None if shooting does not apply.

    It does not with delays, or where the dynamics are too stiff for this much `work`. A run that has not
    converged has an infinite `error_estimate`. `None` stands for the best constant control. A run on which
    no constraint binds goes on to a projected gradient of `gradient`. `scaling` is for a caller
    that has found it already.
    """
    if len(model.lags):
        return None
    from_known = None if known is None else Start(model, known, {})
    # A free final time is scaled by where the starts end, unless an optimum shows better.
    scaling = scaling or find_scaling(model, from_known or (starts[0] if model.free_time else None))
    edges = _edges(model, scaling)
    stretch = min(model.horizon / edges[-1], _MOST_STRETCH) if len(starts) > 1 else 1
    rate = 0 if model.discrete else scaling.rate
    substeps = np.ceil(np.diff(edges) * stretch * rate / _STEP_RATE).clip(1)
    cost = substeps.sum() * step_cost(model)
    if cost * _FEWEST_ITERATIONS * (len(starts) + bool(known)) > work:
        return None
    with budget.stage("shooting", len(starts)) as stage, np.errstate(all="ignore"):
        grid = Shooting(model, edges, substeps.astype(int), scaling.sizes)
        if (segments := _segments(grid, scaling)) > 1:
            scaling = scaling if known else find_scaling(model, None, unstable=True)
            grid = Shooting(model, edges, substeps.astype(int), scaling.sizes, segments)
        runs = _Runs(grid, scaling, [from_known] * bool(known) + list(starts), known, gradient)
        ceiling = budget.spent + work
        while runs.active.any() and stage.iterations < _MOST_ITERATIONS and budget.spent < ceiling:
            rows = np.flatnonzero(runs.active)
            for _ in range(_REVIEW):
                budget.check()
                runs.optimiser.step(rows)
            budget.spend(cost * len(rows), _REVIEW + 1)
            stage.iterations += _REVIEW
            runs.review(rows)
        found = runs.solutions(tol)
        stage.outcome = f"{len(found)} new, on {grid.steps} steps in {grid.segments} segment(s)"
    return found


def step_cost(model: Model) -> float:
    """The work of one step, forward and back."""
    step = model.graph.cached(ShootingStep)
    instructions = step.forward.n_instructions() + step.backward.n_instructions() + _STEP_OVERHEAD
    return instructions / _INSTRUCTIONS_PER_UNIT


def _edges(model: Model, scaling: Scaling) -> Array:
    if model.holds.all() and not model.discrete and not model.free_time and model.graph.autonomous:
        return np.union1d(np.concatenate([[0], model.breaks, [model.horizon]]), [])
    return first_edges(model, scaling)


def _segments(grid: Shooting, scaling: Scaling) -> int:
    """As many as the growth of the costates along the first start calls for. Mild growth needs none."""
    model, edges = grid.model, grid.edges
    u = scaling.best.curves(grid.middles)[:, len(model.states) :][:, : len(model.controls)]
    z = grid.unknowns(u, np.empty(0), edges[-1])  # one segment has no unknown states
    costates = grid.evaluate(z[None], np.zeros((1, grid.constraints)), np.ones(1)).costates[0]
    growth = np.abs(costates * scaling.sizes.states).max() / scaling.sizes.objective
    segments = np.log(max(growth, 1)) / np.log(_SEGMENT_GROWTH) if np.isfinite(growth) else _MOST_SEGMENTS
    segments = int(min(np.ceil(segments), _MOST_SEGMENTS, grid.steps / 2))
    return segments if segments > _MILD_SEGMENTS else 1


class _Runs:
    """One augmented Lagrangian for each start. If an optimum is known, the first run starts from it."""

    def __init__(
        self,
        grid: Shooting,
        scaling: Scaling,
        starts: list[Start | None],
        known: Solution | None,
        gradient: float,
    ) -> None:
        model, nx = grid.model, len(grid.model.states)
        self.grid, self.known, self._gradient = grid, known, gradient
        self.multipliers = np.tile(grid.multipliers(known.duals if known else None), (len(starts), 1))
        self.penalty = np.full(len(starts), _FIRST_PENALTY)
        x, u = scaling.best.curves(grid.times)[:, :nx], scaling.best.curves(grid.middles)[:, nx:]
        safe = grid.unknowns(u[:, : len(model.controls)], x, grid.edges[-1])
        ends = [(s and model.free_time and s.final_time) or grid.edges[-1] for s in starts]
        z = np.array(
            [
                safe if s is None else grid.unknowns(s.controls(grid.middles * end / grid.edges[-1]), x, end)
                for s, end in zip(starts, ends, strict=True)
            ]
        )
        z = np.where(np.isnan(z), safe, z)
        for _ in range(_MOST_RETREATS):
            if not (outside := np.isnan(self._evaluate(z, slice(None)).value)).any():
                break
            z[outside] = (z[outside] + safe) / 2
        self.optimiser = Lbfgs(self._function, z, grid.lower, grid.upper, grid.reach)
        self.active = ~self.optimiser.stuck
        self.distinct, self.converged = self.active.copy(), np.zeros(len(z), dtype=bool)
        self._states = np.zeros((len(z), grid.steps + 1, nx))
        self._last, self._violation = self.optimiser.value.copy(), np.full(len(z), np.inf)

    def _evaluate(self, z: Array, rows: Array | slice) -> Evaluation:
        return self.grid.evaluate(z, self.multipliers[rows], self.penalty[rows])

    def _function(self, z: Array, rows: Array) -> tuple[Array, Array]:
        at = self._evaluate(z, rows)
        return at.value, at.gradient

    def review(self, rows: Array) -> None:
        """Stop the runs that have converged or joined a better one, and update the others' multipliers."""
        optimiser, grid = self.optimiser, self.grid
        z, at = optimiser.z[rows], self._evaluate(optimiser.z[rows], rows)
        slope = np.linalg.norm(z - np.clip(z - at.gradient, grid.lower, grid.upper), axis=1)
        change = np.linalg.norm(at.multipliers - self.multipliers[rows], axis=1) / self.penalty[rows]
        decrease, self._states[rows] = self._last[rows] - at.value, at.x
        # Once a constraint binds, L-BFGS is too slow to finish, and Newton's method takes over.
        binds = at.multipliers.any(axis=1)
        feasible = change < _FEASIBLE / _UPDATE_MARGIN
        stationary = slope < np.where(binds, _STATIONARY, self._gradient)
        self.converged[rows] = feasible & stationary & (decrease < _NO_DECREASE)
        update = ~feasible & ((decrease < _SETTLED * self.penalty[rows] * change**2) | optimiser.stuck[rows])
        self.active[rows] = ~self.converged[rows] & (update | ~optimiser.stuck[rows])
        if (moved := rows[update]).size:
            slow = moved[change[update] > _ENOUGH_PROGRESS * self._violation[moved]]
            self.multipliers[moved], self._violation[moved] = at.multipliers[update], change[update]
            self.penalty[slow] *= _PENALTY_GROWTH
            self.active[slow] &= self.penalty[slow] < _LARGEST_PENALTY
            optimiser.refresh(moved)
        self._last[rows] = optimiser.value[rows]

        weights, value = np.append(grid.weights, 0), optimiser.value
        for i in rows[np.argsort(-value[rows])].tolist():
            better = np.flatnonzero(self.distinct & (value < value[i]))
            apart = state_distance(self._states[i], self._states[better], weights)
            apart += np.abs(optimiser.z[better, -1] / optimiser.z[i, -1] - 1)
            if (apart < SAME_BASIN).any() and not (i == 0 and self.known):
                self.active[i] = self.distinct[i] = False
        if self.known and not self.active[1:].any() and not self.distinct[1:].any():
            self.active[0] = False  # there is nothing left to compare with it

    def solutions(self, tol: float) -> list[Solution]:
        """Objectives are corrected by the grid's error on the known optimum."""
        grid, model, rows = self.grid, self.grid.model, np.flatnonzero(self.distinct)
        if not rows.size:
            return []
        at = self._evaluate(self.optimiser.z[rows], rows)
        objectives, new = -model.sense * grid.sizes.objective * at.value, at.violation < _USABLE * _FEASIBLE
        if self.known and rows[0] == 0:
            same = state_distance(at.x[0], at.x, np.append(grid.weights, 0)) < SAME_BASIN
            # In discrete time the grid makes no error, so a better point nearby is another optimum.
            same[1:] &= not (model.discrete or model.holds.all())
            objectives += self.known.objective - objectives[same][at.value[same].argmin()]
            new &= ~same
        return [
            replace(
                assemble(model, _extremal(grid, at, i, objectives[i]), "shooting", tol),
                error_estimate=_FEASIBLE if self.converged[rows[i]] else np.inf,
            )
            for i in np.flatnonzero(new).tolist()
        ]


def _extremal(grid: Shooting, at: Evaluation, i: int, objective: float) -> Extremal:
    model, edges = grid.model, grid.times * at.end[i] / grid.edges[-1]
    growth = compounded(model.discount, edges)[:, None]
    if model.discrete:
        u, masses = np.vstack([at.u[i], at.u[i, -1:]]), at.prices[2][i].reshape(grid.steps, -1)
        # A limit on states alone was imposed after each step, so its multiplier belongs to the next one.
        mixed, later = np.pad(masses * model.graph.mixed, ((0, 1), (0, 0))), masses * ~model.graph.mixed
        later, costates = np.pad(later, ((1, 0), (0, 0))), at.costates[i]
        if later.any():
            inputs = edges[:, None], at.x[i], u, u[:, :0], model.known(edges), model.p
            costates = costates - model.graph.cached(costate_drop)(*inputs, later)["drop"]
        x, u, costates, densities = (
            a[:, None] for a in (at.x[i], u, costates * growth, (mixed + later) * growth)
        )
        edges = np.arange(grid.steps + 2.0)
    else:
        x, costates = (np.stack([a[:-1], a[1:]], axis=1) for a in (at.x[i], at.costates[i] * growth))
        u, densities = at.u[i, :, None], np.zeros((len(x), 1, len(model.paths)))
    jumps = np.zeros((len(edges), len(model.paths)))
    return Extremal(edges, x, u, costates, densities, jumps, at.prices[0][i], at.prices[1][i], objective)
