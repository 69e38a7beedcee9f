"""Sums, products and powers of SymPy expressions that stay as their author wrote them.

SymPy's own operators sort the terms, multiply 0.3 (1 - x) out, and turn x/100 into 0.01 x. These only merge
like terms and like factors. A shared subexpression is visited once, however often it would be printed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp
from sympy import Basic, Expr, Symbol
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanFunction

ZERO, ONE = sp.S.Zero, sp.S.One
_EXACT_DIGITS = 11
"""A float of up to this many digits was typed, and is exact. A longer one was computed."""
_LARGEST_DENOMINATOR = 1000
"""Of a fraction that is recognised in a float, such as 1/365."""
_REMEMBERED = 2**16


def number(value: float) -> Expr:
    """Exact if it is a short decimal, or a simple fraction of 1 or of pi: floats would spoil cancellation."""
    if not math.isfinite(value):
        return sp.Float(value)
    short = f"{value:.{_EXACT_DIGITS}g}"
    if math.isclose(float(short), value, rel_tol=4e-16):
        return sp.Rational(short)
    for unit in (ONE, sp.pi):
        ratio = Fraction(value / float(unit)).limit_denominator(_LARGEST_DENOMINATOR)
        simple = abs(ratio.numerator) <= _LARGEST_DENOMINATOR
        if simple and math.isclose(ratio * float(unit), value, rel_tol=4e-16):
            return product(sp.Integer(ratio.numerator), unit, power(sp.Integer(ratio.denominator), -ONE))
    return sp.Float(value)


def is_decimal(value: Expr) -> bool:
    """Whether a number has a finite decimal expansion."""
    return bool(value.is_Rational) and pow(10, value.q.bit_length(), value.q) == 0


class Factors(NamedTuple):
    """A product as coefficient / divisor times the powers, which map each base to its exponent."""

    coefficient: Expr
    divisor: Expr
    powers: dict[Expr, Expr]

    @classmethod
    def of(cls, *parts: Expr) -> Factors:
        coefficient, divisor, powers = ONE, ONE, dict[Expr, Expr]()
        for factor in (factor for part in parts for factor in sp.Mul.make_args(part)):
            base, exponent = factor.args if factor.is_Pow else (factor, ONE)
            if factor.is_Number:
                coefficient = factor if coefficient is ONE else coefficient * factor
            elif base.is_Number and exponent == -1 and float(base) > 0:
                divisor *= base
            else:
                powers[base] = total(powers[base], exponent) if base in powers else exponent
        return cls(coefficient, divisor, powers)

    def joined(self) -> Expr:
        coefficient, divisor = self.coefficient, self.divisor
        if not coefficient:
            return ZERO
        if divisor is not ONE:
            ratio = coefficient / divisor
            if coefficient.is_Integer and divisor.is_Integer:
                coefficient, divisor = sp.Integer(ratio.p), sp.Integer(ratio.q)
            elif ratio.is_Integer or (abs(float(coefficient)) != 1 and (ratio.is_Float or is_decimal(ratio))):
                coefficient, divisor = ratio, ONE
        parts = [] if coefficient is ONE else [coefficient]
        parts += [_raised(base, exponent) for base, exponent in self.powers.items() if exponent is not ZERO]
        parts += [] if divisor is ONE else [_raised(divisor, -ONE)]
        return sp.Mul(*parts, evaluate=False)


def _raised(base: Expr, exponent: Expr) -> Expr:
    return base if exponent is ONE else sp.Pow(base, exponent, evaluate=False)


def product(*parts: Expr) -> Expr:
    return Factors.of(*parts).joined()


def negative(expr: Expr) -> Expr:
    return product(-ONE, expr)


def quotient(top: Expr, bottom: Expr) -> Expr:
    return product(top, power(bottom, -ONE))


def power(base: Expr, exponent: Expr) -> Expr:
    if exponent is ZERO or base is ONE:
        return ONE
    if base is ZERO and exponent.is_Number and exponent.is_positive:
        return ZERO
    if not exponent.is_Integer or base is ZERO:
        return _raised(base, exponent)
    coefficient, divisor, powers = Factors.of(base)
    top, bottom = (coefficient, divisor) if exponent > 0 else (divisor, coefficient)
    top, bottom = top ** abs(exponent), bottom ** abs(exponent)
    powers = {inner: product(exponent, own) for inner, own in powers.items()}
    return Factors(*((-top, -bottom) if float(bottom) < 0 else (top, bottom)), powers).joined()


def total(*parts: Expr) -> Expr:
    like: dict[frozenset[tuple[Expr, Expr]], list[Expr]] = {}
    for term in (term for part in parts if part is not ZERO for term in sp.Add.make_args(part)):
        like.setdefault(frozenset(Factors.of(term).powers.items()), []).append(term)
    merged = [term for terms in like.values() for term in sp.Add.make_args(_merged(terms))]
    return sp.Add(*(term for term in merged if term is not ZERO), evaluate=False)


def _merged(terms: list[Expr]) -> Expr:
    if len(terms) == 1:
        return terms[0]
    each = [Factors.of(term) for term in terms]
    divisor = each[0].divisor if len({f.divisor for f in each}) == 1 else ONE
    return Factors(sum(f.coefficient / f.divisor for f in each) * divisor, divisor, each[0].powers).joined()


def difference(left: Expr, right: Expr) -> Expr:
    """With the sign of each term of `right` changed."""
    return total(left, *map(negative, sp.Add.make_args(right)))


def is_negative(term: Expr) -> bool:
    """Whether it is written with a minus sign."""
    coefficient = Factors.of(term).coefficient
    return (coefficient.p if coefficient.is_Rational else float(coefficient)) < 0  # SymPy's own test is slow


def call(function: type[Basic], *arguments: Basic) -> Expr:
    if function is sp.exp and arguments[0] is ZERO:
        return ONE
    if issubclass(function, sp.Rel) and all(side.is_Number and side is not sp.nan for side in arguments):
        return function(*arguments)
    return function(*arguments, evaluate=False)


def cases(*branches: tuple[Expr, Basic]) -> Expr:
    """The value of the first branch whose condition holds.

    `Piecewise` itself would multiply out the branches of any other that stands in a condition.
    """
    branches = tuple(branch for branch in branches if branch[1] is not sp.false) or ((sp.nan, sp.true),)
    branches = branches[: next((i + 1 for i, branch in enumerate(branches) if branch[1] is sp.true), None)]
    if branches[-1][1] is sp.true and len({value for value, _ in branches}) == 1:
        return branches[0][0]
    return Basic.__new__(sp.Piecewise, *(Basic.__new__(ExprCondPair, *branch) for branch in branches))


def compared(relation: type[Basic], left: Expr, right: Expr) -> Basic:
    """With a number on the right: CasADi has no "greater than", and stores t > 3 as 3 < t."""
    found = call(relation, left, right)
    return found.reversed if left.is_Number and found.is_Relational else found


def indicator(condition: Basic) -> Expr:
    return cases((ONE, condition), (ZERO, sp.true))


def truth(expr: Expr) -> Basic:
    """The condition that a number stands for."""
    if isinstance(expr, sp.Piecewise) and expr == indicator(expr.args[0].cond):
        return expr.args[0].cond
    return call(sp.Ne, expr, ZERO)


def assembled(like: Basic, arguments: list[Basic]) -> Expr:
    """The operation of `like` on other arguments."""
    if like.is_Add or like.is_Mul or like.is_Pow:
        return (total if like.is_Add else product if like.is_Mul else power)(*arguments)
    if isinstance(like, ExprCondPair):
        return Basic.__new__(ExprCondPair, *arguments)
    if isinstance(like, sp.Piecewise):
        return cases(*(pair.args for pair in arguments))
    return like.func(*arguments) if isinstance(like, BooleanFunction) else call(like.func, *arguments)


def rebuilt(
    expr: Basic,
    change: Callable[[Basic], Basic | None],
    assemble: Callable[..., Basic] = assembled,
    memory: dict[Basic, Basic] | None = None,
) -> Expr:
    """With `change(node)` in place of each subexpression for which that is not None."""
    done = {} if memory is None else memory

    def visit(node: Basic) -> Basic:
        if node not in done:
            new = change(node)
            if new is None:
                new = assemble(node, [visit(part) for part in node.args]) if node.args else node
            done[node] = new
        return done[node]

    return visit(expr)


def replaced(expr: Basic, values: Mapping[Symbol, Expr]) -> Expr:
    return rebuilt(expr, lambda node: node if symbols_in(node).isdisjoint(values) else values.get(node))


def canonical(expr: Basic, memory: dict[Basic, Basic] | None = None) -> Expr:
    """In SymPy's own form, in which equal sums and products compare as equal."""

    def assemble(like: Basic, arguments: list[Basic]) -> Basic:
        if like.is_Pow and arguments[1].is_Rational and arguments[1].q > _LARGEST_DENOMINATOR:
            return arguments[0] ** sp.Float(arguments[1])  # SymPy would look for exact roots
        if like.is_Add or like.is_Mul or like.is_Pow or like.func is sp.exp:
            return like.func(*arguments)
        if like.is_Relational:
            arguments = [rebuilt(side, _unbranched, assemble) for side in arguments]
        return assembled(like, arguments)

    return rebuilt(expr, lambda node: None, assemble, memory)


