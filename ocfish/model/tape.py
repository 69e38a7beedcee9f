"""CasADi expressions as a list of instructions, to be run in NumPy's arithmetic or in any other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocfish.errors import Unsupported


def _special(name: str, a: Any) -> Any:
    from scipy import special  # slow to import, and few models need it

    return getattr(special, name)(a)


_SAME_NAME = (
    "exp log sqrt sin cos tan sinh cosh tanh floor ceil fmod fabs sign copysign fmin fmax log1p expm1 hypot"
)
_INVERSES = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
UFUNCS: dict[int, np.ufunc] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME.split()},
    **{getattr(ca, f"OP_A{name.upper()}"): getattr(np, f"arc{name}") for name in _INVERSES},
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQ: np.square,
    ca.OP_POW: np.power,
}
"""The operations of CasADi's that are functions of NumPy's."""
OPERATIONS: dict[int, Callable[..., Any]] = {
    **UFUNCS,
    ca.OP_CONSTPOW: np.power,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_REMAINDER: lambda a, b: a - b * np.rint(a / b),
    ca.OP_ERF: partial(_special, "erf"),
    ca.OP_ERFINV: partial(_special, "erfinv"),
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_EQ: lambda a, b: 1.0 * (a == b),
    ca.OP_NE: lambda a, b: 1.0 * (a != b),
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_AND: lambda a, b: 1.0 * np.logical_and(a, b),
    ca.OP_OR: lambda a, b: 1.0 * np.logical_or(a, b),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0.0),
}


class Instruction(NamedTuple):
    """One operation on the results of earlier instructions."""

    op: int
    operands: tuple[int, ...] = ()
    value: float = 0.0
    """The number of an `OP_CONST`, or the index of the symbol of an `OP_INPUT`."""


class Tape:
    """A column of expressions of a column of symbols."""

    def __init__(self, symbols: ca.SX, expressions: ca.SX) -> None:
        tape = ca.Function("tape", [symbols], [ca.densify(expressions)])
        numbers: dict[Instruction, int] = {}
        registers: dict[int, int] = {}
        self.results = [0] * expressions.numel()
        """The instruction that gives each expression."""
        for i in range(tape.n_instructions()):
            op, read, written = tape.instruction_id(i), tape.instruction_input(i), tape.instruction_output(i)
            if op == ca.OP_OUTPUT:
                self.results[written[1]] = registers[read[0]]
                continue
            if op in (ca.OP_CONST, ca.OP_INPUT):
                new = Instruction(op, (), tape.instruction_constant(i) if op == ca.OP_CONST else read[1])
            else:
                new = Instruction(op, tuple(registers[j] for j in read))
            for register in written:  # only a call has several results, and no two of those are alike
                distinct = new._replace(value=len(numbers)) if op == ca.OP_CALL else new
                registers[register] = numbers.setdefault(distinct, len(numbers))
        self.instructions = list(numbers)
        """Operands come first. A subexpression that is written twice is one instruction."""
        self._last_use = {j: i for i, own in enumerate(numbers) for j in own.operands}
        self._last_use |= dict.fromkeys(self.results, len(numbers))

    def run(
        self, inputs: Sequence[Any], constant: Callable[..., Any], apply: Callable[..., Any]
    ) -> list[Any]:
        """Each expression, in the arithmetic of `constant(number)` and `apply(op, *operands)`."""
        found: list[Any] = []
        for i, (op, operands, value) in enumerate(self.instructions):
            if op == ca.OP_INPUT:
                found.append(inputs[int(value)])
            elif op == ca.OP_CONST:
                found.append(constant(value))
            else:
                found.append(apply(op, *[found[j] for j in operands]))
                for j in operands:
                    if self._last_use[j] == i:  # an array that is freed now is used again from the cache
                        found[j] = None
        return [found[i] for i in self.results]


class Broadcast(Tape):
    """A call takes a number or an array for each symbol, and returns one for each expression.

    With states along one axis and each shock along another, a term is computed only over the axes that it
    depends on. A mapped CasADi function would repeat all of them at every combination.
    """

    def __init__(self, symbols: ca.SX, expressions: ca.SX) -> None:
        super().__init__(symbols, expressions)
        if {own.op for own in self.instructions} - {ca.OP_INPUT, ca.OP_CONST, *OPERATIONS}:
            raise Unsupported(
                "The model calls a CasADi function, such as an interpolant, that cannot be evaluated on "
                "a grid of states. Write it out with elementary functions."
            )

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        return self.run(values, np.float64, lambda op, *operands: OPERATIONS[op](*operands))
