"""The path of a sweep: first guess, coarse solve, and then certify and refine in turn."""

from __future__ import annotations

from ocfish.budget import Budget
from ocfish.errors import LimitReached, NotConverged
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.sweep.grids import first_grid, reuse
from ocfish.sweep.guess import first_guess
from ocfish.sweep.lagrangian import COLD_BARRIER, GUIDED_BARRIER
from ocfish.sweep.outcome import public_errors
from ocfish.sweep.refinement import Refinement
from ocfish.sweep.run import Run, resumable


def solve_sweep(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A solution that passes its certificate, on a finite horizon.

    `tol` is the relative error allowed in the objective, and all work is drawn from `budget`. `start` is
    where to begin, or None for the sweep's own guess. An answer of `coarse_solve` is carried on as it is;
    any other start that fails is replaced by the sweep's own guess.

    Raises `NotConverged` with the best attempt, or `LimitReached` at a limit of the budget.
    """
    coarse = resumable(model, tol, start)
    run = Run(model, tol, budget, coarse)
    try:
        with public_errors("The sweep", run.attempt):
            solution, refinement = coarse or _coarse(run, start), Refinement(model)
            while refinement.continues(assessed := run.certify(solution), run):
                solution = run.optimise("refined sweep", *refinement.next_grid(assessed))
    except NotConverged as failure:
        if run.solved:  # only the sharpening was cut short
            return run.result()
        if start is not None and coarse is None and not isinstance(failure, LimitReached):
            return solve_sweep(model, tol, None, budget)
        raise
    return run.result()


def coarse_solve(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """The optimum on the first grid, with its multipliers but no certificate and no error estimate.

    The arguments are those of `solve_sweep`. Raises `NotConverged` if the sweeps from `start` fail.
    """
    run = Run(model, tol, budget)
    with public_errors("The sweep", run.attempt):
        return _coarse(run, start)


def _coarse(run: Run, start: Start | None) -> Solution:
    guess = first_guess(run.model, start, run.budget)
    grid = first_grid(run.model, guess, COLD_BARRIER if start is None else GUIDED_BARRIER)
    run.sizes, run.stiff = guess.sizes, guess.stiff
    if start is not None and (earlier := start.solution) is not None and earlier.duals is not None:
        return run.optimise("coarse sweep", reuse(run.model, earlier, grid), earlier)
    return run.optimise("coarse sweep", grid, guess.primal)
