"""Piecewise polynomials, the one form in which every method returns functions of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ocfish.arrays import Array


@cache
def lobatto(count: int) -> Array:
    """Chebyshev-Lobatto points on [0, 1]; a single point is the start."""
    return (1 - np.cos(np.pi * np.arange(count) / max(count - 1, 1))) / 2


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1], by Golub and Welsch's method."""
    k = np.arange(1, count)
    points, vectors = np.linalg.eigh(np.diag(k / np.sqrt(4.0 * k * k - 1), -1))
    return (points + 1) / 2, vectors[0] ** 2


def lagrange(nodes: Array, at: Array) -> Array:
    """The matrix that takes values at `nodes` to their interpolant at `at`, both in [0, 1]."""
    return _powers(at, len(nodes)) @ _inverse(nodes.tobytes())


def antiderivative(nodes: Array, at: Array) -> Array:
    """The matrix that takes values at `nodes` to the integral of their interpolant from 0 to `at`."""
    points, weights = gauss(len(nodes))
    inner = lagrange(nodes, np.outer(at, points).ravel()).reshape(len(at), len(points), -1)
    return at[:, None] * (weights @ inner)


def derivative(nodes: Array) -> Array:
    """The matrix that takes values at `nodes` to the slope of their interpolant there."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return matrix - np.diag(matrix.sum(axis=1))


def subdivide(edges: Array, counts: Array) -> Array:
    """The edges after cutting each piece into its count of equal parts."""
    piece = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
    return np.append(edges[piece] + np.diff(edges)[piece] * part / counts[piece], edges[-1])


def _powers(at: Array, count: int) -> Array:
    """Of a variable centred on the piece, which keeps them well conditioned at the degrees in use."""
    terms = np.empty((count, len(at)))
    terms[0], terms[1:] = 1, 2 * at - 1
    return np.multiply.accumulate(terms, axis=0).T


@cache
def _inverse(nodes: bytes) -> Array:
    points = np.frombuffer(nodes)
    return np.linalg.inv(_powers(points, len(points)))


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
