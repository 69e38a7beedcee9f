"""Time grids. A grid is the sorted array of the edges of its intervals."""

from __future__ import annotations

import math

import numpy as np

from ocfish.arrays import Array

_ROUNDING = 1e-11
"""Times within this share of the horizon differ by rounding alone."""
_HAIR = 2e-12
"""A relative change of a time that outlasts rounding, and that no smooth function notices."""


def subdivide(edges: Array, counts: Array) -> Array:
    """The edges after cutting each interval into its count of equal parts."""
    interval = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    return np.append(edges[interval] + np.diff(edges)[interval] * part / counts[interval], edges[-1])


def inside(t: Array, middle: Array) -> Array:
    """Times moved a hair towards the middle of their interval, to take the right side of a jump."""
    return t + np.sign(middle - t) * np.minimum(np.abs(middle - t), _HAIR * np.abs(middle))


def distinct(times: Array, horizon: float) -> Array:
    """The sorted times strictly inside (0, horizon), without those that differ only by rounding."""
    close = _ROUNDING * horizon
    times = np.sort(times[(times > close) & (times < horizon - close)])
    return np.concatenate([times[:1], times[1:][times[1:] - times[:-1] > close]])


def distance(times: Array, edges: Array) -> Array:
    """From each time to the nearest edge. It is infinite if there are no edges."""
    padded = np.concatenate([[-np.inf], edges, [np.inf]])
    after = np.searchsorted(padded, times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


def with_times(edges: Array, times: Array, gap: float) -> Array:
    """All the edges, and those times between them that lie at least `gap` from an edge and from each
    other."""
    times = np.sort(times[(times > edges[0]) & (times < edges[-1])])
    apart = (distance(times, edges) >= gap) & (np.diff(times, prepend=-np.inf) >= gap)
    return np.union1d(edges, times[apart])


def carried(times: Array, shifts: Array, horizon: float, generations: int, most: float = math.inf) -> Array:
    """The times inside (0, horizon) that one to `generations` shifts lead to, sorted.

    A lag carries a kink forward in the states, and backward in the costates, so a shift is a lag with either
    sign. Each generation is one derivative smoother. The first with more than `most` times is left out, and
    so are those after it.
    """
    found = [np.empty(0)]
    for _ in range(generations):
        times = distinct(np.add.outer(times, shifts).ravel(), horizon)
        if len(times) > most:
            break
        found.append(times)
    return distinct(np.concatenate(found), horizon)
