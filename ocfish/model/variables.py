"""The part of the builder that declares parameters, states, controls, decisions, outputs, lags and series."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError
from ocfish.limits import MAX_CONTROLS, MAX_STATES
from ocfish.model.declarations import Declarations, Limit, Limits, as_size, as_unit
from ocfish.model.expressions import Expression, Number, formula, real, used
from ocfish.model.graph import column
from ocfish.model.series import Series
from ocfish.model.spec import Declared, Delay, Output, duration
from ocfish.model.symbols import Vector, as_symbols, each, split
from ocfish.roles import Role

SETTINGS = ("horizon", "steps", "discount")
_BOUNDS = ("lower bound", "upper bound")


class Variables(Declarations):
    """Each method takes a scalar or a vector. A vector is declared entry by entry, as `N[0]`, `N[1]`, ..."""

    def parameter(self, name: str, value: Any) -> ca.SX:
        """A named constant that stays symbolic, so that `with_values` can change it.

        Parameters
        ----------
        name, value
            A name that the problem does not yet use, and a finite number, or a list of them for a vector.
        """
        if name in SETTINGS:
            raise ModelError(f"{name!r} is a setting of the problem. Give the parameter another name.")
        return self._declare("parameter", self._parameter, name, _length(value), {"value": value})

    def parameters(self, /, **values: Any) -> tuple[ca.SX, ...]:
        """Several parameters, returned in the order given.

        Parameters
        ----------
        **values
            The value of each, by name.
        """
        return tuple(self.parameter(name, value) for name, value in values.items())

    def state(
        self,
        name: str,
        initial: Limits = None,
        lower: Limits = None,
        upper: Limits = None,
        unit: str = "",
        history: Limits = None,
    ) -> ca.SX:
        """Declare a state, and return its symbol.

        Parameters
        ----------
        name, unit
            The name in results, and a label for the unit, which converts nothing.
        initial
            The value at time 0, which may depend on decisions. Required. A list makes the state a vector,
            whose bounds and history are one value for all entries or one each.
        lower, upper
            Bounds at every time, which may depend on time and other states. None means no bound.
        history
            The value before time 0, which may depend on `t`. By default `initial`.
        """
        if initial is None:
            raise ModelError(f"State {name!r} needs an initial value: give initial=.")
        given = {"initial value": initial, **_sides(lower, upper), "unit": unit, "history": history}
        return self._declare("state", self._state, name, _length(initial), given)

    def control(
        self,
        name: str,
        lower: Limits = None,
        upper: Limits = None,
        unit: str = "",
        history: Limits = None,
        hold: Limits = None,
        size: int | None = None,
        *,
        integer: bool = False,
        min_up: Limits = None,
        max_switches: Limits = None,
    ) -> ca.SX:
        """Declare a control, and return its symbol.

        Parameters
        ----------
        name, unit
            The name in results, and a label for the unit, which converts nothing.
        lower, upper
            Bounds at every time, which may depend on time, states and decisions. None means no bound.
        history
            The value before time 0, which may depend on `t`. By default the allowed value nearest to 0.
        hold
            If given, the control is constant over periods of this length.
        size
            The length of a vector, whose other arguments are one value for all entries or one each.
            By default that of a bound which is a vector.
        integer
            Whether it takes whole numbers only. In continuous time that needs a `hold`.
        min_up, max_switches
            For an integer control from 0 to 1: the least time for which it stays at 1, in its last run too,
            and the most times that it changes. It is 0 before time 0, so starting at 1 is a change.
        """
        given = {**_sides(lower, upper), "unit": unit, "history": history, "hold": hold}
        given |= {"integer": integer, "min_up": min_up, "max_switches": max_switches}
        count = _length(lower, upper) if size is None else as_size(size, name)
        return self._declare("control", self._control, name, count, given)

    def decision(
        self,
        name: str,
        lower: Limits = None,
        upper: Limits = None,
        unit: str = "",
        size: int | None = None,
        *,
        integer: bool = False,
    ) -> ca.SX:
        """Declare a number that is chosen once, with the policy, and return its symbol.

        It may stand in equations, the objective, constraints, bounds and initial values.

        Parameters
        ----------
        name, unit
            The name in `solution.decisions`, and a label for the unit, which converts nothing.
        lower, upper
            Numbers or expressions of parameters. None means no bound.
        size
            The length of a vector of decisions. By default that of a bound which is a vector.
        integer
            Whether it must be a whole number.
        """
        count = _length(lower, upper) if size is None else as_size(size, name)
        return self._declare(
            "decision",
            self._decision,
            name,
            count,
            {**_sides(lower, upper), "unit": unit, "integer": integer},
        )

    def output(self, name: str, expr: Any, unit: str = "", history: Limits = None) -> ca.SX:
        """A derived series to report. Returns `expr`.

        Parameters
        ----------
        name, unit
            The name in results, and a label for the unit, which converts nothing.
        expr
            An expression of this problem's symbols, or a vector of them.
        history
            For `delayed`: the value before time 0, which may depend on `t`. By default it follows from
            the histories of the states and controls.
        """
        given = {"expression": expr, "unit": unit, "history": history}
        return self._declare("output", self._output, name, _length(expr), given)

    def delayed(self, symbol: ca.SX, lag: Expression) -> ca.SX:
        """A state, control or output at `t - lag`.

        Parameters
        ----------
        symbol
            As returned by `state`, `control` or `output`. Before time 0 it takes its `history`.
        lag
            Not negative. In discrete time, a whole number of steps.
        """
        with self._whole():
            if (parts := split(symbol)) is None:
                return as_symbols(self._delayed(symbol, lag))
            lags = each(lag, len(parts), "The lag")
            return Vector.of([self._delayed(part, own) for part, own in zip(parts, lags, strict=True)])

    def series(self, name: str, times: Any, values: Any, kind: str | None = None) -> ca.SX:
        """Declare a known function of time, and return its symbol.

        Parameters
        ----------
        name
            A name that the problem does not yet use.
        times, values
            Increasing times that cover the horizon, and the value at each.
        kind
            `"linear"` between the points, or a `"step"` from each time on. The default is linear, or the
            kind that `read_series` was given.
        """
        data = Series.of(name, times, values, kind)
        symbol = self._symbol(name, "series")
        self._change(series=(*self._spec.series, (symbol, data)))
        return as_symbols(symbol)

    def _parameter(self, name: str, value: float) -> ca.SX:
        number = real(value, f"The value of parameter {name!r}")
        symbol = self._symbol(name, "parameter")
        self._values[name] = number
        self._change(parameters={**self._spec.parameters, name: symbol})
        return symbol

    def _state(
        self, name: str, initial: Limit, lower: Limit, upper: Limit, unit: str, history: Limit
    ) -> ca.SX:
        if len(self._spec.states) >= MAX_STATES:
            raise ModelError(f"State {name!r} exceeds the limit of {MAX_STATES:,} states.")
        start = Number.of(initial, f"The initial value of state {name!r}", self._symbols, ("decision",))
        bounds = self._range(f"state {name!r}", *map(self._if_fixed, (lower, upper)))
        past = ca.SX(start.value) if history is None else self._history(name, history)
        state = Declared(name, ca.SX(), bounds, as_unit(unit), past, start, history_given=history is not None)
        state.start(self._values)
        state = replace(state, symbol=self._symbol(name, "state"))
        self._change(states=(*self._spec.states, state))
        self._moving_bounds(state, lower, upper)
        return state.symbol

    def _control(
        self,
        name: str,
        lower: Limit,
        upper: Limit,
        unit: str,
        history: Limit,
        hold: Limit,
        integer: bool,
        min_up: Limit,
        max_switches: Limit,
    ) -> ca.SX:
        bounds = self._range(f"control {name!r}", *map(self._if_fixed, (lower, upper)))
        if history is None:
            past = ca.SX(ca.fmin(ca.fmax(0, bounds.lower.value), bounds.upper.value))
        else:
            past = self._history(name, history)
        period = None if hold is None else self._number(hold, f"The hold of control {name!r}")
        if period is not None:
            period.at(self._values, finite=True)
        control = Declared(
            name, ca.SX(), bounds, as_unit(unit), past, hold=period, history_given=history is not None
        )
        control.period(self._values, self._spec.discrete)
        control = self._in_whole_numbers(control, integer, min_up, max_switches)
        control = self._add_control(control, "control")
        self._moving_bounds(control, lower, upper)
        return control.symbol

    def _decision(self, name: str, lower: Limit, upper: Limit, unit: str, integer: bool) -> ca.SX:
        bounds, throughout = self._range(f"decision {name!r}", lower, upper), Number("", math.inf)
        decision = Declared(name, ca.SX(), bounds, as_unit(unit), ca.SX(0), hold=throughout)
        return self._add_control(self._in_whole_numbers(decision, integer), "decision").symbol

    def _in_whole_numbers(
        self, control: Declared, integer: bool, min_up: Limit = None, max_switches: Limit = None
    ) -> Declared:
        name = control.name
        if not isinstance(integer, bool | np.bool_):
            raise ModelError(f"integer= of {name!r} must be True or False, not {integer!r}.")
        if integer and control.hold is None and not self._spec.discrete:
            raise ModelError(
                f"In continuous time the integer control {name!r} needs hold=, the length of the periods for "
                "which it is chosen. Without one it could switch infinitely fast."
            )
        rules = {}
        for rule, value in (("min_up", min_up), ("max_switches", max_switches)):
            if value is not None:
                if not integer or control.bounds.at(self._values) != (0, 1):
                    raise ModelError(f"{rule}= of control {name!r} needs integer=True, lower=0 and upper=1.")
                rules[rule] = self._number(value, f"{rule}= of control {name!r}")
                duration(rules[rule], self._values, discrete=False, zero=True)
        return replace(
            control, integer=bool(integer), min_up=rules.get("min_up"), max_switches=rules.get("max_switches")
        )

    def _add_control(self, control: Declared, kind: str) -> Declared:
        if len(self._spec.controls) >= MAX_CONTROLS:
            raise ModelError(f"Control {control.name!r} exceeds the limit of {MAX_CONTROLS:,} controls.")
        control = replace(control, symbol=self._symbol(control.name, kind))
        self._change(controls=(*self._spec.controls, control))
        return control

    def _output(self, name: str, expr: Expression, unit: str, history: Limit) -> ca.SX:
        past = None if history is None else self._history(name, history)
        output = Output(name, self._expression(expr, f"Output {name!r}"), as_unit(unit), past)
        self._claim(name, "output")
        self._change(outputs=(*self._spec.outputs, output))
        return output.expr

    def _if_fixed(self, bound: Limit) -> Limit:
        return None if self._moves(bound) else bound

    def _moving_bounds(self, variable: Declared, lower: Limit, upper: Limit) -> None:
        """A bound that depends on more than parameters is a path constraint."""
        for side, bound, limits in ((Role.LOWER, lower, [0, None]), (Role.UPPER, upper, [None, 0])):
            if self._moves(bound):
                gap = variable.symbol - self._expression(bound, f"The {side} of {variable.name!r}")
                name = f"{side} on {variable.name}"
                self._require(name, "path", gap, [[*limits, None]], role=side, owner=variable.name)

    def _delayed(self, symbol: ca.SX, lag: Expression) -> ca.SX:
        """A scalar state, control or output at `t - lag`."""
        key = symbol.element_hash() if isinstance(symbol, ca.SX) and symbol.is_scalar(True) else 0
        kind, name = self._symbols.get(key, ("", ""))
        outputs = [o for o in self._spec.outputs if o.expr.element_hash() == key]
        if output := next((o for o in outputs if o.history is not None), None):
            return self._delayed_output(output, self._lag(output.name, lag))
        if kind in ("state", "control"):
            return self._delayed_variable(name, self._lag(name, lag))
        if outputs:
            return self._delayed_output(outputs[0], self._lag(outputs[0].name, lag))
        shown = formula(symbol) if isinstance(symbol, ca.SX) else symbol
        raise ModelError(
            f"delayed() takes a state or control of this problem, or an output, not {shown}. To delay an "
            "expression, declare it with output() first."
        )

    def _lag(self, name: str, lag: Expression) -> Number:
        number = self._number(lag, f"The lag of {name!r}")
        duration(number, self._values, self._spec.discrete, zero=True)
        return number

    def _delayed_variable(self, name: str, lag: Number) -> ca.SX:
        late = ca.SX.sym(f"{name}(t-{lag.value})" if lag.names else f"{name}(t-{lag.value:g})")
        self._symbols[late.element_hash()] = ("delayed value", late.name())
        self._change(delays=(*self._spec.delays, Delay(late, name, lag)))
        return late

    def _delayed_output(self, output: Output, lag: Number) -> ca.SX:
        """The output of the delayed values. It shares those that have been declared already."""
        spec, inside = self._spec, used(output.expr)
        for symbol, data in spec.series:
            if symbol.element_hash() in inside:
                raise ModelError(
                    f"Output {output.name!r} cannot be delayed, since the series {data.name!r} in it has no "
                    "values before time 0. Delay an output without it, and declare the earlier values as "
                    "a series."
                )

        for shock in spec.shocks:
            if shock.symbol.element_hash() in inside:
                raise ModelError(
                    f"Output {output.name!r} cannot be delayed, since it holds the shock {shock.name!r}. "
                    "Declare a state whose dynamics are this output: that is its value one step earlier."
                )

        def late(name: str, total: Number) -> ca.SX:
            same = (d for d in self._spec.delays if d.source == name)
            known = next((d for d in same if ca.is_equal(ca.SX(d.lag.value), ca.SX(total.value), 1)), None)
            return known.symbol if known else self._delayed_variable(name, total)

        pairs = [(spec.t, spec.t - lag.value)]
        for variable in (*spec.states, *spec.controls):
            if variable.symbol.element_hash() in inside and not variable.decision:
                pairs.append((variable.symbol, late(variable.name, lag)))
        for delay in spec.delays:
            if delay.symbol.element_hash() in inside:
                total = self._lag(delay.source, delay.lag.value + lag.value)
                pairs.append((delay.symbol, late(delay.source, total)))
        old, new = (column(side) for side in zip(*pairs, strict=True))
        value = ca.substitute(output.expr, old, new)
        if output.history is None:
            return value
        return ca.if_else(spec.t < lag.value, ca.substitute(output.history, old, new), value)


def _sides(lower: Limits, upper: Limits) -> dict[str, Any]:
    return dict(zip(_BOUNDS, (lower, upper), strict=True))


def _length(*values: object) -> int | None:
    """That of the first vector among the values."""
    return next((len(parts) for parts in map(split, values) if parts is not None), None)
