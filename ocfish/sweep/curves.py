"""Between the unknowns of a grid and curves in time."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import Extremal
from ocfish.results.curves import Curves, lagrange, lobatto
from ocfish.results.solution import Duals
from ocfish.sweep.layout import Layout
from ocfish.sweep.measures import path_measures
from ocfish.sweep.scheme import DEGREE, STAGES, bernstein
from ocfish.sweep.sweeper import Sweeper


def unknowns_from(layout: Layout, primal: Curves) -> Array:
    """The states and controls of these curves on the grid. Beyond their end they stay as they were."""
    model, nx, unknowns = layout.model, len(layout.model.states), np.zeros(layout.size)
    unknowns[layout.local[:, 1:]] = _sample(primal, _state_times(layout))[:, :, :nx]
    unknowns[layout.states[0]] = model.x0
    at_nodes = _sample(primal, layout.times)[:, :, nx : nx + len(model.controls)]
    unknowns[layout.controls] = layout.rule.fit @ at_nodes
    return unknowns


def multipliers_from(layout: Layout, duals: Duals | None) -> Array:
    """The multipliers of the rows, in present value and for a minimum."""
    model, found = layout.model, np.zeros(layout.height)
    if duals is None:
        return found
    t, nx, nc = _state_times(layout), len(model.states), len(model.paths)
    at = _sample(duals.curves, t) * np.exp(-model.discount * t)[:, :, None]
    found[layout.local[:, 1:]] = at[:, :, :nx]
    found[layout.states[0]] = duals.curves.values[0, 0, :nx]
    if (len(duals.integrals), len(duals.terminals)) == (len(layout.integrals), len(layout.terminals)):
        found[layout.integrals], found[layout.terminals] = duals.integrals, duals.terminals
    if nc and len(duals.paths) == nc:
        masses = at[:, :, -nc:].mean(axis=1) * layout.widths[:, None] / layout.controls.shape[1]
        found[layout.path_rows] = masses[layout.path_piece, layout.path_of]
    return model.sense * found


def extremal(sweeper: Sweeper, tol: float) -> Extremal:
    """The iterate as curves, in current value and with the user's sign."""
    layout, (unknowns, cost) = sweeper.layout, _snapped(sweeper, min(1e-7, 0.1 * tol))
    # The barrier also leaves a trace of a multiplier on every limit that is far away. With no objective,
    # all multipliers are such traces.
    room = np.minimum(unknowns - layout.lower, layout.upper - unknowns) / sweeper.scales.size
    aimless = layout.model.graph.running.is_zero() and layout.model.graph.terminal.is_zero()
    kept = sweeper.multipliers * (not aimless)
    kept[layout.slack_rows[room[layout.slacks] > 1e-3]] = 0
    model, rule, edges = layout.model, layout.rule, layout.edges(sweeper.point.unknowns)
    multipliers, nc, pure = model.sense * kept, len(model.paths), layout.sites.pure
    widths, at = np.diff(edges)[:, None], lobatto(STAGES + 1)
    masses, atoms, change = (model.sense * part for part in path_measures(sweeper, kept, at))

    def growth(at: Array) -> Array:
        return np.exp(np.minimum(model.discount * (edges[:-1, None] + widths * at), 700))[:, :, None]

    u = unknowns[layout.controls]
    densities = masses * growth(rule.nodes) / (widths * rule.weights)[:, :, None]
    atoms, jumps = atoms * growth(np.array([0.0, 1.0])), np.zeros((len(edges), nc))
    jumps[1:, pure] = atoms[:, 1]
    jumps[1:-1, pure] += atoms[1:, 0]
    prices = (
        multipliers[layout.integrals],
        multipliers[layout.terminals],
        0.0 if aimless else -model.sense * cost,
    )
    if model.discrete:
        costates = multipliers[layout.states] * np.exp(np.minimum(model.discount * edges, 700))[:, None]
        densities = np.concatenate([densities, np.zeros((1, 1, nc))]) + jumps[:, None]
        x, u = unknowns[layout.states][:, None], np.concatenate([u, u[-1:]])
        edges = np.append(edges, edges[-1] + 1)
        return Extremal(edges, x, u, costates[:, None], densities, np.zeros((len(edges), nc)), *prices)
    x = lagrange(rule.points[:-1], at) @ unknowns[layout.local[:, :-1]]
    x[:, 0] = unknowns[layout.local[:, 0]]
    # The model may be undefined on a state's bound and beyond, where rounding can take it.
    hair = 1e-13 * sweeper.scales.states
    within = np.clip(x, model.states.lower + hair, model.states.upper - hair)
    x = np.where(np.abs(within - x) < tol * sweeper.scales.states, within, x)
    x[0, 0] = model.x0
    costates = (lagrange(rule.points[1:], at) @ multipliers[layout.local[:, 1:]] + change) * growth(at)
    u = u[:, :1] + bernstein(DEGREE, lobatto(DEGREE + 1)) @ (u - u[:, :1])
    return Extremal(edges, x, u, costates, lagrange(rule.nodes, lobatto(STAGES)) @ densities, jumps, *prices)


def _snapped(sweeper: Sweeper, near: float) -> tuple[Array, float]:
    """The unknowns without the hair's breadth that the barrier leaves to a bound, and their Lagrangian."""
    layout, point = sweeper.layout, sweeper.point
    unknowns = point.unknowns
    for bound in (layout.lower, layout.upper):
        unknowns = np.where(np.abs(unknowns - bound) < near * sweeper.scales.size, bound, unknowns)
    before, after = (p.cost + float(sweeper.multipliers @ p.rows) for p in (point, sweeper.at(unknowns)))
    if (
        not abs(before - point.cost) < 1e-4 * sweeper.scales.objective
    ):  # not converged: the rows are no small defects
        return point.unknowns, point.cost
    # A control under a logarithm or a root can be tiny without resting on its bound.
    harmless = (
        abs(after - before) <= 10 * (sweeper.mu + 1e-15) * len(layout.lower) ** 0.5 * sweeper.scales.objective
    )
    return (unknowns, after) if harmless else (point.unknowns, before)


def _state_times(layout: Layout) -> Array:
    return layout.grid.edges[:-1, None] + layout.widths[:, None] * layout.rule.points[1:]


def _sample(curves: Curves, t: Array) -> Array:
    return curves(np.minimum(t.ravel(), curves.edges[-1])).reshape(*t.shape, -1)
