"""Switching-time optimisation: impose the arc structure, with polynomials of high degree on each arc.

This is exact and small where it works. Where it does not, the fixed mesh is handed on to be refined.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER, UPPER, constraint_orders, runs
from ocfish.direct.attempt import Attempt
from ocfish.direct.ipopt import HOT, NEAR
from ocfish.direct.mesh import INTERVALS_PER_POLYNOMIAL, STAGES, Mesh
from ocfish.direct.runner import Runner
from ocfish.direct.structure import SLIVER, ArcStructure, Track, has_structure, touches, with_held_orders
from ocfish.direct.subdivision import arc_parts, goal, multiplier_errors
from ocfish.model import Model
from ocfish.numerics.polynomials import lobatto
from ocfish.results.records import Condition

_MOST_ROUNDS = 14
"""Each round changes the arcs or the mesh. The known problems need up to 5."""
_LARGE = 4000
"""Past this many unknowns, an accepted solution is not refined further for the sake of its multipliers."""
_FEW_INTERVALS = 30
"""A mesh may grow by this many intervals before its growth counts as futile."""
_PATIENCE = 3
"""Rounds in a row without progress, after which the arc structure is given up."""
_FEW_UNCLEAR, _PHASES_PER_UNCLEAR = 2, 20
"""The arcs are imposed with so many unclear stretches, and one more for every so many phases."""
_DEFECT_FACTOR, _DEFECT_POWER = 0.7, 0.75
"""Empirical: more intervals save rounds but cost more. The power is that of tol in the dynamics'
threshold."""
_PROGRESS = 0.5
"""A round makes progress if it leaves less than this share of the best residual."""
_RESOLVED = 1e-3
"""With a defect of the dynamics below this, the mesh is fine enough to judge the arcs on."""
_HOT_ERROR = 1e-4
"""With a smaller error and the same arcs, the next solve starts near enough for a small barrier."""
_FUTILE_GROWTH = 2
"""A mesh that grows by this factor without progress is given up."""
_ORDER_STEP = 2
"""Coefficients that a low order gains in one round. A full polynomial at once could imitate a bound."""
_NEAR_BOUND = 0.02
"""A free control this near a bound, relative to its size, goes onto it if the switching function says so."""
_CONTACT = 1e-5
"""A state this near its limit all along an interval, relative to its size, rests on it."""
_BRIEF = 0.05
"""Unless the interval is shorter than this share of the time scale, as beside a touch point."""
_REJECTED_FLOOR = 0.03
"""A residual changes the arcs if it passes its goal, or this share of it before the attempt is accepted."""
_NOISE_MARGIN = 3
"""It must also pass this many times the adjoint equation's error."""
_DENSITY_MARGIN = 10
"""A path multiplier is less accurate than a switching function, so its floor is this many times higher."""
_NEAR_LIMIT = 1e-3
"""A constraint with a multiplier binds only if it is this near its limit, relative to its size."""
_FAINT = 0.1
"""A switching function below this share of the stationarity aimed for does not justify a short arc."""
_SMOOTH_TERMS = 4
"""A singular control that a polynomial of so many terms, a cubic, cannot follow over an interval rings."""
_STRETCH_FLOOR = 0.01
"""A significant stretch extends as far as its excess stays above this share of the floor."""


class _Rank(NamedTuple):
    """How far an attempt is from finished. Less is better, and earlier fields count first."""

    rejected: bool
    arcs_change: bool
    residual: float


def optimise_switching_times(runner: Runner, coarse: Attempt) -> Attempt:
    """An accepted attempt, or else the one to refine."""
    if coarse.mesh.linear is not None:
        return _iterate(runner, coarse)
    if not has_structure(runner.model, coarse.reading):
        return coarse
    structure, unclear = coarse.arcs_seen
    stretches = np.count_nonzero(np.diff(unclear.astype(int)) > 0)
    if stretches > _FEW_UNCLEAR + len(structure.times) / _PHASES_PER_UNCLEAR:
        return coarse  # arcs keep appearing one interval wide, as under chattering or many touch points
    mesh = structure.mesh(runner.model, coarse.mesh.edges, _interval_counts(runner, coarse), STAGES)
    first = runner.after("switching times", coarse, mesh, NEAR)
    if first is None:
        return coarse
    found = _iterate(runner, first)
    if found.accepted:
        return found
    if found.feasible:
        coarse.hints = found.phase_ends * coarse.mesh.edges[-1] / found.phase_ends[-1]
    return coarse


