"""Check what the user passes as a number or an expression, and walk over the graphs of expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocfish.errors import ModelError

Expression: TypeAlias = ca.SX | float
Symbols = Mapping[int, tuple[str, str]]
"""The kind and name of each symbol of a problem, by its `element_hash`."""
_PRINTABLE = 3000
_LONGEST_SHOWN = 160
"""Characters of a formula in a message."""
TRUTH_VALUED = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
_ROUNDINGS = (ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)
NONSMOOTH = frozenset((*TRUTH_VALUED, *_ROUNDINGS, ca.OP_IF_ELSE_ZERO, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX))
"""The operations that can jump or have a kink."""


def real(value: object, what: str, *, finite: bool = True) -> float:
    """`value` as a float, or an error that names `what`."""
    if isinstance(value, ca.DM | np.ndarray) and math.prod(value.shape) == 1:
        value = np.asarray(value).item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise ModelError(f"{what} must be a number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        raise ModelError(f"{what} is too large for a floating-point number.") from None
    if math.isnan(number):
        raise _nan(what)
    if finite and math.isinf(number):
        raise ModelError(f"{what} must be finite, not {number}.")
    return number


def expression(value: object, what: str, symbols: Symbols, kinds: Collection[str] | None = None) -> ca.SX:
    """`value` as a scalar `SX` made of this problem's symbols, of the given kinds only."""
    if not isinstance(value, ca.SX):
        if not isinstance(value, Real | ca.DM | np.ndarray):
            raise ModelError(f"{what} must be a number or a CasADi SX expression, not {value!r}.")
        return ca.SX(real(value, what))
    if value.numel() != 1:
        raise ModelError(f"{what} must be a scalar, not of shape {value.shape}. Sum a vector first.")
    plain = value.is_symbolic()
    for symbol in [value] if plain and value.nnz() else ca.symvar(value):
        kind, name = symbols.get(symbol.element_hash(), (None, symbol.name()))
        if kind is None:
            raise ModelError(
                f"{what} uses the symbol {name!r} of another problem. Declare it on this problem."
            )
        if kinds is not None and kind not in kinds:
            raise ModelError(f"{what} cannot depend on the {kind} {name!r}, only on: {', '.join(kinds)}.")
    if not plain and _has_nan(value):
        raise _nan(what)
    return value if type(value) is ca.SX and value.is_dense() else ca.densify(value)


def formula(expr: ca.SX) -> str:
    """CasADi's text for an expression, or its size if that is large: printing a deep one crashes Python."""
    count = 1 if expr.is_leaf() else ca.n_nodes(expr)
    return str(expr) if count <= _PRINTABLE else f"({count:,} operations)"


def brief_formula(expr: ca.SX) -> str:
    """For a message: the formula or, if that is long, its outermost operation and the symbols in it."""
    text = formula(expr)
    if len(text) <= _LONGEST_SHOWN and not text.endswith("operations)"):
        return text
    outline = (ca.SX.unary if expr.n_dep() == 1 else ca.SX.binary)(
        expr.op(), *(ca.SX.sym("...") for _ in range(expr.n_dep()))
    )
    return f"{outline} of {', '.join(sorted(s.name() for s in ca.symvar(expr)))}"[:_LONGEST_SHOWN]


def operations(expr: ca.SX) -> set[int]:
    """The codes, such as `casadi.OP_FABS`, of the operations in an expression, without its leaves."""
    tape = _tape(expr)
    codes = set(map(tape.instruction_id, range(tape.n_instructions())))
    return codes - {ca.OP_CONST, ca.OP_PARAMETER, ca.OP_OUTPUT}


def _has_nan(expr: ca.SX) -> bool:
    tape = _tape(expr)
    constants = (i for i in range(tape.n_instructions()) if tape.instruction_id(i) == ca.OP_CONST)
    return any(map(math.isnan, map(tape.instruction_constant, constants)))


def _tape(expr: ca.SX) -> ca.Function:
    """The graph as a list of instructions, which is far quicker to read than a walk over `nodes`."""
    return ca.Function("tape", [], [expr], {"allow_free": True})


def nodes(expressions: ca.SX) -> Iterator[ca.SX]:
    """Each distinct subexpression after its parts, in an order that only the formulas decide."""
    seen: set[int] = set()
    stack = [(expr, False) for expr in reversed(expressions.nonzeros())]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node.element_hash() not in seen:
            seen.add(node.element_hash())
            stack += [(node, True), *((node.dep(i), False) for i in range(node.n_dep()))]


def rebuilt(expressions: ca.SX, change: Callable[[ca.SX, ca.SX, list[ca.SX]], ca.SX]) -> list[ca.SX]:
    """Each of a column of expressions, with `change(node, new, parts)` in place of each of its operations.

    `parts` are the node's operands after their own changes, and `new` is the same operation on those.
    """
    changed: dict[int, ca.SX] = {}
    for node in nodes(expressions):
        if node.is_leaf() or node.is_call() or node.is_output():
            continue
        new, parts = node, [node.dep(i) for i in range(node.n_dep())]
        if any(part.element_hash() in changed for part in parts):
            parts = [changed.get(part.element_hash(), part) for part in parts]
            new = (ca.SX.unary if len(parts) == 1 else ca.SX.binary)(node.op(), *parts)
        if (new := change(node, new, parts)) is not node:
            changed[node.element_hash()] = new
    return [changed.get(expr.element_hash(), expr) for expr in ca.vertsplit(expressions)]


def used(expr: ca.SX) -> set[int]:
    """The symbols in an expression, also those that enter only through a comparison."""
    return {symbol.element_hash() for symbol in ca.symvar(expr)}


def _nan(what: str) -> ModelError:
    return ModelError(
        f"{what} contains NaN. A function from `math`, such as math.exp, turns a symbol into NaN: "
        "use casadi.exp and the like."
    )


@dataclass(frozen=True)
class Number:
    """A constant, or an expression of parameters, and what it is for."""

    what: str
    value: Expression
    names: tuple[str, ...] = ()
    function: ca.Function | None = None

    @classmethod
    def of(cls, value: object, what: str, symbols: Symbols, also: Collection[str] = ()) -> Number:
        if not isinstance(value, ca.SX):
            return cls(what, real(value, what, finite=False))
        checked = expression(value, what, symbols, ["parameter", *also])
        inputs = [checked] if checked.is_symbolic() else ca.symvar(checked)
        if not inputs:
            return cls(what, float(checked))
        names = tuple(symbols[s.element_hash()][1] for s in inputs)
        function = None if checked.is_symbolic() else ca.Function("number", inputs, [checked])
        return cls(what, checked, names, function)

    def at(self, values: Mapping[str, float], *, finite: bool = False) -> float:
        """The value under the given parameters."""
        given = [values[name] for name in self.names]
        result = float(self.function(*given)) if self.function else given[0] if given else self.value
        if math.isnan(result) or (finite and math.isinf(result)):
            under = "".join(f" with {n} = {v:g}" for n, v in zip(self.names, given, strict=True))
            raise ModelError(f"{self.what} must be a finite number, but is {result}{under}.")
        return result
