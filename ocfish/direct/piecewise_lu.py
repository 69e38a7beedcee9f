"""Factors of the Jacobian of the collocation equations in the states, one piece at a time.

No piece depends on a later one, so the matrix is block lower triangular. A piece responds to all earlier
controls through a few earlier states, so its factors are applied to those and not to every control.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from ocfish.arrays import Array

_PIVOT_THRESHOLD = 0.01
"""A diagonal pivot of this share of the largest will do. That keeps the factors sparse."""
_RELAXATION, _PANEL = 1, 4
"""By default SuperLU pads small supernodes with zeros, which can double the factors of a piece."""


class _Piece(NamedTuple):
    own: slice
    factors: SuperLU
    earlier: Array
    """The earlier states that its equations read."""
    coupling: csr_array
    """Its slopes in those."""


class PiecewiseLU:
    """Block forward substitution, with the interface of `SuperLU`."""

    def __init__(self, matrix: csr_array, block: int) -> None:
        self._pieces: list[_Piece] = []
        for start in range(0, matrix.shape[0], block):
            first = matrix.indptr[start : start + block + 1]
            entries, first = slice(first[0], first[-1]), first - first[0]
            columns, values = matrix.indices[entries] - start, matrix.data[entries]
            own, before = np.flatnonzero((columns >= 0) & (columns < block)), np.flatnonzero(columns < 0)
            diagonal = csr_array((values[own], columns[own], own.searchsorted(first)), (block, block))
            factors = splu(diagonal.tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, _RELAXATION, _PANEL)
            earlier, index = np.unique(columns[before] + start, return_inverse=True)
            coupling = csr_array((values[before], index, before.searchsorted(first)), (block, len(earlier)))
            self._pieces.append(_Piece(slice(start, start + block), factors, earlier, coupling))

    def solve(self, rhs: Array, trans: str = "N") -> Array:
        """Only a vector may be solved for with the transpose."""
        if rhs.ndim == 2:
            return self._responses(rhs)
        x = rhs.copy()
        if trans == "T":
            for own, factors, earlier, coupling in reversed(self._pieces):
                x[own] = factors.solve(x[own], "T")
                x[earlier] -= coupling.T @ x[own]
        else:
            for own, factors, earlier, coupling in self._pieces:
                x[own] = factors.solve(x[own] - coupling @ x[earlier])
        return x

    def _responses(self, rhs: Array) -> Array:
        x = np.zeros(rhs.shape)
        for own, factors, earlier, coupling in self._pieces:
            before, forced = x[earlier], np.flatnonzero(rhs[own].any(axis=0))
            if (felt := np.flatnonzero(before.any(axis=0))).size > len(earlier):
                np.matmul(factors.solve(coupling.toarray()), -before, x[own])
            else:
                x[own, felt] = factors.solve(coupling @ -before[:, felt])
            x[own, forced] += factors.solve(rhs[own, forced])
        return x


Factors: TypeAlias = PiecewiseLU | SuperLU


def factorise(matrix: csr_array, stages: int, states: int) -> Factors:
    """Raises `RuntimeError` if the matrix is singular."""
    if stages == 1:  # it is triangular as it stands
        return splu(matrix.tocsc(), "NATURAL", _PIVOT_THRESHOLD)
    return PiecewiseLU(matrix, stages * states)
