"""The functions of NumPy that take arrays of expressions. Any other is refused.

Most are NumPy's own code, run on arrays that hold the entries as objects. Those that compare entries, or
convert them to floating point, are written out here, in terms of the universal functions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np

from ocfish.errors import ModelError
from ocfish.model.symbols import ufuncs
from ocfish.model.symbols.ufuncs import Entries, flattened, holds_symbols, nested

_REARRANGING = (
    "append array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to compress copy "
    "delete diag diagflat diagonal expand_dims flip fliplr flipud full_like hsplit matrix_transpose meshgrid "
    "moveaxis ones_like pad ravel real repeat reshape resize roll rollaxis rot90 split squeeze swapaxes take "
    "take_along_axis tile transpose tril triu unstack vsplit zeros_like"
)
_MULTIPLYING = (
    "convolve correlate cross cumprod cumsum cumulative_prod cumulative_sum ediff1d einsum kron outer "
    "polyadd polyder polyint polysub polyval tensordot trace trapezoid vander vdot"
)
_ON_OBJECTS = (
    # NumPy 2.0 lacks a few.
    *(getattr(np, name) for name in f"{_REARRANGING} {_MULTIPLYING}".split() if hasattr(np, name)),
    np.linalg.cross,
    np.linalg.outer,
)
_STACKING = (np.stack, np.hstack, np.vstack, np.dstack, np.column_stack)


def _on_objects(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """NumPy's own function. A second run, on numbers, tells whether it gives truth values."""

    def run(convert: Callable[[Any], Any]) -> Any:
        plain, named = nested(lambda v: convert(v) if holds_symbols(v) else v, (arguments, options))
        return function(*plain, **named)

    def gathered(found: Any, numeric: Any) -> Any:
        if isinstance(numeric, list | tuple):
            return type(numeric)(map(gathered, found, numeric))
        entries = Entries.of(found)._replace(shape=np.shape(numeric))
        if numeric.dtype != bool:
            return entries._replace(boolean=False)
        return entries if entries.boolean else ufuncs.universal("not_equal", entries, 0)

    return gathered(run(np.asarray), run(_ones))


def _ones(value: Any) -> np.ndarray:
    entries = Entries.of(value)
    return np.ones(entries.shape, bool if entries.boolean else float)


def _numbers(value: Any, what: str) -> np.ndarray:
    if holds_symbols(value):
        raise ModelError(f"{what} must be numbers, not symbols.")
    return np.asarray(value, dtype=float)


def _reduction(name: str) -> Callable[..., Entries]:
    def reduction(
        a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True
    ) -> Entries:
        return ufuncs.reduce(name, a, axis, keepdims, initial, where)

    return reduction


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    count = np.sum(np.broadcast_to(where, np.shape(a)), axis, keepdims=keepdims)
    return np.sum(a, axis, keepdims=keepdims, where=where) / count


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True) -> Any:
    count = np.sum(np.broadcast_to(where, np.shape(a)), axis, keepdims=keepdims)
    squares = np.square(a - _mean(a, axis, keepdims=True, where=where))
    return np.sum(squares, axis, keepdims=keepdims, where=where) / np.maximum(count - ddof, 0)


