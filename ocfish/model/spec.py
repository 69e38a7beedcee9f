"""What the user has declared: immutable records, with parameters still symbolic."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import casadi as ca

from ocfish.errors import ModelError
from ocfish.model.expressions import Expression, Number
from ocfish.model.series import Series
from ocfish.roles import Role

Kind = Literal["integral", "terminal", "path"]
CLOCK = "(clock)"
"""The parameter that holds the time at which a restarted problem begins. Its own time starts from 0."""


@dataclass(frozen=True)
class Range:
    """Lower and upper limits; an absent one is infinite."""

    what: str
    lower: Number
    upper: Number

    @classmethod
    def between(cls, lower: float, upper: float) -> Range:
        return cls("", Number("", float(lower)), Number("", float(upper)))

    def at(self, values: Mapping[str, float]) -> tuple[float, float]:
        lower, upper = self.lower.at(values), self.upper.at(values)
        if lower > upper or lower == float("inf") or upper == float("-inf"):
            raise ModelError(
                f"The bounds of {self.what} are crossed: lower {lower:g}, upper {upper:g}. "
                "No value lies between them."
            )
        return lower, upper

    @property
    def given(self) -> bool:
        return any(n.names or abs(n.value) != float("inf") for n in (self.lower, self.upper))


UNBOUNDED = Range.between(-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Declared:
    """A state (with `initial`) or a control (perhaps with `hold`). A decision is a control held for ever."""

    name: str
    symbol: ca.SX
    bounds: Range
    unit: str
    history: ca.SX
    initial: Number | None = None
    hold: Number | None = None
    history_given: bool = False
    chosen_start: bool = False
    """Whether `initial` depends on a decision, whose stand-in value need not keep the state within bounds."""
    role: Role = Role.DECLARED
    owner: str = ""
    integer: bool = False
    min_up: Number | None = None
    max_switches: Number | None = None

    @property
    def decision(self) -> bool:
        return self.hold is not None and not self.hold.names and self.hold.value == math.inf

    def usual(self, values: Mapping[str, float]) -> float:
        """A value well within the bounds, to stand in until one is chosen."""
        lower, upper = self.bounds.at(values)
        if math.isfinite(upper - lower):
            return (lower + upper) / 2
        return upper - (abs(upper) / 2 or 1) if upper < math.inf else max(1.0, 2 * lower)

    def start(self, values: Mapping[str, float]) -> float:
        """The initial value. NaN if it depends on a decision that is not among the values."""
        assert self.initial is not None
        if any(name not in values for name in self.initial.names):
            return math.nan
        start, (lower, upper) = self.initial.at(values, finite=True), self.bounds.at(values)
        if not lower <= start <= upper and not self.chosen_start:
            raise ModelError(
                f"The initial value {start:g} of state {self.name!r} is outside its bounds "
                f"[{lower:g}, {upper:g}]."
            )
        return start

    def period(self, values: Mapping[str, float], discrete: bool) -> float:
        if self.decision:
            return math.inf
        return 0.0 if self.hold is None else duration(self.hold, values, discrete, zero=False)


@dataclass(frozen=True, eq=False)
class Output:
    name: str
    expr: ca.SX
    unit: str
    history: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Delay:
    symbol: ca.SX
    source: str
    lag: Number


@dataclass(frozen=True, eq=False)
class Shock:
    """Standard normal, or uniform over a range."""

    name: str
    symbol: ca.SX
    uniform: Range | None

    @property
    def mean(self) -> Expression:
        return 0.0 if self.uniform is None else (self.uniform.lower.value + self.uniform.upper.value) / 2

    def ends(self, values: Mapping[str, float]) -> tuple[float, float]:
        """Those of a uniform shock. They are infinite for a normal one."""
        if self.uniform is None:
            return -math.inf, math.inf
        self.uniform.lower.at(values, finite=True)
        self.uniform.upper.at(values, finite=True)
        return self.uniform.at(values)


@dataclass(frozen=True, eq=False)
class Window:
    """The times at which a path constraint applies, both ends included."""

    start: Number
    end: Number
    within: ca.SX
    """Whether the time lies in the window."""
    idle: ca.SX
    """A constant well within the constraint's limits."""

    def at(self, values: Mapping[str, float]) -> tuple[float, float]:
        return self.start.at(values), self.end.at(values)


