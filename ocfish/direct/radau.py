"""Radau IIA collocation (right Radau points) on [0, 1], and the Bernstein polynomials of a control."""

from __future__ import annotations

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.numerics.polynomials import antiderivative, derivative, lagrange, lobatto


class Scheme(NamedTuple):
    nodes: Array
    weights: Array
    support: Array
    """Where a state has its unknowns: the start, then the nodes."""
    slope: Array
    """Takes a state at `support` to its slope at `nodes`."""


@cache
def radau(stages: int) -> Scheme:
    """The scheme of order 2 * stages - 1."""
    k = np.arange(1, stages)
    jacobi = np.diag(k / np.sqrt(4.0 * k * k - 1), -1)
    jacobi[-1, -1] = stages / (2 * stages - 1)  # Golub's change, which puts a node on the right end
    nodes = (np.linalg.eigvalsh(jacobi) + 1) / 2
    nodes[-1] = 1
    support = np.append(0, nodes)
    return Scheme(nodes, antiderivative(nodes, np.ones(1))[0], support, derivative(support)[1:])


STEP = Scheme(np.zeros(1), np.ones(1), np.array([0.0, 1.0]), np.array([[0.0, 1.0]]))
"""Discrete time in the same form: the map, evaluated at the start, equals the state at the end."""


def control_basis(stages: int, at: Array) -> Array:
    """For each number of unknowns from 0 to `stages`, the basis at these points, padded with zeros.

    Fewer unknowns than stages are Bernstein coefficients: bounds on them bound the whole polynomial, and
    the quadrature then sees every mode of the control, so a singular arc cannot chatter. As many as
    stages are values at the nodes, which a path constraint needs to hold at each of them.
    """
    basis = np.zeros((stages + 1, len(at), stages))
    for count in range(1, stages):
        k = np.arange(count)
        weights = [comb(count - 1, i) for i in range(count)]
        basis[count, :, :count] = weights * at[:, None] ** k * (1 - at[:, None]) ** k[::-1]
    basis[stages] = lagrange(radau(stages).nodes, at)
    return basis


@cache
def to_lobatto(stages: int) -> tuple[Array, Array, Array, Array]:
    """At the points where curves are stored: the bases of a state, a control and a costate.

    The fourth array is the left Radau polynomial, which is 1 at the right end.
    """
    scheme, points = radau(stages), lobatto(stages + 1)
    left = np.prod((points[:, None] - 1 + scheme.nodes) / scheme.nodes, axis=1)[:, None]
    return (
        lagrange(scheme.support, points),
        control_basis(stages, points),
        lagrange(scheme.nodes, points),
        left,
    )


@cache
def node_basis(stages: int) -> tuple[Array, Array]:
    """`control_basis` at the nodes, and the least-squares fit from values there to the unknowns."""
    basis = control_basis(stages, radau(stages).nodes)
    basis[stages] = np.eye(stages)
    return basis, np.linalg.pinv(basis)


@cache
def moment_weights(stages: int) -> tuple[Array, Array]:
    """Two ways to turn values at the nodes into fewer numbers: shape (count, rows, nodes), padded with zeros.

    The first gives means weighted by the Bernstein polynomials. Limits on them have a multiplier of one sign
    at every instant. The second gives the Bernstein coefficients of the projection on polynomials. Limits on
    them keep that projection within the limit at every instant.
    """
    weights, (basis, _) = radau(stages).weights, node_basis(stages)
    means, coefficients = np.zeros((2, stages + 1, stages, stages))
    for count in range(1, stages + 1):
        moments = basis[count, :, :count].T * weights
        means[count, :count] = moments / moments.sum(axis=1, keepdims=True)
        coefficients[count, :count] = np.linalg.solve(moments @ basis[count, :, :count], moments)
    return means, coefficients
