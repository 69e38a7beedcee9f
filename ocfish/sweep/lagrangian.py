"""The outer iteration on one grid: the method of multipliers, along a falling barrier parameter mu.

Each round sweeps until the augmented Lagrangian of `newton.py` is at its minimum. The multipliers found there
become the next estimate, and then

    if the violation is small or has halved:    mu <- min(mu / 10, mu^1.4),  penalty <- 100 / mu
    otherwise:                                  penalty <- 100 penalty

until both mu and the violation are negligible beside `tol`.
"""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.sweep.newton import Sweeper
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.riccati import operations

_PATIENCE = 100
"""The most sweeps in one round, not counting those of a slow descent."""
_USUAL_PENALTY = 1e7
"""The penalty that a falling barrier leads to."""
_LARGEST_PENALTY = 1e9
"""A violation that outlasts this penalty will not go on this grid."""
_NEGLIGIBLE = 1e-5
"""A scaled violation or residual below this is left for the certificate to judge."""
_IDLE_SWEEPS = 4
"""A small residual that so many sweeps fail to halve is due to rounding."""
_LARGEST_UNKNOWN, _LARGEST_COST = 1e3, 30
"""Multiples of their scales, beyond which those scales no longer weigh the barrier and penalties well."""


class Outgrown(Exception):
    """The iterate has outgrown its scales. The sweeps can go on from it with new ones."""


class ConstraintsViolated(Stalled):
    """At the largest penalty, the constraints miss by `violation`, on the `intervals` that are marked."""

    def __init__(self, violation: float, intervals: Array) -> None:
        super().__init__("the constraints stayed violated")
        self.violation, self.intervals = violation, intervals


def converge(sweeper: Sweeper, tol: float, budget: Budget, history: list[tuple[float, float]]) -> None:
    """Sweep until the barrier is negligible beside `tol`. Each sweep is appended to `history`."""
    layout = sweeper.layout
    # Fast dynamics make the switching function tiny, and a mixed constraint can squeeze a control's bound.
    delicate = layout.stiff or layout.model.graph.mixed.any()
    last_mu = min(max((1e-7 if delicate else 1e-5) * tol, 1e-14), 1e-9)
    # A tight tolerance needs a high penalty, and once the barrier is gone a rise would jam the steps.
    usual_penalty = min(max(_USUAL_PENALTY, 10 / tol), _LARGEST_PENALTY)
    penalty, violation = min(100 / sweeper.mu, usual_penalty), np.inf
    sweeper.set_penalty(penalty)
    if not sweeper.multipliers.any():
        budget.check(layout.size, operations(layout))
        sweeper.estimate_multipliers()
    while _settle(sweeper, tol, budget, history):
        earlier, violation = violation, sweeper.violation
        if sweeper.mu <= last_mu and violation <= _NEGLIGIBLE:
            if violation <= 100 * last_mu:
                return
            if violation > earlier / 4:
                # Rising multipliers show that the grid cannot meet the constraints more closely.
                if penalty > _LARGEST_PENALTY or _multipliers_rise(sweeper):
                    return
                penalty *= 100
        elif violation <= max(earlier / 2, 10 * sweeper.mu, _NEGLIGIBLE):
            sweeper.mu = max(last_mu, min(0.1 * sweeper.mu, sweeper.mu**1.4))
            penalty = max(penalty, min(100 / sweeper.mu, usual_penalty))
        elif penalty < _LARGEST_PENALTY:
            penalty = min(100 * penalty, _LARGEST_PENALTY)
        else:
            break
        sweeper.multiplier_estimate = sweeper.multipliers[layout.constraints]
        sweeper.set_penalty(penalty)
    if sweeper.violation > _NEGLIGIBLE and penalty > _USUAL_PENALTY:
        missed = np.abs(sweeper.point.rows / sweeper.scales.row_size)[layout.path_rows] > _NEGLIGIBLE
        intervals = np.bincount(layout.path_interval, missed, len(layout.widths)) > 0
        raise ConstraintsViolated(sweeper.violation, intervals | (not intervals.any()))
    if not (residual := sweeper.residual()) < 100 * _NEGLIGIBLE:
        raise Stalled(f"the sweeps stalled at a residual of {residual:.1e}")


def _settle(sweeper: Sweeper, tol: float, budget: Budget, history: list[tuple[float, float]]) -> bool:
    """One round. Returns whether the residual fell to the order of mu, or as far as rounding lets it."""
    layout, scales, arithmetic = sweeper.layout, sweeper.scales, operations(sweeper.layout)
    acceptable = max(_NEGLIGIBLE, 0.3 * tol**0.5)  # a tenth of what the certificate allows
    idle, waited, least_cost, least_residual = 0, 0, np.inf, np.inf
    while True:
        budget.check(layout.size, arithmetic)
        before = sweeper.point.cost
        sweeper.sweep()
        budget.spend(layout.size)
        residual, cost = sweeper.residual(), sweeper.point.cost
        history.append((-layout.model.sense * cost, max(residual, sweeper.violation, sweeper.mu)))
        budget.report(f"sweep {len(history)} on {len(layout.widths)} pieces: J = {history[-1][0]:.10g}")
        largest = np.abs(sweeper.point.unknowns / scales.size).max()
        if largest > _LARGEST_UNKNOWN or abs(cost) > _LARGEST_COST * scales.objective:
            raise Outgrown
        waited += 1
        descends = cost < least_cost - 1e-15 * scales.objective
        if descends and sweeper.violation < _NEGLIGIBLE and sweeper.damping:
            waited, least_cost = 0, cost  # a slow descent, where the problem is not convex
        if waited > _PATIENCE:
            return False
        level = abs(cost - before) < max(1e-3 * tol, 0.1 * sweeper.mu) * abs(cost)
        if residual < 0.5 * least_residual:
            least_residual, idle = residual, 0
        elif least_residual < _NEGLIGIBLE or (level and residual < acceptable):
            idle += 1
        if not residual > max(30 * sweeper.mu, 1e-10) or (idle >= _IDLE_SWEEPS and residual <= acceptable):
            return True


def _multipliers_rise(sweeper: Sweeper) -> bool:
    """Whether this round raised the scaled multipliers of the constraints by a fiftieth in all."""
    rows = sweeper.layout.constraints
    now, before = (
        np.abs([sweeper.multipliers[rows], sweeper.multiplier_estimate]) @ sweeper.scales.row_size[rows]
    )
    return not now < 1.02 * before
