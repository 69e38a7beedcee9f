"""The two passes of a sweep: classical Runge-Kutta forward for the states, and backward for the costates.

In present value, with H = exp(-discount t) L + costate . f - price . g,

    forward     x' = f             from the initial state
    backward    costate' = -H_x    from the gradient of the terminal payoff, less the priced constraints

The backward pass takes the states from the stages of the forward pass, and integrates the switching function
H_u as it goes. That is then the exact slope of the objective that the forward pass returns, on any grid, so a
step can be judged by what it earns. In discrete time the steps are x(t + 1) = f and costate(t) = H_x.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import Extremal
from ocfish.model import Batch, Graph, Model
from ocfish.model.batch import call, dense
from ocfish.numerics.grids import inside
from ocfish.numerics.polynomials import gauss, lagrange, lobatto
from ocfish.numerics.runge_kutta import runge_kutta
from ocfish.results.curves import Curves
from ocfish.sweep.outcome import growth
from ocfish.sweep.textbook.grid import Grid


class Equations:
    """Pontryagin's conditions, derived from the model by automatic differentiation.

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
        self.H_x, self.H_u = ca.gradient(self.H, graph.x), ca.gradient(self.H, graph.u)
        self.final = ca.vertcat(discount_factor * graph.terminal, graph.terminals)
        self.final_costate = ca.gradient(ca.dot(ca.vertcat(1, -self.terminal_price), self.final), graph.x)
        """The transversality condition."""


class _Steps:
    """One step each way. The time and the control are given at both ends of the step."""

    def __init__(self, graph: Graph) -> None:
        equations, x, nx = graph.cached(Equations), graph.x, graph.x.numel()
        costate, price, given = equations.costate, equations.price, equations.given
        self.H_uu = ca.diag(ca.jacobian(equations.H_u, graph.u))
        symbols = [graph.t, x, graph.u, given, costate, price]
        flows = ca.Function("flows", symbols[:4], [equations.flows])
        slopes = ca.Function("slopes", symbols, [equations.H_x, equations.H_u])
        curvature = ca.Function("curvature", symbols, [self.H_uu])
        times, u, h = ca.SX.sym("t", 2), ca.SX.sym("u", graph.u.numel(), 2), ca.SX.sym("h")

        def point(node: float, state: ca.SX) -> tuple[ca.SX, ...]:
            ends = ca.DM([1 - node, node])
            return ca.dot(times, ends), state, u @ ends, given

        def adjoint(node: float, state: ca.SX, costate: ca.SX) -> ca.SX:
            """H_x, and the shares of H_u that fall to the control at each end of the step."""
            H_x, H_u = slopes(*point(node, state), costate, price)
            return ca.vertcat(H_x, (1 - node) * H_u, node * H_u)

        if graph.spec.discrete:
            middle = point(0, x)
            ahead, back = flows(*middle), adjoint(0, x, costate)
            following, earlier = ahead[:nx], back[:nx]
        else:
            ahead, _, stages = runge_kutta(lambda node, state: flows(*point(node, state)), x, h)
            middle = point(0.5, stages[2])
            back = runge_kutta(lambda node, later: adjoint(1 - node, stages.pop(), later), costate, h).change
            following, earlier = x + ahead[:nx], costate + back[:nx]
        step = [ca.vec(u), ca.vertcat(times, h, given)]
        self.forward = ca.Function("forward", [x, *step], [dense(following), dense(ahead[nx:])])
        outputs = earlier, back[nx:], h * curvature(*middle, costate, price)
        self.backward = ca.Function("backward", [costate, *step, x, price], [*map(dense, outputs)])
        self.rates = Batch(symbols, {"states": equations.flows[:nx], "costates": -equations.H_x})
        self.hamiltonian = Batch(symbols, {"H": equations.H, "H_u": equations.H_u, "H_uu": self.H_uu})
        self.end = ca.Function(
            "end",
            [graph.t, x, given, equations.terminal_price],
            [dense(equations.final), dense(equations.final_costate)],
        )


class Forward(NamedTuple):
    controls: Array
    """At both ends of each step."""
    states: Array
    objective: float
    constraints: Array
    """The values of the integral and then the terminal constraints."""


