"""Does the trajectory obey the dynamics and the constraints, and earn the objective it claims?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.sample import MOST_INFEASIBLE, Check, Sample
from ocfish.conditions.scales import Ends
from ocfish.model.frozen import Bounds
from ocfish.results.records import Condition

_PASSES = 4
"""Of Picard's iteration. What is left after them is still counted, as `slack`."""
_PICARD_SHARE = 0.01
"""Picard's iteration stops once it moves the states by less than this share of the dynamics' threshold."""
_DYNAMICS_POWER = 0.75
"""The dynamics' threshold is tol to this power. The objective's check sees the defects' first order."""
_INTEGRAND_FLOOR = 1e-3
"""The share of an integrand's usual size that is added to its scale, for a period in which it vanishes."""
_EXACT = 1e-10
"""The threshold for the initial state and the horizon, which only rounding may change."""
_MAP_THRESHOLD = 1e-8
"""The threshold for the dynamics in discrete time, where only the solver's tolerance leaves a defect."""
_LOOSEST_STEP_LIMIT = 1e-7
"""The most by which a constraint may be broken in discrete time, where no mesh is to blame."""
_LOOSEST_PATH_LIMIT = 1e-4
"""The same for a path constraint in continuous time, which a state can break between the points of a mesh."""
_HELD_THRESHOLD = 1e-9
"""The threshold for the variation of a held control, which only rounding may cause."""


@dataclass(frozen=True, eq=False)
class Reintegration:
    """The model integrated again under the solution's control, cell by cell.

    Each cell restarts from the solution's state, since one long pass would diverge on unstable dynamics.
    """

    at: dict[str, Array]
    x: Array
    slack: Array
    """What the integrated states still miss of their equation, at each point."""
    gaps: Array
    """The integrated state at the end of each cell, less the solution's at the start of the next."""
    errors: Array
    """How far the solution's states are from the true ones, at each point."""
    defects: Array
    """That error at the end of each cell, with the gap to the next."""

    @classmethod
    def of(cls, sample: Sample) -> Reintegration:
        at, x, rule, width = sample.at, sample.at["x"], sample.rule, sample.width[:, None, None]
        following = np.concatenate([x[1:, 0], sample.path.primal.values[-1:, -1, : x.shape[2]]])
        if sample.model.discrete:
            gaps = at["dynamics"][:, 0] - following
            return cls(at, x, np.zeros_like(x), gaps, np.zeros_like(x), gaps)
        start, slope = x[:, :1], rule.differentiate @ x / width
        if sample.stiff:
            errors = sample.filtered(start + width * (rule.integrate @ at["dynamics"]) - x)
            gaps = x[:, -1] - following
            return cls(at, x, at["dynamics"] - slope, gaps, errors, gaps + errors[:, -1])
        enough, previous = _PICARD_SHARE * sample.solution.tol**_DYNAMICS_POWER * sample.scales.states, slope
        for _ in range(_PASSES):  # Picard's iteration for Gauss collocation
            slope = at["dynamics"]
            moved = start + width * (rule.integrate @ slope)
            if at is not sample.at and (np.abs(moved - x) < enough).all():
                slope = previous
                break
            x, previous = moved, slope
            found = sample.model.graph.values(*sample.inputs._replace(x=x.reshape(-1, x.shape[2])).primal)
            if not np.isfinite(found["dynamics"]).all():  # rounding took a state out of the model's domain
                at, x = sample.at, sample.at["x"]
                slope = rule.differentiate @ x / width
                break
            at = {name: a.reshape(*sample.t.shape, a.shape[1]) for name, a in found.items()}
        slack, gaps = at["dynamics"] - slope, x[:, -1] - following
        return cls(at, x, slack, gaps, x - sample.at["x"], gaps + width[:, 0] * (rule.weights @ slack))


