"""Build sparse matrices from arrays of indices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocfish.arrays import Array

Matrix = Any
"""A SciPy sparse array. SciPy is imported only when a sweep runs."""


class Counter:
    """Hands out consecutive indices."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> Array:
        block = self.count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.count += block.size
        return block


class Entries:
    """Collects the entries of a matrix. Those at the same place add up."""

    def __init__(self) -> None:
        self._parts = [(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))]

    def add(self, rows: Array, columns: Array, values: Array | float = 1.0) -> None:
        """The three arrays are broadcast against each other."""
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        used = values != 0
        self._parts.append((rows[used], columns[used], values[used]))

    def blocks(self, rows: Array, columns: Array, block: Array) -> None:
        """Apply one small matrix along the middle axis of two (piece, point, column) arrays."""
        self.add(rows[:, :, None], columns[:, None], block[:, :, None])

    def triplets(self) -> tuple[Array, Array, Array]:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        return rows, columns, values

    def matrix(self, height: int, width: int) -> Matrix:
        from scipy.sparse import csr_array

        rows, columns, values = self.triplets()
        return csr_array((values, (rows, columns)), shape=(height, width))
