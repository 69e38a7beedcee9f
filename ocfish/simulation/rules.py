"""Turn what the user gives for each control into one kind of rule."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.model import Model, Problem
from ocfish.model.decisions import pins
from ocfish.model.expressions import real, used
from ocfish.model.graph import column
from ocfish.model.symbols import spread
from ocfish.names import Named
from ocfish.numerics.grids import carried, distinct
from ocfish.results.policy import Policy
from ocfish.results.solution import Solution
from ocfish.roles import Role
from ocfish.simulation.elementwise import Together
from ocfish.simulation.equations import ReplicateBatch

_SLACK = 1e-9
"""A value may pass a fixed bound by this share of the bounds' size, which is put down to rounding."""
_SAMPLES = 4096
"""The number of times at which a rule is read to find its jumps."""
_ECHOES = 3
"""How often a jump is followed through the lags. Each time it moves to a higher derivative."""
_MOST_ECHOES = 2_000
"""A jump is followed a second or third time only while that gives no more breaks than this."""
Law = Callable[[float, Array, Array], Any]
"""Of the time, the states and the delayed values."""
Controls = Mapping[str, Any] | Solution | Policy | None


@dataclass(frozen=True, eq=False)
class Rule:
    name: str
    lower: float
    upper: float
    law: Law
    constant: bool = False
    feedback: bool = False
    delayed: bool = False
    """Whether the law reads delayed states."""
    edges: Array | None = None
    """The times at which the law may jump, if they are known."""
    together: Law | None = None
    """The law for a row of states in each replicate. It gives None where each must be asked in turn."""
    timeless: bool = False
    """Whether a feedback law is known not to read the time."""
    policy: Policy | None = None
    """The policy that the law reads, if any."""
    integer: bool = False

    def __call__(self, t: float, x: Array, late: Array) -> float:
        """The control's value. One that passes a bound by rounding alone is put back on it."""
        return self._checked(self.law(t, x, late), t)

    def many(self, t: float, x: Array, late: Array) -> Array | float:
        """The control's value for each row of states and delayed values, or one value for all."""
        if not self.feedback or len(x) == 1:
            return self(t, x[0], late[0])
        if (values := self.together(t, x, late) if self.together else None) is None:
            return np.array([self(t, *row) for row in zip(x, late, strict=True)])
        if self.integer:
            self._checked(float(values[np.abs(values - values.round()).argmax()]), t)
        least, most = float(values.min()), float(values.max())
        if (self._checked(least, t), self._checked(most, t)) == (least, most):
            return values
        return np.clip(values, self.lower, self.upper)

    def _checked(self, value: Any, t: float) -> float:
        if isinstance(value, bool | np.bool_):
            value = float(value)
        if not (isinstance(value, float) and math.isfinite(value)):
            if isinstance(value, float) and np.isnan(value):
                raise ModelError(f"Control {self.name!r} is NaN at t = {t:g}. Check its rule.")
            value = real(value, f"Control {self.name!r} at t = {t:g}")
        if self.integer and abs(value - round(value)) > _SLACK:
            raise ModelError(f"Control {self.name!r} takes whole numbers, but is {value:.12g} at t = {t:g}.")
        if self.lower <= value <= self.upper:
            return value
        size = max(abs(bound) for bound in (self.lower, self.upper, 0) if np.isfinite(bound))
        nearest = min(max(value, self.lower), self.upper)
        if abs(value - nearest) > _SLACK * size:
            when = "" if self.constant else f" at t = {t:g}"
            raise ModelError(
                f"Control {self.name!r} is {value:.12g}{when}, outside its bounds "
                f"[{self.lower:g}, {self.upper:g}]. Keep it within them, or widen them."
            )
        return nearest

    def jumps(self, model: Model, states: Callable[[float], Array]) -> Array:
        """The times at which the law jumps, with the states as this function of time.

        An integrator at rest would stride over a short season. One shorter than a sample can be missed here.
        """
        if self.edges is not None:
            return self.edges
        late = model.history(np.zeros(1))[0, model.sources]

        def value(t: float) -> float:
            try:
                return float(self.law(t, states(t), late))
            except (ArithmeticError, LookupError, TypeError, ValueError):
                return np.nan  # the path may never come here; if it does, the error is raised then

        grid = np.linspace(0, model.horizon, _SAMPLES + 1)
        values = np.array([value(t) for t in grid.tolist()])
        values[~np.isfinite(values)] = np.nan
        change = np.pad(np.abs(np.diff(values)), 1, mode="reflect")
        found = []
        for i in np.flatnonzero(change[1:-1] > 2 * np.minimum(change[:-2], change[2:])):
            a, b, left, right = float(grid[i]), float(grid[i + 1]), values[i], values[i + 1]
            while a < (middle := (a + b) / 2) < b and abs(right - left) > 0.1 * change[i + 1]:
                here = value(middle)
                if abs(here - left) > abs(right - here):
                    b, right = middle, here
                else:
                    a, left = middle, here
            if abs(right - left) > 0.1 * change[i + 1]:
                found.append(b)
        return np.array(found)


