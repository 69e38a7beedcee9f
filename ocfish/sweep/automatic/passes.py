"""Classical Runge-Kutta forward for the states, and backward for the costates and the switching function.

The backward pass takes the states from the stages of the forward pass. The switching function that it returns
is then the exact slope of the objective that the forward pass returns, on any grid, so a step can be judged
by what it earns.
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
from ocfish.results.curves import Curves
from ocfish.sweep.automatic.grid import Grid
from ocfish.sweep.pontryagin import Equations

_NODES, _WEIGHTS = (0, 0.5, 0.5, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
"""Of the classical Runge-Kutta method, in which each stage looks ahead along the one before."""
_LARGEST_EXPONENT = 700
"""Its exponential is still a finite number."""


class _Steps:
    """One step each way. The control is given at both ends of the step."""

    def __init__(self, graph: Graph) -> None:
        equations, x, nx, nu = graph.cached(Equations), graph.x, graph.x.numel(), graph.u.numel()
        costate, price, given = equations.costate, equations.price, equations.given
        H_uu = ca.diag(ca.jacobian(equations.H_u, graph.u))
        self.H_uu = H_uu
        point = [graph.t, x, graph.u, given, costate, price]
        rate = ca.Function("rate", point[:4], [equations.flows])
        slopes = ca.Function("slopes", point, [equations.H_x, equations.H_u])
        curvature = ca.Function("curvature", point, [H_uu])
        times, u, h = ca.SX.sym("t", 2), ca.SX.sym("u", nu, 2), ca.SX.sym("h")
        nodes, weights = ((0,), (1,)) if graph.spec.discrete else (_NODES, _WEIGHTS)
        stages, flows, change = [], ca.SX(equations.flows.numel(), 1), 0
        for node, weight in zip(nodes, weights, strict=True):
            ends = ca.DM([1 - node, node])
            stages.append((ca.dot(times, ends), x + node * h * flows[:nx], u @ ends, given))
            flows = rate(*stages[-1])
            change += weight * h * flows
        H_x, rise, H_u = ca.SX(nx, 1), 0, 0
        for stage, node, weight in list(zip(stages, nodes, weights, strict=True))[::-1]:
            H_x, switching = slopes(*stage, costate + (1 - node) * h * H_x, price)
            rise += weight * h * H_x
            H_u += weight * h * switching @ ca.DM([[1 - node, node]])
        following, earlier = change[:nx], rise  # type: ignore[index]
        if not graph.spec.discrete:
            following, earlier = x + following, costate + earlier
        step = [ca.vec(u), ca.vertcat(times, h, given)]
        gains = change[nx:]  # type: ignore[index]
        self.forward = ca.Function("forward", [x, *step], [dense(following), dense(gains)])
        middle = h * curvature(*stages[len(stages) // 2], costate, price)
        self.backward = ca.Function(
            "backward", [costate, *step, x, price], [dense(earlier), dense(ca.vec(H_u)), dense(middle)]
        )
        self.rates = Batch(point, {"states": equations.flows[:nx], "costates": -equations.H_x})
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


class Passes:
    """The passes on one grid, as functions of a flat vector of control values.

    A control has a value at each end of each piece. If it may jump, because H is linear in it, it has one
    value for each piece, and if it is held, one for each period.
    """

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self._steps = model, grid, model.graph.cached(_Steps)
        t, h, piece = grid.t, np.diff(grid.t), grid.piece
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
        place = (ends - grid.edges[piece, None]) / np.diff(grid.edges)[piece, None]
        self._basis = np.stack([1 - place, place], axis=2)
        self._by_piece, self.owner = self._numbering()
        """`owner` is the control that each value belongs to."""
        self._index = self._by_piece[piece]

    def _numbering(self) -> tuple[Array, Array]:
        """The value that each control takes at each end of each piece, and the control of each value."""
        model, edges, columns = self.model, self.grid.edges, []
        owner: list[int] = []
        for j, linear in enumerate(self.linear):
            own = np.arange(2 * len(edges) - 2).reshape(-1, 2)
            if model.holds[j]:
                own = np.searchsorted(model.periods(j)[1:-1], (edges[:-1] + edges[1:]) / 2)[own // 2]
            elif linear or model.discrete:
                own = own // 2
            columns.append(len(owner) + own)
            owner += [j] * (own.max() + 1)
        return np.stack(columns, axis=2), np.array(owner)

    def values_of(self, controls: Curves) -> Array:
        """The control values that follow these curves, within the bounds."""
        edges, (nodes, _) = self.grid.edges, gauss(2)
        t = edges[:-1, None] + np.diff(edges)[:, None] * nodes
        ends = lagrange(nodes, lobatto(2)) @ controls(t.ravel()).reshape(len(t), 2, -1)
        index, bounds = self._by_piece.ravel(), self.model.controls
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

    def extremal(self, forward: Forward, backward: Backward, prices: Array) -> Extremal:
        """The passes as curves in current value. States and costates are cubics through their rates."""
        model, t, u = self.model, self.grid.t, forward.controls
        growth = np.exp(np.minimum(model.discount * t, _LARGEST_EXPONENT))[:, None]
        x, costates = forward.states, backward.costates * growth
        if model.discrete:
            t, u = np.append(t, t[-1] + 1), np.concatenate([u[:, :1], u[-1:, :1]])
            x, costates = x[:, None], costates[:, None]
        else:
            x_rates, costate_rates = [], []
            for side, at in enumerate((slice(None, -1), slice(1, None))):
                point = self._times[:, [side]], x[at], u[:, side], self._given[:-1]
                rates = self._steps.rates(*point, backward.costates[at], prices[self.rows])
                x_rates.append(rates["states"])
                costate_rates.append(rates["costates"] * growth[at] + model.discount * costates[at])
            x, costates = _hermite(t, x, *x_rates), _hermite(t, costates, *costate_rates)
        densities, jumps = np.zeros((len(t) - 1, 1, len(model.paths))), np.zeros((len(t), len(model.paths)))
        integrals, terminals = np.split(prices, [len(model.integrals)])
        return Extremal(t, x, u, costates, densities, jumps, integrals, terminals, forward.objective)


def _hermite(t: Array, values: Array, first_rates: Array, last_rates: Array) -> Array:
    """On each step, the cubic with these values and rates at its ends, at its `lobatto` points."""
    s, h, rise = lobatto(4)[:, None], np.diff(t)[:, None, None], np.diff(values, axis=0)[:, None]
    bend = (1 - s) * (h * first_rates[:, None] - rise) - s * (h * last_rates[:, None] - rise)
    return values[:-1, None] + s * rise + s * (1 - s) * bend
