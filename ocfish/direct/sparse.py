"""Constant sparse matrices, built from index arrays. SciPy's take longer to import than a solve takes."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocfish.arrays import Array

Entries = tuple[Array, Array, Array]
"""Rows, columns and values."""


class Sparse:
    """Entries are added in blocks, then read. Those at the same place add up."""

    def __init__(self) -> None:
        self._blocks: list[Entries] = []

    def add(self, rows: Array | int, columns: Array | int, values: Array | float) -> None:
        """The arguments broadcast. A zero value, or a negative row or column, adds nothing."""
        if np.size(rows) and np.size(columns):
            keep = np.not_equal(values, 0) & np.greater_equal(rows, 0) & np.greater_equal(columns, 0)
            spread = np.zeros(keep.shape, dtype=int)
            self._blocks.append(((rows + spread)[keep], (columns + spread)[keep], (values + spread)[keep]))

    @cached_property
    def entries(self) -> Entries:
        empty = (np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))
        rows, columns, values = map(np.concatenate, zip(empty, *self._blocks, strict=True))
        return rows, columns, values

    def dot(self, vector: Array, size: int) -> Array:
        rows, columns, values = self.entries
        return np.bincount(rows, values * vector[columns], size).astype(float, copy=False)

    def transposed_dot(self, vector: Array, size: int) -> Array:
        rows, columns, values = self.entries
        return np.bincount(columns, values * vector[rows], size).astype(float, copy=False)

    def matrix(self, height: int, width: int) -> ca.DM:
        rows, columns, values = self.entries
        places, index = np.unique(columns * height + rows, return_inverse=True)
        starts = np.searchsorted(places, height * np.arange(width + 1))
        # CasADi reads a list many times faster than an array.
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % max(height, 1)).tolist())
        return ca.DM(pattern, ca.DM(np.bincount(index, values).tolist())) if len(places) else ca.DM(pattern)
