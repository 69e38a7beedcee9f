"""Direct transcription by Radau IIA collocation: the problem on one mesh, as the matrices of `nlp`."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER, constraint_orders
from ocfish.conditions.guards import TIME_ROUNDING
from ocfish.direct.layout import Layout, Sizes, gather_lag, moment_weights
from ocfish.direct.mesh import Mesh
from ocfish.direct.nlp import Block, Nodes
from ocfish.model import Graph, Model
from ocfish.model.graph import depends
from ocfish.numerics.grids import inside
from ocfish.numerics.sparse import Triplets
from ocfish.starts.stepping import evaluate

SHORTEST = 0.01
"""A phase may shrink to this share of its length. One that does has collapsed."""
_OBJECTIVE_SCALE = 10
"""The scaled objective is this times the number of nodes. More weakens the first barrier against it."""
_BESIDE_BREAK = 2e-12
"""A limit is read this far to each side of a break, relatively, which is just beyond rounding."""
_LEAST_STEP = 1e-8
"""A limit that changes by more than this across a break, relative to its size, steps there."""
_LEAST_HORIZON = 1e-9
"""A free final time stays above this share of the longest, so that the pieces keep a width."""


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


class Transcription:
    """The structure of the program. Values enter only through `given` and `bounds`, so it can be reused."""

    def __init__(self, model: Model, mesh: Mesh, sizes: Sizes) -> None:
        self.mesh, self.sizes, self.layout = mesh, sizes, Layout(model, mesh, sizes)
        nodes, count = model.graph.cached(Nodes), mesh.pieces * mesh.stages
        self.inner = Block(nodes.inner, count)
        self.final = nodes.final and Block(nodes.final, 1)
        self.blocks = [self.inner, *([self.final] if self.final else [])]
        self.inputs = np.arange(count * nodes.inner.width).reshape(mesh.pieces, mesh.stages, -1)
        self.linear, self.rows = Triplets(), 0
        # Sized so that the multipliers, which are each node's share of the objective, come out near 1.
        self.factor = -model.sense * sizes.objective / (_OBJECTIVE_SCALE * count)
        """The objective and the prices are this times IPOPT's."""
        self._gather(model)
        self._equations(model)
        self._path_rows(model)
        self._after_breaks(model, nodes)
        self._phase_order()
        self.penalty_matrix = Triplets()
        """The objective gains half the squared length of this times the unknowns, less `penalty_target`."""
        self.penalty_target = np.zeros(0)
        if mesh.slivers is not None:
            piece, j = mesh.slivers.piece, mesh.slivers.control
            root = np.sqrt(mesh.slivers.curvature / abs(self.factor))
            self.penalty_matrix.add(
                np.arange(len(j)), self.layout.controls[piece, j, 0], root * sizes.controls[j]
            )
            self.penalty_target = root * (model.controls.lower[j] + model.controls.upper[j]) / 2

    def _new_rows(self, wanted: Array) -> Array:
        """A row for each true entry, and -1 elsewhere."""
        rows, count = np.full(wanted.shape, -1), int(np.count_nonzero(wanted))
        rows[wanted] = np.arange(self.rows, self.rows + count)
        self.rows += count
        return rows

    def _gather(self, model: Model) -> None:
        layout, sizes, gather, inputs = self.layout, self.sizes, self.inner.gather, self.inputs
        nx, nu, nodes = len(model.states), len(model.controls), self.layout.scheme.nodes[:, None]
        if self.mesh.moving.any():
            for side, share, sign in ((slice(-1), 1 - nodes, -1), (slice(1, None), nodes, 1)):
                columns, weights = layout.edge_columns[side, None], layout.edge_weights[side, None]
                gather.add(inputs[:, :, :1], columns, share * weights)
                gather.add(inputs[:, :, 1:2], columns, sign * weights)
        at_nodes = layout.states[:, :-1] if model.discrete else layout.states[:, 1:]
        gather.add(inputs[:, :, 2 : 2 + nx], at_nodes, sizes.states)
        rows = inputs[:, :, 2 + nx : 2 + nx + nu].transpose(0, 2, 1)[..., None]
        gather.add(rows, layout.controls[:, :, None], layout.basis * sizes.controls[:, None, None])
        self.pasts = [
            gather_lag(model, layout, lag, source, inputs[:, :, 2 + nx + nu + j], gather)
            for j, (lag, source) in enumerate(zip(model.lags, model.sources, strict=True))
        ]
        if self.final:
            self.final.gather.add(0, layout.time_unknowns[-1], layout.time_scale[-1])
            self.final.gather.add(1 + np.arange(nx), layout.all_states[-1], sizes.states)
            for j, (lag, source) in enumerate(zip(model.lags, model.sources, strict=True)):
                if model.discrete and source < nx and lag <= model.horizon:
                    self.final.gather.add(
                        1 + nx + j, layout.all_states[-1 - int(lag), source], sizes.states[source]
                    )

    def _equations(self, model: Model) -> None:
        """The objective, the collocation equations, and the integral and terminal constraints."""
        mesh, sizes, scheme, nx = self.mesh, self.sizes, self.layout.scheme, len(model.states)
        self.outputs = np.arange(self.inner.count * self.inner.node.height).reshape(
            *self.inputs.shape[:2], -1
        )
        self.inner.objective.add(self.outputs[:, :, nx], 0, scheme.weights / self.factor)
        self.dynamics = self._new_rows(np.ones((mesh.pieces, mesh.stages, nx), dtype=bool))
        self.inner.scatter.add(self.dynamics, self.outputs[:, :, :nx], 1 / sizes.states)
        self.linear.add(self.dynamics[:, :, None], self.layout.states[:, None], -scheme.slope[:, :, None])

        self.integrals = self._new_rows(np.ones(len(model.integrals), dtype=bool))
        row = model.integrals.rows((mesh.edges[:-1] + mesh.edges[1:]) / 2)
        spans = np.diff(mesh.edges)[:, None] * sizes.integrands
        self.integral_sizes = np.bincount(row.ravel(), spans.ravel(), len(model.integrals))
        flows = self.outputs[:, :, nx + 1 : nx + 1 + row.shape[1]]
        weights = scheme.weights[:, None] / self.integral_sizes[row][:, None]
        self.inner.scatter.add(self.integrals[row][:, None], flows, weights)

        self.terminals = self._new_rows(np.ones(len(model.terminals), dtype=bool))
        if self.final:
            self.final.objective.add(0, 0, 1 / self.factor)
            self.final.scatter.add(self.terminals, 1 + np.arange(len(self.terminals)), 1 / sizes.terminals)

    def _path_rows(self, model: Model) -> None:
        """Rows for the user's path constraints; the bounds of states are bounds on unknowns instead.

        Off its arcs a limit on states holds at the ends of pieces only, so that its multiplier is a point
        mass at an edge. The certificate looks between them.
        """
        mesh, mixed = self.mesh, model.graph.mixed
        self.bounded = np.flatnonzero([s.bounds.given for s in model.graph.spec.states])
        self.own = own = model.graph.own_paths
        self.sides = np.repeat(mesh.active[:, None], mesh.stages, axis=1)
        """At each node, the side on which each path constraint is an equation."""
        entering = (mesh.moving | mesh.smooth.any(axis=1))[1:-1, None] & ~mixed & (mesh.active[:-1] == FREE)
        self.sides[:-1, -1] = np.where(entering, mesh.active[1:], self.sides[:-1, -1])
        counts, kinds = self._moment_rows(model), model.graph.cached(PathKinds) if own else None
        self.imposed = (self.sides != FREE) | (mixed & (counts == 0))[:, None]
        self.imposed[:, -1] |= kinds.pure | model.discrete if kinds else True
        if model.discrete:
            self.imposed[0, 0] = mixed
        self.kept = np.ones(self.sides.shape, dtype=bool)
        if mesh.implied is not None:
            self.kept = ~mesh.implied[:, None] | (self.sides != FREE)
            self.kept[1:, :-1] &= ~mesh.implied[:-1, None] | (self.sides[1:, :-1] != FREE)
            self.imposed &= self.kept
        if kinds and mesh.near is not None:
            # On a boundary arc of first order the moments fix the control already. A row at the end of the
            # piece would share their multiplier, as a point mass that the true one does not have.
            within = mesh.near[:-1] & mesh.near[1:] & (kinds.orders.min(axis=1) == 1) & kinds.pure
            self.imposed[:-1, -1] &= ~within | np.isin(mesh.edges[1:-1], model.breaks)[:, None]
        if kinds and mixed.any():  # a row of fixed controls alone is a constant, and leaves no interior
            varies = kinds.states | kinds.delayed | ((mesh.modes == FREE) @ kinds.controls.T)
            self.imposed &= varies[:, None]
        self.paths = self._new_rows(self.imposed[:, :, :own])
        first = self.outputs.shape[2] - len(model.paths)
        self.inner.scatter.add(
            self.paths, self.outputs[:, :, first : first + own], 1 / self.sizes.paths[:own]
        )
        self.last_paths = self._new_rows(~mixed[:own] & model.discrete)
        if self.final and model.discrete:
            columns = 1 + len(model.terminals) + np.arange(own)
            self.final.scatter.add(self.last_paths, columns, 1 / self.sizes.paths[:own])

    def _moment_rows(self, model: Model) -> Array:
        """Limit as many moments of each path constraint as the controls can answer for, and count them.

        At every node instead, the multipliers would gather on a few nodes, and describe no density.
        """
        mesh, mixed = self.mesh, model.graph.mixed
        counts = np.zeros(mesh.active.shape, dtype=int)
        self.moments = np.zeros((mesh.pieces, len(mixed), 0), dtype=int)
        self.moment_weights = np.zeros((*self.moments.shape, mesh.stages))
        if model.discrete or not (model.graph.own_paths or mesh.near is not None):
            return counts
        kinds = model.graph.cached(PathKinds)
        steered = kinds.steered
        counts[:, ~kinds.pure & ~steered] = 1
        if mesh.near is not None:
            counts = np.where(mesh.near, mesh.orders.max(axis=1, keepdims=True), counts)
        if mesh.linear is None:
            counts[:, steered] = (mesh.orders[:, None] * (kinds.orders[steered] == 0)).max(axis=2)
        means, coefficients = moment_weights(mesh.stages)
        self.moment_weights = np.where(steered[:, None, None], coefficients[counts], means[counts])
        self.moments = self._new_rows(np.arange(mesh.stages) < counts[:, :, None])
        values = self.outputs[:, :, -len(mixed) :].transpose(0, 2, 1)[:, :, None]
        weights = self.moment_weights / self.sizes.paths[:, None, None]
        self.inner.scatter.add(self.moments[..., None], values, weights)
        return counts

    def _after_breaks(self, model: Model, nodes: Nodes) -> None:
        """A limit on states that tightens at a break must hold just after it, where there is no node."""
        self.stepping, self.steps = nodes.stepping, np.zeros(0, dtype=int)
        if nodes.after and model.breaks.size:
            edge = np.searchsorted(self.mesh.edges, model.breaks * (1 - TIME_ROUNDING))
            x, none = np.tile(model.x0, (len(edge), 1)), np.zeros((len(edge), len(model.controls)))
            sides = [
                evaluate(model, model.breaks * (1 + s), x, none)["paths"]
                for s in (-_BESIDE_BREAK, _BESIDE_BREAK)
            ]
            jumps = (
                np.abs(sides[1] - sides[0])[:, self.stepping] > _LEAST_STEP * self.sizes.paths[self.stepping]
            )
            self.steps = edge[jumps.any(axis=1)]
        self.after = self._new_rows(np.ones((len(self.steps), len(self.stepping)), dtype=bool))
        if nodes.after and self.steps.size:
            block, count = Block(nodes.after, len(self.steps)), len(self.steps)
            inputs = np.arange(count * nodes.after.width).reshape(count, -1)
            block.gather.add(inputs[:, 1:], self.layout.states[self.steps, 0], self.sizes.states)
            outputs = np.arange(self.after.size).reshape(count, -1)
            block.scatter.add(self.after, outputs, 1 / self.sizes.paths[self.stepping])
            self.blocks.append(block)

    def _phase_order(self) -> None:
        """Keep the phases in order."""
        mesh, layout = self.mesh, self.layout
        phase_ends = np.flatnonzero(mesh.phase_ends)
        self.phases = self._new_rows(mesh.moving[phase_ends[:-1]] | mesh.moving[phase_ends[1:]])
        widths = np.diff(mesh.edges)
        self.trust_radius = np.maximum(np.append(widths, np.inf), np.append(0, widths))
        """How far each switching time may move in one solve, for the mesh still to fit its phases."""
        if mesh.moving.any():
            lengths = np.diff(mesh.edges[phase_ends])
            for side, sign in ((phase_ends[:-1], -1), (phase_ends[1:], 1)):
                self.linear.add(
                    self.phases, layout.time_unknowns[side], sign * layout.time_scale[side] / lengths
                )

    def given(self, model: Model) -> Array:
        """The parameter of the program for the model's values."""
        edges, nx, nu = self.mesh.edges, len(model.states), len(model.controls)
        t, middle = self.layout.node_times(edges), (edges[:-1] + edges[1:]) / 2
        offsets = np.zeros(self.inputs.shape)
        offsets[:, :, 0] = t if model.discrete else inside(t, middle[:, None])
        offsets[:, :, 1] = np.diff(edges)[:, None]
        offsets[:, :, 2 + nx : 2 + nx + nu] = self.layout.levels(model)[:, None]
        constants = offsets.ravel()
        for past in self.pasts:
            if past.times.size:
                constants += past.weights.dot(model.history(past.times)[:, past.source], constants.size)
        known = model.known(edges[:-1] if model.discrete else middle)
        parts = [
            model.p,
            np.array([model.discount]),
            constants,
            np.repeat(known, self.mesh.stages, axis=0).ravel(),
        ]
        if self.final:
            late = np.zeros(len(model.lags))
            if (early := np.flatnonzero(model.lags > edges[-1])).size:
                late[early] = model.history(edges[-1] - model.lags[early])[
                    np.arange(len(early)), model.sources[early]
                ]
            parts += [
                edges[-1:],
                np.zeros(nx),
                late,
                (model.known(edges[-1:]) if model.discrete else known)[-1],
            ]
        if self.steps.size:
            times = inside(edges[self.steps], middle[self.steps])
            parts += [np.column_stack([times, np.zeros((len(times), nx))]).ravel(), known[self.steps].ravel()]
        return np.concatenate(parts)

    def bounds(self, model: Model) -> tuple[Array, Array]:
        """Lower and upper limits, as two rows: of the unknowns, and of the constraints."""
        mesh, layout, sizes = self.mesh, self.layout, self.sizes
        free = np.array([-np.inf, np.inf])
        # One spare column takes what is written to index -1.
        unknowns, rows = free[:, None].repeat(layout.size + 1, axis=1), np.zeros((2, self.rows + 1))

        limits = np.array([model.paths.lower, model.paths.upper])[:, None, None]
        limits = np.where(self.sides == FREE, limits, np.where(self.sides == LOWER, *limits))
        rows[:, self.paths] = limits[..., : self.own] / sizes.paths[: self.own]
        rows[:, self.last_paths] = limits[:, -1, -1, : self.own] / sizes.paths[: self.own]
        rows[:, self.integrals] = (
            np.array([model.integrals.lower, model.integrals.upper]) / self.integral_sizes
        )
        rows[:, self.terminals] = np.array([model.terminals.lower, model.terminals.upper]) / sizes.terminals
        after = np.array([model.paths.lower, model.paths.upper]) / sizes.paths
        rows[:, self.moments] = after[:, None, :, None]
        rows[:, self.after] = after[:, None, self.stepping]
        rows[:, self.phases] = [[SHORTEST - 1], [np.inf]]

        # A bound of 0 guards the model's domain (logarithms, powers), so it holds at every node.
        limits = limits[..., self.own :]
        guards = self.kept[..., self.own :] & (limits == 0)
        if mesh.near is not None:
            guards = guards & ~(mesh.near[:, None, self.own :] & sizes.defined[self.bounded])
        keep = self.imposed[..., self.own :] | guards | model.discrete
        scaled = np.where(keep, limits, free[:, None, None, None]) / sizes.states[self.bounded]
        unknowns[:, layout.states[:, 1:, self.bounded]] = scaled
        unknowns[:, layout.all_states[0]] = model.x0 / sizes.states
        controls = np.array([model.controls.lower, model.controls.upper]) / sizes.controls
        unknowns[:, layout.controls] = controls[:, None, :, None]
        if mesh.pinched is not None:
            unknowns[:, layout.controls[0, mesh.pinched, 0]] = free[:, None]

        if slivers := mesh.slivers:
            piece, j = np.nonzero(slivers.pinned)
            unknowns[:, layout.controls[piece, j, 0]] = np.where(
                slivers.pinned[piece, j] == LOWER, *controls[:, j]
            )
            overshoot = slivers.overshoot * np.ptp(controls[:, slivers.control], axis=0)
            unknowns[:, layout.controls[slivers.piece, slivers.control, 0]] += np.stack(
                [-overshoot, overshoot]
            )
        if mesh.moving.any():
            unknowns[:, layout.time_unknowns] = np.array([[-1], [1]]) * self.trust_radius / layout.time_scale
        if model.free_time:
            span = np.array([max(model.shortest, _LEAST_HORIZON * model.horizon), model.horizon])
            unknowns[:, layout.time_unknowns[-1]] = (span - mesh.edges[-1]) / layout.time_scale[-1]
        return unknowns[:, :-1], rows[:, :-1]
