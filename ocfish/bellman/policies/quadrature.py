"""Rules of rising level for the expectation over each shock.

The first levels are Gauss rules, which suit a smooth value function. They converge slowly across a kink, so
the later ones are evenly spaced. A shock at whose values the model changes branch has its range cut there.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from ocfish.arrays import Array
from ocfish.bellman.policies.law import TAIL
from ocfish.model import Graph, Model
from ocfish.model.breaks import branch_changes, branch_tests
from ocfish.model.broadcast import Broadcast
from ocfish.model.expressions import used
from ocfish.model.graph import column

_GAUSS = (3, 5, 9)
"""Nodes at the first levels."""
EVEN = len(_GAUSS)
"""The first level whose nodes cover the whole range."""
HIGHEST = EVEN + 7
"""About 3,500 nodes."""
_SPACING, _WIDENING = 0.6, 0.25
"""Of normal scores at that level; and how much further into the tails each next one goes."""
_PANELS, _PANEL_NODES = 6, 4
"""Of the composite Gauss-Legendre rule at that level."""


class Rule(NamedTuple):
    nodes: Array
    weights: Array


class Quadrature:
    """The rules of one model at one time."""

    def __init__(self, model: Model, t: float) -> None:
        self._ends = list(zip(model.shocks.lower.tolist(), model.shocks.upper.tolist(), strict=True))
        self._breaks = [_breaks(model, t, i) for i in range(len(self._ends))]

    def rules(self, levels: tuple[int, ...]) -> list[Rule]:
        return [_rule(*given) for given in zip(self._ends, self._breaks, levels, strict=True)]


@cache
def _rule(ends: tuple[float, float], breaks: tuple[float, ...], level: int) -> Rule:
    normal, finer = ends[1] == np.inf, max(level - EVEN, 0)
    if normal and not breaks and level < EVEN:
        nodes, weights = hermegauss(_GAUSS[level])
    elif normal and not breaks:
        count = int((TAIL + _WIDENING * finer) / (_SPACING / 2**finer))
        nodes = _SPACING / 2**finer * np.arange(-count, count + 1)
        weights = np.exp(-(nodes**2) / 2)
    else:
        low, high = (-TAIL - _WIDENING * finer, TAIL + _WIDENING * finer) if normal else ends
        single = level < EVEN and not normal
        edges = np.union1d(np.linspace(low, high, 2 if single else _PANELS * 2**finer + 1), breaks)
        points, shares = leggauss(_GAUSS[level] if single else _PANEL_NODES)
        half = np.diff(edges)[:, None] / 2
        nodes, weights = (edges[:-1, None] + half * (1 + points)).ravel(), (half * shares).ravel()
        if low == high:
            nodes, weights = np.array([low]), np.ones(1)
        weights = weights * np.exp(-(nodes**2) / 2) if normal else weights
    return Rule(nodes, weights / weights.sum())


def _breaks(model: Model, t: float, index: int) -> tuple[float, ...]:
    """The values of a shock at which an expression of it alone jumps or bends."""
    graph = model.graph
    shock, known = graph.w[index], ca.vertcat(graph.t, graph.k, graph.p)
    tests = [e for e in graph.cached(_tests) if used(e) - used(known) == used(shock)]
    if not tests:
        return ()
    branches = Broadcast(ca.vertcat(known, shock), column(tests))
    given = [t, *model.known(np.array([t]))[0], *model.p]
    low, high = model.shocks.lower[index], model.shocks.upper[index]
    ends = (-TAIL, TAIL) if high == np.inf else (low, high)
    return tuple(branch_changes(lambda e: np.column_stack(branches([*given, e])), *ends).tolist())


def _tests(graph: Graph) -> list[ca.SX]:
    return branch_tests(graph.instant)
