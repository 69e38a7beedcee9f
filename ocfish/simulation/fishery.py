"""The model under a rule: what the rule sees, what it asks for, and what then happens."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, NotConverged
from ocfish.model import Batch
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations, diffusion_step
from ocfish.simulation.past import Past
from ocfish.simulation.rules import Rule
from ocfish.simulation.track import HUGE

_ROUNDING = 1e-9
"""A control that passes its bound by this share is put back on it, but does not count as cut."""
_TABLE_MARGIN = 10
"""Nor does that of a `Policy`, within so many times its estimated error."""
_LISTED = 8
"""The most states that an error message names."""
_ON, _OFF = np.ones(1), np.zeros(1)


class Fishery:
    """One run of all replicates, forward in time over the pieces between `edges`."""

    def __init__(self, ensemble: Ensemble, rules: list[Rule], edges: Array) -> None:
        self.ensemble, self.rules = ensemble, rules
        self.model = model = ensemble.model
        self.equations = model.graph.cached(Equations)
        self.asked = np.zeros((ensemble.size, len(rules)))
        self._bounds = ensemble.limits("controls")
        self._periods: list[list[float]] = [
            model.periods(j).tolist() if hold else [] for j, hold in enumerate(model.holds)
        ]
        self._held = [-1] * len(rules)
        errors = [rule.policy.errors["controls"] if rule.policy else 0.0 for rule in rules]
        self._unnoticed = np.maximum(_ROUNDING, _TABLE_MARGIN * np.array(errors))
        self._misread = bool(ensemble.observation_error.any())
        self._observation, self._factors = -1, np.ones((1, len(model.states)))
        self._past = Past(ensemble, edges) if len(model.lags) else None
        looks_back = any(rule.delayed for rule in rules)
        self._seen_past = Past(ensemble, edges) if looks_back and self._misread else None
        self._looks_back, self._late = looks_back, np.zeros((ensemble.size, len(model.lags)))
        self._middle, self._known, self._shocks = 0.0, np.empty(0), np.empty(0)

    def enter(self, middle: float) -> None:
        """Move on to the piece that holds this time, or to the step of this number."""
        self._middle, self._known = middle, self.model.known(np.array([middle], dtype=float))[0]
        if self.model.discrete:
            self._shocks = self.ensemble.shocks(int(middle))
        if self._misread and (period := int(middle / self.ensemble.period)) != self._observation:
            self._observation, self._factors = period, self.ensemble.misreadings(period)

    def follow(self, batch: Batch, t: float, x: Array) -> dict[str, Array]:
        """One of the `equations`, under the controls that the rules choose at these true states."""
        seen, late = x * self._factors if self._misread else x, self._late
        if self._looks_back and (past := self._seen_past or self._past):
            late = past.at(t, np.hstack([seen, self.asked]))
        for j, (rule, periods) in enumerate(zip(self.rules, self._periods, strict=True)):
            if not periods:
                self.asked[:, j] = rule.many(t, seen, late)
            elif (period := bisect_right(periods, self._middle) - 1) != self._held[j]:
                start = int(periods[period]) if self.model.discrete else periods[period]
                self._held[j], self.asked[:, j] = period, rule.many(start, seen, late)
        return self._apply(batch, t, x, self.asked, _ON)

    def repeat(self, t: float, x: Array, u: Array) -> dict[str, Array]:
        """The `instant` after the last step, where no control acts and the last one is shown again."""
        return self._apply(self.equations.instant, t, x, u, _OFF)

    def cut(self, rates: Array) -> Array:
        """Which controls in the latest rates are not what the rules asked for."""
        return np.abs(rates[:, self.equations.controls] - self.asked) > self._unnoticed * np.abs(self.asked)

    def diffuse(self, t: float, x: Array, u: Array, length: float, increments: Array) -> Array:
        inputs = (np.array([t]), x, u, self._late, self._known, self.ensemble.p)
        return self.model.graph.cached(diffusion_step)(*inputs, np.array([length]), increments)["states"]

    def remember(self, points: list[Array]) -> None:
        """End a piece, with the states and controls at its points."""
        if self._past:
            self._past.add(points)
        if self._seen_past:
            factors = np.pad(self._factors, ((0, 0), (0, len(self.rules))), constant_values=1)
            self._seen_past.add([point * factors for point in points])

    def check(self, t: float, before: Array, after: Array, earned: Array) -> None:
        """Refuse a step that leads nowhere. A payoff that is infinitely bad is a result, and may stand."""
        gains = self.model.sense * earned
        if np.abs(after).max() <= HUGE and gains.max() < np.inf:
            return
        lost = ~(np.abs(after) <= HUGE)
        replicate = int((lost.any(axis=1) | ~(gains < np.inf)).argmax())
        i, names = int(lost[replicate].argmax()), self.model.states.names
        listed = ", ".join(f"{n} = {v:.6g}" for n, v in zip(names[:_LISTED], before[replicate], strict=False))
        which = f" in replicate {replicate} (counting from 0)" * (self.ensemble.size > 1)
        where = f"after t = {t:.6g}{which}, with {listed}"
        advice = "If the rule can take more than there is, bound the control by the stock, as in upper=x."
        if lost[replicate, i] and not np.isnan(after[replicate, i]):
            raise NotConverged(f"State {names[i]!r} blows up {where}. Check its dynamics. {advice}")
        what = f"State {names[i]!r} is NaN" if lost[replicate, i] else f"The payoff is {earned[replicate]}"
        raise ModelError(
            f"{what} {where}. Look for an overflow, a division by zero, or a log or root out of range. "
            f"{advice}"
        )

    def _apply(self, batch: Batch, t: float, x: Array, u: Array, cutting: Array) -> dict[str, Array]:
        def evaluated() -> dict[str, Array]:
            inputs = (np.array([t]), x, u, self._late, self._known, self.ensemble.p)
            return batch(*inputs, self._shocks, self.ensemble.discount, *self._bounds, cutting)

        if self._past:
            self._late = self._past.at(t, np.hstack([x, u]))
            if self._past.reaches_controls(t):  # which are known only once they have been cut
                self._late = self._past.at(t, evaluated()["rates"][:, self.equations.variables])
        return evaluated()
