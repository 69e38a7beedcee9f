"""A nonlinear program whose derivatives are assembled from those of one node.

With unknowns w, every node of a block sees the inputs z = S w + c and gives the outputs y = F(z).
The objective is b . y and the constraints are A w + B y, for constant sparse S, A and B. So the Jacobian
is A + B diag(F') S and the Hessian is S' diag(F'') S, whatever the mesh, the delays or the switching times.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate
from operator import add
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.lagrangian import Flows
from ocfish.model import Graph
from ocfish.model.batch import dense
from ocfish.model.expressions import used
from ocfish.numerics.sparse import Triplets

CONDENSED = "Solved_By_Condensing"
_SOLVED = (CONDENSED, "Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


class Node:
    """A function of varying inputs, of data that differs by node, and of constants; and its derivatives."""

    def __init__(self, varying: ca.SX, data: ca.SX, constants: ca.SX, outputs: ca.SX) -> None:
        outputs, inputs = dense(outputs), [varying, data, constants]
        weights = ca.SX.sym("weights", outputs.numel())
        jacobian = ca.jacobian(outputs, varying)
        gradient = dense(ca.gradient(ca.dot(weights, outputs), varying))
        hessian = ca.jacobian(gradient, varying, {"symmetric": True})
        self.width, self.data, self.height = varying.numel(), data.numel(), outputs.numel()
        self.value = ca.Function("value", inputs, [outputs])
        self.gradient = ca.Function("gradient", [*inputs, weights], [gradient])
        self.jacobian = ca.Function("jacobian", inputs, [jacobian])
        self.hessian = ca.Function("hessian", [*inputs, weights], [hessian])


class Nodes:
    """The kinds of node. The constants are the parameters and then the discount rate.

    `inner` takes time, the interval's width h, states, controls and delayed values. It gives h times the
    dynamics, the discounted payoff and the integrands, and then the path constraints.
    `final` takes time, states and delayed values. It gives the discounted terminal payoff, the terminal
    constraints and, in discrete time, the path constraints on states alone.
    `after` takes time and states just after a break, and gives the limits on states that can step there.
    """

    def __init__(self, graph: Graph) -> None:
        flows = graph.cached(Flows)
        constants = ca.vertcat(graph.p, flows.discount)
        varying = ca.vertcat(graph.t, flows.width, graph.variables)
        self.inner = Node(varying, graph.k, constants, flows.outputs)
        self.final = None
        own = graph.own_paths
        limits = [graph.paths[c] if not graph.mixed[c] else 0 for c in range(own * graph.spec.discrete)]
        self.stepping = [c for c in range(own) if _steps(graph, c)]
        self.after = None
        if self.stepping:
            self.after = Node(ca.vertcat(graph.t, graph.x), graph.k, constants, graph.paths[self.stepping])
        if limits or graph.terminals.numel() or not graph.terminal.is_zero():
            ends = ca.vertcat(flows.factor * graph.terminal, graph.terminals, *limits)
            self.final = Node(ca.vertcat(graph.t, graph.x, graph.d), graph.k, constants, ends)


def _steps(graph: Graph, c: int) -> bool:
    """Whether a path constraint limits present states alone, in a way that depends on time."""
    if graph.spec.discrete or graph.mixed[c]:
        return False
    symbols = used(graph.paths[c])
    return graph.t.element_hash() in symbols and not symbols & used(graph.d)


@dataclass(frozen=True, eq=False)
class Block:
    node: Node
    count: int
    gather: Triplets = field(default_factory=Triplets)
    """S."""
    objective: Triplets = field(default_factory=Triplets)
    """b, as one column."""
    scatter: Triplets = field(default_factory=Triplets)
    """B."""


class Penalty(NamedTuple):
    """A term |matrix w - target|^2 / 2 of the objective."""

    matrix: Triplets
    target: Array

    def at(self, w: Array) -> float:
        misfit = self.matrix.dot(w, len(self.target)) - self.target
        return float(misfit @ misfit) / 2


def functions(
    blocks: list[Block], linear: Triplets, rows: int, unknowns: int, penalty: Penalty | None
) -> tuple[dict[str, ca.MX], dict[str, Any]]:
    """The program and its derivatives, as `nlpsol` takes them.

    The program's parameter holds the constants, then c and the data of each block.
    """
    sizes = [blocks[0].node.value.numel_in(2)]
    for block in blocks:
        sizes += [block.node.width * block.count, block.node.data * block.count]
    w, given = ca.MX.sym("w", unknowns), ca.MX.sym("given", sum(sizes))
    sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", rows)
    constants, *parts = ca.vertsplit(given, list(accumulate(sizes, initial=0)))

    # Each operation on MX costs as much as a good part of an iteration, so none is spent on zeros.
    fixed = ca.MX(linear.to_casadi(rows, unknowns))
    objective, constraints, gradient, jacobian, hessian = [], [fixed @ w], [], [fixed], []
    if penalty:
        root = penalty.matrix.to_casadi(len(penalty.target), unknowns)
        misfit = root @ w - penalty.target
        objective, gradient, hessian = [ca.sumsqr(misfit) / 2], [root.T @ misfit], [sigma * (root.T @ root)]
    for block, offset, data in zip(blocks, parts[::2], parts[1::2], strict=True):
        node, count = block.node, block.count
        matrix = block.gather.to_casadi(node.width * count, unknowns)
        gather, spread = ca.MX(matrix), ca.MX(matrix.T)
        scatter = ca.MX(block.scatter.to_casadi(rows, node.height * count))
        shares = block.objective.dot(np.ones(1), node.height * count).tolist()
        payoff = ca.MX(ca.DM(ca.Sparsity.dense(node.height, count), ca.DM(shares)))
        varying = ca.reshape(ca.mac(gather, w, offset), node.width, count)
        inputs = [varying, ca.reshape(data, node.data, count) if node.data else ca.MX(0, count), constants]
        (outputs,) = node.value.map(count).call(inputs)
        weights = sigma * payoff + ca.reshape(multipliers.T @ scatter, node.height, count)
        objective.append(ca.dot(payoff, outputs))
        constraints.append(scatter @ ca.vec(outputs))
        gradient.append(spread @ ca.vec(node.gradient.map(count).call([*inputs, payoff])[0]))
        jacobian.append(scatter @ (_diagonal(node.jacobian, count, inputs) @ gather))
        hessian.append(spread @ (_diagonal(node.hessian, count, [*inputs, weights]) @ gather))
    f, g, slope, jac, hess = (
        reduce(add, terms) for terms in (objective, constraints, gradient, jacobian, hessian)
    )
    g = dense(g)
    derivatives = {
        "grad_f": ca.Function("nlp_grad_f", [w, given], [f, dense(slope)]),
        "jac_g": ca.Function("nlp_jac_g", [w, given], [g, jac]),
        "hess_lag": ca.Function("nlp_hess_l", [w, given, sigma, multipliers], [ca.triu(hess)]),
    }
    return {"x": w, "p": given, "f": f, "g": g}, derivatives


def _diagonal(function: ca.Function, count: int, inputs: list[ca.MX]) -> ca.MX:
    """One matrix per node, side by side, has its nonzeros in the same order as their block diagonal."""
    pattern = ca.kron(ca.Sparsity.diag(count), function.sparsity_out(0))
    (values,) = function.map(count).call(inputs)
    if values.nnz() != pattern.nnz():  # CasADi drops what it can see to be zero
        values = ca.project(values, ca.repmat(function.sparsity_out(0), 1, count))
    return ca.sparsity_cast(values, pattern)


@dataclass(frozen=True, eq=False)
class Point:
    """Unknowns with the multipliers of their bounds and of the constraints, scaled as IPOPT sees them."""

    w: Array
    on_bounds: Array
    on_rows: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    objective: float
    status: str
    iterations: int
    residual: float
    """The last primal or dual infeasibility, whichever is larger."""

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED
