"""How the path constraints c(t, x, u) are imposed on a mesh. The bounds of states count among them.

Each form is chosen so that IPOPT's multipliers describe the true one, a density with point masses:

- On an imposed boundary arc, c equals its limit at every node.
- Off its arcs, a limit on states alone holds at the ends of intervals, where its multiplier is a point mass.
  The certificate looks between them.
- On a fixed mesh, as many moments of c over an interval are limited as the controls can answer for. With a
  row at every node instead, the multipliers would gather on a few nodes, and describe no density.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, constraint_orders
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.direct.layout import Sizes, moment_weights
from ocfish.direct.mesh import Mesh
from ocfish.direct.nlp import Nodes
from ocfish.model import Graph, Model
from ocfish.model.graph import depends
from ocfish.starts.stepping import evaluate

_BESIDE_BREAK = 2e-12
"""A limit is read this far to each side of a break, relatively, which is just beyond rounding."""
_LEAST_STEP = 1e-8
"""A limit that changes by more than this across a break, relative to its size, steps there."""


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


class PathPlan:
    """Where each path constraint is imposed. Arrays have the shape (intervals, nodes, constraints)."""

    def __init__(self, model: Model, mesh: Mesh, sizes: Sizes) -> None:
        mixed = model.graph.mixed
        self.sides = np.repeat(mesh.active[:, None], mesh.stages, axis=1)
        """The side on which the constraint is an equation, or FREE."""
        # An arc on a limit of states begins at the last node of the interval before it.
        entering = (mesh.moving | mesh.smooth.any(axis=1))[1:-1, None] & ~mixed & (mesh.active[:-1] == FREE)
        self.sides[:-1, -1] = np.where(entering, mesh.active[1:], self.sides[:-1, -1])

        self.kept = np.ones(self.sides.shape, dtype=bool)
        """False where a later edge implies the constraint."""
        if mesh.implied is not None:
            self.kept = ~mesh.implied[:, None] | (self.sides != FREE)
            self.kept[1:, :-1] &= ~mesh.implied[:-1, None] | (self.sides[1:, :-1] != FREE)

        self.moments = np.zeros(mesh.active.shape, dtype=int)
        """For each interval and constraint, how many moments are limited."""
        self.moment_weights = np.zeros((*self.moments.shape, 0, mesh.stages))
        """From values at the nodes to those moments: shape (intervals, constraints, moments, nodes)."""
        if not model.discrete and (model.graph.own_paths or mesh.near is not None):
            self._choose_moments(model.graph.cached(PathKinds), mesh)
        self.imposed = self._nodes(model, mesh)
        """Whether the constraint is imposed at the node."""
        self.steps = _steps(model, mesh, sizes)
        """The edges at which a limit on states steps. It is imposed just after them, where no node lies."""

    def _choose_moments(self, kinds: PathKinds, mesh: Mesh) -> None:
        counts, steered = self.moments, kinds.steered
        counts[:, ~kinds.pure & ~steered] = 1
        if mesh.near is not None:
            counts[:] = np.where(mesh.near, mesh.orders.max(axis=1, keepdims=True), counts)
        if mesh.linear is None:
            counts[:, steered] = (mesh.orders[:, None] * (kinds.orders[steered] == 0)).max(axis=2)
        means, coefficients = moment_weights(mesh.stages)
        self.moment_weights = np.where(steered[:, None, None], coefficients[counts], means[counts])

    def _nodes(self, model: Model, mesh: Mesh) -> Array:
        mixed = model.graph.mixed
        kinds = model.graph.cached(PathKinds) if model.graph.own_paths else None
        imposed = (self.sides != FREE) | (mixed & (self.moments == 0))[:, None]
        imposed[:, -1] |= kinds.pure | model.discrete if kinds else True
        if model.discrete:
            imposed[0, 0] = mixed  # the initial state is given
        if kinds and mesh.near is not None:
            # On a boundary arc of first order the moments fix the control already. A row at the end of the
            # interval would share their multiplier, as a point mass that the true one does not have.
            within = mesh.near[:-1] & mesh.near[1:] & (kinds.orders.min(axis=1) == 1) & kinds.pure
            imposed[:-1, -1] &= ~within | np.isin(mesh.edges[1:-1], model.breaks)[:, None]
        if kinds and mixed.any():  # a row of fixed controls alone is a constant, and leaves no interior
            varies = kinds.states | kinds.delayed | ((mesh.modes == FREE) @ kinds.controls.T)
            imposed &= varies[:, None]
        return imposed & self.kept


def _steps(model: Model, mesh: Mesh, sizes: Sizes) -> Array:
    stepping = model.graph.cached(Nodes).stepping
    if not (stepping and model.breaks.size):
        return np.zeros(0, dtype=int)
    edge = np.searchsorted(mesh.edges, model.breaks * (1 - TIME_ROUNDING))
    x, u = np.tile(model.x0, (len(edge), 1)), np.zeros((len(edge), len(model.controls)))
    before = evaluate(model, model.breaks * (1 - _BESIDE_BREAK), x, u)["paths"]
    after = evaluate(model, model.breaks * (1 + _BESIDE_BREAK), x, u)["paths"]
    return edge[(np.abs(after - before) > _LEAST_STEP * sizes.paths)[:, stepping].any(axis=1)]
