"""The coarse solve: a fixed mesh that assumes no arc structure, and shows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import NOT_ZERO
from ocfish.direct.attempt import Attempt
from ocfish.direct.ipopt import COLD, GUIDED, WARM
from ocfish.direct.mesh import (
    COARSE_STAGES,
    INTERVALS_PER_POLYNOMIAL,
    STAGES,
    Mesh,
    graded,
    periodic,
    spaced,
    with_points,
)
from ocfish.direct.path_rows import PathKinds
from ocfish.direct.runner import Runner
from ocfish.direct.scaling import Scaling, find_scaling
from ocfish.direct.structure import has_structure
from ocfish.direct.transfer import Trajectory
from ocfish.errors import NotConverged
from ocfish.model import Model
from ocfish.numerics.grids import carried, distance, distinct, subdivide
from ocfish.starts.guess import Start
from ocfish.starts.stepping import turning_points

_LEAST_INTERVALS = 30
"""An arc of a tenth of the horizon then covers three intervals, which is enough to recognise it."""
_INTERVALS_PER_TURN = 6
"""For each half of a season."""
_INTERVALS_PER_PHASE, _MOST_PHASE_INTERVALS = 4, 2000
"""A break can start arcs of its own, which take a few intervals to show, as long as the total stays small."""
_MOST_PERIODS = 500
"""Of a mesh that repeats with the lags. Each cut is made in all of them."""
_LOG_CHANGE = 0.7
"""The most that the logarithm of a state of the start may change over one interval."""
_LARGE_DEFECT = 0.1
"""With a larger defect of the dynamics anywhere, the arcs cannot be read."""
_SMALL_DEFECT = 0.03
"""The intervals with a defect above this are then cut."""
_MOST_BISECTIONS = 3
"""The most further coarse solves for large defects."""
_MOST_ZOOMS = 2
"""The most further coarse solves for arcs that are too short for their intervals."""
_DEFECT_PARTS = 4
"""An interval with a large defect is cut into so many, and one with a small defect in two."""
_ZOOM_PARTS = 3
"""An interval with an unclear arc is cut into so many, which is enough to recognise an arc."""
_MOST_DISCOUNT = 0.4
"""The most that the discount rate times an interval's width may be, so that its weight is nearly even."""
_FINEST_RATE = 0.2
"""The intervals at both ends span this share of the dynamics' time scale."""
_FINEST_SHARE = 1e-4
"""They span at least this share of the horizon, however fast the dynamics are."""
_UNSEASONAL = 0.6
"""Where no season sets the width, polynomials start with this share of the intervals, which saves work."""
_KINK_DEPTH = 3
"""Kinks are followed through this many lags. Each makes a kink one derivative smoother."""
_MANY_LAGS = 4
"""With so many different lags their sums are too many, and kinks are followed through one only."""
_SAME_TIME = 1e-6
"""A kink this near a break, as a share of the horizon, shares its edge rather than leave a sliver."""
_WHOLE = 1e-10
"""A ratio of lags this near a whole number is one, but for rounding."""
_RECOVERY = 10
"""A state that will regrow by this factor must be followed in relative terms."""
_RELATIVE_FLOOR = 1e-12
"""Such a state is followed down to this share of its size."""
_ABSOLUTE_FLOOR = 0.3
"""Any other state is followed down to this share of its size."""
_FEW_GUARDED = 10
"""Each state with a bound adds to the barrier. With more than these it is weakened in proportion, or it would
outweigh the objective and inflate the stock."""
_FEW_EDGES = 2 * _LEAST_INTERVALS
"""A coarse mesh that is cut gets one more stage while it has no more edges than this, since that is cheap."""


def coarse_solve(runner: Runner, start: Start | None) -> Attempt:
    model = runner.model
    with runner.budget.stage("scaling"):
        scaling = runner.unguided if start is None else find_scaling(model, start)
    barrier = COLD if start is None else GUIDED if start.solution is None else WARM
    guarded = np.count_nonzero(np.isfinite(model.states.lower))
    barrier = barrier._replace(barrier=barrier.barrier / max(1, guarded / _FEW_GUARDED))
    found = runner.attempt("coarse solve", first_mesh(model, scaling), scaling.sizes, scaling.best, barrier)
    if found is None:
        raise NotConverged(f"IPOPT found no solution on the first mesh ({runner.status}).")
    return found


def resolve_arcs(runner: Runner, current: Attempt) -> Attempt:
    """Cut the coarse mesh where it is too coarse to show the arc structure."""
    model, bisections, zooms = runner.model, 0, 0
    while current.mesh.linear is None and has_structure(model, current.reading):
        defect = current.reading.defect
        if defect.max() > _LARGE_DEFECT and bisections < _MOST_BISECTIONS:
            counts = np.where(defect > _LARGE_DEFECT, _DEFECT_PARTS, 1 + (defect > _SMALL_DEFECT))
            bisections += 1
            runner.grading = subdivide(current.mesh.edges, counts)
        elif zooms < _MOST_ZOOMS and (unclear := current.arcs_seen[1]).any():
            counts, zooms = np.where(unclear, _ZOOM_PARTS, 1), zooms + 1
        else:
            break
        edges = subdivide(current.mesh.edges, counts)
        mesh = Mesh.fixed(model, edges, COARSE_STAGES + (len(edges) <= _FEW_EDGES), 1)
        if (finer := runner.after("coarse solve", current, mesh, WARM)) is None:
            break
        current = finer
    return current


