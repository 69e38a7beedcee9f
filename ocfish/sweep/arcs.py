"""The arcs of each control, with switching times finer than the grid, and what moving those could gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER, UPPER, holders, kind, read, runs
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.peaks import Leaps
from ocfish.conditions.sample import VISIBLE
from ocfish.model import Model
from ocfish.numerics.polynomials import gauss, lagrange, lobatto
from ocfish.results.records import Arc
from ocfish.results.solution import Solution
from ocfish.sweep.grids import fixed_times

_BOUNDARY = 2
"""The mode of a control that a path constraint holds."""
_WEAK_CURVATURE = 1e-4
"""Below this scaled curvature of H, a control is read as one that jumps."""
_MOST_JUMPING = 6
"""With more controls that jump, each would exploit the others' movable edges. The grid is cut instead."""
_TOUCHING = 2e-5
"""Where the switching function is tiny, the barrier keeps a control this share of a bound from it."""
_SAME_TIME = 1e-6
"""A corner this near a leap, as a share of the horizon, is that leap."""
_SAMPLES = np.linspace(0, 1, 9)
"""Where each interval is searched for a corner."""
_NO_EDGES = np.empty(0, dtype=int)
_TRUST_RADIUS = 0.1
"""The longest move, as a share of the shorter arc beside a switch."""
_COUPLING = 300.0
"""Switches are taken to gain up to this many times more together than the sum of what each gains alone."""


@dataclass(frozen=True, eq=False)
class ArcStructure:
    arcs: tuple[tuple[Arc, ...], ...]
    jumps: Array
    """The switching times at which a control jumps."""
    corners: Array
    """Those at which only its slope jumps."""
    movable: Array
    """The jumps between arcs that the grid resolves, so that their times can become unknowns."""
    active: Array
    """For each interval, LOWER, FREE or UPPER for each path constraint."""
    blurred: Array
    """For each interval, whether a control ripples there, as it does around a switch that has no edge."""


def arc_structure(model: Model, solution: Solution, settled: Array = _NO_EDGES) -> ArcStructure:
    """`settled` lists the edges (indices) that were free to move, and came to rest."""
    reading, nx = read(model, solution), len(model.states)
    modes = reading.modes + _BOUNDARY * (holders(model, reading.modes, reading.active) >= 0)
    edges, arcs = reading.edges, []
    jumps, corners, movable, blurred = [], [], [], np.zeros(len(edges) - 1, dtype=bool)
    free = (model.holds == 0) & (not model.discrete)
    jumping, ripple = free & reading.linear, min(10 * solution.tol**0.5, 0.1)
    if (free & ~jumping).any():
        times, maximisers, H_uu = _maximisers(model, solution)
        # Curvature may be there in form only, or be of the wrong sign, so that the control still jumps.
        weak = (H_uu * reading.scales.controls / reading.scales.switching).mean(axis=1) < _WEAK_CURVATURE
        jumping |= free & (weak.mean(axis=0) > 0.5)
    for j, flat in enumerate(reading.linear.tolist()):
        u = solution.curves.values[:, :, nx + j] / reading.scales.controls[j]
        if not free[j]:
            labels, ends = runs(modes[:, j], edges)
        elif jumping[j]:
            for side, bound in ((LOWER, model.controls.lower[j]), (UPPER, model.controls.upper[j])):
                gaps = np.abs(solution.curves.values[:, :, nx + j] / bound - 1).max(axis=1)
                modes[(gaps < _TOUCHING) & (modes[:, j] == FREE), j] = side
            labels, ends, ripples = _between_jumps(modes[:, j], edges, u, ripple, settled, model.breaks)
            blurred |= ripples
        else:
            size = reading.scales.controls[j]
            bounds = model.controls.lower[j] / size, model.controls.upper[j] / size
            along = u @ lagrange(lobatto(u.shape[1]), _SAMPLES).T
            labels, ends = _between_corners(modes[:, j], times, along, maximisers[:, :, j] / size, *bounds)
        intervals = np.diff(np.interp(ends, edges, np.arange(len(edges))))
        # An arc on a bound is known from one interval; any other needs a few to show its course.
        resolved = intervals > np.where(np.abs(labels) == 1, 0.7, 2)
        for i, time in enumerate(ends[1:-1] if free[j] else ()):
            if not jumping[j] and labels[i] * labels[i + 1] != -1:
                corners.append(time)
                if _BOUNDARY in labels[i : i + 2]:  # it is known only to within the intervals around it
                    beside = (edges[:-1] <= time) & (time <= edges[1:])
                    blurred |= beside & (np.diff(edges) > ripple * edges[-1] / 2)
                continue
            jumps.append(time)
            if resolved[i] and resolved[i + 1]:
                movable.append(time)
        names = [kind(label, flat and not model.holds[j]) for label in labels]
        arcs.append(tuple(Arc(name, a, b) for name, (a, b) in zip(names, pairwise(ends), strict=True)))
    if np.count_nonzero(jumping & [len(own) > 1 for own in arcs]) > _MOST_JUMPING and not len(model.lags):
        jumps, movable = [], []
    blurred &= np.exp(-model.discount * edges[1:]) > VISIBLE
    return ArcStructure(
        tuple(arcs), np.array(jumps), np.array(corners), np.unique(movable), reading.active, blurred
    )


