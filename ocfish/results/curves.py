"""Piecewise polynomials, the one form in which every method returns functions of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.numerics.polynomials import lagrange, lobatto


@dataclass(frozen=True, eq=False)
class Curves:
    """Columns that are polynomials between `edges`, and may jump at them.

    `values` has shape (pieces, points, columns), at the `lobatto` points of each piece.
    In discrete time there is one piece with one point for each of the steps 0, ..., N.
    """

    edges: Array
    values: Array

    def __post_init__(self) -> None:
        self.edges.flags.writeable = self.values.flags.writeable = False

    def __reduce__(self) -> tuple[type[Curves], tuple[Array, Array]]:
        return Curves, (self.edges, self.values)

    @property
    def times(self) -> Array:
        """The time of each stored value: shape (pieces, points)."""
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * lobatto(self.values.shape[1])

    def piece(self, t: Array) -> Array:
        """The piece that holds each time. An edge belongs to the piece that it starts."""
        return np.searchsorted(self.edges[1:-1], t, side="right")

    def __call__(self, t: Array, piece: Array | None = None) -> Array:
        """The columns at these times, shape (times, columns), on the given pieces if any."""
        piece = self.piece(t) if piece is None else piece
        return self.weighted(self.weights(t, piece), piece)

    def weights(self, t: Array, piece: Array) -> Array:
        """What each stored point counts at these times. Curves on the same points can share them."""
        start = self.edges[piece]
        basis = lagrange(lobatto(self.values.shape[1]), (t - start) / (self.edges[piece + 1] - start))
        return (basis * (t != start)[:, None])[:, None]

    @np.errstate(invalid="ignore")  # an output may be infinite
    def weighted(self, weights: Array, piece: Array) -> Array:
        if self.values.shape[1] == 1:
            return self.values[piece, 0]
        # Measured from the first value, a constant piece and the start of any piece come out exact.
        values = self.values[piece]
        first = values[:, 0]
        return first + (weights @ (values - first[:, None]))[:, 0]
