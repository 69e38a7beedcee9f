"""Refine an open mesh until it meets the tolerance by itself, for policies that take no finite shape."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.direct.attempt import Attempt
from ocfish.direct.ipopt import COLD, WARM
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh, with_points
from ocfish.direct.refine import parts
from ocfish.direct.runner import Runner
from ocfish.direct.seed import Seed
from ocfish.direct.springs import Switch, outside, sliver_edges, switches, with_springs
from ocfish.direct.survey import open_mesh, required
from ocfish.model import Model
from ocfish.model.frozen import distinct

_MOST_MESHES = 80
_MOST_PIECES = 20_000
"""Refinement may add this many pieces."""
_PATIENCE = 5


def refine_open(runner: Runner, current: Attempt, sizes: Sizes) -> Attempt | None:
    model, base = runner.model, current.mesh.edges
    cap, closest, idle = len(base) + _MOST_PIECES, np.inf, 0
    for _ in range(_MOST_MESHES):
        runner.refuse_impulse(current)
        mesh, end = current.mesh, current.mesh.edges[-1]
        fixed = required(model, end)
        found = switches(model, current, fixed)
        if current.accepted and (mesh.springs or not found):
            return current
        base = base * end / base[-1]
        if not current.straining:  # else the residuals tell of the impulses, not of the mesh
            idle, closest = (
                idle + 1 if current.distance > 0.7 * closest else 0,
                min(closest, current.distance),
            )
            counts = parts(current, 3 if mesh.orders.min() > 1 else 1, False)
            counts[np.searchsorted(mesh.edges[1:-1], [s.time for s in found])] = 1
            counts += not found and counts.max() == 1
            cut = np.append(mesh.edges[:-1][counts > 1], mesh.edges[1:][counts > 1])
            base = with_points(base, np.append(cut, np.setdiff1d(mesh.split(counts).edges, mesh.edges)))
        if idle >= (_PATIENCE if current.measured.error < 1 else 1):
            break
        if len(base) > cap:
            raise runner.stopped(f"The mesh reached its size limit of {cap:,} pieces. Loosen tol.")
        marks = np.concatenate([fixed, outside(found, _echoes(model, found)), sliver_edges(found)])
        edges = np.concatenate([[0], distinct(outside(found, base), end), [end]])
        mesh = open_mesh(model, with_points(edges, distinct(marks, end)), current.reading, False)
        mesh = with_springs(_with_late_steps(model, mesh, found), found, current)
        sizes, seed = sizes.updated(current.reading.scales), Seed.of(current.draft)
        following = runner.attempt(mesh, sizes, seed, WARM, COLD)
        if following is None:
            break
        current = following
    return None


def _echoes(model: Model, found: list[Switch]) -> Array:
    """Where each switch is felt again through a delayed state, in the dynamics and in the adjoint."""
    lags = np.unique(model.lags[model.sources < len(model.states)])
    return np.add.outer([s.time for s in found], np.append(lags, -lags)).ravel()


def _with_late_steps(model: Model, mesh: Mesh, found: list[Switch]) -> Mesh:
    """Add an edge wherever a step of a delayed control arrives, without giving the controls more steps.

    A step that arrived inside a piece would be averaged out, and the program could hide noise in it.
    """
    nx, end = len(model.states), mesh.edges[-1]
    stepped = (mesh.orders == 1).any(axis=0) & (model.holds == 0)
    lags = [
        lag
        for lag, source in zip(model.lags, model.sources, strict=True)
        if source >= nx and stepped[source - nx]
    ]
    arrivals = outside(found, distinct(np.add.outer(mesh.edges, lags).ravel(), end))
    after = np.searchsorted(mesh.edges, arrivals)
    arrivals = arrivals[
        np.minimum(mesh.edges[after] - arrivals, arrivals - mesh.edges[after - 1]) > 1e-8 * end
    ]
    if not arrivals.size:
        return mesh
    finer = mesh.cut(arrivals)
    return replace(finer, joined=np.isin(finer.edges[:-1], arrivals)[:, None] & (finer.orders == 1))
