"""Change an arc structure where its own solution contradicts it."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER, UPPER, constraint_orders, runs
from ocfish.direct.attempt import Attempt
from ocfish.direct.structure import ArcStructure, Track
from ocfish.direct.subdivision import goal
from ocfish.model import Model
from ocfish.results.records import Condition

_NEAR_BOUND = 0.02
"""A free control this near a bound, relative to its size, goes onto it if the switching function says so."""
_CONTACT = 1e-5
"""A state this near its limit all along a piece, relative to its size, rests on it."""
_BRIEF = 0.05
"""Unless the piece is shorter than this share of the time scale, as beside a touch point."""
_REJECTED_FLOOR, _NOISE_MARGIN = 0.03, 3
"""A residual must pass this share of its goal (all, once accepted) and this times the adjoint's error."""
_DENSITY_MARGIN = 10
"""A path multiplier is less accurate than a switching function, so its floor is this many times higher."""
_NEAR_LIMIT = 1e-3
"""A constraint with a multiplier binds only if it is this near its limit, relative to its size."""
_STRETCH_FLOOR = 0.01
"""A significant stretch extends as far as its excess stays above this share of the floor."""


def updated_structure(model: Model, found: Attempt) -> ArcStructure | None:
    """Without collapsed phases, and with the modes that the multipliers ask for; None if unchanged."""
    mesh, sample, nu = found.mesh, found.measured.sample, len(model.controls)
    assert mesh.linear is not None
    leaping = np.isin(np.arange(nu), found.leaps.controls)
    if found.leaps.curves is None:
        # A control that is convex in H switches between its bounds, like a linear one.
        leaping &= ~mesh.linear
    if not (mesh.linear.any() or (mesh.active != FREE).any() or sample.duals.jumps.any() or leaping.any()):
        return None
    # Each inner point of the sample speaks for the time around it.
    shares = np.append(0, np.cumsum(sample.rule.weights[1:-1]))[:-1]
    edges = np.append((sample.edges[:-1, None] + sample.width[:, None] * shares).ravel(), sample.edges[-1])
    piece = np.repeat(sample.piece, len(shares))
    now = np.column_stack([mesh.modes, mesh.active])[piece]
    wanted = np.column_stack(_indicated_modes(model, found)) if found.times_converged else now.copy()
    gone = np.repeat(found.collapsed, np.diff(np.flatnonzero(mesh.phase_ends)))[piece]
    wanted[:, np.flatnonzero(leaping)] = FREE
    if not gone.any() and (wanted == now).all() and not leaping.any():
        return None
    for first, stop in _stretches(gone):
        source = stop if (first == 0 or edges[first] in model.breaks) and stop < len(now) else first - 1
        wanted[first:stop] = wanted[source]

    tracks: list[Track] = []
    for column in wanted.T:
        modes, times = runs(column, edges)
        tracks.append((np.array(modes), np.interp(times, mesh.edges[mesh.phase_ends], found.phase_ends)))
    leaps = _kept_leaps(found) if leaping.any() else np.empty(0)
    structure = ArcStructure.from_tracks(model, tracks, mesh.linear & ~leaping, leaps)
    before = found.phase_ends, mesh.modes[mesh.phase_ends[:-1]], mesh.active[mesh.phase_ends[:-1]]
    same = map(np.array_equal, (structure.times, structure.modes, structure.active), before)
    return None if all(same) and found.leaps.curves is None else structure


def _kept_leaps(found: Attempt) -> Array:
    """The times of the leaps on the next mesh, without those that end a collapsed phase."""
    ends = found.mesh.edges[found.mesh.phase_ends]
    closed = np.append(ends[:-1][found.collapsed], ends[1:][found.collapsed])
    return np.interp(np.setdiff1d(found.leaps.times, closed), ends, found.phase_ends)


def _indicated_modes(model: Model, found: Attempt) -> tuple[Array, Array]:
    """At each inner point, the mode that each control and path constraint should have.

    A residual counts only if it stands out from the error of the mesh.
    """
    mesh, sample = found.mesh, found.measured.sample
    at, scales = {name: a[:, 1:-1] for name, a in sample.at.items()}, sample.scales
    floor = max(
        goal(found.draft.tol) * (1 if found.accepted else _REJECTED_FLOOR),
        _NOISE_MARGIN * found.residual(Condition.ADJOINT_EQUATION),
    )
    visibility, imposed, active = (
        sample.visibility[:, None, None],
        mesh.modes[sample.piece, None],
        mesh.active[sample.piece, None],
    )
    H_u = model.sense * at["gradient"][:, :, len(model.states) :] / scales.switching * visibility
    modes = np.where(_significant(-imposed * H_u, floor), FREE, imposed)
    for side, bound in ((LOWER, model.controls.lower), (UPPER, model.controls.upper)):
        near = (np.abs(at["u"] - bound) < _NEAR_BOUND * scales.controls) & (imposed == FREE)
        modes = np.where(_significant(np.where(near & mesh.linear, side * H_u, 0), floor), side, modes)

    density = model.sense * at["density"] * scales.paths * scales.time / scales.value * visibility
    wrong_sign = _significant(-active * density, _DENSITY_MARGIN * floor) & (
        model.paths.lower < model.paths.upper
    )
    # On an arc whose true density is zero, any error in a junction time shows as lobes of both signs.
    wrong_sign &= (found.residual(Condition.MULTIPLIER_SIGNS) > sample.second_order_tol) | (
        model.graph.mixed & (not found.accepted)
    )
    slack = model.paths.room(at["paths"]) / scales.paths
    atoms = np.abs(sample.duals.jumps) * scales.paths / scales.value
    lasting = (np.diff(mesh.edges) > _BRIEF * scales.time)[sample.piece, None, None]
    at_both_ends = np.minimum(atoms[:-1], atoms[1:])[sample.piece, None] * visibility * lasting
    binds = (np.abs(density) + at_both_ends > _DENSITY_MARGIN * floor) & (slack < _NEAR_LIMIT)
    # For the same reason, a state that rests on its limit is on a boundary arc whatever the density.
    resting = np.abs(slack).max(axis=1, keepdims=True) < _CONTACT
    resting &= model.graph.cached(constraint_orders).min(axis=1, initial=np.inf) > 1
    resting &= np.abs(sample.duals.paths) * scales.paths > _CONTACT * scales.objective
    resting &= lasting
    nearer = np.where(model.paths.upper - at["paths"] < at["paths"] - model.paths.lower, UPPER, LOWER)
    active = np.where(wrong_sign, FREE, np.where((binds | resting) & (active == FREE), nearer, active))
    return modes.reshape(-1, modes.shape[2]), active.reshape(modes[:, :, 0].size, -1)


def _significant(excess: Array, floor: float) -> Array:
    """Each whole stretch of positive excess that passes the floor somewhere."""
    rows = excess.reshape(excess.shape[0] * excess.shape[1], -1)
    found = np.zeros(rows.shape, dtype=bool)
    for j in np.flatnonzero((rows > floor).any(axis=0)).tolist():
        for first, stop in _stretches(rows[:, j] > _STRETCH_FLOOR * floor):
            found[first:stop, j] = rows[first:stop, j].max() > floor
    return found.reshape(excess.shape)


def _stretches(marks: Array) -> list[list[int]]:
    """The first index and the stop of each run of true values."""
    return np.flatnonzero(np.diff(np.concatenate([[0], marks, [0]]))).reshape(-1, 2).tolist()