def with_leaps(model: Model, structure: ArcStructure, leaps: Leaps) -> ArcStructure:
    """With the jumps between peaks of H in place of those that were read off the same controls."""
    if not leaps.controls:
        return structure
    read_off = [arc.end for j in leaps.controls for arc in structure.arcs[j]]
    gaps = np.abs(structure.corners[:, None] - leaps.times).min(axis=1, initial=np.inf)
    corners = structure.corners[gaps > _SAME_TIME * read_off[-1]]
    return replace(
        structure,
        jumps=np.union1d(np.setdiff1d(structure.jumps, read_off), leaps.times),
        corners=corners if leaps.curves is None else np.setdiff1d(corners, read_off),
        movable=np.union1d(np.setdiff1d(structure.movable, read_off), [] if len(model.lags) else leaps.times),
    )


def _between_jumps(
    modes: Array, edges: Array, u: Array, ripple: float, settled: Array, breaks: Array
) -> tuple[list[int], list[float], Array]:
    """The arcs of a control in which H is linear, and the intervals where they are blurred.

    Where the control does not jump at an edge, the jump goes where it keeps the control's integral.
    """
    points, weights = gauss(u.shape[1])
    widths, mean = np.diff(edges), u @ (weights @ lagrange(lobatto(u.shape[1]), points))
    steps, spread = u[1:, 0] - u[:-1, -1], np.ptp(u, axis=1)
    # Where the switching function is tiny, the barrier holds a control visibly off its bound.
    modes, (labels, ends) = modes.copy(), runs(modes, np.arange(len(edges)))
    for label, (first, stop) in zip(labels, pairwise(map(int, ends)), strict=True):
        for beside in (first - 1, stop) if label == FREE else ():
            limited = 0 <= beside < len(modes) and modes[beside] != FREE
            if limited and np.abs(mean[first:stop] - mean[beside]).max() < ripple:
                modes[first:stop] = modes[beside]
    bound = np.abs(modes) == 1
    # An interval off the bounds, between two that follow different rules, only straddles their switch.
    straddles = np.zeros(len(modes), dtype=bool)
    straddles[1:-1] = ~bound[1:-1] & (modes[:-2] != modes[2:]) & (modes[1:-1] != modes[:-2])
    straddles[1:-1] &= modes[1:-1] != modes[2:]
    straddles[1:-1] &= np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) < spread[1:-1] + ripple
    straddles[1:] &= ~straddles[:-1]
    kept = np.flatnonzero(~straddles)
    labels, ends = [int(modes[0])], [0.0]
    blurred = straddles | (bound & (spread > ripple))
    unsettled, rippling, same = np.zeros_like(blurred), blurred | ~bound, modes[1:] == modes[:-1]
    for i in np.flatnonzero(np.diff(modes[kept])).tolist():
        left, right = kept[i], kept[i + 1]
        time = edges[right]
        if right > left + 1 or not (right in settled or time in breaks) or blurred[left] or blurred[right]:
            # An interval on a bound has its level; one that ripples takes it from the next on its arc.
            first = left - int(rippling[left] and left > 0 and same[left - 1])
            last = right + int(rippling[right] and right < len(same) and same[right])
            before, after, window = mean[first], mean[last], slice(first + 1, last)
            if abs(before - after) > ripple:
                time = edges[first + 1] + widths[window] @ (mean[window] - after) / (before - after)
            earliest = max(edges[left], ends[-1])
            time = np.clip(time, *(earliest + (edges[right + 1] - earliest) * np.array([0.01, 0.99])))
            unsettled[left : right + 1] = abs(time - edges[right]) > ripple * widths[left : right + 1].min()
        labels.append(int(modes[right]))
        ends.append(float(time))
    discontinuous = same & (np.abs(steps) > ripple) & ~np.isin(edges[1:-1], breaks)
    discontinuous[settled - 1] = False
    blurred |= unsettled | np.append(discontinuous, False) | np.append(False, discontinuous)
    return labels, [*ends, float(edges[-1])], blurred


