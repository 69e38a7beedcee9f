"""The direct method from one start: shooting, coarse solve, switching times, refinement."""

from __future__ import annotations

from ocfish.budget import Budget
from ocfish.direct.attempt import Attempt
from ocfish.direct.coarse import coarse_solve, resolve_arcs
from ocfish.direct.condensed import condensed_solve
from ocfish.direct.junctions import linear_controls
from ocfish.direct.refinement import refine
from ocfish.direct.runner import Restart, Runner
from ocfish.direct.switching_times import optimise_switching_times
from ocfish.errors import NotConverged
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start


def solve_direct(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A certified solution on a finite horizon, or `NotConverged` with the best attempt.

    Each stage passes on an attempt that it has nothing to add to.
    """
    runner = Runner(model, tol, budget)
    try:
        attempt = _warm_start(runner, start)
        if attempt is None:
            if shot := condensed_solve(runner, start):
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
