"""Sweep on finer and finer grids until the certificate holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.measure import Measurement
from ocfish.errors import LimitReached, ModelError, NotConverged
from ocfish.limits import MAX_UNKNOWNS, Clock
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.records import Stats
from ocfish.results.solution import Duals, Solution
from ocfish.starts.guess import Start
from ocfish.sweep.arcs import Shape
from ocfish.sweep.curves import extremal, multipliers_from, unknowns_from
from ocfish.sweep.grids import first_grid, refine, reuse
from ocfish.sweep.guess import first_guess
from ocfish.sweep.layout import Layout
from ocfish.sweep.motion import Grid
from ocfish.sweep.progress import Progress
from ocfish.sweep.riccati import work
from ocfish.sweep.scales import Scales
from ocfish.sweep.scheme import STAGES
from ocfish.sweep.search import search
from ocfish.sweep.slide import Slider, Switches
from ocfish.sweep.stops import Expired, Hopeless, Outgrown, Stuck
from ocfish.sweep.sweeper import Sweeper
from ocfish.sweep.verdict import judge, shortfall

MAX_GRIDS = 150
"""Most problems need fewer than 6. With delays, each step of the switching times takes one."""
MAX_PIECES = 20_000
"""In continuous time, unless the model's own breaks need more."""
MAX_WORK = 2e10
"""Operations in one backward pass, which nothing can interrupt."""
_ROUNDING = 1e-14
_RESCALINGS = 10
_SHARPENINGS = 2
"""Further grids, after the certificate holds, to make blurred switches sharp."""
_COLD, _GUIDED, _WARM = 1e-2, 1e-4, 1e-6
"""The first barrier weight: with no guess, with one that a heavy barrier would erase, and on later grids."""


def solve_sweep(model: Model, tol: float, start: Start | None, clock: Clock) -> Solution:
    """A solution that passes its certificate, on a finite horizon.

    Raises `NotConverged` with the best attempt, or `LimitReached` at a cap on time or size.
    """
    if model.free_time and (len(model.lags) or len(model.breaks)):
        raise ModelError(
            "The sweep cannot combine a free final time with delays, held controls, integrals per period "
            "or inputs that jump or bend. Fix the horizon, and compare several values of it."
        )
    run, failures = _Run(model, tol, clock), list[NotConverged]()
    with np.errstate(all="ignore"):  # a step into NaN is shortened
        for given, flat in [(start, False)] * (start is not None) + [(None, False), (None, True)]:
            try:
                run.solve(given, flat)
            except Expired:
                failures = [LimitReached(clock.expiry)]
            except LimitReached as limit:
                failures = [limit]
            except Stuck as stuck:
                failures.append(NotConverged(f"The sweep did not converge: {stuck}."))
                if not run.solved and (given is not None or not isinstance(stuck, Hopeless)):
                    continue
            break
        best = run.attempt()
    if best is not None and run.solved:
        return best
    failures[0].solution = best
    raise failures[0]


