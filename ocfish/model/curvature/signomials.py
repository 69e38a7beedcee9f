"""Signomials: sums of terms c * b1**e1 * b2**e2 * ..., with real exponents and numbered bases.

Like terms are collected, so what cancels is gone before interval arithmetic can overestimate it.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable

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