@dataclass(frozen=True, eq=False)
class ConstraintValues:
    """Values of constraints against their nearest limit, with their multipliers in present value."""

    excess: Array
    """The value less the nearest limit."""
    side: Array
    """+1 if that limit is the upper one, -1 if the lower, 0 for an equation."""
    violation: Array
    scale: Array
    weight: Array

    @classmethod
    def of(cls, values: Array, limits: Bounds, scale: Array, weight: Array) -> ConstraintValues:
        above, below = values - limits.upper, limits.lower - values
        excess = np.where(above > below, above, -below)
        side = np.where(limits.lower == limits.upper, 0, np.where(above > below, 1, -1))
        violation = np.maximum(np.maximum(above, below), 0) / scale
        return cls(np.where(np.isinf(excess), scale, excess), side, violation, scale, weight)

    @property
    def priced_excess(self) -> Array:
        return self.weight * self.excess


@dataclass(frozen=True, eq=False)
class Constraints:
    integrals: ConstraintValues
    terminals: ConstraintValues
    paths: ConstraintValues
    """At each point."""
    masses: ConstraintValues
    """Path constraints at the end of each cell, where their multipliers may have point masses."""
    jumps: Array
    """Those masses in current value."""
    payoff: float
    slopes: Array
    """Of the terminal payoff and constraints, in the states and then the time."""

    @classmethod
    def of(cls, sample: Sample, reintegrated: Reintegration) -> Constraints:
        model, duals, scales, path = sample.model, sample.duals, sample.scales, sample.path
        flows, weights = reintegrated.at["integrands"], sample.rule.weights
        size = by_period(sample, weights @ np.abs(flows) + _INTEGRAND_FLOOR * scales.integrands)
        totals = by_period(sample, weights @ flows)
        integrals = ConstraintValues.of(totals, model.integrals, size, duals.integrals)

        last = path.inputs(np.array([path.end]), np.array([len(path.primal.values) - 1]))
        ends = model.graph.cached(Ends).batch(last.t, last.x, last.k, model.p)
        payoff, levels = float(ends["value"][0, 0]), ends["value"][0, 1:]
        terminals = ConstraintValues.of(levels, model.terminals, scales.terminals, duals.terminals)

        weight = sample.present[:, :, None] * sample.at["density"]
        paths = ConstraintValues.of(reintegrated.at["paths"], model.paths, scales.paths, weight)
        jumps = np.zeros((len(sample.width), len(model.paths)))
        if model.discrete:
            values = np.concatenate([sample.at["paths"][1:, 0], model.graph.values(*last.primal)["paths"]])
            values[-1] = np.where(model.graph.mixed, sample.at["paths"][-1, 0], values[-1])
            jumps[-1] = np.where(model.graph.mixed, 0, last.density[0])
        else:
            # A limit can step at an edge, and then binds on the side where it is nearer.
            values = sample.at["paths"][:, -1]
            after = sample.at["paths"][np.minimum(np.arange(1, len(jumps) + 1), len(jumps) - 1), 0]
            slack = [model.paths.room(v) for v in (values, after)]
            values = np.vstack([np.where(slack[1] < slack[0], after, values)[:-1], values[-1:]])
            jumps[np.searchsorted(sample.edges, path.primal.edges[1:]) - 1] = duals.jumps[1:]
        weight = np.exp(-model.discount * sample.edges[1:, None]) * jumps
        masses = ConstraintValues.of(values, model.paths, scales.paths, weight)
        slopes = ends["slope"][0].reshape(-1, len(model.states) + 1)
        return cls(integrals, terminals, paths, masses, jumps, payoff, slopes)

    def restoration(self, sample: Sample) -> Array:
        """What it would cost to undo each cell's violations, at the multipliers of the intervals around it.

        A multiplier that sits beside the violation, not on it, leaves no trace in complementary slackness.
        """
        worst = np.maximum(-sample.least_room[0], 0) * sample.scales.paths
        if sample.model.discrete or not worst.any():
            return np.zeros(len(worst))
        masses = np.abs(self.paths.weight.sum(axis=1)) + np.abs(self.masses.weight)
        first = np.flatnonzero(np.diff(sample.piece, prepend=-1))
        by_piece = np.pad(np.maximum.reduceat(worst, first), ((1, 1), (0, 0)))
        nearby = np.maximum(np.maximum(by_piece[:-2], by_piece[2:]), by_piece[1:-1])
        return (masses * nearby[np.searchsorted(sample.piece[first], sample.piece)]).sum(axis=1) / 2