class _Run:
    """The history and the best attempt, over all starts and grids."""

    def __init__(self, model: Model, tol: float, clock: Clock) -> None:
        self.model, self.tol, self.clock = model, tol, clock
        self.history: list[tuple[float, float]] = []
        self.grids = 0
        self.sweeper: Sweeper | None = None
        self.best: Solution | None = None

    @property
    def solved(self) -> bool:
        return self.best is not None and not shortfall(self.best)

    def solve(self, start: Start | None, flat: bool) -> None:
        """From one first guess. The `flat` one is the last resort, and gets a finer grid too."""
        model, guess = self.model, first_guess(self.model, start, flat)
        grid, mu = first_grid(model, guess, 3 if flat else 1), _COLD if start is None else _GUIDED
        primal, duals, sizes = guess.primal, None, guess.sizes
        if start is not None and (earlier := start.solution) is not None and earlier.duals is not None:
            grid, primal, duals = reuse(model, earlier, grid), earlier.curves, earlier.duals
            sizes = _resized(sizes, primal)
        progress, slider, extra = Progress(), Slider(model), _SHARPENINGS
        for _ in range(MAX_GRIDS):
            try:
                sweeper = self._converge(grid, primal, duals, sizes, mu)
            except Stuck:
                if mu != _WARM or self.solved:
                    raise
                # What the last grid suggested about the arcs may be wrong.
                sweeper = self._converge(Grid(grid.edges), primal, duals, sizes, _GUIDED)
            solution, measured, shape = self._judge(sweeper)
            size, switches = measured.sample.scales.objective, Switches(model, solution)
            error = measured.error + switches.hidden / size + _ROUNDING
            doubt = progress.doubt(solution.objective, error, size)
            solution = replace(solution, error_estimate=doubt * error)
            self._keep(solution, size)
            reason = shortfall(solution)
            if self.solved:
                if not extra or not (reason or shape.blurred.any()):
                    return
                extra -= 1
            elif model.discrete:
                raise Stuck(reason)
            elif progress.futile(solution):
                raise Hopeless(f"finer grids do not help, and {reason}")
            primal, duals, sizes = solution.curves, solution.duals, _resized(sizes, solution.curves)
            solution, shape = slider.step(solution, shape, switches, self.tol * size / 4)
            grid, mu = refine(model, solution, shape, measured, min(doubt, 20)), _WARM
        raise Hopeless(f"after {MAX_GRIDS} grids, {reason}")

    def _keep(self, solution: Solution, size: float) -> None:
        """Keep the last solved attempt, unless a later one shows it to be short of the optimum."""
        if (best := self.best) is None or not shortfall(solution):
            self.best = solution
        elif self.solved:
            gain = self.model.sense * (solution.objective - best.objective) / size
            self.best = solution if gain > self.tol + solution.error_estimate else best
        elif solution.error_estimate < best.error_estimate:
            self.best = solution

    def attempt(self) -> Solution | None:
        """The best solution on any grid, or else the last iterate."""
        if self.sweeper is None:
            return None
        best, layout = self.best or self._judge(self.sweeper)[0], self.sweeper.layout
        stats = Stats(len(self.history), self.grids, layout.times.size, layout.size, tuple(self.history))
        return replace(best, stats=stats)

    def _judge(self, sweeper: Sweeper) -> tuple[Solution, Measurement, Shape]:
        settled = sweeper.layout.settled(sweeper.point.unknowns)
        return judge(self.model, extremal(sweeper, self.tol), "sweep", self.tol, settled)

    def _converge(self, grid: Grid, primal: Curves, duals: Duals | None, sizes: Array, mu: float) -> Sweeper:
        model, nx, pieces = self.model, len(self.model.states), len(grid.edges) - 1
        most = min(max(MAX_PIECES, 4 * len(model.breaks)), MAX_UNKNOWNS // ((STAGES + 1) * len(sizes)))
        if not model.discrete and pieces > most:
            raise LimitReached(
                f"The sweep needs {pieces:,} pieces, more than its size limit of {most:,} for this model. "
                "Loosen tol or shorten the horizon."
            )
        layout = Layout(model, grid)
        if work(layout) > MAX_WORK:
            raise LimitReached(
                f"On {pieces:,} pieces, the states and lags of this model couple more unknowns than the "
                "size limit of the sweep allows. Loosen tol, shorten the horizon or use method='direct'."
            )
        unknowns, multipliers = unknowns_from(layout, primal), multipliers_from(layout, duals)
        self.grids += 1
        for _ in range(_RESCALINGS):
            scales = Scales(layout, unknowns, sizes[:nx], sizes[nx:])
            self.sweeper = sweeper = Sweeper(layout, scales, unknowns, multipliers, mu)
            try:
                search(sweeper, min(max(1e-5 * self.tol, 1e-14), 1e-9), self.clock, self.history)
            except Outgrown:
                unknowns, multipliers = sweeper.point.unknowns, sweeper.multipliers
                x, u = np.abs(unknowns[layout.states]), np.abs(unknowns[layout.controls])
                sizes = np.maximum(sizes, np.append(x.max(axis=0), u.max(axis=(0, 1))))
            else:
                return sweeper
        raise Hopeless("the trajectory grows without limit, so the problem may be unbounded")


def _resized(sizes: Array, primal: Curves) -> Array:
    """The sizes, brought near to what the curves reach."""
    reached = np.abs(primal.values[:, :, : len(sizes)]).max(axis=(0, 1))
    return np.where(reached > 1e-6 * sizes, np.clip(sizes, reached, 100 * reached), sizes)
