"""Direct transcription by Radau IIA collocation: the problem on one mesh, as the matrices of `nlp`.

Interval k starts at t_k and has the width h_k. Its s nodes t_ki = t_k + c_i h_k have the quadrature weights
b_i, and c_s = 1. A state is the polynomial through x_k0, the last value of the interval before, and its
values x_k1, ..., x_ks at the nodes. D takes these values to its slopes at the nodes. With the discount rate
r:

    optimise     sum_ki h_k b_i exp(-r t_ki) L_ki + exp(-r T) φ(T, x(T))
    subject to   h_k f_ki - sum_j D_ij x_kj = 0              the dynamics, of order 2 s - 1 at the edges
                 sum_ki h_k b_i g_ki  within its limits      each integral constraint
                 ψ(T, x(T))           within its limits      each terminal constraint
                 c_ki                 within its limits      each path constraint, as `path_rows` plans it

Where switching times are unknowns, t_k and h_k are linear in them. In discrete time the one node is the start
of the step, and the dynamics read f_k - x_(k+1) = 0. Every unknown and row is divided by its size.

Unknowns and rows are named by arrays of their indices, in which -1 stands for one that does not exist.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER
from ocfish.direct.layout import Layout, Sizes, gather_lag
from ocfish.direct.mesh import Mesh
from ocfish.direct.nlp import Block, Node, Nodes, Penalty
from ocfish.direct.path_rows import PathPlan
from ocfish.model import Model
from ocfish.model.frozen import Bounds
from ocfish.numerics.grids import inside
from ocfish.numerics.sparse import Counter, Triplets

SHORTEST = 0.01
"""A phase may shrink to this share of its length. One that does has collapsed."""
_OBJECTIVE_SCALE = 10
"""The scaled objective is this times the number of nodes. More weakens the first barrier against it."""
_LEAST_HORIZON = 1e-9
"""A free final time stays above this share of the longest, so that the intervals keep a width."""
_NO_LIMITS = np.array([-np.inf, np.inf])


class NodeInputs(NamedTuple):
    """The index of each input of the inner nodes: shape (intervals, nodes, columns)."""

    time: Array
    width: Array
    states: Array
    controls: Array
    delayed: Array


class NodeOutputs(NamedTuple):
    """The same for their outputs. All but the path constraints are multiplied by the interval's width."""

    dynamics: Array
    payoff: Array
    integrands: Array
    paths: Array