def first_edges(model: Model, scaling: Scaling, polynomial: bool = False) -> Array:
    """Edges that resolve the seasons, the discount, both ends of the horizon and the start."""
    if model.discrete:
        return np.arange(model.horizon + 1)
    initial = scaling.best
    end = initial.end if model.free_time else model.horizon
    turns = turning_points(model, initial.curves.values.mean(axis=(0, 1)), end)
    season = end / (_INTERVALS_PER_TURN * turns + 1)
    coarsest = min(end / _LEAST_INTERVALS, season, _MOST_DISCOUNT / (model.discount or NOT_ZERO))
    edges = graded(end, min(coarsest, max(_FINEST_RATE / scaling.rate, _FINEST_SHARE * end)), coarsest)
    swings = _swings(model, initial, edges)
    if polynomial:
        least = (1 if coarsest == season else _UNSEASONAL) / INTERVALS_PER_POLYNOMIAL
        edges = spaced(edges, np.maximum(least, swings / INTERVALS_PER_POLYNOMIAL), 0, end)
    else:
        edges = subdivide(edges, np.maximum(np.round(swings), 1).astype(int))
    if period := constrained_lag(model):
        width = min(np.diff(edges).max(), period / 2)
        edges = np.append(np.linspace(0, period, int(np.ceil(period / width)) + 1), end)
        return periodic(
            with_points(np.unique(edges.clip(max=end)), np.append(model.breaks, end % period)), period
        )
    return with_points(edges, required(model, end))


def first_mesh(model: Model, scaling: Scaling) -> Mesh:
    """Constant controls show arcs without chatter. Where no arcs are expected, polynomials come at once."""
    if model.discrete:
        return Mesh.fixed(model, first_edges(model, scaling), 1, 1)
    limits = np.concatenate([model.paths.lower, model.paths.upper])
    limited = model.graph.own_paths > 0 or (np.isfinite(limits) & (limits != 0)).any()
    if model.holds.all() or not (scaling.linear or limited):
        mesh = Mesh.fixed(model, first_edges(model, scaling, polynomial=True), STAGES, STAGES - 1)
        return replace(mesh, linear=np.zeros(len(model.controls), dtype=bool))
    mesh = Mesh.fixed(model, first_edges(model, scaling), COARSE_STAGES, 1)
    phases = np.diff(np.flatnonzero(mesh.phase_ends))
    wanted = min(_INTERVALS_PER_PHASE, _MOST_PHASE_INTERVALS / len(phases))
    return mesh.split(np.repeat(np.ceil(wanted / phases).astype(int), phases))


def required(model: Model, end: float) -> Array:
    """The model's breaks, and where the lags carry the kinks at both ends of the horizon."""
    if not model.lags.any():
        return model.breaks
    lags = np.unique(model.lags[model.lags > 0])
    delays = carried(np.zeros(1), lags, end, _KINK_DEPTH if len(lags) < _MANY_LAGS else 1)
    kinks = distinct(np.append(delays, end - delays), end)
    return np.append(model.breaks, kinks[distance(kinks, model.breaks) > _SAME_TIME * end])


def constrained_lag(model: Model) -> float:
    """If a path constraint reads a delayed value, the period with which the mesh repeats; else 0.

    The constraint holds at every instant only if each interval is delayed onto another. The period is the
    greatest common divisor of the lags, if that leaves a mesh of moderate size.
    """
    if model.discrete or not model.lags.any() or not model.graph.cached(PathKinds).delayed.any():
        return 0.0
    lags = model.lags[(model.lags > 0) & (model.lags < model.horizon)]
    for parts in range(1, int(_MOST_PERIODS * lags.min() / model.horizon) + 1) if lags.size else ():
        multiples = lags / (lags.min() / parts)
        if np.abs(multiples - multiples.round()).max() < _WHOLE:
            return float(lags.min() / parts)
    return 0.0


def _swings(model: Model, initial: Trajectory, edges: Array) -> Array:
    """How many intervals the start's states call for between each pair of edges.

    A stock that falls by decades and recovers must be followed in relative terms. One that only decays, or
    that changes sign, need not.
    """
    t = np.union1d(edges, np.minimum(initial.curves.edges, edges[-1]))
    x = initial.curves(t)[:, : len(model.states)]
    size = np.abs(x).max(axis=0) + NOT_ZERO
    recovery = np.maximum.accumulate(x[::-1], axis=0)[::-1] * (x > 0).all(axis=0)
    floor = np.where(recovery > _RECOVERY * x, _RELATIVE_FLOOR, _ABSOLUTE_FLOOR) * size
    change = np.abs(np.diff(x, axis=0)) / (np.abs(x[1:] + x[:-1]) / 2 + np.maximum(floor[1:], floor[:-1]))
    return np.diff(np.interp(edges, t, np.append(0, np.cumsum(change.max(axis=1))))) / _LOG_CHANGE
