"""The arcs of a solution on a mesh of polynomials, and the times that its edges should fall on."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER, UPPER, holders, kind, runs
from ocfish.conditions.guards import ZERO_CURVATURE
from ocfish.conditions.sample import Sample
from ocfish.direct.mesh import Mesh
from ocfish.model import Model
from ocfish.results.records import Arc

_SLIVER = 1e-2
"""An arc shorter than this share of the model's time scale must earn something to be kept."""
_FAR = 0.5
"""A Newton step for a junction that is longer than this share of its trust region is not to be trusted."""
_FALSI_STEPS = 2
"""Of regula falsi. The sample points bracket each root closely, so few are needed."""
_SAME_TIME = 1e-9
"""Junctions closer than this share of the horizon are one."""
_MOST_MOVE = 0.499
"""A junction moves by less than half of a phase, so that two cannot cross."""
_LEAST_RADIUS = 0.1
"""It may move by a piece beside it, or by this share of the shorter phase if that is more."""
_BROKEN = 0.1
"""A violation above this share of the tolerance gets an edge, well before it would fail the certificate."""
_HUGE = 1e300
"""Stands for an infinite slope, so that differences of slopes are not NaN."""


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
    return ~(minus_H_uu > ZERO_CURVATURE * sample.scales.switching).any(axis=(0, 1)) & (
        sample.model.holds == 0
    )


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
        value = (
            _beyond(model, j, inputs.u, sample.path.evaluate(inputs))[np.arange(len(roots)), column] - noise
        )
        left = (value > 0) == (f_low > 0)
        low, f_low = np.where(left, roots, low), np.where(left, value, f_low)
        high, f_high = np.where(left, high, roots), np.where(left, f_high, value)
        roots = low + (high - low) * f_low / (f_low - f_high)

    end = arcs[-1].end
    cuts = np.unique(np.concatenate([np.clip(roots, 0, end), [0], [arc.end for arc in arcs]]))
    cuts = np.append(cuts[:-1][np.diff(cuts) > _SAME_TIME * end], end)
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
        if blur and faint and arc.end - arc.start < _SLIVER * sample.scales.time:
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
    """Where a path constraint is broken most, in each piece that breaks one off its arcs."""
    room, when = sample.least_room
    return when[(room < -_BROKEN * sample.solution.tol) & (mesh.active[sample.piece] == FREE)]


def _beyond(model: Model, j: int, u: Array, at: dict[str, Array]) -> Array:
    """The slope of H's parabola at the lower and the upper bound, pointing outwards."""
    H_u, minus_H_uu = (
        model.sense * at["gradient"][:, len(model.states) + j],
        -model.sense * at["curvature"][:, j],
    )
    slopes = [
        side * (H_u - np.maximum(minus_H_uu, 0) * (bound - u[:, j]))
        if np.isfinite(bound)
        else -np.ones(len(u))
        for side, bound in ((LOWER, model.controls.lower[j]), (UPPER, model.controls.upper[j]))
    ]
    return np.nan_to_num(np.column_stack(slopes), posinf=_HUGE, neginf=-_HUGE)


def _arcs(modes: list[int], times: list[float], linear: bool) -> tuple[Arc, ...]:
    return tuple(Arc(kind(mode, linear), *ends) for mode, ends in zip(modes, pairwise(times), strict=True))
