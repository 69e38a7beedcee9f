"""The changes of a policy that the second-order check tries: a finite basis of the critical cone.

A control varies, in steps, wherever it is off its bounds or nothing presses it against them. Bang-bang
switching times and a free final time vary too.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import side_of
from ocfish.conditions.sample import VISIBLE, Sample
from ocfish.model.frozen import distinct
from ocfish.results.curves import subdivide

_SLOTS_PER_TIME_SCALE, _FEWEST_SLOTS, _MOST_SLOTS = 1.5, 12, 400
"""In continuous time a variation is constant over a slot, which has two cells for the integrator."""
_MOST_STEPS = 90
"""Per control. Beyond that, most slots are merged; some stay single, to show short oscillations."""
_MOST_SWITCHES = 100
_SLIVER = 1e-7
"""Moving a switch acts as an impulse, on a cell of this share of the horizon."""
_ON_BOUND, _WEAK = 1e-5, 1e-6
"""A control this near its bound is on it, and a switching function this small does not hold it there."""


@dataclass(frozen=True, eq=False)
class Switches:
    control: Array
    time: Array
    jump: Array
    """The control before, less the control after."""
    reach: Array
    """The unit in which each moves: the shorter arc beside it, or the model's time scale."""
    loss: Array
    """Minus the second derivative of the objective in that unit, from the slope of the switching function."""


