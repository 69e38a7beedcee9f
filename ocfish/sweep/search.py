"""The outer search: lower the barrier, and move the multipliers until the constraints hold."""

from __future__ import annotations

import numpy as np

from ocfish.limits import Clock
from ocfish.sweep.sweeper import Stuck, Sweeper

MAX_SWEEPS = 300
"""On one grid."""
_STIFFEST = 1e9
DEBUG = False


class Expired(Exception):
    """The clock ran out."""


class Hopeless(Stuck):
    """The problem looks infeasible or unbounded, which another start would not mend."""


def search(sweeper: Sweeper, last_mu: float, clock: Clock, history: list[tuple[float, float]]) -> None:
    """Sweep until the barrier is `last_mu` and the conditions hold to match. Appends to `history`.

    Whenever the sweeps settle, the multipliers that they imply become the new anchor: the method of
    multipliers. The penalty rises as the barrier falls, and faster if the violation stays.
    """
    layout, scales = sweeper.layout, sweeper.scales
    penalty, violation = min(100 / sweeper.mu, 1e7), np.inf
    sweeper.stiffen(penalty)
    residual, idle = sweeper.residual(), 0
    for _ in range(MAX_SWEEPS):
        if clock.left <= 0:
            raise Expired
        sweeper.sweep()
        before, residual = residual, sweeper.residual()
        history.append(
            (-layout.model.sense * sweeper.point.cost, max(residual, sweeper.violation, sweeper.mu))
        )
        if DEBUG:
            print(
                f"{len(history):4d} J {history[-1][0]:.12g} mu {sweeper.mu:.0e} res",
                *(f"{p:.1e}" for p in sweeper.parts),
                f"viol {sweeper.violation:.1e} len {sweeper.length:.1e} damp {sweeper.damping:.0e} strain {sweeper.strain:.0e} pen {penalty:.0e}",
            )
        if np.abs(sweeper.point.unknowns / scales.size).max() > 1e12:
            raise Hopeless("the trajectory grows without limit, so the problem may be unbounded")
        # Rounding sets a floor to the residual, which the certificate is left to judge.
        idle = idle + 1 if 0.5 * before < residual < 1e-6 else 0
        if residual > max(30 * sweeper.mu, 1e-10) and idle < 4:
            continue
        earlier, violation, idle = violation, sweeper.violation, 0
        if sweeper.mu <= last_mu and (
            violation <= max(100 * last_mu, 1e-10) or 1e-8 > violation > earlier / 2
        ):
            return
        if violation > max(earlier / 2, 10 * sweeper.mu):
            if penalty >= _STIFFEST:
                raise Hopeless("the constraints cannot be met, so the problem may be infeasible")
            penalty = min(100 * penalty, _STIFFEST)
        else:
            sweeper.mu = max(last_mu, min(0.1 * sweeper.mu, sweeper.mu**1.4))
        penalty = max(penalty, min(100 / sweeper.mu, 1e7))
        sweeper.anchor = sweeper.multipliers[layout.constraints]
        sweeper.stiffen(penalty)
    raise Stuck(f"{MAX_SWEEPS} sweeps on one grid left a residual of {residual:.1e}")
