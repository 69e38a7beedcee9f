"""First and second derivatives of the Lagrangian on the intervals of a grid and at its end.

A function of a sum over all classes, such as recruitment of the spawning biomass, has a dense Hessian of low
rank. With the sum as a variable of its own the Hessian is sparse, and the chain rule restores the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.conditions.hamiltonian import Inputs
from ocfish.conditions.sample import Sample
from ocfish.model import Batch, Graph
from ocfish.model.batch import negated, times

_WIDE = 16
"""A sum of so many variables is worth a variable of its own. With fewer than twice that none is sought."""
_CHUNK_ENTRIES = 1_000_000
"""Dense Hessians are formed for as many points at a time as have about so many entries."""


class _Entries(NamedTuple):
    """A sparse matrix at each point."""

    rows: Array
    columns: Array
    values: Array

    def dense(self, rows: slice, width: int, points: slice = slice(None)) -> Array:
        kept, values = (self.rows >= rows.start) & (self.rows < rows.stop), self.values[points]
        matrix = np.zeros((len(values), rows.stop - rows.start, width))
        matrix[:, self.rows[kept] - rows.start, self.columns[kept]] = values[:, kept]
        return matrix

    def finite(self) -> _Entries:
        return self._replace(values=_finite(self.values))


@dataclass(frozen=True, eq=False)
class Expansion:
    """The outputs at each point, and the derivatives of each and of their weighted sum."""

    values: Array
    _jacobian: _Entries
    _hessian: _Entries
    _sums: Array
    """Their slopes in the variables: shape (points, sums, variables)."""

    def jacobian(self, first: int, stop: int) -> Array:
        """Of these outputs: shape (points, outputs, variables). What is not finite counts as 0."""
        count, width = self._sums.shape[1:]
        slopes, sums = self._jacobian.finite().dense(slice(first, stop), width + count), _finite(self._sums)
        for k in range(len(slopes) if count else 0):
            slopes[k, :, :width] += slopes[k, :, width:] @ sums[k]
        return slopes[:, :, :width]

    def hessian(self) -> Array:
        """Shape (points, variables, variables). It is not finite outside the model's domain."""
        count, width = self._sums.shape[1:]
        lifted = self._hessian.dense(slice(0, width + count), width + count)
        if not count:
            return lifted
        half = lifted[:, :width] + self._sums.mT @ lifted[:, width:]
        return half[:, :, :width] + half[:, :, width:] @ self._sums

    def second(self, z: Array) -> Array:
        """The sum over the points of z' H z, for the Hessian H. What is not finite counts as 0."""
        width, entries, sums = sum(self._sums.shape[1:]), self._hessian.finite(), _finite(self._sums)
        total, step = np.zeros((z.shape[2], z.shape[2])), max(_CHUNK_ENTRIES // width**2, 1)
        for start in range(0, len(z), step):
            points = slice(start, start + step)
            moves = np.concatenate([z[points], sums[points] @ z[points]], axis=1)
            bent = entries.dense(slice(0, width), width, points) @ moves
            total += moves.reshape(-1, z.shape[2]).T @ bent.reshape(-1, z.shape[2])
        return total


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


class Expander:
    def __init__(self, inputs: list[ca.SX], varying: ca.SX, outputs: ca.SX) -> None:
        """`varying` holds the inputs in which derivatives are taken."""
        self._width, self._outputs = varying.numel(), outputs.numel()
        sums, expanded, stacked = _lifted(varying, outputs)
        weights, self._count = ca.SX.sym("weights", stacked.numel()), sums.numel()
        varying = ca.vertcat(varying, sums) if self._count else varying
        jacobian = _jacobian(stacked, varying)
        hessian = ca.hessian(ca.dot(weights, stacked), varying)[0]
        self._places = [np.array(m.sparsity().get_triplet(), dtype=int) for m in (jacobian, hessian)]
        first, second = jacobian.nz[:], hessian.nz[:]
        if self._count:  # the weights of the sums follow from the first derivatives
            first, second = ca.substitute([first, second], [sums], [expanded])
            self._first = Batch(inputs, {"values": outputs, "first": first})
        rest = {} if self._count else {"values": outputs, "first": first}
        self._second = Batch([*inputs, weights], {**rest, "second": second})

    def __call__(self, *inputs: Array) -> Expansion:
        """The last input holds the weights of the outputs in the Hessian."""
        width, count = self._width, self._count
        found = self._first(*inputs[:-1]) if count else self._second(*inputs)
        jacobian = _Entries(self._places[0][0], self._places[0][1], found["first"])
        sums = np.zeros((len(jacobian.values), 0, width))
        if count:
            weights = np.broadcast_to(inputs[-1], found["values"].shape)
            own = jacobian.dense(slice(self._outputs, self._outputs + count), width + count)
            nested = np.linalg.inv(np.eye(count) - _finite(own[:, :, width:]))
            used = (jacobian.columns >= width) & (jacobian.rows < self._outputs)
            slopes = jacobian.values[:, used] * weights[:, jacobian.rows[used]]
            prices = slopes @ np.eye(count)[jacobian.columns[used] - width]
            sums, weights = nested @ own[:, :, :width], np.hstack([weights, (prices[:, None] @ nested)[:, 0]])
            found |= self._second(*inputs[:-1], weights)
        hessian = _Entries(self._places[1][0], self._places[1][1], found["second"])
        return Expansion(found["values"], jacobian, hessian, sums)


def _lifted(varying: ca.SX, outputs: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Symbols for the wide sums, what they stand for, and the outputs and then the sums in terms of them."""
    unchanged = ca.SX(0, 1), ca.SX(0, 1), outputs
    if varying.numel() < 2 * _WIDE:
        return unchanged
    # The gradient uses the argument of each nonlinear operation again, which makes it a shared expression.
    (short, _), symbols, definitions = ca.shared([outputs, ca.gradient(ca.sum1(outputs), varying)])
    if not (sequence := _needed(short, symbols, definitions)):
        return unchanged
    symbols, definitions = [symbols[i] for i in sequence], [definitions[i] for i in sequence]
    symbol, definition = ca.vertcat(*symbols), ca.vertcat(*definitions)
    expanded = ca.vertcat(*ca.substitute_inplace(symbols, definitions, [], False)[0])
    terms = np.bincount(ca.jacobian_sparsity(expanded, varying).row(), minlength=len(symbols))
    wide, narrow = np.flatnonzero(terms >= _WIDE).tolist(), np.flatnonzero(terms < _WIDE).tolist()
    if not 0 < len(wide) < varying.numel() / 2:
        return unchanged
    stacked = ca.substitute(ca.vertcat(short, definition[wide]), symbol[narrow], expanded[narrow])
    return symbol[wide], expanded[wide], stacked


def _needed(outputs: ca.SX, symbols: list[ca.SX], definitions: list[ca.SX]) -> list[int]:
    """The shared expressions that the outputs use, each after those that it uses itself."""
    if not symbols:
        return []
    pattern = ca.jacobian_sparsity(ca.vertcat(*definitions, ca.sum1(outputs)), ca.vertcat(*symbols)).T
    used, starts = pattern.row(), pattern.colind()
    uses, waiting = dict[int, list[int]](), [len(symbols)]
    while waiting:
        if (i := waiting.pop()) not in uses:
            uses[i] = used[starts[i] : starts[i + 1]]
            waiting += uses[i]
    return list(TopologicalSorter(uses).static_order())[:-1]


def _jacobian(outputs: ca.SX, varying: ca.SX) -> ca.SX:
    """Dense rows by the reverse mode, apart from the others. Together they would need a sweep per column."""
    if varying.numel() < 2 * _WIDE:
        return ca.jacobian(outputs, varying)
    wide = np.bincount(ca.jacobian_sparsity(outputs, varying).row(), minlength=outputs.numel()) >= _WIDE
    parts = [rows.tolist() for rows in (np.flatnonzero(wide), np.flatnonzero(~wide)) if rows.size]
    stacked = ca.vertcat(*(ca.jacobian(outputs[rows], varying) for rows in parts))
    return stacked[np.argsort(np.concatenate(parts)).tolist(), :]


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
    following = np.searchsorted(edges[1:], own * (1 + TIME_ROUNDING))
    np.add.at(masses, following, duals.jumps * np.exp(-discount * own[:, None]))
    return masses
