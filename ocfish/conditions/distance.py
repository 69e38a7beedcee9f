"""Whether two trajectories lie in the same basin."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import NOT_ZERO
from ocfish.results.solution import Solution

SAME_BASIN = 0.02
"""Coarse grids put the states of one optimum about this far apart, and distinct optima are much further."""
_POINTS = 400
"""Times at which two solutions are compared. A feature between two of them hardly moves the mean gap."""


def state_distance(first: Array, second: Array, weights: Array) -> Array:
    """The mean gap of the state that differs most, relative to its size. Axes end in (times, states)."""
    size = np.maximum(np.abs(first).max(axis=-2), np.abs(second).max(axis=-2)) + NOT_ZERO
    return (weights @ np.abs(first - second) / size).max(axis=-1) / weights.sum()


def same_basin(first: Solution, second: Solution) -> bool:
    """Time counts by its discount, so that the ending of a long horizon does not matter."""
    share = (np.arange(_POINTS) + 0.5) / _POINTS
    nx, ends = len(first.problem.states), (first.final_time, second.final_time)
    x, y = (s.curves(share * end)[:, :nx] for s, end in zip((first, second), ends, strict=True))
    weights = np.exp(-first.problem.discount * ends[0] * share) + NOT_ZERO
    return bool(state_distance(x, y, weights) + abs(ends[0] / ends[1] - 1) < SAME_BASIN)
