"""Between the unknowns and multipliers of a grid, and curves in time."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import Extremal
from ocfish.numerics.polynomials import antiderivative, bernstein, lagrange, lobatto
from ocfish.results.curves import Curves
from ocfish.results.solution import Duals
from ocfish.sweep.layout import Layout
from ocfish.sweep.newton import Sweeper
from ocfish.sweep.outcome import growth
from ocfish.sweep.scheme import DEGREE, STAGES

_MAP_DEFECT = 3e-9
"""In discrete time, putting controls on their bounds may leave this share of a state in its equation. The
certificate allows three times as much."""
_WRONG = 0.02
"""The share of an interval's mass that may have the wrong sign."""


def unknowns_from(layout: Layout, primal: Curves) -> Array:
    """The states and controls of these curves on the grid. Beyond their end they stay as they were."""
    model, nx, unknowns = layout.model, len(layout.model.states), np.zeros(layout.size)
    t = _state_times(layout)
    x = _sample(primal, t)[:, :, :nx]
    if not model.discrete:
        # Across a steep front a polynomial overshoots between its nodes, maybe past a pole of the model.
        nodal = lagrange(lobatto(primal.values.shape[1]), layout.rule.points) @ primal.values[:, :, :nx]
        interval = primal.piece(t.ravel()).reshape(t.shape)
        low, high = nodal.min(axis=1)[interval], nodal.max(axis=1)[interval]
        x = np.maximum(x, np.minimum(low, (low + model.states.lower) / 2))
        x = np.minimum(x, np.maximum(high, (high + model.states.upper) / 2))
    unknowns[layout.local[:, 1:]] = x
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
        found[layout.path_rows] = masses[layout.path_interval, layout.path_of]
    return model.sense * found


def extremal(sweeper: Sweeper, tol: float) -> Extremal:
    """The iterate as curves, in current value and with the user's sign."""
    layout, (unknowns, cost) = sweeper.layout, _snapped(sweeper, min(1e-7, 0.1 * tol))
    # The barrier also leaves a trace of a multiplier on every limit that is far away. With no objective,
    # all multipliers are such traces.
    room = np.minimum(unknowns - layout.lower, layout.upper - unknowns) / sweeper.scales.size
    no_objective = layout.model.graph.running.is_zero() and layout.model.graph.terminal.is_zero()
    kept = sweeper.multipliers * (not no_objective)
    kept[layout.slack_rows[room[layout.slacks] > 1e-3]] = 0
    model, rule, edges = layout.model, layout.rule, layout.edges(sweeper.point.unknowns)
    multipliers, nc, pure = model.sense * kept, len(model.paths), layout.sites.pure
    widths, at = np.diff(edges)[:, None], lobatto(STAGES + 1)
    masses, atoms, change = (model.sense * part for part in path_measures(sweeper, kept, at))

    def times(at: Array) -> Array:
        return (edges[:-1, None] + widths * at)[:, :, None]

    u = unknowns[layout.controls]
    densities = masses * growth(model, times(rule.nodes)) / (widths * rule.weights)[:, :, None]
    atoms, jumps = atoms * growth(model, times(lobatto(2))), np.zeros((len(edges), nc))
    jumps[1:, pure] = atoms[:, 1]
    jumps[1:-1, pure] += atoms[1:, 0]
    objective = 0.0 if no_objective else -model.sense * cost
    prices = multipliers[layout.integrals], multipliers[layout.terminals], objective
    if model.discrete:
        costates = multipliers[layout.states] * growth(model, edges)[:, None]
        densities = np.concatenate([densities, np.zeros((1, 1, nc))]) + jumps[:, None]
        x, u = unknowns[layout.states][:, None], np.concatenate([u, u[-1:]])
        edges = np.append(edges, edges[-1] + 1)
        return Extremal(edges, x, u, costates[:, None], densities, np.zeros((len(edges), nc)), *prices)
    x = lagrange(rule.points[:-1], at) @ unknowns[layout.local[:, :-1]]
    x[:, 0] = unknowns[layout.local[:, 0]]
    # The model may be undefined on a state's bound and beyond, where rounding can take it.
    margin = 1e-13 * sweeper.scales.states
    within = np.clip(x, model.states.lower + margin, model.states.upper - margin)
    x = np.where(np.abs(within - x) < tol * sweeper.scales.states, within, x)
    x[0, 0] = model.x0
    # The adjoint of a collocation rule is most accurate at the mirrored nodes.
    mirrored, own = 1 - rule.nodes[::-1], multipliers[layout.local[:, 1:]]
    own = np.concatenate([lagrange(rule.nodes, mirrored) @ own[:, :-1], own[:, -1:]], axis=1)
    costates = (lagrange(np.append(mirrored, 1), at) @ own + change) * growth(model, times(at))
    points = lobatto(STAGES)
    u = u[:, :1] + bernstein(DEGREE, points) @ (u - u[:, :1])
    u = u + lagrange(rule.nodes, points) @ _along_limits(sweeper, unknowns)
    return Extremal(edges, x, u, costates, lagrange(rule.nodes, lobatto(STAGES)) @ densities, jumps, *prices)


