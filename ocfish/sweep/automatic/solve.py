"""The path of the automatic relaxation: first guess, and then sweep, certify and refine in turn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ocfish.budget import Budget
from ocfish.conditions.arcs import read_arcs
from ocfish.conditions.measure import Measurement, measure
from ocfish.errors import LimitReached, NotConverged, Unsupported
from ocfish.limits import MAX_STEPS
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.records import Condition, Stats
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.sweep.automatic.grid import Grid, first_grid, refined, sharpened
from ocfish.sweep.automatic.iteration import Iteration
from ocfish.sweep.features import lacking, refuse_binding_bounds
from ocfish.sweep.guess import first_guess
from ocfish.sweep.outcome import Stalled, shortfall

_RESIDUAL = 1e-3
"""Times the root of `tol`, the residual that is aimed at. It costs the objective its square, but the costates
are only as good as the residual itself, and on a singular arc worse."""
_COARSE_TOL = 1e-3
"""Enough to tell which optimum a start leads to. The first grid alone is not: it has optima of its own."""
_TIGHTENING = 0.3
"""After a grid that did not halve the error, the sweeps may be at fault. They then aim this much lower."""
_FUTILE_GRIDS, _FUTILE_GROWTH = 5, 20
"""Refinement stops after so many of those in a row, or when they have multiplied the pieces by this."""
_SHARPENING_GRIDS, _SHARPENING_WORK = 2, 2e5
"""After the certificate holds, so many grids may sharpen blurred switches, for about a second's work."""
_STIFFEST = 10_000
"""The rate of the dynamics times the horizon, which is about the number of steps that keep a pass stable.
Beyond this a solve would take minutes."""
_STEP_GROWTH, _STEP_TRIALS = 4, 3
"""Passes that blow up are tried again with so many times the steps, so many times."""


