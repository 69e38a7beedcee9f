"""The direct method: survey on an open mesh, read the shape, solve for it exactly, and check.

A shape that fails its check sends the search back to a finer open mesh, which repairs the sequence of
arcs. If no finite shape fits, as under Fuller's chattering or with delays, the open mesh is refined until
it meets the tolerance by itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import FREE, Reading, read
from ocfish.conditions.start import Start
from ocfish.direct.attempt import COLD, HOT, WARM, Attempt, Restart, Search
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh, with_points
from ocfish.direct.probe import probe
from ocfish.direct.refine import goal, parts, roughness, widened
from ocfish.direct.seed import Seed
from ocfish.direct.shape import Shape
from ocfish.direct.survey import COARSER, STAGES, first_mesh
from ocfish.direct.transcription import SHORTEST
from ocfish.errors import ModelError, NotConverged
from ocfish.limits import Clock
from ocfish.model import Model
from ocfish.results.solution import Solution

_MOST_MESHES = 24
_MOST_SHAPES = 4
_MOST_PIECES = 20_000
"""Refinement may add this many pieces to the first mesh."""


def solve_direct(model: Model, tol: float, start: Start | None, clock: Clock) -> Solution:
    """Solve a problem with a finite horizon. The solution carries a certificate that has passed."""
    if model.free_time and (len(model.lags) or (model.breaks >= model.shortest).any()):
        raise ModelError(
            "A free final time cannot be combined with delays, or with a held control, a period or a series "
            "that changes after the shortest horizon. Fix the horizon, and compare several."
        )
    search = Search(model, tol, clock)
    restart = start and start.solution and start.solution.restart
    if isinstance(restart, Restart) and (found := _resume(search, restart)):
        return search.result(found)

    probed = probe(model, start)
    surveys = []
    for seed in probed.seeds:
        if survey := _first(search, first_mesh(model, probed, seed), probed.sizes, seed):
            surveys.append(survey)
            if not probed.trap:
                break
    if not surveys:
        best = search.best and search.result(search.best)
        raise NotConverged(f"IPOPT found no solution on the first mesh ({search.status}).", best)
    found = _best(search, surveys, probed.sizes)
    assert search.best is not None
    if found is None:
        failed = ", ".join(f"{r.name} {r.value:.1e}" for r in search.best.measured.certificate.failures)
        raise NotConverged(
            f"The direct method stalled at an estimated error of {search.best.measured.error:.1e}, for "
            f"tol={tol:g}{f' (failed checks: {failed})' if failed else ''}. Loosen tol, or pass a guess.",
            search.result(search.best),
        )
    return search.result(found)


def _best(search: Search, surveys: list[Attempt], sizes: Sizes) -> Attempt | None:
    """Finish the best survey, and any other local optimum that a coarse mesh cannot tell from it."""

    def value(attempt: Attempt) -> float:
        return search.model.sense * attempt.solution.objective

    surveys = sorted(surveys, key=value, reverse=True)
    size, found = surveys[0].measured.sample.scales.objective, []
    for survey, above in zip(surveys, [np.inf, *map(value, surveys)], strict=False):
        if above - value(survey) > 1e-7 * size and value(surveys[0]) - value(survey) < 0.01 * size:
            search.best = survey
            found.append(_improve(search, survey, sizes))
            if found[0] is None:
                return None
    return max(filter(None, found), key=value)


def _first(search: Search, mesh: Mesh, sizes: Sizes, seed: Seed) -> Attempt | None:
    """A coarse mesh can be infeasible when the problem is not, so a failure gets a finer, cautious try."""
    if found := search.attempt(mesh, sizes, seed, COLD):
        return found
    if not search.model.discrete:
        mesh = Mesh.open(search.model, mesh.split(np.full(mesh.pieces, 3)).edges, 3, 1)
    return search.attempt(mesh, sizes, seed, WARM)


def _resume(search: Search, restart: Restart) -> Attempt | None:
    """Keep the mesh and the shape of a neighbouring solution, for as long as they pass the checks."""
    found = search.resume(restart)
    if found and restart.flat is not None:
        found, _ = _sharpen(search, found, restart.mesh, restart.sizes, restart.flat, strict=True)
    elif found and not search.model.discrete and not search.model.holds.all() and not len(search.model.lags):
        if any(len(arcs) > 1 for arcs in found.solution.structure):
            found = None  # a switch has appeared
        elif not _settled(found):
            mesh = found.mesh.split(parts(found, found.mesh.stages, True))
            found = search.attempt(mesh, restart.sizes, Seed.of(found.solution), HOT)
    if found and found.accepted:
        return found
    search.best = None
    return None


def _improve(search: Search, current: Attempt, sizes: Sizes) -> Attempt | None:
    model = search.model
    if model.discrete:  # nothing to refine, but the solution shows better sizes than the guess did
        for barrier in (WARM, HOT):
            if not current.accepted:
                sizes = sizes.updated(current.measured.sample.scales)
                current = search.attempt(current.mesh, sizes, Seed.of(current.solution), barrier) or current
        return current if current.accepted else None

    shapes = 0 if len(model.lags) or model.holds.all() else _MOST_SHAPES
    like, cap, doubts, stalls = current.mesh.edges, current.mesh.pieces + _MOST_PIECES, 0, 0
    for _ in range(_MOST_MESHES):
        sizes, mesh = sizes.updated(current.measured.sample.scales), current.mesh
        polynomial = mesh.stages == STAGES
        if current.accepted and (not shapes or _plain(current)):
            return current
        reading, points = read(model, current.solution), np.empty(0)
        if shapes and current.residual("dynamics") > 0.03:
            counts = np.where(current.measured.excess > 0.01 / search.tol**0.75, 2, 1)
            counts = counts if counts.max() > 1 else counts + 1
            like = mesh.split(counts).edges
        elif shapes:
            shape, doubtful = Shape.of(model, reading)
            if doubtful.any() and doubts < 2 and not polynomial:
                counts, doubts = np.where(doubtful, 3, 1), doubts + 1
            else:
                shapes -= 1
                grading = like * mesh.edges[-1] / like[-1]
                found, wrong = _fit(search, shape, current, grading, 1 if polynomial else COARSER, sizes)
                if found and wrong is None:
                    return found
                counts = _recheck(current, reading, doubtful, wrong)
                like = mesh.split(np.where(np.diff(mesh.edges) > 0, np.minimum(counts, 2), 1)).edges
        else:
            counts = parts(current, 3 if polynomial else 1, False)
            if counts.max() == 1:
                counts += 1
        edges = with_points(mesh.split(counts).edges, np.append(points, model.breaks))
        if len(edges) > cap:
            if search.best and search.best.accepted:
                break
            raise search.stopped(f"The mesh reached its size limit of {cap:,} pieces. Loosen tol.")
        mesh = _open(model, edges, reading, surveying=shapes > 0)
        seed = Seed.of(current.solution)
        following = search.attempt(mesh, sizes, seed, WARM) or search.attempt(mesh, sizes, seed, COLD)
        if following is None:
            break
        if polynomial and mesh.stages != STAGES:
            like = edges
        stalls = stalls + 1 if not shapes and _distance(following) > 0.7 * _distance(current) else 0
        current = following
        if stalls == 4:
            break
    return search.best if search.best and search.best.accepted else None


def _distance(attempt: Attempt) -> float:
    """How far an attempt is from being accepted."""
    worst = max(r.value / r.threshold for r in attempt.measured.certificate.residuals)
    return float(np.nan_to_num(max(worst, attempt.measured.error / attempt.solution.tol), nan=np.inf))


def _settled(attempt: Attempt) -> bool:
    return attempt.accepted and roughness(attempt).max() <= 1


def _plain(attempt: Attempt) -> bool:
    """Nothing switches, so a shape would add nothing."""
    return _settled(attempt) and all(len(arcs) == 1 for arcs in attempt.solution.structure)


def _open(model: Model, edges: Array, reading: Reading, surveying: bool) -> Mesh:
    """Polynomials, except for linear controls and near a path constraint that binds."""
    if model.holds.all():
        return Mesh.open(model, edges, STAGES, 1)
    if surveying:
        return Mesh.open(model, edges, 2 if len(edges) > 60 else 3, 1)
    if (reading.flat | (model.holds > 0)).all():
        return Mesh.open(model, edges, 3, 1)
    piece = np.searchsorted(reading.edges[1:-1], (edges[:-1] + edges[1:]) / 2)
    rough = widened(reading.active.any(axis=1))[piece, None] | reading.flat
    stages = 4 if rough.any() else STAGES
    return Mesh.open(model, edges, stages, np.where(rough, 1, stages - 1))


def _recheck(current: Attempt, reading: Reading, doubtful: Array, wrong: Array | None) -> Array:
    """Look again, more closely, at every switch and wherever the shape proved wrong."""
    labels = np.column_stack([reading.modes, reading.active])
    changes = (labels[1:] != labels[:-1]).any(axis=1)
    marks = doubtful | np.append(changes, False) | np.append(False, changes)
    if wrong is None or not wrong.size or current.mesh.stages == STAGES:
        return np.where(marks, 4, 2) * (2 if current.mesh.stages == STAGES else 1)
    suspect = np.zeros(len(marks), dtype=bool)
    suspect[np.searchsorted(reading.edges[1:-1], wrong)] = True
    return np.where(widened(suspect), 4, np.where(marks, 2, 1))


def _fit(
    search: Search, shape: Shape, survey: Attempt, like: Array, factor: float, sizes: Sizes
) -> tuple[Attempt | None, Array | None]:
    """Solve for a shape, dropping phases that collapse. Returns as `_sharpen` does."""
    model, seed = search.model, Seed.of(survey.solution)
    for _ in range(4):
        mesh = shape.mesh(model, like, STAGES, factor)
        found = search.attempt(mesh, sizes, seed, HOT, shape.flat) or search.attempt(
            mesh, sizes, seed, WARM, shape.flat
        )
        if found is None:
            return None, None
        collapsed = _collapsed(mesh, found.mesh)
        if not collapsed.any():
            return _sharpen(search, found, mesh, sizes, shape.flat, strict=False)
        shape = replace(shape, times=found.mesh.edges[mesh.anchors]).tidied(model, collapsed)
        seed = Seed.of(found.solution)
    return None, None


def _collapsed(before: Mesh, after: Mesh) -> Array:
    return np.diff(after.edges[after.anchors]) < 1.1 * SHORTEST * np.diff(before.edges[before.anchors])


def _sharpen(
    search: Search, found: Attempt, mesh: Mesh, sizes: Sizes, flat: Array, strict: bool
) -> tuple[Attempt | None, Array | None]:
    """Refine a shaped mesh. Returns the attempt and None, or None and the times where the shape is wrong."""
    previous = np.inf
    for _ in range(8):
        if _collapsed(mesh, found.mesh).any():
            return None, np.empty(0)
        if _settled(found):
            return found, None
        wrong = _wrong(search.model, found)
        distance = max(_distance(found), roughness(found).max())
        if wrong.size or distance > 0.5 * previous:
            if found.accepted and not wrong.size and not strict:
                return found, None
            worst = np.maximum(found.measured.excess, roughness(found))
            cells = worst[found.measured.sample.piece] > 0.3 * worst.max()
            return None, wrong if wrong.size else found.measured.sample.t[cells].ravel()
        previous, mesh = distance, found.mesh.split(parts(found, STAGES - 1, True))
        following = search.attempt(mesh, sizes, Seed.of(found.solution), HOT, flat)
        if following is None:
            break
        found = following
    return (found, None) if found.accepted else (None, np.empty(0))


def _wrong(model: Model, found: Attempt) -> Array:
    """Times at which a control fixed on a bound should leave it, by more than the mesh's error explains."""
    sample, nx = found.measured.sample, len(model.states)
    modes = found.mesh.modes[sample.piece][:, None]
    push = model.sense * sample.at["gradient"][:, :, nx:] / sample.scales.switching
    against = (-modes * push).max(axis=2) * sample.focus[:, None]
    noise = np.abs(np.where((modes == FREE) & (model.holds == 0), push, 0)).max(axis=(1, 2)) * sample.focus
    floor = max(3 * np.median(noise[noise > 0]) if noise.any() else 0, 10 * found.residual("adjoint equation"))
    return sample.t[against > max(floor, goal(found.solution.tol))]
