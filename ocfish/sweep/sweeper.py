"""One sweep: a backward pass for the costates and the feedback, then a forward pass for the states.

For fixed estimates `anchor` of the constraints' multipliers, the sweeps minimise the augmented objective

    -sense * J + barrier + sum(anchor * row + row^2 / (2 * give))

over the controls. A state equation that is not yet met is charged at more than its costate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.sweep.barrier import Barrier
from ocfish.sweep.layout import Layout
from ocfish.sweep.riccati import Riccati, Solve
from ocfish.sweep.scales import Scales
from ocfish.sweep.stops import Stuck

_CORRECTIONS = 4
"""Repeats of the forward pass before the step is shortened."""
_FIRM = 0.1
"""The damping of the feedback under which they run."""
_LARGEST_DEFECT = 0.05
"""The most that a forward pass may leave of a state equation, relative to the state."""


class Point(NamedTuple):
    unknowns: Array
    cost: float
    rows: Array


class Sweeper:
    """The iterate on one grid."""

    def __init__(
        self, layout: Layout, scales: Scales, unknowns: Array, multipliers: Array, mu: float
    ) -> None:
        self.layout, self.scales, self.mu = layout, scales, mu
        self.barrier, self._riccati = Barrier(layout, scales), Riccati(layout)
        # Damping is measured in this metric, which also holds pinned unknowns still.
        self._metric = np.where(layout.pinned, 1e40, 1) * scales.worth / scales.size**2
        self._metric[layout.shifts[: len(layout.grid.movable)]] *= 10
        self._ease = 10
        self._dynamics = slice(layout.states.size)
        self._soft = slice(layout.states.size, None)
        margin = min(1e-2, 3 * np.sqrt(mu))
        unknowns = self.barrier.enter(unknowns, margin)
        unknowns[layout.slacks] = 0
        unknowns[layout.slacks] = self.at(unknowns).rows[layout.slack_rows]
        # A slack that starts far from its constraint would have the penalty swamp the first steps.
        self.point = self.at(self.barrier.enter(unknowns, min(margin, 10 * mu)))
        if not np.isfinite(self.point.cost + self.point.rows.sum()):
            raise Stuck("the model is NaN or infinite along the first guess")
        self.multipliers, self.anchor = multipliers, multipliers[self._soft].copy()
        self.give, self.damping = np.zeros(layout.height), 0.0
        self._gradient, self.derivatives = layout.differentiate(self.point.unknowns, multipliers)
        self.barrier.centre(self.point.unknowns, self._gradient, mu)

    def stiffen(self, penalty: float) -> None:
        """Set the weight of the squared violation of each constraint, in scaled terms."""
        scales = self.scales
        # A multiplier need not fade with the discount: the rent of a stock that runs out does not.
        stake = np.maximum(
            scales.row_stake, np.minimum(np.abs(self.multipliers) * scales.row_size, scales.objective)
        )
        self.give[self._soft] = (scales.row_size**2 / (penalty * stake))[self._soft]

    @property
    def violation(self) -> float:
        """The largest scaled residual of a constraint."""
        return float(np.abs(self.point.rows / self.scales.row_size)[self._soft].max(initial=0))

    def residual(self) -> float:
        """How far the iterate is from the optimum for this barrier and anchor, in current value.

        Where costates are far above their usual size, small states matter and gradients are large.
        """
        scales, unknowns, hard = self.scales, self.point.unknowns, self._dynamics
        costates = np.abs(self.multipliers * scales.row_size / scales.row_worth)[hard]
        strain = (costates * (np.abs(unknowns / scales.size)[hard] + 1e-6)).max(initial=1)
        stationarity = np.abs((self._gradient + self.barrier.reaction(self.mu)) * scales.size / scales.stake)
        stationarity[self.layout.pinned] = 0
        stationarity[hard] /= np.maximum(costates / strain, 1)
        slackness = np.abs(self.barrier.slackness(unknowns) - self.mu).max(initial=0)
        defects = np.abs(self._defects() / scales.row_size)
        defects[hard] *= np.maximum(costates / strain, 1)
        return float(np.max([stationarity.max() / strain, slackness / strain, defects.max()]))

    def sweep(self) -> None:
        """Take Newton's step on the switching function, shortened until the augmented objective falls."""
        n, before = self.layout.size, self.point.unknowns
        keep = min(1e-2, max(self.mu, 1e-6))
        gradient = self._gradient + self.barrier.gradient(before, self.mu)
        right = -np.concatenate([np.nan_to_num(gradient, posinf=0, neginf=0), self._defects()])
        curvature = self.barrier.curvature(before) + 1e-3 * self.mu * self._metric
        self._riccati.linearise(self.derivatives, np.concatenate([curvature, -self.give]))
        for least in (0.0, 1.0, 1e4):
            solve = self._backward(least * max(1e-4, 100 * self.damping))
            step, change = np.split(solve(right), [n])
            if (found := self._search(solve, step, change, gradient, keep)) is not None:
                break
        else:
            raise Stuck("no step improves the objective")
        self.point, length = found
        self.multipliers = self.multipliers + length * change
        self.barrier.advance(before, step, self.point.unknowns, self.mu, keep, length)
        self._gradient, self.derivatives = self.layout.differentiate(self.point.unknowns, self.multipliers)

    def at(self, unknowns: Array) -> Point:
        outputs = self.layout.evaluate(unknowns)
        return Point(unknowns, float(self.layout.cost @ outputs), self.layout.rows(unknowns, outputs))

    def _defects(self) -> Array:
        """The rows, where a constraint may give way in proportion to the rise of its multiplier."""
        defects = self.point.rows.copy()
        defects[self._soft] -= self.give[self._soft] * (self.multipliers[self._soft] - self.anchor)
        return defects

    def _backward(self, least: float) -> Solve:
        """Factorise, with the least damping that makes the linearised problem convex."""
        damping = first = max(least, self.damping / self._ease if self.damping > 1e-9 else 0.0)
        while damping < 1e14:
            if (solve := self._riccati.factor(damping * self._metric)) is not None:
                self.damping, self._ease = damping, min(2 * self._ease, 30) if damping == first else 2
                return solve
            # With no damping from the last sweep to go by, the search takes longer strides.
            damping = (4 * damping or min(1e-3, 100 * self.mu + 1e-8)) * (1 if self.damping else 3)
        raise Stuck("the linearised problem has no minimum")

    def _search(
        self, solve: Solve, step: Array, change: Array, gradient: Array, keep: float
    ) -> tuple[Point, float] | None:
        """The first point along the step that is good enough, and the length of step to it."""
        now, scales, soft, hard = self.point, self.scales, self._soft, self._dynamics
        slope_of_rows = self.give * change - self._defects()
        usual = scales.row_worth[hard] / scales.row_size[hard]
        costates = np.abs(self.multipliers + change)[hard]
        fine = 1.5 * costates + usual * (0.1 * np.mean(costates / usual) + 1e-6)
        pull = self.anchor + now.rows[soft] / self.give[soft]
        slope = float(gradient @ step - self.multipliers @ slope_of_rows + pull @ slope_of_rows[soft])
        if (owed := float(fine @ np.abs(now.rows[hard]))) > 0 and slope > 0.5 * owed:
            fine *= min(2 * slope / owed, 1e3)
        slope = min(slope - float(fine @ np.abs(now.rows[hard])), 0.0)

        def merit(point: Point) -> float:
            rows = point.rows[soft]
            charges = (self.anchor + rows / (2 * self.give[soft])) @ rows + fine @ np.abs(point.rows[hard])
            return point.cost + self.barrier.value(point.unknowns, self.mu) + float(charges)

        # Late in a discounted horizon a step changes the objective by less than its rounding error.
        ceiling = merit(now)
        ceiling += 1e-13 * (scales.objective + abs(ceiling)) + 2e-15 * float(fine @ scales.row_size[hard])
        length = self.barrier.reach(now.unknowns, step, keep)
        firm: Solve | None = None
        length *= 0.95 if length < 1 else 1  # what lands on its bound would block the next step
        # At a final time of 0 nothing has any effect, which would trap the search.
        if self.layout.model.free_time:
            end, change_of_end = self.layout.edges(now.unknowns)[-1], step[self.layout.shifts[-1]]
            length = min(length, 0.5 * end / max(-change_of_end, 1e-300))
        for _ in range(12):
            unknowns, aim = now.unknowns + length * step, now.rows + length * slope_of_rows
            # The forward pass: repeat it under the same feedback until the states obey the true dynamics.
            last, planned = np.inf, self.barrier.clip(unknowns, now.unknowns, keep / 2)
            for _ in range(_CORRECTIONS + 1):
                point = self.at(self.barrier.clip(unknowns, planned, 0.3))
                errors = point.rows - aim
                error = np.abs(errors[hard] / (scales.size[hard] + np.abs(unknowns[hard]))).max()
                value = merit(point)
                if error < _LARGEST_DEFECT and value <= ceiling + 1e-4 * length * slope:
                    return point, length
                if not (error < 0.8 * last + 1e-12 and np.isfinite(value)):
                    break
                # Newton's own feedback would mend a defect by a long move along a singular direction.
                firm = firm or self._riccati.factor(max(self.damping, _FIRM) * self._metric) or solve
                repair = firm(np.concatenate([np.zeros_like(step), -errors]))
                unknowns, last = unknowns + repair[: len(step)], error
                aim = aim + self.give * repair[len(step) :]
            length *= 0.4
        return None
