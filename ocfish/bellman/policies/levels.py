"""Upwind solutions on a grid and its halvings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.domain import Span, value_scale
from ocfish.bellman.policies.law import Law
from ocfish.bellman.policies.profile import Profile
from ocfish.bellman.policies.upwind import Generator, Upwind
from ocfish.budget import Budget
from ocfish.numerics.grids import subdivide

_CELL, _GROWTH, _WIDEST_CELL = 0.12, 1.3, 0.7
"""Cells of the coarsest grid, in e-folds: over the covered range, and their growth and limit beyond it."""
_FEWEST_CELLS, _MOST_CELLS, _MOST_OUTER_CELLS = 32, 120, 450
_CLOSER = 3
"""Further halvings around a steady state. How far it lies from a node is an error with no pattern."""
_STEPS = 16
"""Time steps of the coarsest grid."""
KEPT_HALVINGS = 3
"""A finer grid keeps only the times of this one."""
_SETTLED = 1e-3
"""Of the tolerance, below which policy iteration ends."""


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid, at the times that are kept."""

    nodes: Array
    times: Array
    values: list[Array]
    chains: list[Generator]

    def controls(self, k: int, x: Array) -> Array:
        return np.column_stack([np.interp(x, self.nodes, column) for column in self.chains[k].u.T])


def grid_nodes(span: Span, halvings: int) -> Array:
    """Widening the span's grid only adds nodes, so its effect can be told from that of their spacing."""
    (low, high), (first, last) = span.distance(np.array([span.covered, span.grid]))
    z, cell = np.linspace(
        low, high, int(np.clip((high - low) / _CELL, _FEWEST_CELLS, _MOST_CELLS)) + 1, retstep=True
    )
    outward = np.cumsum(
        np.minimum(cell * _GROWTH ** np.arange(1, _MOST_OUTER_CELLS), max(_WIDEST_CELL, cell))
    )
    below, above = low - outward[outward < low - first - _CELL], high + outward[outward < last - high - _CELL]
    z = np.unique(np.concatenate([[first], below, z, above, [last]]))
    cuts = np.zeros(len(z) - 1, dtype=int)
    for place in np.searchsorted(z, span.distance(np.array(span.steady))) - 1:
        cuts = np.maximum(cuts, np.minimum(_CLOSER + 1 - np.abs(np.arange(len(cuts)) - place), _CLOSER))
    nodes = span.state(subdivide(z, 2 ** (cuts + halvings)))
    for exact in (*span.covered, *span.grid):
        nodes[np.abs(nodes - exact).argmin()] = exact
    return nodes


def grid_times(law: Law, halvings: int) -> Array:
    if (horizon := law.model.horizon) == math.inf:
        return np.zeros(1)
    edges = np.concatenate([[0], law.model.breaks, [horizon]])
    steps = np.maximum(np.ceil(np.round(np.diff(edges) / horizon * _STEPS, 9)), 1).astype(int)
    return subdivide(edges, steps * 2**halvings)


def solve_level(
    law: Law, span: Span, budget: Budget, halvings: int, guess: Level | None, tol: float
) -> Level:
    nodes, times = grid_nodes(span, halvings), grid_times(law, halvings)
    scheme = Upwind(law, span, budget, nodes)
    if len(times) > 1:
        every = 2 ** max(halvings - KEPT_HALVINGS, 0)
        kept = [pair for k, pair in enumerate(scheme.backward(times)) if k % every == 0][::-1]
        return Level(nodes, times[::every], [value for value, _ in kept], [chain for _, chain in kept])
    value, start = np.zeros(len(nodes)), None
    if guess:
        value = profile_at([guess], 0.0)(np.clip(nodes, guess.nodes[0], guess.nodes[-1]))
        start = np.tile(guess.controls(0, nodes), (2, 1))
    value, chain = scheme.stationary(value, start, _SETTLED * tol)
    return Level(nodes, times, [value], [chain])


def profile_at(levels: Sequence[Level], t: float) -> Profile:
    """Extrapolated from these levels, each of which has the time."""
    values = [level.values[int(np.abs(level.times - t).argmin())] for level in levels]
    return Profile.extrapolated([level.nodes for level in levels], values)


def last_change(span: Span, levels: Sequence[Level], count: int, t: float = 0.0) -> float:
    """Between the last two extrapolations from `count` grids each. It overstates the error of the later."""
    if len(levels) <= count:
        return math.inf
    later, earlier = profile_at(levels[-count:], t), profile_at(levels[-count - 1 : -1], t)
    x = inside(span, np.union1d(levels[-1].nodes, later.kinks))
    return relative_gap(span, x, earlier(x), later(x))


def inside(span: Span, nodes: Array) -> Array:
    return nodes[(nodes >= span.covered[0]) & (nodes <= span.covered[1])]


def relative_gap(span: Span, x: Array, other: Array, values: Array) -> float:
    scale = value_scale(lambda at: np.interp(at[:, 0], x, values), (span,), values)
    return float((np.abs(other - values) / scale(values)).max())
