"""NumPy's universal functions, reductions and matrix product, each by a few calls of CasADi.

They act on `Entries`: a CasADi column, and the shape that NumPy would give it. Indexing and broadcasting are
carried out by NumPy itself, on an array of positions in the column.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ocfish.errors import ModelError
from ocfish.model.expressions import TRUTH_VALUED
from ocfish.model.tape import UFUNCS

Shape = tuple[int, ...]

INSTEAD = "Write it with arithmetic, indices and functions such as numpy.where, maximum, sum and cumsum."
Operation = Callable[..., ca.SX]


class Entries(NamedTuple):
    column: ca.SX
    """Dense, in NumPy's order: the last axis runs fastest."""
    shape: Shape
    boolean: bool = False
    """Whether NumPy's array would hold truth values, whose sum is their "or"."""

    @classmethod
    def of(cls, value: Any) -> Entries:
        """Of a symbol, a number, an array or nested lists. CasADi's own columns count as one-dimensional."""
        if isinstance(value, Entries):
            return value
        if hasattr(value, "_entries"):
            return value._entries()
        if isinstance(value, ca.SX | ca.DM):
            rows, columns = value.shape
            shape = (rows, columns) if columns != 1 else () if rows == 1 else (rows,)
            return cls(flattened(ca.densify(ca.SX(value))), shape)
        if isinstance(value, Real | np.bool_):
            return cls(ca.SX(float(value)), (), isinstance(value, bool | np.bool_))
        if isinstance(value, list | tuple) and holds_symbols(value):
            return cls._stacked([cls.of(part) for part in value])
        if isinstance(value, np.matrix | np.ma.MaskedArray | ca.MX) or _is_sparse(value, "spmatrix"):
            raise ModelError(f"A {type(value).__name__} has an arithmetic of its own. Use a plain array.")
        array = np.asarray(_as_array(value))
        if array.dtype.kind in "biuf":
            numbers = ca.DM(array.astype(float).ravel()) if array.size else ca.DM(0, 1)
            return cls(ca.SX(numbers), array.shape, array.dtype == bool)
        parts = array.ravel().tolist()
        if not all(isinstance(part, Real | np.bool_) or _is_scalar(part) for part in parts):
            raise ModelError(f"Expected real numbers or symbols, not this {type(value).__name__}.")
        boolean = bool(parts) and all(map(is_truth, parts))
        parts = [part if isinstance(part, ca.SX | ca.DM) else float(part) for part in parts]
        return cls(ca.densify(ca.vertcat(ca.SX(0, 1), *parts)), array.shape, boolean)

    @classmethod
    def _stacked(cls, rows: list[Entries]) -> Entries:
        shapes = list(dict.fromkeys(row.shape for row in rows))
        if len(shapes) > 1:
            raise ModelError(
                f"A list has parts of the shapes {shapes[0]} and {shapes[1]}. Join them with numpy.hstack."
            )
        column = ca.vcat([row.column for row in rows])
        return cls(column, (len(rows), *shapes[0]), all(row.boolean for row in rows))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def positions(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def at(self, positions: np.ndarray) -> Entries:
        """The entries at these positions, in their shape."""
        chosen = positions.ravel().tolist()
        column = ca.vec(self.column.nz[chosen]) if chosen else ca.SX(0, 1)
        return Entries(column, positions.shape, self.boolean)

    def broadcast(self, shape: Shape) -> Entries:
        return self if shape == self.shape else self.at(np.broadcast_to(self.positions(), shape))

    def matrix(self, rows: int, columns: int) -> ca.SX:
        """As a CasADi matrix that is filled row by row."""
        return ca.reshape(self.column, columns, rows).T


def flattened(matrix: ca.SX) -> ca.SX:
    """Row by row, whereas CasADi stores a matrix column by column."""
    return ca.vec(ca.transpose(matrix))


def nested(convert: Callable[[Any], Any], value: Any) -> Any:
    """The same lists, tuples and dicts, with each other value converted."""
    if isinstance(value, dict):
        return {key: nested(convert, part) for key, part in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, Entries):
        return type(value)(nested(convert, part) for part in value)
    return convert(value)


def holds_symbols(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, ca.SX) or (isinstance(value, np.ndarray) and value.dtype == object)


def _is_sparse(value: object, kind: str) -> bool:
    """SciPy is slow to import, and a program that has not imported it holds none of its matrices."""
    return isinstance(value, getattr(sys.modules.get("scipy.sparse"), kind, ()))


def _is_scalar(value: object) -> bool:
    return isinstance(value, ca.SX | ca.DM) and value.numel() == 1


def is_truth(value: object) -> bool:
    return isinstance(value, bool | np.bool_) or getattr(value, "_boolean", False)


def _floor_divide(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.floor(ca.rdivide(a, b))


def _remainder(a: ca.SX, b: ca.SX) -> ca.SX:
    """With the sign of b. CasADi's `fmod` has that of a, and its `remainder` is the nearest to 0."""
    return ca.minus(a, ca.times(b, _floor_divide(a, b)))


def _logaddexp(a: ca.SX, b: ca.SX) -> ca.SX:
    """log(exp(a) + exp(b)), as CasADi writes it to avoid overflow."""
    rows = ca.vertsplit(ca.horzcat(a + ca.SX.zeros(b.shape), b + ca.SX.zeros(a.shape)))
    return ca.vcat([ca.logsumexp(row.T) for row in rows])


DIRECT: dict[str, Operation] = {
    **{
        f.__name__: functools.partial(ca.SX.unary if f.nin == 1 else ca.SX.binary, op)
        for op, f in UFUNCS.items()
    },
    **{name: getattr(ca, name) for name in ("log10", "erf", "erfinv")},
    "float_power": ca.power,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "absolute": ca.fabs,
}
"""Those that are one call of CasADi's."""
ARITHMETIC: dict[str, Operation] = {
    **DIRECT,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "positive": ca.SX,
    "conjugate": ca.SX,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": _logaddexp,
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "trunc": lambda a: ca.if_else(a < 0, ca.ceil(a), ca.floor(a)),
    "rint": lambda a: a - ca.remainder(a, 1),  # both round a half to the even side
    "heaviside": lambda a, at_zero: (a > 0) + (a == 0) * at_zero,
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}
TESTS: dict[str, Operation] = {
    "less": ca.lt,
    "less_equal": ca.le,
    "greater": ca.gt,
    "greater_equal": ca.ge,
    "equal": ca.eq,
    "not_equal": ca.ne,
    "logical_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "logical_xor": lambda a, b: ca.ne(ca.logic_not(a), ca.logic_not(b)),
}
_BITWISE = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_ON_TRUTH_VALUES = {
    **dict.fromkeys(("add", "maximum", "fmax"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "fmin"), "logical_and"),
}
_KEEP_TRUTH_VALUES = ("absolute", "floor", "ceil", "trunc")
_EMPTY = {"add": 0.0, "multiply": 1.0, "logical_and": True, "logical_or": False}
"""The result of a reduction over no entries."""
REDUCIBLE = (*_EMPTY, "maximum", "minimum", "fmax", "fmin")
KNOWN = frozenset((*ARITHMETIC, *TESTS, *_BITWISE))


def universal(name: str, *values: Any) -> Entries:
    """The ufunc of this name, which is one of `KNOWN`."""
    operands = _operands(values)
    boolean = all(operand.boolean for operand in operands)
    if name in _BITWISE:
        if not all(map(_are_truth_values, values, operands)):
            raise ModelError("&, |, ^ and ~ take comparisons, each in brackets: (x > 0) & (x < 1).")
        name = _BITWISE[name]
    elif boolean:
        name = _ON_TRUTH_VALUES.get(name, name)
    if name in TESTS:
        return _entrywise(TESTS[name], operands, boolean=True)
    return _entrywise(ARITHMETIC[name], operands, boolean and name in _KEEP_TRUTH_VALUES)


def choice(condition: Any, chosen: Any, otherwise: Any) -> Entries:
    """`numpy.where`."""
    operands = _operands((condition, chosen, otherwise))
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    operands = [operand.broadcast(shape) for operand in operands]
    return _entrywise(ca.if_else, operands, operands[1].boolean and operands[2].boolean)


def _operands(values: tuple[Any, ...]) -> list[Entries]:
    """Against a matrix of its own, CasADi lays a vector down each column, and NumPy along each row.

    The one that fits is meant. For a square matrix both do.
    """
    operands = [Entries.of(value) for value in values]
    for value in values:
        if type(value) not in (ca.SX, ca.DM) or value.is_vector():
            continue
        rows, columns = value.shape
        if rows == columns and any(each.shape == (rows,) for each in operands):
            raise ModelError(
                "A square matrix of CasADi's and a vector can be combined in two ways. Write x[:, None] for "
                "an entry of x to each row, as in CasADi, or x[None, :] for one to each column, as in NumPy."
            )
        operands = [each._replace(shape=(rows, 1)) if each.shape == (rows,) else each for each in operands]
    return operands


def _entrywise(operation: Operation, operands: list[Entries], boolean: bool) -> Entries:
    try:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    except ValueError:
        shapes = " and ".join(str(operand.shape) for operand in operands)
        raise ModelError(f"Arrays of the shapes {shapes} cannot be combined.") from None
    if 0 in shape:
        return Entries(ca.SX(0, 1), shape, boolean)
    columns = [(each if each.size == 1 else each.broadcast(shape)).column for each in operands]
    return Entries(ca.densify(operation(*columns)), shape, boolean)


def _are_truth_values(value: Any, entries: Entries) -> bool:
    """CasADi's own type does not record it, so there the last operation tells."""
    if type(value) is ca.SX:
        return all(entry.op() in TRUTH_VALUED for entry in entries.column.elements())
    return entries.boolean


def reduce(
    name: str, value: Any, axis: Any, keepdims: bool = False, initial: Any = None, where: Any = True
) -> Entries:
    """`ufunc.reduce` for one of `REDUCIBLE`."""
    start = _EMPTY.get(name) if initial is None else initial
    if where is not True:
        if start is None:
            raise ModelError("where= needs initial= too, as in NumPy.")
        mask = Entries.of(where).broadcast(Entries.of(value).shape)
        value = choice(mask, value, _EMPTY.get(name, start))
    entries = Entries.of(value)
    every = range(len(entries.shape))
    whole = axis is None or (not every and axis in (0, -1))  # NumPy lets a scalar have these axes
    axes = normalize_axis_tuple(tuple(every) if whole else axis, len(every))
    kept = [i for i in every if i not in axes]
    shape = tuple(1 if i in axes else entries.shape[i] for i in (every if keepdims else kept))
    count = math.prod(entries.shape[i] for i in axes)
    terms = entries.at(entries.positions().transpose(*kept, *axes)).matrix(math.prod(shape), count)
    boolean = name in TESTS or (entries.boolean and name not in _EMPTY and initial is None)
    if count == 0 or 0 in shape:
        if start is None and count == 0:
            raise ModelError("The array is empty. Give initial=.")
        return Entries.of(np.zeros(shape)) if count else Entries.of(start).broadcast(shape)
    if name == "add":
        column = ca.sum2(terms)
    elif name in TESTS:
        column = functools.reduce(TESTS[name], ca.horzsplit(terms), ca.SX(_EMPTY[name]))
    else:
        column = functools.reduce(ARITHMETIC[name], ca.horzsplit(terms))
    result = Entries(ca.densify(column), shape, boolean)
    return result if initial is None else universal(name, result, initial)


def matmul(left: Any, right: Any) -> Entries:
    """`@` for vectors and matrices."""
    a, b = Entries.of(_as_array(left)), Entries.of(_as_array(right))
    if a.shape == b.shape == ():
        return universal("multiply", a, b)
    if not {len(a.shape), len(b.shape)} <= {1, 2}:
        raise ModelError(
            f"It takes vectors and matrices, not the shapes {a.shape} and {b.shape}. Use * for a scalar, and "
            "numpy.einsum for more axes."
        )
    if (length := a.shape[-1]) != b.shape[0]:
        raise ModelError(f"It needs equal lengths, not {length} and {b.shape[0]}.")
    rows, columns = a.shape[:-1], b.shape[1:]
    product = ca.mtimes(a.matrix(math.prod(rows), length), b.matrix(length, math.prod(columns)))
    result = Entries(flattened(ca.densify(product)), (*rows, *columns))
    return universal("not_equal", result, 0) if a.boolean and b.boolean else result


def _as_array(factor: Any) -> Any:
    """The matrix classes differ from arrays in `*`, but not in `@`."""
    if _is_sparse(factor, "spmatrix") or _is_sparse(factor, "sparray"):
        return factor.toarray()
    return np.asarray(factor) if isinstance(factor, np.matrix) else factor


def call(name: str, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Any use of a ufunc that NumPy passes on, such as `numpy.add.outer(x, y)`."""
    first_axis: dict[str, Any] = {"axis": 0}
    if method == "reduce" and name in REDUCIBLE:
        return reduce(name, *inputs, **first_axis | options)
    if method == "accumulate" and name in ("add", "multiply"):
        return (np.cumsum if name == "add" else np.cumprod)(*inputs, **first_axis | options)
    if options:
        raise ModelError(f"It takes no {next(iter(options))}=. For a condition, use numpy.where.")
    if method == "outer" and name in KNOWN:
        a, b = map(Entries.of, inputs)
        return universal(name, a._replace(shape=a.shape + (1,) * len(b.shape)), b)
    if method == "__call__" and name == "divmod":
        return universal("floor_divide", *inputs), universal("remainder", *inputs)
    if method == "__call__" and name == "matmul":
        return matmul(*inputs)
    if method == "__call__" and name in KNOWN:
        return universal(name, *inputs)
    raise ModelError(f"It is not supported. {INSTEAD}")
