"""The outer search: lower the barrier, and move the multipliers until the constraints hold."""

from __future__ import annotations

import numpy as np

from ocfish.budget import Budget
from ocfish.sweep.riccati import operations
from ocfish.sweep.stops import Hopeless, Outgrown, Stuck
from ocfish.sweep.sweeper import Sweeper

_PATIENCE = 100
"""Sweeps without a lower barrier or a better objective."""
_STIFF, _STIFFEST = 1e7, 1e9
"""The penalty that a falling barrier leads to, and the one at which a violation counts as lasting."""
_NEGLIGIBLE = 1e-5
"""A residual that stalls below this is due to rounding or to the grid. The certificate then decides."""


def search(sweeper: Sweeper, last_mu: float, budget: Budget, history: list[tuple[float, float]]) -> None:
    """Sweep until the barrier is `last_mu` and the conditions hold to match. Appends to `history`.

    Whenever the sweeps settle, the multipliers that they imply become the new anchor: the method of
    multipliers. The penalty rises as the barrier falls, and faster if the violation stays.
    """
    layout, scales = sweeper.layout, sweeper.scales
    penalty, violation = min(100 / sweeper.mu, _STIFF), np.inf
    sweeper.stiffen(penalty)
    residual, idle, waited, record = sweeper.residual(), 0, 0, np.inf
    arithmetic = operations(layout)
    while True:
        budget.check(layout.size, arithmetic)
        sweeper.sweep()
        budget.spend(layout.size)
        before, residual, cost = residual, sweeper.residual(), sweeper.point.cost
        history.append((-layout.model.sense * cost, max(residual, sweeper.violation, sweeper.mu)))
        budget.report(f"sweep {len(history)} on {len(layout.widths)} pieces: J = {history[-1][0]:.10g}")
        if np.abs(sweeper.point.unknowns / scales.size).max() > 1e3 or abs(cost) > 30 * scales.objective:
            raise Outgrown
        waited += 1
        if cost < record - 1e-15 * scales.objective and sweeper.violation < _NEGLIGIBLE and sweeper.damping:
            waited, record = 0, cost  # a slow descent, where the problem is not convex
        if waited > _PATIENCE:
            break
        idle = idle + 1 if 0.5 * before < residual < _NEGLIGIBLE else 0
        if residual > max(30 * sweeper.mu, 1e-10) and idle < 4:
            continue
        earlier, violation, idle, waited, record = violation, sweeper.violation, 0, 0, np.inf
        if abs(cost) < 1e-6 * scales.objective:  # beside an objective of nothing, the barrier's traces show
            last_mu = min(last_mu, 1e-14)
        prices = np.abs(sweeper.multipliers * scales.row_size)[layout.constraints].sum()
        steady = prices < 1.02 * np.abs(sweeper.anchor * scales.row_size[layout.constraints]).sum()
        if sweeper.mu <= last_mu and violation <= _NEGLIGIBLE:
            # Rising multipliers show that the grid cannot meet the constraints more closely.
            if violation <= 100 * last_mu or (
                violation > earlier / 4 and (penalty > _STIFFEST or not steady)
            ):
                return
            penalty *= 100 if violation > earlier / 4 else 1
        elif violation <= max(earlier / 2, 10 * sweeper.mu, _NEGLIGIBLE):
            sweeper.mu = max(last_mu, min(0.1 * sweeper.mu, sweeper.mu**1.4))
            penalty = max(penalty, min(100 / sweeper.mu, _STIFF))
        elif penalty < _STIFFEST:
            penalty = min(100 * penalty, _STIFFEST)
        else:
            break
        sweeper.anchor = sweeper.multipliers[layout.constraints]
        sweeper.stiffen(penalty)
    if sweeper.violation > _NEGLIGIBLE and penalty > _STIFF:
        # A near miss may be the fault of a coarse grid.
        stop = Hopeless if sweeper.violation > 1e-2 else Stuck
        raise stop("the constraints stayed violated")
    if not residual < 100 * _NEGLIGIBLE:
        raise Stuck(f"the sweeps stalled at a residual of {residual:.1e}")
