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
from ocfish.conditions.arcs import (
    FREE,
    LOWER,
    UPPER,
    ActiveSets,
    constraint_orders,
    holders,
    kind,
    locate_jumps,
    runs,
)
from ocfish.conditions.guards import ZERO_CURVATURE
from ocfish.conditions.sample import Sample
from ocfish.direct.mesh import Mesh, spaced
from ocfish.model import Model
from ocfish.results.records import Arc

Track = tuple[Array, Array]
"""The modes of one control or path constraint, and the times between them with both ends."""
_MOST_SWITCHING = 5
"""With more controls that switch, their switching times keep crossing, and a fixed mesh is quicker."""
_LEAST_FREE_ARC = 2.5
"""A free arc of fewer intervals may be a blurred switch."""
_LEAST_ARC = 1.01
"""Any arc of one interval may be an artefact of the mesh."""
_SLIVER_LENGTHS = [0.01, 0.05, 0.15, 0.3]
"""Below these shares of the widest interval nearby, a phase gives a linear control 1 to 4 coefficients."""
_MOST_TANGENCY = 3
"""The most coefficients that the first interval of a boundary arc gives up, so that it keeps some freedom."""
_TIED_REACH = 1.01
"""Events that a constraint ties together are one within an interval, and rounding."""
_SAME_TIME = 1e-3
"""Other events are one within this share of an interval."""
_NEARBY = 2
"""Intervals on each side that count as nearby, so that a neighbouring sliver does not hide the usual
width."""
SLIVER = 1e-2
"""An arc shorter than this share of the model's time scale must earn something to be kept."""
_FAR = 0.5
"""A Newton step for a junction that is longer than this share of its trust region is not to be trusted."""
_FALSI_STEPS = 2
"""Of regula falsi. The sample points bracket each root closely, so few are needed."""
_SAME_JUNCTION = 1e-9
"""Junctions closer than this share of the horizon are one."""
_MOST_MOVE = 0.499
"""A junction moves by less than half of a phase, so that two cannot cross."""
_LEAST_RADIUS = 0.1
"""It may move by an interval beside it, or by this share of the shorter phase if that is more."""
_BROKEN = 0.1
"""A violation above this share of the tolerance gets an edge, well before it would fail the certificate."""
_HUGE = 1e300
"""Stands for an infinite slope, so that differences of slopes are not NaN."""


def has_structure(model: Model, reading: ActiveSets) -> bool:
    """Whether the switching times can be unknowns. A delayed value could not follow them across intervals."""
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
        """The structure that a fixed mesh shows, and which intervals are too coarse to be believed."""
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
        """A mesh with this structure, with about `counts` intervals for each interval of the edges `like`."""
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
        mesh = phases.cut(np.concatenate([part[1:-1] for part in parts]))
        return with_held_orders(model, _lowered_on_short_arcs(mesh, self.linear))


def _lowered_on_short_arcs(mesh: Mesh, linear: Array) -> Mesh:
    """With a full polynomial, a short singular arc can imitate the bound beside it, and its ends stay put."""
    widths = np.pad(np.diff(mesh.edges), _NEARBY)
    around = np.lib.stride_tricks.sliding_window_view(widths, 2 * _NEARBY + 1).max(axis=1)
    lengths = np.diff(mesh.edges[mesh.phase_ends])[np.cumsum(mesh.phase_ends[:-1]) - 1]
    allowed = np.array([1, 2, 3, 4, mesh.stages])[np.searchsorted(_SLIVER_LENGTHS, lengths / around)]
    return replace(mesh, orders=np.where(linear, np.minimum(mesh.orders, allowed[:, None]), mesh.orders))


def with_held_orders(model: Model, mesh: Mesh) -> Mesh:
    """A control that a constraint holds has an unknown at each node."""
    held, orders = holders(model, mesh.modes, mesh.active), mesh.orders
    if (held >= 0).any():
        # With fewer unknowns on its first interval, an arc must be entered tangentially, as it should.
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
            interval = min(int(np.searchsorted(edges, times[i], side="right")) - 1, len(widths) - 1)
            around = slice(max(interval - 1, 0), interval + 2)
            tied = reading.active[around].any() and (j >= len(model.controls) or model.graph.mixed.any())
            reach = np.where(
                tied & (owners >= 0), _TIED_REACH * widths[around].max(), _SAME_TIME * widths[interval]
            )
            gaps = np.abs(taken - times[i])
            gaps[(gaps > reach) | (taken[:, None] == times[:i]).any(axis=1)] = np.inf
            if np.isfinite(gaps).any():
                times[i] = taken[gaps.argmin()]
        taken, owners = np.append(taken, times[1:-1]), np.append(owners, np.full(len(times) - 2, j))


