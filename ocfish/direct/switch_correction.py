"""Newton's method on the bang-bang switches of a fixed mesh, whose times cannot be unknowns.

On a fixed mesh a switch sticks to the nearest edge, and many that should shift together stay put. So each
gets a sliver of its own, on which the control may pass its bounds. That acts as an impulse, the first-order
effect of moving the switch by e. The second-order effect, |slope of dH/du| * jump * e^2 / 2, is added to the
objective as a quadratic penalty. The next mesh has its sliver where the impulse points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, side_of
from ocfish.direct.attempt import Attempt
from ocfish.direct.mesh import Mesh, Slivers
from ocfish.model import Model

_FINEST = 0.1
"""The narrowest sliver, in units of sqrt(tol) times the time scale. Such an error costs well below tol."""
_PER_UNCERTAINTY = 3
"""A sliver is this many times narrower than its switch's uncertainty."""
_PER_ARC = 8
"""It is at least this many times narrower than the arcs beside it."""
_PER_MOVE = 10
"""While other switches move far, it widens to their largest move over this."""
_PER_ARC_SETTLED = 20
"""That widening leaves it this many times narrower than the arcs beside it."""
_SLOPE_STEPS = 20
"""The slope of the switching function is a central difference over one part in so many of the arc."""
_CLEARANCE = 0.6
"""Other edges keep this many widths from the centre of a sliver, which is just outside it."""
_REACH_IN_MOVES = 4
"""In one solve a switch may move this many times as far as any last did."""
_REACH_IN_SLIVERS = 30
"""It may always move by this many of the narrowest slivers."""
_REACHES_PER_ARC = 3
"""It moves by at most one part in so many of an arc, so that two switches cannot cross."""
_WITHIN = 0.51
"""A time this many widths from the centre of a sliver is on it: a half, and rounding."""
_FREE_INTERVALS = 2
"""On each side of a junction that has no sliver, so many intervals stay free, so that it can move too."""


@dataclass(frozen=True)
class Switch:
    control: int
    index: int
    """Of the arc that it ends."""
    time: float
    width: float
    reach: float
    """How far it may move in one solve."""
    curvature: float
    """The second derivative of the loss in the control's value on the sliver, in present value."""


def switches(model: Model, current: Attempt, fixed: Array) -> list[Switch]:
    """The clean switches of an attempt, each where its impulse points. None is at a `fixed` time."""
    mesh, solution, nx = current.mesh, current.solution, len(model.states)
    assert solution.duals is not None
    scale = current.measured.sample.scales.time
    finest, fixed = _FINEST * np.sqrt(solution.tol) * scale, np.append(fixed, mesh.edges[[0, -1]])
    clean = []
    for j, arcs in enumerate(solution.structure):
        for index, (before, after) in enumerate(pairwise(arcs if not model.holds[j] else ())):
            if {before.kind, after.kind} == {"lower", "upper"} and np.abs(fixed - before.end).min() > finest:
                sign = 1 if before.kind == "upper" else -1
                room = min(before.end - before.start, after.end - after.start, scale)
                clean.append((j, index, sign, room, *_corrected_time(model, current, j, before.end, sign)))
    # Switches move together, so the one that is furthest from converged sets the widths of all.
    largest_move, found = max((uncertainty for *_, uncertainty in clean), default=0.0), list[Switch]()
    for j, index, sign, room, time, uncertainty in clean:
        own = min(uncertainty / _PER_UNCERTAINTY, room / _PER_ARC)
        shared = min(largest_move / _PER_MOVE, room / _PER_ARC_SETTLED)
        width, step = max(own, shared, finest), room / _SLOPE_STEPS
        sides = solution.duals.curves(np.clip([time - step, time + step], 0, mesh.edges[-1]))[:, nx + j]
        slope = sign * model.sense * (sides[0] - sides[1]) / (2 * step)
        crowded = any(abs(s.time - time) < s.width + width for s in found)
        if slope > 0 and not crowded and np.abs(fixed - time).min() > _CLEARANCE * width:
            jump = model.controls.upper[j] - model.controls.lower[j]
            curvature = slope * np.exp(-model.discount * time) * width**2 / jump
            reach = max(_REACH_IN_MOVES * largest_move, _REACH_IN_SLIVERS * finest)
            found.append(Switch(j, index, time, width, min(reach, room / _REACHES_PER_ARC), curvature))
    return found


def _corrected_time(model: Model, current: Attempt, j: int, time: float, sign: int) -> tuple[float, float]:
    """Where a switch belongs by its impulse, if it had one, and how far off that may be."""
    mesh, bounds = current.mesh, model.controls
    for k in mesh.slivers.interval[mesh.slivers.control == j].tolist() if mesh.slivers else ():
        start, width = mesh.edges[k], mesh.edges[k + 1] - mesh.edges[k]
        if abs(start + width / 2 - time) <= _WITHIN * width:
            value = current.solution.curves.values[k, 0, len(model.states) + j]
            move = sign * ((value - bounds.lower[j]) / (bounds.upper[j] - bounds.lower[j]) - 0.5) * width
            return start + width / 2 + move, abs(move)
    k = np.searchsorted(mesh.edges[1:-1], time)
    return time, (mesh.edges[k + 1] - mesh.edges[k]) / 2


def sliver_edges(found: list[Switch]) -> Array:
    return np.array([s.time + side * s.width / 2 for s in found for side in (-1, 1)])


def outside(found: list[Switch], times: Array) -> Array:
    """The times that lie clear of every sliver."""
    centres, widths = np.array([s.time for s in found]), np.array([s.width for s in found])
    return times[(np.abs(times[:, None] - centres) > _CLEARANCE * widths).all(axis=1)]


def with_slivers(mesh: Mesh, found: list[Switch], current: Attempt) -> Mesh:
    """While the switches still move, the arcs between them stay on their bounds.

    Otherwise the program could spend the impulses as extra capacity, on a policy of another arc structure.
    """
    if not found:
        return mesh
    interval = np.searchsorted(mesh.edges[1:-1], [s.time for s in found])
    control = np.array([s.control for s in found])
    pinned, middle = np.zeros_like(mesh.orders), mesh.middles
    for j in set(control.tolist()) if current.times_travelling or current.mesh.slivers is None else ():
        arcs = current.solution.structure[j]
        ends = np.array([arc.end for arc in arcs[:-1]])
        sides = np.array([side_of(arc) for arc in arcs])
        has_sliver = np.zeros(len(ends), dtype=bool)
        for switch in (s for s in found if s.control == j):
            ends[switch.index], has_sliver[switch.index] = switch.time, True
        pinned[:, j] = sides[np.searchsorted(np.sort(ends), middle)]
        loose = np.searchsorted(mesh.edges[1:-1], ends[~has_sliver])
        beside = loose[:, None] + np.arange(-_FREE_INTERVALS, _FREE_INTERVALS + 1)
        pinned[beside.clip(0, mesh.intervals - 1), j] = FREE
    pinned[interval, control] = FREE
    curvature, overshoot = np.array([(s.curvature, s.reach / s.width) for s in found]).T
    return replace(mesh, slivers=Slivers(interval, control, curvature, overshoot, pinned))
