"""Refine a fixed mesh until the certificate passes. This needs no arc structure, so it suits any policy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt
from ocfish.direct.coarse import constrained_lag, required
from ocfish.direct.ipopt import WARM
from ocfish.direct.mesh import STAGES, Mesh, periodic, with_points
from ocfish.direct.path_rows import PathKinds
from ocfish.direct.runner import Runner
from ocfish.direct.subdivision import fixed_mesh_parts
from ocfish.direct.switch_correction import Switch, outside, sliver_edges, switches, with_slivers
from ocfish.errors import LimitReached, NotConverged
from ocfish.model import Model
from ocfish.numerics.grids import carried, distance, distinct, subdivide
from ocfish.numerics.progress import Progress
from ocfish.results.records import Condition

_MOST_INTERVALS = 20_000
"""Refinement may add this many intervals."""
_PROGRESS = 0.7
"""A mesh makes progress if it leaves less than this share of the worst residual."""
_PATIENCE = 4
"""Refinement has stalled after this many meshes in a row without progress."""
_FUTILE_GROWTH = 12
"""It has also stalled once the mesh has grown by this factor without such progress."""
_NEAR = 1e-3
"""A path constraint with less room than this, relative to its size, may bind on the next mesh."""
_PRICED = 1e-5
"""Unless its multiplier is worth less than this share of the objective, as where a stock decays to 0."""
_LINEAR_STAGES = 3
"""The stages under constant controls, which follow a linear one to fourth order in the objective."""
_MIXED_STAGES = 5
"""Two more stages than coefficients keep a parabola from ringing on a singular arc."""
_BOUNDARY_ORDER = 3
"""To keep to a limit, a linear control needs the three coefficients of a parabola."""
_ROUGH_PROGRESS = _PROGRESS**4
"""While the error exceeds 1, one mesh must make the progress of four."""
_BROKEN = 0.1
"""A violation above this share of the tolerance is isolated, well before it would fail the certificate."""
_AIMED_VIOLATION = 0.03
"""The share of the tolerance that the short interval should leave, safely below `_BROKEN`."""
_AT_END = 1e-9
"""A worst point this near an end of its cell, as a share of the cell, is at that end."""
_SHORTEST_INTERVAL = 1e-7
"""As a share of the cell. A shorter interval would make the program ill-conditioned."""
_SAME_EDGE = 1e-8
"""A step that arrives this near an edge, as a share of the horizon, needs no edge of its own."""
_JUNCTION_PARTS = 12
"""The violation beside a junction falls only in proportion to its interval, so that is cut into many."""
_AIMED_DEFECT, _MOST_PARTS = 3e-3, 4
"""Before the order is raised, intervals are cut towards this defect, but into no more parts than this."""


def refine(runner: Runner, current: Attempt) -> Attempt:
    """An accepted attempt. Raises `NotConverged` when finer meshes stop helping."""
    model, base = runner.model, current.mesh.edges
    cap, progress = len(base) + _MOST_INTERVALS, Progress()
    corrected = len(model.lags) and not model.discrete and not constrained_lag(model)
    while True:
        runner.budget.errors.append(current.measured.error)
        end = current.mesh.edges[-1]
        current.hints = np.union1d(current.hints, current.leaps.times)
        fixed = np.empty(0) if model.discrete else required(model, end)
        found = switches(model, current, fixed) if corrected else []
        if current.accepted and (current.mesh.slivers or not found):
            return current
        rough = not current.measured.error < 1
        share = _ROUGH_PROGRESS if rough else _PROGRESS
        progress.record(current.worst_ratio, len(base), share, excused=current.times_travelling)
        if progress.stalled(1 if model.discrete or rough else _PATIENCE, _FUTILE_GROWTH):
            raise NotConverged(
                f"The direct method stalled, since finer meshes do not help: {current.faults}."
            )
        if model.discrete:  # there is nothing to cut, but a solution shows better sizes than the start did
            mesh = current.mesh
        else:
            base = base * end / base[-1]
            # While the switches move, the residuals measure their error and not that of the mesh.
            if not current.times_travelling:
                base = with_points(base, _new_edges(current, found))
            if len(base) > cap:
                raise LimitReached(f"The mesh reached its size limit of {cap:,} pieces.")
            mesh = _next_mesh(current, base, fixed, found)
        if (following := runner.after("refinement", current, mesh, WARM)) is None:
            raise NotConverged(f"IPOPT found no solution on a finer mesh ({runner.status}).")
        following.confirm(current)
        current = following


def _new_edges(current: Attempt, found: list[Switch]) -> Array:
    """The edges of the intervals that are cut, with the cuts."""
    mesh = current.mesh
    labels = np.column_stack([current.reading.modes, current.reading.active])
    changes = (labels[1:] != labels[:-1]).any(axis=1)
    switching = np.append(changes, False) | np.append(False, changes)
    if mesh.stages < min(_scheme(current, mesh.edges).stages, _MIXED_STAGES - 1) and not found:
        # The residuals of a scheme of low order say little about those of the next.
        counts = np.clip(np.ceil(np.cbrt(current.reading.defect / _AIMED_DEFECT)), 1, _MOST_PARTS).astype(int)
        counts = np.maximum(counts, 2 * switching)
        return np.union1d(subdivide(mesh.edges, counts), current.hints)
    counts = fixed_mesh_parts(current, switching)
    if mesh.near is not None and current.reading.linear.any():
        # A junction inside an interval rings undamped along the arc, and only cuts there reduce that.
        excess, near = current.measured.excess[: mesh.intervals], mesh.near.any(axis=1)
        along = current.reading.active.any(axis=1) & ~switching & near
        junctions = switching & near & (excess > max(1, excess[along].max(initial=0)))
        if junctions.any():
            counts[along], counts[junctions] = 1, _JUNCTION_PARTS
    counts[np.searchsorted(mesh.edges[1:-1], [s.time for s in found])] = 1
    if not found and counts.max() == 1:  # no interval stands out, so all are halved
        counts += 1
    cuts = np.setdiff1d(subdivide(mesh.edges, counts), mesh.edges)
    kept = np.append(mesh.edges[:-1][counts > 1], mesh.edges[1:][counts > 1])
    edges = np.union1d(np.append(kept, cuts), mesh.edges[[0, -1]])
    return np.append(with_points(edges, current.hints), _isolated(current))


def _isolated(current: Attempt) -> Array:
    """Edges that put a short interval where a constraint on held controls is broken most.

    Such a constraint binds at instants, and its multiplier is a point mass, for which a short interval
    stands.
    """
    model, sample = current.model, current.measured.sample
    kinds = model.graph.cached(PathKinds)
    held = ~kinds.pure & ~kinds.steered
    room, when = sample.least_room
    cells, c = np.nonzero((room < -_BROKEN * current.draft.tol) & held)
    t, share = when[cells, c, None], _AIMED_VIOLATION * current.draft.tol / -room[cells, c, None]
    start, end = sample.edges[cells, None], sample.edges[cells + 1, None]
    # The violation falls with the width at the end of a period, and with its square at a smooth peak.
    at_end = np.minimum(t - start, end - t) < _AT_END * (end - start)
    times = t + (end - start) * np.maximum(np.where(at_end, share, np.sqrt(share)), _SHORTEST_INTERVAL) * [
        -1,
        1,
    ]
    return times[(times > start) & (times < end)]


def _next_mesh(current: Attempt, base: Array, fixed: Array, found: list[Switch]) -> Mesh:
    model, end = current.model, base[-1]
    if period := constrained_lag(model):
        return _scheme(current, periodic(base, period))
    lags = np.unique(model.lags[model.sources < len(model.states)])
    # A switch is felt again through a delayed state: one lag later, and in the adjoint one lag earlier.
    echoes = np.add.outer([s.time for s in found], np.append(lags, -lags)).ravel()
    marks = np.concatenate([fixed, outside(found, echoes), sliver_edges(found)])
    edges = np.concatenate([[0], distinct(outside(found, base), end), [end]])
    mesh = _scheme(current, with_points(edges, distinct(marks, end)))
    return with_slivers(_with_late_steps(model, mesh, found), found, current)


def _scheme(current: Attempt, edges: Array) -> Mesh:
    """Polynomial controls, except that a linear one is constant on each interval until a constraint binds."""
    model, sample = current.model, current.measured.sample
    if model.holds.all():
        return Mesh.fixed(model, edges, STAGES, 1)
    room = sample.least_room[0]
    priced = (sample.at["density"] != 0).any(axis=1) | (sample.duals.jumps != 0)[sample.piece + 1]
    priced &= np.abs(sample.duals.paths) * sample.scales.paths > _PRICED * sample.scales.objective
    if current.residual(Condition.DYNAMICS) > _NEAR:
        # A stock that is nearly gone then reaches 0 by its error alone.
        priced[:, model.graph.own_paths :] &= model.paths.lower[model.graph.own_paths :] != 0
    count = np.cumsum(np.vstack([0 * room[:1], (room < _NEAR) & priced]), axis=0)
    cell = np.searchsorted(sample.edges[1:-1], edges, side="right")
    near = count[np.minimum(cell[1:] + 2, len(room))] > count[np.maximum(cell[:-1] - 1, 0)]
    kinds, linear = model.graph.cached(PathKinds), current.reading.linear & (model.holds == 0)
    near |= kinds.delayed & near.any(axis=0)
    if (linear | (model.holds > 0)).all() and not near.any():
        return Mesh.fixed(model, edges, _LINEAR_STAGES, 1)
    stages = _MIXED_STAGES if near.any() or linear.any() else STAGES
    # A control that follows a state's limit directly needs one degree more than those that move that state.
    orders = np.where(
        near @ (kinds.orders == 0),
        _BOUNDARY_ORDER + 1,
        np.where(near @ np.isfinite(kinds.orders), _BOUNDARY_ORDER, 1),
    )
    return replace(Mesh.fixed(model, edges, stages, np.where(linear, orders, stages - 1)), near=near)


def _with_late_steps(model: Model, mesh: Mesh, found: list[Switch]) -> Mesh:
    """Add an edge wherever a step of a delayed control arrives, without giving the controls more steps.

    A step that arrived inside an interval would be averaged out, and the program could hide noise in it.
    """
    nx, end = len(model.states), mesh.edges[-1]
    stepped = (mesh.orders == 1).any(axis=0) & (model.holds == 0)
    lags = model.lags[np.isin(model.sources, nx + np.flatnonzero(stepped))]
    arrivals = outside(found, carried(mesh.edges, lags, end, 1))
    arrivals = arrivals[distance(arrivals, mesh.edges) > _SAME_EDGE * end]
    if not arrivals.size:
        return mesh
    finer = mesh.cut(arrivals)
    return replace(finer, joined=np.isin(finer.edges[:-1], arrivals)[:, None] & (finer.orders == 1))
