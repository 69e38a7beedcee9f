"""Signomials, their bases, the ranges that they take, and the domain that limits them.

A signomial is a sum of terms c * b1**e1 * b2**e2 * ..., with real exponents and numbered bases. Like terms
are collected, so what cancels is gone before interval arithmetic can overestimate it.

A base is a variable, a known quantity, a sum, or a function of signomials. Known quantities, such as time and
the multipliers, have a range on each of many intervals of time, so the ends of any range may be arrays.
"""

from __future__ import annotations

import math
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce

import casadi as ca
import numpy as np

from ocfish.model.intervals import Interval, enclose

Monomial = tuple[tuple[int, float], ...]
"""Pairs of a base and its exponent, in the order of the bases."""
Signomial = dict[Monomial, float]
"""The coefficient of each monomial. None is 0, so the empty signomial is the function 0."""

ROUNDING = 1e-12
"""Two coefficients cancel if their sum is below this share of either."""
_EXPONENT_STEPS = 2.0**44
"""Exponents are multiples of its inverse, so that they add without rounding."""
_MOST_TERMS = 20_000
"""In one product. This bounds the work on a deeply nested expression."""

SUM = ca.OP_ASSIGN
"""The operation of a base that only stands for its one operand."""
EVERYTHING = Interval(-np.inf, np.inf)


class Unwieldy(ArithmeticError):
    """A signomial has too many terms, or a coefficient that floating point cannot hold."""


def number(value: float) -> Signomial:
    return {(): _held(value)} if value else {}


def single(base: int, exponent: float = 1.0) -> Signomial:
    return {((base, exponent),): 1.0}


def bases_of(f: Signomial) -> set[int]:
    return {base for monomial in f for base, _ in monomial}


def total(parts: Iterable[Signomial]) -> Signomial:
    found: Signomial = {}
    for part in parts:
        if not found:
            found = dict(part)
            continue
        for monomial, coefficient in part.items():
            summed = found.pop(monomial, 0.0) + coefficient
            if abs(summed) > ROUNDING * abs(coefficient):
                found[monomial] = _held(summed)
    return found


def scaled(f: Signomial, factor: float) -> Signomial:
    return {monomial: _held(factor * coefficient) for monomial, coefficient in f.items()} if factor else {}


def difference(f: Signomial, g: Signomial) -> Signomial:
    return total([f, scaled(g, -1)])


def product(f: Signomial, g: Signomial) -> Signomial:
    if len(f) * len(g) > _MOST_TERMS:
        raise Unwieldy
    return total({_merged(m, n): _held(c * d)} for m, c in f.items() for n, d in g.items())


def raised(term: Signomial, exponent: float) -> Signomial:
    """A power of a single term. Unless the exponent is whole, no factor may be negative."""
    ((monomial, coefficient),) = term.items()
    powers = ((base, round(own * exponent * _EXPONENT_STEPS) / _EXPONENT_STEPS) for base, own in monomial)
    return {_merged((), tuple(powers)): _held(coefficient**exponent)}


def substituted(f: Signomial, base: int, content: Signomial) -> Signomial:
    """With `content` in place of each positive whole power of a base."""
    parts, powers = [], [number(1)]
    for monomial, coefficient in f.items():
        exponent = dict(monomial).get(base, 0.0)
        count = int(exponent) if exponent > 0 and exponent.is_integer() else 0
        while len(powers) <= count:
            powers.append(product(powers[-1], content))
        parts.append(product({_merged(monomial, ((base, -float(count)),)): coefficient}, powers[count]))
    return total(parts)


def least_powers(f: Signomial) -> Monomial:
    """The greatest common factor of the terms: each base with its least exponent."""
    terms = [dict(monomial) for monomial in f]
    return _merged((), tuple((base, min(term.get(base, 0.0) for term in terms)) for base in bases_of(f)))


