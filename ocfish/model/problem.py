"""The builder: a harvesting problem, declared piece by piece."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import casadi as ca

from ocfish.errors import ModelError, unknown_name
from ocfish.limits import MAX_CONTROLS, MAX_STATES
from ocfish.model.arguments import as_name, as_unit, horizon_span, is_vector, step_span
from ocfish.model.declarations import Declarations, Limit
from ocfish.model.expressions import Expression, real
from ocfish.model.frozen import Model
from ocfish.model.graph import Graph
from ocfish.model.series import Series
from ocfish.model.spec import Declared, Delay, Output, duration

if TYPE_CHECKING:
    from ocfish.present.document import Document

Limits: TypeAlias = Limit | Sequence[Expression]
_SETTINGS = ("horizon", "steps", "discount")


class Problem(Declarations):
    """A harvesting model in the user's own units.

    Bounds, limits, initial values, lags and periods may be numbers or expressions of parameters.

    Parameters
    ----------
    name
        Shown in summaries and reports.
    horizon
        For continuous time: a number, `math.inf`, or `(shortest, longest)` for a free final time.
    steps
        For discrete time, instead of `horizon`: a whole number or `math.inf`.
    discount
        Payoffs at time t are weighted by exp(-discount * t).
    """

    def __init__(
        self,
        name: str,
        horizon: float | tuple[float, float] | None = None,
        steps: float | None = None,
        discount: Expression = 0,
    ) -> None:
        if (horizon is None) == (steps is None):
            raise ModelError("Give either horizon= for continuous time or steps= for discrete time.")
        self.name = as_name(name, "The name of a problem")
        super().__init__(discrete=steps is not None)
        self._span = horizon_span(horizon) if steps is None else step_span(steps)
        self.discount = discount

    @property
    def t(self) -> ca.SX:
        """Time, or the step number. In a terminal expression, the final time."""
        return self._spec.t

    @property
    def values(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(self._values)

    @property
    def discount(self) -> float:
        """The discount rate. Assign a number or an expression of parameters to change it."""
        return self._discount.at(self._values, finite=True)

    @discount.setter
    def discount(self, rate: Expression) -> None:
        number = self._number(rate, "The discount rate")
        duration(number, self._values, discrete=False, zero=True)
        self._discount = number

    def parameter(self, name: str, value: float) -> ca.SX:
        """A named constant that stays symbolic, so that `with_values` can change it.

        Parameters
        ----------
        name, value
            A name that the problem does not yet use, and a finite number.
        """
        if name in _SETTINGS:
            raise ModelError(f"{name!r} is a setting of the problem. Give the parameter another name.")
        number = real(value, f"The value of parameter {name!r}")
        symbol = self._symbol(name, "parameter")
        self._values[name] = number
        self._change(parameters={**self._spec.parameters, name: symbol})
        return symbol

    def parameters(self, /, **values: float) -> tuple[ca.SX, ...]:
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
        initial: Limit = None,
        lower: Limit = None,
        upper: Limit = None,
        unit: str = "",
        history: Limit = None,
    ) -> ca.SX:
        """Declare a state, and return its symbol.

        Parameters
        ----------
        name, unit
            The name in results, and a label for the unit, which converts nothing.
        initial
            The value at time 0. Required.
        lower, upper
            Bounds at every time. None means no bound.
        history
            The value before time 0, which may depend on `t`. By default `initial`.
        """
        if initial is None:
            raise ModelError(f"State {name!r} needs an initial value: give initial=.")
        if len(self._spec.states) >= MAX_STATES:
            raise ModelError(f"State {name!r} exceeds the limit of {MAX_STATES:,} states.")
        start = self._number(initial, f"The initial value of state {name!r}")
        start.at(self._values, finite=True)
        bounds = self._range(f"state {name!r}", lower, upper)
        past = self._history(name, initial if history is None else history)
        state = Declared(name, ca.SX(), bounds, as_unit(unit), past, initial=start)
        state.start(self._values)
        state = replace(state, symbol=self._symbol(name, "state"))
        self._change(states=(*self._spec.states, state))
        return state.symbol

    def control(
        self,
        name: str,
        lower: Limit = None,
        upper: Limit = None,
        unit: str = "",
        history: Limit = None,
        hold: Limit = None,
    ) -> ca.SX:
        """Declare a control, and return its symbol.

        Parameters
        ----------
        name, unit
            The name in results, and a label for the unit, which converts nothing.
        lower, upper
            Bounds at every time. None means no bound.
        history
            The value before time 0, which may depend on `t`. By default the allowed value nearest to 0.
        hold
            If given, the control is constant over periods of this length.
        """
        if len(self._spec.controls) >= MAX_CONTROLS:
            raise ModelError(f"Control {name!r} exceeds the limit of {MAX_CONTROLS:,} controls.")
        bounds = self._range(f"control {name!r}", lower, upper)
        if history is None:
            past = ca.SX(ca.fmin(ca.fmax(0, bounds.lower.value), bounds.upper.value))
        else:
            past = self._history(name, history)
        period = None if hold is None else self._number(hold, f"The hold of control {name!r}")
        control = Declared(name, ca.SX(), bounds, as_unit(unit), past, hold=period)
        control.period(self._values, self._spec.discrete)
        control = replace(control, symbol=self._symbol(name, "control"))
        self._change(controls=(*self._spec.controls, control))
        return control.symbol

    def output(self, name: str, expr: Expression, unit: str = "") -> ca.SX:
        """A derived series to report. Returns `expr`.

        Parameters
        ----------
        name, unit
            The name in results, and a label for the unit, which converts nothing.
        expr
            A scalar expression of this problem's symbols.
        """
        output = Output(name, self._expression(expr, f"Output {name!r}"), as_unit(unit))
        self._claim(name, "output")
        self._change(outputs=(*self._spec.outputs, output))
        return output.expr

    def delayed(self, symbol: ca.SX, lag: Expression) -> ca.SX:
        """A state or control at `t - lag`.

        Parameters
        ----------
        symbol
            As returned by `state` or `control`. Before time 0 it takes its `history`.
        lag
            Not negative. In discrete time, a whole number of steps.
        """
        plain = isinstance(symbol, ca.SX) and symbol.is_scalar() and symbol.is_symbolic()
        kind, name = self._symbols.get(symbol.element_hash() if plain else 0, ("", ""))
        if kind not in ("state", "control"):
            raise ModelError(f"delayed() takes a state or control of this problem, not {symbol}.")
        number = self._number(lag, f"The lag of {name!r}")
        duration(number, self._values, self._spec.discrete, zero=True)
        late = ca.SX.sym(f"{name}(t-{number.value})" if number.names else f"{name}(t-{number.value:g})")
        self._symbols[late.element_hash()] = ("delayed value", late.name())
        self._change(delays=(*self._spec.delays, Delay(late, name, number)))
        return late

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
        return symbol

    def dynamics(self, /, **by_state_name: Expression) -> None:
        """The rate of change of each state; in discrete time, its next value.

        Parameters
        ----------
        **by_state_name
            One expression per state. They may be spread over several calls.
        """
        states, given = [s.name for s in self._spec.states], dict(self._spec.dynamics)
        for name, expr in by_state_name.items():
            if name not in states:
                raise unknown_name("state in the dynamics:", name, states)
            if name in given:
                raise ModelError(f"The dynamics of state {name!r} are given twice.")
            given[name] = self._expression(expr, f"The equation for the dynamics of {name!r}")
        self._change(dynamics=given)

    def maximize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Maximise the discounted integral (or sum) of `running` plus the discounted `terminal`.

        Parameters
        ----------
        running
            The payoff per unit of time, or per step.
        terminal
            An expression of the final states and the final time.
        """
        self._aim(1, running, terminal)

    def minimize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Minimise the discounted integral (or sum) of `running` plus the discounted `terminal`.

        Parameters
        ----------
        running
            The cost per unit of time, or per step.
        terminal
            An expression of the final states and the final time.
        """
        self._aim(-1, running, terminal)

    def integral(
        self,
        name: str,
        expr: Expression,
        lower: Limits = None,
        upper: Limits = None,
        equal: Limits = None,
        per: Limit = None,
    ) -> None:
        """Limit the undiscounted integral (or sum) of `expr`.

        Parameters
        ----------
        name, expr
            The name under which its shadow price is reported, and the integrand.
        lower, upper, equal
            Either `equal`, or one or both of the others. With `per`, each may list one value per period.
        per
            If given, the limits hold over each period of this length.
        """
        given: list[Any] = [lower, upper, equal]
        lists = {i: list(v) for i, v in enumerate(given) if isinstance(v, list | tuple) or is_vector(v)}
        counts = {len(v) for v in lists.values()} or {1}
        if (lists and per is None) or len(counts) > 1 or 0 in counts:
            raise ModelError(f"Constraint {name!r}: lists of limits need per=, and one value per period.")
        rows = [[lists[i][k] if i in lists else v for i, v in enumerate(given)] for k in range(counts.pop())]
        period = None if per is None else self._number(per, f"The period of constraint {name!r}")
        self._require(name, "integral", expr, rows, period)

    def terminal(
        self, name: str, expr: Expression, lower: Limit = None, upper: Limit = None, equal: Limit = None
    ) -> None:
        """Limit an expression of the final states and the final time.

        Parameters
        ----------
        name, expr
            The name under which its shadow price is reported, and the expression.
        lower, upper, equal
            Either `equal`, or one or both of the others.
        """
        self._require(name, "terminal", expr, [[lower, upper, equal]])

    def path(
        self, name: str, expr: Expression, lower: Limit = None, upper: Limit = None, equal: Limit = None
    ) -> None:
        """Limit an expression of states and controls at every time.

        Parameters
        ----------
        name, expr
            The name under which its shadow price is reported, and the expression.
        lower, upper, equal
            Either `equal`, or one or both of the others.
        """
        self._require(name, "path", expr, [[lower, upper, equal]])

    def with_values(self, /, **values: Any) -> Problem:
        """A copy with other parameter values, `horizon`, `steps` or `discount`.

        Parameters
        ----------
        **values
            The new values, by name. All others are kept.
        """
        other = copy.copy(self)
        length = "steps" if self._spec.discrete else "horizon"
        for name, value in values.items():
            if name in self._values:
                other._values[name] = real(value, f"The value of parameter {name!r}")
            elif name == length:
                other._span = step_span(value) if self._spec.discrete else horizon_span(value)
            elif name in ("horizon", "steps"):
                raise ModelError(f"Problem {self.name!r} takes {length}=, not {name}=.")
            elif name != "discount":
                raise unknown_name("parameter", name, [*self._values, length, "discount"])
        other.discount = values.get("discount", self._discount.value)
        for state in self._spec.states:
            state.start(other._values)
        for control in self._spec.controls:
            control.bounds.at(other._values)
        for delay in self._spec.delays:
            duration(delay.lag, other._values, self._spec.discrete, zero=True)
        return other

    def _document(self) -> Document:
        from ocfish.present.draft import draft

        return draft(self.name, self._spec, self._values, self._span, self.discount)

    def _repr_html_(self) -> str:
        from ocfish.present.markup import fragment

        return fragment(self._document())

    def __str__(self) -> str:
        from ocfish.present.document import as_plain_text

        return as_plain_text(self._document())

    def __repr__(self) -> str:
        states, controls = ([v.name for v in part] for part in (self._spec.states, self._spec.controls))
        return f"Problem({self.name!r}, states={states}, controls={controls})"


def freeze(problem: Problem) -> Model:
    """Check that the problem is complete, and fill in its values."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected an ocfish.Problem, not {type(problem).__name__}.")
    if not problem._graph:
        problem._graph.append(Graph(problem._spec))
    return Model.of(problem.name, problem._graph[0], problem.values, problem._span, problem.discount)
