"""The model under its rules: what they see, what they ask for, and what then happens.

Every integrator advances this one system. Arrays have a row for each replicate, and a single simulation is
an ensemble of one.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import NamedTuple, Protocol

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, NotConverged, OcfishError
from ocfish.model import Batch, Model
from ocfish.numerics.grids import inside
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations
from ocfish.simulation.rules import Rule

FAULTS = (OcfishError, ArithmeticError, ValueError)
"""What the model, or a user's rule, raises at a state where it is not defined."""
HUGE = 1e150
"""A state beyond this has blown up: its square would be close to overflow."""
_ROUNDING = 1e-9
"""A control that passes its bound by this share is put back on it, but does not count as cut."""
_TABLE_MARGIN = 10
"""The control of a `Policy` does not count as cut within this multiple of its estimated error."""
_LISTED = 8
"""The most states that an error message names."""
_CAUSES = "Look for an overflow, a division by zero, or a log or root out of range."
_ON, _OFF = np.ones(1), np.zeros(1)


class Step(NamedTuple):
    """What an integrator hands to a recorder. The last step of a run has no length, and holds its end."""

    start: float
    end: float
    instant: dict[str, Array]
    """At the start, as `Equations.instant` gives it."""
    totals: Array
    """The integral of the rates over the step; in discrete time, the rates themselves."""
    cut: Array
    """Which controls were cut to a bound at the start."""
    closing: dict[str, Array] | None = None
    """If asked for in continuous time, the instant just before the end."""


class Past(Protocol):
    """The delayed values at a time t, at which the states are x and the controls u."""

    def delayed(self, t: float, x: Array, u: Array) -> Array: ...

    def seen(self, t: float, x: Array, u: Array) -> Array:
        """The delayed states as the rules saw them. A rule reads no other entry."""

    def reaches_controls(self, t: float) -> bool:
        """Whether `delayed` reads u."""


