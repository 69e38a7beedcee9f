"""The integrator on one interval of the grid, as matrices on [0, 1].

In continuous time the states follow collocation. On an interval of width h, the polynomial x through the
first state and those at the nodes c_i satisfies

    x'(c_i) = h f(t + c_i h, x(c_i), u(c_i)),    i = 1, ..., STAGES

and x(1) starts the next interval. The nodes are Gauss's, so that the adjoint is the same rule run backward.
That rule does not damp fast modes, so stiff models get Radau IIA collocation, which is L-stable.
Controls are polynomials in Bernstein form, so bounds on the coefficients hold at every instant.
Delayed values are projections of the earlier ones, and so linear in them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ocfish.arrays import Array
from ocfish.model import Model
from ocfish.numerics.polynomials import bernstein, derivative, gauss, lagrange, radau

DEGREE = 2
# Two more stages than the degree integrate the square of a control's response exactly. With fewer, the
# control can oscillate unseen between the nodes, and does so on singular arcs.
STAGES = DEGREE + 2


@dataclass(frozen=True, eq=False)
class Scheme:
    """The state equation of an interval is `march @ states = feed @ (width * dynamics at the nodes)`."""

    nodes: Array
    weights: Array
    points: Array
    """Where an interval holds states. Its last point is the first of the next interval."""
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


@cache
def scheme(discrete: bool, stiff: bool) -> Scheme:
    if discrete:
        one, ends = np.ones((1, 1)), np.array([0.0, 1.0])
        return Scheme(
            ends[:1], ends[1:], ends, np.arange(1), np.array([[0.0, 1.0]]), one, one, one, np.eye(3)[[0, 2]]
        )
    nodes, weights = radau(STAGES) if stiff else gauss(STAGES)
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


@dataclass(frozen=True, eq=False)
class Lookback:
    """Interval `later[i]` gains `blocks[i] @ (values at the nodes of interval earlier[i])` at its nodes."""

    later: Array
    earlier: Array
    blocks: Array
    history: Array
    """What the time before 0 adds: shape (intervals, nodes)."""


def lookback(model: Model, rule: Scheme, edges: Array, lag: float, source: int) -> Lookback:
    """Project the delayed curve on the polynomials of each interval, integrating exactly between both grids.

    The transpose then projects the advanced term of the adjoint in the same way, on any grid. That of
    plain interpolation is right only where the lag maps the grid onto itself.
    """
    widths = np.diff(edges)
    cuts = np.unique(np.concatenate([edges, np.minimum(edges + lag, edges[-1])]))
    lengths, middle = np.diff(cuts), (cuts[1:] + cuts[:-1]) / 2
    t = cuts[:-1, None] + lengths[:, None] * rule.nodes
    later, earlier = (np.searchsorted(edges[1:-1], at, side="right") for at in (middle, middle - lag))

    def basis(times: Array, interval: Array) -> Array:
        local = np.clip((times - edges[interval, None]) / widths[interval, None], 0, 1)
        return lagrange(rule.nodes, local.ravel()).reshape(*t.shape, -1)

    share = (lengths / widths[later])[:, None, None] * rule.weights / rule.weights[:, None]
    project = basis(t, later).transpose(0, 2, 1) * share
    early, history = middle < lag, np.zeros((len(widths), len(rule.nodes)))
    if early.any():
        past = model.history((t[early] - lag).ravel())[:, source].reshape(-1, len(rule.nodes), 1)
        np.add.at(history, later[early], (project[early] @ past)[:, :, 0])
    blocks = project @ basis(t - lag, earlier)
    return Lookback(later[~early], earlier[~early], blocks[~early], history)