def _interval_counts(runner: Runner, coarse: Attempt) -> Array:
    """How many intervals of polynomials each coarse interval calls for.

    Never fewer than the first mesh's grading asks. The coarse defect, which falls as the cube of the width,
    tells where the states change fast.
    """
    edges, grading = coarse.mesh.edges, runner.grading
    index = np.interp(edges, grading * edges[-1] / grading[-1], np.arange(len(grading)))
    per_defect = _DEFECT_FACTOR * runner.tol ** (-_DEFECT_POWER / (STAGES + 1))
    return np.fmax(np.diff(index) / INTERVALS_PER_POLYNOMIAL, per_defect * np.cbrt(coarse.reading.defect))


def _iterate(runner: Runner, found: Attempt) -> Attempt:
    """Update the arcs and the mesh from the residuals, and return the best attempt."""
    model, best, idle = runner.model, found, -1
    best_rank = _Rank(True, True, np.inf)
    for _ in range(_MOST_ROUNDS):
        multiplier_error = float(multiplier_errors(found).max())
        large = found.program.transcription.layout.size > _LARGE
        settled = found.accepted and found.times_converged and (multiplier_error <= 1 or large)
        structure = None if len(model.lags) or model.holds.all() else updated_structure(model, found)
        steady = structure is None and found.times_converged
        if steady and settled:
            return found
        now = _Rank(
            not found.accepted, found.accepted and not steady, max(found.worst_ratio, multiplier_error)
        )
        idle += 1
        if now < best_rank:
            idle = 0 if now[:2] < best_rank[:2] or now.residual < _PROGRESS * best_rank.residual else idle
            best, best_rank = found, now
        if idle >= (_PATIENCE if best_rank.rejected or best_rank.arcs_change else 1):
            break

        # While the arcs may be at fault, finer intervals would not help.
        doubtful = not steady and idle < (2 if structure is None else 1)
        points = _wanted_edges(model, found)
        mesh = _next_mesh(model, found, structure, points, doubtful)
        if idle and mesh.intervals > _FUTILE_GROWTH * best.mesh.intervals + _FEW_INTERVALS:
            break  # residuals that are spread over the whole mesh, and do not fall, come from the arcs
        barrier = HOT if found.measured.error < _HOT_ERROR and structure is None and not len(points) else NEAR
        following = runner.after("switching times", found, mesh, barrier)
        if following is None or following.is_worse_than(best):
            break
        found = following
    return best


def _wanted_edges(model: Model, found: Attempt) -> Array:
    """The kinks of controls, the touch points of constraints and, under delays, the leaps."""
    points = _kinks(model, found)
    if found.times_converged:
        points = np.append(points, touches(found.measured.sample, found.mesh))
    if len(model.lags) and found.leaps.valleys:  # no edge can move, so one is put at each leap
        return found.leaps.times if found.leaps.curves else np.append(points, found.leaps.times)
    return points


def _next_mesh(
    model: Model, found: Attempt, structure: ArcStructure | None, points: Array, doubtful: bool
) -> Mesh:
    """Cut where the residuals ask, impose the new structure if there is one, and put edges at `points`."""
    counts = arc_parts(found)
    if doubtful and found.residual(Condition.DYNAMICS) < _RESOLVED:
        counts[:] = 1
    if found.leaps.curves:
        counts[:] = np.where(found.measured.defects[: len(counts)] > 1, counts, 1)
    kinked = np.searchsorted(found.mesh.edges[1:-1], points)
    counts[kinked] = np.minimum(counts[kinked], 2)
    mesh = _finer(found.mesh, counts).moved(found.phase_ends)
    if structure is not None:
        mesh = structure.mesh(model, mesh.edges, np.ones(mesh.intervals), mesh.stages)
    return with_held_orders(model, mesh.aligned(points))


def _finer(mesh: Mesh, counts: Array) -> Mesh:
    """Raise the order of a control where that is low, and cut the other marked intervals."""
    assert mesh.linear is not None
    low = (counts > 1)[:, None] & mesh.linear & (mesh.orders > 0) & (mesh.orders < mesh.stages - 1)
    orders = np.where(low, np.minimum(mesh.orders + _ORDER_STEP, mesh.stages - 1), mesh.orders)
    return replace(mesh, orders=orders).split(np.where(low.any(axis=1), 1, counts))