def _unbranched(node: Basic) -> Any:
    """Branches as arithmetic. Within a condition, SymPy's `subs` and `lambdify` can take minutes over
    them."""
    if isinstance(node, sp.Piecewise):
        value = ZERO
        for own, condition in (pair.args for pair in reversed(node.args)):
            value += _unbranched(condition) * (rebuilt(own, _unbranched) - value)
        return value
    if isinstance(node, sp.Lt | sp.Gt):
        return call(sp.Max, ZERO, call(sp.sign, node.gts - node.lts))
    if isinstance(node, sp.Ne):
        return call(sp.sign, node.lhs - node.rhs) ** 2
    if isinstance(node, sp.And):
        return sp.Mul(*map(_unbranched, node.args))
    if isinstance(node, sp.Or):
        return 1 - sp.Mul(*(1 - _unbranched(part) for part in node.args))
    if node.is_Relational or isinstance(node, sp.Not):
        return 1 - _unbranched(node.negated if node.is_Relational else node.args[0])
    return sp.Integer(bool(node)) if node in (sp.true, sp.false) else None


def subexpressions(*formulas: Basic) -> Iterator[Basic]:
    """Each distinct one, after its parts."""
    seen: set[Basic] = set()
    stack = [(formula, False) for formula in reversed(formulas)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((part, False) for part in reversed(node.args))]


@lru_cache(_REMEMBERED)
def size(expr: Basic) -> int:
    """The symbols, numbers and functions that it takes to print, not counting signs."""
    if not expr.args:
        return int(expr is not sp.S.NegativeOne)
    return sum(map(size, expr.args)) + int(not (expr.is_Add or expr.is_Mul or expr.is_Pow))


@lru_cache(_REMEMBERED)
def symbols_in(expr: Basic) -> frozenset[Symbol]:
    return frozenset([expr]) if expr.is_Symbol else frozenset().union(*map(symbols_in, expr.args))


def shortest(forms: Iterable[Expr]) -> Expr:
    """The first of those that are equally short."""
    return min(forms, key=size)
