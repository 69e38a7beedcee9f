"""The model at one point of the grid, differentiated once for all grids and parameter values."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.model import Batch, Graph
from ocfish.model.expressions import used
from ocfish.model.graph import depends

_DENSE_ROW = 50
"""The entries per row from which a Hessian counts as dense."""


class Site:
    """Outputs of some variables and constants, and the derivatives of a weighted sum of them.

    With the multipliers as weights that sum is the Hamiltonian, so its gradient gives the adjoint
    equation and the switching function.
    """

    def __init__(self, variables: ca.SX, constants: list[ca.SX], outputs: ca.SX) -> None:
        self.inputs, self.outputs = variables.numel(), outputs.numel()
        weights = ca.SX.sym("weights", self.outputs)
        gradient = ca.gradient(ca.dot(weights, outputs), variables)
        jacobian = ca.jacobian(outputs, variables)
        # The colouring that exploits symmetry takes many seconds on a large dense matrix, and saves little.
        sparse = ca.jacobian_sparsity(gradient, variables).nnz() < _DENSE_ROW * self.inputs
        hessian = ca.jacobian(gradient, variables, {"symmetric": sparse})
        self.jacobian, self.hessian = (
            np.array(m.sparsity().get_triplet(), dtype=int).reshape(2, -1) for m in (jacobian, hessian)
        )
        self.values = Batch([variables, *constants], {"values": outputs})
        self.slopes = Batch(
            [variables, *constants, weights],
            {"gradient": gradient, "jacobian": jacobian.nz[:], "hessian": hessian.nz[:]},
        )


class Sites:
    """The three places where the model acts. Their constants are the series, parameters and discount.

    `node`: (t, width, x, u, d) -> width * (dynamics, discounted payoff, integrands), then the paths.
    `edge`: (t, x) -> the paths of present states alone, marked by `pure`; `timed` if any involves t.
    `final`: (t, x) -> discounted terminal payoff, then the terminal constraints.
    `steering` marks the controls that each path constraint involves, at once or delayed.
    """

    def __init__(self, graph: Graph) -> None:
        width, discount = ca.SX.sym("width"), ca.SX.sym("discount")
        constants, discount_factor = [graph.k, graph.p, discount], ca.exp(-discount * graph.t)
        self.pure = np.asarray(~depends(graph.paths, ca.vertcat(graph.u, graph.d)).any(axis=1))
        self.steering = depends(graph.paths, graph.u)
        controls = [c.name for c in graph.spec.controls]
        for delay in graph.spec.delays:
            if delay.source in controls:
                self.steering[:, controls.index(delay.source)] |= depends(graph.paths, delay.symbol)[:, 0]
        flows = width * ca.vertcat(graph.dynamics, discount_factor * graph.running, graph.integrands)
        moving, resting = ca.vertcat(graph.t, width, graph.x, graph.u, graph.d), ca.vertcat(graph.t, graph.x)
        self.node = Site(moving, constants, ca.vertcat(flows, graph.paths))
        pure = ca.vertcat(ca.SX(0, 1), *(graph.paths[j] for j in np.flatnonzero(self.pure).tolist()))
        self.timed = graph.t.element_hash() in used(pure)
        self.edge = Site(resting, constants, pure)
        self.final = Site(resting, constants, ca.vertcat(discount_factor * graph.terminal, graph.terminals))
