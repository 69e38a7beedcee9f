"""The builder's bookkeeping: names, symbols, and the checks that its declarations share."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self, TypeAlias

import casadi as ca

from ocfish.errors import ModelError
from ocfish.model.arguments import as_name
from ocfish.model.expressions import Expression, Number, expression
from ocfish.model.graph import Graph
from ocfish.model.spec import Objective, Range, Requirement, Spec

Limit: TypeAlias = Expression | None
_AT_END = ("state", "parameter", "time", "series")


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
        for symbol in (*named, *(v.symbol for v in (*spec.states, *spec.controls))):
            self._symbols[symbol.element_hash()] = (self._names[symbol.name()], symbol.name())
        for delay in spec.delays:
            self._symbols[delay.symbol.element_hash()] = ("delayed value", delay.symbol.name())

    def _change(self, **fields: Any) -> None:
        self._spec, self._graph = replace(self._spec, **fields), []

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
        self, name: str, kind: str, expr: Expression, rows: list[list[Any]], per: Number | None = None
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
        added = Requirement(name, kind, checked, tuple(ranges), per)
        self._change(requirements=(*self._spec.requirements, added))