class Transcription:
    """The structure of the program. Values enter only through `given` and `bounds`, so it can be reused."""

    def __init__(self, model: Model, mesh: Mesh, sizes: Sizes) -> None:
        self.mesh, self.sizes, self.layout = mesh, sizes, Layout(model, mesh, sizes)
        self.plan = PathPlan(model, mesh, sizes)
        self.own = model.graph.own_paths
        """The number of the user's path constraints. Those after them are the bounds of states."""
        self.bounded = np.flatnonzero([s.bounds.given for s in model.graph.spec.states])
        nodes, count = model.graph.cached(Nodes), mesh.intervals * mesh.stages
        self.stepping = nodes.stepping
        # Sized so that the multipliers, which are each node's share of the objective, come out near 1.
        self.factor = -model.sense * sizes.objective / (_OBJECTIVE_SCALE * count)
        """The objective and the prices are this times IPOPT's."""
        self.inner = Block(nodes.inner, count)
        self.blocks, self.linear, self.rows = [self.inner], Triplets(), Counter()
        nx, nu = len(model.states), len(model.controls)
        self.inputs = NodeInputs(*self._indices(nodes.inner.width, [1, 1, nx, nu]))
        self.outputs = NodeOutputs(*self._indices(nodes.inner.height, [nx, 1, len(model.integrals.edges)]))

        self._gather_inputs(model)
        self._add_dynamics_and_integrals(model)
        self.terminals = self.rows.take(len(model.terminals))
        self._add_path_constraints()
        self.last_paths = self._rows_where(~model.graph.mixed[: self.own] & model.discrete)
        """In discrete time, the limits on states after the last step."""
        self.after = self.rows.take(len(self.plan.steps), len(self.stepping))
        """The limits on states just after they step."""
        self.has_end = nodes.final is not None
        if nodes.final:
            self.blocks.append(self._end(model, nodes.final))
        if nodes.after and self.after.size:
            self.blocks.append(self._after_steps(nodes.after))
        self._order_phases()
        self.penalty = self._sliver_penalty(model)

    def _indices(self, total: int, counts: list[int]) -> list[Array]:
        """Number so many entries at each node, and split them into these counts and the rest."""
        indices = Counter().take(self.mesh.intervals, self.mesh.stages, total)
        return np.split(indices, np.cumsum(counts), axis=2)

    def _rows_where(self, wanted: Array) -> Array:
        """A new row for each true entry, and -1 elsewhere."""
        rows = np.full(wanted.shape, -1)
        rows[wanted] = self.rows.take(int(np.count_nonzero(wanted)))
        return rows

    def _gather_inputs(self, model: Model) -> None:
        """The matrix S, from the unknowns to the inputs of the inner nodes."""
        layout, sizes, gather, inputs = self.layout, self.sizes, self.inner.gather, self.inputs
        if self.mesh.moving.any():  # t_ki = (1 - c_i) t_k + c_i t_(k+1), and h_k = t_(k+1) - t_k
            c = layout.scheme.nodes[:, None]
            for side, share, sign in ((slice(-1), 1 - c, -1), (slice(1, None), c, 1)):
                columns, weights = layout.edge_columns[side, None], layout.edge_weights[side, None]
                gather.add(inputs.time, columns, share * weights)
                gather.add(inputs.width, columns, sign * weights)
        at_nodes = layout.states[:, :-1] if model.discrete else layout.states[:, 1:]
        gather.add(inputs.states, at_nodes, sizes.states)
        rows = inputs.controls.transpose(0, 2, 1)[..., None]
        gather.add(rows, layout.controls[:, :, None], layout.basis * sizes.controls[:, None, None])
        self._pasts = [
            gather_lag(model, layout, lag, source, inputs.delayed[:, :, j], gather)
            for j, (lag, source) in enumerate(zip(model.lags, model.sources, strict=True))
        ]

    def _add_dynamics_and_integrals(self, model: Model) -> None:
        mesh, sizes, scheme, outputs = self.mesh, self.sizes, self.layout.scheme, self.outputs
        self.inner.objective.add(outputs.payoff, 0, scheme.weights[:, None] / self.factor)
        self.dynamics = self.rows.take(*outputs.dynamics.shape)
        self.inner.scatter.add(self.dynamics, outputs.dynamics, 1 / sizes.states)
        self.linear.blocks(self.dynamics, self.layout.states, -scheme.slope)

        self.integrals = self.rows.take(len(model.integrals))
        row = model.integrals.rows(mesh.middles)
        spans = np.diff(mesh.edges)[:, None] * sizes.integrands
        self.integral_sizes = np.bincount(row.ravel(), spans.ravel(), len(model.integrals))
        weights = scheme.weights[:, None] / self.integral_sizes[row][:, None]
        self.inner.scatter.add(self.integrals[row][:, None], outputs.integrands, weights)

    def _add_path_constraints(self) -> None:
        """Rows for moments, and for the user's constraints at nodes. There a state has a bound instead."""
        plan, values, sizes, own = self.plan, self.outputs.paths, self.sizes.paths, self.own
        self.moments = self._rows_where(np.arange(plan.moment_weights.shape[2]) < plan.moments[:, :, None])
        weights = plan.moment_weights / sizes[:, None, None]
        self.inner.scatter.add(self.moments[..., None], values.transpose(0, 2, 1)[:, :, None], weights)
        self.paths = self._rows_where(plan.imposed[:, :, :own])
        self.inner.scatter.add(self.paths, values[:, :, :own], 1 / sizes[:own])

    def _end(self, model: Model, node: Node) -> Block:
        """The terminal payoff and constraints."""
        block, layout, sizes, nx = Block(node, 1), self.layout, self.sizes, len(model.states)
        time, states, delayed = np.split(np.arange(node.width), [1, 1 + nx])
        block.gather.add(time, layout.time_unknowns[-1], layout.time_scale[-1])
        block.gather.add(states, layout.all_states[-1], sizes.states)
        for row, lag, source in zip(delayed, model.lags, model.sources, strict=True):
            if model.discrete and source < nx and lag <= model.horizon:
                block.gather.add(row, layout.all_states[-1 - int(lag), source], sizes.states[source])
        payoff, terminals, paths = np.split(np.arange(node.height), [1, 1 + len(self.terminals)])
        block.objective.add(payoff, 0, 1 / self.factor)
        block.scatter.add(self.terminals, terminals, 1 / sizes.terminals)
        block.scatter.add(self.last_paths, paths, 1 / sizes.paths[: self.own])
        return block

    def _after_steps(self, node: Node) -> Block:
        block = Block(node, len(self.after))
        states = Counter().take(block.count, node.width)[:, 1:]  # the time comes first
        block.gather.add(states, self.layout.states[self.plan.steps, 0], self.sizes.states)
        block.scatter.add(self.after, Counter().take(*self.after.shape), 1 / self.sizes.paths[self.stepping])
        return block

    def _order_phases(self) -> None:
        """A row for the relative change in length of each phase that has a moving end."""
        mesh, layout, ends = self.mesh, self.layout, np.flatnonzero(self.mesh.phase_ends)
        self.phases = self._rows_where(mesh.moving[ends[:-1]] | mesh.moving[ends[1:]])
        lengths = np.diff(mesh.edges[ends])
        for side, sign in ((ends[:-1], -1), (ends[1:], 1)):
            self.linear.add(self.phases, layout.time_unknowns[side], sign * layout.time_scale[side] / lengths)

    def _sliver_penalty(self, model: Model) -> Penalty | None:
        """curvature * (u - the middle of its range)^2 / 2 on each sliver. See `switch_correction`."""
        if not (slivers := self.mesh.slivers):
            return None
        j, root = slivers.control, np.sqrt(slivers.curvature / abs(self.factor))
        matrix = Triplets()
        matrix.add(
            np.arange(len(j)), self.layout.controls[slivers.interval, j, 0], root * self.sizes.controls[j]
        )
        return Penalty(matrix, root * (model.controls.lower[j] + model.controls.upper[j]) / 2)

    def given(self, model: Model) -> Array:
        """The program's parameter: the constants, and then the offsets c and the known data of each block."""
        edges, middles, nx = self.mesh.edges, self.mesh.middles, len(model.states)
        t, offsets = self.layout.node_times(edges), np.zeros(self.inner.count * self.inner.node.width)
        offsets[self.inputs.time[:, :, 0]] = t if model.discrete else inside(t, middles[:, None])
        offsets[self.inputs.width[:, :, 0]] = np.diff(edges)[:, None]
        offsets[self.inputs.controls] = self.layout.levels(model)[:, None]
        for past in self._pasts:
            if past.times.size:
                offsets += past.weights.dot(model.history(past.times)[:, past.source], offsets.size)
        known = model.known(edges[:-1] if model.discrete else middles)
        parts = [model.p, np.array([model.discount]), offsets, np.repeat(known, self.mesh.stages, axis=0)]
        if self.has_end:
            delayed = np.zeros(len(model.lags))
            if (early := np.flatnonzero(model.lags > edges[-1])).size:
                history = model.history(edges[-1] - model.lags[early])
                delayed[early] = history[np.arange(len(early)), model.sources[early]]
            parts += [
                edges[-1:],
                np.zeros(nx),
                delayed,
                model.known(edges[-1:]) if model.discrete else known[-1],
            ]
        if (steps := self.plan.steps).size:
            times = inside(edges[steps], middles[steps])
            parts += [np.column_stack([times, np.zeros((len(times), nx))]), known[steps]]
        return np.concatenate([part.ravel() for part in parts])

    def bounds(self, model: Model) -> tuple[Array, Array]:
        """Of the unknowns and of the rows, each with the lower limits first and the upper second."""
        sizes, sides, own = self.sizes, self.plan.sides, self.own
        paths = _limits(model.paths)[:, None, None]
        at_nodes = np.where(sides == FREE, paths, np.where(sides == LOWER, *paths))
        scaled = _limits(model.paths) / sizes.paths

        rows = np.zeros((2, self.rows.count + 1))  # a spare column takes what is written to index -1
        rows[:, self.integrals] = _limits(model.integrals) / self.integral_sizes
        rows[:, self.terminals] = _limits(model.terminals) / sizes.terminals
        rows[:, self.paths] = at_nodes[..., :own] / sizes.paths[:own]
        rows[:, self.last_paths] = scaled[:, :own]
        rows[:, self.moments] = scaled[:, None, :, None]
        rows[:, self.after] = scaled[:, None, self.stepping]
        rows[:, self.phases] = [[SHORTEST - 1], [np.inf]]

        unknowns = _NO_LIMITS[:, None].repeat(self.layout.size + 1, axis=1)
        self._bound_states(model, unknowns, at_nodes[..., own:])
        self._bound_controls(model, unknowns)
        self._bound_times(model, unknowns)
        return unknowns[:, :-1], rows[:, :-1]

    def _bound_states(self, model: Model, unknowns: Array, limits: Array) -> None:
        mesh, layout, sizes, own = self.mesh, self.layout, self.sizes, self.own
        # A bound of 0 guards the model's domain (logarithms, powers), so it holds at every node.
        guards = self.plan.kept[..., own:] & (limits == 0)
        if mesh.near is not None:  # unless its moments are limited, and the domain needs no guard
            guards &= ~(mesh.near[:, None, own:] & sizes.defined[self.bounded])
        kept = self.plan.imposed[..., own:] | guards | model.discrete
        limits = np.where(kept, limits, _NO_LIMITS[:, None, None, None])
        unknowns[:, layout.states[:, 1:, self.bounded]] = limits / sizes.states[self.bounded]
        unknowns[:, layout.all_states[0]] = model.x0 / sizes.states

    def _bound_controls(self, model: Model, unknowns: Array) -> None:
        mesh, index, limits = self.mesh, self.layout.controls, _limits(model.controls) / self.sizes.controls
        unknowns[:, index] = limits[:, None, :, None]
        if mesh.pinched is not None:
            unknowns[:, index[0, mesh.pinched, 0]] = _NO_LIMITS[:, None]
        if slivers := mesh.slivers:
            k, j = np.nonzero(slivers.pinned)
            unknowns[:, index[k, j, 0]] = np.where(slivers.pinned[k, j] == LOWER, *limits[:, j])
            overshoot = slivers.overshoot * np.ptp(limits[:, slivers.control], axis=0)
            unknowns[:, index[slivers.interval, slivers.control, 0]] += np.outer([-1, 1], overshoot)

    def _bound_times(self, model: Model, unknowns: Array) -> None:
        mesh, layout = self.mesh, self.layout
        unknowns[:, layout.time_unknowns] = np.outer([-1, 1], mesh.trust_radius) / layout.time_scale
        if model.free_time:
            span = np.array([max(model.shortest, _LEAST_HORIZON * model.horizon), model.horizon])
            unknowns[:, layout.time_unknowns[-1]] = (span - mesh.edges[-1]) / layout.time_scale[-1]


def _limits(bounds: Bounds) -> Array:
    return np.array([bounds.lower, bounds.upper])
