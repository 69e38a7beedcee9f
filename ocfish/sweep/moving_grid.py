"""A grid, and how its edges follow the switching times and the final time when those are unknowns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model

_TRAVEL = 0.45
"""The share of the pieces that follow a switch by which it may move."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The edges of the pieces. Those in `movable` (indices) sit at a switch, and are unknowns."""

    edges: Array
    barrier: float
    """The barrier parameter at which the sweeps on this grid start."""
    movable: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    pins: Array | int = 0
    """By piece, for each control and then path constraint: -1 or +1 pins it to its lower or upper limit."""
    imposed: Array | bool = True
    """Which path constraints are imposed. The others are far from their limits."""
    fixed: Array | None = None
    """The edges (indices) that must not follow a movable one. By default, both ends."""
    followers: int = 4
    """Pieces on each side that stretch with a switch. More let errors of the grid bias its time."""


@dataclass(frozen=True, eq=False)
class Motion:
    """Edge `edge[i]` moves by `share[i]` times shift `shift[i]`. A free final time is the last shift."""

    edge: Array
    shift: Array
    share: Array
    first: Array
    """The earliest piece that each shift touches."""
    lower: Array
    upper: Array


def motion_of(model: Model, grid: Grid) -> Motion:
    edges, movable, end = grid.edges, grid.movable, grid.edges[-1]
    stops = np.union1d(movable, [0, len(edges) - 1] if grid.fixed is None else grid.fixed)
    place = np.searchsorted(stops, movable)
    first = np.maximum(stops[place - 1], movable - grid.followers)
    last = np.minimum(stops[place + 1], movable + grid.followers)
    edge = movable[:, None] + np.arange(1 - grid.followers, grid.followers)
    t, start, at, stop = (
        edges[edge.clip(0, len(edges) - 1)],
        *(edges[i, None] for i in (first, movable, last)),
    )
    share = np.minimum((t - start) / (at - start), (stop - t) / (stop - at))
    shift, _ = moving = np.nonzero(share > 0)
    parts = [edge[moving], shift, share[moving], first, *(_TRAVEL * (b - at)[:, 0] for b in (start, stop))]
    if model.free_time:
        # Shrinking further would let two shifted edges cross.
        least = max(model.shortest, (2.05 * _TRAVEL if len(movable) else 1e-9) * end)
        every = np.arange(len(edges))
        stretch = [
            every,
            np.full_like(every, len(movable)),
            edges / end,
            [0],
            [least - end],
            [model.horizon - end],
        ]
        parts = [np.concatenate(pair) for pair in zip(parts, stretch, strict=True)]
    return Motion(*parts)