def solve_automatic(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A solution that passes its certificate, by forward and backward passes alone.

    The arguments are those of `solve_sweep`. Raises `NotConverged` with the best attempt, `LimitReached` at a
    limit of the budget, or `ModelError` for a feature that the passes lack.
    """
    with _started(model, tol, start, budget) as run:
        solution, measured = _until_certified(run)
        # A sharper grid is a refinement of an answer that stands, so its failure loses nothing.
        with suppress(Stalled, LimitReached, Unsupported), budget.at_most(_SHARPENING_WORK):
            for _ in range(0 if model.discrete else _SHARPENING_GRIDS):
                grid = sharpened(run.grid, measured, tol)
                if len(grid.edges) == len(run.grid.edges):
                    break
                run.move_to(grid, solution.curves)
                solution, measured = _until_certified(run)
        return replace(solution, stats=run.stats(solution))


def _until_certified(run: _Run) -> tuple[Solution, Measurement]:
    model, tol = run.iteration.model, run.iteration.tol
    target, least, futile, pieces = _RESIDUAL * np.sqrt(tol), np.inf, 0, len(run.grid.edges)
    while True:
        run.sweep(target)
        solution, measured = run.certify()
        if not (reason := shortfall(solution)):
            return solution, measured
        if _distance(solution) < least / 2:
            least, futile, pieces = _distance(solution), 0, len(run.grid.edges)
        else:
            target, futile = _TIGHTENING * target, futile + 1
            if measured.certificate[Condition.DYNAMICS].passed:
                refuse_binding_bounds(solution)
        if futile == _FUTILE_GRIDS or len(run.grid.edges) > _FUTILE_GROWTH * pieces:
            raise Stalled(f"further sweeps and grids did not help, and {reason}")
        if not model.discrete:
            run.move_to(refined(run.grid, measured, tol), solution.curves)


def coarse_solve_automatic(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A rough optimum, for the search over starts. The arguments are those of `solve_automatic`."""
    try:
        with _started(model, max(tol, _COARSE_TOL), start, budget) as run:
            return _until_certified(run)[0]
    except Unsupported as lack:  # only this start leads to a state's bound, or to stiff dynamics
        raise NotConverged(str(lack)) from None


@contextmanager
def _started(model: Model, tol: float, start: Start | None, budget: Budget) -> Iterator[_Run]:
    """A run on its first grid. Whatever stops it leaves as a public error, with the best attempt."""
    with np.errstate(all="ignore"):
        with budget.stage("first guess", len(model.controls)) as stage:
            guess = first_guess(model, start, budget)
            stage.outcome = "the best constant controls" if start is None else "the given controls"
        run = _Run(Iteration(model, tol, budget, guess.sizes[len(model.states) :]), budget)
        if not model.discrete and guess.rate * model.horizon > _STIFFEST:
            raise lacking(f"stiff dynamics that need more than {_STIFFEST:,} explicit steps")
        try:
            run.move_to(first_grid(model, guess), guess.primal)
            yield run
        except LimitReached as limit:
            raise LimitReached(str(limit), run.attempt(certified=False), limit.limit) from None
        except Stalled as stop:
            message = f"The textbook sweep did not converge: {stop}. Use method='sweep'."
            raise NotConverged(message, run.attempt(certified=True)) from None


class _Run:
    """The stages, each with its record in the trace, and the best attempt so far."""

    def __init__(self, iteration: Iteration, budget: Budget) -> None:
        self.iteration, self._model, self._budget = iteration, iteration.model, budget
        self._best: Solution | None = None
        self._grids = 0

    @property
    def grid(self) -> Grid:
        return self.iteration.passes.grid

    def move_to(self, grid: Grid, primal: Curves) -> None:
        """Go on from the controls of these curves."""
        nx, nu = len(self._model.states), len(self._model.controls)
        controls = Curves(primal.edges, primal.values[:, :, nx : nx + nu])
        for _ in range(1 if self._model.discrete else _STEP_TRIALS):
            if grid.substeps.sum() > MAX_STEPS:
                raise LimitReached(
                    f"The textbook sweep would need more than {MAX_STEPS:,} steps. Use method='sweep'."
                )
            self._budget.check()
            if self.iteration.move_to(grid, controls):
                self._grids += 1
                return
            grid = Grid(grid.edges, _STEP_GROWTH * grid.substeps)
        raise Stalled("the first sweep on a grid turned NaN or infinite")

    def sweep(self, target: float) -> None:
        iteration, before = self.iteration, len(self.iteration.history)
        with self._budget.stage("textbook sweep", iteration.unknowns) as stage:
            try:
                iteration.settle(target)
            finally:
                stage.iterations = len(iteration.history) - before
            pieces = len(self.grid.substeps)
            stage.outcome = f"J = {iteration.last.forward.objective:.10g} on {pieces:,} pieces"

    def certify(self) -> tuple[Solution, Measurement]:
        with self._budget.stage("certificate", self.iteration.unknowns) as stage:
            solution = self.uncertified()
            measured = measure(self._model, solution)
            solution = replace(solution, error_estimate=measured.error, certificate=measured.certificate)
            self._budget.errors.append(measured.error)
            stage.outcome = f"error {measured.error:.1e}; {shortfall(solution) or 'passed'}"
        if self._best is None or _distance(solution) < _distance(self._best):
            self._best = solution
        return solution, measured

    def uncertified(self) -> Solution:
        solution = self.iteration.solution()
        return replace(solution, structure=read_arcs(self._model, solution), stats=self.stats(solution))

    def attempt(self, certified: bool) -> Solution | None:
        """The grid that came nearest to passing, or else the last sweep, with the history of all sweeps."""
        if self._best is not None:
            return replace(self._best, stats=self.stats(self._best))
        if not self.iteration.history:
            return None
        return self.certify()[0] if certified else self.uncertified()

    def stats(self, solution: Solution) -> Stats:
        """The size of this solution's grid, and the work of all grids so far."""
        history, model = tuple(self.iteration.history), self._model
        nodes = len(solution.curves.edges) - model.discrete
        return Stats(
            len(history), self._grids, nodes, nodes * (len(model.states) + len(model.controls)), history
        )


def _distance(solution: Solution) -> float:
    """The largest of the residuals and the estimated error, each over what is allowed."""
    ratios = [r.value / r.threshold for r in solution.certificate or ()]
    return float(np.nan_to_num(np.max([solution.error_estimate / solution.tol, *ratios]), nan=np.inf))
