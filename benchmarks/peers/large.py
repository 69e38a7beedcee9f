"""What a CasADi user would write for a large model: bare single shooting, or Opti with IPOPT or Fatrop.

None of them certifies its answer, and all know only bounds on the controls.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from ocfish.model.symbols import Vector

_PERIODS = 60
"""In continuous time the controls are constant on so many."""
_FIRST_SHARE = 0.1
"""Of its range, at which each control starts."""


def _symbol(name: str, size: int) -> ca.SX:
    return ca.SX.sym(name) if size == 1 else Vector(ca.SX.sym(name, size))


class Equations:
    """Takes the place of `ocfish.Problem` while a model is declared, so that a peer pays for no checks."""

    def __init__(self, name: str, horizon: float = 0, steps: int = 0, discount: float = 0) -> None:
        self.discrete, self.periods = bool(steps), steps or _PERIODS
        self.length, self.discount = horizon / _PERIODS or 1, discount
        self.x: dict[str, ca.SX] = {}
        self.u: list[ca.SX] = []
        self.x0: list[float] = []
        self.ranges: list[tuple[float, float]] = []
        self.rates: dict[str, ca.SX] = {}

    @classmethod
    def of(cls, build: Callable[[], Any]) -> Equations:
        with mock.patch("ocfish.Problem", cls):
            return build()

    def parameters(self, **values: float) -> list[float]:
        return list(values.values())

    def state(self, name: str, initial: Any, **ignored: Any) -> ca.SX:
        self.x0 += np.ravel(initial).tolist()
        return self.x.setdefault(name, _symbol(name, np.size(initial)))

    def control(self, name: str, lower: float, upper: float, size: int = 1, **ignored: Any) -> ca.SX:
        self.u.append(_symbol(name, size))
        self.ranges += [(lower, upper)] * size
        return self.u[-1]

    def dynamics(self, **rates: Any) -> None:
        self.rates |= {
            name: ca.vcat(rate) if isinstance(rate, list) else rate for name, rate in rates.items()
        }

    def maximize(self, payoff: ca.SX) -> None:
        self.payoff = payoff

    @property
    def discounts(self) -> np.ndarray:
        return np.exp(-self.discount * self.length * np.arange(self.periods))

    def period(self, substeps: int) -> ca.Function:
        """From the states and controls to the next states and the payoff, by the map or by Runge-Kutta."""
        x, u, t = ca.vertcat(*self.x.values()), ca.vertcat(*self.u), ca.SX.sym("t")
        flow = ca.vertcat(*(self.rates[name] for name in self.x), self.payoff)
        if self.discrete:
            return ca.Function("period", [x, u], [flow[:-1], flow[-1]], {"cse": True})
        flow[-1] *= ca.exp(-self.discount * t)
        rate, h, y = (
            ca.Function("rate", [t, x, u], [flow], {"cse": True}),
            self.length / substeps,
            ca.vertcat(x, 0),
        )
        for start in h * np.arange(substeps):
            slopes = [rate(start, y[:-1], u)]
            for share in (0.5, 0.5, 1):
                slopes.append(rate(start + share * h, (y + share * h * slopes[-1])[:-1], u))
            y = y + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        return ca.Function("period", [x, u], [y[:-1], y[-1]])


def by_shooting(build: Callable[[], Any], size: float, substeps: int, ftol: float) -> float:
    """The objective, whose rough `size` is given, by L-BFGS-B on controls scaled by the discount's root."""
    model = Equations.of(build)
    lower, upper = (np.repeat(side[:, None], model.periods, axis=1) for side in np.array(model.ranges).T)
    unit = (upper - lower) / np.sqrt(model.discounts)
    z = ca.MX.sym("z", unit.size)
    earned = model.period(substeps).mapaccum(model.periods)(model.x0, ca.reshape(z, unit.shape) * unit)[1]
    cost = -(earned @ model.discounts) / size
    function = ca.Function("cost", [z], [cost, ca.gradient(cost, z)])
    low, high = ((side / unit).ravel("F") for side in (lower, upper))
    found = minimize(
        lambda point: [part.full().squeeze() for part in function(point)],
        low + _FIRST_SHARE * (high - low),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        options={"ftol": ftol, "gtol": 1e-10, "maxiter": 2000, "maxcor": 30},
    )
    return float(-size * found.fun)


def by_opti(build: Callable[[], Any], size: float, solver: str) -> float:
    """A discrete model with every state an unknown, scaled by and started at a simulation."""
    model, opti = Equations.of(build), ca.Opti()
    step, (lower, upper) = model.period(1), np.array(model.ranges).T
    first = lower + _FIRST_SHARE * (upper - lower)
    path = np.column_stack([model.x0, step.mapaccum(model.periods)(model.x0, first)[0].full()])
    unit, x, u = np.abs(path).max(axis=1), [], []
    for k in range(model.periods + 1):  # Fatrop reads the structure from this order
        x.append(opti.variable(len(unit)))
        opti.set_initial(x[k], path[:, k] / unit)
        if k < model.periods:
            u.append(opti.variable(len(first)))
            opti.set_initial(u[k], first)
    total = 0
    for k, factor in enumerate(model.discounts):
        following, payoff = step(x[k] * unit, u[k])
        opti.subject_to(x[k + 1] == following / unit)
        if k == 0:
            opti.subject_to(x[0] == path[:, 0] / unit)
        opti.subject_to(opti.bounded(lower, u[k], upper))
        total += factor * payoff
    opti.minimize(-total / size)
    own: dict[str, Any] = {"structure_detection": "auto"} if solver == "fatrop" else {"ipopt.sb": "yes"}
    opti.solver(solver, {"print_time": False, f"{solver}.print_level": 0, **own})
    return float(opti.solve().value(total))
