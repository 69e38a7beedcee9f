"""Python's operators and the methods of NumPy's arrays, each as the NumPy function behind it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ocfish.errors import ModelError
from ocfish.model import ufuncs
from ocfish.model.entries import is_truth

_BINARY = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "pow": "power",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "xor": "bitwise_xor",
}
_ONE_SIDED = {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
    "neg": "negative",
    "pos": "positive",
    "abs": "absolute",
    "invert": "invert",
    "floor": "floor",
    "ceil": "ceil",
    "trunc": "trunc",
}
"""The ufunc behind each of Python's operators."""
_SAME_AS_FUNCTIONS = (
    "all any clip conj conjugate copy cumprod cumsum diagonal dot max mean min prod ravel repeat round "
    "squeeze std sum swapaxes take trace var"
)
_METHODS = {name: name for name in _SAME_AS_FUNCTIONS.split()} | {"flatten": "ravel"}


class _Unsupported(ModelError, AttributeError):
    """CasADi and pandas ask with `hasattr` what kind of thing they hold."""


def _is_scalar(value: object) -> bool:
    return isinstance(value, bool) or getattr(value, "shape", None) == ()


def _operator(universal: Callable[..., Any], name: str, reflected: bool = False) -> Callable[..., Any]:
    def operator(self: Any, *others: Any) -> Any:
        if name in ("equal", "not_equal") and isinstance(others[0], str | None):
            return NotImplemented
        operands = [float(each) if type(each) is int else each for each in (self, *others)]
        if name == "add" and all(map(_is_scalar, operands)):
            # Comparisons of scalars add up as Python's do: (t > 1) + (t > 2) counts.
            operands = [1.0 * each if is_truth(each) else each for each in operands]
        return universal(name, *(reversed(operands) if reflected else operands))

    return operator


def _member(name: str) -> property:
    """A method or an attribute of NumPy's arrays."""

    def member(self: Any) -> Any:
        if name not in _METHODS:
            raise _Unsupported(f"The array's .{name} is not supported on symbols. {ufuncs.INSTEAD}")
        return partial(getattr(np, _METHODS[name]), self)

    return property(member)


def add_operators(cls: type, universal: Callable[..., Any]) -> None:
    """`universal(name, *operands)` carries out a ufunc."""
    for operator, name in _BINARY.items():
        setattr(cls, f"__{operator}__", _operator(universal, name))
        setattr(cls, f"__i{operator}__", _operator(universal, name))
        setattr(cls, f"__r{operator}__", _operator(universal, name, reflected=True))
    for operator, name in _ONE_SIDED.items():
        setattr(cls, f"__{operator}__", _operator(universal, name))
    for name in ufuncs.ARITHMETIC.keys() - {"remainder"}:  # NumPy calls these on an array of objects
        setattr(cls, name, _operator(universal, name))
    for name in vars(np.ndarray):
        if not name.startswith("_") and not hasattr(cls, name):
            setattr(cls, name, _member(name))
