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
    ratio = measured.stationarity[: attempt.mesh.pieces] / goal(tol)
    beside = moving[:-1] | moving[1:]
    return np.maximum(ratio, beside * measured.slip[: attempt.mesh.pieces] / (0.1 * np.sqrt(tol)))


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


def widened(marks: Array) -> Array:
    """The marked pieces and their neighbours."""
    return np.convolve(np.pad(marks, 1), np.ones(3), mode="valid") > 0
