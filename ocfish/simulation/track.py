"""The path so far, and the model's rates along it."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, NotConverged
from ocfish.model import Batch, Graph, Model
from ocfish.model.batch import check_return
from ocfish.simulation.moving_bounds import present_bounds
from ocfish.simulation.rules import Rule

HUGE = 1e150
"""A state beyond this has blown up: its square would be close to overflow."""


class Track:
    """States and controls at any time up to the present, from the steps taken and the history.

    Each step is a function of time that gives the states, then the running totals of the discounted payoff
    and of each integrand.
    """

    def __init__(self, model: Model, rules: list[Rule]) -> None:
        self.model, self.rules, self.nx = model, rules, len(model.states)
        self.ends: list[float] = [0.0]
        self.steps: list[Callable[..., Array]] = []
        self._present = (0.0, model.x0)
        self._delays = list(zip(model.lags.tolist(), model.sources.tolist(), strict=True))
        self._periods: list[list[float]] = [
            model.periods(j).tolist() if hold else [] for j, hold in enumerate(model.holds)
        ]
        self._held: dict[tuple[int, int], float] = {}
        self._unread = np.zeros(len(self._delays))
        # One instant at a time, a reused buffer is ten times as quick as a `Batch`.
        self._function = function = model.graph.cached(_rates)
        self._input, self._output = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
        self._buffer, self._evaluate = function.buffer()
        self._buffer.set_arg(0, self._input.data)
        self._buffer.set_res(0, self._output.data)

    def add(self, end: float, step: Callable[..., Array]) -> None:
        self.ends.append(end)
        self.steps.append(step)

    def states(self, t: float) -> Array:
        if t < 0:
            return self.model.history(np.array([t]))[0, : self.nx]
        now, x = self._present
        last = self.ends[-1]
        if t < last:
            return self.steps[bisect_right(self.ends, t) - 1](t)[: self.nx]
        if t == now:
            return x
        # A lag shorter than the step reaches into the step itself. The last polynomial continued is
        # the integrator's own predictor; bending it to meet the present state keeps lag 0 as the limit.
        there, here = (self.steps[-1](s)[: self.nx] if self.steps else self.model.x0 for s in (t, now))
        return there + (x - here) * (t - last) / (now - last) if now > t else there

    def control(self, j: int, t: float, x: Array | None = None) -> float:
        if t < 0:
            return float(self.model.history(np.array([t]))[0, self.nx + j])
        if not (periods := self._periods[j]):
            return self._apply(j, t, self.states(t) if x is None else x)
        period = min(bisect_right(periods, t), len(periods) - 1) - 1
        if (j, period) not in self._held:
            self._held[j, period] = self._apply(j, periods[period], self.states(periods[period]))
        return self._held[j, period]

    def rates(self, t: float, x: Array, known: Array) -> Array:
        """The dynamics, the discounted payoff and the integrands."""
        self._present = (t, x)
        u = [self.control(j, t, x) for j in range(len(self.rules))]
        late = [
            self.states(t - lag)[i] if i < self.nx else self.control(i - self.nx, t - lag)
            for lag, i in self._delays
        ]
        np.concatenate(([t], x, u, late, known, self.model.p), out=self._input)
        self._evaluate()
        check_return(self._buffer, self._function)
        rates = self._output.copy()
        if not np.isfinite(rates).all():
            raise self._undefined(t, x, rates)
        rates[self.nx] *= math.exp(-self.model.discount * t)
        return rates

    def finish(self, x: Array) -> tuple[float, Array]:
        """The discounted terminal payoff and the terminal constraints, for these final states."""
        model, at = self.model, terminal_values(self.model, x)
        if not np.isfinite(payoff := float(at["payoff"][0, 0])):
            raise ModelError(f"The terminal part of the objective is {payoff}, with {self.listed(x)}.")
        return payoff * math.exp(-model.discount * model.horizon), at["terminals"][0]

    def blow_up(self, t: float, x: Array, i: int) -> NotConverged:
        return NotConverged(
            f"State {self.model.states.names[i]!r} blows up near t = {t:.6g}, where it is {x[i]:.3g}. "
            "Check its dynamics and the controls, or shorten the horizon."
        )

    def _apply(self, j: int, t: float, x: Array) -> float:
        rule, late = self.rules[j], self._unread
        if rule.delayed:
            late = np.array([self.states(t - lag)[i] if i < self.nx else 0 for lag, i in self._delays])
        value = rule(int(t) if self.model.discrete else t, x, late)
        if rule.policy is None or (bounds := self.model.graph.cached(present_bounds).get(j)) is None:
            return value
        # A table passes a bound such as upper=x by rounding, or by its error of interpolation.
        time, earlier = np.array([t]), np.array([self.control(i, t, x) for i in range(j)])
        lower, upper = bounds(time, x, earlier, self.model.known(time)[0], self.model.p)["ends"][0].tolist()
        return min(max(min(value, upper), lower, rule.lower), rule.upper)

    def _undefined(self, t: float, x: Array, rates: Array) -> Exception:
        model, i = self.model, int(np.isfinite(rates).argmin())
        if np.isinf(rates[i]) and np.abs(x).max() > 1e6 * np.abs(model.x0).max():
            return self.blow_up(t, x, int(np.abs(x).argmax()))
        parts = [f"The equation for state {name!r}" for name in model.states.names]
        parts.append("The running part of the objective")
        parts += [f"The integrand of {r.name!r}" for r in model.graph.spec.constraints("integral")]
        return ModelError(
            f"{parts[i]} is {'NaN' if np.isnan(rates[i]) else 'infinite'} at t = {t:.6g}, with "
            f"{self.listed(x)}. Look for an overflow, a division by zero, or a log or root out of range."
        )

    def listed(self, x: Array) -> str:
        return ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.model.states.names[:8], x, strict=False))


def terminal_values(model: Model, x: Array) -> dict[str, Array]:
    """The terminal `payoff` and `terminals` at the horizon, for one row of final states or several."""
    end = np.array([model.horizon], dtype=float)
    known = model.known(end if model.discrete else end * (1 - 2e-12))[0]
    return model.graph.cached(_ends)(end, x, known, model.p)


def _rates(graph: Graph) -> ca.Function:
    rates = ca.densify(ca.vertcat(graph.dynamics, graph.running, graph.integrands))
    return ca.Function("rates", [ca.vertcat(*graph.inputs)], [rates])


def _ends(graph: Graph) -> Batch:
    parts = {"payoff": graph.terminal, "terminals": graph.terminals}
    return Batch([graph.t, graph.x, graph.k, graph.p], parts)
