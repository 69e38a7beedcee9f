"""Whether to go on to another grid, and to which."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.peaks import Leaps
from ocfish.model import Model
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import with_leaps
from ocfish.sweep.grids import refine
from ocfish.sweep.moving_grid import Grid
from ocfish.sweep.outcome import Stalled, shortfall
from ocfish.sweep.run import Assessed, Run
from ocfish.sweep.switching import SwitchingTimeSearch

_FUTILE_GROWTH, _FUTILE_GRIDS = 20, 40
"""Refinement stops if so many times the pieces, or so many grids, have not halved the worst residual."""
_RISING_GRIDS = 6
"""Switches that move together gain a little on each grid. So many gains in a row count as progress."""
_SHARPENING_GRIDS, _SHARPENING_WORK = 2, 3e5
"""After the certificate holds, further grids sharpen blurred switches, unless this much work is spent."""
_RUNAWAY_GRIDS = 5
"""A peak that doubles on so many grids in a row is not a layer that is about to be resolved."""
_MANY_SWITCHES, _LONG_STRETCH = 8, 24
"""A train of switches may have far to go. While the objective still moves, so many pieces follow each."""


class Refinement:
    """The history of the grids of one solve."""

    def __init__(self, model: Model) -> None:
        self._model, self._search = model, SwitchingTimeSearch(model)
        self._values: list[float] = []
        self._peaks: list[Array] = []
        self._distance, self._pieces, self._when, self._sharpened = np.inf, 0, 0, 0
        self._leaps = Leaps()

    def continues(self, assessed: Assessed, run: Run) -> bool:
        """Whether another grid is wanted. Raises `Stalled` if one is needed and would not help."""
        reason = shortfall(assessed.solution)
        self._values.append(self._model.sense * assessed.solution.objective)
        if run.solved:
            self._sharpened += 1
            affordable = self._sharpened <= _SHARPENING_GRIDS and run.work < _SHARPENING_WORK
            return affordable and bool(reason or assessed.structure.blurred.any())
        if self._model.discrete:
            raise Stalled(reason)
        if (name := self._runaway(assessed.solution)) is not None:
            raise Stalled(f"the control {name!r} grew on every finer grid, and {reason}")
        if self._stagnates(assessed):
            raise Stalled(f"finer grids did not help, and {reason}")
        return True

    def next_grid(self, assessed: Assessed) -> tuple[Grid, Solution]:
        """The finer grid, and where its sweeps start: with the controls on the highest peaks of H."""
        solution, measured, structure, switches = assessed
        size, model = measured.sample.scales.objective, self._model
        allowed = solution.tol * size / 4
        solution, structure = self._search.step(solution, structure, switches, allowed)
        change = abs(self._values[-1] - self._values[-2]) if len(self._values) > 1 else np.inf
        if (
            change < allowed
            and switches.gain < allowed
            and not (measured.certificate.passed or len(model.lags))
        ):
            # The switches are in place, and the pins beside them can hide multipliers of the wrong sign.
            structure = replace(structure, movable=np.empty(0))
        self._leaps = leaps = self._leaps.updated(measured.sample, measured.peaks)
        if leaps.hopeless:
            raise Stalled(
                f"the controls kept changing their peak of the Hamiltonian, and {shortfall(solution)}"
            )
        if leaps.curves:  # on the wrong peak, only the defects of the dynamics show the error of the grid
            measured = replace(measured, excess=measured.defects, error=0.0)
            structure = replace(structure, blurred=np.zeros_like(structure.blurred))
        grid = refine(model, solution, with_leaps(model, structure, leaps), measured)
        far = len(structure.jumps) >= _MANY_SWITCHES and change > 10 * solution.tol * size
        start = replace(assessed.solution, curves=leaps.curves or assessed.solution.curves)
        return replace(grid, followers=_LONG_STRETCH) if far else grid, start

    def _runaway(self, solution: Solution) -> str | None:
        """A control without a bound whose peak keeps pace with the refinement, as it does near an impulse."""
        bounds, nx = self._model.controls, len(self._model.states)
        self._peaks.append(np.abs(solution.curves.values[:, :, nx : nx + len(bounds)]).max(axis=(0, 1)))
        growth = np.diff(np.log(np.array(self._peaks[-_RUNAWAY_GRIDS - 1 :]) + 1e-300), axis=0)
        runs = np.isinf(bounds.upper - bounds.lower) & ((growth > np.log(2)).sum(axis=0) == _RUNAWAY_GRIDS)
        return bounds.names[int(runs.argmax())] if runs.any() else None

    def _stagnates(self, assessed: Assessed) -> bool:
        solution, residuals = assessed.solution, assessed.measured.certificate
        ratios = [solution.error_estimate / solution.tol, *(r.value / r.threshold for r in residuals)]
        distance = float(np.nan_to_num(np.max(ratios), nan=np.inf, posinf=np.inf))
        pieces, now, recent = len(solution.curves.values), len(self._values), self._values[-_RISING_GRIDS:]
        if distance < self._distance / 2 or now == 1:
            self._distance, self._pieces, self._when = distance, pieces, now
        rising = now >= _RISING_GRIDS and (np.diff(recent) > 0).all()
        if rising and np.ptp(recent) > solution.tol * abs(recent[-1]):
            self._when = now
        return pieces > _FUTILE_GROWTH * self._pieces or now > self._when + _FUTILE_GRIDS
