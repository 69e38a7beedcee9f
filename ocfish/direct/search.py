"""The direct method: survey on an open mesh, read the shape, and solve for it exactly.

A shape that cannot be repaired sends the search back to a finer open mesh. If no finite shape fits, as
under Fuller's chattering or with delays, the open mesh is refined until it meets the tolerance by itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import Reading, read
from ocfish.conditions.start import Start
from ocfish.direct.attempt import COLD, HOT, NEAR, WARM, Attempt, Restart, Search
from ocfish.direct.fallback import refine_open
from ocfish.direct.junctions import flat_controls
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.polish import polish
from ocfish.direct.probe import probe
from ocfish.direct.refine import widened
from ocfish.direct.seed import Seed
from ocfish.direct.shape import Shape
from ocfish.direct.survey import COARSER, STAGES, first_mesh, open_mesh
from ocfish.errors import ModelError, NotConverged
from ocfish.limits import Clock
from ocfish.model import Model
from ocfish.results.solution import Solution

_MOST_MESHES = 100
_MOST_SHAPES = 3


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

    probed, surveys = probe(model, start), []
    for seed in probed.seeds:
        if survey := _first(search, first_mesh(model, probed, seed), probed.sizes, seed):
            surveys.append(survey)
            if not probed.trap:
                break
    if not surveys:
        raise NotConverged(
            f"IPOPT found no solution on the first mesh ({search.status}).", search.best_result()
        )
    if found := _best(search, surveys, probed.sizes):
        return search.result(found)
    assert search.best is not None
    failed = ", ".join(f"{r.name} {r.value:.1e}" for r in search.best.measured.certificate.failures)
    raise NotConverged(
        f"The direct method stalled at an estimated error of {search.best.measured.error:.1e}, for "
        f"tol={tol:g}{f' (failed checks: {failed})' if failed else ''}. Loosen tol, or pass a guess.",
        search.result(search.best),
    )


def _resume(search: Search, restart: Restart) -> Attempt | None:
    """Keep the mesh and the shape of a neighbouring solution, for as long as they pass the checks."""
    found = search.resume(restart)
    if found and found.mesh.flat is not None:
        same = np.array_equal(found.mesh.flat, flat_controls(found.measured.sample))
        found = polish(search, found, restart.sizes) if same else None
    if found and found.accepted:
        return found
    search.best = None
    return None


def _first(search: Search, mesh: Mesh, sizes: Sizes, seed: Seed) -> Attempt | None:
    """A coarse mesh can be infeasible when the problem is not, so a failure gets a finer, cautious try."""
    if found := search.attempt(mesh, sizes, seed, COLD):
        return found
    if not search.model.discrete:
        mesh = Mesh.open(search.model, mesh.split(np.full(mesh.pieces, 3)).edges, 3, 1)
    return search.attempt(mesh, replace(sizes, loose=sizes.loose & (search.model.x0 == 0)), seed, WARM)


def _best(search: Search, surveys: list[Attempt], sizes: Sizes) -> Attempt | None:
    """Finish the best survey, and any other local optimum that a coarse mesh cannot tell from it."""

    def value(attempt: Attempt) -> float:
        return search.model.sense * attempt.solution.objective

    surveys = sorted(surveys, key=value, reverse=True)
    size, found = surveys[0].measured.sample.scales.objective, []
    for survey, above in zip(surveys, [np.inf, *map(value, surveys)], strict=False):
        if above - value(survey) > 1e-7 * size and value(surveys[0]) - value(survey) < 0.01 * size:
            search.best = survey
            found.append((_finish_steps if search.model.discrete else _finish)(search, survey, sizes))
            if found[0] is None:
                return None
    return max(filter(None, found), key=value)


def _finish_steps(search: Search, current: Attempt, sizes: Sizes) -> Attempt | None:
    """Discrete time has no mesh to refine, but a solution shows better sizes than the guess did."""
    for barrier in (WARM, HOT):
        if not current.accepted:
            sizes = sizes.updated(current.measured.sample.scales)
            current = search.attempt(current.mesh, sizes, Seed.of(current.solution), barrier) or current
    return current if current.accepted else None


def _finish(search: Search, current: Attempt, sizes: Sizes) -> Attempt | None:
    model = search.model
    search.usual = np.maximum(current.measured.sample.scales.controls, sizes.controls)
    if current.mesh.flat is not None:  # polynomials from the start
        current = polish(search, current, sizes.updated(current.measured.sample.scales))
        if current.accepted:
            return current
    shapes = 0 if len(model.lags) or model.holds.all() else _MOST_SHAPES
    like, doubts = current.mesh.edges, 0
    while shapes and search.grids < _MOST_MESHES:
        search.refuse_impulse(current)
        sizes, mesh = sizes.updated(current.measured.sample.scales), current.mesh
        reading, seed = read(model, current.solution), Seed.of(current.solution)
        shape, doubtful = Shape.of(model, reading)
        if mesh.flat is not None:
            counts = np.full(mesh.pieces, max(2, min(int(COARSER), 2000 // mesh.pieces)))
            like = mesh.split(counts).edges
        elif current.residual("dynamics") > 0.03 and doubts < 6:
            counts, doubts = np.where(current.measured.excess > 0.01 / search.tol**0.75, 2, 1), doubts + 1
            like = mesh.split(counts).edges
        elif doubtful.any() and doubts < 2:
            counts, doubts = np.where(doubtful, 3, 1), doubts + 1
        else:
            shapes -= 1
            shaped = shape.mesh(model, like * mesh.edges[-1] / like[-1], STAGES, COARSER)
            found = search.attempt(shaped, sizes, seed, NEAR) or search.attempt(shaped, sizes, seed, WARM)
            if found and (found := polish(search, found, sizes)).accepted:
                search.refuse_impulse(found)
                return found
            counts = _closer(current, reading, doubtful)
            like = mesh.split(np.minimum(counts, 2)).edges
        mesh = open_mesh(model, mesh.split(counts if counts.max() > 1 else counts + 1).edges, reading, True)
        following = search.attempt(mesh, sizes, seed, WARM) or search.attempt(mesh, sizes, seed, COLD)
        if following is None:
            break
        current = following
    return refine_open(search, current, sizes)


def _closer(current: Attempt, reading: Reading, doubtful: Array) -> Array:
    """Look more closely at every switch, and wherever the survey's error is above its mean."""
    labels = np.column_stack([reading.modes, reading.active])
    changes = (labels[1:] != labels[:-1]).any(axis=1)
    marks = doubtful | np.append(changes, False) | np.append(False, changes)
    return np.where(
        marks, 3, np.where(widened(current.measured.shares > current.measured.shares.mean()), 2, 1)
    )
