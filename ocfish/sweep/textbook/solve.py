"""The path of a textbook sweep under either rule: first guess, and then sweep, certify and refine in turn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.measure import Measurement
from ocfish.errors import LimitReached, NotConverged, Unsupported
from ocfish.limits import MAX_STEPS
from ocfish.model import Model
from ocfish.numerics.progress import Progress
from ocfish.results.curves import Curves
from ocfish.results.records import Condition, Stats
from ocfish.results.solution import Solution
from ocfish.starts.guess import Start
from ocfish.sweep.guess import first_guess
from ocfish.sweep.outcome import Stalled, certified, distance, public_errors, shortfall, verdict
from ocfish.sweep.textbook.automatic import AutomaticRelaxation
from ocfish.sweep.textbook.fixed import FixedRelaxation
from ocfish.sweep.textbook.grid import Grid, refined, sharpened
from ocfish.sweep.textbook.iteration import Iteration, lacking

_RESIDUAL = 1e-3
"""Times the root of `tol`, the residual that is aimed at. It costs the objective its square, but the costates
are only as good as the residual itself, and on a singular arc worse."""
_COARSE_TOL = 1e-3
"""Enough to tell which optimum a start leads to. The first grid alone is not: it has optima of its own."""
_TIGHTENING = 0.3
"""After a grid that did not halve the error, the sweeps may be at fault. They then aim this much lower."""
_FUTILE_GRIDS, _FUTILE_GROWTH = 5, 20
"""Refinement stops after so many of those in a row, or when they have multiplied the intervals by this."""
_SHARPENING_GRIDS, _SHARPENING_WORK = 2, 2e5
"""After the certificate holds, so many grids may sharpen blurred switches, for about a second's work."""
_STEP_GROWTH, _STEP_TRIALS = 4, 3
"""Passes that blow up are tried again with so many times the steps, so many times."""


def solve_textbook(
    model: Model,
    tol: float,
    start: Start | None,
    budget: Budget,
    relaxation: float | str = 0.5,
    grid: int = 1000,
) -> Solution:
    """A solution that passes its certificate, by forward and backward passes alone.

    A fixed `relaxation` works on `grid` steps, and "auto" on grids of its own. The other arguments are those
    of `solve_sweep`. Raises `NotConverged` with the best attempt, `LimitReached` at a limit of the budget, or
    `ModelError` for a feature that the passes lack.
    """
    if isinstance(relaxation, str) and relaxation == "auto":
        iteration: Iteration = AutomaticRelaxation(model, tol, budget)
    else:
        iteration = FixedRelaxation(model, tol, budget, relaxation, grid)
    with _started(iteration, start) as run:
        solution, measured = run.until_certified()
        # A sharper grid is a refinement of an answer that stands, so its failure loses nothing.
        with suppress(Stalled, LimitReached, Unsupported), budget.at_most(_SHARPENING_WORK):
            for _ in range(_SHARPENING_GRIDS if run.refines else 0):
                sharper = sharpened(run.grid, measured, tol)
                if len(sharper.edges) == len(run.grid.edges):
                    break
                run.move_to(sharper, solution.curves, iteration.sizes)
                solution, measured = run.until_certified()
        return run.counted(solution)


def coarse_solve_textbook(model: Model, tol: float, start: Start | None, budget: Budget) -> Solution:
    """A rough optimum by the automatic relaxation, for the search over starts."""
    try:
        with _started(AutomaticRelaxation(model, max(tol, _COARSE_TOL), budget), start) as run:
            return run.until_certified()[0]
    except Unsupported as lack:  # only this start leads to a state's bound, or to stiff dynamics
        raise NotConverged(str(lack)) from None


@contextmanager
def _started(iteration: Iteration, start: Start | None) -> Iterator[_Run]:
    """A run on its first grid. Whatever stops it leaves as a public error, with the best attempt."""
    model, run = iteration.model, _Run(iteration)
    with public_errors("The textbook sweep", run.attempt, iteration.advice):
        guess = first_guess(model, start, iteration.budget)
        run.move_to(iteration.first_grid(guess), guess.primal, guess.sizes[len(model.states) :])
        yield run


