"""How the controls reach each path constraint, which decides how it is imposed."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.conditions.arcs import constraint_orders
from ocfish.model import Graph
from ocfish.model.graph import depends


class PathKinds:
    """Boolean arrays with a row for each path constraint."""

    def __init__(self, graph: Graph) -> None:
        free = np.array([c.hold is None for c in graph.spec.controls])
        self.orders = np.where(free, graph.cached(constraint_orders), np.inf)
        """For each control that changes freely, the number of derivatives after which it appears."""
        self.steered = (self.orders == 0).any(axis=1)
        """Such a control appears in the constraint itself, now or delayed."""
        self.delayed = depends(graph.paths, graph.d).any(axis=1)
        self.pure = ~depends(graph.paths, ca.vertcat(graph.u, graph.d)).any(axis=1)
        """It limits present states alone. Only then can its multiplier have point masses at edges."""
        self.controls = depends(graph.paths, graph.u)
        self.states = depends(graph.paths, graph.x).any(axis=1)
