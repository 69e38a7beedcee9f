"""The best controls at many states at once.

A grid is laid between the bounds of the controls, and its highest peaks are climbed. Constraints that are not
bounds enter by an augmented Lagrangian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import neighbours
from ocfish.bellman.policies.ascent import Objective, ascend

_SHARES = {1: 21, 2: 9, 3: 5, 4: 4}
"""Evenly spaced values of each bounded control, by the number of controls."""
MOST_CONTROLS = max(_SHARES)
_NEAR_ENDS = np.array([1e-6, 1e-4, 2e-3, 2e-2])
"""Further shares from each end for a single control, whose bounds may be far wider than its values."""
_DECADES = {1: 4.0, 2: 2.0, 3: 1.5, 4: 1.0}
"""A control with no bound is tried over this many decades on each side of its size."""
_FARTHEST = 1e9
"""Such a control is confined to this many times its size, so that every ascent ends."""
_SECTIONS = 32
"""To place a limit, the gap between two levels is cut into so many parts."""
_SECTION_ROUNDS = 9
"""So many rounds of cuts place it within rounding error."""

_PEAKS = 2
"""Of the grid are climbed, so that the better one wins where two are nearly tied."""
_PENALTY = 1e3
"""The first weight of a squared breach, in units of the objective's variation."""
_ROUNDS = 8
"""The multipliers are updated at most so many times."""
_MET = 1e-9
"""The relative breach that the method of multipliers aims at."""
_FEASIBLE = 1e-6
"""A control with a larger relative breach is not feasible."""
_PROBE = 1e-2
"""Of each control's size, over which the objective and the constraints are scaled."""
_CYCLES = 20
"""Of ascents along one control at a time, which follow a kink that Newton's method stalls on."""


