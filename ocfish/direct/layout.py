"""The polynomials that stand for states and controls, and where their coefficients sit among the unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, LOWER
from ocfish.conditions.scales import Scales
from ocfish.direct.mesh import Mesh
from ocfish.model import Model
from ocfish.numerics.grids import distinct
from ocfish.numerics.polynomials import bernstein, derivative, gauss, lagrange, lobatto, radau
from ocfish.numerics.sparse import Triplets

_MOST_SHRINK = 1e-3
"""One mesh may shrink a size to this share, so that a quantity near zero does not spoil the scaling."""
_MOST_CONTROL_SHRINK = 1e-2
"""The same for a control, which may rest at 0 on one mesh and be used on the next."""
_ZERO_WEIGHT = 1e-13
"""A projection weight below this is a zero spoilt by rounding, and would only fill the matrix."""


class Scheme(NamedTuple):
    nodes: Array
    weights: Array
    support: Array
    """Where a state has its unknowns: the start, then the nodes."""
    slope: Array
    """Takes a state at `support` to its slope at `nodes`."""


@cache
def radau_scheme(stages: int) -> Scheme:
    """Radau IIA collocation on [0, 1], of order 2 * stages - 1."""
    nodes, weights = radau(stages)
    support = np.append(0, nodes)
    return Scheme(nodes, weights, support, derivative(support)[1:])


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
        basis[count, :, :count] = bernstein(count - 1, at)
    basis[stages] = lagrange(radau_scheme(stages).nodes, at)
    return basis


class StoredBases(NamedTuple):
    """The bases at the points where curves are stored."""

    state: Array
    control: Array
    costate: Array
    left_radau: Array
    """The left Radau polynomial, which is 1 at the right end."""


@cache
def to_lobatto(stages: int) -> StoredBases:
    scheme, points = radau_scheme(stages), lobatto(stages + 1)
    left = np.prod((points[:, None] - 1 + scheme.nodes) / scheme.nodes, axis=1)[:, None]
    state, costate = lagrange(scheme.support, points), lagrange(scheme.nodes, points)
    return StoredBases(state, control_basis(stages, points), costate, left)


@cache
def node_basis(stages: int) -> tuple[Array, Array]:
    """`control_basis` at the nodes, and the least-squares fit from values there to the unknowns."""
    basis = control_basis(stages, radau_scheme(stages).nodes)
    basis[stages] = np.eye(stages)
    return basis, np.linalg.pinv(basis)


@cache
def moment_weights(stages: int) -> tuple[Array, Array]:
    """Two ways to turn values at the nodes into fewer numbers: shape (count, rows, nodes), padded with zeros.

    The first gives means weighted by the Bernstein polynomials. Limits on them have a multiplier of one sign
    at every instant. The second gives the Bernstein coefficients of the projection on polynomials. Limits on
    them keep that projection within the limit at every instant.
    """
    weights, (basis, _) = radau_scheme(stages).weights, node_basis(stages)
    means, coefficients = np.zeros((2, stages + 1, stages, stages))
    for count in range(1, stages + 1):
        moments = basis[count, :, :count].T * weights
        means[count, :count] = moments / moments.sum(axis=1, keepdims=True)
        coefficients[count, :count] = np.linalg.solve(moments @ basis[count, :, :count], moments)
    return means, coefficients


@dataclass(frozen=True, eq=False)
class Sizes:
    """What each quantity is divided by before IPOPT sees it."""

    states: Array
    controls: Array
    integrands: Array
    terminals: Array
    paths: Array
    objective: float
    defined: Array
    """States just below whose 0 the model is still defined."""

    def updated(self, scales: Scales) -> Sizes:
        """The sizes that a solution shows. A quantity that came out near zero shrinks only so far."""
        return Sizes(
            np.maximum(scales.states, _MOST_SHRINK * self.states),
            np.maximum(scales.controls, _MOST_CONTROL_SHRINK * self.controls),
            np.maximum(scales.integrands, _MOST_SHRINK * self.integrands),
            np.maximum(scales.terminals, _MOST_SHRINK * self.terminals),
            np.maximum(scales.paths, _MOST_SHRINK * self.paths),
            max(scales.gross, _MOST_SHRINK * self.objective),
            self.defined,
        )


class Layout:
    """Unknowns in order: states at the start and at every node, control coefficients, moving edges."""

    def __init__(self, model: Model, mesh: Mesh, sizes: Sizes) -> None:
        self.mesh, self.sizes = mesh, sizes
        self.scheme = STEP if model.discrete else radau_scheme(mesh.stages)
        count, stages, nx = mesh.intervals, mesh.stages, len(model.states)
        self.all_states = np.arange((count * stages + 1) * nx).reshape(-1, nx)
        self.states = self.all_states[stages * np.arange(count)[:, None] + np.arange(stages + 1)]
        """Shape (intervals, support points, states)."""

        size = self.all_states.size
        self.controls = np.full((count, len(model.controls), stages), -1)
        """Shape (intervals, controls, coefficients), with -1 for none."""
        middle = mesh.middles
        for j, orders in enumerate(mesh.orders.T):
            first = np.cumsum(orders if mesh.joined is None else orders * ~mesh.joined[:, j]) - orders
            if model.holds[j]:
                first = np.searchsorted(model.periods(j)[1:-1], middle)
            used = np.arange(stages) < orders[:, None]
            self.controls[:, j] = np.where(used, size + first[:, None] + np.arange(stages), -1)
            size += int(first[-1] + orders[-1])
        self.basis, self.fit = (matrix[mesh.orders] for matrix in node_basis(stages))
        """Shape (intervals, controls, nodes, coefficients), and its inverse."""

        self.time_unknowns = np.where(mesh.moving, size + np.cumsum(mesh.moving) - 1, -1)
        self.size = size + int(mesh.moving.sum())
        phase_ends = np.flatnonzero(mesh.phase_ends)
        lengths = np.diff(mesh.edges[phase_ends])
        self.time_scale = np.ones(count + 1)
        self.time_scale[phase_ends] = np.maximum(np.append(lengths, 0), np.append(0, lengths))
        phase = np.minimum(np.cumsum(mesh.phase_ends) - 1, len(lengths) - 1)
        share = (mesh.edges - mesh.edges[phase_ends[phase]]) / lengths[phase]
        ends = np.column_stack([phase_ends[phase], phase_ends[phase + 1]])
        self.edge_columns = self.time_unknowns[ends]
        self.edge_weights = (
            np.column_stack([1 - share, share]) * self.time_scale[ends] * (self.time_unknowns[ends] >= 0)
        )
        """Each edge is its place in the mesh plus these weights times the moves of two switching times."""

    def edges(self, w: Array) -> Array:
        return self.mesh.edges + (self.edge_weights * w[self.edge_columns]).sum(axis=1)

    def node_times(self, edges: Array) -> Array:
        return edges[:-1, None] + np.diff(edges)[:, None] * self.scheme.nodes

    def levels(self, model: Model) -> Array:
        """The value of each control that is fixed on a bound, else 0: shape (intervals, controls)."""
        modes, bounds = self.mesh.modes, model.controls
        return np.where(modes == FREE, 0.0, np.where(modes == LOWER, bounds.lower, bounds.upper))


@dataclass(frozen=True, eq=False)
class Past:
    """The part of one delayed value that comes from the history."""

    source: int
    times: Array
    weights: Triplets
    """From the history at `times` to the inputs of the nodes."""


def gather_lag(model: Model, layout: Layout, lag: float, source: int, rows: Array, gather: Triplets) -> Past:
    """Add one delayed value, whose inputs are `rows` (intervals, nodes), to the matrix S.

    The shifted polynomials are projected on each interval's own, rather than sampled at its nodes. With the
    Lagrange polynomial l_i and the weight b_i of node i, the value there is the integral of l_i(t) z(t - lag)
    over the interval, divided by h b_i. Every part of the past then counts with its true weight, on any mesh
    and for any lag, and the multipliers obey the adjoint equation with its advanced terms.
    """
    mesh, scheme, nx = layout.mesh, layout.scheme, len(model.states)
    edges, widths = mesh.edges, np.diff(mesh.edges)
    cuts = np.concatenate([[0], distinct(np.append(edges, edges + lag), edges[-1]), edges[-1:]])
    points, weights = (np.zeros(1), np.ones(1)) if model.discrete else gauss(mesh.stages + 1)
    lengths = np.diff(cuts)
    t, middle = cuts[:-1, None] + lengths[:, None] * points, cuts[:-1] + lengths / 2
    target, origin = np.searchsorted(edges, middle) - 1, np.searchsorted(edges, middle - lag) - 1

    here = (t - edges[target, None]) / widths[target, None]
    project = lagrange(scheme.nodes, here.ravel()).reshape(*t.shape, -1) / scheme.weights
    project = (project * (weights * (lengths / widths[target])[:, None])[:, :, None]).transpose(0, 2, 1)

    early = origin < 0
    past = Past(source, t[early].ravel() - lag, Triplets())
    columns = np.arange(past.times.size).reshape(-1, 1, len(points))
    past.weights.add(rows[target[early], :, None], columns, project[early])

    t, target, origin, project = (a[~early] for a in (t, target, origin, project))
    there = (t - lag - edges[origin, None]) / widths[origin, None]
    if source < nx:
        basis = lagrange(scheme.support, there.ravel()).reshape(*t.shape, len(scheme.support))
        columns, size = layout.states[origin, :, source], layout.sizes.states[source]
    else:
        every = control_basis(mesh.stages, there.ravel()).reshape(mesh.stages + 1, *t.shape, mesh.stages)
        basis = every[mesh.orders[origin, source - nx], np.arange(len(t))]
        columns, size = layout.controls[origin, source - nx], layout.sizes.controls[source - nx]
    values = project @ basis
    gather.add(
        rows[target, :, None], columns[:, None], np.where(np.abs(values) > _ZERO_WEIGHT, values * size, 0)
    )
    return past