def _merged(first: Monomial, second: Monomial) -> Monomial:
    """Their product. An exponent that is whole but for rounding, as 0.3 + 0.7 may be, is made whole."""
    exponents = dict(first)
    for base, exponent in second:
        summed = exponents.pop(base, 0.0) + exponent
        if summed := float(round(summed)) if abs(summed - round(summed)) < ROUNDING else summed:
            exponents[base] = summed
    return tuple(sorted(exponents.items()))


def _held(coefficient: float) -> float:
    """A coefficient that underflowed would take its term with it."""
    if not sys.float_info.min < abs(coefficient) < math.inf:
        raise Unwieldy
    return coefficient


@dataclass(eq=False)
class Base:
    op: int
    operands: tuple[Signomial, ...]
    variables: frozenset[int]
    """Those on which it depends. A known quantity has none."""
    affine: bool
    limits: Interval = EVERYTHING
    """The range of a variable or a known quantity. For any other base, what the domain adds to its range."""


class Algebra:
    """Numbers each base after those that it is made of, and gives equal bases the same number."""

    def __init__(self) -> None:
        self.bases: list[Base] = []
        self.ranges = Ranges(self)
        self._numbers: dict[Hashable, int] = {}

    def variable(self, limits: Interval) -> Signomial:
        self.bases.append(Base(ca.OP_INPUT, (), frozenset([len(self.bases)]), True, limits))
        return single(len(self.bases) - 1)

    def known(self, limits: Interval) -> Signomial:
        """A number if it is the same at all times."""
        if (value := float(np.min(limits.lower))) == np.max(limits.upper) and np.isfinite(value):
            return number(value)
        self.bases.append(Base(ca.OP_CONST, (), frozenset(), True, limits))
        return single(len(self.bases) - 1)

    def applied(self, op: int, *operands: Signomial, apart: bool = False) -> Signomial:
        """A function of signomials. One that is kept `apart` never shares its number with the model's own."""
        key = op, apart, *(frozenset((m, f"{c:.13e}") for m, c in f.items()) for f in operands)
        if key not in self._numbers:
            self._numbers[key] = len(self.bases)
            variables = frozenset().union(*map(self.variables, operands))
            self.bases.append(Base(op, operands, variables, op == SUM and self.is_affine(operands[0])))
        return single(self._numbers[key])

    def variables(self, f: Signomial) -> frozenset[int]:
        return frozenset().union(*(self.bases[base].variables for base in bases_of(f)))

    def unknown_bases(self, f: Signomial) -> set[int]:
        return {base for base in bases_of(f) if self.bases[base].variables}

    def collected(self, f: Signomial) -> dict[Monomial, Signomial]:
        """The known coefficient of each monomial in the other bases."""
        found: dict[Monomial, Signomial] = defaultdict(dict)
        for monomial, coefficient in f.items():
            unknown = tuple(pair for pair in monomial if self.bases[pair[0]].variables)
            found[unknown][tuple(pair for pair in monomial if pair not in unknown)] = coefficient
        return dict(found)

    def is_affine(self, f: Signomial) -> bool:
        return all(
            not m or (len(m) == 1 and m[0][1] == 1 and self.bases[m[0][0]].affine) for m in self.collected(f)
        )

    def grouped(self, f: Signomial) -> Signomial:
        """As a + b * s with a and b known, so that x - h and 1 + 2 * (x - h) are functions of the same s."""
        constant = self.collected(f).get((), {})
        rest = {monomial: c for monomial, c in f.items() if monomial not in constant}
        if len(rest) < 2:
            return f
        knowns = {tuple(pair for pair in m if not self.bases[pair[0]].variables) for m in rest}
        factor = {knowns.pop() if len(knowns) == 1 else (): rest[min(rest)]}
        return constant | product(factor, self.applied(SUM, product(rest, raised(factor, -1))))

    def as_term(self, f: Signomial) -> Signomial:
        """As a single term, which has powers."""
        if len(f := self.grouped(f)) == 1:
            return f
        size = abs(f[min(f)]) if f else 1.0
        return scaled(self.applied(SUM, scaled(f, 1 / size)), size)

    def as_positive(self, f: Signomial, required: bool) -> Signomial:
        """As a single term, of which no factor is negative where f is not. That may be `required` of f."""
        ((monomial, coefficient),) = (term := self.as_term(f)).items()
        signed = [pair for pair in monomial if not np.all(self.ranges.of_base(pair[0]).lower >= 0)]
        if not signed and coefficient > 0:
            return term
        others = {tuple(pair for pair in monomial if pair not in signed): abs(coefficient)}
        # The sign of one odd power is that of the term, unless another factor can be 0.
        if len(signed) == 1 and signed[0][1] % 2 == 1 and np.all(self.ranges.of(others).lower > 0):
            ((base, exponent),) = signed
            inner = scaled(single(base), np.sign(coefficient))
            # A function never bears the limit itself, or the proof that its domain is convex could use it.
            if coefficient < 0 or self.bases[base].op not in (SUM, ca.OP_INPUT, ca.OP_CONST):
                inner = self.applied(SUM, inner)
        else:
            inner, exponent, others = self.applied(SUM, term), 1.0, number(1)
        if required:
            self._limit(bases_of(inner).pop(), Interval(0.0, np.inf))
        elif not np.all(self.ranges.of(inner).lower >= 0):
            return self.applied(SUM, term)
        return product(others, raised(inner, exponent))

    def confine(self, f: Signomial, limits: Interval) -> None:
        """Note that f keeps within these limits. That is of use if it is affine, so the set stays convex."""
        parts = self.collected(self.grouped(f))
        constant = self.ranges.of(parts.pop((), {}))
        if len(parts) == 1 and self.is_affine(f):
            ((monomial, slope),) = parts.items()
            solved = enclose(ca.OP_DIV, enclose(ca.OP_SUB, limits, constant), self.ranges.of(slope))
            if not np.any(self.ranges.of(slope).holds(0)):
                self._limit(monomial[0][0], solved)

    def _limit(self, index: int, limits: Interval) -> None:
        base, known = self.bases[index], self.ranges.of_base(index)
        if np.any(limits.lower > known.lower) or np.any(limits.upper < known.upper):
            base.limits, self.ranges = _overlap(base.limits, limits), Ranges(self)
            if base.op == SUM and len(self.unknown_bases(base.operands[0])) == 1:
                self.confine(base.operands[0], limits)