class ClosedLoop:
    """One run, forward in time. An integrator calls `enter` for each interval, and then `follow` within it.

    Each control is cut to its bounds, and a payoff that is infinitely bad is a result. A `strict` run is a
    simulation without noise. It cuts only the control of a `Policy`, and refuses any infinite rate.
    """

    def __init__(self, ensemble: Ensemble, rules: list[Rule], past: Past, strict: bool = False) -> None:
        self.ensemble, self.rules, self.strict = ensemble, rules, strict
        self.model = model = ensemble.model
        self.equations = model.graph.cached(Equations)
        self.asked = np.zeros((ensemble.size, len(rules)))
        self.factors = np.ones((1, len(model.states)))
        """What the rules see, over the true states."""
        self.known, self.late = np.empty(0), np.zeros((ensemble.size, len(model.lags)))
        self._past = past
        self._misread, self._observation = bool(ensemble.observation_error.any()), -1
        self._shocks = np.empty(0)
        lower, upper = ensemble.limits("paths")
        self._constants = (
            ensemble.discount,
            *ensemble.limits("controls"),
            1.0 * ((lower == 0) | (upper == 0)),
        )

        self._periods = {j: [0.0] for j, rule in enumerate(rules) if rule.constant}
        """The starts of the periods of each held control. A constant is held for ever."""
        self._periods |= {j: model.periods(j)[:-1].tolist() for j in np.flatnonzero(model.holds).tolist()}
        self._period = dict.fromkeys(self._periods, -1)
        self._due: dict[int, float] = {}
        """The held controls whose rule is yet to be asked for the present period, with its start."""
        self.all_held = len(self._periods) == len(rules)

        errors = [rule.policy.errors["controls"] if rule.policy else 0.0 for rule in rules]
        self._unnoticed = np.maximum(_ROUNDING, _TABLE_MARGIN * np.array(errors))
        self.uncut = np.zeros_like(self.asked, dtype=bool)

    def enter(self, middle: float) -> None:
        """Move on to the interval that holds this time, or to the step of this number."""
        if self.model.graph.spec.series:
            self.known = self.model.known(np.array([middle], dtype=float))[0]
        if self.model.graph.spec.shocks:
            self._shocks = self.ensemble.shocks(int(middle))
        if self._misread and (period := int(middle / self.ensemble.period)) != self._observation:
            self._observation, self.factors = period, self.ensemble.misreadings(period)
        for j, starts in self._periods.items():
            if (period := bisect_right(starts, middle) - 1) != self._period[j]:
                self._period[j] = period
                self._due[j] = int(starts[period]) if self.model.discrete else starts[period]

    def ask(self, t: float, x: Array, u: Array) -> None:
        """Write into u what the rules ask for at these true states. A held control is asked once a period."""
        seen, late = x * self.factors if self._misread else x, self.late
        for j, rule in enumerate(self.rules):
            if (when := self._due.pop(j, None) if j in self._periods else t) is None:
                continue
            if rule.delayed and late is self.late:
                late = self._past.seen(t, seen, u)
            u[:, j] = rule.many(when, seen, late)
            if self.strict and rule.policy and j in self.equations.present_bounds:
                # A table passes a bound such as upper=x by rounding, or by its error of interpolation.
                time = np.array([when], dtype=float)
                found = self.evaluate(self.equations.bounded, time, x, u, late, self.model.known(time))
                u[:, j] = found["controls"][:, j]

    def follow(self, batch: Batch, t: float, x: Array) -> dict[str, Array]:
        """One of the `equations`, under the controls that the rules choose at these true states."""
        self.ask(t, x, self.asked)
        found = self.apply(batch, t, x, self.asked, cutting=not self.strict)
        if self.strict and not np.isfinite(rates := found["rates"][0, self.equations.carried]).all():
            raise self._undefined(t, x[0], rates)
        return found

    def apply(self, batch: Batch, t: float, x: Array, u: Array, cutting: bool) -> dict[str, Array]:
        """One of the `equations` in the present interval, under these controls."""
        time = np.array([t], dtype=float)
        if self.late.size:
            self.late = self._past.delayed(t, x, u)
            if cutting and self._past.reaches_controls(t):  # which are known only once they have been cut
                rates = self.evaluate(batch, time, x, u, self.late, self.known, cutting)["rates"]
                self.late = self._past.delayed(t, x, rates[:, self.equations.controls])
        return self.evaluate(batch, time, x, u, self.late, self.known, cutting)

    def evaluate(
        self, batch: Batch, t: Array, x: Array, u: Array, late: Array, known: Array, cutting: bool = False
    ) -> dict[str, Array]:
        inputs = (t, x, u, late, known, self.ensemble.p, self._shocks)
        return batch(*inputs, _ON if cutting else _OFF, *self._constants)

    def cut(self, rates: Array) -> Array:
        """Which controls in the latest rates are not what the rules asked for."""
        if self.strict:
            return self.uncut
        return np.abs(rates[:, self.equations.controls] - self.asked) > self._unnoticed * np.abs(self.asked)

    def last_step(self, instant: dict[str, Array]) -> Step:
        return Step(
            self.model.horizon, self.model.horizon, instant, np.zeros_like(instant["rates"]), self.uncut
        )

    def check(self, start: float, end: float, before: Array, after: Array, earned: Array) -> None:
        """Refuse a step that blows a state up or makes it NaN, or whose payoff is NaN or infinitely good."""
        if np.abs(after).max() <= HUGE and (self.strict or (self.model.sense * earned).max() < np.inf):
            return
        if self.strict:  # `follow` has checked the rates
            raise self.blow_up(end, after[0], int(np.abs(after[0]).argmax()))
        lost = ~(np.abs(after) <= HUGE)
        replicate = int((lost.any(axis=1) | ~(self.model.sense * earned < np.inf)).argmax())
        i, names = int(lost[replicate].argmax()), self.model.states.names
        which = f" in replicate {replicate} (counting from 0)" if self.ensemble.size > 1 else ""
        where = f"after t = {start:.6g}{which}, with {listed(self.model, before[replicate])}"
        advice = "If the rule can take more than there is, bound the control by the stock, as in upper=x."
        if lost[replicate, i] and not np.isnan(after[replicate, i]):
            raise NotConverged(f"State {names[i]!r} blows up {where}. Check its dynamics. {advice}")
        what = f"State {names[i]!r} is NaN" if lost[replicate, i] else f"The payoff is {earned[replicate]}"
        raise ModelError(f"{what} {where}. {_CAUSES} {advice}")

    def blow_up(self, t: float, x: Array, i: int) -> NotConverged:
        return NotConverged(
            f"State {self.model.states.names[i]!r} blows up near t = {t:.6g}, where it is {x[i]:.3g}. "
            "Check its dynamics and the controls, or shorten the horizon."
        )

    def _undefined(self, t: float, x: Array, rates: Array) -> Exception:
        model, i = self.model, int(np.isfinite(rates).argmin())
        if np.isinf(rates[i]) and np.abs(x).max() > 1e6 * np.abs(model.x0).max():
            return self.blow_up(t, x, int(np.abs(x).argmax()))
        parts = [f"The equation for state {name!r}" for name in model.states.names]
        parts.append("The running part of the objective")
        parts += [f"The integrand of {r.name!r}" for r in model.graph.spec.constraints("integral")]
        what = "NaN" if np.isnan(rates[i]) else "infinite"
        return ModelError(f"{parts[i]} is {what} at t = {t:.6g}, with {listed(model, x)}. {_CAUSES}")


def terminal_values(ensemble: Ensemble, x: Array) -> dict[str, Array]:
    """`Equations.terminal` at these final states."""
    model, end = ensemble.model, np.array([ensemble.model.horizon], dtype=float)
    known = model.known(end if model.discrete else inside(end, end / 2))[0]
    return model.graph.cached(Equations).terminal(end, x, known, ensemble.p)


def terminal_payoff(ensemble: Ensemble, x: Array, strict: bool = False) -> Array:
    """The discounted terminal part of each replicate's objective."""
    model, payoff = ensemble.model, terminal_values(ensemble, x)["payoff"][:, 0]
    if strict and not math.isfinite(payoff[0]):
        raise ModelError(f"The terminal part of the objective is {payoff[0]}, with {listed(model, x[0])}.")
    if not (usable := model.sense * payoff < np.inf).all():
        raise ModelError(
            f"The terminal part of the objective is {payoff[usable.argmin()]} in {(~usable).sum():,} of "
            f"{ensemble.size:,} replicates. Look for a division by zero, or a log or root out of range."
        )
    return payoff * np.exp(-ensemble.discount[:, 0] * model.horizon)


def listed(model: Model, x: Array) -> str:
    return ", ".join(f"{n} = {v:.6g}" for n, v in zip(model.states.names[:_LISTED], x, strict=False))
