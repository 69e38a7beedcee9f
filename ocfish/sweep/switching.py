"""What bang-bang switches could still gain, and how they move when delays keep the edges fixed.

On a fixed grid a bang-bang switch sticks to an edge, since a polynomial represents a jump anywhere else
poorly. Switches that pay only when they move together would then stay short of their optimum.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.results.records import Arc
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import ArcStructure
from ocfish.sweep.grids import fixed_times

_TRUST_RADIUS = 0.1
"""The longest move, as a share of the shorter arc beside a switch."""
_COUPLING = 300.0
"""Switches are taken to gain up to this many times more together than the sum of what each gains alone."""


class Switches:
    """The switches between two bounds that are free to move, and how J depends on their times."""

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
        factor, column = (
            model.sense * jump * np.exp(-model.discount * self.times),
            len(model.states) + controls,
        )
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
        if (model := move @ expected) > 0:
            if move @ decrease < 0.2 * model:
                share = 0.8 * model / (model - move @ decrease)
                decrease = share * decrease + (1 - share) * expected
            self._curvature += (
                np.outer(decrease, decrease) / (move @ decrease) - np.outer(expected, expected) / model
            )
