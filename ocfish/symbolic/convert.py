"""CasADi's expressions as SymPy's, with outputs and long shared parts kept under names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import casadi as ca
import sympy as sp
from sympy import Expr

from ocfish.errors import Unsupported
from ocfish.model.expressions import nodes
from ocfish.model.graph import column
from ocfish.symbolic.algebra import (
    ONE,
    ZERO,
    call,
    cases,
    compared,
    indicator,
    negative,
    number,
    power,
    product,
    quotient,
    size,
    total,
    truth,
)
from ocfish.symbolic.notation import Notation
from ocfish.symbolic.work import TooLarge

MOST_OPERATIONS = 15_000
"""More are not even begun, since they would exceed the limit of work."""
_LONGEST_SHARED = 9
"""A subexpression that is used twice gets a name if it is longer than this."""
_LONGEST_CONSTANT = 6
_LONGEST_ARGUMENT = 60
"""So does any argument of a function, which cannot be broken over lines."""
_TWO, _HALF = sp.Integer(2), sp.S.Half


def remainder(a: Expr, b: Expr, positive: bool = False) -> Expr:
    """C's fmod, which has the sign of a. SymPy's Mod has that of b."""
    b = abs(b) if b.is_Number else call(sp.Abs, b)
    return call(sp.Mod, a, b) if positive else product(call(sp.sign, a), call(sp.Mod, call(sp.Abs, a), b))


def _function(function: type[sp.Basic]) -> Callable[..., Expr]:
    return lambda *arguments: call(function, *arguments)


def _comparison(relation: type[sp.Basic]) -> Callable[..., Expr]:
    return lambda a, b: indicator(compared(relation, a, b))


_SAME_NAME = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfinv sign floor"
OPERATIONS: dict[str, Any] = {
    "ceil": _function(sp.ceiling),
    "fabs": _function(sp.Abs),
    "fmin": _function(sp.Min),
    "fmax": _function(sp.Max),
    "fmod": remainder,
    "remainder": lambda a, b: total(a, product(-ONE, b, call(sp.floor, total(quotient(a, b), _HALF)))),
    "copysign": lambda a, b: product(call(sp.Abs, a), cases((-ONE, call(sp.Lt, b, ZERO)), (ONE, sp.true))),
    "sqrt": lambda a: power(a, _HALF),
    "sq": lambda a: power(a, _TWO),
    "pow": power,
    "log1p": lambda a: call(sp.log, total(ONE, a)),
    "expm1": lambda a: total(call(sp.exp, a), -ONE),
    "hypot": lambda a, b: power(total(power(a, _TWO), power(b, _TWO)), _HALF),
}
"""By the names that CasADi gives its functions."""
OPERATIONS |= {name: _function(getattr(sp, name)) for name in _SAME_NAME.split()}
_BY_CODE: dict[int, Any] = {
    ca.OP_CONSTPOW: power,
    ca.OP_MUL: product,
    ca.OP_DIV: quotient,
    ca.OP_NEG: negative,
    ca.OP_TWICE: lambda a: product(_TWO, a),
    ca.OP_INV: lambda a: power(a, -ONE),
    ca.OP_LT: _comparison(sp.Lt),
    ca.OP_LE: _comparison(sp.Le),
    ca.OP_EQ: _comparison(sp.Eq),
    ca.OP_NE: _comparison(sp.Ne),
    ca.OP_NOT: lambda a: indicator(sp.Not(truth(a))),
    ca.OP_AND: lambda a, b: indicator(sp.And(truth(a), truth(b))),
    ca.OP_OR: lambda a, b: indicator(sp.Or(truth(a), truth(b))),
    ca.OP_IF_ELSE_ZERO: lambda a, b: cases((b, truth(a)), (ZERO, sp.true)),
}
_BY_CODE |= {getattr(ca, f"OP_{name.upper()}"): operation for name, operation in OPERATIONS.items()}
_SUMS = (ca.OP_ADD, ca.OP_SUB)
_ARITHMETIC = (*_SUMS, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE)


class Converter:
    """Converts the `expressions` of one model, given its symbols by their `element_hash`."""

    def __init__(
        self,
        notation: Notation,
        symbols: Mapping[int, Expr],
        expressions: Iterable[ca.SX],
        outputs: Mapping[str, ca.SX],
    ) -> None:
        self.notation, self._done = notation, dict(symbols)
        self._names = {expr.element_hash(): name for name, expr in reversed([*outputs.items()])}
        self._named: dict[Expr, Expr] = {}
        roots = [*expressions, *outputs.values()]
        if ca.n_nodes(column(roots)) > MOST_OPERATIONS:
            raise TooLarge
        self._uses = Counter(root.element_hash() for root in roots)
        for node in nodes(column(roots)):
            self._uses.update(node.dep(i).element_hash() for i in range(node.n_dep()))

    def know(self, symbol: ca.SX, value: Expr) -> None:
        self._done[symbol.element_hash()] = value

    def __call__(self, node: ca.SX | float) -> Expr:
        if not isinstance(node, ca.SX) or node.is_constant():
            return number(float(node))
        if (key := node.element_hash()) not in self._done:
            expr = self._sum(node) if node.op() in _SUMS else self._operation(node)
            if key in self._names:
                expr = self.notation.part(expr, self._names[key])
            elif self._uses[key] > 1 and size(expr) > _LONGEST_SHARED:
                expr = self._part(expr)
            self._done[key] = expr
        return self._done[key]

    def _part(self, expr: Expr) -> Expr:
        """A condition keeps its form, so that the two halves of an if_else can be matched."""
        if isinstance(expr, sp.Piecewise) and expr == indicator(truth(expr)):
            return expr
        if expr not in self._named:
            self._named[expr] = self.notation.part(expr)
        return self._named[expr]

    def _operation(self, node: ca.SX) -> Expr:
        if (code := node.op()) not in _BY_CODE:
            raise Unsupported(
                "The model calls a CasADi function that has no formula, such as an interpolant. Write it "
                "with elementary functions or np.interp, or as a series.",
                "calls of CasADi functions",
            )
        operands = self._with_constants_named([self(node.dep(i)) for i in range(node.n_dep())])
        if code not in _ARITHMETIC:
            operands = [self._part(part) if size(part) > _LONGEST_ARGUMENT else part for part in operands]
        if code == ca.OP_FMOD and operands[0] == self.notation.t:
            return remainder(operands[0], operands[1], positive=True)
        return _BY_CODE[code](*operands)

    def _sum(self, node: ca.SX) -> Expr:
        """A long sum is a chain of additions, which is followed without recursion."""
        signs, rest = list[bool](), list[ca.SX]()
        while not rest or self._continues(node):
            signs.append(node.op() == ca.OP_SUB)
            rest.append(node.dep(1))
            node = node.dep(0)
        terms = [self(node)]
        for minus, operand in zip(reversed(signs), reversed(rest), strict=True):
            terms[-1], term = self._with_constants_named([terms[-1], self(operand)])
            term = negative(term) if minus else term
            if self.notation.is_constant(terms[-1]) and self.notation.is_constant(term):
                terms[-1] = total(*_joined(terms[-1], term))
            else:
                terms[-1:] = _joined(terms[-1], term)
        return total(*terms)

    def _continues(self, node: ca.SX) -> bool:
        return node.op() in _SUMS and self._uses[node.element_hash()] == 1

    def _with_constants_named(self, operands: list[Expr]) -> list[Expr]:
        """A long expression of parameters gets a name where it meets a variable."""
        long = [size(part) > _LONGEST_CONSTANT and self.notation.is_constant(part) for part in operands]
        if not any(long) or all(map(self.notation.is_constant, operands)):
            return operands
        return [self._part(part) if named else part for part, named in zip(operands, long, strict=True)]


def _joined(first: Expr, second: Expr) -> list[Expr]:
    """CasADi writes if_else as the sum of its two cases."""
    if all(
        isinstance(term, sp.Piecewise) and term.args[1:] == ((ZERO, sp.true),) for term in (first, second)
    ):
        (value, condition), (other, opposite) = first.args[0].args, second.args[0].args
        if sp.Not(condition) == opposite:
            return [cases((value, condition), (other, sp.true))]
    return [first, second]