@dataclass(frozen=True, eq=False)
class Requirement:
    """An integral, terminal or path constraint. `ranges` has one entry, or one per period."""

    name: str
    kind: Kind
    expr: ca.SX
    ranges: tuple[Range, ...]
    per: Number | None = None
    role: Role = Role.DECLARED
    owner: str = ""
    window: Window | None = None

    @classmethod
    def bounds_of(cls, state: Declared) -> Requirement:
        name = f"bounds on {state.name}"
        return cls(name, "path", state.symbol, (state.bounds,), role=Role.BOUNDS, owner=state.name)

    @property
    def imposed(self) -> ca.SX:
        """What is limited at every time. Outside a window it is constant, and so has no multiplier."""
        window = self.window
        return self.expr if window is None else ca.if_else(window.within, self.expr, window.idle)

    def mapped(self, change: Callable[[ca.SX], ca.SX]) -> Requirement:
        window = self.window and replace(self.window, within=change(self.window.within))
        return replace(self, expr=change(self.expr), window=window)


@dataclass(frozen=True, eq=False)
class Objective:
    sense: int
    """+1 to maximise, -1 to minimise."""
    running: ca.SX
    terminal: ca.SX


@dataclass(frozen=True, eq=False)
class Spec:
    """The structure of a problem. Copies with other values share it, and what is compiled from it."""

    t: ca.SX
    discrete: bool
    parameters: Mapping[str, ca.SX] = field(default_factory=dict)
    states: tuple[Declared, ...] = ()
    controls: tuple[Declared, ...] = ()
    outputs: tuple[Output, ...] = ()
    delays: tuple[Delay, ...] = ()
    series: tuple[tuple[ca.SX, Series], ...] = ()
    dynamics: Mapping[str, ca.SX] = field(default_factory=dict)
    objective: Objective | None = None
    requirements: tuple[Requirement, ...] = ()
    vectors: Mapping[str, int] = field(default_factory=dict)
    """The length of each vector of parameters, states, controls or outputs."""
    vector_constraints: tuple[str, ...] = ()
    origin: float | None = None
    shocks: tuple[Shock, ...] = ()
    diffusion: Mapping[str, ca.SX] = field(default_factory=dict)
    """The coefficient of dW, for the states that have one."""

    @property
    def noisy(self) -> bool:
        return bool(self.shocks or self.diffusion)

    def constraints(self, kind: str) -> list[Requirement]:
        """Those of one kind. The bounds of states follow the user's path constraints."""
        found = [r for r in self.requirements if r.kind == kind]
        if kind == "path":
            found += [Requirement.bounds_of(s) for s in self.states if s.bounds.given]
        return found

    def mapped(self, during: Callable[[ca.SX], ca.SX], at_end: Callable[[ca.SX], ca.SX]) -> Spec:
        """With one function applied to each expression that acts over time, and another to the rest."""
        goal = self.objective
        return replace(
            self,
            outputs=tuple(replace(o, expr=during(o.expr)) for o in self.outputs),
            dynamics={name: during(expr) for name, expr in self.dynamics.items()},
            objective=goal and replace(goal, running=during(goal.running), terminal=at_end(goal.terminal)),
            requirements=tuple(
                r.mapped(at_end if r.kind == "terminal" else during) for r in self.requirements
            ),
        )


def duration(number: Number, values: Mapping[str, float], discrete: bool, *, zero: bool) -> float:
    """A lag or a period: not negative, and whole in discrete time."""
    value = number.at(values, finite=True)
    if value < 0 or (value == 0 and not zero):
        rule = "must not be negative" if zero else "must be positive"
        named = f" ({number.value})" if number.names else ""
        raise ModelError(f"{number.what}{named} {rule}, but is {value:g}.")
    if discrete and value != round(value):
        raise ModelError(f"{number.what} must be a whole number of steps, but is {value:g}.")
    return value
