"""Shorter forms of a sum, as an author would look for them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection
from itertools import product as combinations

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    Factors,
    assembled,
    canonical,
    difference,
    is_negative,
    negative,
    power,
    product,
    rebuilt,
    shortest,
    size,
    symbols_in,
    total,
)

_MOST_TERMS = 24
"""A product is not multiplied out into more, in the hope that some cancel."""


def signed(expr: Expr) -> Expr:
    """A sum with a positive term first, or else with its minus sign outside."""
    if not expr.is_Add or not is_negative(expr.args[0]):
        return expr
    if all(map(is_negative, expr.args)):
        return negative(difference(ZERO, expr))
    first = next(term for term in expr.args if not is_negative(term))
    return total(first, *(term for term in expr.args if term is not first))


def multiplied_out(expr: Expr) -> Expr:
    """Without brackets, except in powers, in functions, and where there would be many terms."""
    if expr.is_Add:
        return total(*map(multiplied_out, expr.args))
    if not expr.is_Mul:
        return expr
    sums = [sp.Add.make_args(multiplied_out(factor)) for factor in expr.args]
    if math.prod(map(len, sums)) > _MOST_TERMS:
        return expr
    return total(*(product(*choice) for choice in combinations(*sums)))


def one_power(term: Expr) -> Expr:
    """(x/K)^(b - 1) x/K as (x/K)^b."""
    for base in [base for base in Factors.of(term).powers if base.is_Mul]:
        whole = Factors.of(term, power(base, -ONE))
        whole.powers[base] = total(whole.powers[base], ONE)
        term = shortest([term, whole.joined()])
    return term


def gathered(*parts: Expr) -> Expr:
    """Their sum with its common factors outside, if that is no longer."""
    plain = total(*parts)
    if not plain.is_Add:
        return plain
    terms = [Factors.of(term) for term in plain.args]
    common = [power(base, lowest) for base in terms[0].powers if (lowest := _lowest(base, terms)) is not None]
    if len({abs(term.coefficient) for term in terms}) == 1:
        common.append(abs(terms[0].coefficient))
    if len({term.divisor for term in terms}) == 1:
        common.append(power(terms[0].divisor, -ONE))
    outside = product(*common)
    inside = total(*(product(term, power(outside, -ONE)) for term in plain.args))
    return shortest([product(outside, signed(shortest([multiplied_out(inside), inside]))), plain])


def _lowest(base: Expr, terms: list[Factors]) -> Expr | None:
    """The lowest power of the base, if every term has one and they can be compared."""
    if any(base not in term.powers for term in terms):
        return None
    first = terms[0].powers[base]
    gaps = [canonical(difference(term.powers[base], first)) for term in terms]
    return terms[gaps.index(min(gaps))].powers[base] if all(gap.is_Number for gap in gaps) else None


def collected(expr: Expr, varies: Callable[[Expr], bool], gather: Callable[..., Expr] = gathered) -> Expr:
    """A sum in which the terms that have the same varying factors are gathered."""
    groups: dict[frozenset[tuple[Expr, Expr]], list[Expr]] = {}
    for term in sp.Add.make_args(expr):
        key = frozenset(pair for pair in Factors.of(term).powers.items() if varies(power(*pair)))
        groups.setdefault(key, []).append(term)
    return total(*(gather(*terms) if key else total(*terms) for key, terms in groups.items()))


def factored(expr: Expr, variables: Collection[Symbol]) -> Expr:
    """Over one denominator and in factors, each arranged by powers of the variables. It can take very
    long."""
    hidden: dict[Basic, Symbol] = {}

    def hide(node: Basic) -> Basic | None:
        """Polynomial algebra sees a function, or a fractional power, as one more symbol."""
        if node.is_Float:
            return sp.Rational(str(node))
        if not node.args or node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
            return None
        if not node.is_Pow:
            return hidden.setdefault(canonical(node), sp.Dummy())
        whole = canonical(node.exp).as_coeff_Add()[0] // 1
        rest = power(node.base, total(node.exp, -whole))
        return product(hidden.setdefault(canonical(rest), sp.Dummy()), power(rebuilt(node.base, hide), whole))

    found = sp.factor(sp.together(canonical(rebuilt(expr, hide))))
    shown = {symbol: rebuilt(node, lambda part: None) for node, symbol in hidden.items()}
    coefficient, divisor, powers = Factors.of(rebuilt(found, shown.get, _alphabetical))
    parts = [power(_arranged(base, variables), exponent) for base, exponent in powers.items()]
    whole = Factors.of(coefficient, power(divisor, -ONE), *parts)
    ratio = whole.coefficient / whole.divisor
    if ratio.is_Rational and max(abs(ratio.p), ratio.q) < 10:
        return absorbed(Factors(sp.Integer(ratio.p), sp.Integer(ratio.q), whole.powers).joined())
    return absorbed(Factors(ratio, ONE, whole.powers).joined())


def _alphabetical(like: Basic, arguments: list[Basic]) -> Basic:
    """Small letters first, as in p q K."""
    if like.is_Mul:
        arguments = sorted(arguments, key=lambda part: getattr(part, "name", "").swapcase())
    return assembled(like, arguments)


def absorbed(expr: Expr) -> Expr:
    """-r (x - K) as r (K - x)."""
    whole = Factors.of(expr)
    sums = [base for base, exponent in whole.powers.items() if base.is_Add and exponent.is_odd]
    base = next((base for base in sums if any(map(is_negative, base.args))), None)
    if base is None or whole.coefficient > 0:
        return expr
    powers = {signed(difference(ZERO, own)) if own == base else own: e for own, e in whole.powers.items()}
    return Factors(-whole.coefficient, whole.divisor, powers).joined()


def _nested(expr: Expr) -> Expr:
    """A sum in which the terms that share its commonest factor are gathered, and so on for the others."""
    terms = sp.Add.make_args(expr)
    counts = Counter(base for term in terms for base in Factors.of(term).powers)
    if len(terms) < 3 or not counts or counts.most_common(1)[0][1] < 2:
        return expr
    base = counts.most_common(1)[0][0]
    sharing = [term for term in terms if base in Factors.of(term).powers]
    rest = total(*(term for term in terms if term not in sharing))
    return signed(total(gathered(*sharing), _nested(rest)))


def _arranged(expr: Expr, variables: Collection[Symbol]) -> Expr:
    """A polynomial by falling powers. Long whole numbers, which come from decimals, are scaled back."""
    if not expr.is_Add:
        return expr

    def varies(part: Expr) -> bool:
        return not symbols_in(part).isdisjoint(variables)

    def order(term: Expr) -> tuple[float, bool, int]:
        powers = [e for base, e in Factors.of(term).powers.items() if varies(base)]
        return -sum(float(e) if e.is_Number else 1 for e in powers), is_negative(term), size(term)

    def nested(part: Expr) -> Expr | None:
        return _nested(part) if part.is_Add else None

    terms = sorted(expr.args, key=order)
    digits = min(len(str(abs(int(Factors.of(term).coefficient)))) for term in terms)
    scale = sp.Integer(10) ** (digits - 1 if digits > 3 else 0)
    scaled = total(*(product(1 / scale, term) for term in terms))
    by_powers = collected(scaled, varies, lambda *terms: rebuilt(gathered(*terms), nested))
    return product(scale, signed(shortest([by_powers, scaled])))
