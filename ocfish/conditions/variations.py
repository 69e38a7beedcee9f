"""The changes of a policy that the second-order check tries: a finite basis of the critical cone.

A control varies, in steps, wherever it is off its bounds or its switching function vanishes. Bang-bang
switching times and a free final time vary too.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import side_of
from ocfish.conditions.guards import ZERO_CURVATURE
from ocfish.conditions.hamiltonian import Inputs
from ocfish.conditions.sample import VISIBLE, Sample
from ocfish.numerics.grids import distance, distinct, subdivide

_SLOTS_PER_TIME_SCALE, _FEWEST_SLOTS, _MOST_SLOTS = 1.5, 12, 400
"""In continuous time a variation is constant over a slot, which has two cells for the integrator."""
_MOST_STEPS = 90
"""Per control. Beyond that, most slots are merged; some stay single, to show short oscillations."""
_MOST_SWITCHES = 100
"""Only the earliest so many switching times are varied, which bounds the size of the dense Hessian."""
_SLIVER = 1e-7
"""Moving a switch acts as an impulse, on a cell of this share of the horizon."""
_ON_BOUND = 1e-5
"""A control this near its bound, relative to its size, is on it."""
_WEAK = 1e-6
"""A scaled switching function below this does not hold a control on its bound."""
_DISCRETE_FACTOR = 3
"""Discrete time gets this many times more, since there the best policy may pulse from step to step."""
_AT_END = 1e-6
"""A free final time this near an end of its range, relatively, rests on it."""
_BESIDE = 0.01
"""Constraints and the switching function are read this share of its reach to each side of a switch."""
_FROM_BREAK = 10
"""A switch within so many slivers of a break is held in place by it."""
_SHORTEST_ARC = 100
"""A switch beside an arc of fewer slivers is not varied, since its cell would be no impulse there."""
_START_PART, _MIDDLE_PART, _END_PART = 3, 12, 6
"""The steps over these stay single: at the start, on each side of the middle, and at the end."""
_MERGED_PART = 3
"""The steps over this, which is what the single ones leave, cover all other slots."""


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
    inputs: Inputs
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
        u, H_u = inputs.u, path.evaluate(inputs)["gradient"][:, nx:] / scales.switching
        weight = np.append(np.diff(edges), 0) * np.exp(-model.discount * t)
        steps = max(min(_MOST_STEPS * (_DISCRETE_FACTOR if model.discrete else 1), most // nu), 2)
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
        resting = path.end < model.shortest * (1 + _AT_END), path.end > model.horizon * (1 - _AT_END)
        timed = model.free_time and resting[0] == resting[1]  # the final time is not held by one end
        basis = np.zeros((len(t), nu, count + len(switches.time) + timed))
        for j, (cells, index) in enumerate(columns):
            basis[cells, j, index] = scales.controls[j]
        cell = np.searchsorted(edges, switches.time) - 1
        impulse = switches.jump * switches.reach / np.diff(edges)[cell]
        basis[cell, switches.control, count + np.arange(len(cell))] = impulse
        side = np.concatenate([*sides, np.zeros(basis.shape[2] - count)])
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
        edges = np.union1d(edges[distance(edges, times) > 2 * half], [times - half, times + half])
    return slots, edges


def _merged(labels: Array, most: int) -> Array:
    """Consecutive labels, merged to about `most`, with single ones at the start, the middle and the end."""
    count = int(labels[-1]) + 1
    if count <= most:
        return labels
    index = np.arange(count)
    single = (
        (index < most / _START_PART)
        | (np.abs(index - count / 2) < most / _MIDDLE_PART)
        | (index >= count - most / _END_PART)
    )
    return (np.cumsum(single | (index % np.ceil(_MERGED_PART * count / most) == 0)) - 1)[labels]


def _bound(sample: Sample, j: int, t: Array, u: Array) -> Array:
    """LOWER, FREE or UPPER at these times: by the arcs, which skip blurred switches, or else by value."""
    bounds, near = sample.model.controls, _ON_BOUND * sample.scales.controls[j]
    side = np.where(u - bounds.lower[j] < near, -1, bounds.upper[j] - u < near)
    if not sample.solution.structure:
        return side
    arcs = sample.solution.structure[j]
    index = np.searchsorted([arc.end for arc in arcs[:-1]], t, side="right")
    on_arc = np.array([side_of(arc) for arc in arcs])[index]
    return np.where(on_arc != 0, on_arc, side)


def _switches(sample: Sample) -> Switches:
    """Those of linear controls, between two bounds, that neither a break nor a constraint holds in place."""
    model, scales, nx, end = sample.model, sample.scales, len(sample.model.states), sample.path.end
    H_uu = np.abs(sample.at["curvature"]).max(axis=(0, 1))
    linear = H_uu * scales.controls <= ZERO_CURVATURE * scales.switching
    rows = [
        (j, one.end, side_of(one), min(one.end - one.start, two.end - two.start, scales.time))
        for j, arcs in enumerate(() if model.discrete else sample.solution.structure)
        for one, two in pairwise(arcs if linear[j] and not model.holds[j] else ())
        if side_of(one) * side_of(two) == -1
    ]
    table = np.array(sorted(rows, key=lambda row: row[1])[:_MOST_SWITCHES]).reshape(-1, 4)
    if rows:
        time, reach = table[:, 1], table[:, 3]
        bound = sample.least_room[0].min(axis=1, initial=np.inf) < _ON_BOUND
        nearby = np.searchsorted(sample.edges[1:-1], time[:, None] + reach[:, None] * [-_BESIDE, _BESIDE])
        apart = distance(time, model.breaks) > _FROM_BREAK * _SLIVER * end
        visible = np.exp(-model.discount * time) > VISIBLE
        table = table[apart & visible & ~bound[nearby].any(axis=1) & (reach > _SHORTEST_ARC * _SLIVER * end)]
    control, (time, sign, reach) = table[:, 0].astype(int), table[:, 1:].T
    jump, loss = sign * (model.controls.upper - model.controls.lower)[control], np.zeros(len(time))
    if time.size:
        early, late = (
            sample.duals.curves(time + s * reach)[np.arange(len(time)), nx + control]
            for s in (-_BESIDE, _BESIDE)
        )
        loss = np.abs((late - early) / (2 * _BESIDE) * jump) * reach * np.exp(-model.discount * time)
    return Switches(control, time, jump, reach, loss)
