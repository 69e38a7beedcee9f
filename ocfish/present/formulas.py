"""CasADi's text for an expression, rewritten as a person would write it. It is parsed, never evaluated."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ocfish.names import stem as vector_of

_LOGIC, _COMPARISON, _SUM, _QUOTIENT, _PRODUCT, _POWER, _ATOM = range(7)
_OPERATORS = {
    # As written, how tightly it binds, and how tightly each operand must bind to go without brackets.
    "+": (" + ", _SUM, _SUM, _SUM),
    "-": (" - ", _SUM, _SUM, _QUOTIENT),
    "*": ("*", _PRODUCT, _PRODUCT, _PRODUCT),  # a/b*c is right, but is easily misread
    "/": ("/", _QUOTIENT, _PRODUCT, _POWER),
    "^": ("^", _POWER, _ATOM, _ATOM),
    **{sign: (f" {sign} ", _COMPARISON, _SUM, _SUM) for sign in ("<", "<=", "==", "!=")},
    "&&": (" and ", _LOGIC, _COMPARISON, _COMPARISON),
    "||": (" or ", _LOGIC, _COMPARISON, _COMPARISON),
}
_FUNCTIONS = {"fabs": "abs", "fmin": "min", "fmax": "max"}
_OPERATOR = re.compile(r"<=|==|!=|&&|\|\||[-+*/<?]")
_NUMBER = re.compile(r"-?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf\b)")
_WORD = re.compile(r"[^\W\d]\w*")
_SHARED = re.compile(r"@\d+")
_DEFINITION = re.compile(r"(@\d+)=(?!=)")
_INLINE = 40
"""A shared subexpression longer than this is written once, under a name."""


@dataclass(frozen=True)
class _Term:
    text: str
    binding: int = _ATOM
    case: tuple[str, str] | None = None
    """The condition and value of a term that is otherwise zero."""

    def within(self, binding: int, first: bool = True) -> str:
        bare = self.binding >= binding and (first or not self.text.startswith("-"))
        return self.text if bare else f"({self.text})"


class Formulas:
    """Tidies the formulas of one model, whose names may hold any character."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        odd = [n for n in self.names if n and not (_WORD.fullmatch(n) or _NUMBER.fullmatch(n))]
        self.odd = re.compile("|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)")

    def name(self, name: str) -> str:
        """In quotes if it could be taken for an expression."""
        return name if _WORD.fullmatch(vector_of(vector_of(name))) else f'"{name}"'

    def tidy(self, text: str) -> str:
        """With a further line for each long shared part. Text that is not understood comes back as it is."""
        try:
            return _Reader(text, self).whole()
        except (ValueError, KeyError, RecursionError):
            return text


class _Reader:
    """CasADi brackets every operation, so reading needs no rules of precedence."""

    def __init__(self, text: str, model: Formulas) -> None:
        self.text, self.model, self.at = text, model, 0
        self.shared: dict[str, _Term] = {}

    def whole(self) -> str:
        stem, named = "w", list[str]()
        while re.search(rf"\b{stem}\d", self.text) or any(
            re.match(rf"{stem}\d", n) for n in self.model.names
        ):
            stem += "w"
        while label := self.match(_DEFINITION):
            term = self.term()
            self.expect(", ")
            if len(term.text) > _INLINE:
                name = f"{stem}{len(named) + 1}"
                named.append(f"{'and' if named else 'where'} {name} = {term.text}")
                term = _Term(name)
            self.shared[label[:-1]] = term
        result = self.term()
        if self.at != len(self.text):
            raise ValueError
        return "\n".join([result.text, *named])

    def term(self) -> _Term:
        if name := self.match(self.model.odd):
            return self.applied(name) if self.take("(") else _Term(self.model.name(name))
        if digits := self.match(_NUMBER):
            return _Term(digits.rstrip("."), _PRODUCT if digits.startswith("-") else _ATOM)
        if name := self.match(_WORD):
            return self.applied(name) if self.take("(") else _Term(name)
        if label := self.match(_SHARED):
            return self.shared[label]
        self.expect("(")
        signed = self.model.odd.match(self.text, self.at) or _NUMBER.match(self.text, self.at)
        if not signed and self.take("-"):
            inner = self.term()
            result = _Term(f"-{inner.within(_QUOTIENT, False)}", max(min(inner.binding, _PRODUCT), _QUOTIENT))
        elif not signed and self.take("!"):
            result = _Term(f"not {self.term().within(_ATOM)}", _LOGIC)
        else:
            left, sign, right = self.term(), self.match(_OPERATOR), self.term()
            if sign == "?":
                self.expect(":0")
            result = _combined(left, sign, right)
        self.expect(")")
        return result

    def applied(self, name: str) -> _Term:
        """A function's value, or a delayed one."""
        if self.take("t-"):
            lag = self.term()
            self.expect(")")
            return _Term(f"{self.model.name(name)}(t - {lag.within(_QUOTIENT, False)})")
        given = [self.term()]
        while self.take(","):
            given.append(self.term())
        self.expect(")")
        if (name, len(given)) in (("sq", 1), ("pow", 2)):
            return _combined(given[0], "^", given[1] if name == "pow" else _Term("2"))
        return _Term(f"{_FUNCTIONS.get(name, name)}({', '.join(term.text for term in given)})")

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


def _combined(left: _Term, sign: str, right: _Term) -> _Term:
    if sign == "?":
        return _Term(f"if_else({left.text}, {right.text}, 0)", case=(left.text, right.text))
    if sign == "+" and left.case and right.case:  # CasADi writes a choice as the sum of its two cases
        condition, value = left.case
        if right.case[0] == f"not ({condition})" or (
            right.case[0] == f"not {condition}" and _WORD.fullmatch(condition)
        ):
            return _Term(f"if_else({condition}, {value}, {right.case[1]})")
    written, binding, first, second = _OPERATORS[sign]
    return _Term(left.within(first) + written + right.within(second, binding < _SUM), binding)
