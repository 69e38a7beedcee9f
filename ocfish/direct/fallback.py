"""Refine an open mesh until it meets the tolerance by itself, for policies that take no finite shape."""

from __future__ import annotations

import numpy as np

from ocfish.conditions.arcs import read
from ocfish.direct.attempt import COLD, WARM, Attempt, Search
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import with_points
from ocfish.direct.refine import parts
from ocfish.direct.seed import Seed
from ocfish.direct.springs import sliver_edges, switches, with_springs
from ocfish.direct.survey import open_mesh, required
from ocfish.model.frozen import distinct

_MOST_MESHES = 30
_MOST_PIECES = 20_000
"""Refinement may add this many pieces."""
_PATIENCE = 5


def refine_open(search: Search, current: Attempt, sizes: Sizes) -> Attempt | None:
    model, base = search.model, current.mesh.edges
    cap, closest, idle = len(base) + _MOST_PIECES, np.inf, 0
    for _ in range(_MOST_MESHES):
        search.refuse_impulse(current)
        mesh, found = current.mesh, switches(model, current)
        if current.accepted and not current.straining and (mesh.springs is not None or not found):
            return current
        if not current.straining:  # else the residuals tell of the impulses, not of the mesh
            idle, closest = (
                idle + 1 if current.distance > 0.7 * closest else 0,
                min(closest, current.distance),
            )
            counts = parts(current, 3 if mesh.orders.min() > 1 else 1, False)
            for switch in found:
                k = int(np.searchsorted(mesh.edges[1:-1], switch.time))
                counts[k] = 1
            counts += not found and counts.max() == 1
            base = base * mesh.edges[-1] / base[-1]
            base = with_points(base, np.setdiff1d(mesh.split(counts).edges, mesh.edges))
            base = np.union1d(base, np.append(mesh.edges[:-1][counts > 1], mesh.edges[1:][counts > 1]))
        if idle == _PATIENCE:
            break
        if len(base) > cap:
            raise search.stopped(f"The mesh reached its size limit of {cap:,} pieces. Loosen tol.")
        end, inner = base[-1], base[1:-1]
        # A switch can only move into the pieces beside it, so those must not be slivers themselves.
        for switch in found:
            inner = inner[np.abs(inner - switch.time) > max(switch.width, switch.room)]
        marks = np.append(required(model, end), sliver_edges(model, found, end))
        marks = np.array([t for t in marks if not any(abs(t - s.time) < 0.49 * s.width for s in found)])
        edges = with_points(np.concatenate([[0], distinct(inner, end), [end]]), distinct(marks, end))
        mesh = with_springs(
            open_mesh(model, edges, read(model, current.solution), surveying=False), found, current
        )
        sizes, seed = sizes.updated(current.measured.sample.scales), Seed.of(current.solution)
        following = search.attempt(mesh, sizes, seed, WARM) or search.attempt(mesh, sizes, seed, COLD)
        if following is None:
            break
        current = following
    return None
