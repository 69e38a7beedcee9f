"""Where a piecewise polynomial is checked, and which of its panels are then cut or joined."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ocfish.arrays import Array
from ocfish.results.panels import Axis, Table, grid_points

DEGREE = 6
"""Even, as the continuation beyond an end needs. Higher ones gain little before a kink stops them."""
_WORST_FIRST = 100.0
"""With several states each cut adds a whole line of nodes, so only errors this near the worst earn one."""
_QUARTER = 30.0
"""An error this many times the target would outlast halving a kink's panel twice, so it is quartered."""
_NARROWEST = 1e-12
"""Relative to its place. A narrower panel would show only rounding error."""
_TOWARD_ZERO = 8.0
"""A panel that starts at 0 is cut in this ratio, since a power of the state needs a geometric grading."""
_ROUGH = 5e-3
"""At a kink or a jump, the last two Chebyshev coefficients exceed this share of a panel's variation."""

Axes = tuple[Axis, ...]


def nodes_of(axes: Sequence[Axis]) -> Array:
    return grid_points([axis.nodes for axis in axes])


def linear(axes: Sequence[Axis]) -> Axes:
    """Piecewise linear on the same nodes, which neither overshoots nor gives a negative weight."""
    return tuple(Axis(axis.nodes, axis.shift, 1) for axis in axes)


def limited(table: Table, negligible: Array) -> Table:
    """With straight lines in each further panel that its polynomial does not resolve.

    There it would overshoot, and the maximisation would steer to the overshoot. With several states that is
    done only next to 0, from where a value may rise like a small power: any other panel spans a whole slab.

    A value that is concave at both ends of a signed state goes on as a parabola. A straight line would make
    leaving the grid look cheap.
    """
    axes = []
    for i, axis in enumerate(table.axes):
        rough = np.arange(1 if axis.shift else 0)
        if len(table.axes) == 1:
            own = np.lib.stride_tricks.sliding_window_view(table.values[:, 0], DEGREE + 1)[::DEGREE]
            tail = np.abs(own @ _last_coefficients()).sum(axis=1)
            rough = np.flatnonzero(tail > np.maximum(_ROUGH * np.ptp(own, axis=1), negligible[::DEGREE][:-1]))
        straight = tuple(sorted({*axis.straight, *rough.tolist()}))
        lines, half = np.moveaxis(table.values.reshape(table.shape), i, 0), DEGREE // 2
        ends = lines[[0, -1]] + lines[[DEGREE, -1 - DEGREE]] - 2 * lines[[half, -1 - half]]
        parabolic = axis.shift is None and bool((ends < 0).all())
        same = (straight, parabolic) == (axis.straight, axis.parabolic)
        axes.append(axis if same else replace(axis, straight=straight, parabolic=parabolic))
    return Table(tuple(axes), table.values)


@cache
def _last_coefficients() -> Array:
    points = Axis(np.array([-1.0, 1.0]), None, DEGREE).nodes
    return np.asarray(np.linalg.inv(np.polynomial.chebyshev.chebvander(points, DEGREE))[-2:].T)


def check_points(axes: Axes) -> list[Array]:
    """For each axis, the points halfway between its nodes, with the other states on theirs."""
    found = []
    for i, axis in enumerate(axes):
        y = axis.coordinate(axis.nodes)
        middles = axis.state((y[:-1] + y[1:]) / 2)
        found.append(grid_points([middles if j == i else other.nodes for j, other in enumerate(axes)]))
    return found


def by_axis(axes: Axes, errors: Array) -> list[Array]:
    """Values at all the check points, as one array for each axis with that axis first."""
    found, start = [], 0
    for i in range(len(axes)):
        shape = [len(axis) - (j == i) for j, axis in enumerate(axes)]
        found.append(np.moveaxis(errors[start : start + math.prod(shape)].reshape(shape), i, 0))
        start += math.prod(shape)
    return found


def on_nodes(axes: Axes, errors: Array) -> Array:
    """At each node, the sum over the axes of the larger error on its two sides."""
    total = np.zeros(tuple(map(len, axes)))
    for i, part in enumerate(by_axis(axes, errors)):
        padded = np.concatenate([part[:1], part, part[-1:]])
        total += np.moveaxis(np.maximum(padded[:-1], padded[1:]), 0, i)
    return total.ravel()


def by_panel(axes: Axes, errors: Array) -> list[Array]:
    parts = zip(axes, by_axis(axes, errors), strict=True)
    return [part.reshape(len(axis.edges) - 1, -1).max(axis=1) for axis, part in parts]


def refined(
    axes: Axes, errors: Sequence[Array], target: float, most_nodes: int, narrowest: float = _NARROWEST
) -> Axes | None:
    """With the panels cut whose error is above the target, worst first. None if there is no room for any."""
    single = len(axes) == 1
    least = target if single else max(target, max(part.max() for part in errors) / _WORST_FIRST)
    marked = [(part[j], i, j) for i, part in enumerate(errors) for j in np.flatnonzero(part > least).tolist()]
    cuts: list[list[float]] = [[] for _ in axes]
    for error, i, j in sorted(marked, reverse=True):
        new = _cuts(axes[i], j, 4 if single and error > _QUARTER * target else 2, narrowest)
        counts = [len(a) + a.degree * (len(cuts[k]) + len(new) * (k == i)) for k, a in enumerate(axes)]
        if math.prod(counts) > most_nodes:
            break
        cuts[i] += new
    if not any(cuts):
        return None
    return tuple(Axis(np.union1d(a.edges, new), a.shift, a.degree) for a, new in zip(axes, cuts, strict=True))


def _cuts(axis: Axis, panel: int, pieces: int, narrowest: float) -> list[float]:
    low, high = axis.edges[panel : panel + 2].tolist()
    if high - low <= narrowest * max(abs(low), abs(high), axis.shift or 0):
        return []
    if axis.edges[0] < 0:
        return list(np.linspace(low, high, pieces + 1)[1:-1])
    if low == 0:
        return [high / _TOWARD_ZERO**k for k in range(1, pieces)]
    return list(np.geomspace(low, high, pieces + 1)[1:-1])


def coarsened(table: Table, allowed: Array, first: int, keep: Axes) -> Axes:
    """With every other edge, from `first`, dropped if the nodal values then change by less than `allowed`."""
    found, points = [], nodes_of(table.axes)
    for i, axis in enumerate(table.axes):
        dropped = np.arange(1 + first, len(axis.edges) - 1, 2)
        dropped = dropped[~np.isin(axis.edges[dropped], keep[i].edges)]
        if dropped.size:
            axes = (
                *table.axes[:i],
                Axis(np.delete(axis.edges, dropped), axis.shift, axis.degree),
                *table.axes[i + 1 :],
            )
            change = np.abs(Table(axes, table(nodes_of(axes)))(points) - table.values)[:, 0] / allowed
            worst = np.moveaxis(change.reshape(table.shape), i, 0).reshape(len(axis), -1).max(axis=1)
            fits = [worst[(j - 1) * axis.degree : (j + 1) * axis.degree].max() <= 1 for j in dropped]
            axis = Axis(np.delete(axis.edges, dropped[fits]), axis.shift, axis.degree)
        found.append(axis)
    return tuple(found)