def _average(a: Any, axis: int | None = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    np.average(_ones(a), axis, _ones(weights))  # NumPy's own check of the shapes
    if np.shape(weights) != np.shape(a):
        weights = np.reshape(weights, np.where(np.arange(np.ndim(a)) == int(axis or 0) % np.ndim(a), -1, 1))
    total = np.sum(np.multiply(1.0 * np.copy(weights), a), axis, keepdims=keepdims)
    return total / np.sum(weights, axis, keepdims=keepdims)


def _norm(x: Any, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Any:
    if ord is not None and (ord <= 0 or np.size(np.shape(x) if axis is None else axis) != 1):
        raise ModelError("ord= must be positive, and is for the norm of a vector or along one axis.")
    if ord is None or ord == 2:
        return np.sqrt(np.sum(np.square(x), axis, keepdims=keepdims))
    if ord == math.inf:
        return np.max(np.fabs(x), axis, keepdims=keepdims)
    return np.sum(np.fabs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else operation(a, limit)
    return Entries.of(a)


def _where(condition: Any, *branches: Any) -> Entries:
    if len(branches) != 2:
        raise ModelError("A symbol has no value to find indices by. Write numpy.where(condition, a, b).")
    return ufuncs.choice(condition, *branches)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Entries:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = ufuncs.choice(condition, choice, default)
    return default


def _dot(a: Any, b: Any) -> Any:
    if {np.ndim(a), np.ndim(b)} <= {1, 2}:
        return ufuncs.matmul(a, b)
    return _on_objects(np.tensordot, a, b, (-1, -min(np.ndim(b), 2))) if np.ndim(a) * np.ndim(b) else a * b


def _inner(a: Any, b: Any) -> Any:
    return _dot(a, np.swapaxes(b, -1, -2) if np.ndim(b) > 1 else b)


def _stack(function: Callable[..., Any], arrays: Any, /, *arguments: Any, **options: Any) -> Any:
    return _on_objects(function, list(arrays), *arguments, **options)


def _concatenate(arrays: Any, axis: int | None = 0) -> Any:
    """Unlike NumPy's, it also takes a scalar among vectors."""
    return _on_objects(np.concatenate, [np.atleast_1d(part) for part in arrays], axis)


def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    """NumPy converts the values to the type of the array, so that must hold objects."""
    if not holds_symbols(arr):
        arr = np.asarray(arr).astype(object)
    return _on_objects(np.insert, arr, obj, values, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """One order at a time, since each difference of truth values is a truth value again."""
    if n > 1:
        return np.diff(np.diff(a, 1, axis, **ends), n - 1, axis)
    return _on_objects(np.diff, a, n, axis, **ends)


def _apply_along_axis(func1d: Callable[..., Any], axis: int, arr: Any, *arguments: Any) -> Entries:
    def applied(positions: np.ndarray) -> np.ndarray:
        return np.asarray(func1d(np.take(arr, positions), *arguments), dtype=object)

    return Entries.of(np.apply_along_axis(applied, axis, Entries.of(arr).positions()))


def _gradient(f: Any, *spacing: Any, axis: int | None = None, edge_order: Any = 1) -> Any:
    """The differences are linear in f, so NumPy's of the identity are their matrix."""
    if axis is None and np.ndim(f) > 1:
        raise ModelError("Give axis=, for one axis at a time.")
    if len(spacing) == 1 and np.ndim(spacing[0]) == 0:
        return _gradient(f, axis=axis, edge_order=edge_order) / spacing[0]
    points = [_numbers(each, "Unequal spacings") for each in spacing]
    last = np.swapaxes(f, axis or 0, -1)
    differences = np.gradient(np.eye(last.shape[-1]), *points, axis=1, edge_order=edge_order)
    return np.swapaxes(np.dot(last, differences), axis or 0, -1)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """The first value, plus the share of each rise that lies to the left of x."""
    points = _numbers(xp, "The points xp")
    if points.shape != np.shape(fp) or points.ndim != 1 or not (np.diff(points) > 0).all():
        raise ModelError("The points xp must increase, and have one value each in fp.")
    passed = np.clip(np.expand_dims(x, -1), points[:-1], points[1:]) - points[:-1]
    return np.take(fp, 0) + np.dot(passed, np.diff(fp) / np.diff(points))


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), np.subtract(stop, start))


def _geomspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start * np.exp(_linspace(0, np.log(np.divide(stop, start)), num, endpoint))


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _square_matrix(a: Any) -> ca.SX:
    entries = Entries.of(a)
    if len(entries.shape) != 2 or entries.shape[0] != entries.shape[1]:
        raise ModelError(f"It takes a square matrix, not the shape {entries.shape}.")
    return entries.matrix(*entries.shape)


def _inv(a: Any) -> Entries:
    """By CasADi's QR factors, which need no pivots."""
    return Entries(flattened(ca.densify(ca.inv(_square_matrix(a)))), np.shape(a))


def _matrix_power(a: Any, n: int) -> Any:
    factor = a if n >= 0 else np.linalg.inv(a)
    return reduce(np.matmul, [factor] * abs(n), np.eye(_square_matrix(a).size1()))


def _solve(a: Any, b: Any) -> Entries:
    return ufuncs.matmul(_inv(a) if holds_symbols(a) else np.linalg.inv(a), b)


FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    **{function: partial(_on_objects, function) for function in _ON_OBJECTS},
    **{function: partial(_stack, function) for function in _STACKING},
    np.shape: lambda a: tuple(a.shape),
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: np.size(_ones(a), axis),
    **dict.fromkeys((np.sum, np.nansum), _reduction("add")),  # the builder refuses an expression with NaN
    **dict.fromkeys((np.prod, np.nanprod), _reduction("multiply")),
    np.all: _reduction("logical_and"),
    np.any: _reduction("logical_or"),
    **dict.fromkeys((np.max, np.amax, np.nanmax), _reduction("maximum")),
    **dict.fromkeys((np.min, np.amin, np.nanmin), _reduction("minimum")),
    np.ptp: lambda a, axis=None: np.max(a, axis) - np.min(a, axis),
    np.count_nonzero: lambda a, axis=None: np.sum(a != 0, axis),
    **dict.fromkeys((np.mean, np.nanmean), _mean),
    np.var: _var,
    np.std: lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    np.average: _average,
    np.clip: _clip,
    np.where: _where,
    np.select: _select,
    np.dot: _dot,
    np.inner: _inner,
    np.concatenate: _concatenate,
    np.insert: _insert,
    np.empty_like: partial(_on_objects, np.zeros_like),
    np.diff: _diff,
    np.apply_along_axis: _apply_along_axis,
    np.gradient: _gradient,
    np.interp: _interp,
    np.linspace: _linspace,
    np.logspace: lambda start, stop, num=50, *, base=10.0: base ** _linspace(start, stop, num),
    np.geomspace: _geomspace,
    np.fix: lambda x: np.trunc(x),
    **dict.fromkeys((np.round, np.around), _round),
    np.linalg.norm: _norm,
    np.linalg.det: lambda a: Entries.of(ca.det(_square_matrix(a))),
    np.linalg.inv: _inv,
    np.linalg.matmul: ufuncs.matmul,
    np.linalg.matrix_power: _matrix_power,
    np.linalg.multi_dot: partial(reduce, np.matmul),
    np.linalg.solve: _solve,
}
