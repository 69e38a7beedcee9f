"""What goes on a page: the formulas that are short enough to read, and the parts that they name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import (
    replaced,
    size,
    subexpressions,
)
from ocfish.symbolic.derivation import Derivation
from ocfish.symbolic.page import Equation, Sentences, say
from ocfish.symbolic.printing import Kind, Label
from ocfish.symbolic.work import SECOND, TooLarge

Items = Iterator[Equation | Sentences]

LONGEST = 400
"""Symbols and numbers in one printed formula."""
_MOST_ENTRIES = 12
"""Of states, of controls and of constraints."""
_MOST_DEFINITIONS = 40
_ALL_WORK = 3 * SECOND
"""No formula is begun after this much."""


class Excerpt:
    def __init__(self, derivation: Derivation) -> None:
        self.derivation, self.model, self.notation = derivation, derivation.model, derivation.model.notation
        self.defined: list[Symbol] = []
        self.last = derivation.work.spent + _ALL_WORK
        self.t, self.H, self.T = self.model.t, self._free("H", "Hamiltonian"), self._free("T", "t_f", "t_end")

    def _free(self, *names: str) -> Symbol:
        """A symbol with the first of these names that the model does not use."""
        free = (name for name in names if name not in self.notation.taken)
        return self.notation.shown(Label(next(free, f"{names[0]}_")))

    def kept(self, expr: Basic) -> Expr:
        """The formula, with its parts listed for definition. It raises `TooLarge` if it cannot be read."""
        if size(expr) > LONGEST:
            raise TooLarge
        for node in subexpressions(expr):
            label = self.notation.labels.get(node)
            named = (node, *(label.derivative or () if label else ()))
            self.defined += [
                part for part in named if part in self.notation.parts and part not in self.defined
            ]
        return expr

    def definitions(self) -> Items:
        """Each may add further ones to the list."""
        left = []
        for i, part in enumerate(self.defined):
            if i < _MOST_DEFINITIONS and size(definition := self.notation.parts[part]) <= LONGEST:
                yield Equation(part, self.kept(definition))
            else:
                left.append(part)
        if left:
            listed = [word for part in left[:3] for word in (", ", part)][1:]
            more = f" and {len(left) - 3:,} more" * (len(left) > 3)
            yield say("The model is too large to print the definition of ", *listed, f"{more}.")

    def each(self, kind: str, names: Iterable[str], write: Callable[[str], Items]) -> Items:
        """What can be read, and one sentence on the rest."""
        names, left = list(names), []
        for i, name in enumerate(names):
            try:
                if i >= _MOST_ENTRIES or self.derivation.work.spent > self.last:
                    raise TooLarge
                yield from self.derivation.work.within(3 * SECOND, partial(list, write(name)))
            except TooLarge:
                left.append(name)
        if left:
            listed = ", ".join(left[:3]) + (f" and {len(left) - 3:,} more" if len(left) > 3 else "")
            yield say(f"The model is too large to print this for the {kind}{'s' * (len(left) > 1)} {listed}.")

    def at(self, symbol: Symbol, time: Expr) -> Symbol:
        return self.notation.shown(replace(self.notation.labels[symbol], at=time))

    def slope(self, top: Symbol, bottom: Symbol) -> Symbol:
        return self.notation.shown(Label("", Kind.STATE, derivative=(top, bottom)))

    def final(self, expr: Expr) -> Expr:
        """With each variable at the final time."""
        moving = [
            s for s in self.kept(expr).atoms(Symbol) if s != self.t and not self.notation.is_constant(s)
        ]
        return replaced(expr, {self.t: self.T, **{symbol: self.at(symbol, self.T) for symbol in moving}})
