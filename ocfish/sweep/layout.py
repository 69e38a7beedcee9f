"""Where the unknowns and equations of one grid lie, and how they meet the model."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Batch, Graph, Model
from ocfish.model.expressions import used
from ocfish.model.graph import depends
from ocfish.numerics.grids import inside
from ocfish.numerics.sparse import Counter, Triplets
from ocfish.sweep.grids import Grid, motion_of
from ocfish.sweep.scheme import lookback, scheme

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


class Layout:
    """The problem on one grid: minimise `cost . outputs` subject to `rows = 0` and the bounds, where

        inputs = gather @ unknowns + given,  outputs = sites(inputs),
        rows = scatter @ outputs + linear @ unknowns - target.

    The unknowns are states, control coefficients, shifts of edges and one slack per inequality. The
    first rows are the state equations, each with the index of the state that it determines.
    """

    def __init__(self, model: Model, grid: Grid, stiff: bool = False) -> None:
        self.model, self.grid, self.rule = model, grid, scheme(model.discrete, stiff)
        self.stiff = stiff and not model.discrete
        self.sites = model.graph.cached(Sites)
        self.widths = np.diff(grid.edges)
        self.middles = grid.edges[:-1] + self.widths / 2
        self.times = grid.edges[:-1, None] + self.widths[:, None] * self.rule.nodes
        intervals, nodes = self.times.shape
        self.places = (self.sites.node, self.sites.edge, self.sites.final)
        shapes = ((intervals, nodes), (intervals, 2), (1, 1))
        unknowns, rows, inputs, outputs = Counter(), Counter(), Counter(), Counter()
        self.inputs = [inputs.take(*s, site.inputs) for s, site in zip(shapes, self.places, strict=True)]
        self.outputs = [outputs.take(*s, site.outputs) for s, site in zip(shapes, self.places, strict=True)]
        known = model.known(self.middles)
        last = model.known(grid.edges[-1:]) if model.discrete else known[-1:]
        ends = np.vstack([known[1:], last]) if model.discrete else known
        self.known = [known.repeat(nodes, axis=0), np.hstack([known, ends]).reshape(2 * intervals, -1), last]

        self.states = unknowns.take(intervals * self.rule.stride + 1, len(model.states))
        points = self.rule.stride * np.arange(intervals)[:, None] + np.arange(self.rule.stride + 1)
        self.local = self.states[points]
        """The states of each interval: shape (intervals, points, states)."""
        self.controls = self._controls(unknowns)
        self.motion = motion_of(model, grid)
        self.shifts = unknowns.take(len(self.motion.lower))
        rows.take(self.states.size)
        self.integrals, self.terminals = rows.take(len(model.integrals)), rows.take(len(model.terminals))
        scatter, linear = Triplets(), Triplets()
        self._equations(scatter, linear)
        self.path_rows, self.path_of, self.path_interval, self.hull_rows = self._paths(rows, scatter)
        self.constraints = np.arange(self.states.size, rows.count)
        self._pins = np.broadcast_to(grid.pins, (intervals, len(model.controls) + len(model.paths)))
        lower, upper = self._row_limits()
        unequal = lower < upper
        self.slack_rows = self.constraints[unequal]
        self.slacks = unknowns.take(len(self.slack_rows))
        linear.add(self.slack_rows, self.slacks, -1.0)
        self.size, self.height = unknowns.count, rows.count

        self.target = np.zeros(self.height)
        self.target[self.states[0]] = model.x0
        # Measured from its limit, a slack can come nearer to it than rounding would otherwise allow.
        origin = np.nan_to_num(np.where(np.isfinite(lower), lower, upper), posinf=0)
        self.target[self.constraints] = origin
        self.cost = np.zeros(outputs.count)
        self.cost[self.outputs[0][:, :, len(model.states)]] = -model.sense * self.rule.weights
        self.cost[self.outputs[2][0, 0, 0]] = -model.sense
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.lower[self.controls], self.upper[self.controls] = _pin(
            model.controls.lower, model.controls.upper, self._pins[:, None, : len(model.controls)]
        )
        self.lower[self.slacks], self.upper[self.slacks] = (
            (lower - origin)[unequal],
            (upper - origin)[unequal],
        )
        self.given, gather = np.zeros(inputs.count), Triplets()
        self._variables(gather)
        self._clock(gather)
        self.pinned = self.lower == self.upper
        self.entries = gather, scatter, linear
        self.gather = gather.to_scipy(inputs.count, self.size)
        self.scatter = scatter.to_scipy(self.height, outputs.count)
        self.linear = linear.to_scipy(self.height, self.size)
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
        motion = self.motion
        moves = motion.share * unknowns[self.shifts][motion.shift]
        return self.grid.edges + np.bincount(motion.edge, moves, len(self.grid.edges))

    def settled(self, unknowns: Array) -> Array:
        """The movable edges that came to rest short of the ends of their range."""
        shifts = unknowns[self.shifts]
        within = (shifts > 0.98 * self.motion.lower) & (shifts < 0.98 * self.motion.upper)
        return self.grid.movable[within[: len(self.grid.movable)]]

    def _arguments(self, unknowns: Array) -> list[tuple[Array, ...]]:
        inputs = self.gather @ unknowns + self.given
        return [
            (inputs[where].reshape(len(known), -1), known, *self._constants)
            for where, known in zip(self.inputs, self.known, strict=True)
        ]

    def _controls(self, unknowns: Counter) -> Array:
        """Shape (intervals, coefficients, controls). A held control repeats one unknown over its period."""
        model, shape = self.model, (len(self.widths), self.rule.basis.shape[1])
        found = np.empty((*shape, len(model.controls)), dtype=int)
        for j, hold in enumerate(model.holds):
            if hold:
                ends = model.periods(j)
                found[:, :, j] = unknowns.take(len(ends) - 1)[np.searchsorted(ends[1:-1], self.middles), None]
            else:
                found[:, :, j] = unknowns.take(*shape)
        return found

    def _equations(self, scatter: Triplets, linear: Triplets) -> None:
        """The state equations, and the integral and terminal constraints."""
        rule, nx, flows = self.rule, len(self.model.states), self.outputs[0]
        linear.add(self.states[0], self.states[0])
        linear.blocks(self.local[:, 1:], self.local, rule.march)
        scatter.blocks(self.local[:, 1:], flows[:, :, :nx], -rule.feed)
        sums = self.integrals[self.model.integrals.rows(self.middles)]
        scatter.blocks(sums[:, None], flows[:, :, nx + 1 : nx + 1 + sums.shape[1]], rule.weights[None])
        scatter.add(self.terminals, self.outputs[2][0, 0, 1:])

    def _paths(self, rows: Counter, scatter: Triplets) -> tuple[Array, Array, Array, Array]:
        """Limit Bernstein coefficients of each path constraint, as many per interval as a control has.

        Returns the rows with the constraint and the interval of each, and then the rows of the constraints
        on states alone in the shape (intervals, coefficients after the first, constraints).
        """
        rule, pure, intervals = self.rule, self.sites.pure, np.arange(len(self.widths))
        nodes, ends = self.outputs[0][:, :, self.sites.node.outputs - len(pure) :], self.outputs[1]
        mixed, plain = ~pure & self.grid.imposed, pure & self.grid.imposed
        along = np.concatenate([ends[:, :1], nodes[:, :, pure], ends[:, 1:]], axis=1)[:, :, plain[pure]]
        # An interval starts where the last one ended, unless the constraint itself can jump there.
        jumps = self.model.breaks[: 0 if self.model.discrete or not self.sites.timed else None]
        fresh = np.searchsorted(self.middles, jumps)
        found, blocks = [], []
        # Where no free control can follow the limit, its multiplier is no polynomial. Limits on weighted
        # means at least keep that of one sign.
        steered = self.sites.steering[:, self.model.holds == 0].any(axis=1)
        means = rule.basis.T * rule.weights * len(rule.fit)
        for where, values, block, which in (
            (intervals, nodes[:, :, mixed & steered], rule.fit, mixed & steered),
            (intervals, along, rule.hull[1:], plain),
            (intervals, nodes[:, :, mixed & ~steered], means, mixed & ~steered),
            (fresh, along[fresh], rule.hull[:1], plain),
        ):
            added = rows.take(len(where), len(block), values.shape[2])
            scatter.blocks(added, values, block)
            blocks.append(added)
            labels = np.broadcast_arrays(added, np.flatnonzero(which), where[:, None, None])
            found.append(np.reshape(labels, (3, -1)))
        added, constraint, interval = np.hstack(found)
        return added, constraint, interval, blocks[1]

    def _row_limits(self) -> tuple[Array, Array]:
        """Of the constraints' rows. Those of a pinned path constraint are equal."""
        integrals, terminals, paths = self.model.integrals, self.model.terminals, self.model.paths
        pins = self._pins[self.path_interval, len(self.model.controls) + self.path_of]
        lower, upper = _pin(paths.lower[self.path_of], paths.upper[self.path_of], pins)
        return np.r_[integrals.lower, terminals.lower, lower], np.r_[integrals.upper, terminals.upper, upper]

    def _variables(self, gather: Triplets) -> None:
        """The states, controls and delayed values at each site."""
        model, rule, (node, edge, final) = self.model, self.rule, self.inputs
        nx, nz = len(model.states), len(model.states) + len(model.controls)
        stages = self.local[:, rule.stages]
        gather.add(node[:, :, 2 : 2 + nx], stages)
        gather.blocks(node[:, :, 2 + nx : 2 + nz], self.controls, rule.basis)
        gather.add(edge[:, :, 1:], self.local[:, [0, -1]])
        gather.add(final[0, 0, 1:], self.states[-1])
        for j, (lag, source) in enumerate(zip(model.lags, model.sources, strict=True), 2 + nz):
            back = lookback(model, rule, self.grid.edges, lag, source)
            if source < nx:
                columns, blocks = stages[back.earlier, :, source], back.blocks
            else:
                columns, blocks = self.controls[back.earlier, :, source - nx], back.blocks @ rule.basis
            gather.add(node[back.later, :, j, None], columns[:, None], blocks)
            self.given[node[:, :, j]] = back.history

    def _clock(self, gather: Triplets) -> None:
        """The time and width at each site, which follow the shifts of the edges and the final time."""
        model, rule, (node, edge, final) = self.model, self.rule, self.inputs
        edges, motion = self.grid.edges, self.motion
        ends = np.column_stack([edges[:-1], edges[1:]])
        self.given[node[:, :, 0]] = inside(self.times, self.middles[:, None]) if self.stiff else self.times
        self.given[node[:, :, 1]] = self.widths[:, None]
        self.given[edge[:, :, 0]] = ends if model.discrete else inside(ends, self.middles[:, None])
        self.given[final[0, 0, 0]] = self.given[edge[-1, 1, 0]]
        self.lower[self.shifts], self.upper[self.shifts] = motion.lower, motion.upper
        for side, along in ((0, 1 - rule.nodes), (1, rule.nodes)):
            used = (motion.edge - side < len(ends)) & (motion.edge >= side)
            interval, share = motion.edge[used] - side, motion.share[used]
            shift = self.shifts[motion.shift[used]]
            gather.add(node[interval, :, 0], shift[:, None], share[:, None] * along)
            gather.add(node[interval, :, 1], shift[:, None], share[:, None] * (2 * side - 1))
            gather.add(edge[interval, side, 0], shift, share)
        if model.free_time:
            gather.add(final[0, 0, 0], self.shifts[-1])


def _pin(lower: Array, upper: Array, pins: Array) -> tuple[Array, Array]:
    return np.where(pins > 0, upper, lower), np.where(pins < 0, lower, upper)
