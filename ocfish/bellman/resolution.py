"""Whether the model has a peak or a step so narrow that the grid passes over it.

Within a cell of the grid of state and controls, an expression may differ from the multilinear interpolant of
the corners by about as much as the second differences around that cell predict. A point where it differs by
more is looked for by branch and bound. In a box of widths w, the interpolant errs by at most the sum of
w[i] / 4 times the range of the slope in direction i. Interval arithmetic bounds that range, so a box with a
narrow feature is kept and cut, however far its corners lie from that feature.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import States, scattered
from ocfish.bellman.programme import Programme
from ocfish.bellman.trajectories import TUBE
from ocfish.model import Batch, Graph
from ocfish.model.expressions import NONSMOOTH, operations
from ocfish.model.intervals import Enclosure
from ocfish.results.panels import grid_points

_NEGLIGIBLE = 1e-3
"""A feature counts if it is higher than this share of its expression's median size on the grid."""
_INSIDE = 0.5
"""The share of its second difference by which a cell may bend. What is concave or convex over the cell and
its neighbours takes at most half."""
_AT_AN_END = 0.75
"""The same for an end cell. A root may start there, and the tenth root takes less than this."""
_PARTS = 8
"""A box is cut into so many parts along one axis."""
_MOST_CUTS = 8
"""So many cuts narrow a box to 6e-8 of a cell's width."""
_MOST_BOXES = 2
"""In each cell, so many boxes with the largest bounds on their error are cut at a time."""
_TIMES = 4
"""An expression that depends on time is examined at so many steps of the grid."""
_BOX_WORK = 1e-4
"""The counted work of one operation on one box."""


class _Expression:
    """Functions of the state and the controls, followed by time, the series and the parameters."""

    def __init__(self, graph: Graph, expr: ca.SX, final: bool) -> None:
        known = ca.vertcat(graph.t, graph.k)
        symbols = ca.vertcat(graph.variables, known, graph.p)
        self.final, self.timed = final, ca.depends_on(expr, known)
        self.value = Batch([symbols], {"value": expr})
        self.slopes = Enclosure(symbols, ca.gradient(expr, graph.variables))


def _expressions(graph: Graph) -> list[_Expression]:
    """Without those that are parabolas along each axis, which three nodes determine."""
    running = ca.vertcat(graph.dynamics, graph.running, graph.integrands, graph.paths[: graph.own_paths, 0])
    return [
        _Expression(graph, expr, final)
        for final, column in ((False, running), (True, ca.vertcat(graph.terminal, graph.terminals)))
        for expr in ca.vertsplit(column)
        if operations(expr) & NONSMOOTH
        or not all(ca.is_quadratic(expr, z) for z in ca.vertsplit(graph.variables))
    ]


def resolves(programme: Programme) -> bool:
    """Whether no point was found at which the nodes around it misrepresent the model."""
    model, edges = programme.model, programme.edges
    axes = [_thinned(programme.states), *map(np.unique, programme.controls.points.T)]
    steps = np.unique((programme.steps * scattered(_TIMES)).astype(int))
    times = edges[steps] if model.discrete else (edges[steps] + edges[steps + 1]) / 2
    for expression in model.graph.cached(_expressions):
        own = [axes[0], *(axis[:1] for axis in axes[1:])] if expression.final else axes
        for t in edges[-1:] if expression.final else times[: None if expression.timed else 1]:
            known = np.concatenate([[t], model.known(np.array([min(t, np.mean(edges[-2:]))]))[0], model.p])
            if _Cells(expression, own, known, programme.spend).hide_a_feature():
                return False
    return True


def _thinned(states: States) -> Array:
    """Half a tube apart. A narrower peak may be on the grid, but its optimum would not count as a rival."""
    _, kept = np.unique(np.rint(states.position / (TUBE / 2)), return_index=True)
    return np.append(states.nodes[kept[:-1]], states.nodes[-1])


