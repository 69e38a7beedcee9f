"""One sweep: a backward pass for the costates and the feedback, then a forward pass for the states.

For a fixed estimate of the constraints' multipliers, the sweeps minimise the augmented Lagrangian

    -sense * J + barrier + sum(estimate * row + penalty * row^2 / 2)

over the controls. Defects of the state equations carry an exact l1 penalty, above their costates. A
primal-dual logarithmic barrier keeps controls, shifts and slacks strictly within their bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.sweep.layout import Layout
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.riccati import Riccati, Solve
from ocfish.sweep.scales import Scales

_RELAXATION = 1e-13
"""Constraints are relaxed by this share of their size, so that a state may rest on its bound."""
_MIXED_RELAXATION = 0.01
"""That of mixed constraints, in units of tol. With 0 <= effort <= capital = 0 there is no other interior."""
_CORRECTIONS = 4
"""Second-order corrections, or repeats of the forward pass, before the step is shortened."""
_BACKTRACKS = 12
"""So many reductions shorten a step to 2e-5 of its length."""
_CORRECTION_DAMPING = 0.1
"""The damping of the feedback under which the corrections run."""
_LARGEST_DEFECT = 0.05
"""The most that a forward pass may leave of a state equation, relative to the state."""


class Barrier:
    """-mu * sum(weight * log(gap)) over one-sided bounds, each with its multiplier."""

    def __init__(self, layout: Layout, scales: Scales, tol: float) -> None:
        room = np.zeros(layout.size)
        room[layout.slacks] = _RELAXATION
        if not layout.model.discrete:
            mixed = layout.path_rows[layout.model.graph.mixed[layout.path_of]]
            room[layout.slacks[np.isin(layout.slack_rows, mixed)]] = max(_MIXED_RELAXATION * tol, _RELAXATION)
        self._lower, self._upper = layout.lower - room * scales.size, layout.upper + room * scales.size
        below, above = (np.flatnonzero(np.isfinite(b) & ~layout.pinned) for b in (self._lower, self._upper))
        self.index, self._count = np.concatenate([below, above]), layout.size
        self._side = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.concatenate([self._lower[below], self._upper[above]])
        self._rounding = 1e-15 * np.abs(self._bound)
        self._size, self._weight = scales.size, scales.weight[self.index]
        # Towards a missing bound the logarithm falls for ever. A slight slope stops that.
        alone = ~np.isfinite(self._upper - self._lower)[self.index]
        self._linear_term = alone * self._weight / scales.size[self.index] * 0.1
        self.multipliers = np.zeros(len(self.index))

    def enter(self, unknowns: Array, margin: float) -> Array:
        """The unknowns, at least `margin` times their size inside the bounds."""
        distance = margin * np.minimum(self._size, self._upper - self._lower)
        return np.clip(unknowns, self._lower + distance, self._upper - distance)

    def centre(self, unknowns: Array, gradient: Array, mu: float) -> None:
        """Start each multiplier at the gradient towards its bound, within a factor of the central path."""
        central = mu * self._weight / self.gaps(unknowns)
        self.multipliers = np.clip(self._side * gradient[self.index], central, 1e3 * central)

    def gaps(self, unknowns: Array) -> Array:
        return self._side * (unknowns[self.index] - self._bound)

    def value(self, unknowns: Array, mu: float) -> float:
        gaps = self.gaps(unknowns)
        return mu * float(self._linear_term @ gaps - self._weight @ np.log(gaps / self._size[self.index]))

    def gradient(self, unknowns: Array, mu: float) -> Array:
        return self._scatter(mu * self._side * (self._linear_term - self._weight / self.gaps(unknowns)))

    def dual_gradient(self, mu: float) -> Array:
        """The gradient with the multipliers in place of mu / gap."""
        return self._scatter(self._side * (mu * self._linear_term - self.multipliers))

    def curvature(self, unknowns: Array) -> Array:
        return self._scatter(self.multipliers / self.gaps(unknowns))

    def slackness(self, unknowns: Array) -> Array:
        """multipliers * gap / weight, which equals mu on the central path."""
        return self.multipliers * np.maximum(self.gaps(unknowns) - 10 * self._rounding, 0) / self._weight

    def longest_step(self, unknowns: Array, step: Array, retained: float) -> float:
        """The longest part of the step, at most 1, that leaves the share `retained` of every gap."""
        rates = -self._side * step[self.index] / (self.gaps(unknowns) + 10 * self._rounding)
        return (1 - retained) / max(float(rates.max(initial=0)), 1 - retained)

    def clip(self, unknowns: Array, before: Array, retained: float) -> Array:
        """Move back whatever has less than the share `retained` of its earlier gap."""
        least = np.maximum(retained * self.gaps(before), self._rounding)
        if (short := self.gaps(unknowns) < least).any():
            unknowns[self.index[short]] = (self._bound + self._side * least)[short]
        return unknowns

    def advance(
        self, before: Array, step: Array, after: Array, mu: float, retained: float, length: float
    ) -> None:
        """Newton's step for multipliers * gap = mu * weight, as far as the multipliers stay positive."""
        opening = self._side * step[self.index]
        change = (mu * self._weight - self.multipliers * opening) / self.gaps(before) - self.multipliers
        central = mu * self._weight / self.gaps(after)
        if length < 1:  # a bound is not released for a move that did not happen
            change = np.maximum(change, np.minimum(central - self.multipliers, 0))
        positive = np.maximum(self.multipliers + change, retained * self.multipliers)
        self.multipliers = np.clip(positive, central / 1e8, central * 1e8)

    def _scatter(self, values: Array) -> Array:
        return np.bincount(self.index, values, self._count)