def remembering(problem: Problem, controls: Iterable[object]) -> Problem:
    """With a delay for each earlier value that a policy among these controls reads, even if no equation
    does."""
    given = [rule for each in controls for rule in (each.values() if isinstance(each, Mapping) else [each])]
    watched = {pair for rule in given if isinstance(rule, Policy) for pair in _watched(rule)}
    for name, lag in sorted(pair for pair in watched if pair[1]):
        for variable in (v for v in (*problem._spec.states, *problem._spec.controls) if v.name == name):
            problem = copy.copy(problem)
            problem.delayed(variable.symbol, lag)
    return problem


def rules(model: Model, controls: Controls) -> list[Rule]:
    """One for each control, in the model's order."""
    names = model.controls.names
    given = dict.fromkeys(names, controls) if isinstance(controls, Solution | Policy) else controls
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ModelError(
            f"controls must be a dict by control name, a Solution or a Policy, not {controls!r}."
        )
    given = spread(given, names, "The value of control")
    for name in given:
        if name not in names:
            raise unknown_name("control", name, names)
    if missing := [name for name in names if name not in given]:
        raise ModelError(
            f"Missing a value for control {', '.join(map(repr, missing))}. Give a number, a function of "
            f"time or a feedback rule, as in controls={{{missing[0]!r}: ...}}."
        )
    lookups = {value: _Lookup(model, value) for value in given.values() if isinstance(value, Policy)}
    given = {name: lookups[value] if isinstance(value, Policy) else value for name, value in given.items()}
    bounds = zip(names, model.controls.lower.tolist(), model.controls.upper.tolist(), strict=True)
    return [
        Rule(name, lower, upper, integer=declared.integer, **_read(model, name, given[name], hold))
        for (name, lower, upper), hold, declared in zip(
            bounds, model.holds.tolist(), model.graph.spec.controls, strict=True
        )
    ]


def breaks(model: Model, rules: list[Rule]) -> Array:
    """0, the horizon, and the times between at which the model, a rule or a delayed value is not smooth."""
    timed = [rule for rule, hold in zip(rules, model.holds, strict=True) if not (hold or rule.timeless)]
    jumps = np.concatenate([[0], model.breaks, *(rule.jumps(model, lambda t: model.x0) for rule in timed)])
    lags = np.unique(np.append(model.lags, 0))
    once = carried(jumps, lags, model.horizon, 1)
    return grid_through([once, carried(once, lags, model.horizon, _ECHOES - 1, _MOST_ECHOES)], model.horizon)


def grid_through(times: list[Array], horizon: float) -> Array:
    """0, the distinct times before the horizon, and the horizon."""
    return np.concatenate([[0], distinct(np.concatenate(times), horizon), [horizon]])


def with_decisions(model: Model, controls: Controls, decided: Model | None = None) -> Model:
    """The model with the given decisions in its initial values and terminal expressions.

    For a draw of the parameters, `decided` is the problem's own model, which has them already.
    """
    if not (names := pins(model.graph.spec)):
        return model
    if decided:
        return model.changed(values={name: decided.values[name] for name in names})
    chosen = [rule for rule in rules(model, controls) if rule.name in names]
    for rule in chosen:
        if rule.feedback:
            raise ModelError(f"Decision {rule.name!r} is chosen once, so give it a number and not a rule.")
    return model.changed(values={rule.name: rule(0.0, model.x0, np.empty(0)) for rule in chosen})


def _read(model: Model, name: str, given: Any, hold: float) -> dict[str, Any]:
    if isinstance(given, Solution):
        return _replay(model, name, given, hold)
    if isinstance(given, _Lookup):
        return _tabulated(name, given)
    if isinstance(given, ca.SX):
        return _expression(model, name, given)
    if callable(given):
        return _function(model, name, given)
    if isinstance(given, list | tuple):
        raise ModelError(
            f"Control {name!r} takes a number or a function, not a list. For one value a year, give "
            "lambda t: values[min(int(t), len(values) - 1)]."
        )
    value = real(given, f"Control {name!r}, unless it is a function,")
    return {"law": lambda t, x, late: value, "constant": True, "edges": np.empty(0)}


