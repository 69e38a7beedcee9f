"""Take a shaped mesh to the tolerance: refine it, align it, and repair its sequence of arcs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import HOT, NEAR, WARM, Attempt, Search
from ocfish.direct.junctions import touches
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.refine import parts, roughness
from ocfish.direct.repair import repaired
from ocfish.direct.seed import Seed
from ocfish.direct.shape import with_orders
from ocfish.model import Model

_MOST_ROUNDS = 14
_PATIENCE = 3
"""Rounds in a row without progress, after which the shape is given up."""


def polish(search: Search, found: Attempt, sizes: Sizes) -> Attempt:
    """The best attempt reached. It need not be accepted."""
    model, best, idle = search.model, found, 0
    for _ in range(_MOST_ROUNDS):
        still = found.still
        settled = found.accepted and still and roughness(found).max() <= 1
        shape = None if len(model.lags) else repaired(model, found, settled)
        if shape is None and settled:
            return found
        points = np.append(_kinks(model, found), touches(found.measured.sample, found.mesh) if still else [])
        counts = parts(found, found.mesh.stages - 1, True)
        if (not still and idle < 2 and found.residual("dynamics") < 1e-3) or (
            shape is not None and not idle and found.residual("dynamics") < 1e-3
        ):
            counts[:] = 1  # the residuals are the shape's fault
        kinked = np.searchsorted(found.mesh.edges[1:-1], points)
        counts[kinked] = np.minimum(counts[kinked], 2)
        mesh = _finer(found.mesh, counts).moved(found.anchors)
        if shape is not None:
            mesh = shape.mesh(model, mesh.edges, mesh.stages, 1)
        mesh, seed = with_orders(model, mesh.aligned(points), thrifty=False), Seed.of(found.solution)
        barrier = HOT if found.measured.error < 1e-4 and shape is None and not len(points) else NEAR
        following = search.attempt(mesh, sizes, seed, barrier) or search.attempt(mesh, sizes, seed, WARM)
        if following is None or (following.measured.error > 1 and best.measured.error < 1e-2):
            break
        found, idle = following, idle + 1
        if _rank(found) < _rank(best) or (found.accepted and not still and not found.straining):
            best, idle = found, 0 if _rank(found)[1] < 0.5 * _rank(best)[1] else idle
        if idle >= (1 if best.accepted and shape is None and still else _PATIENCE):
            break
    return best


def _finer(mesh: Mesh, counts: Array) -> Mesh:
    """Raise the order of a control where that is low, and cut the other marked pieces."""
    low = (counts > 1)[:, None] & mesh.flat & (mesh.orders > 0) & (mesh.orders < mesh.stages - 1)
    orders = np.where(low, np.minimum(mesh.orders + 2, mesh.stages - 1), mesh.orders)
    return replace(mesh, orders=orders).split(np.where(low.any(axis=1), 1, counts))


def _rank(attempt: Attempt) -> tuple[bool, float]:
    return not attempt.accepted, max(attempt.distance, float(roughness(attempt).max()))


def _kinks(model: Model, found: Attempt) -> Array:
    """Where controls that make no phases meet their bounds."""
    assert found.mesh.flat is not None
    smooth = ~found.mesh.flat & (model.holds == 0)
    structure = found.solution.structure
    return np.array([arc.end for j in np.flatnonzero(smooth).tolist() for arc in structure[j][:-1]])
