"""The values of formulas: in floats, to search, and to 120 digits with a bound on the error, to compare."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import mpmath
import sympy as sp
from sympy import Basic, Symbol

from ocfish.symbolic.algebra import subexpressions

precise = mpmath.MPContext()
precise.dps = 120
ROUNDING = precise.mpf("1e-115")
_FLOAT_ERROR = 1e-14
"""The relative error of a constant that was computed in floats, by the user or in building the model."""
_LARGEST_ARGUMENT = 1e15
"""Of an exponential or a trigonometric function, whose cost grows with it."""
_SMOOTH = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf"
_RELATIONS = {
    sp.Lt: operator.lt,
    sp.Le: operator.le,
    sp.Gt: operator.gt,
    sp.Ge: operator.ge,
    sp.Eq: operator.eq,
    sp.Ne: operator.ne,
}


def _functions(library: Any, **own: Callable[..., Any]) -> dict[type[Basic], Callable[..., Any]]:
    return {
        **{getattr(sp, name): getattr(library, name) for name in _SMOOTH.split()},
        **{getattr(sp, name): function for name, function in own.items()},
        **_RELATIONS,
        sp.floor: library.floor,
        sp.ceiling: library.ceil,
        sp.Abs: abs,
        sp.Min: min,
        sp.Max: max,
        sp.Mod: operator.mod,
        sp.sign: lambda a: (a > 0) - (a < 0),
        sp.Heaviside: lambda a, at_zero: at_zero if a == 0 else int(a > 0),
        sp.And: lambda *truths: all(truths),
        sp.Or: lambda *truths: any(truths),
        sp.Not: operator.not_,
        sp.ITE: lambda truth, a, b: a if truth else b,
    }


_QUICK = _functions(
    math,
    Add=lambda *terms: sum(terms),
    Mul=lambda *factors: math.prod(factors),
    Pow=math.pow,
    erfinv=lambda a: float(mpmath.erfinv(a)),
)
_PRECISE = _functions(precise, Pow=precise.power, erfinv=precise.erfinv)
KNOWN = frozenset([*_QUICK, sp.Piecewise, sp.functions.elementary.piecewise.ExprCondPair])
"""The operations that have a value."""


class Estimate(NamedTuple):
    value: Any
    error: Any


Point = Mapping[Symbol, Any]
"""A float or an `Estimate` for each symbol."""


class Program:
    """A formula as a list of operations. Where it is not a real number, its value is None."""

    def __init__(self, formula: Basic) -> None:
        self.nodes = list(subexpressions(formula))
        place = {node: i for i, node in enumerate(self.nodes)}
        self._operands = [[place[part] for part in node.args] for node in self.nodes]
        self._symbols = [(i, node) for i, node in enumerate(self.nodes) if node.is_Symbol]
        self._constants = [None if node.args or node.is_Symbol else _constant(node) for node in self.nodes]
        self._floats = [None if c is None else float(c.value) for c in self._constants]

    def quick(self, point: Point) -> float | None:
        found = self._run(self._floats, point, _plain, _quick, _plain)
        return None if found is None or math.isnan(found) else found

    def __call__(self, point: Point) -> Estimate | None:
        return self._run(self._constants, point, _estimate, _bounded, operator.attrgetter("value"))

    def _run(
        self,
        constants: list[Any],
        point: Point,
        read: Callable[[Any], Any],
        operate: Callable[[Any, list[Any]], Any],
        holds: Callable[[Any], Any],
    ) -> Any:
        values = list(constants)
        for i, symbol in self._symbols:
            values[i] = read(point[symbol])
        for i, operands in enumerate(self._operands):
            if not operands:
                continue
            kind, given = type(self.nodes[i]), [values[j] for j in operands]
            if kind is sp.Piecewise:
                taken = next((pair for pair in given if pair[1] is None or holds(pair[1])), (None, None))
                values[i] = None if taken[1] is None else taken[0]
            elif kind not in _QUICK:  # a branch with its condition
                values[i] = given
            elif not any(value is None for value in given):
                try:
                    values[i] = operate(kind, given)
                except (ArithmeticError, ValueError, TypeError):
                    values[i] = None
        return values[-1]


def _plain(value: Any) -> float:
    return float(value.value if isinstance(value, Estimate) else value)


def _estimate(value: Any) -> Estimate:
    return value if isinstance(value, Estimate) else Estimate(precise.mpf(value), 0)


def _quick(kind: type[Basic], given: list[float]) -> float:
    return _QUICK[kind](*given)


def _constant(node: Basic) -> Estimate | None:
    if node.is_Boolean:
        return Estimate(bool(node), 0)
    if node.is_Rational:
        value = precise.mpf(node.p) / node.q
        return Estimate(value, 0 if node.q.bit_count() == 1 else abs(value) * ROUNDING)
    if not node.is_extended_real:
        return None
    value = precise.mpf(float(node) if node.is_Number else node.evalf(precise.dps)._mpf_)
    return Estimate(
        value, 0 if node.is_infinite else abs(value) * (_FLOAT_ERROR if node.is_Float else ROUNDING)
    )


def _bounded(kind: type[Basic], given: list[Estimate]) -> Estimate | None:
    """The value, and to first order what the errors of the operands do to it."""
    values = [operand.value for operand in given]
    if kind is sp.Add:
        value, error = precise.fsum(values), precise.fsum(operand.error for operand in given)
    elif kind is sp.Mul:
        value, error = given[0]
        for other, its_error in given[1:]:
            error = abs(value) * its_error + (abs(other) + its_error) * error if error or its_error else 0
            value *= other
    else:
        costly = values[1:] if kind is sp.Pow else values if kind.__name__ in _SMOOTH.split() else []
        if kind not in (sp.log, sp.atan, sp.atan2) and any(abs(v) > _LARGEST_ARGUMENT for v in costly):
            return None
        value, error = _PRECISE[kind](*values), 0
        for i, (own, its_error) in enumerate(given):
            if its_error:
                moved = _PRECISE[kind](*values[:i], own + its_error, *values[i + 1 :])
                error += abs(moved - value)
        if isinstance(value, bool):
            return Estimate(value, 0)
        value = precise.mpf(value)  # a complex number raises
    return None if precise.isnan(value) else Estimate(value, error + abs(value) * ROUNDING)
