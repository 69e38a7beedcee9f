"""Read the arcs of each control off a solution whose grid knows nothing of them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import ZERO_CURVATURE
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.scales import Scales, scales_of
from ocfish.model import Graph, Model
from ocfish.model.graph import depends
from ocfish.numerics.polynomials import derivative, lagrange, lobatto
from ocfish.results.records import Arc
from ocfish.results.solution import Solution

LOWER, FREE, UPPER = -1, 0, 1
_BOUNDARY = 2
"""The mode of a free control that a constraint holds."""
_PRICED = 1e-4
"""A multiplier worth less than this share of the gross objective may be only the trace of a barrier."""
_NEAR_PER_SLOPE, _LEAST_NEAR, _MOST_NEAR = 1e-2, 1e-7, 1e-4
"""A control is on a bound within this times its scaled switching function, kept between these limits."""
_MOST_SLACK = 1e-2
"""A limit binds only with less scaled slack than this, which a barrier leaves on a free one."""
_LEAST_MULTIPLIER = 1e-6
"""It also needs a larger scaled multiplier than this, which a barrier gives a free one."""
_CONTACT = 1e-6
"""A first interval with less slack than this starts on its limit, although it shows no multiplier."""
_LEAST_MASS = 1e-4
"""A scaled point mass above this can mark an end of a boundary arc; a smaller one may be the barrier's."""
_RECOGNISABLE = 3
"""A free arc of so many intervals has an inner value, by which the jumps at its ends can be placed."""
_HIGHEST_ORDER = 8
"""A control that needs more derivatives to appear counts as absent. It bounds the work on large models."""


@dataclass(frozen=True, eq=False)
class ActiveSets:
    """What holds in the middle of each interval."""

    edges: Array
    controls: Array
    modes: Array
    """LOWER, FREE or UPPER for each control."""
    active: Array
    """LOWER, FREE or UPPER for each path constraint."""
    linear: Array
    """For each control, whether the Hamiltonian lacks the curvature to single out a value."""
    defect: Array
    """How far the states miss their equation over each interval, relative to their size."""
    scales: Scales


def read(model: Model, solution: Solution) -> ActiveSets:
    """A limit binds where the distance to it is small beside its multiplier, both in current value."""
    duals, nx = solution.duals, len(model.states)
    assert duals is not None
    path = Path(model, solution.curves, duals.curves, duals.integrals, solution.final_time)
    edges = solution.curves.edges[: -1 if model.discrete else None]
    with np.errstate(all="ignore"):
        scales = scales_of(path, solution.objective)
        t = edges[:-1] if model.discrete else (edges[:-1] + edges[1:]) / 2
        inputs = path.inputs(t, np.arange(len(t)))
        at, u = path.evaluate(inputs), inputs.u
        H_u = model.sense * at["gradient"][:, nx:] / scales.switching
        minus_H_uu = -model.sense * at["curvature"] * scales.controls / scales.switching
        near = np.clip(_NEAR_PER_SLOPE * np.abs(H_u), _LEAST_NEAR, _MOST_NEAR) * scales.controls
        modes = np.where(u - model.controls.lower <= near, LOWER, FREE)
        modes = np.where(model.controls.upper - u <= near, UPPER, modes)
        points = lobatto(solution.curves.values.shape[1])
        at_middle = (lagrange(points, np.array([0.5])) @ derivative(points))[0]
        rise = at_middle @ solution.curves.values[: len(t), :, :nx]
        defect = (np.abs(rise - np.diff(edges)[:, None] * at["dynamics"]) / scales.states).max(axis=1)
        multiplier = model.sense * inputs.density * scales.paths * scales.time / scales.value
        values = at["paths"]
        if model.discrete:  # a limit on the states holds the control of the step before
            last = model.graph.values(*path.inputs(edges[-1:], np.array([len(t)])).primal)["paths"]
            density = model.sense * duals.curves.values[1:, 0, nx + len(model.controls) :]
            values = np.where(model.graph.mixed, values, np.concatenate([values[1:], last]))
            multiplier = np.where(model.graph.mixed, multiplier, density * scales.paths / scales.value)
        slack = model.paths.room(values) / scales.paths
        # A limit that costs anything is judged by its own largest multiplier, however small that is.
        present = np.diff(edges) * np.exp(-model.discount * t)
        cost = np.abs(multiplier).T @ present * scales.value / scales.time
        largest = np.where(cost > _PRICED * scales.gross, np.abs(multiplier).max(axis=0, initial=0), 1)
        multiplier = multiplier / np.minimum(largest, 1)
        size = np.abs(multiplier)
        binds = (slack < np.minimum(_MOST_SLACK, size)) & (size > _LEAST_MULTIPLIER)
        active = binds * np.sign(multiplier)
        if len(t) > 1 and not model.discrete:  # at time 0 the initial costate absorbs the multiplier
            active[0] = np.where((slack[0] < _CONTACT) & ~binds[0], active[1], active[0])
        # A limit that the control reaches through two integrations can bind with masses at its ends alone.
        masses = model.sense * duals.jumps[1 : len(t) + 1] * scales.paths / scales.value
        masses = masses + multiplier * np.diff(edges)[:, None] / scales.time
        for c in np.flatnonzero(np.abs(masses).max(axis=0) > _LEAST_MASS).tolist():
            if not model.discrete and model.graph.cached(constraint_orders)[c].min() > 1:
                for first, final in pairwise(np.flatnonzero(np.abs(masses[:, c]) > _LEAST_MASS).tolist()):
                    if slack[first + 1 : final + 1, c].max() < _MOST_SLACK:
                        active[first + 1 : final + 1, c] = np.sign(masses[first, c])
        active = np.where(model.paths.lower == model.paths.upper, UPPER, active)
    linear = ~(minus_H_uu > ZERO_CURVATURE).any(axis=0)
    return ActiveSets(edges, u, modes, active.astype(int), linear, defect, scales)


