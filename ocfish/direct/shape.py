"""The shape of a policy: its phases, read off an open mesh, and the mesh that moves their ends."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, Reading, holders, kind, runs, sharpen
from ocfish.direct.mesh import Mesh, coarsened
from ocfish.model import Model
from ocfish.results.records import Arc


@dataclass(frozen=True, eq=False)
class Shape:
    """Phases between `times`, in each of which every control and path constraint keeps one mode."""

    times: Array
    modes: Array
    active: Array
    flat: Array

    @classmethod
    def of(cls, model: Model, reading: Reading) -> tuple[Shape, Array]:
        """The shape, and which pieces hold an arc too short to be believed."""
        edges, widths, nu = reading.edges, np.diff(reading.edges), len(model.controls)
        labels = np.column_stack([np.where(model.holds > 0, FREE, reading.modes), reading.active])
        doubtful, tracks = np.zeros(len(widths), dtype=bool), []
        fixed = np.concatenate([[0], model.breaks, edges[-1:]])
        for j, column in enumerate(labels.T):
            modes, times = runs(column, edges)
            if j < nu and reading.flat[j]:
                modes, times = sharpen(modes, times, reading, j, model)
            index = np.interp(times, edges, np.arange(len(edges)))
            for mode, (first, last), ends in zip(modes, pairwise(index), pairwise(times), strict=True):
                between = j < nu and mode == FREE and reading.flat[j]
                if last - first < (2.5 if between else 1.01) and not np.isin(ends, fixed).all():
                    doubtful[max(int(first) - 1, 0) : int(np.ceil(last)) + 1] = True
            tracks.append((np.array(modes), np.array(times)))

        # What the mesh cannot tell apart is one event if a constraint ties the controls together there.
        events = [(t, j) for j, (_, times) in enumerate(tracks) for t in times[1:-1].tolist()]
        taken = list(fixed[1:-1])
        owners: list[set[int]] = [set() for _ in taken]
        for t, j in sorted(events, key=lambda event: event[1]):
            piece = min(int(np.searchsorted(edges, t, side="right")) - 1, len(widths) - 1)
            around = slice(max(piece - 1, 0), piece + 2)
            reach = widths[around].max() * (1.01 if reading.active[around].any() else 1e-3)
            gaps = [
                abs(t - s) if j not in who and (who or abs(t - s) < 1e-3 * widths[piece]) else np.inf
                for s, who in zip(taken, owners, strict=True)
            ]
            if gaps and min(gaps) <= reach:
                nearest = int(np.argmin(gaps))
                tracks[j][1][tracks[j][1] == t] = taken[nearest]
                owners[nearest].add(j)
            else:
                taken.append(t)
                owners.append({j})
        cuts = np.union1d(taken, edges[[0, -1]])
        middle = (cuts[:-1] + cuts[1:]) / 2
        table = np.column_stack([modes[np.searchsorted(np.sort(t[1:-1]), middle)] for modes, t in tracks])
        shape = cls(cuts, table[:, :nu], table[:, nu:], reading.flat)
        return shape.tidied(model), doubtful

    def tidied(self, model: Model, drop: Array | None = None) -> Shape:
        """Without the dropped phases, constraints that no control can hold, and knots that part nothing."""
        times, keep = self.times.copy(), np.ones(len(self.modes), dtype=bool) if drop is None else ~drop
        fixed = np.isin(times, model.breaks)
        fixed[[0, -1]] = True
        keep |= fixed[:-1] & fixed[1:]
        for i in np.flatnonzero(~keep).tolist():
            times[i] = times[i + 1] = times[i] if fixed[i] else times[i + 1]
            fixed[i + 1] |= fixed[i]
        modes, active = self.modes[keep], self.active[keep]
        starts, fixed = np.append(0, times[1:][keep][:-1]), np.append(True, fixed[1:][keep][:-1])
        starts = np.where(np.isin(times[:-1][keep], model.breaks), times[:-1][keep], starts)
        held = holders(model, modes, active)[:, :, None] == np.arange(active.shape[1])
        active = np.where(held.any(axis=1), active, FREE)
        table = np.column_stack([modes, active])
        new = np.isin(starts, model.breaks) | np.append(True, (table[1:] != table[:-1]).any(axis=1))
        return Shape(np.append(starts[new], self.times[-1]), modes[new], active[new], self.flat)

    def mesh(self, model: Model, like: Array, stages: int, factor: float) -> Mesh:
        """A shaped mesh, graded as the edges `like` are but `factor` times coarser."""
        parts = [coarsened(like, a, b, factor) for a, b in pairwise(self.times)]
        counts = np.array([len(part) - 1 for part in parts])
        held = holders(model, self.modes, self.active)
        orders = np.where(self.modes != FREE, 0, np.where(held >= 0, stages, stages - 1))
        moving = ~np.isin(self.times, model.breaks)
        moving[[0, -1]] = False, model.free_time
        rule = np.where(self.modes != FREE, -1 + 3 * self.modes, held)
        free = self.modes == FREE
        smooth = (rule[1:] != rule[:-1]) & (free[1:] | free[:-1]) & ~self.flat & moving[1:-1, None]
        # Where a linear control jumps, it alone fixes the time, and the others may jump with it.
        smooth &= ~((rule[1:] != rule[:-1]) & self.flat).any(axis=1, keepdims=True)
        one = Mesh(
            stages,
            self.times,
            np.ones(len(self.times), dtype=bool),
            moving,
            np.where(model.holds > 0, 1, orders),
            self.modes,
            self.active,
            np.pad(smooth, ((1, 1), (0, 0))),
        ).split(counts)
        one.edges[:] = np.concatenate([*(part[:-1] for part in parts), self.times[-1:]])
        return one


def shaped_arcs(model: Model, mesh: Mesh, edges: Array, flat: Array) -> list[tuple[Arc, ...]]:
    """The arcs that a shaped mesh imposes on each control."""
    labels = mesh.modes + 2 * (holders(model, mesh.modes, mesh.active) >= 0)
    found = []
    for column, linear in zip(labels.T, flat.tolist(), strict=True):
        modes, times = runs(column, edges)
        found.append(tuple(Arc(kind(m, linear), *ends) for m, ends in zip(modes, pairwise(times), strict=True)))
    return found
