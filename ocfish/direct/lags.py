"""Delayed values at the nodes, as linear functions of the unknowns.

The shifted polynomials are projected on each piece's own, rather than sampled at its nodes. Every part
of the past then counts with its true weight, on any mesh and for any lag, and the multipliers obey the
adjoint equation with its advanced terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.layout import Layout
from ocfish.direct.radau import control_basis
from ocfish.model import Model
from ocfish.numerics.grids import distinct
from ocfish.numerics.polynomials import gauss, lagrange
from ocfish.numerics.sparse import Triplets

_ROUNDING = 1e-13
"""A projection weight below this is a zero spoilt by rounding, and would only fill the matrix."""


@dataclass(frozen=True, eq=False)
class Past:
    """The part of one delayed value that comes from the history."""

    source: int
    times: Array
    weights: Triplets
    """From the history at `times` to the inputs of the nodes."""


def gather_lag(model: Model, layout: Layout, lag: float, source: int, rows: Array, gather: Triplets) -> Past:
    """Add one delayed value, whose inputs are `rows` (pieces, nodes), to the matrix S."""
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
        rows[target, :, None], columns[:, None], np.where(np.abs(values) > _ROUNDING, values * size, 0)
    )
    return past