class Point(NamedTuple):
    unknowns: Array
    cost: float
    rows: Array


class Sweeper:
    """The iterate on one grid."""

    def __init__(
        self, layout: Layout, scales: Scales, unknowns: Array, multipliers: Array, tol: float
    ) -> None:
        mu = layout.grid.barrier
        self.layout, self.scales, self.mu = layout, scales, mu
        self.barrier, self._riccati = Barrier(layout, scales, tol), Riccati(layout)
        # Damping is measured in this metric, which also holds pinned unknowns still.
        self._metric = np.where(layout.pinned, 1e40, 1) * scales.weight / scales.size**2
        self._metric[layout.shifts[: len(layout.grid.movable)]] *= 10
        self._damping_decrease = 10
        self._dynamics = slice(layout.states.size)
        self._penalised = slice(layout.states.size, None)
        margin = min(1e-2, 3 * np.sqrt(mu))
        unknowns = self.barrier.enter(unknowns, margin)
        unknowns[layout.slacks] = 0
        unknowns[layout.slacks] = self.at(unknowns).rows[layout.slack_rows]
        # A slack that starts far from its constraint would have the penalty swamp the first steps.
        self.point = self.at(self.barrier.enter(unknowns, min(margin, 10 * mu)))
        if not np.isfinite(self.point.cost + self.point.rows.sum()):
            raise Stalled("the model was NaN or infinite along the first guess")
        self._set_multipliers(multipliers)
        self.multiplier_estimate = multipliers[self._penalised].copy()
        self.inverse_penalty, self.damping = np.zeros(layout.height), 0.0
        self.barrier.centre(self.point.unknowns, self._gradient, mu)

    def estimate_multipliers(self) -> None:
        """Least-squares multipliers. Without them, the first step would ignore the dynamics' curvature."""
        self._linearise()
        if (solve := self._riccati.factor(self._metric)) is not None:
            right = np.append(np.nan_to_num(self._gradient, posinf=0, neginf=0), np.zeros(self.layout.height))
            self._set_multipliers(-solve(right)[self.layout.size :])

    def set_penalty(self, penalty: float) -> None:
        """Set the weight of the squared violation of each constraint, in scaled terms."""
        scales = self.scales
        # A multiplier need not fade with the discount: the rent of a stock that runs out does not.
        worth = np.minimum(np.abs(self.multipliers) * scales.row_size, scales.objective)
        weight = np.maximum(scales.row_gradient_scale, worth)
        self.inverse_penalty[self._penalised] = (scales.row_size**2 / (penalty * weight))[self._penalised]

    @property
    def violation(self) -> float:
        """The largest scaled residual of a constraint."""
        return float(np.abs(self.point.rows / self.scales.row_size)[self._penalised].max(initial=0))

    def residual(self) -> float:
        """How far the iterate is from the optimum for this barrier and estimate, in current value.

        Where costates are far above their usual size, small states matter and gradients are large.
        """
        scales, unknowns, dynamics = self.scales, self.point.unknowns, self._dynamics
        costates = np.abs(self.multipliers * scales.row_size / scales.row_weight)[dynamics]
        amplification = (costates * (np.abs(unknowns / scales.size)[dynamics] + 1e-6)).max(initial=1)
        gradient = self._gradient + self.barrier.dual_gradient(self.mu)
        stationarity = np.abs(gradient * scales.size / scales.gradient_scale)
        stationarity[self.layout.pinned] = 0
        stationarity[dynamics] /= np.maximum(costates / amplification, 1)
        slackness = np.abs(self.barrier.slackness(unknowns) - self.mu).max(initial=0)
        defects = np.abs(self._defects() / scales.row_size)
        defects[dynamics] *= np.maximum(costates / amplification, 1)
        return float(np.max([stationarity.max() / amplification, slackness / amplification, defects.max()]))

    def sweep(self) -> None:
        """Take Newton's step on the switching function, shortened until the augmented Lagrangian falls."""
        n, before = self.layout.size, self.point.unknowns
        retained = min(1e-2, max(self.mu, 1e-6))
        gradient = self._gradient + self.barrier.gradient(before, self.mu)
        right = -np.concatenate([np.nan_to_num(gradient, posinf=0, neginf=0), self._defects()])
        self._linearise()
        solve = self._backward()
        step, change = np.split(solve(right), [n])
        self.point, length = self._line_search(solve, step, change, gradient, retained)
        self.barrier.advance(before, step, self.point.unknowns, self.mu, retained, length)
        self._set_multipliers(self.multipliers + length * change)

    def at(self, unknowns: Array) -> Point:
        outputs = self.layout.evaluate(unknowns)
        return Point(unknowns, float(self.layout.cost @ outputs), self.layout.rows(unknowns, outputs))

    def _set_multipliers(self, multipliers: Array) -> None:
        self.multipliers = multipliers
        self._gradient, self.derivatives = self.layout.differentiate(self.point.unknowns, multipliers)

    def _defects(self) -> Array:
        """The rows, where a constraint is relaxed in proportion to the rise of its multiplier."""
        defects = self.point.rows.copy()
        rise = self.multipliers[self._penalised] - self.multiplier_estimate
        defects[self._penalised] -= self.inverse_penalty[self._penalised] * rise
        return defects

    def _linearise(self) -> None:
        curvature = self.barrier.curvature(self.point.unknowns) + 1e-3 * self.mu * self._metric
        self._riccati.linearise(self.derivatives, np.concatenate([curvature, -self.inverse_penalty]))

    def _backward(self) -> Solve:
        """Factorise, with the least damping that makes the linearised problem convex: inertia correction."""
        damping = first = self.damping / self._damping_decrease if self.damping > 1e-9 else 0.0
        while damping < 1e14:
            if (solve := self._riccati.factor(damping * self._metric)) is not None:
                self.damping = damping
                self._damping_decrease = min(2 * self._damping_decrease, 30) if damping == first else 2
                return solve
            # With no damping from the last sweep to go by, the search takes longer strides.
            damping = (4 * damping or min(1e-3, 100 * self.mu + 1e-8)) * (1 if self.damping else 3)
        raise Stalled("the linearised problem had no minimum")

    def _line_search(
        self, solve: Solve, step: Array, change: Array, gradient: Array, retained: float
    ) -> tuple[Point, float]:
        """The first point along the step that meets Armijo's condition, and the length of step to it."""
        now, scales, penalised, dynamics = self.point, self.scales, self._penalised, self._dynamics
        slope_of_rows = self.inverse_penalty * change - self._defects()
        usual = scales.row_weight[dynamics] / scales.row_size[dynamics]
        costates = np.abs(self.multipliers + change)[dynamics]
        penalty_weights = 1.5 * costates + usual * (0.1 * np.mean(costates / usual) + 1e-6)
        implied = self.multiplier_estimate + now.rows[penalised] / self.inverse_penalty[penalised]
        slope = float(gradient @ step - self.multipliers @ slope_of_rows + implied @ slope_of_rows[penalised])
        slope = min(slope - float(penalty_weights @ np.abs(now.rows[dynamics])), 0.0)

        def merit(point: Point) -> float:
            rows = point.rows[penalised]
            augmented = (self.multiplier_estimate + rows / (2 * self.inverse_penalty[penalised])) @ rows
            penalties = augmented + penalty_weights @ np.abs(point.rows[dynamics])
            return point.cost + self.barrier.value(point.unknowns, self.mu) + float(penalties)

        # Late in a discounted horizon a step changes the objective by less than its rounding error.
        reference, rounding = merit(now), 2e-15 * float(penalty_weights @ scales.row_size[dynamics])
        reference += 1e-13 * (scales.objective + abs(reference)) + rounding
        length = self.barrier.longest_step(now.unknowns, step, retained)
        damped: Solve | None = None
        length *= 0.95 if length < 1 else 1  # what lands on its bound would block the next step
        for _ in range(_BACKTRACKS):
            unknowns, predicted = now.unknowns + length * step, now.rows + length * slope_of_rows
            # The forward pass: repeat it under the same feedback until the states obey the true dynamics.
            last, planned = np.inf, self.barrier.clip(unknowns, now.unknowns, retained / 2)
            for _ in range(_CORRECTIONS + 1):
                point = self.at(self.barrier.clip(unknowns, planned, 0.3))
                errors = point.rows - predicted
                error = np.abs(errors[dynamics] / (scales.size[dynamics] + np.abs(unknowns[dynamics]))).max()
                value = merit(point)
                if error < _LARGEST_DEFECT and value <= reference + 1e-4 * length * slope:
                    return point, length
                if not (error < 0.8 * last + 1e-12 and np.isfinite(value)):
                    break
                # Newton's own feedback would remove a defect by a long move along a singular direction.
                if damped is None:
                    damped = (
                        self._riccati.factor(max(self.damping, _CORRECTION_DAMPING) * self._metric) or solve
                    )
                correction = damped(np.concatenate([np.zeros_like(step), -errors]))
                unknowns, last = unknowns + correction[: len(step)], error
                predicted = predicted + self.inverse_penalty * correction[len(step) :]
            length *= 0.4
        raise Stalled("no step improved the objective")
