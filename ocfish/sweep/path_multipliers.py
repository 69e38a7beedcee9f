"""The multipliers of path constraints, as densities on the pieces and point masses at the edges."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.numerics.polynomials import antiderivative
from ocfish.sweep.newton import Sweeper
from ocfish.sweep.scheme import DEGREE, bernstein

_WRONG = 0.02
"""The share of a piece's mass that may have the wrong sign."""


def path_measures(sweeper: Sweeper, multipliers: Array, at: Array) -> tuple[Array, Array, Array]:
    """Masses at the nodes and at both ends of each piece, and what they add to the costates at `at`.

    All are in present value, for a minimum. A limit on Bernstein coefficients gives a density of the
    right order, but mimics a point mass inside a piece with lobes of the wrong sign. There it is replaced
    by the density of one sign that has the same mass and centre.
    """
    layout, rule = sweeper.layout, sweeper.layout.rule
    weights, pure = layout.weights(multipliers), layout.sites.pure
    masses = weights[layout.outputs[0][:, :, layout.sites.node.outputs - len(pure) :]]
    atoms, change = weights[layout.outputs[1]], np.zeros((len(masses), len(at), len(layout.model.states)))
    if layout.model.discrete or not layout.hull_rows.size:
        return masses, atoms, change
    inner = np.zeros((len(masses), DEGREE, pure.sum()))
    inner[:, :, (pure & layout.grid.imposed)[pure]] = multipliers[layout.hull_rows[:, :-1]]
    side, total = np.sign(inner.sum(axis=1)), np.abs(inner).sum(axis=1)
    joined = side * (atoms[:, 1] + np.concatenate([atoms[1:, 0], 0 * atoms[:1, 0]]))
    opened = side * (atoms[:, 0] + np.concatenate([side[:1] * total[:1], atoms[:-1, 1]]))
    least = np.minimum(np.minimum(joined, opened), (side[:, None] * masses[:, :, pure]).min(axis=1))
    wrong = (least < -_WRONG * total)[:, None]
    plain = (DEGREE * rule.weights[:, None] * bernstein(DEGREE - 1, rule.nodes)) @ inner
    more = wrong * (plain - masses[:, :, pure])
    moved = wrong * -(rule.hull[1:-1][:, [0, -1]].T @ inner)
    masses[:, :, pure] += more
    # The costate falls by dc/dx times all the mass between a time and the end of the piece.
    ahead = (rule.weights - antiderivative(rule.nodes, at)) / rule.weights @ more + moved[:, 1:]
    rows, columns = layout.sites.edge.jacobian
    slopes = np.nan_to_num(sweeper.derivatives[1]["jacobian"]).reshape(len(masses), 2, -1).mean(axis=1)
    spatial = columns > 0
    np.add.at(change.T, columns[spatial] - 1, -(ahead[:, :, rows] * slopes[:, None])[:, :, spatial].T)
    return masses, atoms + moved, change
