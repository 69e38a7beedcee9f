"""An array of expressions as plain data: a CasADi column, and the shape that NumPy would give it.

Indexing and broadcasting are carried out by NumPy itself, on an array of positions in the column.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ocfish.errors import ModelError

Shape = tuple[int, ...]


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
        if isinstance(value, np.matrix | sparse.spmatrix | np.ma.MaskedArray | ca.MX):
            raise ModelError(f"A {type(value).__name__} has an arithmetic of its own. Use a plain array.")
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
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


def holds_symbols(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, ca.SX) or (isinstance(value, np.ndarray) and value.dtype == object)


def _is_scalar(value: object) -> bool:
    return isinstance(value, ca.SX | ca.DM) and value.numel() == 1


def is_truth(value: object) -> bool:
    return isinstance(value, bool | np.bool_) or getattr(value, "_boolean", False)
