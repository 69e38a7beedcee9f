"""Points at which to compare formulas: at every scale that the bounds allow, and on both sides of each
branch."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import combinations, pairwise
from typing import Any

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import call, difference, quotient, subexpressions, symbols_in
from ocfish.symbolic.hamiltonian import Hamiltonian
from ocfish.symbolic.values import Program

Values = dict[Symbol, Any]

_SPREAD = 0.1
"""Each parameter is varied by up to this share, and one that is 0 up to this value."""
_DECADES = (0.3, 1, 3, 9)
"""How far a draw strays from the usual size."""
_LONG_TIME = 100
"""Stands for an infinite horizon."""
_DRAWS = 24
"""Along a line, in search of a threshold."""
_BISECTIONS = 36
_LINES = 3
"""Searched for each threshold, in each of two rounds."""


def thresholds(*formulas: Basic, bumps: bool = False) -> list[Expr]:
    """Expressions that change sign, or value, where a formula changes branch or has a narrow bump."""
    found: list[Expr] = []
    for node in subexpressions(*formulas):
        if node.is_Relational or isinstance(node, sp.Min | sp.Max):
            found += [call(sp.sign, difference(*pair)) for pair in combinations(node.args, 2)]
        elif isinstance(node, sp.Abs | sp.sign | sp.Heaviside | sp.atan2):
            found.append(call(sp.sign, node.args[0]))
        elif isinstance(node, sp.floor | sp.ceiling):
            found.append(node)
        elif isinstance(node, sp.Mod):
            found.append(call(sp.floor, quotient(*node.args)))
        elif bumps and isinstance(node, sp.exp | sp.tanh | sp.erf):
            squared = (part.base for part in subexpressions(node) if part.is_Pow and part.exp.is_even)
            found += [call(sp.sign, base) for base in (*squared, *node.args[: node.func is not sp.exp])]
    return list(dict.fromkeys(found))


class Sampler:
    """Draws are seeded. `fixed` symbols keep their values."""

    def __init__(self, model: Hamiltonian, fixed: Mapping[Symbol, float] | None = None) -> None:
        self.model, self.fixed = model, dict(fixed or {})
        self.random = random.Random(0)
        self.limits = cache(self._limits)

    def _limits(self, symbol: Symbol) -> tuple[float, float, float]:
        """Its least and greatest value at the present values of the parameters, and its usual size."""
        model, values = self.model, self.model.problem._values
        symbol = model.notation.shifts.get(symbol, (symbol,))[0]
        if symbol == model.t:
            return 0, model.horizon - model.discrete, _LONG_TIME / 10
        if symbol in model.series:
            data = model.series[symbol].values
            return float(data.min()), float(data.max()), 1
        if (variable := model.declared.get(symbol.name)) is None:
            return -math.inf, math.inf, 1
        start = variable.start(values) if variable.initial else 0
        return *variable.bounds.at(values), abs(start) if abs(start) > 0 else 1

    def draw(self, symbol: Symbol) -> float:
        pick, model = self.random, self.model
        if symbol in self.fixed:
            return self.fixed[symbol]
        if symbol in model.values or symbol == model.rate:
            value = model.values.get(symbol, model.problem.discount)
            return value * (1 + pick.uniform(-_SPREAD, _SPREAD)) if value else pick.uniform(0, _SPREAD)
        lower, upper, usual = self.limits(symbol)
        decades = pick.choice(_DECADES)
        if lower == upper and symbol != model.t:  # a series that happens to be constant is still a series
            return lower + pick.uniform(0, _SPREAD) * (abs(lower) or 1)
        if math.isfinite(upper - lower):
            share = pick.random() * (1 if decades <= 1 else 10 ** -pick.uniform(0, decades))
            value = pick.choice([lower + share * (upper - lower), upper - share * (upper - lower)])
        else:
            gap = usual * 10 ** pick.uniform(-decades, decades)
            ends = [end for end in (lower + gap, upper - gap) if math.isfinite(end)]
            value = pick.choice(ends or [gap, -gap])
        return float(round(value)) if self._is_whole(symbol) else value

    def _is_whole(self, symbol: Symbol) -> bool:
        return self.model.discrete and symbol == self.model.t

    def scattered(self, count: int, *formulas: Basic) -> list[Values]:
        """Every fourth point has the parameters at their present values."""
        symbols = sorted(frozenset().union(*map(symbols_in, formulas)), key=sp.default_sort_key)
        points = [{symbol: self.draw(symbol) for symbol in symbols} for _ in range(count)]
        return [self.nominal(point) if i % 4 == 3 else point for i, point in enumerate(points)]

    def nominal(self, point: Values) -> Values:
        values = {self.model.rate: self.model.problem.discount, **self.model.values}
        return {symbol: values.get(symbol, value) for symbol, value in point.items()}

    def beside(self, tests: list[Expr], points: list[Values]) -> Iterator[Values]:
        """Points just on either side of each threshold. Later ones start from earlier ones, to reach
        corners."""
        near: list[Values] = []
        for test in [*tests, *reversed(tests)]:
            moving = sorted(symbols_in(test) - {*self.model.values, self.model.rate}, key=sp.default_sort_key)
            program = Program(test)
            for line in range(_LINES if moving else 0):
                start = self.random.choice(near if near and line % 2 else points)
                found = self.crossing(program, start, self.random.choice(moving))
                near += found
                yield from found

    def crossing(self, test: Program, start: Values, symbol: Symbol) -> list[Values]:
        """Two close points at which the test differs, on the line along which only one symbol moves."""

        def side(value: float) -> float | None:
            return test.quick({**start, symbol: value})

        lower, upper, _ = self.limits(symbol)
        ends = [end for end in (lower, upper) if math.isfinite(end) and symbol not in self.fixed]
        line = sorted({start[symbol], *ends, *(self.draw(symbol) for _ in range(_DRAWS))})
        sides = [(value, found) for value in line if (found := side(value)) is not None]
        changes = [(a, b) for a, b in pairwise(sides) if a[1] != b[1]]
        if not changes:
            return []
        (low, first), (high, _) = self.random.choice(changes)
        for _ in range(_BISECTIONS):
            middle = (low + high) // 2 if self._is_whole(symbol) else (low + high) / 2
            low, high = (middle, high) if side(middle) == first else (low, middle)
        gap = 0 if self._is_whole(symbol) else high - low  # bisection can end on the threshold itself
        values = [max(low - gap, lower), min(high + gap, upper), *[min(high + 1, upper)] * (not gap)]
        return [{**start, symbol: value} for value in values]

    def vanishes(self, expr: Expr) -> bool:
        """Whether it is 0 at each of a few points at which it is defined."""
        expr = self.model.notation.expanded(expr)
        found = [e for e in map(Program(expr), self.scattered(12, expr)) if e is not None]
        return bool(found) and all(abs(e.value) <= 10 * e.error for e in found)

    def is_finite(self, expr: Expr) -> bool:
        """Whether it is so at each of a few points."""
        found = map(Program(expr).quick, self.scattered(12, expr))
        return all(value is not None and math.isfinite(value) for value in found)

    def sign(self, expr: Expr, positive: frozenset[Expr] = frozenset()) -> int:
        """1 or -1 if interval arithmetic shows it, at the present values of the parameters, and else 0."""
        ranges: dict[Basic, tuple[float, float]] = {}
        for node in subexpressions(expr := self.model.notation.expanded(expr)):
            low, high = self._range(node, [ranges[part] for part in node.args])
            ranges[node] = (max(low, 0), high) if node in positive else (low, high)
        low, high = ranges[expr]
        return int(low >= 0) - int(high <= 0)

    def _range(self, node: Basic, parts: list[tuple[float, float]]) -> tuple[float, float]:
        symbols = symbols_in(node)
        if isinstance(node, Expr) and all(s in self.model.values or s == self.model.rate for s in symbols):
            value = Program(node).quick(self.nominal(dict.fromkeys(symbols)))
            return (-math.inf, math.inf) if value is None else (value, value)
        if node.is_Symbol:
            return self.limits(node)[:2]
        if node.is_Add:
            return sum(low for low, _ in parts), sum(high for _, high in parts)
        if node.is_Mul:
            corners = [1.0]
            for ends in parts:
                corners = [a and b and a * b for a in (min(corners), max(corners)) for b in ends]
            return min(corners), max(corners)
        if node.is_Pow and node.exp.is_odd and parts[0][0] < 0:
            return -math.inf, 0 if parts[0][1] <= 0 else math.inf
        if node.is_Pow or isinstance(node, sp.exp | sp.Abs):
            return 0, math.inf
        return (-1, 1) if isinstance(node, sp.sin | sp.cos | sp.tanh) else (-math.inf, math.inf)
