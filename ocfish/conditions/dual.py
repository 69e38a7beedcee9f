"""Do the costates and multipliers obey the adjoint equation, transversality and complementarity?"""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import constraint_orders
from ocfish.conditions.guards import compounded
from ocfish.conditions.hamiltonian import costate_drop
from ocfish.conditions.primal import Constraints
from ocfish.conditions.sample import Check, Sample
from ocfish.results.records import Condition

_DISCRETE_FLOOR, _CONTINUOUS_FLOOR = 1e-6, 0.03
"""The least size of a costate, as a share of the usual. A map has no discretisation error to allow for."""
_TIME_STEP = 1e-7
"""Of the difference quotient in time, over the horizon: near the root of the machine precision."""
_TERMS_FLOOR = 1e-2
"""The share of the usual flow that is added to the size of d(objective)/dT, whose terms may all vanish."""


def adjoint(sample: Sample, constraints: Constraints, infinite: bool) -> list[Check]:
    """costate' = discount * costate - dH/dx; in discrete time, costate = dH/dx."""
    model, at, nx = sample.model, sample.at, len(sample.model.states)
    # Each costate is judged by its own size, unless it is too small a part of the whole to be resolved.
    own = (np.abs(at["costate"]) / sample.scales.growth[sample.piece, None, None]).max(axis=(0, 1))
    floor = _DISCRETE_FLOOR if model.discrete else _CONTINUOUS_FLOOR
    unit = 1 / np.maximum(own, floor * sample.scales.value / sample.scales.states)
    drop = _drops(sample, constraints.jumps)
    if model.discrete:
        costates = sample.duals.curves.values[:, 0, :nx]
        defects, inner = costates[:-1] - at["gradient"][:, 0, :nx], np.zeros(len(sample.t))
        last = costates[-1]
    else:
        costates = at["costate"]
        slope = model.discount * costates - at["gradient"][:, :, :nx]
        errors = costates[:, :1] + sample.width[:, None, None] * (sample.rule.integrate @ slope) - costates
        if sample.stiff:
            errors = sample.filtered(errors, adjoint=True)
        defects, inner = errors[:, -1].copy(), (np.abs(errors) * unit).max(axis=(1, 2))
        defects[:-1] += costates[:-1, -1] + drop[:-1] - costates[1:, 0]
        last = costates[-1, -1]
    seen, tol = sample.visibility, sample.second_order_tol
    checks = [sample.drift(Condition.ADJOINT_EQUATION, defects * unit * seen[:, None], inner * seen, tol)]
    if infinite:
        return checks

    growth = compounded(model.discount, sample.path.end)
    slopes = np.append(1, -growth * sample.duals.terminals) @ constraints.slopes
    miss = float((np.abs(last + drop[-1] - slopes[:nx]) * unit).max())
    checks.append(Check(Condition.TRANSVERSALITY, miss * seen[-1], tol))
    if model.free_time:
        checks.append(_final_time(sample, constraints, float(slopes[nx])))
    return checks


def _drops(sample: Sample, jumps: Array) -> Array:
    """jump . dc/dx at the end of each cell."""
    found = np.zeros(sample.at["x"][:, 0].shape)
    if (cells := np.flatnonzero(jumps.any(axis=1))).size:
        inputs = sample.path.inputs(sample.edges[cells + 1], sample.piece[cells] + sample.model.discrete)
        drop, masses = sample.model.graph.cached(costate_drop), jumps[cells]
        if not sample.model.discrete and not sample.model.graph.autonomous:
            # A limit can begin at an edge, and then its mass belongs to the side where it is nearer.
            following = np.minimum(cells + 1, len(found) - 1)
            room = sample.model.paths.room(sample.at["paths"])
            later = (room[following, 0] < room[cells, -1]) & (following > cells)[:, None]
            after = sample.inputs.at(following * sample.t.shape[1]).primal
            found[cells], masses = drop(*after, masses * later)["drop"], masses * ~later
        found[cells] += drop(*inputs.primal, masses)["drop"]
    return found


def _final_time(sample: Sample, constraints: Constraints, slope: float) -> Check:
    """d(objective)/dT vanishes, or pushes T against the end of its range."""
    model, end = sample.model, sample.path.end
    at = {name: a[-1, -1] for name, a in sample.at.items()}
    flows = np.concatenate([at["running"], at["costate"] * at["dynamics"], -at["price"] * at["integrands"]])
    terms = np.append(flows, [slope, -model.discount * constraints.payoff])
    if constraints.jumps[-1].any():  # a limit that moves with time
        inputs, step = sample.inputs.at([-1]), _TIME_STEP * end
        earlier = model.graph.values(*inputs._replace(t=inputs.t - step).primal)["paths"][0]
        terms = np.append(terms, -constraints.jumps[-1] @ (at["paths"] - earlier) / step)
    dJ_dT = model.sense * terms.sum()
    room = (model.horizon - end if dJ_dT > 0 else end - model.shortest) / end
    size = np.abs(terms).sum() + _TERMS_FLOOR * sample.scales.value / sample.scales.time
    residual, room = abs(dJ_dT) / size, max(room, 0)
    # T could move to the end of its range, or about as far as it takes the slope to vanish.
    loss = abs(dJ_dT) * np.exp(-model.discount * end) * min(room * end, residual * sample.scales.time)
    value = float(np.minimum(residual, room))
    return Check(Condition.FINAL_TIME, value, sample.second_order_tol, loss=loss / sample.scales.objective)


def complementarity(sample: Sample, constraints: Constraints) -> list[Check]:
    """A multiplier is zero off its limit, and on it has the sign of a limit that costs something."""
    scales, sense = sample.scales, sample.model.sense
    paths = constraints.paths
    masses = constraints.masses
    whole = (constraints.integrals, constraints.terminals)
    if not (paths.excess.size or any(s.excess.size for s in whole)):
        return []
    shares = np.abs(paths.priced_excess).sum(axis=(1, 2)) + np.abs(masses.priced_excess).sum(axis=1)
    shares += sum(np.abs(s.priced_excess).sum() for s in whole) / len(shares)
    density = sense * paths.side * sample.at["density"] * paths.scale
    atoms = sense * masses.side * constraints.jumps * masses.scale
    length = np.minimum(sample.width, scales.time)[:, None]
    wrong = length * (sample.rule.weights @ np.maximum(-density, 0)) + np.maximum(-atoms, 0)
    if not sample.model.discrete and wrong.any():
        # Where the control acts through two integrations, shifting mass within a cell hardly matters, and
        # a tiny error in a junction time does that. So there only the net mass of a cell and its ends counts.
        indirect = sample.model.graph.cached(constraint_orders).min(axis=1, initial=np.inf) > 1
        net = length * (sample.rule.weights @ density) + atoms + np.vstack([0 * atoms[:1], atoms[:-1]])
        wrong = np.where(indirect, np.maximum(-net, 0), wrong)
    wrong = wrong.sum(axis=1) * sample.visibility / scales.value
    signs = sample.drift(Condition.MULTIPLIER_SIGNS, wrong[:, None], 0 * wrong, sample.second_order_tol)
    others = sum((np.maximum(-sense * s.side * s.weight, 0) * s.scale).sum() for s in whole) / scales.gross
    return [
        sample.total(Condition.COMPLEMENTARY_SLACKNESS, shares / scales.objective, sample.first_order_tol),
        signs._replace(value=signs.value + float(others)),
    ]
