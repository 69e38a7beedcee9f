"""The best controls at many states at once: a grid over the controls, ascent from its peaks, and
an augmented Lagrangian for the constraints that are not bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.ascent import Objective, ascend
from ocfish.bellman.policies.box import Box, narrowed

_PEAKS = 2
"""Of the grid are climbed, so that the better one wins where two are nearly tied."""
_PENALTY, _ROUNDS = 1e3, 8
"""The first weight of a squared breach, in units of the objective's variation; and the multiplier updates."""
_MET, _FEASIBLE = 1e-9, 1e-6
"""Relative breaches: the one aimed at, and the one beyond which no control is taken to be feasible."""
_PROBE = 1e-2
"""Of each control's size, over which the objective and the constraints are scaled."""
_CYCLES = 20
"""Of ascents along one control at a time, which follow a kink that Newton's method stalls on."""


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
        box = narrowed(self.box, self.gaps)
        best = replace(self, box=box)._maximise(start, search)
        low, high = (
            (box.lower > self.box.lower) & (best.u <= box.lower),
            (box.upper < self.box.upper) & (best.u >= box.upper),
        )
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
        cube, peak = values.reshape(-1, *(count,) * m), np.isfinite(values)
        for axis in range(1, m + 1):
            falls = np.diff(cube, axis=axis, prepend=-np.inf, append=-np.inf)
            ends = np.take(falls, range(count), axis) <= 0, np.take(falls, range(1, count + 1), axis) > 0
            peak &= ~(ends[0] | ends[1]).reshape(peak.shape)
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