def _maximisers(model: Model, solution: Solution) -> tuple[Array, Array, Array]:
    """Times in each interval, where a Newton step on H would take each control without bounds, and
    -d2H/du2."""
    duals, edges, nx = solution.duals, solution.curves.edges, len(model.states)
    assert duals is not None
    path = Path(model, solution.curves, duals.curves, duals.integrals, solution.final_time)
    t = edges[:-1, None] + np.diff(edges)[:, None] * _SAMPLES
    inputs = path.inputs(t.ravel(), np.arange(len(t)).repeat(len(_SAMPLES)))
    at = path.evaluate(inputs)
    H_uu = -model.sense * at["curvature"]
    maximiser = inputs.u + model.sense * at["gradient"][:, nx:] / np.maximum(H_uu, 1e-100)
    return t, np.nan_to_num(maximiser).reshape(*t.shape, -1), H_uu.reshape(*t.shape, -1)


def _between_corners(
    modes: Array, t: Array, u: Array, maximiser: Array, lower: float, upper: float
) -> tuple[list[int], list[float]]:
    """The arcs of a control in which H is concave. It meets a bound where H's free maximiser crosses it."""
    labels = np.where(maximiser <= lower, LOWER, np.where(maximiser >= upper, UPPER, FREE))
    # Where the maximiser only touches a bound for a whole interval, rounding would decide.
    undecided = np.ptp(maximiser, axis=1) < 1e-6
    # Where H has little curvature its maximiser is erratic, and the control does not follow it.
    undecided |= np.abs(np.clip(maximiser, lower, upper) - u).mean(axis=1) > 0.1
    labels = np.where(((modes == _BOUNDARY) | undecided)[:, None], modes[:, None], labels).ravel()
    t, maximiser = t.ravel(), maximiser.ravel()
    found, ends = [int(labels[0])], [0.0]
    for i in np.flatnonzero(np.diff(labels)).tolist():
        before, after = int(labels[i]), int(labels[i + 1])
        crossings = [(before or after, after)] if before * after != -1 else [(before, FREE), (after, after)]
        for side, label in crossings:
            share = ((lower if side == LOWER else upper) - maximiser[i]) / (maximiser[i + 1] - maximiser[i])
            time = float(t[i] + np.clip(np.nan_to_num(share), 0, 1) * (t[i + 1] - t[i]))
            if time - ends[-1] < 1e-12 * t[-1]:  # an arc of no length
                found.pop()
                time = ends.pop()
            if not found or label != found[-1]:
                found.append(label)
                ends.append(time)
    return found, [*ends, float(t[-1])]


