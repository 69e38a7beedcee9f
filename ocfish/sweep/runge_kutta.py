"""The three steps of a textbook sweep: Runge-Kutta forward, Runge-Kutta backward, and maximising H."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.model import Batch, Graph, Model
from ocfish.model.batch import call
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.pontryagin import Equations

_NEWTON_STEPS = 30
"""For one maximisation of H, and also the halvings of one of its steps."""


class _Steps:
    """One step each way."""

    def __init__(self, graph: Graph) -> None:
        t, x, u, nx, h = graph.t, graph.x, graph.u, graph.x.numel(), ca.SX.sym("h")
        equations = graph.cached(Equations)
        costate, price, flows = equations.costate, equations.price, equations.flows
        given = ca.vertcat(equations.given, h)
        rate = ca.Function("rate", [t, x, u, given], [flows])
        H_x = ca.Function("H_x", [t, x, u, given, costate, price], [equations.H_x])
        x1, u1 = ca.SX.sym("x", nx), ca.SX.sym("u", u.numel())
        if graph.spec.discrete:
            following, gains, earlier = flows[:nx], flows[nx:], H_x(t, x, u, given, costate, price)
        else:
            mean, last = (u + u1) / 2, rate(t + h, x1, u1, given)
            k2 = rate(t + h / 2, x + h / 2 * flows[:nx], mean, given)
            k3 = rate(t + h / 2, x + h / 2 * k2[:nx], mean, given)
            change = h / 6 * (flows + 2 * k2 + 2 * k3 + rate(t + h, x + h * k3[:nx], u1, given))
            following, gains = x + change[:nx], change[nx:]
            middle = (t + h / 2, (x + x1) / 2 + h / 8 * (flows - last)[:nx], mean, given)
            b1 = H_x(t + h, x1, u1, given, costate, price)
            b2 = H_x(*middle, costate + h / 2 * b1, price)
            b3 = H_x(*middle, costate + h / 2 * b2, price)
            earlier = costate + h / 6 * (b1 + 2 * b2 + 2 * b3 + H_x(t, x, u, given, costate + h * b3, price))
        step = ca.vertcat(t, u, u1, given)
        self.forward = ca.Function("forward", [x, step], [ca.densify(following), ca.densify(gains)])
        self.backward = ca.Function(
            "backward", [costate, ca.vertcat(step, x, x1, price)], [ca.densify(earlier)]
        )
        slope = equations.H_u
        self.hamiltonian = Batch(
            [t, x, u, given, costate, price],
            {"value": equations.H, "slope": slope, "H_uu": ca.diag(ca.jacobian(slope, u)), "flows": flows},
        )
        self.end = Batch(
            [t, x, given, equations.terminal_price],
            {"values": equations.final, "costate": equations.final_costate},
        )


class Passes:
    """Arrays have a row for each point of a uniform grid. The control is linear between them."""

    def __init__(self, model: Model, steps: int) -> None:
        self.model, self._steps = model, model.graph.cached(_Steps)
        self.t = np.linspace(0, model.horizon, steps + 1)
        self._given = np.concatenate([model.known(self.t[:1])[0], model.p, [model.discount, self.t[1]]])
        self._forward, self._backward = (
            self._steps.forward.mapaccum(steps),
            self._steps.backward.mapaccum(steps),
        )

    def forward(self, u: Array) -> tuple[Array, float, Array]:
        """The states, the objective, and the values of the integral and then the terminal constraints."""
        model, steps = self.model, len(self.t) - 1
        x, gains = (a.reshape(steps, -1) for a in call(self._forward, [model.x0, self._each(u).ravel()]))
        x, gains = np.vstack([model.x0, x]), gains.sum(axis=0)
        final = self._steps.end(self.t[-1:], x[-1], self._given, np.zeros(len(model.terminals)))["values"][0]
        return x, float(gains[0] + final[0]), np.concatenate([gains[1:], final[1:]])

    def backward(self, x: Array, u: Array, prices: Array) -> Array:
        """The costates in present value, for these multipliers of the constraints."""
        price, terminal = np.split(prices, [len(self.model.integrals)])
        last = self._steps.end(self.t[-1:], x[-1], self._given, terminal)["costate"][0]
        rows = np.hstack([self._each(u), x[:-1], x[1:], np.tile(price, (len(x) - 1, 1))])
        (costates,) = call(self._backward, [last, rows[::-1].ravel()])
        return np.vstack([costates.reshape(len(rows), -1)[::-1], last])

    def hamiltonian(self, x: Array, u: Array, costates: Array, prices: Array) -> dict[str, Array]:
        if self.model.discrete:
            costates = np.vstack([costates[1:], costates[-1]])
        price = prices[: len(self.model.integrals)]
        return self._steps.hamiltonian(self.t[:, None], x, u, self._given, costates, price)

    def maximise(self, x: Array, u: Array, costates: Array, prices: Array, sizes: Array) -> Array:
        """The best control at each point, by Newton's method in one control at a time."""
        model, at = self.model, self.hamiltonian(x, u, costates, prices)
        for _ in range(_NEWTON_STEPS):
            before = u
            for j, (lower, upper) in enumerate(zip(model.controls.lower, model.controls.upper, strict=True)):
                slope, H_uu = model.sense * at["slope"][:, j], -model.sense * at["H_uu"][:, j]
                newton_step = np.where(slope == 0, 0, np.where(H_uu > 0, slope / H_uu, slope * np.inf))
                step = np.clip(u[:, j] + newton_step, lower, upper) - u[:, j]
                if np.isinf(step).any():
                    raise Stalled(
                        f"the Hamiltonian has no maximum in the control {model.controls.names[j]!r}"
                    )
                floor = model.sense * at["value"][:, 0] - 1e-12 * np.abs(at["value"][:, 0])
                trial = u.copy()
                for _ in range(_NEWTON_STEPS):
                    trial[:, j] = u[:, j] + step
                    at = self.hamiltonian(x, trial, costates, prices)
                    worse = ~(model.sense * at["value"][:, 0] >= floor) & (np.abs(step) > 1e-7 * sizes[j])
                    if not worse.any():
                        break
                    step[worse] /= 2
                u = trial
            if not (np.abs(u - before) > 1e-10 * sizes).any():
                break
        return np.vstack([u[:-1], u[-2]]) if model.discrete else u

    def _each(self, u: Array) -> Array:
        return np.column_stack([self.t[:-1], u[:-1], u[1:], np.tile(self._given, (len(u) - 1, 1))])