class Backward(NamedTuple):
    costates: Array
    """In present value."""
    H_u: Array
    """The switching function, integrated over the times that each control value acts on."""
    H_uu: Array


class Sweep(NamedTuple):
    """One forward and one backward pass."""

    values: Array
    forward: Forward
    backward: Backward
    prices: Array
    """The multipliers of the constraints, with the user's sign."""


class Passes:
    """The passes on one grid, as functions of a flat vector of control values.

    A control has a value at each end of each interval, or if it is held, one for each period. With
    `staircase`, a control in which H is linear has one value for each interval.
    """

    def __init__(self, model: Model, grid: Grid, staircase: bool = True) -> None:
        self.model, self.grid, self._steps = model, grid, model.graph.cached(_Steps)
        t, h, interval = grid.t, np.diff(grid.t), grid.interval
        self._forward, self._backward = (
            f.mapaccum(len(h)) for f in (self._steps.forward, self._steps.backward)
        )
        self.middle = t[:-1] if model.discrete else t[:-1] + h / 2
        ends = np.column_stack([t[:-1], t[1:]])
        self._times = ends if model.discrete else inside(ends, self.middle[:, None])
        constants = np.tile(np.append(model.p, model.discount), (len(h) + 1, 1))
        self._given = np.hstack([model.known(np.append(self.middle, self._times[-1, 1])), constants])
        self._fixed = np.column_stack([self._times, h, self._given[:-1]])
        self._fixed_reversed = self._fixed[::-1].ravel()
        H_uu = ca.substitute(self._steps.H_uu, model.graph.p, ca.SX(model.p))
        self.linear = np.array([H_uu[j].is_zero() for j in range(len(model.controls))])
        """For each control, whether H is linear in it at these values of the parameters."""
        self.rows = model.integrals.rows(self.middle)
        place = (ends - grid.edges[interval, None]) / np.diff(grid.edges)[interval, None]
        self._basis = np.stack([1 - place, place], axis=2)
        self._by_interval, self.owner = self._numbering(staircase)
        """`owner` is the control that each value belongs to."""
        self._index = self._by_interval[interval]

    def _numbering(self, staircase: bool) -> tuple[Array, Array]:
        """The value that each control takes at each end of each interval, and the control of each value."""
        model, edges, columns = self.model, self.grid.edges, []
        owner: list[int] = []
        for j, linear in enumerate(self.linear):
            own = np.arange(2 * len(edges) - 2).reshape(-1, 2)
            if model.holds[j]:
                own = np.searchsorted(model.periods(j)[1:-1], (edges[:-1] + edges[1:]) / 2)[own // 2]
            elif (linear and staircase) or model.discrete:
                own = own // 2
            columns.append(len(owner) + own)
            owner += [j] * (own.max() + 1)
        return np.stack(columns, axis=2), np.array(owner)

    def values_of(self, controls: Curves) -> Array:
        """The control values that follow these curves, within the bounds."""
        edges, (nodes, _) = self.grid.edges, gauss(2)
        t = edges[:-1, None] + np.diff(edges)[:, None] * nodes
        ends = lagrange(nodes, lobatto(2)) @ controls(t.ravel()).reshape(len(t), 2, -1)
        index, bounds = self._by_interval.ravel(), self.model.controls
        mean = np.bincount(index, ends.ravel()) / np.bincount(index)
        return np.clip(mean, bounds.lower[self.owner], bounds.upper[self.owner])

    def shared(self, by_step: Array) -> Array:
        """Amounts of shape (steps, controls or 1), shared out among the control values."""
        return self._gathered(np.broadcast_to(by_step[:, None] / 2, self._index.shape))

    def _gathered(self, at_ends: Array) -> Array:
        return np.bincount(self._index.ravel(), (self._basis.transpose(0, 2, 1) @ at_ends).ravel())

    def forward(self, values: Array) -> Forward:
        model, ends = self.model, values[self._index]
        u = ends[:, :1] + self._basis[:, :, 1:] * (ends[:, 1:] - ends[:, :1])  # a constant stays exact
        x, gains = call(self._forward, [model.x0, u.ravel(), self._fixed.ravel()])
        x, gains = np.append(model.x0, x).reshape(len(u) + 1, -1), gains.reshape(len(u), -1)
        final, _ = self._end(x[-1], np.zeros(len(model.terminals)))
        integrals = np.bincount(self.rows.ravel(), gains[:, 1:].ravel(), len(model.integrals))
        return Forward(u, x, float(gains[:, 0].sum() + final[0]), np.append(integrals, final[1:]))

    def backward(self, forward: Forward, prices: Array) -> Backward:
        """`prices` are the multipliers of the constraints."""
        u, x = forward.controls, forward.states
        _, last = self._end(x[-1], prices[len(self.model.integrals) :])
        inputs = [
            last,
            u[::-1].ravel(),
            self._fixed_reversed,
            x[-2::-1].ravel(),
            prices[self.rows[::-1]].ravel(),
        ]
        costates, H_u, H_uu = (a.reshape(len(u), -1)[::-1] for a in call(self._backward, inputs))
        return Backward(np.vstack([costates, last]), self._gathered(H_u.reshape(u.shape)), self.shared(H_uu))

    def _end(self, x: Array, prices: Array) -> list[Array]:
        return call(self._steps.end, [self.grid.t[-1:], x, self._given[-1], prices])

    def _at_ends(self, batch: Batch, sweep: Sweep, u: Array) -> dict[str, Array]:
        """The batch along the states and costates of the sweep, with the shape (steps, ends, entries).

        In discrete time a step has one end, at which the state meets the next costate.
        """
        x, costates, prices = sweep.forward.states, sweep.backward.costates, sweep.prices[self.rows]
        ends = [(x[:-1], costates[:-1]), (x[1:], costates[1:])]
        found = [
            batch(self._times[:, [end]], state, u[:, end], self._given[:-1], costate, prices)
            for end, (state, costate) in enumerate([(x[:-1], costates[1:])] if self.model.discrete else ends)
        ]
        return {name: np.stack([part[name] for part in found], axis=1) for name in found[0]}

    def hamiltonian(self, sweep: Sweep, values: Array) -> list[Array]:
        """H, H_u and H_uu along the sweep for other control values, on a grid of one step to an interval.

        Each is integrated by the trapezoidal rule over the times that a value acts on.
        """
        at = self._at_ends(self._steps.hamiltonian, sweep, values[self._index])
        weights = np.broadcast_to(np.diff(self.grid.t)[:, None, None] / 2, self._index.shape)
        return [np.bincount(self._index.ravel(), (weights * part).ravel()) for part in at.values()]

    def extremal(self, sweep: Sweep) -> Extremal:
        """The sweep as curves in current value. States and costates are cubics through their rates."""
        model, t, (_, forward, backward, prices) = self.model, self.grid.t, sweep
        factor = growth(model, t)[:, None]
        x, u, costates = forward.states, forward.controls, backward.costates * factor
        if model.discrete:
            t, u = np.append(t, t[-1] + 1), np.concatenate([u[:, :1], u[-1:, :1]])
            x, costates = x[:, None], costates[:, None]
        else:
            rates, ends = (
                self._at_ends(self._steps.rates, sweep, u),
                np.arange(len(u))[:, None] + np.arange(2),
            )
            current = rates["costates"] * factor[ends] + model.discount * costates[ends]
            x, costates = _hermite(t, x, rates["states"]), _hermite(t, costates, current)
        densities, jumps = np.zeros((len(t) - 1, 1, len(model.paths))), np.zeros((len(t), len(model.paths)))
        integrals, terminals = np.split(prices, [len(model.integrals)])
        return Extremal(t, x, u, costates, densities, jumps, integrals, terminals, forward.objective)


def _hermite(t: Array, values: Array, rates: Array) -> Array:
    """On each step, the cubic with these values and rates at its ends, at its `lobatto` points."""
    s, h, rise = lobatto(4)[:, None], np.diff(t)[:, None, None], np.diff(values, axis=0)[:, None]
    bend = (1 - s) * (h * rates[:, :1] - rise) - s * (h * rates[:, 1:] - rise)
    return values[:-1, None] + s * rise + s * (1 - s) * bend