class Box(NamedTuple):
    """Each has a row per point and a column per control. A missing bound is infinite."""

    lower: Array
    upper: Array
    size: Array

    def levels(self) -> Array:
        """The values of each control on the grid, in order: shape (points, controls, levels)."""
        m = self.lower.shape[1]
        shares = np.linspace(0, 1, _SHARES[m])
        if m == 1:
            shares = np.sort(np.concatenate([shares, _NEAR_ENDS, 1 - _NEAR_ENDS]))
        lower, upper, size = (part[:, :, None] for part in self)
        levels = lower * (1 - shares) + upper * shares
        if not np.isfinite(levels).all():
            count, decades = len(shares), _DECADES[m]
            ladder = np.append(0, np.logspace(-decades, decades, count - 1))
            half = np.logspace(-decades, decades, count // 2)
            both = np.concatenate([-half[::-1], [0.0] * (count % 2), half])
            unbounded = np.where(
                np.isfinite(lower),
                lower + size * ladder,
                np.where(np.isfinite(upper), upper - size * ladder[::-1], size * both),
            )
            levels = np.where(np.isfinite(upper - lower), levels, unbounded)
        return np.clip(levels, lower, upper)

    def grid(self) -> Array:
        """Every combination of the levels: shape (points, combinations, controls)."""
        levels = self.levels()
        m, count = levels.shape[1:]
        return levels[:, np.arange(m), np.indices((count,) * m).reshape(m, -1).T]

    def confined(self) -> Box:
        anchor = np.clip(0, self.lower, self.upper)
        lower = np.where(np.isfinite(self.lower), self.lower, anchor - _FARTHEST * self.size)
        upper = np.where(np.isfinite(self.upper), self.upper, anchor + _FARTHEST * self.size)
        return Box(lower, upper, self.size)

    def runaway(self, u: Array) -> Array:
        """Which points have a control that went nearly as far as it was let."""
        far = np.abs(u) >= _FARTHEST * self.size / 10
        return np.any(far & np.isinf(self.upper - self.lower), axis=1)

    def take(self, rows: Array) -> Box:
        return Box(self.lower[rows], self.upper[rows], self.size[rows])


def _narrowed(box: Box, gaps: Objective) -> Box:
    """For a single control: the least interval that holds all its levels that meet the constraints.

    Where none does, it is the end that breaks them least. If an inner level does that, the box is kept.
    """
    levels = box.levels()[:, 0]
    rows, last = np.arange(len(levels)), levels.shape[1] - 1

    def breach(rows: Array, u: Array) -> Array:
        return np.asarray(gaps(np.repeat(rows, u.shape[1]), u.reshape(-1, 1)).max(axis=1).reshape(u.shape))

    breaches = breach(rows, levels)
    met, ends = breaches <= 0, np.column_stack([box.lower, box.upper])
    inner = np.column_stack([met.argmax(axis=1), last - met[:, ::-1].argmax(axis=1)])
    possible = np.asarray(met.any(axis=1))
    point, side = np.nonzero(possible[:, None] & (inner != [0, last]))
    good, bad = levels[point, inner[point, side]], levels[point, inner[point, side] + 2 * side - 1]
    for _ in range(_SECTION_ROUNDS if point.size else 0):
        between = np.linspace(good, bad, _SECTIONS + 1, axis=1)
        broken = np.column_stack([breach(point, between[:, 1:-1]) > 0, np.ones(len(point), dtype=bool)])
        good, bad = (between[np.arange(len(point)), broken.argmax(axis=1) + i] for i in (0, 1))
    ends[point, side] = good
    for end, level in enumerate((0, last)):
        hopeless = ~possible & (breaches[:, level] <= breaches.min(axis=1)) & np.isfinite(ends[:, end])
        ends[hopeless] = ends[hopeless, end, None]
    return Box(ends[:, :1], ends[:, 1:], box.size)


class Maximum(NamedTuple):
    u: Array
    value: Array
    """-inf where the objective is defined nowhere."""
    held: Array
    """Whether a constraint that is not a bound is active."""
    feasible: Array
    contested: bool = False
    """Whether a search met more than one peak at any point."""


@dataclass(frozen=True, eq=False)
class Choice:
    """What to maximise at each point, and over what."""

    objective: Objective
    box: Box
    precision: Array
    gaps: Objective | None = None
    """A column for each further constraint, positive where it is broken."""
    rough: Objective | None = None
    """A cheaper form of the objective, which is good enough to find its peaks."""
    kinked: bool = False

    def maximise(self, start: Array | None, search: bool) -> Maximum:
        """From `start`. With `search`, or where that gives nothing, also from the peaks on the grid."""
        if not self.gaps or self.box.lower.shape[1] > 1:
            return self._maximise(start, search)
        box = _narrowed(self.box, self.gaps)
        best = replace(self, box=box)._maximise(start, search)
        low = (box.lower > self.box.lower) & (best.u <= box.lower)
        high = (box.upper < self.box.upper) & (best.u >= box.upper)
        return best._replace(held=best.held | (low | high)[:, 0])

    def _maximise(self, start: Array | None, search: bool) -> Maximum:
        count = len(self.precision)
        rows = np.arange(count)
        if start is None:
            best = Maximum(self.box.levels()[:, :, 0], np.full(count, -np.inf), rows < 0, rows < 0)
        else:
            best = self._climb(rows, np.clip(start, *self.box.confined()[:2]))
        rows = rows if search else rows[~np.isfinite(best.value)]
        starts, contested = self._peaks(rows, best) if rows.size else ([], False)
        for among, peaks in starts:
            other = self._climb(among, peaks)
            better = np.where(
                other.feasible == best.feasible[among],
                other.value > best.value[among] + self.precision[among],
                other.feasible,
            )
            for kept, found in zip(best[:-1], other[:-1], strict=True):
                kept[among[better]] = found[better]
        return best._replace(contested=contested)

    def _peaks(self, rows: Array, best: Maximum) -> tuple[list[tuple[Array, Array]], bool]:
        """The rows and controls of the highest peaks on the grid, except those next to the known maximum.

        Also whether any point has several.
        """
        box = self.box.take(rows)
        levels, grid = box.levels(), box.grid()
        (m, count), flat = levels.shape[1:], (np.repeat(rows, grid.shape[1]), grid.reshape(-1, grid.shape[2]))
        values = (self.rough or self.objective)(*flat).reshape(len(rows), -1)
        if self.gaps:
            breach = self.gaps(*flat).max(axis=1).reshape(values.shape)
            breach = np.where(np.isfinite(values), np.maximum(breach, 0), np.inf)
            values[~(breach <= breach.min(axis=1, keepdims=True))] = -np.inf
        around = neighbours(values, (count,) * m, -np.inf)
        peak = ((values > around[::2]) & (values >= around[1::2])).all(axis=0)  # a plateau counts once
        heights, each, found = np.where(peak, values, -np.inf), np.arange(len(rows)), []
        for _ in range(_PEAKS):
            top = heights.argmax(axis=1)
            index = np.column_stack(np.unravel_index(top, (count,) * m))[:, :, None]
            below, above = (np.take_along_axis(levels, np.clip(index + i, 0, count - 1), 2) for i in (-1, 1))
            known = ((below[:, :, 0] <= best.u[rows]) & (best.u[rows] <= above[:, :, 0])).all(axis=1)
            known &= best.feasible[rows] & (best.value[rows] >= heights[each, top] - self.precision[rows])
            if (new := np.flatnonzero(np.isfinite(heights[each, top]) & ~known)).size:
                found.append((rows[new], grid[new, top[new]]))
            heights[each, top] = -np.inf
        return found, bool((peak.sum(axis=1) > 1).any())

    def _climb(self, rows: Array, start: Array) -> Maximum:
        """Within the bounds alone, and then with the other constraints where that breaks one."""
        u, value = self._ascend(self.objective, rows, start)
        found = Maximum(u, value, np.zeros(len(rows), dtype=bool), np.isfinite(value))
        if not self.gaps:
            return found
        if (broken := np.flatnonzero(found.feasible & (self.gaps(rows, u) > 0).any(axis=1))).size:
            constrained = self._constrained(self.gaps, rows[broken], start[broken])
            for kept, part in zip(found[:-1], constrained[:-1], strict=True):
                kept[broken] = part
        return found

    def _ascend(self, objective: Objective, rows: Array, start: Array) -> tuple[Array, Array]:
        box, precision = self.box.take(rows), self.precision[rows]
        size = np.where(np.isfinite(box.upper - box.lower), box.size, np.maximum(box.size, np.abs(start)))
        lower, upper, _ = box.confined()
        u, value = ascend(objective, rows, start, lower, upper, size, precision)
        live, m = np.flatnonzero(np.isfinite(value)), start.shape[1]
        for _ in range(_CYCLES if self.kinked and m > 1 else 0):
            before = value[live]
            for along in np.eye(m, dtype=bool):
                ends = np.where(along, lower[live], u[live]), np.where(along, upper[live], u[live])
                u[live], value[live] = ascend(
                    objective, rows[live], u[live], *ends, size[live], precision[live]
                )
            if not (live := live[value[live] > before + precision[live]]).size:
                break
        return u, value

    def _constrained(self, gaps: Objective, rows: Array, u: Array) -> Maximum:
        """The method of multipliers, with each point's constraints and objective scaled by their slopes."""
        worth, scales = self._variations(gaps, rows, u)
        place = np.zeros(len(self.precision), dtype=int)
        place[rows] = np.arange(len(rows))
        multipliers, penalty = np.zeros_like(scales), np.full((len(rows), 1), _PENALTY)

        def lagrangian(some: Array, u: Array) -> Array:
            own = place[some]
            pushed = np.maximum(multipliers[own] + penalty[own] * gaps(some, u) / scales[own], 0)
            charge = ((pushed**2 - multipliers[own] ** 2) / (2 * penalty[own])).sum(axis=1)
            return self.objective(some, u) - worth[own] * np.where(np.isnan(charge), np.inf, charge)

        live, errors, u = np.arange(len(rows)), np.full(len(rows), np.inf), u.copy()
        for _ in range(_ROUNDS):
            u[live] = self._ascend(lagrangian, rows[live], u[live])[0]
            change = np.maximum(gaps(rows[live], u[live]) / scales[live], -multipliers[live] / penalty[live])
            multipliers[live] += penalty[live] * change
            error = np.abs(change).max(axis=1)
            resolved = np.sqrt(self.precision[rows[live]] / (worth[live] * penalty[live, 0]))
            penalty[live[error > errors[live] / 10]] *= 10
            errors[live] = error
            movable = (self.box.upper > self.box.lower)[rows[live]].any(axis=1)
            if not (live := live[movable & (error > np.clip(resolved, _MET, _FEASIBLE / 10))]).size:
                break
        value, breaches = self.objective(rows, u), gaps(rows, u) / scales
        feasible = np.isfinite(value) & (breaches.max(axis=1) <= _FEASIBLE)
        # What is left of a breach, or of a slack, is worth its multiplier.
        value -= np.where(feasible, worth * np.nansum(multipliers * breaches, axis=1), 0)
        held = np.asarray((multipliers > _FEASIBLE).any(axis=1))
        return Maximum(u, value, held, feasible)

    def _variations(self, gaps: Objective, rows: Array, u: Array) -> tuple[Array, Array]:
        """How much the objective and each constraint change over the controls' sizes, at the slopes here."""
        lower, upper, size = self.box.take(rows)
        moves = np.vstack([np.eye(u.shape[1]), -np.eye(u.shape[1])])[:, None] * _PROBE * size
        probes = np.clip(u + moves, lower, upper).reshape(-1, u.shape[1])
        here = np.column_stack([self.objective(rows, u), gaps(rows, u)])
        many = np.tile(rows, len(moves))
        there = np.column_stack([self.objective(many, probes), gaps(many, probes)])
        change = np.abs(there.reshape(len(moves), *here.shape) - here)
        change = np.where(np.isfinite(change), change, 0).max(axis=0) / _PROBE
        scales = np.where(change[:, 1:] > 0, change[:, 1:], np.abs(here[:, 1:]))
        return np.maximum(change[:, 0], self.precision[rows] / _FEASIBLE), np.where(scales > 0, scales, 1.0)