@dataclass(frozen=True, eq=False)
class Variations:
    edges: Array
    inputs: list[Array]
    """Of the Hamiltonian, in each cell and then at the final time."""
    group: Array
    """The step of each cell, and of the final time."""
    basis: Array
    """The change of the controls: shape (cells and end, controls, variations). Steps come first, then
    switching times, then the final time."""
    side: Array
    """For each variation, +1 or -1 if it may only have that sign, or else 0."""
    switches: Switches
    moved: slice
    """Which variations move those."""

    @classmethod
    def of(cls, sample: Sample, most: int) -> Variations:
        """About `most` steps at the most."""
        model, scales, path = sample.model, sample.scales, sample.path
        nx, nu, switches = len(model.states), len(model.controls), _switches(sample)
        slots, edges = _grid(sample, switches)
        t = np.append(edges[:-1] if model.discrete else (edges[:-1] + edges[1:]) / 2, path.end)
        inputs = path.inputs(t, path.primal.piece(t))
        u, H_u = inputs[2], path.evaluate(inputs)["gradient"][:, nx:] / scales.switching
        weight = np.append(np.diff(edges), 0) * np.exp(-model.discount * t)
        steps = max(min(_MOST_STEPS * (1 + 2 * model.discrete), most // nu), 2)
        group = _merged(np.searchsorted(slots[1:], t, side="right"), steps)

        columns, sides = [], list[Array]()
        for j in range(nu):
            label, slope = group, H_u[:, j]
            if model.holds[j]:
                label = np.searchsorted(model.periods(j)[1:-1], t, side="right")
                slope = (np.bincount(label, weight * slope) / np.bincount(label, weight))[label]
                label = _merged(label, steps)
            side = -_bound(sample, j, t, u[:, j])
            free = ((side == 0) | (np.abs(slope) < _WEAK)) & (weight > 0)
            free &= np.exp(-model.discount * (t if not model.holds[j] else t - t % model.holds[j])) > VISIBLE
            free &= model.controls.lower[j] < model.controls.upper[j]
            keys, index = np.unique((3 * label + side + 1)[free], return_inverse=True)
            columns.append((np.flatnonzero(free), index + sum(map(len, sides))))
            sides.append(keys % 3 - 1)
        count = sum(map(len, sides))
        basis = np.zeros((len(t), nu, count + len(switches.time) + model.free_time))
        for j, (cells, index) in enumerate(columns):
            basis[cells, j, index] = scales.controls[j]
        cell = np.searchsorted(edges, switches.time) - 1
        impulse = switches.jump * switches.reach / np.diff(edges)[cell]
        basis[cell, switches.control, count + np.arange(len(cell))] = impulse
        inward = [int(path.end < model.shortest * (1 + 1e-6)) - int(path.end > model.horizon * (1 - 1e-6))]
        side = np.concatenate([*sides, np.zeros(len(cell)), inward if model.free_time else []])
        if model.free_time and side[-1]:  # it rests on an end of its range
            basis, side = basis[:, :, :-1], side[:-1]
        return cls(edges, inputs, group, basis, side, switches, slice(count, count + len(cell)))


def _grid(sample: Sample, switches: Switches) -> tuple[Array, Array]:
    """The edges of the slots, and of the cells."""
    model, end = sample.model, sample.path.end
    if model.discrete:
        return sample.edges, sample.edges
    count = int(np.clip(_SLOTS_PER_TIME_SCALE * end / sample.scales.time, _FEWEST_SLOTS, _MOST_SLOTS))
    shortest = model.lags[model.lags > 0].min(initial=np.inf)
    slots = np.linspace(0, end, int(np.clip(2 * end / shortest, count, _MOST_SLOTS)) + 1)
    ends = [arc.end for arcs in sample.solution.structure for arc in arcs]
    marks = np.concatenate([slots, model.breaks, ends])
    edges = np.concatenate([[0], distinct(marks, end), [end]])
    edges = subdivide(edges, np.full(len(edges) - 1, 2))
    if switches.time.size:
        half = _SLIVER * end / 2
        times = distinct(switches.time, end)
        after = np.searchsorted(times, edges - 2 * half).clip(max=len(times) - 1)
        edges = np.union1d(edges[np.abs(times[after] - edges) > 2 * half], [times - half, times + half])
    return slots, edges


def _merged(labels: Array, most: int) -> Array:
    """Consecutive labels, merged to about `most`, with single ones at the start, the middle and the end."""
    count = int(labels[-1]) + 1
    if count <= most:
        return labels
    index = np.arange(count)
    single = (index < most / 3) | (np.abs(index - count / 2) < most / 12) | (index >= count - most / 6)
    return (np.cumsum(single | (index % np.ceil(3 * count / most) == 0)) - 1)[labels]


def _bound(sample: Sample, j: int, t: Array, u: Array) -> Array:
    """LOWER, FREE or UPPER at these times: by the arcs, which pass over blurred switches, or else by
    value."""
    bounds, near = sample.model.controls, _ON_BOUND * sample.scales.controls[j]
    side = np.where(u - bounds.lower[j] < near, -1, bounds.upper[j] - u < near)
    if not sample.solution.structure:
        return side
    arcs = sample.solution.structure[j]
    on_arc = np.array([side_of(arc) for arc in arcs])[
        np.searchsorted([a.end for a in arcs[:-1]], t, side="right")
    ]
    return np.where(on_arc != 0, on_arc, side)


def _switches(sample: Sample) -> Switches:
    """Those of linear controls, between two bounds, that neither a break nor a constraint holds in place."""
    model, scales, nx, end = sample.model, sample.scales, len(sample.model.states), sample.path.end
    linear = np.abs(sample.at["curvature"]).max(axis=(0, 1)) * scales.controls <= 1e-9 * scales.switching
    rows = [
        (j, one.end, side_of(one), min(one.end - one.start, two.end - two.start, scales.time))
        for j, arcs in enumerate(() if model.discrete else sample.solution.structure)
        for one, two in pairwise(arcs if linear[j] and not model.holds[j] else ())
        if side_of(one) * side_of(two) == -1
    ]
    table = np.array(sorted(rows, key=lambda row: row[1])[:_MOST_SWITCHES]).reshape(-1, 4)
    if rows:
        bound = sample.least_room[0].min(axis=1, initial=np.inf) < _ON_BOUND
        nearby = np.searchsorted(sample.edges[1:-1], table[:, 1, None] + table[:, 3, None] * [-0.01, 0.01])
        apart = np.abs(table[:, 1, None] - model.breaks).min(axis=1, initial=np.inf) > 10 * _SLIVER * end
        visible = np.exp(-model.discount * table[:, 1]) > VISIBLE
        table = table[apart & visible & ~bound[nearby].any(axis=1) & (table[:, 3] > 100 * _SLIVER * end)]
    control, (time, sign, reach) = table[:, 0].astype(int), table[:, 1:].T
    jump, loss = sign * (model.controls.upper - model.controls.lower)[control], np.zeros(len(time))
    if time.size:
        early, late = (
            sample.duals.curves(time + s * reach)[np.arange(len(time)), nx + control] for s in (-0.01, 0.01)
        )
        loss = np.abs((late - early) / 0.02 * jump) * reach * np.exp(-model.discount * time)
    return Switches(control, time, jump, reach, loss)
