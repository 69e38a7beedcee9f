"""The integrator on one piece of the grid, as matrices on [0, 1].

In continuous time the states follow Gauss collocation, whose adjoint is the same rule run backward.
It does not damp fast modes, so stiff models get Radau IIA collocation, which is L-stable.
Controls are polynomials in Bernstein form, so bounds on the coefficients hold at every instant.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np

from ocfish.arrays import Array
from ocfish.numerics.polynomials import antiderivative, derivative, gauss, lagrange

DEGREE = 2
# Two more stages than the degree integrate the square of a control's response exactly. With fewer, the
# control can oscillate unseen between the nodes, and does so on singular arcs.
STAGES = DEGREE + 2


@dataclass(frozen=True, eq=False)
class Scheme:
    """The state equation of a piece is `march @ states = feed @ (width * dynamics at the nodes)`."""

    nodes: Array
    weights: Array
    points: Array
    """Where a piece holds states. Its last point is the first of the next piece."""
    stages: Array
    """The point of each node."""
    march: Array
    feed: Array
    basis: Array
    """From a control's coefficients to its values at the nodes."""
    fit: Array
    """From values at the nodes to the coefficients of their projection on `basis`."""
    hull: Array
    """From values at the start, the nodes and the end to the Bernstein coefficients of the polynomial,
    one degree above the control's, that has the same end values and lowest moments."""

    @property
    def stride(self) -> int:
        return len(self.points) - 1


def bernstein(degree: int, at: Array) -> Array:
    """The Bernstein polynomials at these points: shape (points, degree + 1)."""
    return np.column_stack([comb(degree, j) * at**j * (1 - at) ** (degree - j) for j in range(degree + 1)])


def _radau() -> tuple[Array, Array]:
    """The nodes and weights of Radau's quadrature on [0, 1] that includes 1."""
    roots = np.polynomial.Legendre([0] * (STAGES - 1) + [-1, 1]).roots()
    nodes = np.append((roots[:-1].astype(float) + 1) / 2, 1.0)
    return nodes, antiderivative(nodes, np.ones(1))[0]


@cache
def scheme(discrete: bool, stiff: bool) -> Scheme:
    if discrete:
        one, ends = np.ones((1, 1)), np.array([0.0, 1.0])
        return Scheme(
            ends[:1], ends[1:], ends, np.arange(1), np.array([[0.0, 1.0]]), one, one, one, np.eye(3)[[0, 2]]
        )
    nodes, weights = _radau() if stiff else gauss(STAGES)
    points = np.concatenate([[0.0], nodes, [1.0]])
    march = np.eye(STAGES + 1, STAGES + 2, 1)
    # Weighted by the quadrature, these rows have the costate at their node as their multiplier.
    march[:-1, :-1] = weights[:, None] * derivative(points[:-1])[1:]
    march[-1, :-1] = -lagrange(points[:-1], points[-1:])
    basis = bernstein(DEGREE, nodes)
    fit = np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
    kept = np.zeros((DEGREE + 2, STAGES + 2))
    kept[0, 0] = kept[-1, -1] = 1
    kept[1:-1, 1:-1] = bernstein(DEGREE - 1, nodes).T * weights
    hull = np.linalg.solve(kept @ bernstein(DEGREE + 1, points), kept)
    hull[[0, -1]] = kept[[0, -1]]
    feed = np.eye(STAGES + 1, STAGES) * weights
    return Scheme(nodes, weights, points, 1 + np.arange(STAGES), march, feed, basis, fit, hull)
