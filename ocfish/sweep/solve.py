"""The path of a sweep: first guess, coarse solve, and then certify and refine in turn."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.sweep.grids import first_grid, refine, reuse
from ocfish.sweep.guess import first_guess
from ocfish.sweep.motion import Grid
from ocfish.sweep.progress import Progress
from ocfish.sweep.run import Restart, Run
from ocfish.sweep.slide import Slider
from ocfish.sweep.stops import Hopeless, Stuck
from ocfish.sweep.verdict import shortfall

_SHARPENINGS = 2
"""Further grids, after the certificate holds, to make blurred switches sharp."""
_COLD, _GUIDED, _WARM = 1e-2, 1e-4, 1e-6
"""The first barrier weight: with no guess, with one that a heavy barrier would erase, and on later grids."""


def solve_sweep(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A solution that passes its certificate, on a finite horizon.

    `tol` is the relative error allowed in the objective. `start` is where to begin, or None for the sweep's
    own guess; if it holds an answer of `coarse_solve`, the first grid is not solved again. Work is drawn
    from `budget`. Raises `NotConverged` with the best attempt, or `LimitReached` at a limit of the budget.
    """
    with Run(model, tol, budget) as run:
        for given, flat in [(start, False)] * (start is not None) + [(None, False), (None, True)]:
            try:
                _refine(run, run.resume(given) or _coarse(run, given, flat))
            except Stuck as stuck:
                if not run.solved and (flat or (given is None and isinstance(stuck, Hopeless))):
                    raise
            if run.solved:
                break
    return run.result()


def coarse_solve(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """The optimum on the first grid, with its multipliers but no certificate and no error estimate.

    The arguments are those of `solve_sweep`. Raises `NotConverged` if the sweeps from `start` fail.
    """
    with Run(model, tol, budget) as run:
        return _coarse(run, start, False)


def _coarse(run: Run, start: Start | None, flat: bool) -> Solution:
    model = run.model
    with run.budget.stage("first guess") as stage:
        guess = first_guess(model, start, run.budget, flat)
        stage.size, stage.outcome = len(guess.sizes), "constant controls" if start is None else "given"
    grid, mu = first_grid(model, guess, 3 if flat else 1), _COLD if start is None else _GUIDED
    primal, duals, sizes = guess.primal, None, guess.sizes
    if start is not None and (earlier := start.solution) is not None and earlier.duals is not None:
        grid, primal, duals = reuse(model, earlier, grid), earlier.curves, earlier.duals
        sizes = _resized(sizes, primal)
    return run.optimise("coarse sweep", grid, primal, duals, sizes, mu)


def _refine(run: Run, solution: Solution) -> None:
    model = run.model
    progress, slider, extra = Progress(), Slider(model), _SHARPENINGS
    while True:
        assert isinstance(solution.restart, Restart)
        sizes = _resized(solution.restart.sizes, solution.curves)
        solution, measured, shape, switches, doubt = run.certify(solution, progress)
        reason = shortfall(solution)
        if run.solved:
            if not extra or not (reason or shape.blurred.any()):
                return
            extra -= 1
        elif model.discrete:
            raise Stuck(reason)
        elif progress.futile(solution):
            raise Hopeless(f"finer grids do not help, and {reason}")
        allowed = run.tol * measured.sample.scales.objective / 4
        solution, shape = slider.step(solution, shape, switches, allowed)
        grid = refine(model, solution, shape, measured, min(doubt, 20))
        try:
            solution = run.optimise("refined sweep", grid, solution.curves, solution.duals, sizes, _WARM)
        except Stuck:
            if run.solved:
                raise
            # What the last grid suggested about the arcs may be wrong.
            grid = Grid(grid.edges)
            solution = run.optimise("unpinned sweep", grid, solution.curves, solution.duals, sizes, _GUIDED)


def _resized(sizes: Array, primal: Curves) -> Array:
    """The sizes, brought near to what the curves reach."""
    reached = np.abs(primal.values[:, :, : len(sizes)]).max(axis=(0, 1))
    return np.where(reached > 1e-6 * sizes, np.clip(sizes, reached, 100 * reached), sizes)
