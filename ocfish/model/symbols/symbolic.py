"""The symbols that the builder hands out: CasADi expressions whose arithmetic is NumPy's.

Each is a `casadi.SX`, so CasADi's functions take it. Its operators, its indices and NumPy's functions give
what they would give for an array of numbers, or raise a `ModelError`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError
from ocfish.model.symbols import ufuncs
from ocfish.model.symbols.functions import FUNCTIONS
from ocfish.model.symbols.ufuncs import Entries, Shape, flattened, holds_symbols, is_truth, nested

_NO_VALUE = "A symbol has no value yet"

_BINARY = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "divmod": "divmod",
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


class _NotASequence(ModelError, TypeError):
    """NumPy and pandas tell a scalar by the `TypeError` that it raises."""


class _Size(int):
    """NumPy's `size` is a number, and CasADi's a method. This is both."""

    method: Callable[..., Any] = ca.SX(0).size

    def __call__(self, *axis: int) -> Any:
        return self.method(*axis)


class _Shape(tuple[int, ...]):
    """NumPy's shape, such as (n,), from which code written for CasADi can still read two lengths.

    Python and NumPy read a subclass of tuple through its methods, and these answer for `lengths`. CasADi
    reads the stored items, which are its own rows and columns. So both `zeros(x.shape)` keep their meaning.
    """

    lengths: Shape

    def __new__(cls, lengths: Shape, stored: Shape) -> _Shape:
        shape = super().__new__(cls, stored)
        shape.lengths = lengths
        return shape

    def __getitem__(self, axis: Any) -> Any:
        return 1 if axis in (0, 1) and axis >= len(self) else self.lengths[axis]

    def __radd__(self, other: Shape) -> Shape:
        return other + self.lengths

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self.lengths,)


def _of_lengths(name: str) -> Callable[..., Any]:
    def method(shape: _Shape, *others: Any) -> Any:
        return getattr(shape.lengths, name)(*(getattr(other, "lengths", other) for other in others))

    return method


for _name in vars(tuple).keys() - vars(_Shape).keys() - {"__getattribute__", "__class_getitem__"}:
    setattr(_Shape, _name, _of_lengths(_name))


class Symbolic(ca.SX):
    """An array of expressions, stored as a CasADi matrix with a row for each index of its first axis."""

    __pandas_priority__ = 5000  # above that of a data frame, so that a column of one defers to this class
    __hash__ = ca.SX.__hash__
    dtype = np.dtype(object)
    shape: Shape = _Shape((), (1, 1))
    _boolean = False
    _part_of_matrix = False
    """True of `M[i]` or `M[:, j]`, through which NumPy would assign to `M`."""
    counts_as_number = False
    """True of a scalar symbol times an array of one number, which the builder takes for a scalar."""

    def _entries(self) -> Entries:
        return Entries(flattened(self), tuple(self.shape), self._boolean)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        size = _Size(self.numel())
        size.method = super().size
        return size

    @property
    def T(self) -> Any:
        """A vector keeps its shape, as in NumPy, but CasADi's functions then see a row."""
        if self.ndim > 1:
            return np.transpose(self)
        turned = self.__copy__()
        turned.this = ca.transpose(self).this
        return turned

    def __copy__(self, memo: object = None) -> Symbolic:
        other = type(self)(ca.densify(self))
        other.__dict__ |= {key: value for key, value in vars(self).items() if key != "this"}
        other._part_of_matrix = False
        return other

    __deepcopy__ = __copy__

    def __reduce__(self) -> tuple[Any, ...]:
        return _wrapped, (self._entries(),)  # CasADi's own would forget the shape

    def __bool__(self) -> bool:
        if self.numel() == 1 and self.is_constant():
            return bool(float(self))
        raise ModelError(
            f"{_NO_VALUE} for `if`, `and`, `or`, `max` or `min` to test. Write numpy.where(condition, a, b), "
            "& and |, or numpy.maximum and numpy.minimum. Join a list of symbols with numpy.hstack first."
        )

    def __float__(self) -> float:
        if self.numel() == 1 and self.is_constant():
            return super().__float__()
        raise ModelError(
            f"{_NO_VALUE}, so it cannot become a number. Write numpy.exp or casadi.exp for math.exp and the "
            "like, and numpy.zeros_like(x) for an array to fill with symbols."
        )

    def __int__(self) -> int:
        return int(float(self))

    def __getitem__(self, index: Any) -> Any:
        part = _carried_out("Indexing", lambda: self._entries().at(self._positions(index)), (self,))
        part._part_of_matrix = self.ndim > 1
        return part

    def __setitem__(self, index: Any, value: Any) -> None:
        if self._part_of_matrix:
            raise ModelError(
                "A part of a matrix of symbols is a copy, so assigning to it would not change the matrix. "
                "Write M[i, j] = ... for M[i][j] = ..., or take M[i].copy()."
            )

        def changed() -> Entries:
            old, new = self._entries(), Entries.of(value)
            if old.boolean and not new.boolean:
                new = ufuncs.universal("not_equal", new, 0)
            positions, chosen = old.positions(), self._positions(index)
            sources = np.empty_like(chosen)
            sources[...] = old.size + new.positions()
            positions.flat[chosen.ravel()] = sources.ravel()
            return old._replace(column=ca.vertcat(old.column, new.column)).at(positions)

        self.this = _carried_out("Assignment", changed).this

    def _positions(self, index: Any) -> np.ndarray:
        if holds_symbols(index):
            raise ModelError(f"{_NO_VALUE} to index by. Write numpy.where(condition, x, 0).")
        positions = np.arange(self.numel()).reshape(self.shape)
        parts = index if isinstance(index, tuple) else (index,)
        if self.ndim < len(parts) <= 2 and not any(part is None or part is ... for part in parts):
            # NumPy would refuse x[i, 0], which CasADi reads as an entry of a column.
            chosen = np.asarray(positions.reshape(-1, 1)[index])
            return chosen.squeeze() if chosen.size == 1 else chosen.ravel()
        return np.asarray(positions[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        array = np.empty(self.numel(), dtype=object)
        for i, entry in enumerate(flattened(self).elements()):
            array[i] = _scalar(entry, self._boolean)
        if dtype is not None and np.dtype(dtype) != object:
            array = np.array([float(entry) for entry in array], dtype)
        return array.reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc.__name__ in ufuncs.KNOWN:
            return _universal(ufunc.__name__, *inputs)
        what = f"numpy.{ufunc.__name__}" + ("" if method == "__call__" else f".{method}")
        (out,) = options.pop("out", [None])[:1]
        if out is not None and (out is not inputs[0] or isinstance(out, ca.SX)):
            raise ModelError(f"{what} takes no out= with symbols. Assign its result.")
        # What is left is `array += symbols`, which binds the name to the result.
        return _carried_out(what, lambda: ufuncs.call(ufunc.__name__, method, inputs, options), inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _function(function, *arguments, **options)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return _function(np.reshape, self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Any:
        return _function(np.transpose, self, axes[0] if len(axes) == 1 else axes or None)

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind not in "bifO":
            raise ModelError(f"Symbols cannot be converted to {np.dtype(dtype)}. Use float, int or bool.")
        if kind == "b":
            return self != 0
        return np.trunc(1.0 * self) if kind == "i" else 1.0 * self

    def tolist(self) -> Any:
        return np.asarray(self).tolist()

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self, digits or 0)

    def __matmul__(self, other: Any) -> Any:
        return _carried_out("The product @", lambda: ufuncs.matmul(self, other), (self, other))

    def __rmatmul__(self, other: Any) -> Any:
        return _carried_out("The product @", lambda: ufuncs.matmul(other, self), (self, other))

    __imatmul__ = __matmul__


class Scalar(Symbolic):
    """One expression."""

    size = _Size(1)  # CasADi reads it at every operation

    def __iter__(self) -> Iterator[Any]:
        raise _NotASequence("A scalar symbol has no entries. For a vector, give a list or size=.")


class Tensor(Symbolic):
    """An array of expressions with one axis or more."""

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


class Vector(Tensor):
    """A column of expressions that is a one-dimensional array."""

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return _Shape((self.numel(),), (self.size1(), self.size2()))

    @classmethod
    def of(cls, parts: list[Any]) -> Vector:
        return cls(ca.vertcat(ca.SX(0, 1), *parts))

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and -self.numel() <= index < self.numel():  # the usual case, in a loop
            return _scalar(self.nz[index], self._boolean)
        return super().__getitem__(index)


def as_symbols(value: Any) -> Any:
    """A CasADi expression, or a list of scalar ones, as the builder hands it out."""
    return _wrapped(Entries.of(value))


def _scalar(fresh: ca.SX, boolean: bool) -> Scalar:
    """Takes over an expression that nothing else refers to. A copy would double the cost of arithmetic."""
    fresh.__class__ = Scalar
    if boolean:
        fresh._boolean = True
    return fresh


def _wrapped(value: Any) -> Any:
    """`Entries` as symbols, and anything else as it is."""
    if not isinstance(value, Entries):
        return value
    if len(value.shape) > 1:
        result = Tensor(value.matrix(value.shape[0], math.prod(value.shape[1:])))
        result.shape = value.shape
    else:
        result = (Vector if value.shape else Scalar)(value.column)
    result._boolean = value.boolean
    return result


def _carried_out(what: str, operation: Callable[[], Any], operands: Any = ()) -> Any:
    """The result as symbols. Whatever NumPy or CasADi objects to becomes a `ModelError`."""
    try:
        result = nested(_wrapped, operation())
    except (ValueError, TypeError, IndexError, AttributeError, RuntimeError, ArithmeticError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, ModelError) else error
        raise ModelError(f"{what} failed on symbols. {cause}") from None
    if isinstance(result, Tensor) and result.numel() == 1:
        result.counts_as_number = all(
            each.counts_as_number if isinstance(each, Tensor) else not isinstance(each, list | tuple)
            for each in operands
            if holds_symbols(each)
        )
    elif isinstance(result, Vector):
        vectors = [each for each in operands if isinstance(each, Vector)]
        if vectors and not any(each.is_column() for each in vectors):
            return result.T  # `x.T @ A` stays a row for CasADi's functions
    return result


def _universal(name: str, *operands: Any) -> Any:
    """Arithmetic on scalars goes straight to CasADi, since models written as loops consist of it."""
    if name in ufuncs.DIRECT and all(map(_is_number, operands)):
        return _scalar(ufuncs.DIRECT[name](*operands), boolean=False)
    return _carried_out(f"numpy.{name}", lambda: ufuncs.call(name, "__call__", operands, {}), operands)


def _is_number(value: Any) -> bool:
    kind = type(value)
    return kind is float or kind is np.float64 or (kind is Scalar and not value._boolean)


def _function(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    what = f"{function.__module__}.{function.__name__}"
    if function not in FUNCTIONS:
        raise ModelError(f"{what} is not supported on symbols. {ufuncs.INSTEAD}")
    if options.pop("out", None) is not None or options.pop("dtype", None) not in (None, float, object):
        raise ModelError(f"{what} takes no out= or dtype= with symbols. Assign its result.")

    def converted(value: Any) -> Any:
        foreign = not isinstance(value, Symbolic) and (holds_symbols(value) or isinstance(value, ca.DM))
        return as_symbols(value) if foreign else value

    def call() -> Any:
        return FUNCTIONS[function](*nested(converted, arguments), **nested(converted, options))

    return _carried_out(what, call, arguments)


class _Unsupported(ModelError, AttributeError):
    """CasADi and pandas ask with `hasattr` what kind of thing they hold."""


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def operator(self: Any, *others: Any) -> Any:
        if name in ("equal", "not_equal") and isinstance(others[0], str | None):
            return NotImplemented
        operands = [float(each) if type(each) is int else each for each in (self, *others)]
        if name == "add" and all(type(v) is bool or getattr(v, "shape", None) == () for v in operands):
            # Comparisons of scalars add up as Python's do: (t > 1) + (t > 2) counts.
            operands = [1.0 * each if is_truth(each) else each for each in operands]
        return _universal(name, *(reversed(operands) if reflected else operands))

    return operator


def _member(name: str) -> property:
    """A method or an attribute of NumPy's arrays."""

    def member(self: Any) -> Any:
        if name not in _METHODS:
            raise _Unsupported(f"The array's .{name} is not supported on symbols. {ufuncs.INSTEAD}")
        return partial(getattr(np, _METHODS[name]), self)

    return property(member)


def _add_operators(cls: type) -> None:
    """Python's operators and the methods of NumPy's arrays, each as the NumPy function behind it."""
    for operator, name in _BINARY.items():
        setattr(cls, f"__{operator}__", _operator(name))
        setattr(cls, f"__i{operator}__", _operator(name))
        setattr(cls, f"__r{operator}__", _operator(name, reflected=True))
    for operator, name in _ONE_SIDED.items():
        setattr(cls, f"__{operator}__", _operator(name))
    for name in ufuncs.ARITHMETIC.keys() - {"remainder"}:  # NumPy calls these on an array of objects
        setattr(cls, name, _operator(name))
    for name in vars(np.ndarray):
        if not name.startswith("_") and not hasattr(cls, name):
            setattr(cls, name, _member(name))


_add_operators(Symbolic)