class _Cells:
    """One expression at one time. An axis with a single node has one cell, of no width."""

    def __init__(
        self, expression: _Expression, axes: list[Array], known: Array, spend: Callable[[float], None]
    ) -> None:
        self._expression, self._known, self._spend = expression, known, spend
        self._corners = np.array(list(product((False, True), repeat=len(axes))))
        nodes = grid_points(axes).reshape(*map(len, axes), -1)
        values = self._values(nodes.reshape(-1, len(axes))).reshape(nodes.shape[:-1])
        last: Array = np.array(values.shape) - 1
        first = np.indices(np.maximum(last, 1).tolist()).reshape(len(axes), -1).T
        corners = tuple(np.minimum(first[:, None] + self._corners, last).transpose(2, 0, 1))
        self._lower = nodes[corners][:, 0]
        self._upper = nodes[corners][:, -1]
        self._at_corners = values[corners]
        sizes = np.abs(values[np.isfinite(values)])
        self._allowed = np.full(len(first), _NEGLIGIBLE * np.median(sizes) if sizes.size else np.inf)
        """By how much the expression may leave its interpolant. It is not finite next to a pole."""
        for i in np.flatnonzero(last > 1).tolist():
            share = np.where((first[:, i] == 0) | (first[:, i] == last[i] - 1), _AT_AN_END, _INSIDE)
            bends = np.abs(_second_differences(values, axes[i], i))
            alongside = (first[:, i, None] if j == i else index for j, index in enumerate(corners))
            self._allowed += share * bends[tuple(alongside)].max(axis=1)

    def hide_a_feature(self) -> bool:
        cell = np.flatnonzero(np.isfinite(self._allowed + self._at_corners.sum(axis=1)))
        lower, upper = self._lower[cell], self._upper[cell]
        for _ in range(_MOST_CUTS):
            errors = self._errors(lower, upper)
            kept = _worst_boxes(cell, errors.sum(axis=1) / self._allowed[cell])
            if not kept.size:
                break
            # Among the axes along which the slope has no bound, the one that has been cut least is next.
            shares = np.nan_to_num((upper - lower) / (self._upper - self._lower)[cell])
            unbounded = np.isinf(errors)
            axis = np.where(unbounded.any(axis=1, keepdims=True), unbounded * shares, errors).argmax(axis=1)
            lower, upper = _cut(lower[kept], upper[kept], axis[kept])
            cell = np.repeat(cell[kept], _PARTS)
            middle = (lower + upper) / 2
            if (np.abs(self._values(middle) - self._interpolated(cell, middle)) > self._allowed[cell]).any():
                return True
        return False

    def _errors(self, lower: Array, upper: Array) -> Array:
        """Bounds on the error of interpolation in each box, by axis."""
        slopes = self._expression.slopes
        self._spend(_BOX_WORK * len(slopes.instructions) * len(lower))
        least, most, _ = slopes(self._with_known(lower), self._with_known(upper))
        return np.where(upper > lower, (most - least) * (upper - lower) / 4, 0)

    def _interpolated(self, cell: Array, points: Array) -> Array:
        shares = np.nan_to_num((points - self._lower[cell]) / (self._upper[cell] - self._lower[cell]))
        weights = np.where(self._corners, shares[:, None], 1 - shares[:, None]).prod(axis=2)
        return (weights * self._at_corners[cell]).sum(axis=1)

    def _values(self, points: Array) -> Array:
        return self._expression.value(self._with_known(points))["value"][:, 0]

    def _with_known(self, points: Array) -> Array:
        return np.column_stack([points, np.tile(self._known, (len(points), 1))])


def _second_differences(values: Array, nodes: Array, axis: int) -> Array:
    """For each cell along an axis, the mean of those at its two ends. At a spike or a step they cancel."""
    widths = np.diff(nodes)
    turns = np.diff(np.diff(np.moveaxis(values, axis, -1)) / widths)
    turns = np.concatenate([turns[..., :1], turns, turns[..., -1:]], axis=-1)
    return np.moveaxis((turns[..., :-1] + turns[..., 1:]) / 2 * widths, -1, axis)


def _worst_boxes(cell: Array, excess: Array) -> Array:
    """The boxes to cut. Those at a root or a pole are never cleared, so they are ranked apart."""
    group, unsettled = 2 * cell + np.isinf(excess), np.flatnonzero(excess > 1)
    order = unsettled[np.lexsort((-excess[unsettled], group[unsettled]))]
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return order[rank < _MOST_BOXES]


def _cut(lower: Array, upper: Array, axis: Array) -> tuple[Array, Array]:
    """The ends of the parts of each box, along its own axis."""
    along = np.arange(lower.shape[1]) == axis[:, None]
    stride = (along * (upper - lower) / _PARTS)[:, None]
    starts = lower[:, None] + np.arange(_PARTS)[:, None] * stride
    ends = np.where(along[:, None], starts + stride, upper[:, None])
    return np.concatenate(starts), np.concatenate(ends)
