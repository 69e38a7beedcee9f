"""A user's formula, from text or from SymPy. Text is read by the grammar below, and is never run.

    either  = both ("or" both)*            both    = test ("and" test)*
    test    = sum (("<" | "<=" | ...) sum)*        sum     = product (("+" | "-") product)*
    product = signed (("*" | "/") signed)*         signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | name | name "(" either ("," either)* ")" | "(" either ")"

`sympy.sympify` would run it as Python, and would read E, I, N and S as its own.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from numbers import Real

import sympy as sp
from sympy import Basic, Expr

from ocfish.errors import ModelError, unknown_name
from ocfish.symbolic import algebra
from ocfish.symbolic.algebra import ONE, ZERO, call, cases, indicator, negative, product, total, truth
from ocfish.symbolic.convert import OPERATIONS
from ocfish.symbolic.typeset import GREEK
from ocfish.symbolic.values import KNOWN

_LONGEST = 100_000
"""Characters."""
_LARGEST_NUMBER = 2000
"""In bits, and as an exponent. 9^9^9 would take hours."""
_SHOWN = 30
"""Characters on each side of a mistake."""
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[^\W\d²³](?:(?![²³])\w)*(?:\[[0-9]+\])*")
_LIBRARY = re.compile(r"(?:np|numpy|ca|casadi|math|sp|sympy)\.(?=\w)")
_QUOTED = re.compile(r'"(.+?)"|`(.+?)`')
_RELATIONS = {
    "<=": sp.Le,
    ">=": sp.Ge,
    "==": sp.Eq,
    "!=": sp.Ne,
    "<": sp.Lt,
    ">": sp.Gt,
    "≤": sp.Le,
    "≥": sp.Ge,
}
_CONSTANTS = {"pi": sp.pi, "π": sp.pi, "inf": sp.oo, "oo": sp.oo, "undefined": sp.nan, "True": ONE}


def _extreme(function: type[Basic]) -> Callable[..., Expr]:
    return lambda first, second, *rest: call(function, first, second, *rest)


def _choice(condition: Expr, value: Expr, otherwise: Expr) -> Expr:
    return cases((value, truth(condition)), (otherwise, sp.true))


_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **OPERATIONS,
    **dict.fromkeys(["min", "Min", "minimum"], _extreme(sp.Min)),
    **dict.fromkeys(["max", "Max", "maximum"], _extreme(sp.Max)),
    **dict.fromkeys(["abs", "Abs"], OPERATIONS["fabs"]),
    **dict.fromkeys(["mod", "Mod"], lambda a, b: call(sp.Mod, a, b)),
    **dict.fromkeys(["if_else", "where"], _choice),
    "ln": OPERATIONS["log"],
    "ceiling": OPERATIONS["ceil"],
    "clip": lambda value, lower, upper: call(sp.Min, upper, call(sp.Max, lower, value)),
    "not": lambda a: indicator(sp.Not(truth(a))),
}


class Vocabulary:
    """The names that a formula may use. `at(value, time)` gives a variable at another time."""

    def __init__(self, names: Mapping[str, Callable[[], Expr]], at: Callable[[Expr, Expr], Expr]) -> None:
        self.names, self.at = names, at
        self._read: dict[str, dict[Basic, Basic]] = {}
        """By entry. The formulas of a large model share most of their parts."""
        odd = [name for name in names if not _WORD.fullmatch(name) and not _NUMBER.fullmatch(name)]
        odd = [name for name in odd if re.search(r"[^\w\s*/^+(),.<>=-]|\w \w", name)]
        self.odd = re.compile("|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)")

    def find(self, name: str, entry: str = "") -> Expr | None:
        """λ_x is lambda_x. In the formula for an `entry` of a vector, another vector stands for the same
        entry."""
        spelled = name.translate({ord(letter): word for word, letter in GREEK.items()})
        for known in (name, spelled, name + entry, spelled + entry):
            if known in self.names:
                return self.names[known]()
        return _CONSTANTS.get(name)

    def read(self, formula: object, what: str, entry: str = "") -> Expr:
        try:
            if isinstance(formula, str):
                return _Reader(formula, what, self, entry).whole()
            if isinstance(formula, Expr):
                memory = self._read.setdefault(entry, {})
                return algebra.rebuilt(formula, lambda node: self._own(node, what, entry), memory=memory)
        except RecursionError:
            raise ModelError(f"{what} is nested too deeply.") from None
        if isinstance(formula, Real) and not isinstance(formula, bool):
            return algebra.number(float(formula))
        raise ModelError(f"{what} must be text or a SymPy expression, not {type(formula).__name__}.")

    def _own(self, node: Basic, what: str, entry: str) -> Basic | None:
        """Symbols are matched by name, whatever their assumptions."""
        applied = isinstance(node, sp.core.function.AppliedUndef) and len(node.args) == 1
        if node.is_Symbol or applied:
            if (found := self.find(node.name, entry)) is None:
                raise ModelError(f"{what}: {unknown_name('name', node.name, self.names)}")
            return self.at(found, self.read(node.args[0], what, entry)) if applied else found
        if node.args and type(node) not in KNOWN:
            raise ModelError(f"{what} holds {type(node).__name__}, which cannot be evaluated.")
        return algebra.number(float(node)) if node.is_Float else None


class _Reader:
    def __init__(self, text: str, what: str, vocabulary: Vocabulary, entry: str) -> None:
        if len(text) > _LONGEST:
            raise ModelError(f"{what} has {len(text):,} characters; the limit is {_LONGEST:,}.")
        self.text, self.what, self.vocabulary, self.entry = text, what, vocabulary, entry
        self.at = 0

    def mistake(self, sentence: str, at: int | None = None) -> ModelError:
        at = self.at if at is None else at
        first = max(at - _SHOWN, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : at + _SHOWN])
        return ModelError(
            f"{self.what}, at character {at + 1}: {sentence}\n  {shown}\n  {' ' * (at - first)}^"
        )

    def whole(self) -> Expr:
        expr = self.either()
        self.expect("")
        return expr

    def take(self, *signs: str) -> str:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        found = next((sign for sign in signs if self.text.startswith(sign, self.at)), "")
        if found.isalpha() and self.text[self.at + len(found) :][:1].isalnum():
            return ""
        self.at += len(found)
        return found

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.at)
        self.at = found.end() if found else self.at
        return found

    def expect(self, sign: str) -> None:
        """The end of the text, if the sign is empty."""
        if self.take(sign) or (not sign and self.at == len(self.text)):
            return
        following = self.text[self.at : self.at + 1]
        if following.isalnum() or following == "(":
            raise self.mistake("An operator is missing. Write a product with *.")
        if following == "=":
            raise self.mistake("Give only the right-hand side of the equation.")
        raise self.mistake(f"Expected {sign!r}." if sign else f"Unexpected {following!r}.")

    def either(self) -> Expr:
        expr = self.both()
        while self.take("or", "|"):
            expr = indicator(sp.Or(truth(expr), truth(self.both())))
        return expr

    def both(self) -> Expr:
        expr = self.test()
        while self.take("and", "&"):
            expr = indicator(sp.And(truth(expr), truth(self.test())))
        return expr

    def test(self) -> Expr:
        sides, tests = [self.sum()], []
        while sign := self.take(*_RELATIONS):
            sides.append(self.sum())
            tests.append(call(_RELATIONS[sign], *sides[-2:]))
        return indicator(sp.And(*tests)) if tests else sides[0]

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.take("+", "-", "\N{MINUS SIGN}"):
            terms.append(self.product() if sign == "+" else negative(self.product()))
        return total(*terms)

    def product(self) -> Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/", "·", "\N{MULTIPLICATION SIGN}"):
            factors.append(self.raised(self.signed(), -ONE) if sign == "/" else self.signed())
        return product(*factors)

    def signed(self) -> Expr:
        if sign := self.take("+", "-", "\N{MINUS SIGN}"):
            return self.signed() if sign == "+" else negative(self.signed())
        base = self.atom()
        if sign := self.take("**", "^", "²", "³"):
            return self.raised(base, sp.Integer(" ²³".index(sign) + 1) if sign in "²³" else self.signed())
        return base

    def raised(self, base: Expr, exponent: Expr) -> Expr:
        numbers = [part for part in algebra.subexpressions(base) if part.is_Rational]
        bits = max((max(abs(part.p), part.q).bit_length() for part in numbers), default=1)
        if exponent.is_Rational and abs(exponent) > 1 and abs(exponent) * bits > _LARGEST_NUMBER:
            raise self.mistake("This power is too large.", self.at - 1)
        if base is ZERO and algebra.is_negative(exponent):
            raise self.mistake("This divides by zero.", self.at - 1)
        return algebra.power(base, exponent)

    def atom(self) -> Expr:
        if self.take("("):
            expr = self.either()
            self.expect(")")
            return expr
        start = self.at
        if found := self.match(_QUOTED) or self.match(self.vocabulary.odd):
            return self.named(found[found.lastindex or 0], start)
        if found := self.match(_NUMBER):
            if not math.isfinite(value := float(found[0])):
                raise self.mistake("This number is too large.", start)
            return algebra.number(value)
        self.match(_LIBRARY)
        if found := self.match(_WORD):
            return self.named(found[0], start)
        raise self.mistake("Expected a number, a name or a bracket.")

    def named(self, name: str, start: int) -> Expr:
        value = self.vocabulary.find(name, self.entry)
        applied = bool(self.take("("))
        if applied and name == "Piecewise":
            return self.piecewise()
        if applied and name in _FUNCTIONS:
            arguments = self.arguments()
            try:
                return self.raised(*arguments) if name == "pow" else _FUNCTIONS[name](*arguments)
            except (TypeError, ValueError):
                raise self.mistake(f"{name} does not take these {len(arguments)} arguments.", start) from None
        if value is None:
            known = [*self.vocabulary.names, *_FUNCTIONS] if applied else self.vocabulary.names
            raise self.mistake(str(unknown_name("function" if applied else "name", name, known)), start)
        if not applied:
            return value
        time = self.either()
        self.expect(")")
        try:
            return self.vocabulary.at(value, time)
        except ModelError as error:
            raise self.mistake(str(error), start) from None

    def arguments(self) -> list[Expr]:
        found = [self.either()]
        while self.take(","):
            found.append(self.either())
        self.expect(")")
        return found

    def piecewise(self) -> Expr:
        """As SymPy prints it."""
        branches: list[tuple[Expr, Basic]] = []
        while not branches or self.take(","):
            self.expect("(")
            value = self.either()
            self.expect(",")
            condition = self.either()
            self.expect(")")
            branches.append((value, sp.true if condition is ONE else truth(condition)))
        self.expect(")")
        return cases(*branches)
