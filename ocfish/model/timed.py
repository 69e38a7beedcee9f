"""Expressions of time alone, and what has been found by sampling them."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model.batch import Batch
from ocfish.model.expressions import used
from ocfish.model.graph import Graph

SAMPLES = 65_536
"""Over the horizon. A day in a century is one part in 36,525, so at least one sample falls in it."""
_REMEMBERED = 32
"""Enough for the horizons that one solve tries, and a bound on memory in a scan."""


class Timed:
    """A column of expressions of time, series and parameters."""

    def __init__(self, graph: Graph, expressions: ca.SX) -> None:
        self._known = graph.known
        self._batch = Batch([graph.t, graph.k, graph.p], {"values": expressions})
        symbols = used(expressions)
        self._read = np.array([s.element_hash() in symbols for s in graph.spec.parameters.values()], bool)
        self._found: dict[tuple[bytes, bytes], Array] = {}

    def __call__(self, t: Array, p: Array) -> Array:
        """The values, of shape (times, expressions)."""
        return self._batch(t[:, None], self._known(t), p)["values"]

    def remembered(self, search: Callable[[Timed, Array, Array], Array], p: Array, edges: Array) -> Array:
        """`search(self, p, edges)`, repeated only if the edges or a parameter that is read has changed."""
        key = (p[self._read].tobytes(), edges.tobytes())
        if (found := self._found.pop(key, None)) is None:
            found = search(self, p, edges)
        self._found = dict([*self._found.items(), (key, found)][-_REMEMBERED:])
        return found.copy()
