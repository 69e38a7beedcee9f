"""A formula as text. `Text` decides the order of factors and the brackets for LaTeX and MathML too.

SymPy's own printers reorder terms, read `crabs` as |cr|, and let % and & through.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import (
    ONE,
    Factors,
    call,
    is_decimal,
    is_negative,
    negative,
    power,
    product,
    size,
    symbols_in,
)

BREAK = "\0"
"""Marks where a line may be broken."""
LOGIC, RELATION, SUM, PRODUCT, POWER, ATOM = range(6)
"""How tightly each kind of expression binds."""
integral, summation, limit = sp.Function("integral"), sp.Function("sum"), sp.Function("limit")
"""Only for print. The first two take a term and the two ends of time, and the last a term."""
_PLAIN = re.compile(r"[^\W\d]\w*(\[\d+\])*")
_FUNCTIONS = {"Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod", "ceiling": "ceil"}
_COMPUTED_DIGITS = 6
_TYPED_DIGITS = 11
_UNBROKEN = 48
"""Brackets that hold up to this many characters stay on one line."""


class Kind(IntEnum):
    """In the order in which they stand in a product."""

    PARAMETER = auto()
    TIME = auto()
    MULTIPLIER = auto()
    CONTROL = auto()
    STATE = auto()


@dataclass(frozen=True)
class Label:
    """How a symbol is shown."""

    name: str
    kind: Kind = Kind.PARAMETER
    letter: str = ""
    """In mathematics: the letter that carries the rest of a name such as lambda_x, or that replaces it."""
    at: Expr | None = None
    """The time, if it is shown."""
    derivative: tuple[Symbol, Symbol] | None = None
    starred: bool = False


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quoted(name: str) -> str:
    """In quotes if it could be taken for an expression."""
    return name if _PLAIN.fullmatch(name) else f'"{printable(name)}"'


class Text:
    """Plain text, which `check` can read back. A subclass changes the methods from `symbol` on."""

    def __init__(self, labels: Mapping[Symbol, Label]) -> None:
        self.labels = labels

    def __call__(self, expr: Basic) -> str:
        return self.within(expr).replace(BREAK, "")

    def within(self, expr: Basic, binding: int = LOGIC) -> str:
        """With its breaks, and in brackets unless it binds this tightly."""
        text, own = self._written(expr)
        return text if own >= binding else self.brackets(text)

    def _written(self, expr: Basic) -> tuple[str, int]:
        if expr.is_Symbol:
            label = self.labels.get(expr) or Label(expr.name)
            return self.symbol(label), PRODUCT if label.derivative else ATOM
        if expr.is_Add:
            return self._sum(expr), SUM
        if expr.is_Relational:
            return self.operator(expr.rel_op).join(self.within(side, SUM) for side in expr.args), RELATION
        if isinstance(expr, sp.And | sp.Or):
            word = BREAK + self.operator(type(expr).__name__.lower())
            return word.join(self.within(part, RELATION) for part in expr.args), LOGIC
        if isinstance(expr, sp.Not):
            return self.function("not", expr.args)
        if isinstance(expr, sp.Piecewise):
            return self.cases([pair.args for pair in expr.args])
        if expr.is_Mul or expr.is_Pow or expr.is_Number:
            return self._product(expr)
        if not expr.args:
            return self.symbol(Label("e" if expr is sp.E else str(expr))), ATOM
        name = type(expr).__name__
        arguments = sorted(expr.args, key=_length) if isinstance(expr, sp.Min | sp.Max) else expr.args
        return self.function(_FUNCTIONS.get(name, name), arguments)

    def _sum(self, expr: Expr) -> str:
        parts = [self.within(expr.args[0], SUM)]
        for term in expr.args[1:]:
            sign, term = ("-", negative(term)) if is_negative(term) else ("+", term)
            parts.append(self.operator(sign) + self.within(term, PRODUCT))
        return BREAK.join(parts)

    def _product(self, expr: Expr) -> tuple[str, int]:
        if is_negative(expr):
            return self.minus(self.within(negative(expr), PRODUCT)), SUM
        coefficient, divisor, powers = Factors.of(expr)
        if coefficient.is_Rational and not is_decimal(coefficient) and coefficient.p * coefficient.q < 1e6:
            coefficient, divisor = sp.Integer(coefficient.p), divisor * coefficient.q
        above, below = [coefficient] * (coefficient != 1), [divisor] * (divisor != 1)
        for base, exponent in sorted(powers.items(), key=lambda pair: self._place(pair[0])):
            if isinstance(base, sp.exp) and exponent.is_Integer and is_negative(base.args[0]):
                above.append(call(sp.exp, product(exponent, base.args[0])))
            elif exponent.is_Integer and exponent < 0:
                below.append(power(base, -exponent))
            elif exponent == -sp.S.Half:
                below.append(power(base, sp.S.Half))
            else:
                above.append(power(base, exponent))
        if below:
            return self.fraction(above or [ONE], below), PRODUCT
        return self._factor(above[0] if above else ONE) if len(above) < 2 else (self.factors(above), PRODUCT)

    def _place(self, base: Expr) -> tuple[int, int]:
        """A discount factor, then symbols by their kind, then functions and brackets."""
        kinds = [self.labels[s].kind for s in symbols_in(base) if s in self.labels]
        if base.is_Symbol or not kinds:
            return 0, max(kinds, default=0)
        if isinstance(base, sp.exp) and max(kinds) <= Kind.TIME and size(base) < 5:
            return 0, -1
        return 1, isinstance(base, sp.Piecewise)

    def _factor(self, expr: Expr) -> tuple[str, int]:
        if expr.is_Number:
            typed = (
                expr.is_Rational
                and abs(expr) < 1e300
                and sp.Rational(f"{float(expr):.{_TYPED_DIGITS}g}") == expr
            )
            digits = _TYPED_DIGITS if typed else _COMPUTED_DIGITS
            return self.number(_digits(float(expr), digits))
        if not expr.is_Pow:
            return self._written(expr)
        base, exponent = expr.args
        return (
            self.function("sqrt", [base]) if exponent is sp.S.Half else (self.raised(base, exponent), POWER)
        )

    def factors(self, parts: Sequence[Expr], alone: int = PRODUCT) -> str:
        """A product, in brackets unless it binds as tightly as `alone`."""
        if len(parts) == 1:
            return self.within(parts[0], alone)
        text = self.times([self.within(part, PRODUCT) for part in parts])
        return text if alone <= PRODUCT else self.brackets(text)

    def symbol(self, label: Label) -> str:
        if label.derivative:
            top, bottom = (self(symbol) for symbol in label.derivative)
            return "/".join(
                f"d{name}" if len(name) < 4 and name.isalnum() else f"d({name})" for name in (top, bottom)
            )
        time = "" if label.at is None else f"({self(label.at)})"
        return quoted(label.name) + "*" * label.starred + time

    def number(self, digits: str) -> tuple[str, int]:
        return digits, ATOM

    def operator(self, sign: str) -> str:
        return f" {sign} "

    def minus(self, text: str) -> str:
        return f"-{text}"

    def times(self, texts: Sequence[str]) -> str:
        long = sum(map(len, texts)) > 2 * _UNBROKEN and BREAK not in "".join(texts)
        return (BREAK * long + "*").join(texts)

    def brackets(self, text: str) -> str:
        return f"({text if len(text) > _UNBROKEN else text.replace(BREAK, '')})"

    def fraction(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        top, bottom = self.factors(above), self.factors(below, POWER)
        return f"{top}{BREAK * (len(top + bottom) > 1.5 * _UNBROKEN)}/{bottom}"

    def raised(self, base: Expr, exponent: Expr) -> str:
        return f"{self.within(base, ATOM)}^{self.within(exponent, ATOM)}"

    def function(self, name: str, arguments: Sequence[Basic]) -> tuple[str, int]:
        texts = [self.within(argument) for argument in arguments]
        if name in ("integral", "sum"):
            return f"{name}({texts[0]}, t from {texts[1]} to {texts[2]})", ATOM
        if name == "limit":
            return f"limit({texts[0]}, t to inf)", ATOM
        return f"{name}({f',{BREAK} '.join(texts)})", ATOM

    def cases(self, branches: Sequence[tuple[Expr, Basic]]) -> tuple[str, int]:
        (value, condition), rest = branches[0], branches[1:]
        if condition is sp.true:
            return self._written(value)
        if value is ONE and rest == [(0, sp.true)]:
            return self.brackets(self.within(condition)), ATOM
        texts = [self.within(condition), self.within(value), self.cases(rest)[0] if rest else "undefined"]
        return f"if_else({f',{BREAK} '.join(texts)})", ATOM


def _length(expr: Basic) -> tuple[int, bool]:
    return size(expr), not expr.is_Number


def _digits(value: float, digits: int) -> str:
    """Such as 0.25, 355000, 1.8e-6 and 1e6."""
    if 1e-4 <= value < 1e6 or value == 0:
        return f"{value:.{digits}g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}" if exponent else mantissa