class Switches:
    """The switches between two bounds that are free to move, and how J depends on their times.

    On a fixed grid such a switch sticks to an edge, since a polynomial represents a jump anywhere else
    poorly. Switches that pay only when they move together would then stay short of their optimum.
    """

    def __init__(self, model: Model, solution: Solution) -> None:
        assert solution.duals is not None
        arcs, breaks = solution.structure, set(fixed_times(model, solution.final_time).tolist())
        self.places = [
            (j, i)
            for j in np.flatnonzero((model.holds == 0) & (not model.discrete)).tolist()
            for i, (before, after) in enumerate(pairwise(arcs[j]))
            if {before.kind, after.kind} == {"lower", "upper"} and before.end not in breaks
        ]
        """The control and the earlier arc of each."""
        around = np.array([(*arcs[j][i][1:], arcs[j][i + 1].end) for j, i in self.places]).reshape(-1, 3)
        self.times, self.room = around[:, 1], np.diff(around).min(axis=1)
        controls = np.array([j for j, _ in self.places], dtype=int)
        falls = np.array([1 if arcs[j][i].kind == "upper" else -1 for j, i in self.places])
        jump = falls * (model.controls.upper - model.controls.lower)[controls]
        factor = model.sense * jump * np.exp(-model.discount * self.times)
        column = len(model.states) + controls
        early, self.slopes, late = (
            factor * solution.duals.curves(self.times + side * self.room)[np.arange(len(jump)), column]
            for side in (-0.02, 0, 0.02)
        )
        self.curvatures = np.abs(early - late) / (0.04 * self.room) + 1e-300

    @property
    def gain(self) -> float:
        """What the objective may still gain from them, which the certificate's quadrature can miss."""
        return (_COUPLING if len(self.places) > 1 else 2) * float(self.slopes**2 @ (0.5 / self.curvatures))


class SwitchingTimeSearch:
    """A quasi-Newton search with one step per grid, on dJ/d(time) = switching function * jump."""

    def __init__(self, model: Model) -> None:
        self._model, self._radius, self._value = model, _TRUST_RADIUS / 2, -np.inf
        self._last: Switches | None = None
        self._curvature, self._fresh = np.empty((0, 0)), True

    def step(
        self, solution: Solution, structure: ArcStructure, now: Switches, allowed: float
    ) -> tuple[Solution, ArcStructure]:
        """The arcs for the next grid. With delays, only the switches that this has moved are left movable."""
        delayed = len(self._model.lags) > 0
        loose = now.times[~(np.isin(now.times, structure.movable) & delayed)]
        if now.gain > allowed:
            blurred = structure.blurred.copy()
            blurred[np.searchsorted(solution.curves.edges, loose).clip(1) - 1] = True
            blurred[solution.curves.piece(loose)] = True
            structure = replace(structure, blurred=blurred)
        if not delayed:
            return solution, structure
        if len(loose) or now.gain <= allowed:
            return solution, replace(structure, movable=np.empty(0))
        last, value = self._last, self._model.sense * solution.objective
        if last is not None and last.places == now.places:
            self._update(now.times - last.times, last.slopes - now.slopes)
        else:
            self._curvature, self._fresh = np.diag(now.curvatures), True
        self._radius = min(self._radius * (1.3 if value > self._value else 0.4), _TRUST_RADIUS)
        self._last, self._value = now, value
        move = np.linalg.solve(self._curvature, now.slopes)
        moved = now.times + move / max(1, np.abs(move / now.room).max() / self._radius)
        arcs = [list(own) for own in solution.structure]
        for (j, i), time in zip(now.places, moved.tolist(), strict=True):
            before, after = arcs[j][i : i + 2]
            arcs[j][i : i + 2] = Arc(before.kind, before.start, time), Arc(after.kind, time, after.end)
        jumps = np.union1d(np.setdiff1d(structure.jumps, now.times), moved)
        solution = replace(solution, structure=tuple(map(tuple, arcs)))
        return solution, replace(structure, jumps=jumps, movable=moved)

    def _update(self, move: Array, decrease: Array) -> None:
        """BFGS, with Powell's damping to keep the curvature positive."""
        if move @ decrease > move @ self._curvature @ move and self._fresh:
            # The slope of the switching function leaves out how the states respond.
            self._curvature *= move @ decrease / (move @ self._curvature @ move)
        expected, self._fresh = self._curvature @ move, False
        if (predicted := move @ expected) > 0:
            if move @ decrease < 0.2 * predicted:
                share = 0.8 * predicted / (predicted - move @ decrease)
                decrease = share * decrease + (1 - share) * expected
            self._curvature += (
                np.outer(decrease, decrease) / (move @ decrease) - np.outer(expected, expected) / predicted
            )
