"""Where the unknowns and equations of one grid lie, and how they meet the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.model.frozen import inside
from ocfish.sweep.delays import lookback
from ocfish.sweep.scheme import scheme
from ocfish.sweep.sites import Sites
from ocfish.sweep.sparse import Counter, Entries

_TRAVEL = 0.45
"""How far an edge may move, as a share of the piece that it moves into."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The edges of the pieces. Those in `movable` (indices) sit at a switch, and are unknowns."""

    edges: Array
    movable: Array


class Layout:
    """The problem on one grid: minimise `cost . outputs` subject to `rows = 0` and the bounds, where

        inputs = gather @ unknowns + given,  outputs = sites(inputs),
        rows = scatter @ outputs + linear @ unknowns - target.

    The unknowns are states, control coefficients, shifts of edges and one slack per inequality. The
    first rows are the state equations, each with the index of the state that it determines.
    """

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.rule = model, grid, scheme(model.discrete)
        self.sites = model.graph.cached(Sites)
        self.widths = np.diff(grid.edges)
        self.middles = grid.edges[:-1] + self.widths / 2
        self.times = grid.edges[:-1, None] + self.widths[:, None] * self.rule.nodes
        pieces, nodes = self.times.shape
        self.places = (self.sites.node, self.sites.edge, self.sites.final)
        shapes = ((pieces, nodes), (pieces, 2), (1, 1))
        unknowns, rows, inputs, outputs = Counter(), Counter(), Counter(), Counter()
        self.inputs = [inputs.take(*s, site.inputs) for s, site in zip(shapes, self.places, strict=True)]
        self.outputs = [outputs.take(*s, site.outputs) for s, site in zip(shapes, self.places, strict=True)]
        known = model.known(self.middles)
        last = model.known(grid.edges[-1:]) if model.discrete else known[-1:]
        ends = np.vstack([known[1:], last]) if model.discrete else known
        self.known = [known.repeat(nodes, axis=0), np.hstack([known, ends]).reshape(2 * pieces, -1), last]

        self.states = unknowns.take(pieces * self.rule.stride + 1, len(model.states))
        self.local = self.states[
            self.rule.stride * np.arange(pieces)[:, None] + np.arange(self.rule.stride + 1)
        ]
        """The states of each piece: shape (pieces, points, states)."""
        self.controls = self._controls(unknowns)
        self.shifts = unknowns.take(len(grid.movable) + model.free_time)
        rows.take(self.states.size)
        self.integrals, self.terminals = rows.take(len(model.integrals)), rows.take(len(model.terminals))
        scatter, linear = Entries(), Entries()
        self._equations(scatter, linear)
        self.path_rows, self.path_of, self.path_piece = self._paths(rows, scatter)
        self.constraints = np.arange(self.states.size, rows.count)
        self.row_lower, self.row_upper = (
            np.concatenate(
                [getattr(b, side) for b in (model.integrals, model.terminals)] + [paths[self.path_of]]
            )
            for side, paths in (("lower", model.paths.lower), ("upper", model.paths.upper))
        )
        unequal = self.row_lower < self.row_upper
        self.slack_rows = self.constraints[unequal]
        self.slacks = unknowns.take(len(self.slack_rows))
        linear.add(self.slack_rows, self.slacks, -1.0)
        self.size, self.height = unknowns.count, rows.count

        self.target = np.zeros(self.height)
        self.target[self.states[0]] = model.x0
        self.target[self.constraints[~unequal]] = self.row_lower[~unequal]
        self.cost = np.zeros(outputs.count)
        self.cost[self.outputs[0][:, :, len(model.states)]] = -model.sense * self.rule.weights
        self.cost[self.outputs[2][0, 0, 0]] = -model.sense
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.lower[self.controls], self.upper[self.controls] = model.controls.lower, model.controls.upper
        self.lower[self.slacks], self.upper[self.slacks] = self.row_lower[unequal], self.row_upper[unequal]
        self.given, gather = np.zeros(inputs.count), Entries()
        self._moves(gather)
        self._clock(gather)
        self.entries = gather, scatter, linear
        self.gather = gather.matrix(inputs.count, self.size)
        self.scatter = scatter.matrix(self.height, outputs.count)
        self.linear = linear.matrix(self.height, self.size)
        self._transposed = self.gather.T, self.scatter.T, self.linear.T
        self._constants = model.p, np.array([model.discount])

    def evaluate(self, unknowns: Array) -> Array:
        """The outputs of all sites."""
        found = [
            site.values(*given)["values"].ravel()
            for site, given in zip(self.places, self._arguments(unknowns), strict=True)
        ]
        return np.concatenate(found)

    def rows(self, unknowns: Array, outputs: Array) -> Array:
        return self.scatter @ outputs + self.linear @ unknowns - self.target

    def weights(self, multipliers: Array) -> Array:
        """The factor of each output in the Lagrangian `cost . outputs + multipliers . rows`."""
        return self.cost + self._transposed[1] @ multipliers

    def differentiate(self, unknowns: Array, multipliers: Array) -> tuple[Array, list[dict[str, Array]]]:
        """The gradient of the Lagrangian, and the first and second derivatives at each site."""
        weights = self.weights(multipliers)
        found = [
            site.slopes(*given, weights[where].reshape(len(given[0]), -1))
            for site, given, where in zip(self.places, self._arguments(unknowns), self.outputs, strict=True)
        ]
        gradient = np.concatenate([part["gradient"].ravel() for part in found])
        return self._transposed[0] @ gradient + self._transposed[2] @ multipliers, found

    def edges(self, unknowns: Array) -> Array:
        """The edges after their shifts."""
        edges, shifts = self.grid.edges.copy(), unknowns[self.shifts]
        edges[self.grid.movable] += shifts[: len(self.grid.movable)]
        return edges + self.grid.edges / edges[-1] * shifts[-1] if self.model.free_time else edges

    def _arguments(self, unknowns: Array) -> list[tuple[Array, ...]]:
        inputs = self.gather @ unknowns + self.given
        return [
            (inputs[where].reshape(len(known), -1), known, *self._constants)
            for where, known in zip(self.inputs, self.known, strict=True)
        ]

    def _controls(self, unknowns: Counter) -> Array:
        """Shape (pieces, coefficients, controls). A held control repeats one unknown over its period."""
        model, shape = self.model, (len(self.widths), self.rule.basis.shape[1])
        found = np.empty((*shape, len(model.controls)), dtype=int)
        for j, hold in enumerate(model.holds):
            if hold:
                ends = model.periods(j)
                found[:, :, j] = unknowns.take(len(ends) - 1)[np.searchsorted(ends[1:-1], self.middles), None]
            else:
                found[:, :, j] = unknowns.take(*shape)
        return found

    def _equations(self, scatter: Entries, linear: Entries) -> None:
        """The state equations, and the integral and terminal constraints."""
        rule, nx, flows = self.rule, len(self.model.states), self.outputs[0]
        linear.add(self.states[0], self.states[0])
        linear.blocks(self.local[:, 1:], self.local, rule.march)
        scatter.blocks(self.local[:, 1:], flows[:, :, :nx], -rule.feed)
        sums = self.integrals[self.model.integrals.rows(self.middles)]
        scatter.blocks(sums[:, None], flows[:, :, nx + 1 : nx + 1 + sums.shape[1]], rule.weights[None])
        scatter.add(self.terminals, self.outputs[2][0, 0, 1:])

    def _paths(self, rows: Counter, scatter: Entries) -> tuple[Array, Array, Array]:
        """Limit Bernstein coefficients of each path constraint, as many per piece as a control has.

        Returns the rows, with the constraint and the piece of each.
        """
        rule, pure, pieces = self.rule, self.sites.pure, np.arange(len(self.widths))
        nodes, ends = self.outputs[0][:, :, self.sites.node.outputs - len(pure) :], self.outputs[1]
        along = np.concatenate([ends[:, :1], nodes[:, :, pure], ends[:, 1:]], axis=1)
        # A piece starts where the last one ended, unless the constraint itself can jump there.
        jumps = self.model.breaks[: 0 if self.model.discrete or not self.sites.timed else None]
        fresh = np.searchsorted(self.middles, jumps)
        found = []
        for where, values, block, which in (
            (pieces, nodes[:, :, ~pure], rule.fit, ~pure),
            (pieces, along, rule.hull[1:], pure),
            (fresh, along[fresh], rule.hull[:1], pure),
        ):
            added = rows.take(len(where), len(block), values.shape[2])
            scatter.blocks(added, values, block)
            labels = np.broadcast_arrays(added, np.flatnonzero(which), where[:, None, None])
            found.append(np.reshape(labels, (3, -1)))
        added, constraint, piece = np.hstack(found)
        return added, constraint, piece

    def _moves(self, gather: Entries) -> None:
        """The states, controls and delayed values at each site."""
        model, rule, (node, edge, final) = self.model, self.rule, self.inputs
        nx, nz = len(model.states), len(model.states) + len(model.controls)
        stages = self.local[:, rule.stages]
        gather.add(node[:, :, 2 : 2 + nx], stages)
        gather.blocks(node[:, :, 2 + nx : 2 + nz], self.controls, rule.basis)
        gather.add(edge[:, :, 1:], self.local[:, [0, -1]])
        gather.add(final[0, 0, 1:], self.states[-1])
        for j, (lag, source) in enumerate(zip(model.lags, model.sources, strict=True), 2 + nz):
            back = lookback(model, self.grid.edges, lag, source)
            if source < nx:
                columns, blocks = stages[back.earlier, :, source], back.blocks
            else:
                columns, blocks = self.controls[back.earlier, :, source - nx], back.blocks @ rule.basis
            gather.add(node[back.later, :, j, None], columns[:, None], blocks)
            self.given[node[:, :, j]] = back.history

    def _clock(self, gather: Entries) -> None:
        """The time and width at each site, which follow the shifts of the edges and the final time."""
        model, rule, (node, edge, final) = self.model, self.rule, self.inputs
        edges, movable, end = self.grid.edges, self.grid.movable, self.grid.edges[-1]
        ends = np.column_stack([edges[:-1], edges[1:]])
        self.given[node[:, :, 0]], self.given[node[:, :, 1]] = self.times, self.widths[:, None]
        self.given[edge[:, :, 0]] = ends if model.discrete else inside(ends, self.middles[:, None])
        self.given[final[0, 0, 0]] = self.given[edge[-1, 1, 0]]
        shifts = self.shifts[: len(movable)]
        for piece, share, side in ((movable - 1, rule.nodes, 1), (movable, 1 - rule.nodes, 0)):
            gather.add(node[piece, :, 0], shifts[:, None], share)
            gather.add(node[piece, :, 1], shifts[:, None], 2.0 * side - 1)
            gather.add(edge[piece, side, 0], shifts)
        self.lower[shifts], self.upper[shifts] = (
            -_TRAVEL * self.widths[movable - 1],
            _TRAVEL * self.widths[movable],
        )
        if model.free_time:
            stretch = self.shifts[-1]
            for timed in (node[:, :, :2], edge[:, :, 0], final[:, :, 0]):
                gather.add(timed, stretch, self.given[timed] / end)
            # Shrinking further would let two shifted edges cross.
            least = max(model.shortest, (2.05 * _TRAVEL if len(movable) else 1e-9) * end)
            self.lower[stretch], self.upper[stretch] = least - end, model.horizon - end
