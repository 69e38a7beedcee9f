"""The first grid, and each finer one."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import side_of
from ocfish.conditions.measure import Measurement
from ocfish.model import Model
from ocfish.numerics.grids import distinct, subdivide
from ocfish.results.records import Condition
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import ArcStructure
from ocfish.sweep.delays import propagated_breaks
from ocfish.sweep.guess import Guess
from ocfish.sweep.lagrangian import WARM_BARRIER
from ocfish.sweep.moving_grid import Grid
from ocfish.sweep.sites import Sites

_FIRST_PIECES = 16
"""Enough to tell the arcs of a smooth problem apart."""
_FAR = 0.02
"""A path constraint with this much room on one grid is left out of the next. The certificate checks it."""
_FINEST = 1e-9
"""The narrowest piece, as a share of the horizon."""


def fixed_times(model: Model, end: float) -> Array:
    """The times that are edges of every grid: the breaks, and where the lags carry them and both ends."""
    breaks = model.breaks
    if len(model.lags):
        carried = propagated_breaks(model, np.concatenate([[0.0, end], breaks]), 3, 50 + 4 * len(breaks))
        breaks = _add(np.concatenate([[0.0], breaks, [end]]), carried, 1e-7 * end)
    return np.concatenate([[0.0], distinct(breaks, end), [end]])


def first_grid(model: Model, guess: Guess, barrier: float) -> Grid:
    """Even pieces that resolve the guess, and shorter ones towards both ends if the dynamics are faster."""
    end = guess.primal.edges[-1]
    if model.discrete:
        return Grid(np.arange(end + 1), barrier)
    width = end / max(_FIRST_PIECES, 4 * guess.turns)
    fixed = fixed_times(model, end)
    edges = subdivide(fixed, np.ceil(np.diff(fixed) / width - 1e-9).astype(int).clip(1))
    layers = width * 0.4 ** np.arange(1, min(np.log(max(guess.rate * width, 1)) / np.log(2.5) + 0.5, 15))
    return Grid(_add(edges, np.concatenate([layers, end - layers]), 0.3 * layers.min(initial=width)), barrier)


def reuse(model: Model, earlier: Solution, otherwise: Grid) -> Grid:
    """The grid of an earlier sweep over the same horizon."""
    edges = earlier.curves.edges
    if model.discrete or earlier.method != "sweep" or not model.shortest <= edges[-1] <= model.horizon:
        return otherwise
    return Grid(_add(fixed_times(model, edges[-1]), edges, _FINEST * edges[-1]), otherwise.barrier)


def refine(model: Model, solution: Solution, structure: ArcStructure, measured: Measurement) -> Grid:
    """Cut the pieces where the conditions are not met, and put an edge at each switch."""
    edges, end = solution.curves.edges, solution.final_time
    excess = _excess(solution, measured, structure, solution.tol / 2)
    counts = np.where(excess > 0.5, np.clip(np.ceil((2 * excess) ** 0.25), 2, 4), 1).astype(int)
    counts[structure.blurred] = np.maximum(counts[structure.blurred], 2)
    resolved = all(
        measured.certificate[name].passed for name in (Condition.DYNAMICS, Condition.ADJOINT_EQUATION)
    )
    if len(model.lags) and len(structure.movable) and resolved:
        counts[:] = 1  # switches that are only in the wrong place excess no finer grid
    switches = np.concatenate([structure.jumps, structure.corners])
    counts[np.diff(edges) < 4 * _FINEST * end] = 1
    edges, fixed = subdivide(edges, counts), fixed_times(model, end)
    if len(model.lags):
        switches = np.concatenate([switches, propagated_breaks(model, switches, 1, 200)])
    switches = np.setdiff1d(_add(fixed, switches, _FINEST * end), fixed)
    # A switch takes over the nearest edge if that would otherwise leave a sliver.
    piece = np.searchsorted(edges[1:-1], switches, side="right")
    nearest = piece + (switches > (edges[piece] + edges[piece + 1]) / 2)
    taken = nearest[np.abs(edges[nearest] - switches) < 0.35 * np.diff(edges)[piece]]
    edges = _add(np.union1d(fixed, switches), np.delete(edges, taken), _FINEST * end)
    imposed = _near_limits(model, measured)
    if len(model.lags):
        # No edge can move, as the delayed values would have to follow it from piece to piece. A control
        # may then jump at any edge near its switch, and the dynamics feel that one lag later.
        loose = np.searchsorted(edges, np.setdiff1d(structure.jumps, structure.movable))
        near = edges.take(loose[:, None] + np.arange(-2, 3), mode="clip")
        felt = near.reshape(-1, 1) + model.lags[model.sources >= len(model.states)]
        edges = _add(edges, felt.ravel(), _FINEST * end)
        return Grid(edges, WARM_BARRIER, pins=_pins(model, solution, edges, structure), imposed=imposed)
    movable = np.searchsorted(edges, np.intersect1d(switches, structure.movable))
    pins = _pins(model, solution, edges, structure)
    return Grid(edges, WARM_BARRIER, movable, pins, imposed, np.searchsorted(edges, fixed))


def _excess(solution: Solution, measured: Measurement, structure: ArcStructure, allowed: float) -> Array:
    """For each piece, its worst residual or its part in the error, over what is allowed."""
    assert solution.duals is not None
    excess, sample = measured.excess, measured.sample
    if measured.error > allowed:
        # Valued at the costate, a defect counts even where the state is small.
        slopes = sample.rule.differentiate @ sample.at["x"] / sample.width[:, None, None]
        defects = (sample.at["costate"] * (sample.at["dynamics"] - slopes)).sum(axis=2)
        losses = np.bincount(sample.piece, (sample.present * defects).sum(axis=1)) / sample.scales.objective
        for shares in (measured.shares, np.abs(losses)):
            excess = np.fmax(excess, shares * np.count_nonzero(shares > 0.1 * shares.mean()) / allowed)
    masses = np.abs(solution.duals.jumps).sum(axis=1) > 0
    if (bound := structure.active.any(axis=1) | masses[1:] | masses[:-1]).any():
        # The certificate spreads over all pieces a miss in the objective that slackness causes in a few.
        slackness = measured.certificate[Condition.COMPLEMENTARY_SLACKNESS].value / allowed
        excess = excess / np.where(bound, 1, max(1, 4 * slackness))
    return excess


def _near_limits(model: Model, measured: Measurement) -> Array:
    """Which path constraints could bind on the next grid."""
    values, sizes = measured.sample.at["paths"], measured.sample.scales.paths
    room = model.paths.room(values)
    # A stock that grows by orders of magnitude is not near 0 at its start.
    apart = ~model.graph.mixed & (room[0, 0] > _FAR * np.abs(values[0, 0]) + 1e-8 * sizes)
    usual = np.minimum(sizes, np.where(apart, room[0, 0], np.inf))
    return ~(room.min(axis=(0, 1)) > _FAR * usual) | (measured.error > 0.03)


def _pins(model: Model, solution: Solution, edges: Array, structure: ArcStructure) -> Array:
    """Pin a control to what limits it next to each of its jumps, so that only the edge can move the jump.

    A pin is left out where the switching function points away from the bound all along the arc.
    """
    assert solution.duals is not None
    nx, nu, middles = len(model.states), len(model.controls), (edges[1:] + edges[:-1]) / 2
    pins = np.zeros((len(middles), nu + len(model.paths)), dtype=int)
    H_u = model.sense * solution.duals.curves(middles)[:, nx:]
    # Where shares add up to 1, pins would leave the constraint no freedom, and its multiplier arbitrary.
    steering = model.graph.cached(Sites).steering[structure.active.any(axis=0)]
    tied = steering[steering.sum(axis=1) > 1].any(axis=0)
    moving = set(structure.movable.tolist())
    active = structure.active[solution.curves.piece(middles)] * model.graph.mixed
    for j, arcs in enumerate(solution.structure):
        for arc in arcs:
            first, stop = np.searchsorted(middles, arc[1:])
            ends = [k for k, time in ((first, arc.start), (stop - 1, arc.end)) if time in moving]
            side = side_of(arc)
            if len(model.lags):
                # Nothing else would keep the jumps at their edges.
                pins[first:stop, j] = side * bool(ends)
            elif (side * H_u[first:stop, j] > 0).any():
                pins[ends, j] = side
            elif arc.kind == "boundary" and stop > first:
                pins[ends, nu:] = np.trunc(1.2 * active[first:stop].mean(axis=0))
    pins[:, :nu][:, tied] = 0
    return pins


def _add(times: Array, more: Array, gap: float) -> Array:
    """The sorted `times`, and those of `more` between them that are at least `gap` from any other."""
    more = np.sort(more[(more > times[0]) & (more < times[-1])])
    after = np.searchsorted(times, more)
    apart = np.minimum(times[after] - more, more - times[after - 1]) >= gap
    return np.union1d(times, more[apart & (np.diff(more, prepend=-np.inf) >= gap)])
