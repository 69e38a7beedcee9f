"""The equations that the textbook sweep integrates, derived from the model by automatic differentiation."""

from __future__ import annotations

import casadi as ca

from ocfish.model import Graph


class Equations:
    """Pontryagin's conditions in present value, for H = exp(-discount t) L + costate . f - price . g.

    The passes know the model through these expressions alone, so hand-derived ones can take their place.
    """

    def __init__(self, graph: Graph) -> None:
        self.discount, self.costate = ca.SX.sym("discount"), ca.SX.sym("costate", graph.x.numel())
        self.price = ca.SX.sym("price", graph.integrands.numel())
        self.terminal_price = ca.SX.sym("price", graph.terminals.numel())
        self.given = ca.vertcat(graph.k, graph.p, self.discount)
        discount_factor = ca.exp(-self.discount * graph.t)
        self.flows = ca.vertcat(graph.dynamics, discount_factor * graph.running, graph.integrands)
        """The rates of the states, the objective and the integral constraints."""
        self.H = ca.dot(ca.vertcat(self.costate, 1, -self.price), self.flows)
        self.H_x = ca.gradient(self.H, graph.x)
        """The adjoint equation: costate' = -H_x, or in discrete time costate = H_x."""
        self.H_u = ca.gradient(self.H, graph.u)
        """The switching function."""
        self.final = ca.vertcat(discount_factor * graph.terminal, graph.terminals)
        self.final_costate = ca.gradient(ca.dot(ca.vertcat(1, -self.terminal_price), self.final), graph.x)
        """The transversality condition."""
