"""The symbols of one model, the parts of its formulas that have names, and derivatives through those."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import count

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    call,
    canonical,
    cases,
    compared,
    difference,
    indicator,
    is_negative,
    negative,
    power,
    product,
    quotient,
    rebuilt,
    replaced,
    size,
    symbols_in,
    total,
)
from ocfish.symbolic.printing import Kind, Label, Text
from ocfish.symbolic.tidy import gathered, one_power, signed

_LONGEST_SLOPE = 24
"""The derivative of a named part gets a name of its own if it is longer."""


class Notation:
    """Every symbol is real. None is declared positive, since SymPy would then delete max(x, 0)."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)
        self.symbols: dict[str, Symbol] = {}
        """Those that a formula can hold once its parts are written out."""
        self.labels: dict[Symbol, Label] = {}
        self.parts: dict[Symbol, Expr] = {}
        """The definition of each output, and of each long subexpression."""
        self.shifts: dict[Symbol, tuple[Symbol, Expr]] = {}
        """For x(t - tau), the pair x and -tau."""
        self.constants: set[Symbol] = set()
        self._reach: dict[Symbol, frozenset[Symbol]] = {}
        self._slopes: dict[tuple[Basic, Symbol], Expr] = {}
        self._shifted: dict[tuple[Symbol, Expr], Symbol] = {}
        self._expanded: dict[bool, dict[Basic, Basic]] = {False: {}, True: {}}
        self._numbers = count(1)
        self.t = self.declare("t", Kind.TIME)

    def unused(self, *names: str) -> str:
        """The first of these names that is free, or else the last with underscores."""
        name = next((name for name in names if name not in self.taken), names[-1])
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def declare(self, name: str, kind: Kind, label: Label | None = None, constant: bool = False) -> Symbol:
        symbol = self.symbols[name] = Symbol(name, real=True)
        self.labels[symbol] = label or Label(name, kind)
        if constant or kind is Kind.PARAMETER:
            self.constants.add(symbol)
        return symbol

    def multiplier(self, letter: str, owner: str, constant: bool = False) -> Symbol:
        name = self.unused(f"{letter}_{owner}")
        return self.declare(name, Kind.MULTIPLIER, Label(name, Kind.MULTIPLIER, letter), constant)

    def shown(self, label: Label) -> Symbol:
        """A symbol that is only printed."""
        symbol = sp.Dummy(real=True)
        self.labels[symbol] = label
        return symbol

    def part(self, definition: Expr, name: str = "", label: Label | None = None) -> Symbol:
        """A symbol that stands for the definition: an output of this name, or else w1, w2 and so on."""
        while not name and not label:
            candidate = f"w{next(self._numbers)}"
            name = "" if {candidate, f"w[{candidate[1:]}]", f"w_{candidate[1:]}"} & self.taken else candidate
        constant = self.is_constant(definition)
        symbol = self.shown(label or Label(name, Kind.PARAMETER if constant else Kind.STATE))
        self.parts[symbol], self._reach[symbol] = definition, self.reach(definition)
        if constant:
            self.constants.add(symbol)
        return symbol

    def reach(self, expr: Basic) -> frozenset[Symbol]:
        """The symbols in an expression, and those in its parts."""
        own = symbols_in(expr)
        return own.union(*(self._reach[symbol] for symbol in own if symbol in self._reach))

    def variables(self, expr: Basic) -> frozenset[Symbol]:
        return frozenset(s for s in self.reach(expr) if s not in self.constants and s not in self.parts)

    def is_constant(self, expr: Basic) -> bool:
        return symbols_in(expr) <= self.constants

    def expanded(self, expr: Basic, keep_constants: bool = False) -> Expr:
        """With each named part written out."""

        def change(node: Basic) -> Basic | None:
            if symbols_in(node).isdisjoint(self.parts) or (keep_constants and self.is_constant(node)):
                return node
            return self.expanded(self.parts[node], keep_constants) if node in self.parts else None

        return rebuilt(expr, change, memory=self._expanded[keep_constants])

    def shifted(self, symbol: Symbol, offset: Expr, name: str = "") -> Symbol:
        """The symbol for the value at t + offset."""
        symbol, earlier = self.shifts.get(symbol, (symbol, ZERO))
        offset = sp.expand(canonical(total(earlier, offset)))
        if offset == 0:
            return symbol
        if (symbol, offset) not in self._shifted:
            label = self.labels[symbol]
            terms = sorted(sp.Add.make_args(offset), key=lambda term: (is_negative(term), term.is_Number))
            time = total(self.t, *terms, *sp.Add.make_args(label.at or self.t)[1:])
            name = name or self.unused(f"{symbol.name}({Text(self.labels)(time).replace(' ', '')})")
            new = self._shifted[symbol, offset] = self.declare(name, label.kind, replace(label, at=time))
            self.shifts[new] = symbol, offset
        return self._shifted[symbol, offset]

    def later(self, expr: Expr, lag: Expr) -> Expr:
        """The whole expression at t + lag."""
        expr = self.expanded(expr, keep_constants=True)
        expr = rebuilt(expr, {call(sp.Lt, self.t, lag): sp.false}.get)  # the history of a delayed output
        moving = sorted(self.variables(expr) - {self.t}, key=str)
        return replaced(expr, {self.t: total(self.t, lag), **{s: self.shifted(s, lag) for s in moving}})

    def slope(self, expr: Expr, by: Symbol) -> Expr:
        """The partial derivative, away from any kink or jump."""
        own = symbols_in(expr)
        if by not in own and not any(by in self._reach.get(symbol, ()) for symbol in own):
            return ZERO
        if (expr, by) not in self._slopes:
            self._slopes[expr, by] = self._slope(expr, by)
        return self._slopes[expr, by]

    def _slope(self, expr: Expr, by: Symbol) -> Expr:
        if expr == by:
            return ONE
        if expr in self.parts:
            found = self.slope(self.parts[expr], by)
            label = Label("", Kind.STATE, derivative=(expr, by))
            return found if size(found) <= _LONGEST_SLOPE else self.part(found, label=label)
        if isinstance(expr, sp.Piecewise):
            return _choice(*((self.slope(value, by), condition) for value, condition in expr.args))
        slopes = [self.slope(part, by) for part in expr.args]
        if expr.is_Add:
            return total(*slopes)
        if expr.is_Mul:
            fixed = [factor for factor, slope in zip(expr.args, slopes, strict=True) if slope is ZERO]
            pairs = [pair for pair in zip(expr.args, slopes, strict=True) if pair[1] is not ZERO]
            terms = [product(*(pair[i == j] for j, pair in enumerate(pairs))) for i in range(len(pairs))]
            return product(*fixed, signed(terms[0]) if len(terms) == 1 else gathered(*map(one_power, terms)))
        if isinstance(expr, sp.Min | sp.Max):
            i, j = (1, 0) if slopes[0] is ZERO else (0, 1)
            taken = compared(sp.Lt if isinstance(expr, sp.Min) else sp.Gt, expr.args[i], expr.args[j])
            return _choice((slopes[i], taken), (slopes[j], sp.true))
        chain = [product(_partial(expr, i), signed(s)) for i, s in enumerate(slopes) if s is not ZERO]
        return total(*chain)


def _choice(*branches: tuple[Expr, Basic]) -> Expr:
    """A slope that is constant on one branch, and 0 on the other, is a multiple of an indicator."""
    value, condition = branches[0]
    if branches[1:] == ((ZERO, sp.true),) and not symbols_in(value):
        return product(value, indicator(condition))
    return cases(*branches)


def _partial(expr: Expr, i: int) -> Expr:
    """The derivative of a power or a function in its argument number i."""
    if expr.is_Pow:
        base, exponent = expr.args
        if i:
            return product(expr, call(sp.log, base))
        return product(exponent, power(base, difference(exponent, ONE)))
    if isinstance(expr, sp.sign | sp.floor | sp.ceiling):
        return ZERO
    if isinstance(expr, sp.Mod):
        return negative(call(sp.floor, quotient(*expr.args))) if i else ONE
    if isinstance(expr, sp.exp):
        return expr
    places = [sp.Dummy(real=True) for _ in expr.args]
    rule = expr.func(*places).diff(places[i])
    return rebuilt(rule, dict(zip(places, expr.args, strict=True)).get)
