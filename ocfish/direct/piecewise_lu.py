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
            rows = matrix[own := slice(start, start + block)]
            earlier = np.unique(rows.indices[rows.indices < start])
            factors = splu(rows[:, own].tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD)
            self._pieces.append(_Piece(own, factors, earlier, rows[:, earlier]))

    def solve(self, rhs: Array, trans: str = "N") -> Array:
        x = np.array(rhs.reshape(len(rhs), -1), order="C")
        if trans == "T":
            for own, factors, earlier, coupling in reversed(self._pieces):
                x[own] = factors.solve(x[own], "T")
                x[earlier] -= coupling.T @ x[own]
            return x.reshape(rhs.shape)
        for own, factors, earlier, coupling in self._pieces:
            before, forced = x[earlier], np.flatnonzero(x[own].any(axis=0))
            live = np.union1d(forced, np.flatnonzero(before.any(axis=0)))
            if len(earlier) + len(forced) < len(live):
                direct = factors.solve(x[own, forced])
                x[own] = factors.solve(coupling.toarray()) @ -before
                x[own, forced] += direct
            else:
                x[own, live] = factors.solve(x[own, live] - coupling @ before[:, live])
        return x.reshape(rhs.shape)


Factors: TypeAlias = PiecewiseLU | SuperLU


def factorise(matrix: csr_array, stages: int, states: int) -> Factors:
    """Raises `RuntimeError` if the matrix is singular."""
    if stages == 1:  # it is triangular as it stands
        return splu(matrix.tocsc(), "NATURAL", _PIVOT_THRESHOLD)
    return PiecewiseLU(matrix, stages * states)
