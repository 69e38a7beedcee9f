"""The builder's bookkeeping: names, symbols, and the checks that its declarations share."""

from __future__ import annotations

import copy
import math
import pickle
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, Self, TypeAlias

import casadi as ca

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.limits import MAX_CONTROLS, MAX_STEPS
from ocfish.model.expressions import Expression, Number, expression, real, used
from ocfish.model.graph import Graph
from ocfish.model.spec import Kind, Objective, Range, Requirement, Spec
from ocfish.model.symbols import Vector, as_symbols, each, split
from ocfish.names import entries, grouped
from ocfish.roles import Role

Limit: TypeAlias = Expression | None
Limits: TypeAlias = Limit | Sequence[Expression] | Array
_AT_END = ("state", "parameter", "time", "series", "decision")

_YEARS = 1900, 2300
"""A free horizon with both ends in this range reads like two dates."""
_FACTORS = (0.8, 1.0)
"""A discount rate in this range is a usual discount factor for a year."""
_LONG = 5
"""Such a rate leaves under 2% of the weight after so long."""


class Declarations:
    """What has been declared so far. `Problem` adds the public methods."""

    def __init__(self, discrete: bool) -> None:
        self._spec = Spec(ca.SX.sym("t"), discrete=discrete)
        self._values: dict[str, float] = {}
        self._names = {"t": "time"}
        self._symbols = {self._spec.t.element_hash(): ("time", "t")}
        self._graph: list[Graph] = []  # shared with copies, and filled by the first that needs it

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._values, other._names = dict(self._values), dict(self._names)
        other._symbols = dict(self._symbols)
        return other

    def __deepcopy__(self, memo: object) -> Self:
        return copy.copy(self)  # the symbols must stay the same objects, and all else is immutable

    def __getstate__(self) -> bytes:
        with ca.global_pickle_context():
            return pickle.dumps({**self.__dict__, "_graph": [], "_symbols": {}})

    def __setstate__(self, state: bytes) -> None:
        with ca.global_unpickle_context():
            self.__dict__.update(pickle.loads(state))
        spec = self._spec
        named = [spec.t, *spec.parameters.values(), *(symbol for symbol, _ in spec.series)]
        named += [shock.symbol for shock in spec.shocks]
        for symbol in (*named, *(v.symbol for v in (*spec.states, *spec.controls))):
            self._symbols[symbol.element_hash()] = (self._names[symbol.name()], symbol.name())
        for delay in spec.delays:
            self._symbols[delay.symbol.element_hash()] = ("delayed value", delay.symbol.name())

    def _change(self, **fields: Any) -> None:
        self._spec, self._graph = replace(self._spec, **fields), []

    @contextmanager
    def _whole(self) -> Iterator[None]:
        """A declaration that fails half-way leaves nothing behind."""
        spec = self._spec
        tables: list[dict[Any, Any]] = [self._values, self._names, self._symbols]
        sizes = [len(table) for table in tables]
        try:
            yield
        except ModelError:
            self._spec = spec
            for table, size in zip(tables, sizes, strict=True):
                while len(table) > size:
                    table.popitem()
            raise

    def _declare(
        self, kind: str, declare: Callable[..., ca.SX], name: str, size: int | None, given: dict[str, Any]
    ) -> ca.SX:
        """`declare(name, *given.values())` for a scalar, or for each entry of a vector of this size."""
        with self._whole():
            if size is None:
                for what, value in given.items():
                    if parts := split(value):
                        raise ModelError(
                            f"The {what} of {kind} {name!r} has length {len(parts)}, but the {kind} is a "
                            "scalar, of length 1."
                        )
                return as_symbols(declare(name, *given.values()))
            if size == 0:
                raise ModelError(f"The {kind} {name!r} is a vector of length 0. Give it at least one entry.")
            self._claim(name, kind)
            self._change(vectors={**self._spec.vectors, name: size})
            columns = [each(value, size, f"The {what} of {kind} {name!r}") for what, value in given.items()]
            return Vector.of(
                [declare(f"{name}[{i}]", *row) for i, row in enumerate(zip(*columns, strict=True))]
            )

    def _by_state(self, what: str, given: Mapping[str, ca.SX], more: Mapping[str, Any]) -> dict[str, ca.SX]:
        """`given` with further expressions by the name of a state or of a vector of states."""
        states, found = dict.fromkeys(s.name for s in self._spec.states), dict(given)
        has, is_given = ("have", "are given") if what.endswith("s") else ("has", "is given")
        for name, value in more.items():
            members, parts = entries(name, states) or [name], split(value)
            parts = [value] if parts is None else parts
            if members[0] not in states:
                raise unknown_name(f"state in the {what}:", name, grouped(states))
            if len(parts) != len(members):
                raise ModelError(
                    f"The {what} of {name!r} {has} length {len(parts)}, but the "
                    f"state has length {len(members)}."
                )
            for entry, expr in zip(members, parts, strict=True):
                if entry in found:
                    raise ModelError(f"The {what} of state {entry!r} {is_given} twice.")
                found[entry] = self._expression(expr, f"The equation for the {what} of {entry!r}")
        return found

    def _moves(self, limit: object) -> bool:
        """Whether a bound or limit depends on more than parameters."""
        symbols = used(limit) if isinstance(limit, ca.SX) else ()
        return any(self._symbols[key][0] != "parameter" for key in symbols if key in self._symbols)

    def _claim(self, name: str, kind: str) -> None:
        if as_name(name, f"The name of a {kind}") in self._names:
            raise ModelError(
                f"Duplicate name {name!r}: it is already the name of the {self._names[name]} {name!r}. "
                f"Give the {kind} another name."
            )
        self._names[name] = kind

    def _symbol(self, name: str, kind: str) -> ca.SX:
        self._claim(name, kind)
        symbol = ca.SX.sym(name)
        self._symbols[symbol.element_hash()] = (kind, name)
        return symbol

    def _expression(self, value: object, what: str, kinds: Collection[str] | None = None) -> ca.SX:
        return expression(value, what, self._symbols, kinds)

    def _history(self, name: str, value: object) -> ca.SX:
        return self._expression(value, f"The history of {name!r}", ("parameter", "time"))

    def _number(self, value: object, what: str) -> Number:
        return Number.of(value, what, self._symbols)

    def _range(self, what: str, lower: Limit, upper: Limit) -> Range:
        bounds = Range(
            what,
            self._number(-math.inf if lower is None else lower, f"The lower bound of {what}"),
            self._number(math.inf if upper is None else upper, f"The upper bound of {what}"),
        )
        bounds.at(self._values)
        return bounds

    def _aim(self, sense: int, running: Expression, terminal: Expression) -> None:
        if self._spec.objective is not None:
            raise ModelError("The objective is given twice. Pass running= and terminal= in one call.")
        flow = self._expression(running, "The running part of the objective")
        end = self._expression(terminal, "The terminal part of the objective", _AT_END)
        self._change(objective=Objective(sense, flow, end))

    def _require(
        self,
        name: str,
        kind: Kind,
        expr: Expression,
        rows: list[list[Any]],
        per: Number | None = None,
        role: Role = Role.DECLARED,
        owner: str = "",
    ) -> None:
        what = f"{kind} constraint {as_name(name, 'The name of a constraint')!r}"
        if any(r.name == name for r in self._spec.requirements):
            raise ModelError(f"Duplicate name {name!r}: another constraint has it.")
        ranges = []
        for lower, upper, equal in rows:
            if (equal is None) == (lower is None and upper is None):
                raise ModelError(f"The {what} needs either equal=, or lower= or upper= or both.")
            ranges.append(self._range(what, *((lower, upper) if equal is None else (equal, equal))))
        checked = self._expression(expr, f"The {what}", _AT_END if kind == "terminal" else None)
        added = Requirement(name, kind, checked, tuple(ranges), per, role, owner)
        self._change(requirements=(*self._spec.requirements, added))
        if kind == "path" and self._spec.delays:
            self._warn_of_empty_history(added)

    def _warn_of_empty_history(self, rule: Requirement) -> None:
        """A limit on change that starts from a default of 0 can forbid all fishing."""
        spec = self._spec
        unset = {c.name: c for c in spec.controls if not c.history_given}
        late = [d for d in spec.delays if d.source in unset and d.symbol.element_hash() in used(rule.expr)]
        at_start = ca.substitute(rule.expr, spec.t, ca.SX(0)) if late else None
        for delay in late:
            lower, upper = unset[delay.source].bounds.at(self._values)
            if lower <= 0 <= upper and delay.symbol.element_hash() in used(at_start):
                warn(
                    f"The path constraint {rule.name!r} looks back at control {delay.source!r}, which has no "
                    "history and so counts as 0 before time 0. A limit on relative change then forbids all "
                    "fishing. Give history= to the control or to the delayed output; history=0 if that is "
                    "meant."
                )
                return


