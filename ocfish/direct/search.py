"""The direct method: survey on an open mesh, read the shape, and solve for it exactly.

A shape that cannot be repaired sends the search back to a finer open mesh. If no finite shape fits, as
under Fuller's chattering or with delays, the open mesh is refined until it meets the tolerance by itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import Reading
from ocfish.direct.attempt import Attempt
from ocfish.direct.fallback import refine_open
from ocfish.direct.ipopt import COLD, HOT, NEAR, WARM
from ocfish.direct.junctions import flat_controls
from ocfish.direct.layout import Sizes
from ocfish.direct.mesh import Mesh
from ocfish.direct.polish import polish
from ocfish.direct.probe import probe
from ocfish.direct.refine import widened
from ocfish.direct.runner import Restart, Runner
from ocfish.direct.seed import Seed
from ocfish.direct.shape import Shape
from ocfish.direct.survey import COARSER, STAGES, first_mesh, open_mesh, shaped_counts
from ocfish.errors import ModelError, NotConverged
from ocfish.limits import Clock
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_MOST_MESHES = 100
_MOST_SHAPES = 3
_MOST_SWITCHING = 5
"""With more controls that switch, their knots keep running into each other, and an open mesh is quicker."""


def solve_direct(model: Model, tol: float, start: Start | None, clock: Clock) -> Solution:
    """Solve a problem with a finite horizon. The solution carries a certificate that has passed."""
    if model.free_time and (len(model.lags) or (model.breaks >= model.shortest).any()):
        raise ModelError(
            "A free final time cannot be combined with delays, or with a held control, a period or a series "
            "that changes after the shortest horizon. Fix the horizon, and compare several."
        )
    runner = Runner(model, tol, clock)
    restart = start and start.solution and start.solution.restart
    if isinstance(restart, Restart) and (found := _resume(runner, restart)):
        return runner.result(found)

    probed, surveys = probe(model, start), []
    for seed in probed.seeds(model):
        if survey := _first(runner, first_mesh(model, probed, seed), probed.sizes, seed):
            surveys.append(survey)
            if not probed.trap:
                break
    if not surveys:
        raise NotConverged(
            f"IPOPT found no solution on the first mesh ({runner.status}).", runner.best_result()
        )
    if found := _best(runner, surveys, probed.sizes):
        return runner.result(found)
    best = runner.best_result()
    assert best and best.certificate
    failed = ", ".join(f"{r.name} {r.value:.1e}" for r in best.certificate.failures)
    raise NotConverged(
        f"The direct method stalled at an estimated error of {best.error_estimate:.1e}, for tol={tol:g}"
        f"{f' (failed checks: {failed})' if failed else ''}. Loosen tol, or pass a guess.",
        best,
    )


def _resume(runner: Runner, restart: Restart) -> Attempt | None:
    """Keep the mesh and the shape of a neighbouring solution, for as long as they pass the checks."""
    found = runner.resume(restart)
    if found and found.mesh.flat is not None:
        same = np.array_equal(found.mesh.flat, flat_controls(found.measured.sample))
        found = polish(runner, found, restart.sizes) if same else None
    if found and found.accepted:
        return found
    runner.recent = []
    return None


def _first(runner: Runner, mesh: Mesh, sizes: Sizes, seed: Seed) -> Attempt | None:
    """A coarse mesh can be infeasible when the problem is not, so a failure gets a finer, cautious try."""
    if found := runner.attempt(mesh, sizes, seed, COLD):
        return found
    if not runner.model.discrete:
        mesh = Mesh.open(runner.model, mesh.split(np.full(mesh.pieces, 3)).edges, 3, 1)
    return runner.attempt(mesh, replace(sizes, loose=sizes.loose & (runner.model.x0 == 0)), seed, WARM)


def _best(runner: Runner, surveys: list[Attempt], sizes: Sizes) -> Attempt | None:
    """Finish the best survey, and any other local optimum that a coarse mesh cannot tell from it."""

    def value(attempt: Attempt) -> float:
        return runner.model.sense * attempt.draft.objective

    if len(surveys) == 1:
        return _finish(runner, surveys[0], sizes)
    surveys = sorted(surveys, key=value, reverse=True)
    size, found = surveys[0].reading.scales.objective, []
    for survey, above in zip(surveys, [np.inf, *map(value, surveys)], strict=False):
        if above - value(survey) > 1e-7 * size and value(surveys[0]) - value(survey) < 0.01 * size:
            runner.recent = [survey]
            found.append(_finish(runner, survey, sizes))
            if found[0] is None:
                return None
    return max(filter(None, found), key=value)


def _finish_steps(runner: Runner, current: Attempt, sizes: Sizes) -> Attempt | None:
    """Discrete time has no mesh to refine, but a solution shows better sizes than the guess did."""
    for barrier in (WARM, HOT):
        if not current.accepted:
            sizes = sizes.updated(current.reading.scales)
            current = runner.attempt(current.mesh, sizes, Seed.of(current.draft), barrier) or current
    return current if current.accepted else None


def _finish(runner: Runner, current: Attempt, sizes: Sizes) -> Attempt | None:
    model = runner.model
    if model.discrete:
        return _finish_steps(runner, current, sizes)
    scales = current.reading.scales if current.mesh.flat is None else current.measured.sample.scales
    runner.usual = np.maximum(scales.controls, sizes.controls)
    if current.mesh.flat is not None:  # polynomials from the start
        current = polish(runner, current, sizes.updated(scales))
        if current.accepted:
            return current
    shapes = 0 if len(model.lags) or model.holds.all() else _MOST_SHAPES
    like, doubts = current.mesh.edges, 0
    while shapes and runner.grids < _MOST_MESHES:
        runner.refuse_impulse(current)
        sizes, mesh = sizes.updated(current.reading.scales), current.mesh
        reading, seed = current.reading, Seed.of(current.draft)
        shape, doubtful = Shape.of(model, reading)
        if np.count_nonzero(np.ptp(shape.modes, axis=0)) > _MOST_SWITCHING:
            break
        if mesh.flat is not None:
            counts = np.full(mesh.pieces, max(2, min(int(COARSER), 2000 // mesh.pieces)))
            like = mesh.split(counts).edges
        elif reading.defect.max() > 0.1 and doubts < 6:
            counts, doubts = np.where(reading.defect > 0.03, 2, 1), doubts + 1
            like = mesh.split(counts).edges
        elif doubtful.any() and doubts < 2:
            counts, doubts = np.where(doubtful, 3, 1), doubts + 1
        else:
            shapes -= 1
            counts = shaped_counts(mesh, reading, like, runner.tol)
            shaped = shape.mesh(model, mesh.edges, counts, STAGES)
            found = runner.attempt(shaped, sizes, seed, NEAR, WARM)
            if found and (found := polish(runner, found, sizes)).accepted:
                runner.refuse_impulse(found)
                return found
            counts = _closer(current, reading, doubtful)
            like = mesh.split(np.minimum(counts, 2)).edges
        mesh = open_mesh(model, mesh.split(counts if counts.max() > 1 else counts + 1).edges, reading, True)
        following = runner.attempt(mesh, sizes, seed, WARM, COLD)
        if following is None:
            break
        current = following
    return refine_open(runner, current, sizes)


def _closer(current: Attempt, reading: Reading, doubtful: Array) -> Array:
    """Look more closely at every switch, and wherever the survey's error is above its mean."""
    labels = np.column_stack([reading.modes, reading.active])
    changes = (labels[1:] != labels[:-1]).any(axis=1)
    marks = doubtful | np.append(changes, False) | np.append(False, changes)
    return np.where(
        marks, 3, np.where(widened(current.measured.shares > current.measured.shares.mean()), 2, 1)
    )
