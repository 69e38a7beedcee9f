"""Sparse matrices, assembled from arrays of indices."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ocfish.arrays import Array

Matrix = Any
"""A SciPy sparse array. SciPy takes longer to import than a small solve takes, so it is imported on use."""


class Counter:
    """Hands out consecutive indices."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> Array:
        block = self.count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.count += block.size
        return block


class Triplets:
    """The rows, columns and values of a matrix's entries. Those at the same place add up."""

    def __init__(self) -> None:
        self._parts = [(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))]

    def add(self, rows: Array | int, columns: Array | int, values: Array | float = 1.0) -> None:
        """The arguments broadcast. A zero value, or a negative row or column, adds nothing."""
        if np.size(rows) and np.size(columns):
            keep = np.not_equal(values, 0) & np.greater_equal(rows, 0) & np.greater_equal(columns, 0)
            spread = np.zeros(keep.shape, dtype=int)
            self._parts.append(((rows + spread)[keep], (columns + spread)[keep], (values + spread)[keep]))

    def blocks(self, rows: Array, columns: Array, block: Array) -> None:
        """Apply one small matrix along the middle axis of two (interval, point, column) arrays of indices."""
        self.add(rows[:, :, None], columns[:, None], block[:, :, None])

    @property
    def entries(self) -> tuple[Array, Array, Array]:
        if len(self._parts) > 1:
            rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
            self._parts = [(rows, columns, values)]
        return self._parts[0]

    def dot(self, vector: Array, size: int) -> Array:
        rows, columns, values = self.entries
        return np.bincount(rows, values * vector[columns], size).astype(float, copy=False)

    def transposed_dot(self, vector: Array, size: int) -> Array:
        rows, columns, values = self.entries
        return np.bincount(columns, values * vector[rows], size).astype(float, copy=False)

    def to_scipy(self, height: int, width: int) -> Matrix:
        from scipy.sparse import csr_array

        rows, columns, values = self.entries
        return csr_array((values, (rows, columns)), shape=(height, width))

    def to_casadi(self, height: int, width: int) -> ca.DM:
        rows, columns, values = self.entries
        places, index = np.unique(columns * height + rows, return_inverse=True)
        starts = np.searchsorted(places, height * np.arange(width + 1))
        # CasADi reads a list many times faster than an array.
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % max(height, 1)).tolist())
        return ca.DM(pattern, ca.DM(np.bincount(index, values).tolist())) if len(places) else ca.DM(pattern)