def warn(message: str) -> None:
    """A warning that points at the line of the user's program."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ocfish."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_slips(horizon: object, discount: float, length: float) -> None:
    """Of settings that are valid, but more likely meant as a calendar or as a discount factor."""
    if isinstance(horizon, tuple | list) and _YEARS[0] <= horizon[0] <= horizon[1] <= _YEARS[1]:
        first, last = horizon
        warn(
            f"horizon=({first:g}, {last:g}) is a free final time, that long after time 0. For the calendar "
            f"years, give horizon={last - first:g} and origin={first:g}."
        )
    if _FACTORS[0] <= discount < _FACTORS[1] and length >= _LONG:
        warn(
            f"discount={discount:g} is a rate of {discount:.0%} for each unit of time. If it is meant as a "
            f"discount factor, give discount=-math.log({discount:g}), which is {-math.log(discount):.4g}."
        )


def as_size(size: object, name: str) -> int:
    if not isinstance(size, Integral) or isinstance(size, bool) or not 1 <= int(size) <= MAX_CONTROLS:
        raise ModelError(
            f"The size of {name!r} must be a whole number from 1 to the limit of {MAX_CONTROLS:,}, "
            f"not {size!r}."
        )
    return int(size)


def as_name(value: object, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ModelError(f"{what} must be text that is not empty, not {value!r}.")
    return value


def as_unit(unit: str | None) -> str:
    return as_name(unit, "A unit") if unit else ""


def horizon_span(horizon: object) -> tuple[float, float]:
    if isinstance(horizon, tuple | list) and len(horizon) == 2:
        shortest, longest = (real(end, "Each end of a free horizon") for end in horizon)
        if not 0 <= shortest <= longest or longest == 0:
            raise ModelError(f"A free horizon needs 0 <= shortest <= longest, not {horizon!r}.")
        return shortest, longest
    length = real(horizon, "The horizon", finite=False)
    if length <= 0:
        raise ModelError(f"The horizon must be positive, not {length:g}.")
    return length, length


def step_span(steps: object) -> tuple[float, float]:
    count = real(steps, "The number of steps", finite=False)
    if count < 1 or (count < math.inf and count != round(count)):
        raise ModelError(f"The number of steps must be a positive whole number or math.inf, not {count:g}.")
    if MAX_STEPS < count < math.inf:
        raise ModelError(f"{count:,.0f} steps exceed the limit of {MAX_STEPS:,}. Use fewer, or math.inf.")
    return count, count
