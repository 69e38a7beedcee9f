"""Columns of expressions that behave like one-dimensional arrays, and their splitting into entries."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import wraps
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError
from ocfish.names import entries

_UNSET, _SILENT = 0, -1
"""CasADi's modes for NumPy. The two compute the same, but the first warns when an array meets a symbol."""
_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "square": lambda x: x**2,
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
}


def allow_numpy() -> None:
    """Let arrays combine with any symbol without a warning, unless the program chose a mode itself."""
    options = ca.GlobalOptions
    if hasattr(options, "getNumpyMode") and options.getNumpyMode() == _UNSET:
        options.setNumpyMode(_SILENT)


def split(value: object) -> list[Any] | None:
    """The entries of a vector, or None for anything else. An array of one number counts as a number."""
    if isinstance(value, ca.SX | ca.DM):
        if not isinstance(value, Vector) and (value.numel() == 1 or not value.is_vector()):
            return None
        return ca.vertsplit(ca.densify(ca.vec(value)))
    if isinstance(value, list | tuple | range):
        return [entry for part in value for entry in split(part) or [part]]
    if hasattr(value, "__array__") and (array := np.asarray(value)).size != 1 and array.squeeze().ndim == 1:
        return array.ravel().tolist()
    return None


def each(value: object, size: int, what: str) -> list[Any]:
    """One value for each of so many entries, from one for all or one each."""
    if (parts := split(value)) is None:
        return [value] * size
    if len(parts) != size:
        raise ModelError(f"{what} has length {len(parts)}, but the vector has length {size}.")
    return parts


def spread(given: Mapping[str, Any], names: Collection[str], what: str) -> dict[str, Any]:
    """With each value or function that is given under a vector's name shared out among its entries."""
    found = {name: value for name, value in given.items() if not entries(name, names)}
    for name, value in given.items():
        members, label = entries(name, names), f"{what} {name!r}"
        if members and callable(value):
            parts = [_entry_of(value, i, len(members), label) for i in range(len(members))]
        else:
            parts = each(value, len(members), label) if members else []
        found = dict(zip(members, parts, strict=True)) | found  # an entry that is named itself wins
    return found


def _entry_of(function: Callable[..., Any], index: int, size: int, what: str) -> Callable[..., Any]:
    @wraps(function)  # its signature tells a function of time from a feedback rule
    def entry(*arguments: Any) -> Any:
        return each(function(*arguments), size, what)[index]

    return entry


def _plain(value: Any) -> Any:
    """As CasADi's own type, whose operators do not come back to `Vector`."""
    if isinstance(value, ca.SX):
        return ca.SX(value)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return ca.vertcat(ca.SX(0, 1), *value)
    return ca.SX(ca.DM(np.asarray(value, dtype=float)))


def _elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    plain = [_plain(operand) for operand in operands]
    lengths = [p.size1() for p in plain if p.numel() != 1]
    if len(set(lengths)) > 1:
        raise ModelError(f"Vectors of length {lengths[0]} and {lengths[1]} cannot be combined.")
    result = function(*plain)
    return Vector(result) if result.is_column() else result


def _product(left: Any, right: Any) -> Any:
    """`@`: a number for two vectors, and a vector for a matrix and a vector."""
    a, b = _plain(left), _plain(right)
    flat = [
        np.ndim(x) == 1 if isinstance(x, np.ndarray) else p.is_column() for x, p in ((left, a), (right, b))
    ]
    a = a.T if flat[0] else a
    if a.size2() != b.size1():
        raise ModelError(f"The product @ needs equal lengths, not {a.size2()} and {b.size1()}.")
    return ca.mtimes(a, b) if all(flat) else Vector(ca.vec(ca.mtimes(a, b)))


def _operators(function: Callable[..., Any]) -> tuple[Any, Any]:
    return (lambda a, b: _elementwise(function, a, b)), (lambda a, b: _elementwise(function, b, a))


class Vector(ca.SX):
    """A CasADi column that also has a length, iterates, slices and multiplies as a 1-D array does."""

    __pandas_priority__ = 5000  # above that of a data frame, so that a column of one defers to this class
    __add__, __radd__ = _operators(operator.add)
    __sub__, __rsub__ = _operators(operator.sub)
    __mul__, __rmul__ = _operators(operator.mul)
    __truediv__, __rtruediv__ = _operators(operator.truediv)
    __pow__, __rpow__ = _operators(operator.pow)

    @classmethod
    def of(cls, parts: list[Any]) -> Vector:
        return cls(_plain(parts))

    def __neg__(self) -> Vector:
        return Vector(-ca.SX(self))

    def __abs__(self) -> Vector:
        return Vector(ca.fabs(self))

    def __matmul__(self, other: Any) -> Any:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _product(other, self)

    def __len__(self) -> int:
        return self.size1()

    def __iter__(self) -> Iterator[ca.SX]:
        return iter(ca.vertsplit(self) if len(self) else ())

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return ca.SX(self)[index]
        chosen = np.arange(len(self))[index]
        if chosen.ndim == 0:
            return ca.SX(self)[int(chosen)]
        parts = list(self)
        return Vector.of([parts[i] for i in chosen])

    def sum(self) -> ca.SX:
        """The sum of the entries."""
        return ca.sum1(self)

    def mean(self) -> ca.SX:
        """The mean of the entries."""
        return ca.sum1(self) / len(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        function = _UFUNCS.get(name) or getattr(ca, name.replace("arc", "a"), None)
        if method != "__call__" or options or (function is None and name != "matmul"):
            return ca.SX.__array_ufunc__(ca.SX(self), ufunc, method, *map(_plain, inputs), **options)
        return _elementwise(function, *inputs) if function else _product(*inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """NumPy's own function, on arrays that hold the entries as objects."""

        def boxed(value: Any) -> Any:
            if isinstance(value, list | tuple):
                parts = [boxed(part) for part in value]
                scalars = all(isinstance(part, ca.SX | float | int) for part in value if split(part) is None)
                return boxed(Vector.of(parts)) if scalars and not any(map(split, value)) else parts
            if not isinstance(value, ca.SX):
                return value
            array = np.empty(value.numel(), dtype=object)
            for i, entry in enumerate(ca.vertsplit(ca.vec(value))):
                array[i] = entry
            return array

        if function in (np.dot, np.inner):
            return _product(*arguments)
        if function is np.where:
            return _elementwise(ca.if_else, *arguments)
        if function is np.clip:
            return _elementwise(lambda x, low, high: ca.fmin(ca.fmax(x, low), high), *arguments)
        if function is np.mean:
            return self.mean()
        result = function(*map(boxed, arguments), **{key: boxed(value) for key, value in options.items()})
        return Vector.of(list(result)) if isinstance(result, np.ndarray) and result.ndim == 1 else result
