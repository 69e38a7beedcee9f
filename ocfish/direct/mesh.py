"""A mesh: the intervals of the horizon, and how each control and path constraint is treated on each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.model import Model
from ocfish.numerics.grids import distance, distinct, subdivide

COARSE_STAGES = 2
"""Of the coarse solve. Third order is enough to show the arcs."""
STAGES = 7
"""Of meshes on which the controls are polynomials."""
INTERVALS_PER_POLYNOMIAL = 6.0
"""One such interval does the work of this many on which the controls are constant."""
_NEAR_EDGE = 0.3
"""An edge within this share of an interval from a wanted time gives way to it, rather than leave a sliver."""
_ON_EDGE = 1e-4
"""A time within this share of an interval from an edge that cannot move needs no edge of its own."""
_SAME_EDGE = 1e-10
"""Edges closer than this share of the horizon differ only by the rounding of sums of periods."""
_GRADING = 1.15
"""The ratio of neighbouring widths in a graded mesh. Less follows a transient better, with more intervals."""
_ROUNDING = 1e-9
"""Keeps a whole number of intervals from being rounded up to the next."""
_ROUND_UP = 0.3
"""Added to a count of intervals before rounding, since an interval too many costs less than a further
solve."""


@dataclass(frozen=True, eq=False)
class Slivers:
    """The slivers on which controls may pass their bounds. See the module `switch_correction`."""

    interval: Array
    control: Array
    curvature: Array
    overshoot: Array
    """How far past its bounds each may go, in units of the range between them."""
    pinned: Array
    """For each interval and control, the bound to which it is tied for this solve, or FREE."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """A fixed mesh leaves every limit an inequality. A structured one imposes arcs and moves their ends."""

    stages: int
    edges: Array
    phase_ends: Array
    """Which edges end a phase. The others keep their relative place between two of these."""
    moving: Array
    """Which edges are unknowns. They end phases."""
    orders: Array
    """For each interval and control, its number of unknowns: 0 on a bound, `stages` for values at nodes."""
    modes: Array
    """For each interval and control: LOWER, FREE or UPPER."""
    active: Array
    """For each interval and path constraint, the side on which it is an equation, or FREE."""
    smooth: Array
    """For each edge and control, whether this junction belongs where the control is continuous."""
    linear: Array | None = None
    """On a structured mesh, which controls are linear and so have phases. None on a fixed mesh."""
    implied: Array | None = None
    """For each interval and path constraint, whether it is left out because a later edge implies it."""
    pinched: Array | None = None
    """For each control, whether its bound is left out at time 0, where a path constraint stands in for it."""
    slivers: Slivers | None = None
    joined: Array | None = None
    """For each interval and control, whether it shares the constant value of the interval before."""
    near: Array | None = None
    """For each interval and path constraint, whether it may bind there, and so is imposed inside the
    interval."""

    @classmethod
    def fixed(cls, model: Model, edges: Array, stages: int, orders: Array | int) -> Mesh:
        count, nu = len(edges) - 1, len(model.controls)
        phase_ends, moving = np.zeros((2, count + 1), dtype=bool)
        phase_ends[[0, -1]], moving[-1] = True, model.free_time
        phase_ends[np.searchsorted(edges, model.breaks - TIME_ROUNDING * edges[-1])] = True
        return cls(
            stages,
            edges,
            phase_ends,
            moving,
            np.where(model.holds > 0, 1, np.broadcast_to(orders, (count, nu))),
            np.full((count, nu), FREE),
            np.full((count, len(model.paths)), FREE),
            np.zeros((count + 1, nu), dtype=bool),
        )

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def middles(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def trust_radius(self) -> Array:
        """How far each edge may move in one solve, for the mesh still to fit its phases."""
        widths = np.diff(self.edges)
        return np.maximum(np.append(widths, np.inf), np.append(0, widths))

    def split(self, counts: Array) -> Mesh:
        """Cut each interval into its count of equal parts."""
        return self.cut(subdivide(self.edges, counts))

    def moved(self, phase_ends: Array) -> Mesh:
        """With the ends of its phases at these times, and the other edges in their relative places."""
        return replace(self, edges=np.interp(self.edges, self.edges[self.phase_ends], phase_ends))

    def aligned(self, times: Array) -> Mesh:
        """With an edge at each time: a near one moves there if it ends no phase, or else one is added."""
        edges, free, added = self.edges.copy(), ~self.phase_ends, []
        for t in np.unique(times).tolist():
            k = int(np.clip(np.searchsorted(edges, t), 1, self.intervals))
            near = k - 1 if t - edges[k - 1] < edges[k] - t else k
            gap = abs(t - edges[near]) / (edges[k] - edges[k - 1])
            if gap < _NEAR_EDGE and free[near]:
                edges[near], free[near] = t, False
            elif gap > _ON_EDGE:
                added.append(t)
        return replace(self, edges=edges).cut(np.array(added))

    def cut(self, times: Array) -> Mesh:
        """With further edges at these times."""
        edges = np.union1d(self.edges, times)
        kept = np.searchsorted(edges, self.edges)
        counts = np.diff(kept)

        def on_edges(flags: Array) -> Array:
            spread = np.zeros((kept[-1] + 1, *flags.shape[1:]), dtype=bool)
            spread[kept] = flags
            return spread

        return replace(
            self,
            edges=edges,
            implied=None,
            pinched=None,
            slivers=None,
            joined=None,
            near=None if self.near is None else np.repeat(self.near, counts, axis=0),
            phase_ends=on_edges(self.phase_ends),
            moving=on_edges(self.moving),
            smooth=on_edges(self.smooth),
            orders=np.repeat(self.orders, counts, axis=0),
            modes=np.repeat(self.modes, counts, axis=0),
            active=np.repeat(self.active, counts, axis=0),
        )


def with_points(edges: Array, required: Array) -> Array:
    """Add the required times, and drop each inner edge that would leave a sliver beside one."""
    if not required.size:
        return edges
    required = np.union1d(required, edges[[0, -1]])
    inner, widths = edges[1:-1], np.diff(edges)
    gap = distance(inner, required)
    return np.union1d(required, inner[gap > _NEAR_EDGE * np.minimum(widths[1:], widths[:-1])])


def periodic(edges: Array, period: float) -> Array:
    """The edges, repeated one period earlier and later throughout."""
    end = edges[-1]
    within = np.append(0, distinct(edges % period, period))
    repeated = np.add.outer(period * np.arange(np.ceil(end / period)), within).ravel()
    nearest = edges[np.searchsorted(edges, repeated - _SAME_EDGE * end).clip(max=len(edges) - 1)]
    repeated = np.where(np.abs(nearest - repeated) < _SAME_EDGE * end, nearest, repeated)
    return np.concatenate([[0], distinct(repeated, end), [end]])


def graded(end: float, finest: float, coarsest: float) -> Array:
    """Edges that are fine at both ends, where a policy leaves its start and prepares its finish."""
    count = max(0, int(np.ceil(np.log(coarsest / finest) / np.log(_GRADING))))
    side = np.cumsum(np.append(0, finest * _GRADING ** np.arange(count)))
    side = side[side <= max(end / 2 - coarsest / 2, 0)]
    between = int(np.ceil((end - 2 * side[-1]) / coarsest - _ROUNDING))
    middle = np.linspace(side[-1], end - side[-1], between + 1)
    return np.concatenate([side[:-1], middle, end - side[-2::-1] if len(side) > 1 else []])


def spaced(edges: Array, counts: Array, start: float, end: float) -> Array:
    """Edges from `start` to `end`, such that each interval of `edges` holds its (fractional) count of
    intervals."""
    index = np.append(0, np.cumsum(counts))
    first, last = np.interp([start, end], edges, index)
    found = np.interp(np.linspace(first, last, max(1, round(last - first + _ROUND_UP)) + 1), index, edges)
    found[0], found[-1] = start, end
    return found