def by_period(sample: Sample, rates: Array) -> Array:
    """The integral over each period of each integral constraint, from its mean rate in each cell."""
    rows = sample.model.integrals.rows(sample.edges[:-1] + sample.width / 2).ravel()
    return np.bincount(rows, (sample.width[:, None] * rates).ravel(), len(sample.model.integrals))


def feasibility(sample: Sample, reintegrated: Reintegration, constraints: Constraints) -> list[Check]:
    model, scales, x = sample.model, sample.scales, sample.at["x"]
    defects, inner = reintegrated.defects, (np.abs(reintegrated.errors) / scales.states).max(axis=(1, 2))
    nx, end = len(model.states), sample.path.end
    stored = sample.path.primal.values[:, :, nx : nx + len(model.controls)]
    outside = ConstraintValues.of(stored, model.controls, scales.controls, np.zeros(1)).violation
    start = float((np.abs(x[0, 0] - model.x0) / scales.states).max())
    enough = _MAP_THRESHOLD if model.discrete else sample.solution.tol**_DYNAMICS_POWER
    checks = [
        Check(Condition.INITIAL_STATE, start, _EXACT),
        Check(Condition.HORIZON, max(model.shortest - end, end - model.horizon, 0) / end, _EXACT),
        sample.drift(Condition.DYNAMICS, defects / scales.states, inner, enough),
        sample.worst(Condition.CONTROL_BOUNDS, outside[sample.piece], sample.second_order_tol),
    ]
    if model.holds.any():
        checks.append(sample.worst(Condition.HELD_CONTROLS, _variation(sample), _HELD_THRESHOLD))
    allowed = min(sample.first_order_tol, _LOOSEST_STEP_LIMIT if model.discrete else MOST_INFEASIBLE)
    for name, standing in (
        (Condition.INTEGRAL_CONSTRAINTS, constraints.integrals),
        (Condition.TERMINAL_CONSTRAINTS, constraints.terminals),
    ):
        if standing.excess.size:
            checks.append(Check(name, float(standing.violation.max()), allowed))
    if len(model.paths):
        worst = np.maximum(-sample.least_room[0], constraints.masses.violation) * sample.visibility[:, None]
        checks.append(sample.worst(Condition.PATH_CONSTRAINTS, worst, min(allowed, _LOOSEST_PATH_LIMIT)))
    return [check._replace(threshold=min(check.threshold, MOST_INFEASIBLE)) for check in checks]


def reintegrated_objective(sample: Sample, reintegrated: Reintegration, constraints: Constraints) -> float:
    """The objective by re-integration, with each small defect valued at its multiplier.

    That makes it the Lagrangian, which differs from the value of a nearby feasible policy at second order.
    """
    model, at = sample.model, sample.at
    flow = reintegrated.at["running"][:, :, 0] + (at["costate"] * reintegrated.slack).sum(axis=2)
    flow += (at["advanced"] * (reintegrated.x - at["x"])).sum(axis=2)
    factor = np.exp(-model.discount * (sample.edges[:-1] if model.discrete else sample.edges[1:]))
    restarts = factor @ (at["costate"][:, -1] * reintegrated.gaps).sum(axis=1)
    limits = (constraints.integrals, constraints.terminals, constraints.paths, constraints.masses)
    final = np.exp(-model.discount * sample.path.end) * constraints.payoff
    priced = sum(s.priced_excess.sum() for s in limits)
    return float((sample.present * flow).sum() + restarts + final - priced)


def _variation(sample: Sample) -> Array:
    """How far each held control strays from its value at the start of the period."""
    u, found = sample.at["u"], np.zeros(sample.at["u"].shape)
    for j in np.flatnonzero(sample.model.holds).tolist():
        period = np.searchsorted(sample.model.periods(j), sample.edges[:-1] + sample.width / 2)
        found[:, :, j] = np.abs(u[:, :, j] - u[np.searchsorted(period, period), :1, j])
    return found / sample.scales.controls
