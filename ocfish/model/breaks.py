"""Find the times at which an expression such as `if_else(t < 3, a, b)` jumps or bends."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model.batch import Batch
from ocfish.model.expressions import NONSMOOTH, nodes, operations, used
from ocfish.model.graph import Graph, column

SAMPLES = 65_536
"""Over the horizon. A day in a century is one part in 36,525, so at least one sample falls in it."""
_REMEMBERED = 32
"""Enough for the horizons that one solve tries, and a bound on memory in a scan."""
_BISECTIONS = 43
"""These narrow the gap between two samples to rounding error."""


class Timed:
    """A column of expressions of time, series and parameters."""

    def __init__(self, graph: Graph, expressions: ca.SX) -> None:
        self._known = graph.known
        self._batch = Batch([graph.t, graph.k, graph.p], {"values": expressions})
        symbols = used(expressions)
        self._read = np.array([s.element_hash() in symbols for s in graph.spec.parameters.values()], bool)
        if graph.clock is not None:  # it shifts the series too
            self._read[graph.clock] = True
        self._found: dict[tuple[bytes, bytes], Array] = {}

    def __call__(self, t: Array, p: Array) -> Array:
        """The values, of shape (times, expressions)."""
        return self._batch(t[:, None], self._known(t, p), p)["values"]

    def remembered(self, search: Callable[[Timed, Array, Array], Array], p: Array, edges: Array) -> Array:
        """`search(self, p, edges)`, repeated only if the edges or a parameter that is read has changed."""
        key = (p[self._read].tobytes(), edges.tobytes())
        if (found := self._found.pop(key, None)) is None:
            found = search(self, p, edges)
        self._found = dict([*self._found.items(), (key, found)][-_REMEMBERED:])
        return found.copy()


def written_breaks(graph: Graph, p: Array, horizon: float) -> Array:
    """Changes of branch that depend on time alone. Two within one sample of each other can be missed."""
    branches = graph.cached(_branches)
    return np.empty(0) if branches is None else branches.remembered(_search, p, np.array([0.0, horizon]))


def _search(branches: Timed, p: Array, ends: Array) -> Array:
    return branch_changes(lambda t: np.nan_to_num(branches(t, p), copy=False), ends[0], ends[1])


def branch_changes(branch: Callable[[Array], Array], start: float, end: float) -> Array:
    """Where any column of a piecewise constant function changes."""
    grid = np.linspace(start, end, SAMPLES + 1)
    taken = branch(grid)
    cell, which = np.nonzero(taken[1:] != taken[:-1])
    low, high, before = grid[cell], grid[cell + 1], taken[cell, which]
    for _ in range(_BISECTIONS if len(cell) else 0):
        middle = (low + high) / 2
        same = branch(middle)[np.arange(len(cell)), which] == before
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _branches(graph: Graph) -> Timed | None:
    """The tests that depend on time, series and parameters alone."""
    if graph.autonomous:
        return None
    tests = branch_tests(
        ca.vertcat(graph.instant, graph.diffusion) if graph.spec.diffusion else graph.instant
    )
    others = used(ca.vertcat(graph.x, graph.u, graph.d, graph.w))
    timed = [e for e in tests if graph.t.element_hash() in used(e) and not used(e) & others]
    return Timed(graph, column(timed)) if timed else None


def branch_tests(expressions: ca.SX) -> list[ca.SX]:
    """Expressions that are constant while the same branch is taken."""
    found = []
    for node in nodes(expressions) if operations(expressions) & NONSMOOTH else ():
        op = node.op()
        if op in (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN):
            found.append(node)
        elif op == ca.OP_FABS:
            found.append(node.dep(0) < 0)
        elif op in (ca.OP_FMIN, ca.OP_FMAX):
            found.append(node.dep(0) < node.dep(1))
        elif op == ca.OP_FMOD:
            found.append(ca.floor(node.dep(0) / node.dep(1)))
        elif op == ca.OP_REMAINDER:
            found.append(ca.floor(node.dep(0) / node.dep(1) + 0.5))
        elif op == ca.OP_COPYSIGN:
            found.append(node.dep(1) < 0)
    return found