def _along_limits(sweeper: Sweeper, unknowns: Array) -> Array:
    """A change of the controls at the nodes, by which they follow each binding mixed constraint exactly.

    The grid limits only the constraint's projection on the controls' polynomials. The rest is orthogonal to
    them, so taking it up with the controls that are off their bounds hardly moves the states.
    """
    layout, model, sizes = sweeper.layout, sweeper.layout.model, sweeper.scales.controls
    rule, site, nx = layout.rule, layout.sites.node, len(model.states)
    change = np.zeros((*layout.times.shape, len(sizes)))
    steered = np.flatnonzero(layout.sites.steering.any(axis=1))
    if not steered.size:
        return change
    values = layout.evaluate(unknowns)[layout.outputs[0][:, :, site.outputs - len(model.paths) :]]
    jacobian = np.nan_to_num(sweeper.derivatives[0]["jacobian"]).reshape(*layout.times.shape, -1)
    rows, columns = site.jacobian[0] - site.outputs + len(model.paths), site.jacobian[1] - 2 - nx
    u = rule.basis @ unknowns[layout.controls]
    room, near = model.controls.room(u).min(axis=1, keepdims=True), model.paths.room(values).min(axis=1)
    for c in steered.tolist():
        slope, entries = np.zeros_like(change), (rows == c) & (columns >= 0) & (columns < len(sizes))
        slope[:, :, columns[entries]] = jacobian[:, :, entries]
        rest = values[:, :, c] + (slope * change).sum(axis=2)
        rest = rest - rest @ (rule.basis @ rule.fit).T
        direction = slope * np.minimum(room / sizes, 1) ** 2 * sizes**2 * (model.holds == 0)
        length = rest / (direction * slope).sum(axis=2)
        step = np.nan_to_num(-direction * length[:, :, None], posinf=0, neginf=0)
        small = (np.abs(step) <= 0.25 * np.maximum(room, 0)).all(axis=(1, 2))
        binding = near[:, c] < 4 * np.abs(rest).max(axis=1)
        change += step * (small & binding)[:, None, None]
    return change


def _snapped(sweeper: Sweeper, near: float) -> tuple[Array, float]:
    """The unknowns without the gap that the barrier leaves to a bound, and their Lagrangian."""
    layout, point = sweeper.layout, sweeper.point
    if layout.slacks.size:  # the limits as they were before the barrier relaxed them
        point = sweeper.at(np.clip(point.unknowns, layout.lower, layout.upper))
    allowed = _MAP_DEFECT * np.abs(point.unknowns[layout.states]).max(axis=0)
    for within in (near, near / 100):
        unknowns = point.unknowns
        for bound in (layout.lower, layout.upper):
            unknowns = np.where(np.abs(unknowns - bound) < within * sweeper.scales.size, bound, unknowns)
        snapped = sweeper.at(unknowns)
        if not layout.model.discrete or (np.abs(snapped.rows - point.rows)[layout.states] <= allowed).all():
            break
    before, after = (p.cost + float(sweeper.multipliers @ p.rows) for p in (point, snapped))
    if not abs(before - point.cost) < 1e-4 * sweeper.scales.objective:  # the rows are no small defects
        return point.unknowns, point.cost
    # A control under a logarithm or a root can be tiny without resting on its bound.
    harmless = 10 * (sweeper.mu + 1e-15) * len(layout.lower) ** 0.5 * sweeper.scales.objective
    return (unknowns, after) if abs(after - before) <= harmless else (point.unknowns, before)


def _state_times(layout: Layout) -> Array:
    return layout.grid.edges[:-1, None] + layout.widths[:, None] * layout.rule.points[1:]


def _sample(curves: Curves, t: Array) -> Array:
    return curves(np.minimum(t.ravel(), curves.edges[-1])).reshape(*t.shape, -1)


def path_measures(sweeper: Sweeper, multipliers: Array, at: Array) -> tuple[Array, Array, Array]:
    """Masses at the nodes and at both ends of each interval, and what they add to the costates at `at`.

    All are in present value, for a minimum. A limit on Bernstein coefficients gives a density of the
    right order, but mimics a point mass inside an interval with lobes of the wrong sign. There it is replaced
    by the density of one sign that has the same mass and centre.
    """
    layout, rule = sweeper.layout, sweeper.layout.rule
    weights, pure = layout.weights(multipliers), layout.sites.pure
    masses = weights[layout.outputs[0][:, :, layout.sites.node.outputs - len(pure) :]]
    atoms, change = weights[layout.outputs[1]], np.zeros((len(masses), len(at), len(layout.model.states)))
    if layout.model.discrete or not layout.hull_rows.size:
        return masses, atoms, change
    inner = np.zeros((len(masses), DEGREE, pure.sum()))
    inner[:, :, (pure & layout.grid.imposed)[pure]] = multipliers[layout.hull_rows[:, :-1]]
    side, total = np.sign(inner.sum(axis=1)), np.abs(inner).sum(axis=1)
    joined = side * (atoms[:, 1] + np.concatenate([atoms[1:, 0], 0 * atoms[:1, 0]]))
    opened = side * (atoms[:, 0] + np.concatenate([side[:1] * total[:1], atoms[:-1, 1]]))
    least = np.minimum(np.minimum(joined, opened), (side[:, None] * masses[:, :, pure]).min(axis=1))
    wrong = (least < -_WRONG * total)[:, None]
    plain = (DEGREE * rule.weights[:, None] * bernstein(DEGREE - 1, rule.nodes)) @ inner
    more = wrong * (plain - masses[:, :, pure])
    moved = wrong * -(rule.hull[1:-1][:, [0, -1]].T @ inner)
    masses[:, :, pure] += more
    # The costate falls by dc/dx times all the mass between a time and the end of the interval.
    ahead = (rule.weights - antiderivative(rule.nodes, at)) / rule.weights @ more + moved[:, 1:]
    rows, columns = layout.sites.edge.jacobian
    slopes = np.nan_to_num(sweeper.derivatives[1]["jacobian"]).reshape(len(masses), 2, -1).mean(axis=1)
    spatial = columns > 0
    np.add.at(change.T, columns[spatial] - 1, -(ahead[:, :, rows] * slopes[:, None])[:, :, spatial].T)
    return masses, atoms + moved, change
