"""Meshes that assume no shape: the first, from the probe's time scales, and later ones."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import Reading
from ocfish.direct.mesh import Mesh, graded, spaced, with_points
from ocfish.direct.probe import Probe
from ocfish.direct.refine import widened
from ocfish.direct.seed import Seed
from ocfish.model import Model
from ocfish.model.frozen import distinct

STAGES = 7
"""Of meshes on which the controls are polynomials."""
COARSER = 6.0
"""One such piece does the work of this many on which the controls are constant."""
_PIECES = 30
_SAMPLES = 4096


def first_mesh(model: Model, probe: Probe, seed: Seed) -> Mesh:
    """Constant controls show arcs without chatter. Where none is expected, polynomials come at once."""
    if model.discrete:
        return Mesh.open(model, np.arange(model.horizon + 1), 1, 1)
    end = seed.end if model.free_time else model.horizon
    season = end / (6 * _turns(model, seed, end) + 1)
    coarsest = min(end / _PIECES, season, 0.4 / (model.discount or 1e-300))
    edges = graded(end, min(coarsest, max(0.2 / probe.rate, 1e-4 * end)), coarsest)
    limits = np.concatenate([model.paths.lower, model.paths.upper])
    own = model.graph.own_paths
    rough = not model.holds.all() and (probe.flat or own > 0 or (np.isfinite(limits) & (limits != 0)).any())
    if not rough:
        edges = spaced(edges, np.full(len(edges) - 1, (1 if coarsest == season else 0.6) / COARSER), 0, end)
    edges = with_points(edges, required(model, end))
    if rough:
        mesh = Mesh.open(model, edges, 2, 1)
        # A break can start arcs of its own, which take a few pieces to show.
        phases = np.diff(np.flatnonzero(mesh.anchors))
        return mesh.split(np.repeat(np.ceil(min(4, 2000 / len(phases)) / phases).astype(int), phases))
    return replace(
        Mesh.open(model, edges, STAGES, STAGES - 1), flat=np.zeros(len(model.controls), dtype=bool)
    )


def open_mesh(model: Model, edges: Array, reading: Reading, surveying: bool) -> Mesh:
    """Constants for a survey. Else polynomials, except for linear controls and near a limit that binds."""
    if model.holds.all():
        return Mesh.open(model, edges, STAGES, 1)
    if surveying:
        return Mesh.open(model, edges, 2 if len(edges) > 60 else 3, 1)
    if (reading.flat | (model.holds > 0)).all():
        return Mesh.open(model, edges, 3, 1)
    piece = np.searchsorted(reading.edges[1:-1], (edges[:-1] + edges[1:]) / 2)
    rough = widened(np.count_nonzero(reading.active, axis=1))[piece, None] | reading.flat
    stages = 4 if rough.any() else STAGES
    return Mesh.open(model, edges, stages, np.where(rough, 1, stages - 1))


def shaped_counts(mesh: Mesh, reading: Reading, like: Array, tol: float) -> Array:
    """How many pieces of polynomials each piece of a survey calls for.

    Never fewer than the grading `like` asks. The survey's defect, which falls as the cube of the width,
    tells where the states change fast.
    """
    index = np.interp(mesh.edges, like * mesh.edges[-1] / like[-1], np.arange(len(like)))
    return np.fmax(np.diff(index) / COARSER, 0.7 * tol ** (-0.75 / (STAGES + 1)) * np.cbrt(reading.defect))


def required(model: Model, end: float) -> Array:
    """The model's breaks, and where the first few echoes of the start and the end fall under its lags."""
    if not model.lags.any():
        return model.breaks
    lags = np.unique(model.lags[model.lags > 0]).tolist()
    depth = 3 if len(lags) < 4 else 1
    sums = np.array([sum(c) for n in range(1, depth + 1) for c in combinations_with_replacement(lags, n)])
    echoes = distinct(np.append(sums, end - sums), end)
    apart = np.abs(echoes[:, None] - model.breaks).min(axis=1, initial=np.inf) > 1e-6 * end
    return np.append(model.breaks, echoes[apart])


def _turns(model: Model, seed: Seed, end: float) -> int:
    """How often the model's own dependence on time turns round: twice for each season."""
    if model.graph.autonomous:
        return 0
    # Golden-ratio jitter keeps the samples from falling in step with a season.
    t = end * (np.arange(_SAMPLES) + np.arange(_SAMPLES) * 0.618034 % 1) / _SAMPLES
    z, nx = seed.curves.values.mean(axis=(0, 1)), len(model.states)
    u = np.clip(z[nx : nx + len(model.controls)] * 1.01 + 1e-9, model.controls.lower, model.controls.upper)
    known = model.known(t[:1])[0] * np.tile([1, 0], len(model.graph.spec.series))
    at = model.graph.values(t[:, None], z[:nx], u, np.append(z[:nx], u)[model.sources], known, model.p)
    changes = np.diff(np.column_stack([at[name] for name in ("dynamics", "running", "paths")]), axis=0)
    return int((changes[1:] * changes[:-1] < 0).sum(axis=0).max())