def read_arcs(
    model: Model, solution: Solution, sets: ActiveSets | None = None
) -> tuple[tuple[Arc, ...], ...]:
    """The arcs of each control. A switch inside an interval is placed by the control's mean there."""
    sets = sets or read(model, solution)
    boundary = holders(model, sets.modes, sets.active) >= 0
    found = []
    for j in range(len(model.controls)):
        modes, times = runs(sets.modes[:, j] + _BOUNDARY * boundary[:, j], sets.edges)
        if sets.linear[j] and not model.discrete and not model.holds[j]:
            modes, times = locate_jumps(modes, times, sets, j, model)
        kinds = [kind(mode, bool(sets.linear[j] and not model.holds[j])) for mode in modes]
        found.append(tuple(Arc(k, a, b) for k, (a, b) in zip(kinds, pairwise(times), strict=True)))
    return tuple(found)


def kind(mode: int, linear: bool) -> str:
    """The name of an arc."""
    free = "singular" if linear else "interior"
    return {LOWER: "lower", UPPER: "upper", _BOUNDARY: "boundary"}.get(mode, free)


def side_of(arc: Arc) -> int:
    """The bound that an arc lies on, or FREE."""
    return {"lower": LOWER, "upper": UPPER}.get(arc.kind, FREE)


def runs(labels: Array, edges: Array) -> tuple[list[int], list[float]]:
    """The label of each run of equal labels, and the edges between runs with both ends."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    return labels[starts].tolist(), [*edges[starts].tolist(), float(edges[-1])]


def locate_jumps(
    modes: list[int], times: list[float], sets: ActiveSets, j: int, model: Model
) -> tuple[list[int], list[float]]:
    """Place each jump of a control inside the interval that straddles it. A run that only does so goes."""
    distinct = np.append(True, (np.diff(sets.controls[:, j]) != 0) | (sets.modes[1:, j] != FREE))
    distinct |= np.isin(sets.edges[:-1], times)  # intervals that share one free value count as one
    edges, u = np.append(sets.edges[:-1][distinct], sets.edges[-1]), sets.controls[distinct, j]
    level: dict[int | None, float] = {LOWER: model.controls.lower[j], UPPER: model.controls.upper[j]}
    index = np.searchsorted(edges, times).tolist()
    kept: list[int] = []
    ends = [times[0]]

    def jump(interval: int, before: float, after: float) -> float:
        share = np.clip((u[interval] - after) / (before - after), 0, 1) if before != after else 0.5
        return float(edges[interval] + share * (edges[interval + 1] - edges[interval]))

    for i, mode in enumerate(modes):
        first, stop = index[i], index[i + 1]
        before, after = modes[i - 1] if i else None, modes[i + 1] if i + 1 < len(modes) else None
        end = times[i + 1]
        if mode == FREE and stop - first == 1 and before is not None and after not in (None, before):
            ends[-1] = jump(first, level.get(before, u[first - 1]), level.get(after, u[stop]))
            continue
        if mode not in level and stop - first >= _RECOGNISABLE:
            if before in level and kept and kept[-1] == before and ends[-1] == times[i]:
                ends[-1] = jump(first, level[before], u[first + 1])
            if after in level:
                end = jump(stop - 1, u[stop - 2], level[after])
        kept.append(mode)
        ends.append(end)
    return kept, ends


def holders(model: Model, modes: Array, active: Array) -> Array:
    """For each row and control, the active path constraint that fixes the control, or -1.

    Each constraint takes one free control, the one that reaches it through the fewest integrations.
    """
    found = np.full(modes.shape, -1)
    if not active.any():
        return found
    order = model.graph.cached(constraint_orders)
    free = (modes == FREE) & (model.holds == 0)
    for c in np.argsort(np.isfinite(order).sum(axis=1), kind="stable").tolist():
        choice = np.where(free & (active[:, [c]] != FREE), order[c], np.inf)
        rows = np.flatnonzero(np.isfinite(choice).any(axis=1))
        taken = choice[rows].argmin(axis=1)
        found[rows, taken], free[rows, taken] = c, False
    return found


def constraint_orders(graph: Graph) -> Array:
    """How often each path constraint must be differentiated before each control appears in it."""
    spec, nx = graph.spec, graph.x.numel()
    names = [v.name for v in (*spec.states, *spec.controls)]
    links = depends(ca.vertcat(graph.dynamics, graph.paths), graph.variables)
    for j, delay in enumerate(spec.delays):
        links[:, names.index(delay.source)] |= links[:, len(names) + j]
    links = links[:, : len(names)]
    reached, order = links[nx:], np.full((len(links) - nx, graph.u.numel()), np.inf)
    for step in range(min(nx, _HIGHEST_ORDER) + 1):
        order[reached[:, nx:] & np.isinf(order)] = step
        reached = reached[:, :nx].astype(float) @ links[:nx] > 0
    return order
