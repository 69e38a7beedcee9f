"""One path of a noisy model, as a `Solution`. It meets the noise of the first replicate."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.limits import Clock
from ocfish.model import Model, Problem, freeze
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Certificate, Residual, Stats
from ocfish.results.solution import Solution
from ocfish.simulation.breaches import breaches
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations
from ocfish.simulation.refinement import ending, finer_runs, longer_horizons
from ocfish.simulation.rules import Controls, rules, with_decisions
from ocfish.simulation.schemes import Step, integrate, iterate
from ocfish.simulation.tally import Earnings
from ocfish.simulation.time_grid import TimeGrid, usual_period

_LEAST_STEPS = 512
"""In continuous time, so that a plot shows how rough the path is."""
_MARGIN = 0.1
"""An infinite horizon first ends where discounting leaves this share of the tolerance."""
_ROUNDING = 1e-15
"""The relative error that one step of a map adds."""


@np.errstate(all="ignore")
def random_path(problem: Problem, model: Model, controls: Controls, tol: float, seed: int) -> Solution:
    """`model` is the frozen problem. An infinite horizon must be discounted."""
    period = usual_period(model)
    if model.horizon < math.inf:
        path, error = _run(model, controls, tol, seed, period)
        return path.solution(error, tol)
    for end in longer_horizons(model, model.discount, _MARGIN * min(tol, 1)):
        path, error = _run(freeze(ending(problem, end), noisy=True), controls, tol / 2, seed, period)
        if (rest := path.earnings.rest / path.earnings.worth) <= tol / 2 or math.isinf(path.objective):
            break
    solution = path.solution(error + (rest if math.isfinite(rest) else 0), tol)
    return replace(solution, problem=replace(solution.problem, shortest=math.inf, longest=math.inf))


def _run(model: Model, controls: Controls, tol: float, seed: int, period: float) -> tuple[_Path, float]:
    model = with_decisions(model, controls)
    laws = rules(model, controls)
    ensemble = Ensemble(model, (model,), 1, seed, np.zeros(len(model.states)), period)
    if model.discrete:
        return _Path(ensemble, iterate(ensemble, laws)), _ROUNDING * model.horizon
    grid = TimeGrid.of(ensemble, laws)

    def run(halvings: int) -> _Path:
        Clock().report(f"simulating with {grid.count(halvings):,} time steps")
        return _Path(ensemble, integrate(ensemble, laws, grid, halvings, closing=True))

    for coarse, fine, _ in finer_runs(ensemble, grid, run, _LEAST_STEPS):
        if (error := fine.gap(coarse)) <= tol:
            break
    return fine, error


class _Path:
    """The steps of one replicate. In continuous time each is a straight line."""

    def __init__(self, ensemble: Ensemble, steps: Iterable[Step]) -> None:
        self._model, self._seed, self._steps = ensemble.model, ensemble.seed, list(steps)
        self._equations, self.earnings = self._model.graph.cached(Equations), Earnings(ensemble)
        for step in self._steps:
            self.earnings.add(step)
        self.objective = float(self.earnings.objectives[0])
        if not self._model.discrete:
            self._steps.pop()
        self._edges = np.array(
            [*(step.start for step in self._steps), self._model.horizon + self._model.discrete]
        )
        self._shown = self._column("rates")[:, :, self._equations.shown]
        self.states = self._shown[:, :, : len(self._model.states)]

    def gap(self, coarse: _Path) -> float:
        """The largest relative difference in the objective or a state, from a run with twice the step."""
        sizes = np.abs(self.states).max(axis=(0, 1))
        apart = np.abs(self.states[1::2, -1] - coarse.states[:, -1]) / np.where(sizes > 0, sizes, 1)
        moved = 0 if self.objective == coarse.objective else abs(self.objective - coarse.objective)
        return float(np.max([apart.max(), moved / self.earnings.worth]))

    def solution(self, error: float, tol: float) -> Solution:
        return Solution(
            describe(self._model),
            "simulation",
            self.objective,
            error,
            tol,
            Curves(self._edges, np.where(np.isfinite(self._shown), self._shown, np.nan)),
            certificate=self._certificate(),
            stats=Stats(nodes=len(self._steps)),
            evidence=f"one random path, of seed {self._seed}",
        )

    def _column(self, name: str) -> Array:
        """A part of the instants, of shape (steps, points, entries)."""
        return np.array([[at[name][0] for at in (step.instant, step.closing) if at] for step in self._steps])

    def _certificate(self) -> Certificate | None:
        """The broken constraints, and each control that was cut to a bound."""
        model, equations, paths = self._model, self._equations, self._column("paths")
        gained = np.array(
            [step.totals[0, equations.payoff : equations.integrands.stop] for step in self._steps]
        )
        totals = np.cumsum(np.vstack([np.zeros_like(gained[:1]), gained]), axis=0)
        ends = np.stack([totals[:-1], totals[1:]][: self.states.shape[1]], axis=1)
        if model.discrete:
            paths[-1] = np.where(equations.in_step, paths[-2], paths[-1])
        sizes = np.nan_to_num(self._column("sizes"), posinf=0).max(axis=(0, 1))
        carried = Curves(self._edges, np.concatenate([self.states, ends], axis=2))
        found = breaches(
            model, carried, Curves(self._edges, paths), self.earnings.ends["terminals"][0], sizes
        )
        residuals, notes = (list(found.residuals), list(found.notes)) if found else ([], [])
        shares = sum((step.end - step.start) * step.cut[0] for step in self._steps) / model.horizon
        for name, share in zip(model.controls.names, np.asarray(shares).tolist(), strict=True):
            if share:
                residuals.append(Residual(f"cuts of {name}", share, 0.0))
                notes.append(
                    f"The rule for {name!r} passed a bound {share:.1%} of the time, and was cut to it."
                )
        return Certificate(tuple(residuals), tuple(notes)) if residuals else None
