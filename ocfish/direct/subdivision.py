"""Decide how many parts each piece is cut into."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt


def roughness(attempt: Attempt) -> Array:
    """For each piece, how far the multipliers and switching times are from the accuracy that tol suggests.

    The objective hardly feels these errors, so they are pursued while that works, and never required.
    """
    measured, tol, moving = attempt.measured, attempt.solution.tol, attempt.mesh.moving
    # Where a smooth control meets a limit, the barrier keeps it off by the root of its last parameter.
    kinked = any(
        len(arcs) > 1 and any(a.kind == "interior" for a in arcs) for arcs in attempt.solution.structure
    )
    ratio = measured.stationarity[: attempt.mesh.pieces] / max(goal(tol), 1e-5 * kinked)
    beside = moving[:-1] | moving[1:]
    return np.maximum(ratio, beside * measured.slip[: attempt.mesh.pieces] / (0.02 * np.sqrt(tol)))


def goal(tol: float) -> float:
    """The stationarity aimed for."""
    return max(tol**0.75, 1e-8)


def parts(attempt: Attempt, order: float, polish: bool) -> Array:
    """Enough to meet the certificate and the tolerance, if residuals fall as the width to `order`.

    The objective's error falls twice as fast. It is cut where that does most for each new piece.
    """
    measured, tol = attempt.measured, attempt.solution.tol
    ratio = np.maximum(3 * measured.excess, 2 * roughness(attempt) * polish)
    wanted = np.where(np.nan_to_num(ratio, nan=1e3) > 1.5, ratio, 1) ** (1 / order)
    if measured.error > 0.5 * tol:
        power = 2 * order
        weight = np.nan_to_num(measured.shares) ** (1 / (power + 1))
        wanted = np.maximum(wanted, weight * (weight.sum() / (0.15 * tol)) ** (1 / power))
    return np.clip(np.ceil(np.nan_to_num(wanted, nan=2) - 0.05), 1, 4).astype(int)
