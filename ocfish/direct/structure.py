"""The arc structure of a policy: its phases, and the mesh that moves their ends.

Linear controls, path constraints and leaps between peaks of the Hamiltonian make phases. On one peak a
control meets its bounds continuously, so it keeps them as inequalities and the mesh is merely aligned with
the kinks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, ActiveSets, constraint_orders, holders, locate_jumps, runs
from ocfish.direct.mesh import Mesh, spaced
from ocfish.model import Model

Track = tuple[Array, Array]
"""The modes of one control or path constraint, and the times between them with both ends."""
_MOST_SWITCHING = 5
"""With more controls that switch, their switching times keep crossing, and a fixed mesh is quicker."""
_LEAST_FREE_ARC, _LEAST_ARC = 2.5, 1.01
"""In pieces. Two free pieces may be a blurred switch, and any arc of one piece may be an artefact."""
_SLIVER_LENGTHS = [0.01, 0.05, 0.15, 0.3]
"""Below these shares of the widest piece nearby, a phase gives a linear control 1 to 4 coefficients."""
_MOST_TANGENCY = 3
"""The most coefficients that the first piece of a boundary arc gives up, so that it keeps some freedom."""
_TIED_REACH, _SAME_TIME = 1.01, 1e-3
"""Events are one within a piece (and rounding) if a constraint ties them, else within this share of one."""
_NEARBY = 2
"""Pieces on each side that count as nearby, so that a neighbouring sliver does not hide the usual width."""


def has_structure(model: Model, reading: ActiveSets) -> bool:
    """Whether the switching times can be unknowns. A delayed value could not follow them across pieces."""
    if model.discrete or len(model.lags) or model.holds.all():
        return False
    switching = np.ptp(reading.modes, axis=0)[reading.linear & (model.holds == 0)]
    return bool(np.count_nonzero(switching) <= _MOST_SWITCHING)


@dataclass(frozen=True, eq=False)
class ArcStructure:
    """Phases between `times`, in each of which every control and path constraint keeps one mode."""

    times: Array
    modes: Array
    active: Array
    linear: Array
    leaps: Array
    """The times among `times` at which a control jumps between two peaks of H."""

    @classmethod
    def of(cls, model: Model, reading: ActiveSets) -> tuple[ArcStructure, Array]:
        """The structure that a fixed mesh shows, and which pieces are too coarse to be believed."""
        edges, nu = reading.edges, len(model.controls)
        linear = reading.linear & (model.holds == 0)
        labels = np.column_stack([np.where(linear, reading.modes, FREE), reading.active])
        fixed = {0.0, *model.breaks.tolist(), float(edges[-1])}
        unclear, tracks = np.zeros(len(labels), dtype=bool), []
        for j, column in enumerate(labels.T):
            modes, times = runs(column, edges)
            if j < nu and linear[j]:
                modes, times = locate_jumps(modes, times, reading, j, model)
            index = np.interp(times, edges, np.arange(len(edges)))
            for mode, (first, last), ends in zip(modes, pairwise(index), pairwise(times), strict=True):
                least = _LEAST_FREE_ARC if j < nu and mode == FREE else _LEAST_ARC
                if last - first < least and not fixed.issuperset(ends):
                    unclear[max(int(first) - 1, 0) : int(np.ceil(last)) + 1] = True
            tracks.append((np.array(modes), np.array(times)))
        _tie(model, tracks, reading)
        return cls.from_tracks(model, tracks, linear, np.empty(0)), unclear

    @classmethod
    def from_tracks(cls, model: Model, tracks: list[Track], linear: Array, leaps: Array) -> ArcStructure:
        """Leaves out constraints that no control can hold, and switching times that part nothing."""
        kept = np.append(model.breaks, leaps)
        cuts = np.unique(np.concatenate([kept, *(times for _, times in tracks)]))
        middle = (cuts[:-1] + cuts[1:]) / 2
        table = np.column_stack([modes[np.searchsorted(np.sort(t[1:-1]), middle)] for modes, t in tracks])
        modes, active = table[:, : len(linear)], table[:, len(linear) :]
        held = holders(model, modes, active)[:, :, None] == np.arange(active.shape[1])
        active[~held.any(axis=1)] = FREE
        new = np.isin(cuts[:-1], kept) | np.append(True, (table[1:] != table[:-1]).any(axis=1))
        return cls(np.append(cuts[:-1][new], cuts[-1]), modes[new], active[new], linear, leaps)

    def mesh(self, model: Model, like: Array, counts: Array, stages: int) -> Mesh:
        """A mesh with this structure, with about `counts` pieces for each piece of the edges `like`."""
        parts = [spaced(like, counts, a, b) for a, b in pairwise(self.times)]
        held = holders(model, self.modes, self.active)
        orders = np.where(self.modes != FREE, 0, stages - 1)
        moving = ~np.isin(self.times, model.breaks)
        moving[[0, -1]] = False, model.free_time
        # Where constraints only begin to bind or only cease to, a control that stays held keeps its rule.
        binds = self.active != FREE
        swapped = (binds[1:] & ~binds[:-1]).any(axis=1) & (binds[:-1] & ~binds[1:]).any(axis=1)
        rules = np.where(swapped[:, None], held[1:] != held[:-1], (held[1:] >= 0) != (held[:-1] >= 0))
        changes = rules | (self.modes[1:] != self.modes[:-1])
        # Where a linear control jumps, it alone fixes the time, and the others may jump with it.
        smooth = changes & moving[1:-1, None] & ~(changes & self.linear).any(axis=1, keepdims=True)
        smooth &= ~np.isin(self.times[1:-1], self.leaps)[:, None]
        phases = Mesh(
            stages,
            self.times,
            np.ones(len(self.times), dtype=bool),
            moving & ~np.pad(smooth.any(axis=1), 1),
            np.where(model.holds > 0, 1, orders),
            self.modes,
            self.active,
            np.pad(smooth, ((1, 1), (0, 0))),
            self.linear,
        )
        return with_orders(
            model, phases.cut(np.concatenate([part[1:-1] for part in parts])), lower_on_slivers=True
        )


def with_orders(model: Model, mesh: Mesh, lower_on_slivers: bool) -> Mesh:
    """Set the order of controls that constraints hold, and optionally lower it on short singular arcs.

    A sliver with a full polynomial can imitate the bound beside it, which leaves its switching time
    undetermined.
    """
    assert mesh.linear is not None
    held, orders = holders(model, mesh.modes, mesh.active), mesh.orders
    if lower_on_slivers:
        widths = np.diff(mesh.edges)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(widths, _NEARBY), 2 * _NEARBY + 1).max(
            axis=1
        )
        lengths = np.diff(mesh.edges[mesh.phase_ends])[np.cumsum(mesh.phase_ends[:-1]) - 1]
        allowed = np.array([1, 2, 3, 4, mesh.stages])[np.searchsorted(_SLIVER_LENGTHS, lengths / around)]
        orders = np.where(mesh.linear, np.minimum(orders, allowed[:, None]), orders)
    if (held >= 0).any():
        # With fewer unknowns on its first piece, an arc must be entered tangentially, as it should.
        depth = model.graph.cached(constraint_orders)[held, np.arange(held.shape[1])]
        first = np.vstack([held[:1] < -1, held[1:] != held[:-1]])
        nodal = mesh.stages - first * np.clip(depth - 1, 0, _MOST_TANGENCY).astype(int)
        orders = np.where(held >= 0, nodal, orders)
    return replace(mesh, orders=orders)


def _tie(model: Model, tracks: list[Track], reading: ActiveSets) -> None:
    """Give one time to events that a constraint ties together, or that the mesh cannot tell apart."""
    edges, widths = reading.edges, np.diff(reading.edges)
    taken, owners = model.breaks, np.full(len(model.breaks), -1)
    for j, (_, times) in enumerate(tracks):
        for i in range(1, len(times) - 1):
            piece = min(int(np.searchsorted(edges, times[i], side="right")) - 1, len(widths) - 1)
            around = slice(max(piece - 1, 0), piece + 2)
            tied = reading.active[around].any() and (j >= len(model.controls) or model.graph.mixed.any())
            reach = np.where(
                tied & (owners >= 0), _TIED_REACH * widths[around].max(), _SAME_TIME * widths[piece]
            )
            gaps = np.abs(taken - times[i])
            gaps[(gaps > reach) | (taken[:, None] == times[:i]).any(axis=1)] = np.inf
            if np.isfinite(gaps).any():
                times[i] = taken[gaps.argmin()]
        taken, owners = np.append(taken, times[1:-1]), np.append(owners, np.full(len(times) - 2, j))
