"""The model of a result, which holds no symbols but only CasADi's text for each formula.

That text is read back into expressions, and is never run. Its numbers have six digits.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import groupby

import casadi as ca

from ocfish.model import Problem
from ocfish.names import stem
from ocfish.results.records import Description, Quantity
from ocfish.roles import Role
from ocfish.symbolic.algebra import negative, total
from ocfish.symbolic.convert import OPERATIONS, Converter
from ocfish.symbolic.derivation import Derivation
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.notation import Notation
from ocfish.symbolic.page import Page
from ocfish.symbolic.printing import Kind, Label, Text
from ocfish.symbolic.statement import statement
from ocfish.symbolic.work import SECOND, TooLarge, Work

_SIGNS = {"+": "ADD", "-": "SUB", "*": "MUL", "/": "DIV", "?": "IF_ELSE_ZERO"}
_SIGNS |= {"<=": "LE", "<": "LT", "==": "EQ", "!=": "NE", "&&": "AND", "||": "OR"}
_SIGN = re.compile("|".join(map(re.escape, _SIGNS)))
_NUMBER = re.compile(r"-?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf\b)")
_WORD = re.compile(r"[^\W\d]\w*")
_SHARED = re.compile(r"@\d+")
_DEFINITION = re.compile(r"(@\d+)=(?!=)")
_BINARY = ("atan2", "fmin", "fmax", "fmod", "remainder", "copysign", "pow", "hypot")
_ALL_FORMULAS = 3 * SECOND
_MOST_STATES = 12
"""A report gives the conditions of no larger model."""


class _Reader:
    """CasADi brackets every operation, so reading needs no rules of precedence. Bad text is a ValueError.

    Equal subexpressions become one node, so that an output is recognised in the formulas that use it.
    """

    def __init__(
        self, names: Iterable[str], symbol: Callable[[str], ca.SX], delayed: Callable[[str, ca.SX], ca.SX]
    ) -> None:
        odd = [name for name in names if not (_WORD.fullmatch(name) or _NUMBER.fullmatch(name))]
        self.odd = re.compile("|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)")
        self.symbol, self.delayed, self.number = cache(symbol), delayed, cache(ca.SX)
        self.nodes: dict[tuple[str | int, ...], ca.SX] = {}

    def __call__(self, text: str) -> ca.SX:
        self.text, self.at, self.shared = text, 0, dict[str, ca.SX]()
        while label := self.match(_DEFINITION):
            self.shared[label[:-1]] = self.term()
            self.expect(", ")
        whole = self.term()
        if self.at != len(text):
            raise ValueError
        return whole

    def term(self) -> ca.SX:
        if not self.odd.match(self.text, self.at) and (digits := self.match(_NUMBER)):
            return self.number(float(digits))
        if name := self.match(self.odd) or self.match(_WORD):
            return self.applied(name) if self.take("(") else self.symbol(name)
        if (label := self.match(_SHARED)) in self.shared:
            return self.shared[label]
        self.expect("(")
        signed = self.odd.match(self.text, self.at) or _NUMBER.match(self.text, self.at)
        if not signed and self.take("-"):
            found = self.operation("NEG", self.term())
        elif not signed and self.take("!"):
            found = self.operation("NOT", self.term())
        else:
            left, sign, right = self.term(), self.match(_SIGN), self.term()
            self.expect(":0" if sign == "?" else "" if sign else "an operator")
            found = self.operation(_SIGNS[sign], left, right)
        self.expect(")")
        return found

    def applied(self, name: str) -> ca.SX:
        """A function's value, or a delayed one."""
        late, given = self.take("t-"), [self.term()]
        while not late and self.take(","):
            given.append(self.term())
        self.expect(")")
        if late:
            if (key := (name, "delayed", given[0].element_hash())) not in self.nodes:
                self.nodes[key] = self.delayed(name, given[0])
            return self.nodes[key]
        if name not in OPERATIONS or len(given) != 1 + (name in _BINARY):
            raise ValueError
        return self.operation(name.upper(), *given)

    def operation(self, name: str, *operands: ca.SX) -> ca.SX:
        if (key := (name, *(operand.element_hash() for operand in operands))) not in self.nodes:
            make = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            self.nodes[key] = make(getattr(ca, f"OP_{name}"), *operands)
        return self.nodes[key]

    def match(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self.text, self.at)
        self.at = found.end() if found else self.at
        return found[0] if found else ""

    def take(self, literal: str) -> bool:
        found = self.text.startswith(literal, self.at)
        self.at += found * len(literal)
        return found

    def expect(self, literal: str) -> None:
        if not self.take(literal):
            raise ValueError


