"""Newton's method on the bang-bang switches of an open mesh, where knots cannot be unknowns.

On a fixed mesh a switch sticks to the nearest edge, and many that should shift together stay put. So each
gets a sliver of its own, on which the control may pass its bounds. That acts as an impulse, the first-order
effect of moving the switch by e. The second-order effect, |slope of dH/du| * jump * e^2 / 2, is added to the
objective as a spring. The next mesh has its sliver where the impulse points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER, UPPER
from ocfish.direct.attempt import Attempt
from ocfish.direct.mesh import Mesh
from ocfish.model import Model


@dataclass(frozen=True)
class Switch:
    control: int
    index: int
    """Of the arc that it ends."""
    time: float
    width: float
    room: float
    """How far on each side the mesh is kept clear."""
    stiffness: float
    """The second derivative of the loss in the control's value on the sliver, in present value."""


def switches(model: Model, current: Attempt) -> list[Switch]:
    """The clean switches of an attempt, each where its impulse, if it had one, points."""
    mesh, solution, nx = current.mesh, current.solution, len(model.states)
    assert solution.duals is not None
    widths, scale = np.diff(mesh.edges), current.measured.sample.scales.time
    finest = 0.1 * np.sqrt(solution.tol) * scale
    found: list[Switch] = []
    for j, arcs in enumerate(solution.structure):
        lower, upper = model.controls.lower[j], model.controls.upper[j]
        for index, (before, after) in enumerate(pairwise(arcs if not model.holds[j] else ())):
            if {before.kind, after.kind} != {"lower", "upper"}:
                continue
            time, sign = before.end, 1 if before.kind == "upper" else -1
            room = min(before.end - before.start, after.end - after.start, scale)
            k = int(np.searchsorted(mesh.edges[1:-1], time))
            width = min(widths[k], room) / 4
            for i in range(max(k - 1, 0), min(k + 2, mesh.pieces)):
                if (
                    mesh.springs is not None
                    and mesh.springs[i, j]
                    and abs(mesh.edges[i : i + 2] - time).min() <= widths[i]
                ):
                    share = (solution.curves.values[i, 0, nx + j] - lower) / (upper - lower)
                    move = sign * (share - 0.5) * widths[i]
                    time, width = mesh.edges[i] + widths[i] / 2 + move, min(abs(move), room / 4)
            width, reach = max(width, finest), room / 20
            sides = solution.duals.curves(np.clip([time - reach, time + reach], 0, mesh.edges[-1]))[:, nx + j]
            slope = sign * model.sense * (sides[0] - sides[1]) / (2 * reach)
            taken = np.concatenate([model.breaks, mesh.edges[[0, -1]], [s.time for s in found]])
            if slope > 0 and np.abs(taken - time).min() > max(
                [width, *(s.width for s in found if abs(s.time - time) < s.width)]
            ):
                stiffness = slope * np.exp(-model.discount * time) * width**2 / (upper - lower)
                found.append(
                    Switch(
                        j,
                        index,
                        time,
                        width,
                        min(4 * width, room / 4) if width > finest else min(20 * width, room / 4),
                        stiffness,
                    )
                )
    return found


def sliver_edges(model: Model, found: list[Switch], end: float) -> Array:
    """The ends of each sliver, and the times one lag away, where the switch is felt again."""
    times, widths = np.array([s.time for s in found]), np.array([s.width for s in found])
    echoes = np.concatenate([times[:0], *(times + sign * lag for lag in set(model.lags) for sign in (1, -1))])
    clear = (np.abs(echoes[:, None] - times) > widths).all(axis=1) & (echoes > 0) & (echoes < end)
    return np.concatenate([times - widths / 2, times + widths / 2, echoes[clear]])


def with_springs(mesh: Mesh, found: list[Switch], current: Attempt) -> Mesh:
    """While the switches still move, the arcs between them stay on their bounds.

    Otherwise the program could spend the impulses as extra capacity, on a policy of another shape.
    """
    if not found:
        return mesh
    springs, pinned = np.zeros(mesh.orders.shape), np.zeros_like(mesh.orders)
    middle = (mesh.edges[:-1] + mesh.edges[1:]) / 2
    for j in {switch.control for switch in found}:
        arcs = current.solution.structure[j]
        ends = np.array([arc.end for arc in arcs[:-1]])
        sides = np.array([{"lower": LOWER, "upper": UPPER}.get(arc.kind, FREE) for arc in arcs])
        sprung = np.zeros(len(ends), dtype=bool)
        for switch in (s for s in found if s.control == j):
            springs[np.searchsorted(mesh.edges[1:-1], switch.time), j] = switch.stiffness
            ends[switch.index], sprung[switch.index] = switch.time, True
        pinned[:, j] = sides[np.searchsorted(np.sort(ends), middle)]
        loose = np.searchsorted(mesh.edges[1:-1], ends[~sprung])
        pinned[np.clip(loose[:, None] + np.arange(-2, 3), 0, mesh.pieces - 1), j] = FREE
    moving = current.straining or current.mesh.springs is None
    return replace(mesh, springs=springs, pinned=pinned * (springs == 0) if moving else None)
