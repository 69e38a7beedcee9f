"""One policy for many draws of the parameters, written as an ordinary problem with states for each draw.

The user is given that problem and reads its solution as it is, so this reduction needs no way back.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from ocfish.conditions.scales import Ends
from ocfish.errors import ModelError, unknown_name
from ocfish.limits import MAX_STATES
from ocfish.model import Model, Problem, freeze
from ocfish.model.expressions import Number, used
from ocfish.model.graph import column
from ocfish.model.spec import Declared, Requirement, Window
from ocfish.names import stem
from ocfish.starts.stepping import evaluate

_AIMS = ("mean", "worst")
_LEVEL = "guaranteed payoff"


def combined(cases: Sequence[Problem], aim: str) -> Problem:
    """One problem from copies that differ only in their values."""
    models = [freeze(case) for case in cases]
    _check(models, aim)
    copies = _Copies(cases[0], models)
    copies.declare()
    for requirement in copies.spec.requirements:
        copies.require(requirement)
    copies.aim(aim)
    return copies.whole


def _check(models: Sequence[Model], aim: str) -> None:
    first = models[0]
    if aim not in _AIMS:
        raise unknown_name("aim", aim, _AIMS)
    if first.graph.spec.objective is None:
        raise ModelError(f"Problem {first.name!r} has no objective. Call maximize() or minimize().")
    if len({(m.shortest, m.horizon) for m in models}) > 1:
        raise ModelError("The draws vary the horizon, but one policy has one horizon. Leave it out of them.")
    if aim == "worst" and first.horizon == math.inf:
        raise ModelError("The worst case needs a finite horizon. Choose a long one, or use aim='mean'.")
    if len(models) * (each := len(first.states) + (aim == "worst")) > MAX_STATES:
        raise ModelError(
            f"{len(models):,} draws of {each} states exceed the limit of {MAX_STATES:,} states. "
            "Use fewer draws."
        )
    for j, name in enumerate(first.controls.names):
        if len({m.holds[j] for m in models}) > 1:
            raise ModelError(f"The draws vary the hold of control {name!r}, which all of them share. Fix it.")
        if max(m.controls.lower[j] for m in models) > min(m.controls.upper[j] for m in models):
            raise ModelError(f"No value of control {name!r} is within its bounds in every draw. Widen them.")
    for j in np.unique(first.sources[first.sources >= len(first.states)]):
        past = np.linspace(-max(m.lags.max() for m in models), 0, 33)
        if any((m.history(past)[:, j] != first.history(past)[:, j]).any() for m in models):
            name = first.controls.names[j - len(first.states)]
            raise ModelError(f"The draws vary the history of control {name!r}, which they share. Fix it.")


def _payoff_unit(model: Model) -> float:
    """A power of 1000 near the payoff at the start, since the methods search a limited range of sizes."""
    lower, upper = model.controls.lower, model.controls.upper
    usual = np.clip(1, lower, upper)
    u = np.array([usual, *(np.where(np.isfinite(bound), bound, usual) for bound in (lower, upper))])
    t, x = np.zeros(3), np.tile(model.x0, (3, 1))
    running = evaluate(model, t, x, u)["running"]
    terminal = model.graph.cached(Ends).batch(t[:, None], x, model.known(t), model.p)["value"][:, 0]
    sizes = np.abs(np.append(running, terminal))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return 1000.0 ** round(math.log(np.median(sizes), 1000)) if sizes.size else 1.0


class _Copies:
    """The combined problem under construction, and for each draw what the original's symbols stand for."""

    def __init__(self, case: Problem, models: Sequence[Model]) -> None:
        first = models[0]
        self.models, self.spec = models, case._spec
        span: Any = (first.shortest, first.horizon) if first.free_time else first.horizon
        name, length = f"{first.name}, {len(models):,} draws", "steps" if first.discrete else "horizon"
        self.whole = whole = Problem(name, **{length: span})
        whole._change(origin=self.spec.origin)
        self._old = [self.spec.t]
        self._new: list[list[Any]] = [[whole.t] for _ in models]
        self._varied: set[int] = set()
        for name, symbol in self.spec.parameters.items():
            values = [m.values[name] for m in models]
            if len(set(values)) > 1:
                self._varied |= used(symbol)
                self._bind(symbol, values)
            else:
                self._bind(symbol, [whole.parameter(name, values[0])] * len(models))
        # Draws with a higher discount rate carry the difference in their payoffs.
        least = min(m.discount for m in models)
        self._extra = [m.discount - least for m in models]
        self._rate = least if any(self._extra) else self.each(case._discount.value)[0]
        whole.discount = self._rate

    def _bind(self, symbol: ca.SX, values: Iterable[Any]) -> None:
        self._old.append(symbol)
        for new, value in zip(self._new, values, strict=True):
            new.append(value)
        self._columns: list[ca.SX] = []

    def each(self, expr: ca.SX | float) -> list[Any]:
        """An expression of the original problem in each draw."""
        if not isinstance(expr, ca.SX):
            return [expr] * len(self.models)
        self._columns = self._columns or [ca.SX(column(map(ca.SX, new))) for new in self._new]
        old = column(self._old)
        return [ca.substitute(expr, old, new) for new in self._columns]

    def declare(self) -> None:
        whole, spec, count = self.whole, self.spec, len(self.models)
        for symbol, data in spec.series:
            self._bind(symbol, [whole.series(data.name, data.times, data.values, data.kind)] * count)
        sources = {c.name: [self._control(c)] * count for c in spec.controls}
        for c in spec.controls:  # a decision may stand in an initial value
            self._bind(c.symbol, sources[c.name])
        for s in spec.states:
            assert s.initial is not None
            parts = map(self.each, (s.initial.value, s.bounds.lower.value, s.bounds.upper.value, s.history))
            sources[s.name] = [
                whole.state(
                    self._in_draw(s.name, k),
                    initial,
                    lower,
                    upper,
                    s.unit,
                    history if s.history_given else None,
                )
                for k, (initial, lower, upper, history) in enumerate(zip(*parts, strict=True))
            ]
        for declared in spec.states:
            self._bind(declared.symbol, sources[declared.name])
        for delay in spec.delays:
            self._bind(delay.symbol, map(whole.delayed, sources[delay.source], self.each(delay.lag.value)))
        for name, expr in spec.dynamics.items():
            whole.dynamics(**{self._in_draw(name, k): rate for k, rate in enumerate(self.each(expr))})
        for output in spec.outputs:
            for k, expr in enumerate(self.each(output.expr)):
                whole.output(self._in_draw(output.name, k), expr, output.unit)
        self._spread()

    def _in_draw(self, name: str, k: int, entry: bool | None = None) -> str:
        """`x[k]`. Entry i of a vector is `N[k][i]`, so that `N[k]` is the whole of it in draw k."""
        whole = stem(name)
        if whole in self.spec.vectors if entry is None else entry:
            return f"{whole}[{k}]{name.removeprefix(whole)}"
        return f"{name}[{k}]"

    def _control(self, control: Declared) -> ca.SX:
        """Shared by all draws, within the tightest of their bounds."""

        def tightest(bound: Number, pick: Any) -> Any:
            values = self.each(bound.value)
            return reduce(pick, values) if self._varies(bound.value) else values[0]

        lower, upper = tightest(control.bounds.lower, ca.fmax), tightest(control.bounds.upper, ca.fmin)
        if control.decision:
            return self.whole.decision(control.name, lower, upper, control.unit, integer=control.integer)
        min_up = control.min_up and tightest(control.min_up, ca.fmax)
        max_switches = control.max_switches and tightest(control.max_switches, ca.fmin)
        hold = self.each(control.hold.value)[0] if control.hold else None
        return self.whole.control(
            control.name,
            lower,
            upper,
            control.unit,
            self.each(control.history)[0],
            hold,
            integer=control.integer,
            min_up=min_up,
            max_switches=max_switches,
        )

    def _varies(self, *parts: ca.SX | float) -> bool:
        return any(used(ca.SX(part)) & self._varied for part in parts)

    def _spread(self) -> None:
        """Extend the varied symbols by the states and delayed values that they reach."""
        spec = self.spec
        symbols = {v.name: v.symbol for v in (*spec.states, *spec.controls)}
        causes = [(s.symbol, (spec.dynamics[s.name], s.initial.value)) for s in spec.states if s.initial]
        pasts = {s.name: s.history for s in spec.states}
        links = [(d.symbol, (symbols[d.source], d.lag.value, pasts.get(d.source, 0))) for d in spec.delays]
        waiting: list[tuple[ca.SX, tuple[Any, ...]]] = [*causes, *links]
        while reached := [symbol for symbol, parts in waiting if self._varies(*parts)]:
            self._varied |= used(column(reached))
            waiting = [pair for pair in waiting if not self._varies(pair[0])]

    def require(self, old: Requirement) -> None:
        """Once per draw; or just once if the draws leave it alone, since copies would split its price."""
        sides = [[r.lower.value for r in old.ranges], [r.upper.value for r in old.ranges]]
        varies = self._varies(old.imposed, *sides[0], *sides[1], old.per.value if old.per else 0)
        if varies and any(len(set(r.at(m.values))) == 1 for r in old.ranges for m in self.models):
            raise ModelError(
                f"The {old.kind} constraint {old.name!r} is an equality that depends on the draws, and one "
                "policy cannot be expected to meet it in all of them. Give it lower= or upper= instead."
            )
        whole, of_state = self.whole, any(state.name == old.owner for state in self.spec.states)
        entry = stem(old.owner) in self.spec.vectors or stem(old.name) in self.spec.vector_constraints
        lower, upper = (list(zip(*map(self.each, side), strict=True)) for side in sides)
        for k, expr in enumerate(self.each(old.expr)[: None if varies else 1]):
            name = self._in_draw(old.name, k, entry) if varies else old.name
            rows = [[low, high, None] for low, high in zip(lower[k], upper[k], strict=True)]
            whole._require(name, old.kind, expr, rows, old.per and self._number(old.per, k))
            *others, new = whole._spec.requirements
            if of_state or not varies:  # a shared control has no one bound if each draw sets its own
                new = replace(
                    new, role=old.role, owner=self._in_draw(old.owner, k) if of_state else old.owner
                )
            if (window := old.window) is not None:
                ends = self._number(window.start, k), self._number(window.end, k)
                new = replace(
                    new, window=Window(*ends, self.each(window.within)[k], self.each(window.idle)[k])
                )
            whole._change(requirements=(*others, new))

    def _number(self, number: Number, k: int) -> Number:
        return self.whole._number(self.each(number.value)[k], number.what)

    def aim(self, aim: str) -> None:
        whole, goal, first = self.whole, self.spec.objective, self.models[0]
        assert goal is not None
        running, terminal = (
            [
                ca.exp(-extra * whole.t) * each
                for extra, each in zip(self._extra, self.each(part), strict=True)
            ]
            for part in (goal.running, goal.terminal)
        )
        optimize = whole.maximize if goal.sense > 0 else whole.minimize
        if aim == "mean":
            optimize(*(ca.sum1(column(part)) / len(part) for part in (running, terminal)))
            return
        # The level is a constant payoff whose present value no draw falls short of. A bound on it might bind
        # and change the answer, so it has none. The methods find its scale from the states that it moves.
        unit = _payoff_unit(first)
        level = unit * whole.control(_LEVEL, unit="" if unit == 1 else f"{unit:g}", hold=first.horizon)
        factor = goal.sense * ca.exp(-self._rate * whole.t)
        optimize(level)
        for k, (flow, end) in enumerate(zip(running, terminal, strict=True)):
            name = f"margin[{k}]"
            # From 0, the total of a draw with a steady payoff would be all rounding, and have no scale.
            total = whole.state(name, initial=unit)
            whole.dynamics(**{name: factor * (flow - level) + (total if first.discrete else 0)})
            whole.terminal(name, total + factor * end, lower=unit)
