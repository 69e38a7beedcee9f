"""The grid of the sweep, the first such grid, and how edges follow switching times that are unknowns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.numerics.grids import carried, distinct, subdivide, with_times
from ocfish.results.solution import Solution
from ocfish.sweep.guess import Guess

COLD_BARRIER = 1e-2
"""The first barrier parameter when there is no start."""
GUIDED_BARRIER = 1e-4
"""That for a start, which a heavy barrier would erase."""
WARM_BARRIER = 1e-6
"""That on later grids."""
_TRAVEL = 0.45
"""The share of the intervals that follow a switch by which it may move."""
_FIRST_INTERVALS = 16
"""Enough to tell the arcs of a smooth problem apart."""
FINEST = 1e-9
"""The narrowest interval, as a share of the horizon."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The edges of the intervals. Those in `movable` (indices) sit at a switch, and are unknowns."""

    edges: Array
    barrier: float
    """The barrier parameter at which the sweeps on this grid start."""
    movable: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    pins: Array | int = 0
    """By interval, for each control and then path constraint: -1 or +1 pins it to that limit."""
    imposed: Array | bool = True
    """Which path constraints are imposed. The others are far from their limits."""
    fixed: Array | None = None
    """The edges (indices) that must not follow a movable one. By default, both ends."""
    followers: int = 4
    """Intervals on each side that stretch with a switch. More let errors of the grid bias its time."""


class Motion(NamedTuple):
    """Edge `edge[i]` moves by `share[i]` times shift `shift[i]`. A free final time is the last shift."""

    edge: Array
    shift: Array
    share: Array
    first: Array
    """The earliest interval that each shift touches."""
    lower: Array
    upper: Array


def motion_of(model: Model, grid: Grid) -> Motion:
    """A movable edge stretches its followers evenly, and a free final time stretches the whole grid."""
    edges, movable, end = grid.edges, grid.movable, grid.edges[-1]
    stops = np.union1d(movable, [0, len(edges) - 1] if grid.fixed is None else grid.fixed)
    place = np.searchsorted(stops, movable)
    first = np.maximum(stops[place - 1], movable - grid.followers)
    last = np.minimum(stops[place + 1], movable + grid.followers)
    edge = movable[:, None] + np.arange(1 - grid.followers, grid.followers)
    start, at, stop = edges[first, None], edges[movable, None], edges[last, None]
    t = edges.take(edge, mode="clip")
    share = np.minimum((t - start) / (at - start), (stop - t) / (stop - at))
    shift, _ = moving = np.nonzero(share > 0)
    lower, upper = _TRAVEL * (start - at)[:, 0], _TRAVEL * (stop - at)[:, 0]
    switches = Motion(edge[moving], shift, share[moving], first, lower, upper)
    if not model.free_time:
        return switches
    # Shrinking further would let two shifted edges cross.
    least = max(model.shortest, (2.05 * _TRAVEL if len(movable) else 1e-9) * end)
    every = np.arange(len(edges))
    final = [
        every,
        np.full_like(every, len(movable)),
        edges / end,
        *np.array([[0], [least - end], [model.horizon - end]]),
    ]
    return Motion(*(np.append(own, more) for own, more in zip(switches, final, strict=True)))


def echoes(model: Model, times: Array, generations: int, most: int) -> Array:
    """Times, at most `most` per generation, to which the lags carry a kink forward or backward."""
    lags = model.lags[model.lags > 0]
    return carried(times, np.append(lags, -lags), model.horizon, generations, most)


def fixed_times(model: Model, end: float) -> Array:
    """The times that are edges of every grid: the breaks, and where the lags carry them and both ends."""
    breaks = model.breaks
    if len(model.lags):
        ends = np.concatenate([[0.0], breaks, [end]])
        breaks = with_times(ends, echoes(model, ends, 3, 50 + 4 * len(breaks)), 1e-7 * end)
    return np.concatenate([[0.0], distinct(breaks, end), [end]])


def first_grid(model: Model, guess: Guess, barrier: float) -> Grid:
    """Even intervals that resolve the guess, and shorter ones at both ends for faster dynamics."""
    end = guess.primal.edges[-1]
    if model.discrete:
        return Grid(np.arange(end + 1), barrier)
    width = end / max(_FIRST_INTERVALS, 4 * guess.turns)
    fixed = fixed_times(model, end)
    edges = subdivide(fixed, np.ceil(np.diff(fixed) / width - 1e-9).astype(int).clip(1))
    layers = width * 0.4 ** np.arange(1, min(np.log(max(guess.rate * width, 1)) / np.log(2.5) + 0.5, 15))
    return Grid(
        with_times(edges, np.concatenate([layers, end - layers]), 0.3 * layers.min(initial=width)), barrier
    )


def reuse(model: Model, earlier: Solution, otherwise: Grid) -> Grid:
    """The grid of an earlier sweep over the same horizon."""
    edges = earlier.curves.edges
    if model.discrete or earlier.method != "sweep" or not model.shortest <= edges[-1] <= model.horizon:
        return otherwise
    return Grid(with_times(fixed_times(model, edges[-1]), edges, FINEST * edges[-1]), otherwise.barrier)
