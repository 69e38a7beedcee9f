"""The path of a sweep: first guess, coarse solve, and then certify and refine in turn."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.arcs import read_arcs
from ocfish.conditions.assemble import assemble
from ocfish.errors import LimitReached, NotConverged
from ocfish.limits import MAX_UNKNOWNS
from ocfish.model import Model
from ocfish.numerics.grids import subdivide
from ocfish.results.curves import Curves
from ocfish.results.records import Stats
from ocfish.results.solution import Duals, Solution
from ocfish.starts.guess import Start
from ocfish.sweep.arcs import Switches, arc_structure
from ocfish.sweep.curves import extremal, multipliers_from, unknowns_from
from ocfish.sweep.grids import COLD_BARRIER, GUIDED_BARRIER, Grid, first_grid, reuse
from ocfish.sweep.guess import first_guess
from ocfish.sweep.lagrangian import ConstraintsViolated, Outgrown, converge
from ocfish.sweep.layout import Layout
from ocfish.sweep.newton import Sweeper
from ocfish.sweep.outcome import Stalled, certified, public_errors, shortfall, verdict
from ocfish.sweep.refinement import Assessed, Refinement
from ocfish.sweep.riccati import operations
from ocfish.sweep.scales import Scales
from ocfish.sweep.scheme import STAGES

MAX_OPERATIONS = 3e10
"""In one factorisation. Beyond this its fill-in takes gigabytes, and Ctrl-C would wait for many seconds."""
_ROUNDING = 1e-14
"""No error estimate is smaller than this."""
_RESCALINGS = 10
"""Each follows growth by a factor of 30 or more, so these cover fifteen decades."""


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
            while refinement.continues(assessed := run.certify(solution), run.solved, run.work):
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


class Restart(NamedTuple):
    """What an uncertified solution carries from its grid to the later stages."""

    sizes: Array
    stiff: bool
    settled: Array
    """The movable edges that came to rest inside their range."""


def resumable(model: Model, tol: float, start: Start | None) -> Solution | None:
    """The answer of `coarse_solve` that `start` holds, if it has this horizon and tolerance."""
    coarse = None if start is None else start.solution
    if coarse is None or not isinstance(coarse.restart, Restart) or coarse.tol != tol:
        return None
    return coarse if model.shortest * (1 - 1e-9) <= coarse.final_time <= model.horizon * (1 + 1e-9) else None


class Run:
    """The stages of one solve, each on the budget and in the trace, and the best attempt among them."""

    def __init__(self, model: Model, tol: float, budget: Budget, coarse: Solution | None = None) -> None:
        self.model, self.tol, self.budget, self.work = model, tol, budget, 0
        self.sizes: Array = coarse.restart.sizes if coarse else np.empty(0)
        self.stiff: bool = coarse.restart.stiff if coarse else False
        self._stats = coarse.stats if coarse else Stats()
        self._history = list(self._stats.history)
        self._sweeper: Sweeper | None = None
        self._best: Solution | None = None

    @property
    def solved(self) -> bool:
        return self._best is not None and not shortfall(self._best)

    def result(self) -> Solution:
        """The best solution that went through `certify`, with the work of the whole run."""
        assert self._best is not None
        return self._counted(replace(self._best, restart=None))

    def optimise(self, name: str, grid: Grid, start: Solution | Curves) -> Solution:
        """The uncertified optimum on a grid, which is cut where a constraint stays violated."""
        primal, duals = (start.curves, start.duals) if isinstance(start, Solution) else (start, None)
        if duals is not None:
            reached = np.abs(primal.values[:, :, : len(self.sizes)]).max(axis=(0, 1))
            near = np.clip(self.sizes, reached, 100 * reached)
            self.sizes = np.where(reached > 1e-6 * self.sizes, near, self.sizes)
        violation = np.inf
        while True:
            try:
                return self._optimise_on(name, grid, primal, duals)
            except ConstraintsViolated as stop:
                if self.solved or self.model.discrete or not stop.violation < violation / 2:
                    raise
                # On a long interval, the convex hull of a state can pass a limit that the state keeps.
                violation, grid = (
                    stop.violation,
                    Grid(subdivide(grid.edges, 1 + 2 * stop.intervals), grid.barrier),
                )

    def certify(self, solution: Solution) -> Assessed:
        """Read the arcs of an answer of `optimise`, measure its certificate and estimate its error."""
        with self.budget.stage("certificate", solution.stats.unknowns) as stage:
            self.budget.check()
            structure = arc_structure(self.model, solution, solution.restart.settled)
            solution, measured = certified(self.model, replace(solution, structure=structure.arcs))
            size, switches = measured.sample.scales.objective, Switches(self.model, solution)
            solution = replace(solution, error_estimate=measured.error + switches.gain / size + _ROUNDING)
            self.budget.errors.append(solution.error_estimate)
            stage.outcome = verdict(solution)
        if (best := self._best) is None or not shortfall(solution):
            self._best = solution
        elif self.solved:  # it stays, unless this grid shows it to be short of the optimum
            gain = self.model.sense * (solution.objective - best.objective) / size
            self._best = solution if gain > self.tol + solution.error_estimate else best
        elif solution.error_estimate < best.error_estimate:
            self._best = solution
        return Assessed(solution, measured, structure, switches)

    def _layout(self, grid: Grid) -> Layout:
        """Raises `LimitReached` for a grid that is too large to build or to factorise."""
        model, intervals = self.model, len(grid.edges) - 1
        most = MAX_UNKNOWNS // ((STAGES + 1) * len(self.sizes))
        if not model.discrete and intervals > most:
            raise LimitReached(
                f"The sweep needs {intervals:,} pieces, more than its size limit of {most:,} for this model."
            )
        self.budget.check()
        layout = Layout(model, grid, self.stiff)
        if operations(layout) > MAX_OPERATIONS:
            raise LimitReached(
                f"On {intervals:,} pieces, the states and lags of this model couple more unknowns than the "
                "size limit of the sweep allows."
            )
        self.budget.check(layout.size, operations(layout))
        self._stats = Stats(0, self._stats.grids + 1, layout.times.size, layout.size)
        return layout

    def _optimise_on(self, name: str, grid: Grid, primal: Curves, duals: Duals | None) -> Solution:
        with self.budget.stage(name) as stage:
            layout, before = self._layout(grid), len(self._history)
            try:
                solution = self._converge(
                    layout, unknowns_from(layout, primal), multipliers_from(layout, duals)
                )
            finally:
                stage.size, stage.iterations = layout.size, len(self._history) - before
                self.work += stage.size * stage.iterations
            stage.outcome = f"J = {solution.objective:.10g} on {len(layout.widths):,} pieces"
        return solution

    def _converge(self, layout: Layout, unknowns: Array, multipliers: Array) -> Solution:
        """Sweep to the optimum, with new scales whenever the iterate outgrows the old ones."""
        for _ in range(_RESCALINGS):
            scales = Scales(layout, unknowns, *np.split(self.sizes, [len(self.model.states)]))
            self._sweeper = sweeper = Sweeper(layout, scales, unknowns, multipliers, self.tol)
            with suppress(Outgrown):
                converge(sweeper, self.tol, self.budget, self._history)
                return self._assemble(sweeper)
            unknowns, multipliers = sweeper.point.unknowns, sweeper.multipliers
            x, u = np.abs(unknowns[layout.states]), np.abs(unknowns[layout.controls])
            self.sizes = np.maximum(self.sizes, np.append(x.max(axis=0), u.max(axis=(0, 1))))
        raise Stalled("the iterates grew without limit")

    def _assemble(self, sweeper: Sweeper) -> Solution:
        solution = assemble(self.model, extremal(sweeper, self.tol), "sweep", self.tol)
        restart = Restart(self.sizes, self.stiff, sweeper.layout.settled(sweeper.point.unknowns))
        return self._counted(replace(solution, restart=restart))

    def _counted(self, solution: Solution) -> Solution:
        stats = replace(self._stats, iterations=len(self._history), history=tuple(self._history))
        return replace(solution, stats=stats)

    def attempt(self, certify: bool) -> Solution | None:
        """The best solution on any grid, or else the last iterate, which is certified only on request."""
        if self._best is not None:
            return self.result()
        if self._sweeper is None:
            return None
        last = replace(self._assemble(self._sweeper), restart=None)
        if certify and self.budget.left > 0:
            return certified(self.model, replace(last, structure=arc_structure(self.model, last).arcs))[0]
        return replace(last, structure=read_arcs(self.model, last))
