"""The outer iteration on one grid: the method of multipliers, along a falling barrier parameter."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.sweep.newton import Sweeper
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.riccati import operations

_PATIENCE = 100
"""Sweeps without a lower barrier or a better objective."""
_USUAL_PENALTY, _LARGEST_PENALTY = 1e7, 1e9
"""The penalty that a falling barrier leads to, and the one at which a violation counts as lasting."""
_NEGLIGIBLE, _IDLE_SWEEPS = 1e-5, 4
"""A residual below this that so many sweeps fail to halve is due to rounding. The certificate decides."""
_LARGEST_UNKNOWN, _LARGEST_COST = 1e3, 30
"""Multiples of their scales, beyond which those scales no longer weigh the barrier and penalties well."""


class ConstraintsViolated(Stalled):
    """At the largest penalty, the constraints miss by `violation`, on the `pieces` that are marked."""

    def __init__(self, violation: float, pieces: Array) -> None:
        super().__init__("the constraints stayed violated")
        self.violation, self.pieces = violation, pieces


def converge(sweeper: Sweeper, tol: float, budget: Budget, history: list[tuple[float, float]]) -> bool:
    """Sweep until the barrier is negligible beside `tol`. Returns False if the iterate outgrows its scales.

    Whenever the sweeps settle, the multipliers that they imply become the new estimate. The penalty rises
    as the barrier falls, and faster if the violation stays. Each sweep is appended to `history`.
    """
    layout, scales, arithmetic = sweeper.layout, sweeper.scales, operations(sweeper.layout)
    # Fast dynamics make the switching function tiny, and a mixed constraint can squeeze a control's bound.
    delicate = layout.stiff or layout.model.graph.mixed.any()
    last_mu = min(max((1e-7 if delicate else 1e-5) * tol, 1e-14), 1e-9)
    # A tight tolerance needs a high penalty, and once the barrier is gone a rise would jam the steps.
    usual = min(max(_USUAL_PENALTY, 10 / tol), _LARGEST_PENALTY)
    penalty, violation = min(100 / sweeper.mu, usual), np.inf
    sweeper.set_penalty(penalty)
    if not sweeper.multipliers.any():
        budget.check(layout.size, arithmetic)
        sweeper.estimate_multipliers()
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
            return False
        waited += 1
        descends = cost < least_cost - 1e-15 * scales.objective
        if descends and sweeper.violation < _NEGLIGIBLE and sweeper.damping:
            waited, least_cost = 0, cost  # a slow descent, where the problem is not convex
        if waited > _PATIENCE:
            break
        level = abs(cost - before) < max(1e-3 * tol, 0.1 * sweeper.mu) * abs(cost)
        if residual < 0.5 * least_residual:
            least_residual, idle = residual, 0
        elif least_residual < _NEGLIGIBLE or (level and residual < acceptable):
            idle += 1
        if residual > max(30 * sweeper.mu, 1e-10) and (idle < _IDLE_SWEEPS or residual > acceptable):
            continue
        earlier, violation = violation, sweeper.violation
        idle, waited, least_cost, least_residual = 0, 0, np.inf, np.inf
        if abs(cost) < 1e-6 * scales.objective:  # beside an objective of nothing, the barrier's traces show
            last_mu = min(last_mu, 1e-14)
        multipliers, sizes = sweeper.multipliers[layout.constraints], scales.row_size[layout.constraints]
        if sweeper.mu <= last_mu and violation <= _NEGLIGIBLE:
            # Rising multipliers show that the grid cannot meet the constraints more closely.
            rising = not np.abs(multipliers) @ sizes < 1.02 * np.abs(sweeper.multiplier_estimate) @ sizes
            stays = violation > earlier / 4
            if violation <= 100 * last_mu or (stays and (penalty > _LARGEST_PENALTY or rising)):
                return True
            penalty *= 100 if stays else 1
        elif violation <= max(earlier / 2, 10 * sweeper.mu, _NEGLIGIBLE):
            sweeper.mu = max(last_mu, min(0.1 * sweeper.mu, sweeper.mu**1.4))
            penalty = max(penalty, min(100 / sweeper.mu, usual))
        elif penalty < _LARGEST_PENALTY:
            penalty = min(100 * penalty, _LARGEST_PENALTY)
        else:
            break
        sweeper.multiplier_estimate = multipliers
        sweeper.set_penalty(penalty)
    if sweeper.violation > _NEGLIGIBLE and penalty > _USUAL_PENALTY:
        missed = np.abs(sweeper.point.rows / scales.row_size)[layout.path_rows] > _NEGLIGIBLE
        pieces = np.bincount(layout.path_piece, missed, len(layout.widths)) > 0
        raise ConstraintsViolated(sweeper.violation, pieces | (not pieces.any()))
    if not residual < 100 * _NEGLIGIBLE:
        raise Stalled(f"the sweeps stalled at a residual of {residual:.1e}")
    return True
