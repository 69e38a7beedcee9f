"""Whether to go on to another grid, and to which."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import side_of
from ocfish.conditions.measure import Measurement
from ocfish.conditions.peaks import Leaps
from ocfish.model import Model
from ocfish.numerics.grids import subdivide, with_times
from ocfish.numerics.progress import Progress
from ocfish.results.records import Condition
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import ArcStructure, Switches, SwitchingTimeSearch, with_leaps
from ocfish.sweep.grids import FINEST, WARM_BARRIER, Grid, echoes, fixed_times
from ocfish.sweep.layout import Sites
from ocfish.sweep.outcome import Stalled, distance, shortfall

_FUTILE_GROWTH, _FUTILE_GRIDS = 20, 40
"""Refinement stops if so many times the intervals, or so many grids, have not halved the worst residual."""
_SHARPENING_GRIDS, _SHARPENING_WORK = 2, 3e5
"""After the certificate holds, further grids sharpen blurred switches, unless this much work is spent."""
_RUNAWAY_GRIDS = 5
"""A peak that doubles on so many grids in a row is not a layer that is about to be resolved."""
_MANY_SWITCHES, _LONG_STRETCH = 8, 24
"""A train of switches may have far to go. While the objective still moves, so many intervals follow each."""
_FAR = 0.02
"""A path constraint with this much room on one grid is left out of the next. The certificate checks it."""


class Assessed(NamedTuple):
    solution: Solution
    measured: Measurement
    structure: ArcStructure
    switches: Switches


class Refinement:
    """The history of the grids of one solve."""

    def __init__(self, model: Model) -> None:
        self._model, self._search = model, SwitchingTimeSearch(model)
        self._objective, self._change = np.inf, np.inf
        """On the last grid, and how far that is from the one before."""
        self._peaks: list[Array] = []
        self._progress, self._leaps, self._sharpened = Progress(), Leaps(), 0

    def continues(self, assessed: Assessed, solved: bool, work: float) -> bool:
        """Whether another grid is wanted. Raises `Stalled` if one is needed and would not help."""
        solution, reason = assessed.solution, shortfall(assessed.solution)
        self._objective, self._change = solution.objective, abs(solution.objective - self._objective)
        if solved:
            self._sharpened += 1
            affordable = self._sharpened <= _SHARPENING_GRIDS and work < _SHARPENING_WORK
            return affordable and bool(reason or assessed.structure.blurred.any())
        if self._model.discrete:
            raise Stalled(reason)
        if (name := self._runaway(solution)) is not None:
            raise Stalled(f"the control {name!r} grew on every finer grid, and {reason}")
        self._progress.record(distance(solution), len(solution.curves.values))
        if self._progress.stalled(_FUTILE_GRIDS, _FUTILE_GROWTH):
            raise Stalled(f"finer grids did not help, and {reason}")
        return True

    def next_grid(self, assessed: Assessed) -> tuple[Grid, Solution]:
        """The finer grid, and where its sweeps start: with the controls on the highest peaks of H."""
        solution, measured, structure, switches = assessed
        size, model = measured.sample.scales.objective, self._model
        allowed = solution.tol * size / 4
        solution, structure = self._search.step(solution, structure, switches, allowed)
        in_place = self._change < allowed and switches.gain < allowed
        if in_place and not measured.certificate.passed and not len(model.lags):
            # The pins beside the switches can hide multipliers of the wrong sign.
            structure = replace(structure, movable=np.empty(0))
        self._leaps = leaps = self._leaps.updated(measured.sample, measured.peaks)
        if leaps.hopeless:
            raise Stalled(
                f"the controls kept changing their peak of the Hamiltonian, and {shortfall(solution)}"
            )
        if leaps.curves:  # on the wrong peak, only the defects of the dynamics show the error of the grid
            measured = replace(measured, excess=measured.defects, error=0.0)
            structure = replace(structure, blurred=np.zeros_like(structure.blurred))
        grid = refine(model, solution, with_leaps(model, structure, leaps), measured)
        far = len(structure.jumps) >= _MANY_SWITCHES and self._change > 10 * solution.tol * size
        start = replace(assessed.solution, curves=leaps.curves or assessed.solution.curves)
        return replace(grid, followers=_LONG_STRETCH) if far else grid, start

    def _runaway(self, solution: Solution) -> str | None:
        """A control without a bound whose peak keeps pace with the refinement, as it does near an impulse."""
        bounds, nx = self._model.controls, len(self._model.states)
        self._peaks.append(np.abs(solution.curves.values[:, :, nx : nx + len(bounds)]).max(axis=(0, 1)))
        growth = np.diff(np.log(np.array(self._peaks[-_RUNAWAY_GRIDS - 1 :]) + 1e-300), axis=0)
        runs = np.isinf(bounds.upper - bounds.lower) & ((growth > np.log(2)).sum(axis=0) == _RUNAWAY_GRIDS)
        return bounds.names[int(runs.argmax())] if runs.any() else None


def refine(model: Model, solution: Solution, structure: ArcStructure, measured: Measurement) -> Grid:
    """Cut the intervals where the conditions are not met, and put an edge at each switch."""
    edges, end = solution.curves.edges, solution.final_time
    excess = _excess(solution, measured, structure, solution.tol / 2)
    counts = np.where(excess > 0.5, np.clip(np.ceil((2 * excess) ** 0.25), 2, 4), 1).astype(int)
    counts[structure.blurred] = np.maximum(counts[structure.blurred], 2)
    certificate = measured.certificate
    resolved = certificate[Condition.DYNAMICS].passed and certificate[Condition.ADJOINT_EQUATION].passed
    if len(model.lags) and len(structure.movable) and resolved:
        counts[:] = 1  # switches that are only in the wrong place need no finer grid
    switches = np.concatenate([structure.jumps, structure.corners])
    counts[np.diff(edges) < 4 * FINEST * end] = 1
    edges, fixed = subdivide(edges, counts), fixed_times(model, end)
    if len(model.lags):
        switches = np.concatenate([switches, echoes(model, switches, 1, 200)])
    switches = np.setdiff1d(with_times(fixed, switches, FINEST * end), fixed)
    # A switch takes over the nearest edge if that would otherwise leave a sliver.
    interval = np.searchsorted(edges[1:-1], switches, side="right")
    nearest = interval + (switches > (edges[interval] + edges[interval + 1]) / 2)
    taken = nearest[np.abs(edges[nearest] - switches) < 0.35 * np.diff(edges)[interval]]
    edges = with_times(np.union1d(fixed, switches), np.delete(edges, taken), FINEST * end)
    # With delays no edge can move, as the delayed values would have to follow it from interval to interval.
    movable = np.searchsorted(edges, [] if len(model.lags) else np.intersect1d(switches, structure.movable))
    pins, imposed = _pins(model, solution, edges, structure), _near_limits(model, measured)
    return Grid(edges, WARM_BARRIER, movable, pins, imposed, np.searchsorted(edges, fixed))


def _excess(solution: Solution, measured: Measurement, structure: ArcStructure, allowed: float) -> Array:
    """For each interval, its worst residual or its part in the error, over what is allowed."""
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
        # The certificate spreads over all intervals a miss in the objective that slackness causes in a few.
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