def _kinks(model: Model, found: Attempt) -> Array:
    """Where controls that make no phases meet their bounds."""
    assert found.mesh.linear is not None
    smooth = ~found.mesh.linear & (model.holds == 0)
    pairs = (pair for j in np.flatnonzero(smooth).tolist() for pair in pairwise(found.solution.structure[j]))
    times = [before.end for before, after in pairs if "boundary" not in (before.kind, after.kind)]
    # A kink that misses its edge by e costs about e^3, so at first near ones of several controls share one.
    tol, measured = found.draft.tol, found.measured
    gap = tol ** (1 / 3) * measured.sample.scales.time if measured.error > tol else 0.0
    kept: list[float] = []
    for time in sorted(times):
        if not kept or time - kept[-1] > gap:
            kept.append(time)
    return np.array(kept)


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
    interval = np.repeat(sample.piece, len(shares))
    now = np.column_stack([mesh.modes, mesh.active])[interval]
    wanted = np.column_stack(_indicated_modes(model, found)) if found.times_converged else now.copy()
    if found.times_converged:
        _drop_slivers(model, found, edges, wanted)
        _move_imitated_jumps(model, found, interval, wanted)
    gone = np.repeat(found.collapsed, np.diff(np.flatnonzero(mesh.phase_ends)))[interval]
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
    visibility = sample.visibility[:, None, None]
    imposed, active = mesh.modes[sample.piece, None], mesh.active[sample.piece, None]
    H_u = model.sense * at["gradient"][:, :, len(model.states) :] / scales.switching * visibility
    modes = np.where(_significant(-imposed * H_u, floor), FREE, imposed)
    for side, bound in ((LOWER, model.controls.lower), (UPPER, model.controls.upper)):
        near = (np.abs(at["u"] - bound) < _NEAR_BOUND * scales.controls) & (imposed == FREE)
        modes = np.where(_significant(np.where(near & mesh.linear, side * H_u, 0), floor), side, modes)

    density = model.sense * at["density"] * scales.paths * scales.time / scales.value * visibility
    wrong_sign = _significant(-active * density, _DENSITY_MARGIN * floor)
    wrong_sign &= model.paths.lower < model.paths.upper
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


def _drop_slivers(model: Model, found: Attempt, edges: Array, wanted: Array) -> None:
    """Give a neighbour any very short arc on which the switching function is too small to justify it."""
    mesh, sample = found.mesh, found.measured.sample
    assert mesh.linear is not None
    for j in np.flatnonzero(mesh.linear).tolist():
        arcs = found.solution.structure[j]
        H_u = sample.at["gradient"][:, 1:-1, len(model.states) + j].ravel() / sample.scales.switching[j]
        for arc in arcs if len(arcs) > 1 else ():
            if arc.end - arc.start < SLIVER * sample.scales.time and arc.kind != "boundary":
                first, stop = np.searchsorted((edges[:-1] + edges[1:]) / 2, [arc.start, arc.end])
                if np.abs(H_u[first:stop]).max(initial=0) < _FAINT * goal(found.draft.tol):
                    sides = [wanted[i, j] for i in (first - 1, stop) if 0 <= i < len(wanted)]
                    wanted[first:stop, j] = min(sides, key=abs)


def _move_imitated_jumps(model: Model, found: Attempt, interval: Array, wanted: Array) -> None:
    """Move a junction to the jump that the singular interval beside it is imitating.

    Such a polynomial starts on the bound and rings. It costs almost nothing, so the switching time stays put.
    """
    mesh, sample, nx = found.mesh, found.measured.sample, len(model.states)
    values = found.draft.curves.values
    cubic = np.vander(lobatto(values.shape[1]), _SMOOTH_TERMS)
    for edge, j in np.argwhere(mesh.moving[1:-1, None] & (np.abs(np.diff(mesh.modes, axis=0)) == 1)).tolist():
        singular, on_bound = (edge + 1, edge) if mesh.modes[edge, j] else (edge, edge + 1)
        side, away = mesh.modes[on_bound, j], singular - on_bound
        bound = (model.controls.lower if side == LOWER else model.controls.upper)[j]
        u, size = values[singular, ::away, nx + j] - bound, _NEAR_BOUND * sample.scales.controls[j]
        if abs(u[0]) < size and np.abs(u - cubic @ np.linalg.lstsq(cubic, u)[0]).max() > size / 2:
            points = np.flatnonzero(interval == singular)[::away]
            near = np.abs(sample.at["u"][:, 1:-1, j].ravel()[points] - bound) < np.abs(u[-1]) / 2
            wanted[points[np.logical_and.accumulate(near)], j] = side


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
