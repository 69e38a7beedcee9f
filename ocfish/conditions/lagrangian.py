"""First and second derivatives of the Lagrangian on the cells of a grid and at its end."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.expansion import Expander, Expansion
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.conditions.hamiltonian import Inputs
from ocfish.conditions.sample import Sample
from ocfish.model import Graph
from ocfish.model.batch import negated, times


class Flows:
    """What acts on a cell of time: width * (dynamics, discounted payoff, integrands), and the paths."""

    def __init__(self, graph: Graph) -> None:
        self.width, self.discount = ca.SX.sym("width"), ca.SX.sym("discount")
        self.factor = ca.SX.unary(ca.OP_EXP, times(negated(self.discount), graph.t))
        rates = graph.dynamics, times(self.factor, graph.running), graph.integrands
        self.outputs = ca.vertcat(*(times(self.width, rate) for rate in rates), graph.paths)


def _cell(graph: Graph, timed: bool = False) -> Expander:
    flows = graph.cached(Flows)
    varying = ca.vertcat(graph.variables, graph.t, flows.width) if timed else graph.variables
    return Expander([*graph.inputs, flows.width, flows.discount], varying, flows.outputs)


def _timed_cell(graph: Graph) -> Expander:
    return _cell(graph, timed=True)


def _end(graph: Graph) -> Expander | None:
    if not graph.terminals.numel() and graph.terminal.is_zero():
        return None
    discount = ca.SX.sym("discount")
    outputs = ca.vertcat(ca.exp(-discount * graph.t) * graph.terminal, graph.terminals)
    return Expander([graph.t, graph.x, graph.k, graph.p, discount], ca.vertcat(graph.x, graph.t), outputs)


def on_cells(sample: Sample, inputs: Inputs, widths: Array, masses: Array) -> Expansion:
    """Of width * (dynamics, discounted payoff, integrands) and the path constraints, in present value.

    `inputs` are the Hamiltonian's, and `masses` the path multipliers of each cell. The variables are the
    states, controls and delayed values and, with a free final time, the time and the width.
    """
    model = sample.model
    factor = np.exp(-model.discount * inputs.t)
    weights = np.column_stack(
        [factor * inputs.costate, np.ones(len(widths)), -factor * inputs.price, -masses]
    )
    expand = model.graph.cached(_timed_cell if model.free_time else _cell)
    return expand(*inputs.primal, widths[:, None], np.array([model.discount]), weights)


def at_end(sample: Sample, x: Array) -> Expansion | None:
    """Of the discounted terminal payoff and the terminal constraints, in the states and the time."""
    model, end = sample.model, np.array([sample.path.end])
    if (expand := model.graph.cached(_end)) is None:
        return None
    known = model.known(end if model.discrete else end * (1 - TIME_ROUNDING))[0]
    return expand(end, x, known, model.p, np.array([model.discount]), np.append(1, -sample.duals.terminals))


def path_masses(sample: Sample, edges: Array) -> Array:
    """The present value of each path multiplier between these edges, and then at the final time."""
    duals, discount, count = sample.duals, sample.model.discount, len(sample.model.paths)
    own, masses = duals.curves.edges, np.zeros((len(edges), count))
    if sample.model.discrete:
        density = duals.curves.values[:, 0, duals.curves.values.shape[2] - count :]
        density = np.vstack([density[:-1], density[-1] * ~sample.model.graph.mixed])
        return density * np.exp(-discount * own[:-1, None])
    if sample.at["density"].any():
        spread = (sample.present[:, :, None] * sample.at["density"]).reshape(-1, count)
        np.add.at(masses, np.searchsorted(edges[1:-1], sample.t.ravel()), spread)
    np.add.at(
        masses,
        np.searchsorted(edges[1:], own * (1 + TIME_ROUNDING)),
        duals.jumps * np.exp(-discount * own[:, None]),
    )
    return masses
