"""The bounds of the controls at many points, and a grid between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.ascent import Objective

_SHARES = {1: 21, 2: 9, 3: 5, 4: 4}
"""Evenly spaced values of each bounded control, by the number of controls."""
MOST_CONTROLS = max(_SHARES)
_NEAR_ENDS = np.array([1e-6, 1e-4, 2e-3, 2e-2])
"""Further shares from each end for a single control, whose bounds may be far wider than its values."""
_DECADES = {1: 4.0, 2: 2.0, 3: 1.5, 4: 1.0}
"""A control with no bound is tried over this many decades on each side of its size."""
_FARTHEST = 1e9
"""Such a control is confined to this many times its size, so that every ascent ends."""
_SECTIONS, _ROUNDS = 32, 9
"""The gap between two levels is cut in so many, so many times, to place a limit within rounding error."""


class Box(NamedTuple):
    """Each has a row per point and a column per control. A missing bound is infinite."""

    lower: Array
    upper: Array
    size: Array

    def levels(self) -> Array:
        """The values of each control on the grid, in order: shape (points, controls, levels)."""
        m = self.lower.shape[1]
        shares = np.linspace(0, 1, _SHARES[m])
        if m == 1:
            shares = np.sort(np.concatenate([shares, _NEAR_ENDS, 1 - _NEAR_ENDS]))
        lower, upper, size = (part[:, :, None] for part in self)
        levels = lower * (1 - shares) + upper * shares
        if not np.isfinite(levels).all():
            count, decades = len(shares), _DECADES[m]
            ladder = np.append(0, np.logspace(-decades, decades, count - 1))
            half = np.logspace(-decades, decades, count // 2)
            both = np.concatenate([-half[::-1], [0.0] * (count % 2), half])
            unbounded = np.where(
                np.isfinite(lower),
                lower + size * ladder,
                np.where(np.isfinite(upper), upper - size * ladder[::-1], size * both),
            )
            levels = np.where(np.isfinite(upper - lower), levels, unbounded)
        return np.clip(levels, lower, upper)

    def grid(self) -> Array:
        """Every combination of the levels: shape (points, combinations, controls)."""
        levels = self.levels()
        m, count = levels.shape[1:]
        return levels[:, np.arange(m), np.indices((count,) * m).reshape(m, -1).T]

    def confined(self) -> Box:
        anchor = np.clip(0, self.lower, self.upper)
        lower = np.where(np.isfinite(self.lower), self.lower, anchor - _FARTHEST * self.size)
        return Box(
            lower, np.where(np.isfinite(self.upper), self.upper, anchor + _FARTHEST * self.size), self.size
        )

    def runaway(self, u: Array) -> Array:
        """Which points have a control that went nearly as far as it was let."""
        return np.asarray(
            (np.isinf(self.upper - self.lower) & (np.abs(u) >= _FARTHEST * self.size / 10)).any(axis=1)
        )

    def take(self, rows: Array) -> Box:
        return Box(self.lower[rows], self.upper[rows], self.size[rows])


def narrowed(box: Box, gaps: Objective) -> Box:
    """For a single control: the least interval that holds all its levels that meet the constraints.

    Where none does, it is the end that breaks them least. If an inner level does that, the box is kept.
    """
    levels = box.levels()[:, 0]
    rows, last = np.arange(len(levels)), levels.shape[1] - 1

    def breach(rows: Array, u: Array) -> Array:
        return np.asarray(gaps(np.repeat(rows, u.shape[1]), u.reshape(-1, 1)).max(axis=1).reshape(u.shape))

    breaches = breach(rows, levels)
    met, ends = breaches <= 0, np.column_stack([box.lower, box.upper])
    inner = np.column_stack([met.argmax(axis=1), last - met[:, ::-1].argmax(axis=1)])
    possible = np.asarray(met.any(axis=1))
    point, side = np.nonzero(possible[:, None] & (inner != [0, last]))
    good, bad = levels[point, inner[point, side]], levels[point, inner[point, side] + 2 * side - 1]
    for _ in range(_ROUNDS if point.size else 0):
        between = np.linspace(good, bad, _SECTIONS + 1, axis=1)
        broken = np.column_stack([breach(point, between[:, 1:-1]) > 0, np.ones(len(point), dtype=bool)])
        good, bad = (between[np.arange(len(point)), broken.argmax(axis=1) + i] for i in (0, 1))
    ends[point, side] = good
    for end, level in enumerate((0, last)):
        hopeless = ~possible & (breaches[:, level] <= breaches.min(axis=1)) & np.isfinite(ends[:, end])
        ends[hopeless] = ends[hopeless, end, None]
    return Box(ends[:, :1], ends[:, 1:], box.size)