class Formulas:
    """The formulas of one model as a person would write them. Its names may hold any character."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names, self._work = set(names), Work()
        self._lags: dict[int, tuple[str, ca.SX]] = {}
        self._read = _Reader(self.names, ca.SX.sym, self._delayed)

    def _delayed(self, name: str, lag: ca.SX) -> ca.SX:
        symbol = ca.SX.sym(f"{name}(t-{lag})")
        self._lags[symbol.element_hash()] = name, lag
        return symbol

    def tidy(self, text: str) -> str:
        """With a further line for each long shared part. What is not understood, or is too much, stays as it
        is."""
        with suppress(ValueError, TooLarge):
            if (left := _ALL_FORMULAS - self._work.spent) > 0:
                return self._work.within(left, lambda: self._tidy(self._read(text)))
        return text

    def _tidy(self, expr: ca.SX) -> str:
        own = {symbol.element_hash(): symbol for symbol in ca.symvar(expr)}
        late = {key: self._lags[key] for key in own if key in self._lags}
        own |= {symbol.element_hash(): symbol for _, lag in late.values() for symbol in ca.symvar(lag)}
        notation = Notation([*(s.name() for s in own.values()), *(n for n in self.names if n[0] == "w")])
        symbols = {key: notation.declare(symbol.name(), Kind.STATE) for key, symbol in own.items()}
        convert = Converter(notation, symbols, [expr], {})
        for key, (name, lag) in late.items():
            notation.labels[symbols[key]] = Label(
                name, Kind.STATE, at=total(notation.t, negative(convert(lag)))
            )
        whole, text = convert(expr), Text(notation.labels)
        parts = [f"{text(part)} = {text(definition)}" for part, definition in notation.parts.items()]
        return "\n".join(
            [text(whole), *(f"{'and' if i else 'where'} {part}" for i, part in enumerate(parts))]
        )


@lru_cache(4)
def recorded_conditions(about: Description) -> Page | None:
    """In current value. None if the model is large, or if its formulas were too long to be kept."""
    if (
        len(about.states) > _MOST_STATES
        or about.shocks
        or about.diffusion
        or any(q.whole for q in about.controls)
    ):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the user has seen them
            problem = _restated(about)
        return statement(Derivation(Hamiltonian(problem, present=False)), initial_values_known=False)
    except (ValueError, KeyError, RecursionError):
        return None


def _restated(about: Description) -> Problem:
    """What a result does not hold gets a stand-in that no formula shows: initial values, data and periods."""
    if about.discrete:
        problem = Problem(about.name, steps=about.longest, discount=about.discount)
    else:
        span = about.longest if about.shortest == about.longest else (about.shortest, about.longest)
        problem = Problem(about.name, horizon=span, discount=about.discount)
    symbols = {"t": problem.t} | {name: problem.parameter(name, value) for name, value in about.parameters}
    for q in about.states:
        symbols[q.name] = problem.state(q.name, min(max(1, q.lower), q.upper), q.lower, q.upper)
    for q, hold in zip(about.controls, about.holds, strict=True):
        if q.name in about.decisions:
            symbols[q.name] = problem.decision(q.name, q.lower, q.upper)
        else:
            symbols[q.name] = problem.control(q.name, q.lower, q.upper, hold=hold or None)

    def symbol(name: str) -> ca.SX:
        """Any other name is that of a series, whose sign is not known."""
        return symbols[name] if name in symbols else problem.series(name, [0, math.inf], [-1e9, 1e9])

    read = _Reader(symbols, symbol, lambda name, lag: problem.delayed(symbols[name], lag))
    for q in about.outputs:
        problem.output(q.name, read(q.formula))
    problem.dynamics(**{q.name: read(q.formula) for q in about.states})
    (problem.maximize if about.sense > 0 else problem.minimize)(read(about.running), read(about.terminal))
    for (name, text), group in groupby(about.integrals, lambda q: (stem(q.name), q.formula)):
        rows = list(group)
        per = problem._number(1, "") if len(rows) > 1 else None
        problem._require(name if per else rows[0].name, "integral", read(text), [*map(_limits, rows)], per)
    for q in about.terminals:
        problem._require(q.name, "terminal", read(q.formula), [_limits(q)])
    for q in about.paths:
        if q.window:
            problem.path(q.name, read(q.formula), q.lower, q.upper, during=q.window)
        elif q.role is not Role.BOUNDS:
            problem._require(q.name, "path", read(q.formula), [_limits(q)], role=q.role, owner=q.owner)
    return problem


def _limits(q: Quantity) -> list[float | None]:
    return [q.lower, q.upper, None]