def imposed_arcs(model: Model, mesh: Mesh) -> list[tuple[Arc, ...]]:
    """The arcs that a structured mesh imposes on each control."""
    assert mesh.linear is not None
    labels = mesh.modes + 2 * (holders(model, mesh.modes, mesh.active) >= 0)
    return [
        _arcs(*runs(column, mesh.edges), linear) for column, linear in zip(labels.T, mesh.linear, strict=True)
    ]


def linear_controls(sample: Sample) -> Array:
    """Which of the controls that change freely have no curvature to single out a value."""
    minus_H_uu = -sample.model.sense * sample.at["curvature"] * sample.scales.controls
    curved = (minus_H_uu > ZERO_CURVATURE * sample.scales.switching).any(axis=(0, 1))
    return ~curved & (sample.model.holds == 0)


def with_kinks(sample: Sample, j: int, arcs: tuple[Arc, ...]) -> tuple[Arc, ...]:
    """Add the arcs on which a control with a concave Hamiltonian sits on a bound.

    They are where the peak of H lies beyond the bound. That follows from the states and costates, which
    are far more accurate near a kink than the control's polynomial is.
    """
    model, t = sample.model, sample.t.ravel()
    noise = ZERO_CURVATURE * sample.scales.switching[j]
    at = {name: sample.at[name].reshape(len(t), -1) for name in ("u", "gradient", "curvature")}
    beyond = _beyond(model, j, at["u"], at) - noise
    labels = np.where(beyond[:, 1] > 0, UPPER, np.where(beyond[:, 0] > 0, LOWER, FREE))
    if not labels.any():
        return arcs
    before, column = np.nonzero((beyond[1:] > 0) != (beyond[:-1] > 0))
    low, high, f_low, f_high = t[before], t[before + 1], beyond[before, column], beyond[before + 1, column]
    roots = low + (high - low) * f_low / (f_low - f_high)
    for _ in range(_FALSI_STEPS if len(roots) else 0):  # regula falsi
        inputs = sample.path.inputs(roots, sample.piece[before // sample.t.shape[1]])
        slopes = _beyond(model, j, inputs.u, sample.path.evaluate(inputs))
        value = slopes[np.arange(len(roots)), column] - noise
        left = (value > 0) == (f_low > 0)
        low, f_low = np.where(left, roots, low), np.where(left, value, f_low)
        high, f_high = np.where(left, high, roots), np.where(left, f_high, value)
        roots = low + (high - low) * f_low / (f_low - f_high)

    end = arcs[-1].end
    cuts = np.unique(np.concatenate([np.clip(roots, 0, end), [0], [arc.end for arc in arcs]]))
    cuts = np.append(cuts[:-1][np.diff(cuts) > _SAME_JUNCTION * end], end)
    cuts[0], middle = 0, (cuts[:-1] + cuts[1:]) / 2
    modes = np.full(len(middle), FREE)
    for i, side in enumerate((LOWER, UPPER)):
        crossed = np.searchsorted(np.sort(roots[column == i]), middle) % 2 == 1
        modes[crossed != (beyond[0, i] > 0)] = side
    held = np.array([arc.kind == "boundary" for arc in arcs])[np.searchsorted([a.end for a in arcs], middle)]
    return _arcs(*runs(np.where(held, 2, modes), cuts), False)


def without_slivers(sample: Sample, j: int, arcs: tuple[Arc, ...]) -> tuple[Arc, ...]:
    """Drop the arcs of a linear control that only show how a fixed mesh blurs a switch.

    They are very short, and the switching function on them is too small to tell them from their neighbours.
    """
    middle, kept = sample.edges[:-1] + sample.width / 2, list[Arc]()
    slope = np.abs(sample.at["gradient"][:, :, len(sample.model.states) + j]).max(axis=1)
    for arc, after in zip(arcs, [*arcs[1:], None], strict=True):
        first, stop = np.searchsorted(middle, arc[1:])
        faint = slope[first : stop + 1].max(initial=0) < sample.second_order_tol * sample.scales.switching[j]
        blur = (
            kept
            and after
            and (arc.kind not in ("lower", "upper") or kept[-1].kind == after.kind == "singular")
        )
        if blur and faint and arc.end - arc.start < SLIVER * sample.scales.time:
            kept[-1] = kept[-1]._replace(end=(arc.start + arc.end) / 2)
        elif kept and kept[-1].kind == arc.kind:
            kept[-1] = kept[-1]._replace(end=arc.end)
        else:
            kept.append(arc._replace(start=kept[-1].end) if kept else arc)
    return tuple(kept)


def retimed(sample: Sample, mesh: Mesh) -> Array:
    """The ends of the phases after one Newton step towards a continuous peak of H at each smooth junction.

    The objective is only cubic in such a time, so the program cannot be trusted to find it.
    """
    edges, widths = mesh.edges.copy(), np.diff(mesh.edges)
    edge, j = np.nonzero(mesh.smooth)
    if edge.size:
        at, cell = sample.at, np.searchsorted(sample.piece, edge)
        peak = at["u"] - at["gradient"][:, :, len(sample.model.states) :] / at["curvature"]
        holder = holders(sample.model, mesh.modes, mesh.active)
        peak = np.where(holder[sample.piece, None] >= 0, at["u"], peak)
        left, right, slope = peak[cell - 1, :, j], peak[cell, :, j], sample.rule.differentiate
        closing = left @ slope[-1] / sample.width[cell - 1] - right @ slope[0] / sample.width[cell]
        step = np.nan_to_num((right[:, 0] - left[:, -1]) / closing)
        lengths, index = np.diff(edges[mesh.phase_ends]), np.cumsum(mesh.phase_ends)[edge] - 1
        beside = lengths[[index - 1, index]]
        room = np.minimum(
            _MOST_MOVE * beside,
            np.max([widths[edge - 1], widths[edge], _LEAST_RADIUS * beside.min(axis=0)], axis=0),
        )
        # Far from the junction the slope in that step can vanish or have either sign. The constraint tells
        # the direction: the arc off the limit is too long if it breaks the limit, and too short if not.
        entering = holder[edge, j] >= 0
        limit = np.where(entering, holder[edge, j], holder[edge - 1, j])
        if len(sample.model.paths):  # of several that bind, it is the one that does so on one side only
            changed = mesh.active[edge] != mesh.active[edge - 1]
            limit = np.where(changed[np.arange(len(edge)), limit], limit, changed.argmax(axis=1))
        values = np.where(entering[:, None], at["paths"][cell - 1, -2], at["paths"][cell, 1])
        broken = sample.model.paths.room(values)[np.arange(len(edge)), limit] < 0
        far = (np.abs(step) > _FAR * room.min(axis=0)) & (entering != (holder[edge - 1, j] >= 0))
        step = np.where(far, np.abs(step) * np.where(entering != broken, 1, -1), step)
        edges[edge] += np.clip(step, -room[0], room[1])
    return edges[mesh.phase_ends]


def touches(sample: Sample, mesh: Mesh) -> Array:
    """Where a path constraint is broken most, in each interval that breaks one off its arcs."""
    room, when = sample.least_room
    return when[(room < -_BROKEN * sample.solution.tol) & (mesh.active[sample.piece] == FREE)]


def _beyond(model: Model, j: int, u: Array, at: dict[str, Array]) -> Array:
    """The slope of H's parabola at the lower and the upper bound, pointing outwards."""
    H_u = model.sense * at["gradient"][:, len(model.states) + j]
    minus_H_uu = -model.sense * at["curvature"][:, j]
    slopes = [
        side * (H_u - np.maximum(minus_H_uu, 0) * (bound - u[:, j]))
        if np.isfinite(bound)
        else -np.ones(len(u))
        for side, bound in ((LOWER, model.controls.lower[j]), (UPPER, model.controls.upper[j]))
    ]
    return np.nan_to_num(np.column_stack(slopes), posinf=_HUGE, neginf=-_HUGE)


def _arcs(modes: list[int], times: list[float], linear: bool) -> tuple[Arc, ...]:
    return tuple(Arc(kind(mode, linear), *ends) for mode, ends in zip(modes, pairwise(times), strict=True))