class _Run:
    """The stages, each with its record in the trace, and the best attempt so far."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._model, self._budget = iteration, iteration.model, iteration.budget
        self.refines = iteration.adaptive and not self._model.discrete
        self._best: Solution | None = None
        self._grids = 0

    @property
    def grid(self) -> Grid:
        return self._iteration.passes.grid

    def move_to(self, grid: Grid, primal: Curves, sizes: Array) -> None:
        """Go on from the controls of these curves, which have these typical sizes."""
        nx, nu = len(self._model.states), len(self._model.controls)
        controls = Curves(primal.edges, primal.values[:, :, nx : nx + nu])
        for _ in range(_STEP_TRIALS if self.refines else 1):
            if self.refines and grid.substeps.sum() > MAX_STEPS:
                raise LimitReached(
                    f"The textbook sweep would need more than {MAX_STEPS:,} steps. Use method='sweep'."
                )
            self._budget.check()
            if self._iteration.move_to(grid, controls, sizes):
                self._grids += 1
                return
            grid = Grid(grid.edges, _STEP_GROWTH * grid.substeps)
        raise Stalled("the first sweep on a grid turned NaN or infinite")

    def until_certified(self) -> tuple[Solution, Measurement]:
        iteration, progress = self._iteration, Progress()
        target = _RESIDUAL * np.sqrt(iteration.tol)
        while True:
            self._settle(target)
            solution, measured = self._certify()
            if not (reason := shortfall(solution)):
                return solution, measured
            if not iteration.adaptive:
                _refuse_binding_bounds(measured)
                raise NotConverged(
                    f"The textbook sweep settled, but {reason}. Use a finer grid, or method='sweep'.",
                    solution,
                )
            if not progress.record(distance(solution), len(self.grid.edges)):
                target *= _TIGHTENING
                if measured.certificate[Condition.DYNAMICS].passed:
                    _refuse_binding_bounds(measured)
            if progress.stalled(_FUTILE_GRIDS, _FUTILE_GROWTH):
                raise Stalled(f"further sweeps and grids did not help, and {reason}")
            if self.refines:
                self.move_to(refined(self.grid, measured, iteration.tol), solution.curves, iteration.sizes)

    def attempt(self, certify: bool) -> Solution | None:
        """The grid that came nearest to passing, or else the last sweep, with the history of all sweeps."""
        if self._best is not None:
            return self.counted(self._best)
        if not self._iteration.history:
            return None
        return certified(self._model, self._uncertified())[0] if certify else self._uncertified()

    def counted(self, solution: Solution) -> Solution:
        """The solution with the size of its own grid, and the work of all grids so far."""
        history, model = tuple(self._iteration.history), self._model
        nodes = len(solution.curves.edges) - model.discrete
        unknowns = nodes * (len(model.states) + len(model.controls))
        return replace(solution, stats=Stats(len(history), self._grids, nodes, unknowns, history))

    def _settle(self, target: float) -> None:
        iteration, before = self._iteration, len(self._iteration.history)
        with self._budget.stage("textbook sweep", iteration.unknowns) as stage:
            try:
                iteration.settle(target)
            finally:
                stage.iterations = len(iteration.history) - before
            stage.outcome = (
                f"J = {iteration.last.forward.objective:.10g} on {len(self.grid.substeps):,} pieces"
            )

    def _certify(self) -> tuple[Solution, Measurement]:
        with self._budget.stage("certificate", self._iteration.unknowns) as stage:
            solution, measured = certified(self._model, self._uncertified())
            self._budget.errors.append(measured.error)
            stage.outcome = verdict(solution)
        self._best = min(self._best or solution, solution, key=distance)
        return solution, measured

    def _uncertified(self) -> Solution:
        solution = self._iteration.solution()
        return self.counted(replace(solution, structure=self._iteration.arcs(solution)))


def _refuse_binding_bounds(measured: Measurement) -> None:
    """The passes ignore the bounds of the states, so a settled answer that breaks one shows that it binds."""
    if Condition.PATH_CONSTRAINTS in (r.name for r in measured.certificate.failures):
        raise lacking("a bound on a state that binds")
