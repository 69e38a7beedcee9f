"""Points, quadrature rules and polynomial bases on [0, 1]."""

from __future__ import annotations

from functools import cache
from math import comb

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


@cache
def radau(count: int) -> tuple[Array, Array]:
    """Radau's points and weights on [0, 1]. The last point is 1, and the rule is exact to degree 2 count -
    2."""
    k = np.arange(1, count)
    jacobi = np.diag(k / np.sqrt(4.0 * k * k - 1), -1)
    jacobi[-1, -1] = count / (2 * count - 1)  # Golub's change, which puts a point on the right end
    points = (np.linalg.eigvalsh(jacobi) + 1) / 2
    points[-1] = 1
    return points, antiderivative(points, np.ones(1))[0]


def bernstein(degree: int, at: Array) -> Array:
    """The Bernstein polynomials C(n, k) s^k (1 - s)^(n - k) at these points: shape (points, degree + 1).

    They are positive and add up to 1, so a polynomial lies within the range of its coefficients.
    """
    k = np.arange(degree + 1)
    return [comb(degree, i) for i in k] * at[:, None] ** k * (1 - at[:, None]) ** k[::-1]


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


def _powers(at: Array, count: int) -> Array:
    """Of a variable centred on the interval, which keeps them well conditioned at the degrees in use."""
    terms = np.empty((count, len(at)))
    terms[0], terms[1:] = 1, 2 * at - 1
    return np.multiply.accumulate(terms, axis=0).T


@cache
def _inverse(nodes: bytes) -> Array:
    points = np.frombuffer(nodes)
    return np.linalg.inv(_powers(points, len(points)))
