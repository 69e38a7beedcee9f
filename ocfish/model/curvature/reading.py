"""Read CasADi expressions as signomials, which equal them wherever they are defined and within limits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.model.curvature.algebra import (
    Algebra,
    Signomial,
    difference,
    number,
    product,
    raised,
    scaled,
    total,
)
from ocfish.model.intervals import Interval, enclose
from ocfish.model.tape import Instruction, Tape

SMOOTH = frozenset((ca.OP_EXP, ca.OP_TANH, ca.OP_SIN, ca.OP_COS, ca.OP_SINH, ca.OP_COSH, ca.OP_ATAN))
"""Functions that are smooth on the whole line, and stay as they are."""
_POWERS = {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}
_ARITHMETIC = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV, ca.OP_POW, ca.OP_CONSTPOW)
_PASSES_NAN = frozenset((*_ARITHMETIC, *_POWERS, *SMOOTH, ca.OP_LOG, ca.OP_LOG1P, ca.OP_EXPM1, ca.OP_FABS))
"""The others may give a number for an operand that is none, as fmin and a branch that is not taken do."""
_OPAQUE = ca.OP_CALL
"""The operation of a base of which nothing is known."""


class Box(NamedTuple):
    """Where expressions are read. Each end is a number, or an array with an entry for each range of time."""

    symbols: Sequence[Interval]
    variables: int
    """How many of the symbols, from the first, are variables. The others are known."""
    limits: Sequence[Interval] = ()
    """Those that the first expressions must keep to."""


class SignomialForms:
    """The signomial of each expression, as `rows`, in the bases of one `algebra`."""

    def __init__(self, expressions: Tape, box: Box) -> None:
        self.algebra, self._box, self._instructions = Algebra(), box, expressions.instructions
        self._forms: dict[int, Signomial] = {}
        self._known: dict[int, Interval] = {}
        self._undefined: set[int] = set()
        """The instructions that may not be numbers somewhere in the domain."""
        self._required = self._numbers(expressions.results)
        limits = defaultdict(list)
        for index, ends in zip(expressions.results, box.limits, strict=False):
            limits[index].append(ends)
        for index, instruction in enumerate(self._instructions):
            self._read(index, instruction)
            for ends in limits.get(index, ()):
                self.algebra.confine(self._form(index), ends)
        self.rows = [self._form(index) for index in expressions.results]

    def _numbers(self, results: list[int]) -> set[int]:
        """The instructions that must be numbers if the results are to be. Their domains limit the model's."""
        found = set(results)
        for index in reversed(range(len(self._instructions))):
            if index in found and self._instructions[index].op in _PASSES_NAN:
                found.update(self._instructions[index].operands)
        return found

    def _read(self, index: int, instruction: Instruction) -> None:
        op, operands, value = instruction
        if op == ca.OP_INPUT:
            limits = self._box.symbols[int(value)]
            if value < self._box.variables and np.any(limits.lower < limits.upper):
                self._forms[index] = self.algebra.variable(limits)
            else:
                self._known[index] = limits
        elif op == ca.OP_CONST:
            self._known[index] = Interval(value, value)
        elif all(i in self._known for i in operands):
            self._known[index] = enclose(op, *(self._known[i] for i in operands))
        else:
            if self._undefined.intersection(operands):
                self._undefined.add(index)
            self._forms[index] = self._operation(index, op, *map(self._form, operands))
        if index in self._known and np.any(self._known[index].undefined):
            self._undefined.add(index)

    def _form(self, index: int) -> Signomial:
        if index not in self._forms:
            self._forms[index] = self.algebra.known(self._known[index])
        return self._forms[index]

    def _operation(self, index: int, op: int, a: Signomial, *others: Signomial) -> Signomial:
        algebra, b = self.algebra, others[0] if others else {}
        match op:
            case ca.OP_ADD:
                return total([a, b])
            case ca.OP_SUB:
                return difference(a, b)
            case ca.OP_NEG | ca.OP_TWICE:
                return scaled(a, -1 if op == ca.OP_NEG else 2)
            case ca.OP_MUL:
                return self._times(a, b)
            case ca.OP_DIV:
                return self._times(a, self._power(index, b, -1.0))
            case ca.OP_SQ | ca.OP_SQRT | ca.OP_INV:
                return self._power(index, a, _POWERS[op])
            case ca.OP_POW | ca.OP_CONSTPOW if set(b) <= {()}:
                return self._power(index, a, b.get((), 0.0))
            case ca.OP_POW | ca.OP_CONSTPOW if np.all(algebra.ranges.of(a).lower >= 0):
                return algebra.applied(ca.OP_EXP, algebra.grouped(self._times(b, self._log(index, a))))
            case ca.OP_HYPOT:
                return self._power(index, total(self._power(index, f, 2.0) for f in (a, b)), 0.5)
            case ca.OP_LOG | ca.OP_LOG1P:
                return self._log(index, a if op == ca.OP_LOG else total([a, number(1)]))
            case ca.OP_EXPM1:
                return difference(algebra.applied(ca.OP_EXP, algebra.grouped(a)), number(1))
            case ca.OP_IF_ELSE_ZERO if (
                test := self._known.get(self._instructions[index].operands[0])
            ) is not None:
                return product(algebra.known(enclose(op, test, Interval(1.0, 1.0))), b)
            case ca.OP_FMIN | ca.OP_FMAX | ca.OP_FABS if index not in self._undefined:
                return self._kink(op, a, b)
        if op in SMOOTH:
            return algebra.applied(op, algebra.grouped(a))
        self._undefined.add(index)
        return algebra.applied(_OPAQUE, number(index + 1), a, *others)

    def _times(self, a: Signomial, b: Signomial) -> Signomial:
        """A known factor multiplies each term. Otherwise the sums stay whole, as s does in s * (1 - s)."""
        if any(len(f) < 2 and not self.algebra.variables(f) for f in (a, b)):
            return product(a, b)
        return product(self.algebra.grouped(a), self.algebra.grouped(b))

    def _power(self, index: int, a: Signomial, exponent: float) -> Signomial:
        whole = exponent.is_integer()
        term = self.algebra.as_term(a) if whole else self.algebra.as_positive(a, index in self._required)
        if exponent < 0 or not whole:
            values = self.algebra.ranges.of(term)
            if np.any(enclose(ca.OP_POW, values, Interval(exponent, exponent)).undefined):
                self._undefined.add(index)
        return raised(term, exponent)

    def _log(self, index: int, a: Signomial) -> Signomial:
        term = self.algebra.as_positive(a, index in self._required)
        if np.any(self.algebra.ranges.of(term).lower <= 0):
            self._undefined.add(index)
        if not self.algebra.variables(term):
            return self.algebra.known(enclose(ca.OP_LOG, self.algebra.ranges.of(term)))
        return self.algebra.applied(ca.OP_LOG, term)

    def _kink(self, op: int, a: Signomial, b: Signomial) -> Signomial:
        """A kink outside the domain is one of its sides. On the boundary it is not: its slope differs."""
        b = scaled(a, -1) if op == ca.OP_FABS else b
        gap = self.algebra.ranges.of(self.algebra.grouped(difference(a, b)))
        if np.all(gap.lower > 0) or np.all(gap.upper < 0):
            return a if np.all(gap.lower > 0) != (op == ca.OP_FMIN) else b
        return self.algebra.applied(op, *map(self.algebra.grouped, [a] if op == ca.OP_FABS else [a, b]))
