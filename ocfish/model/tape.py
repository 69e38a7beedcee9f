"""Evaluate CasADi expressions with NumPy's broadcasting.

With states along one axis and each shock along another, a term is computed only over the axes that it
depends on. A mapped CasADi function would repeat all of them at every combination.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from ocfish.errors import Unsupported

_SAME_NAME = (
    "exp log sqrt sin cos tan sinh cosh tanh floor ceil fmod fabs sign copysign fmin fmax log1p expm1"
)
_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME.split()},
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_HYPOT: np.hypot,
    ca.OP_REMAINDER: lambda a, b: a - b * np.rint(a / b),
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_ATAN2: np.arctan2,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ACOSH: np.arccosh,
    ca.OP_ATANH: np.arctanh,
    ca.OP_ERF: special.erf,
    ca.OP_ERFINV: special.erfinv,
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_EQ: lambda a, b: 1.0 * (a == b),
    ca.OP_NE: lambda a, b: 1.0 * (a != b),
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_AND: lambda a, b: 1.0 * np.logical_and(a, b),
    ca.OP_OR: lambda a, b: 1.0 * np.logical_or(a, b),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0.0),
}


class Broadcast:
    """A call takes a number or an array for each symbol, and returns one for each expression."""

    def __init__(self, symbols: ca.SX, expressions: ca.SX) -> None:
        tape = ca.Function("tape", [symbols], [ca.densify(expressions)])
        self._registers, self._count = tape.sz_w(), expressions.numel()
        self._steps: list[tuple[int, int, Any]] = []
        for i in range(tape.n_instructions()):
            code, reads, writes = (
                tape.instruction_id(i),
                tape.instruction_input(i),
                tape.instruction_output(i),
            )
            if code == ca.OP_CONST:
                self._steps.append((code, writes[0], np.float64(tape.instruction_constant(i))))
            elif code == ca.OP_INPUT:
                self._steps.append((code, writes[0], reads[1]))
            elif code == ca.OP_OUTPUT:
                self._steps.append((code, writes[1], reads[0]))
            elif code in _OPERATIONS:
                self._steps.append((code, writes[0], reads))
            else:
                raise Unsupported(
                    "The model calls a CasADi function, such as an interpolant, that cannot be evaluated on "
                    "a grid of states. Write it out with elementary functions."
                )

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        work: list[Any] = [None] * self._registers
        found: list[Any] = [None] * self._count
        for code, target, source in self._steps:
            if code == ca.OP_CONST:
                work[target] = source
            elif code == ca.OP_INPUT:
                work[target] = values[source]
            elif code == ca.OP_OUTPUT:
                found[target] = work[source]
            else:
                work[target] = _OPERATIONS[code](*[work[i] for i in source])
        return found
