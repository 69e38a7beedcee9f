"""Sweep on finer and finer grids until the certificate holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.start import Start
from ocfish.errors import LimitReached, ModelError, NotConverged
from ocfish.limits import MAX_UNKNOWNS, Clock
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.records import Stats
from ocfish.results.solution import Duals, Solution
from ocfish.sweep import search as S
from ocfish.sweep.curves import extremal, multipliers_from, unknowns_from
from ocfish.sweep.grids import first_grid, refine
from ocfish.sweep.guess import first_guess
from ocfish.sweep.layout import Grid, Layout
from ocfish.sweep.scales import Scales
from ocfish.sweep.scheme import STAGES
from ocfish.sweep.search import Expired, Hopeless, search
from ocfish.sweep.sweeper import Stuck, Sweeper
from ocfish.sweep.verdict import judge, shortfall

MAX_GRIDS = 16
MAX_PIECES = 20_000
"""In continuous time, unless the model's own breaks need more."""
_FIRST_PIECES = 16
_COLD, _WARM = 1e-2, 1e-6
"""The first barrier weight without and with a solution to start from."""


def solve_sweep(model: Model, tol: float, start: Start | None, clock: Clock) -> Solution:
    """A solution that passes its certificate, on a finite horizon.

    Raises `NotConverged` with the best attempt, or `LimitReached` at a cap on time or size.
    """
    if model.free_time and (len(model.lags) or len(model.breaks)):
        raise ModelError(
            "The sweep cannot combine a free final time with delays, held controls, integrals per period "
            "or inputs that jump or bend. Fix the horizon, and compare several values of it."
        )
    run, reason = _Run(model, tol, clock), ""
    with np.errstate(all="ignore"):  # a step into NaN is shortened
        for flat, fineness in ((False, 1), (True, 3)):
            try:
                return run.solve(start, flat, fineness)
            except Expired:
                raise LimitReached(clock.expiry, run.attempt()) from None
            except Stuck as stuck:
                reason = reason or str(stuck)
                if isinstance(stuck, Hopeless):
                    break
        raise NotConverged(f"The sweep did not converge: {reason}.", run.attempt())


class _Run:
    """The history and the best attempt, over all starts and grids."""

    def __init__(self, model: Model, tol: float, clock: Clock) -> None:
        self.model, self.tol, self.clock = model, tol, clock
        self.history: list[tuple[float, float]] = []
        self.grids = 0
        self.sweeper: Sweeper | None = None
        self.best: Solution | None = None

    def solve(self, start: Start | None, flat: bool, fineness: int) -> Solution:
        model, guess = self.model, first_guess(self.model, start, flat)
        grid = first_grid(model, guess.primal.edges[-1], fineness * max(_FIRST_PIECES, 2 * guess.turns))
        primal, duals, sizes, mu = guess.primal, None, guess.sizes, _COLD
        for g in range(MAX_GRIDS):
            sweeper = self._converge(grid, primal, duals, sizes, mu)
            solution, measured = judge(model, extremal(sweeper, self.tol), "sweep", self.tol)
            if S.DEBUG is not False:
                print(
                    "GRID",
                    len(grid.edges) - 1,
                    len(self.history),
                    solution.objective,
                    f"{measured.error:.1e}",
                    [(r.name, f"{r.value:.1e}") for r in measured.certificate.failures],
                    [[(a.kind[0], round(a.end, 6)) for a in arcs] for arcs in solution.structure],
                )
            if not (reason := shortfall(solution)):
                return replace(solution, stats=self._stats())
            if self.best is None or solution.error_estimate < self.best.error_estimate:
                self.best = solution
            if model.discrete:
                raise Stuck(reason)
            switches = np.array([a.end for arcs in solution.structure for a in arcs[:-1]])
            grid = refine(model, solution, measured, switches, switches if g == 0 else switches[:0])
            primal, duals, mu = solution.curves, solution.duals, _WARM
        raise Hopeless(f"after {MAX_GRIDS} grids, {reason}")

    def attempt(self) -> Solution | None:
        """The best solution on any grid, or else the last iterate."""
        best = self.best
        if best is None and self.sweeper is not None:
            with np.errstate(all="ignore"):
                best = judge(self.model, extremal(self.sweeper, self.tol), "sweep", self.tol)[0]
        return best and replace(best, stats=self._stats())

    def _converge(self, grid: Grid, primal: Curves, duals: Duals | None, sizes: Array, mu: float) -> Sweeper:
        model, nx, pieces = self.model, len(self.model.states), len(grid.edges) - 1
        most = min(max(MAX_PIECES, 4 * len(model.breaks)), MAX_UNKNOWNS // ((STAGES + 1) * len(sizes)))
        if not model.discrete and pieces > most:
            raise LimitReached(
                f"The sweep needs {pieces:,} pieces, more than its size limit of {most:,} for this model. "
                "Loosen tol or shorten the horizon.",
                self.attempt(),
            )
        layout = Layout(model, grid)
        unknowns = unknowns_from(layout, primal)
        scales = Scales(layout, unknowns, sizes[:nx], sizes[nx:])
        self.sweeper = Sweeper(layout, scales, unknowns, multipliers_from(layout, duals), mu)
        self.grids += 1
        search(self.sweeper, max(1e-13, 1e-5 * self.tol), self.clock, self.history)
        return self.sweeper

    def _stats(self) -> Stats:
        assert self.sweeper is not None
        layout = self.sweeper.layout
        return Stats(len(self.history), self.grids, layout.times.size, layout.size, tuple(self.history))