def _function(model: Model, name: str, function: Callable[..., Any]) -> dict[str, Any]:
    """A function that can be called with the time alone is one of time, unless it names a `state`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions, such as math.sin, may have none
        return {"law": lambda t, x, late: function(t)}

    def takes(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    def feedback(t: float, x: Array, late: Array) -> Any:
        return function(t, _States(zip(model.states.names, x.tolist(), strict=True)))

    if takes(2) and (not takes(1) or list(signature.parameters)[1:2] == ["state"]):
        together = Together(function, model.states.names, feedback)
        return {"law": feedback, "together": together, "feedback": True}
    if takes(1):
        return {"law": lambda t, x, late: function(t)}
    raise ModelError(f"The rule for control {name!r} must take (t) or (t, state), not {signature}.")


class _States(Named):
    kind = "state"


def _expression(model: Model, name: str, expr: ca.SX) -> dict[str, Any]:
    graph, spec = model.graph, model.graph.spec
    series = column(symbol for symbol, _ in spec.series)
    past = column(d.symbol for d in spec.delays if d.source in model.states.names)
    if expr.numel() != 1 or used(expr) - used(ca.vertcat(graph.t, graph.x, graph.p, series, past)):
        raise ModelError(
            f"The expression for control {name!r} must be a scalar in this problem's time, states, "
            "delayed states, series and parameters."
        )
    batch = ReplicateBatch([graph.t, graph.x, graph.d, series, graph.p], {"value": expr})

    def together(t: float, x: Array, late: Array) -> Array:
        time = np.array([t], dtype=float)
        k = model.known(time)[0]
        return batch(time, x, late, k[0::2] + k[1::2] * t, model.p)["value"][:, 0]

    return {
        "law": lambda t, x, late: float(together(t, x[None], late)[0]),
        "together": together,
        "feedback": True,
        "delayed": bool(used(expr) & used(past)),
        "timeless": not used(expr) & used(ca.vertcat(graph.t, series)),
    }


class _Lookup:
    """A policy's controls at the model's states. It keeps its last answer, as each control asks in turn."""

    def __init__(self, model: Model, policy: Policy) -> None:
        about, names = policy.problem, model.states.names
        if about.discrete != model.discrete:
            raise ModelError("A policy can be followed only in its own kind of time, continuous or discrete.")
        if about.longest < model.horizon * (1 - 1e-9):
            raise ModelError(
                f"The policy ends at {about.longest:g}, before the horizon of {model.horizon:g}. Solve it "
                "for this horizon, or for an infinite one."
            )
        known = [(name, 0.0) for name in names]
        known += zip((d.source for d in model.graph.spec.delays), model.lags.tolist(), strict=True)
        if missing := [name for name, lag in _watched(policy) if (name, lag) not in known]:
            raise ModelError(f"The policy watches the state {missing[0]!r}, which this problem lacks.")
        self.policy, self._watched = policy, [known.index(each) for each in _watched(policy)]
        self.delayed = max(self._watched) >= len(names)
        self._last = (math.nan, np.empty(0), np.empty(0))

    def __call__(self, t: float, x: Array, late: Array) -> Array:
        """The controls, for a row of states and of delayed values at each point."""
        watched = (np.hstack([x, late]) if self.delayed else x)[:, self._watched]
        if t != self._last[0] or not np.array_equal(watched, self._last[1]):
            self._last = (t, watched, self.policy._controls(min(t, self.policy.problem.longest), watched))
        return self._last[2]


def _watched(policy: Policy) -> list[tuple[str, float]]:
    """For each state of a policy, the state or control that it holds, and from how many steps earlier."""
    found: list[tuple[str, float]] = []
    for q in policy.problem.states:
        earlier = max((lag for name, lag in found if name == q.owner), default=0)
        found.append((q.owner, earlier + 1) if q.role is Role.LAGGED else (q.name, 0))
    return found


def _tabulated(name: str, lookup: _Lookup) -> dict[str, Any]:
    if name not in (known := [q.name for q in lookup.policy.problem.controls]):
        raise unknown_name("control in the policy:", name, known)
    j = known.index(name)
    return {
        "law": lambda t, x, late: float(lookup(t, x[None], late[None])[0, j]),
        "together": lambda t, x, late: lookup(t, x, late)[:, j],
        "feedback": True,
        "edges": np.empty(0),
        "delayed": lookup.delayed,
        "policy": lookup.policy,
    }


def _replay(model: Model, name: str, solution: Solution, hold: float) -> dict[str, Any]:
    about, end = solution.problem, solution.final_time
    if name not in (known := [q.name for q in about.controls]):
        raise unknown_name("control in the solution to replay:", name, known)
    if about.discrete != model.discrete:
        raise ModelError("A solution can be replayed only in its own kind of time, continuous or discrete.")
    if about.longest < np.inf and end < model.horizon * (1 - 1e-9):
        raise ModelError(f"The solution to replay ends at {end:g}, before the horizon of {model.horizon:g}.")
    own = about.controls[known.index(name)]
    ahead = 1e-9 * hold  # rounding must not put the start of a period into the one before

    def law(t: float, x: Array, late: Array) -> float:
        return min(max(solution.at(min(t + ahead, end))[name], own.lower), own.upper)

    return {"law": law, "edges": solution.curves.edges}
