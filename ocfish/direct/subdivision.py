"""Decide how many parts each interval is cut into."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt

_AIM = 0.15
"""The share of the tolerance that the next mesh aims at, so that one more is seldom needed."""
_MOST_PARTS = 4
"""An estimate of the order does not hold further than this."""
_KINK_FLOOR = 1e-5
"""The least stationarity aimed for at a kink: the root of the last barrier parameter."""
_TIMING_GOAL = 0.02
"""The relative error aimed for in a switching time, in units of sqrt(tol)."""
_GOAL_POWER, _LEAST_GOAL = 0.75, 1e-8
"""The goal lies between sqrt(tol), which the objective needs, and tol, and above what IPOPT can resolve."""
_EXCESS_MARGIN, _MULTIPLIER_MARGIN = 3, 2
"""The next mesh aims this many times below a threshold and a goal, so that one more is seldom needed."""
_SWITCH_ORDER, _POLYNOMIAL_ORDER, _CONSTANT_ORDER = 1.5, 3, 2
"""The orders assumed for residuals on a fixed mesh. Too low a one wastes intervals, too high a one meshes."""
_NAN_RATIO = 1e3
"""A residual that is NaN counts as this many times its threshold."""
_WORTH_CUTTING = 1.5
"""Ratios include a margin, so an interval with a smaller one is left alone."""
_ERROR_SHARE = 0.5
"""Above this share of the tolerance the error estimate is not accepted, so it asks for cuts too."""
_PRICES = np.geomspace(1, 1e-5, 40)
"""Trial values of the error that a new interval must save, over the aim. The first to suffice is taken."""
_ROUND_DOWN = 0.05
"""A count this little above a whole number is rounded down, since the estimate is not that exact."""


def multiplier_errors(attempt: Attempt) -> Array:
    """For each interval, how far the multipliers and switching times are from the accuracy that tol suggests.

    The objective hardly feels these errors, so they are pursued while that works, and never required.
    """
    measured, tol, moving = attempt.measured, attempt.solution.tol, attempt.mesh.moving
    # Where a smooth control meets a limit, the barrier keeps it off by the root of its last parameter.
    kinked = any(
        len(arcs) > 1 and any(a.kind == "interior" for a in arcs) for arcs in attempt.solution.structure
    )
    ratio = measured.stationarity[: attempt.mesh.intervals] / max(goal(tol), _KINK_FLOOR * kinked)
    beside = moving[:-1] | moving[1:]
    return np.maximum(
        ratio, beside * measured.timing_error[: attempt.mesh.intervals] / (_TIMING_GOAL * np.sqrt(tol))
    )


def goal(tol: float) -> float:
    """The stationarity aimed for."""
    return max(tol**_GOAL_POWER, _LEAST_GOAL)


def arc_parts(attempt: Attempt) -> Array:
    """On an arc structure all is smooth, so every residual falls with the degree of the controls."""
    order = np.full(attempt.mesh.intervals, attempt.mesh.stages - 1)
    ratio = np.maximum(
        _EXCESS_MARGIN * attempt.measured.excess, _MULTIPLIER_MARGIN * multiplier_errors(attempt)
    )
    return _parts(attempt, ratio, order, 2 * order)


def fixed_mesh_parts(attempt: Attempt, switching: Array) -> Array:
    """On a fixed mesh, errors fall slowly on the intervals beside a switch, and at the scheme's order
    elsewhere.

    Even constants follow a singular arc to fourth order in the objective.
    """
    measured, mesh = attempt.measured, attempt.mesh
    order = np.where(
        switching, _SWITCH_ORDER, np.where(mesh.orders.max(axis=1) > 1, _POLYNOMIAL_ORDER, _CONSTANT_ORDER)
    )
    power = np.where(switching, 2, 2 * order)
    order = np.where(measured.defects < measured.excess, order, mesh.stages)
    return _parts(attempt, _EXCESS_MARGIN * measured.excess, order, power)


def _parts(attempt: Attempt, ratio: Array, order: Array, power: Array) -> Array:
    """Enough to bring `ratio` to 1 and the error within the tolerance.

    They fall as the width to `order` and to `power`. The error is cut where that does most for each new
    interval.
    """
    measured, tol, count = attempt.measured, attempt.draft.tol, len(order)
    worthwhile = np.nan_to_num(ratio[:count], nan=_NAN_RATIO) > _WORTH_CUTTING
    wanted = np.where(worthwhile, ratio[:count], 1) ** (1 / order)
    if measured.error > _ERROR_SHARE * tol:
        shares, prices = np.nan_to_num(measured.shares[:count]), _AIM * tol * _PRICES[:, None]
        options = np.maximum(power * shares / prices, 1) ** (1 / (power + 1))
        enough = (shares / options**power).sum(axis=1) <= _AIM * tol
        wanted = np.maximum(wanted, options[enough.argmax() if enough.any() else -1])
    return np.clip(np.ceil(np.nan_to_num(wanted, nan=2) - _ROUND_DOWN), 1, _MOST_PARTS).astype(int)