class Ranges:
    """Enclosures of signomials over the domain, or over the parts of it where some bases are `narrowed`."""

    def __init__(self, algebra: Algebra, narrowed: Mapping[int, Interval] | None = None) -> None:
        self._algebra, self._bases = algebra, dict(narrowed or {})
        self._monomials: dict[Monomial, Interval] = {(): Interval(1.0, 1.0)}

    def of(self, f: Signomial) -> Interval:
        terms = (
            enclose(ca.OP_MUL, self._of_terms(known), self.of_monomial(monomial))
            for monomial, known in self._algebra.collected(f).items()
        )
        return reduce(partial(enclose, ca.OP_ADD), terms) if f else Interval(0.0, 0.0)

    def of_base(self, index: int) -> Interval:
        if index not in self._bases:
            base = self._algebra.bases[index]
            own = enclose(base.op, *map(self.of, base.operands)) if base.operands else base.limits
            self._bases[index] = _overlap(own, base.limits)
        return self._bases[index]

    def of_monomial(self, monomial: Monomial) -> Interval:
        if monomial not in self._monomials:
            factors = (
                self.of_base(base) if e == 1 else enclose(ca.OP_POW, self.of_base(base), Interval(e, e))
                for base, e in monomial
            )
            self._monomials[monomial] = reduce(partial(enclose, ca.OP_MUL), factors)
        return self._monomials[monomial]

    def _of_terms(self, f: Signomial) -> Interval:
        lower = upper = 0.0
        for monomial, coefficient in f.items():
            low, high = self.of_monomial(monomial)[:2][:: 1 if coefficient > 0 else -1]
            lower, upper = lower + coefficient * low, upper + coefficient * high
        return Interval(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))


def _overlap(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lower, b.lower), np.minimum(a.upper, b.upper))
