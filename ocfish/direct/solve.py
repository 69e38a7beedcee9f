"""The direct method from one start: shooting, coarse solve, switching times, refinement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.budget import Budget
from ocfish.conditions.arcs import read, read_arcs
from ocfish.conditions.measure import measure
from ocfish.direct.attempt import ERROR_MARGIN, Attempt, reported_error
from ocfish.direct.coarse import coarse_solve, resolve_arcs
from ocfish.direct.explore import shoot
from ocfish.direct.ipopt import is_mostly_coupled_states, iteration_work
from ocfish.direct.mesh import STAGES
from ocfish.direct.refinement import refine
from ocfish.direct.runner import Restart, Runner
from ocfish.direct.structure import linear_controls
from ocfish.direct.subdivision import goal
from ocfish.direct.switching_times import optimise_switching_times
from ocfish.errors import NotConverged
from ocfish.model import Model
from ocfish.results.records import Stats
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start

_MANY_STATES = 16
"""For each control. With fewer, IPOPT solves the first mesh about as fast as shooting is compiled and run."""
_SAVED_ITERATIONS, _ALL_ITERATIONS = 10, 20
"""Of IPOPT, by a start at the optimum and by not running it. Shooting may cost as much as those."""
_USUAL_MESH = (10, STAGES)
"""The intervals and stages of a typical mesh, by which the work of IPOPT is estimated."""
_MARGIN = 30
"""Shooting measures root mean squares and the certificate the worst step, so it aims this much lower."""


def solve_direct(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A certified solution on a finite horizon, or `NotConverged` with the best attempt.

    Each stage passes on an attempt that it has nothing to add to.
    """
    runner = Runner(model, tol, budget)
    try:
        attempt = _warm_start(runner, start)
        if attempt is None:
            if shot := _shot(runner, start):
                if shot.certificate:
                    return shot
                start = Start(model, shot, {})
            attempt = coarse_solve(runner, start)
            attempt = resolve_arcs(runner, attempt)
            attempt = optimise_switching_times(runner, attempt)
            attempt = refine(runner, attempt)
    except NotConverged as failure:
        failure.solution = runner.best_result()
        raise
    return runner.result(attempt)


def solve_coarsely(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """The optimum on the first mesh, uncertified."""
    return coarse_solve(Runner(model, tol, budget), start).draft


def survey_arcs(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """The same on a mesh that is fine enough to show the arcs."""
    runner = Runner(model, tol, budget)
    return resolve_arcs(runner, coarse_solve(runner, start)).draft


def _warm_start(runner: Runner, start: Start | None) -> Attempt | None:
    """The answer on the mesh and the arc structure of a neighbouring solution, if they still fit."""
    restart = start and start.solution and start.solution.restart
    found = runner.resume(restart) if isinstance(restart, Restart) else None
    if found and found.mesh.linear is not None:
        same = (found.mesh.linear == linear_controls(found.measured.sample)).all()
        found = optimise_switching_times(runner, found) if same else None
    return found if found and found.accepted else None


def _shot(runner: Runner, start: Start | None) -> Solution | None:
    """What shooting reaches, with a certificate only if that accepts it. None where it would not pay.

    It pays where the states far outnumber the controls. In discrete time shooting makes no error, so an
    accepted answer is final. In continuous time it is the start of collocation.
    """
    model, tol, budget = runner.model, runner.tol, runner.budget
    if not is_mostly_coupled_states(model, _MANY_STATES):
        return None
    scaling = runner.unguided if start is None else None
    if model.discrete:
        work = _ALL_ITERATIONS * iteration_work(model, model.horizon, 1)
        found = shoot(model, tol, [start], None, work, budget, goal(tol) / _MARGIN, scaling)
        return _certified(model, found[0], budget) if found else None
    work = _SAVED_ITERATIONS * iteration_work(model, *_USUAL_MESH)
    if start and start.solution:
        return None
    found = shoot(model, tol, [start], None, work, budget, scaling=scaling)
    return found[0] if found else None


@np.errstate(all="ignore")
def _certified(model: Model, draft: Solution, budget: Budget) -> Solution:
    """The draft with its certificate, if it is as accurate as an answer of IPOPT would have to be."""
    steps, iterations = int(model.horizon), budget.trace[-1].iterations
    with budget.stage("certificate", steps) as stage:
        measured = measure(
            model, replace(draft, structure=tuple(read_arcs(model, draft, read(model, draft))))
        )
        stage.outcome = str(measured)
    stationarity = float(measured.stationarity.max())
    if not (
        measured.certificate.passed
        and ERROR_MARGIN * measured.error <= draft.tol
        and stationarity <= goal(draft.tol)
    ):
        return draft
    return replace(
        measured.sample.solution,
        method="direct",
        error_estimate=reported_error(measured),
        certificate=measured.certificate,
        stats=Stats(iterations, 1, steps, steps * len(model.controls), ((draft.objective, stationarity),)),
    )
