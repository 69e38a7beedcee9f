"""The stages of one solve, each on the budget and in the trace, and the best attempt among them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.arcs import read_arcs
from ocfish.conditions.assemble import assemble
from ocfish.conditions.measure import Measurement
from ocfish.errors import LimitReached, ModelError, NotConverged
from ocfish.limits import MAX_UNKNOWNS
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.records import Stats
from ocfish.results.solution import Duals, Solution
from ocfish.starts.guess import Start
from ocfish.sweep.arcs import Shape
from ocfish.sweep.curves import extremal, multipliers_from, unknowns_from
from ocfish.sweep.layout import Layout
from ocfish.sweep.motion import Grid
from ocfish.sweep.progress import Progress
from ocfish.sweep.riccati import operations
from ocfish.sweep.scales import Scales
from ocfish.sweep.scheme import STAGES
from ocfish.sweep.search import search
from ocfish.sweep.slide import Switches
from ocfish.sweep.stops import Hopeless, Outgrown, Stuck
from ocfish.sweep.sweeper import Sweeper
from ocfish.sweep.verdict import judge, shortfall

MAX_OPERATIONS = 2e10
"""In one factorisation. Beyond this its fill-in takes gigabytes, and Ctrl-C would wait for many seconds."""
_ROUNDING = 1e-14
"""No error estimate is smaller than this."""
_RESCALINGS = 10


class Restart(NamedTuple):
    """What an uncertified solution carries from its grid to the later stages."""

    sizes: Array
    """The typical size of each state and control."""
    settled: Array
    """The movable edges that came to rest inside their range."""


class Run:
    """As a context, it turns any failure inside into a public error with the best attempt."""

    def __init__(self, model: Model, tol: float, budget: Budget) -> None:
        if model.free_time and (len(model.lags) or len(model.breaks)):
            raise ModelError(
                "The sweep cannot combine a free final time with delays, held controls, integrals per period "
                "or inputs that jump or bend. Fix the horizon, and compare several values of it."
            )
        self.model, self.tol, self.budget = model, tol, budget
        self._history: list[tuple[float, float]] = []
        self._stats = Stats()
        self._sweeper: Sweeper | None = None
        self._best: Solution | None = None
        self._quiet = np.errstate(all="ignore")  # a step into NaN is shortened

    def __enter__(self) -> Run:
        self._quiet.__enter__()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        try:
            if not isinstance(error, (Stuck, LimitReached)):
                return False
            if self.solved:  # only the sharpening of a certified answer was cut short
                return True
            if isinstance(error, LimitReached):
                raise LimitReached(str(error), self._attempt(certified=False)) from None
            raise NotConverged(f"The sweep did not converge: {error}.", self._attempt(True)) from None
        finally:
            self._quiet.__exit__(None, None, None)

    @property
    def solved(self) -> bool:
        return self._best is not None and not shortfall(self._best)

    def result(self) -> Solution:
        """The best solution that went through `certify`, with the work of the whole run."""
        assert self._best is not None
        return self._counted(replace(self._best, restart=None))

    def resume(self, start: Start | None) -> Solution | None:
        """The answer of `coarse_solve` that `start` holds, if it has this horizon and tolerance."""
        coarse = None if start is None else start.solution
        if coarse is None or not isinstance(coarse.restart, Restart) or coarse.tol != self.tol:
            return None
        if not self.model.shortest <= coarse.final_time <= self.model.horizon:
            return None
        self._history, self._stats = list(coarse.stats.history), coarse.stats
        return coarse

    def optimise(
        self, name: str, grid: Grid, primal: Curves, duals: Duals | None, sizes: Array, mu: float
    ) -> Solution:
        """The uncertified optimum on one grid, from these curves and the barrier parameter `mu`."""
        nx, pieces = len(self.model.states), len(grid.edges) - 1
        with self.budget.stage(name) as stage:
            layout = self._layout(grid)
            stage.size, before = layout.size, len(self._history)
            self._stats = Stats(0, self._stats.grids + 1, layout.times.size, layout.size)
            unknowns, multipliers = unknowns_from(layout, primal), multipliers_from(layout, duals)
            for _ in range(_RESCALINGS):
                scales = Scales(layout, unknowns, sizes[:nx], sizes[nx:])
                self._sweeper = sweeper = Sweeper(layout, scales, unknowns, multipliers, mu)
                try:
                    search(sweeper, min(max(1e-5 * self.tol, 1e-14), 1e-9), self.budget, self._history)
                except Outgrown:
                    unknowns, multipliers = sweeper.point.unknowns, sweeper.multipliers
                    x, u = np.abs(unknowns[layout.states]), np.abs(unknowns[layout.controls])
                    sizes = np.maximum(sizes, np.append(x.max(axis=0), u.max(axis=(0, 1))))
                else:
                    break
                finally:
                    stage.iterations = len(self._history) - before
            else:
                raise Hopeless("the iterates grew without limit")
            solution = self._assemble(sweeper)
            stage.outcome = f"J = {solution.objective:.10g} on {pieces:,} pieces"
        return solution

    def certify(
        self, solution: Solution, progress: Progress
    ) -> tuple[Solution, Measurement, Shape, Switches, float]:
        """Read the arcs of an answer of `optimise`, measure its certificate and estimate its error."""
        with self.budget.stage("certificate", solution.stats.unknowns) as stage:
            self.budget.check()
            solution, measured, shape = judge(self.model, solution, solution.restart.settled)
            size, switches = measured.sample.scales.objective, Switches(self.model, solution)
            error = measured.error + switches.hidden / size + _ROUNDING
            doubt = progress.doubt(solution.objective, error, size)
            solution = replace(solution, error_estimate=doubt * error)
            self.budget.errors.append(solution.error_estimate)
            stage.outcome = f"error {solution.error_estimate:.1e}; {shortfall(solution) or 'passed'}"
        self._keep(solution, size)
        return solution, measured, shape, switches, doubt

    def _layout(self, grid: Grid) -> Layout:
        """Raises `LimitReached` for a grid that is too large to build or to factorise."""
        model, pieces = self.model, len(grid.edges) - 1
        width = (STAGES + 1) * (len(model.states) + len(model.controls))
        if not model.discrete and pieces * width > MAX_UNKNOWNS:
            raise LimitReached(
                f"The sweep needs {pieces:,} pieces, more than its size limit of "
                f"{MAX_UNKNOWNS // width:,} for this model."
            )
        self.budget.check()
        layout = Layout(model, grid)
        if operations(layout) > MAX_OPERATIONS:
            raise LimitReached(
                f"On {pieces:,} pieces, the states and lags of this model couple more unknowns than the "
                "size limit of the sweep allows."
            )
        self.budget.check(layout.size, operations(layout))
        return layout

    def _assemble(self, sweeper: Sweeper) -> Solution:
        solution = assemble(self.model, extremal(sweeper, self.tol), "sweep", self.tol)
        sizes = np.append(sweeper.scales.states, sweeper.scales.controls)
        restart = Restart(sizes, sweeper.layout.settled(sweeper.point.unknowns))
        return self._counted(replace(solution, restart=restart))

    def _counted(self, solution: Solution) -> Solution:
        stats = replace(self._stats, iterations=len(self._history), history=tuple(self._history))
        return replace(solution, stats=stats)

    def _keep(self, solution: Solution, size: float) -> None:
        """Keep the last solved attempt, unless a later one shows it to be short of the optimum."""
        if (best := self._best) is None or not shortfall(solution):
            self._best = solution
        elif self.solved:
            gain = self.model.sense * (solution.objective - best.objective) / size
            self._best = solution if gain > self.tol + solution.error_estimate else best
        elif solution.error_estimate < best.error_estimate:
            self._best = solution

    def _attempt(self, certified: bool) -> Solution | None:
        """The best solution on any grid, or else the last iterate, which is certified only on request."""
        if self._best is not None:
            return self.result()
        if self._sweeper is None:
            return None
        last = replace(self._assemble(self._sweeper), restart=None)
        if certified and self.budget.left > 0:
            return judge(self.model, last)[0]
        return replace(last, structure=read_arcs(self.model, last))
