"""Take a shaped mesh to the tolerance: refine it, align it, and repair its sequence of arcs."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt
from ocfish.direct.ipopt import HOT, NEAR, WARM
from ocfish.direct.junctions import touches
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.refine import parts, roughness
from ocfish.direct.repair import repaired
from ocfish.direct.runner import Runner
from ocfish.direct.seed import Seed
from ocfish.direct.shape import with_orders
from ocfish.model import Model

_MOST_ROUNDS = 14
_LARGE = 4000
"""Past this many unknowns, an accepted solution is not refined further for the sake of its multipliers."""
_PATIENCE = 3
"""Rounds in a row without progress, after which the shape is given up."""


def polish(runner: Runner, found: Attempt, sizes: Sizes) -> Attempt:
    """The best attempt reached. It need not be accepted."""
    model, best, idle = runner.model, found, -1
    record = (True, True, np.inf)
    for _ in range(_MOST_ROUNDS):
        rough = float(roughness(found).max())
        large = found.program.transcription.layout.size > _LARGE
        settled = found.accepted and found.still and (rough <= 1 or large)
        shape = None if len(model.lags) else repaired(model, found, settled)
        steady = shape is None and found.still
        if steady and settled:
            return found
        rank, idle = (not found.accepted, found.accepted and not steady, max(found.distance, rough)), idle + 1
        if rank < record:
            idle = 0 if rank[:2] < record[:2] or rank[2] < 0.5 * record[2] else idle
            best, record = found, rank
        if idle >= (1 if record[:2] == (False, False) else _PATIENCE):
            break

        points = np.append(
            _kinks(model, found), touches(found.measured.sample, found.mesh) if found.still else []
        )
        counts = parts(found, found.mesh.stages - 1, True)
        if not steady and idle < (2 if shape is None else 1) and found.residual("dynamics") < 1e-3:
            counts[:] = 1  # the residuals are the shape's fault
        kinked = np.searchsorted(found.mesh.edges[1:-1], points)
        counts[kinked] = np.minimum(counts[kinked], 2)
        mesh = _finer(found.mesh, counts).moved(found.anchors)
        if shape is not None:
            mesh = shape.mesh(model, mesh.edges, np.ones(mesh.pieces), mesh.stages)
        mesh, seed = with_orders(model, mesh.aligned(points), thrifty=False), Seed.of(found.draft)
        barrier = HOT if found.measured.error < 1e-4 and shape is None and not len(points) else NEAR
        following = runner.attempt(mesh, sizes, seed, barrier, WARM)
        if following is None or (following.measured.error > 1 and best.measured.error < 1e-2):
            break
        found = following
    return best


def _finer(mesh: Mesh, counts: Array) -> Mesh:
    """Raise the order of a control where that is low, and cut the other marked pieces."""
    assert mesh.flat is not None
    low = (counts > 1)[:, None] & mesh.flat & (mesh.orders > 0) & (mesh.orders < mesh.stages - 1)
    orders = np.where(low, np.minimum(mesh.orders + 2, mesh.stages - 1), mesh.orders)
    return replace(mesh, orders=orders).split(np.where(low.any(axis=1), 1, counts))


def _kinks(model: Model, found: Attempt) -> Array:
    """Where controls that make no phases meet their bounds."""
    assert found.mesh.flat is not None
    smooth = ~found.mesh.flat & (model.holds == 0)
    pairs = (pair for j in np.flatnonzero(smooth).tolist() for pair in pairwise(found.solution.structure[j]))
    times = [before.end for before, after in pairs if "boundary" not in (before.kind, after.kind)]
    # A kink that misses its edge by e costs about e^3, so at first near ones of several controls share one.
    gap = (
        (found.measured.error > found.draft.tol)
        * found.draft.tol ** (1 / 3)
        * found.measured.sample.scales.time
    )
    kept: list[float] = []
    for time in sorted(times):
        if not kept or time - kept[-1] > gap:
            kept.append(time)
    return np.array(kept)
