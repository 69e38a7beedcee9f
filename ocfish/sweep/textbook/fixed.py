"""The update as textbooks give it, on a fixed grid: u <- (1 - relaxation) u + relaxation argmax H."""

from __future__ import annotations

from numbers import Integral, Real

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.errors import ModelError
from ocfish.limits import MAX_STEPS
from ocfish.model import Model
from ocfish.results.records import Arc
from ocfish.results.solution import Solution
from ocfish.sweep.arcs import arc_structure
from ocfish.sweep.guess import Guess
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.textbook.grid import Grid, even_grid
from ocfish.sweep.textbook.iteration import NO_MULTIPLIERS, ROUNDS, Iteration
from ocfish.sweep.textbook.passes import Passes, Sweep

_PATIENCE = 50
"""Sweeps, divided by the relaxation, after which a change that has not halved counts as a cycle."""
_NEWTON_STEPS = 30
"""For one maximisation of H, and also the halvings of one of its steps."""


class FixedRelaxation(Iteration):
    adaptive = False
    advice = "Use relaxation='auto', a smaller relaxation, or method='sweep'."

    def __init__(self, model: Model, tol: float, budget: Budget, relaxation: float | str, grid: int) -> None:
        if not isinstance(relaxation, Real) or not 0 < relaxation <= 1:
            raise ModelError(f"relaxation must be 'auto', or above 0 and at most 1, not {relaxation!r}.")
        if not isinstance(grid, Integral) or not 2 <= grid <= MAX_STEPS:
            raise ModelError(f"grid must be a whole number of steps from 2 to {MAX_STEPS:,}, not {grid!r}.")
        super().__init__(model, tol, budget)
        self._relaxation: float = float(relaxation)
        self._steps: int = int(grid)

    def first_grid(self, guess: Guess) -> Grid:
        return even_grid(self.model, self._steps, substeps=1)

    def arcs(self, solution: Solution) -> tuple[tuple[Arc, ...], ...]:
        """No later grid will place the switches, so they are read more finely than this one."""
        return arc_structure(self.model, solution).arcs

    def settle(self, target: float) -> None:
        """Newton's method on c = clip(c + y, lower, upper), with slopes by differences.

        Here c holds the scaled constraints after the control has settled under the scaled multipliers y.
        Those differences need the control to settle far within `tol`, whatever the `target`.
        """
        first, values = self.last.forward, self._relax(self._multipliers)
        size = np.abs([first.constraints, values, self._limit_sizes]).max(axis=0) + 1e-300
        unit = (max(abs(first.objective), abs(self.last.forward.objective)) or 1.0) / size
        lower, upper, c = self._lower / size, self._upper / size, values / size
        y, previous, radius = np.zeros(len(c)), np.zeros(len(c)), 0.5
        for _ in range(ROUNDS):
            miss = c - np.clip(c + y, lower, upper)
            if np.abs(miss).max(initial=0) < 0.3 * self.tol:
                return
            increment, eye = np.sqrt(self.tol), np.eye(len(y))
            slopes = np.column_stack(
                [(self._relax((y + increment * e) * unit) / size - c) / increment for e in eye]
            )
            loose = (lower < c + y) & (c + y < upper)
            step = np.linalg.solve(np.where(loose[:, None], eye, 1e-9 * eye - slopes), miss)
            # Where the control rests on a bound the slopes vanish, and only the radius limits the step.
            radius *= 0.5 if step @ previous < 0 else 2
            previous = step * min(1, radius / np.abs(step).max())
            y = y + previous
            c = self._relax(y * unit) / size
        raise Stalled(NO_MULTIPLIERS)

    def _relax(self, multipliers: Array) -> Array:
        """Sweep under these multipliers until the control stays. Returns the values of the constraints.

        The sweep in which the control changed least is kept as the last.
        """
        self._multipliers, values, owner = multipliers, self.last.values, self.passes.owner
        least, mark, waited = np.inf, np.inf, 0
        while waited * self._relaxation < _PATIENCE:
            sweep = self._sweep(values)
            self._require_finite(
                sweep.forward.objective + sweep.forward.states.sum() + sweep.backward.costates.sum()
            )
            step = maximiser(self.passes, sweep, self.sizes) - values
            change = float((np.bincount(owner, np.abs(step)) / np.bincount(owner) / self.sizes).max())
            self._record(sweep, change)
            if change < least:
                least, self.last = change, sweep
            if change < 1e-2 * self.tol:
                return sweep.forward.constraints
            mark, waited = (change, 0) if change < mark / 2 else (mark, waited + 1)
            values = values + self._relaxation * step
        raise Stalled(
            f"after {len(self.history)} sweeps the control still changed by {change:.1%} of its size"
        )


def maximiser(passes: Passes, sweep: Sweep, sizes: Array) -> Array:
    """The control values at which H is greatest, by Newton's method in one control at a time."""
    sense, controls, owner, values = passes.model.sense, passes.model.controls, passes.owner, sweep.values
    H, H_u, H_uu = sense * np.array(passes.hamiltonian(sweep, values))
    for _ in range(_NEWTON_STEPS):
        before = values
        for j, name in enumerate(controls.names):
            newton_step = np.where(H_u == 0, 0, np.where(H_uu < 0, -H_u / H_uu, H_u * np.inf))
            target = np.clip(values + newton_step, controls.lower[j], controls.upper[j])
            step = np.where(owner == j, target - values, 0)
            if np.isinf(step).any():
                raise Stalled(f"the Hamiltonian has no maximum in the control {name!r}")
            floor = H - 1e-12 * np.abs(H)
            for _ in range(_NEWTON_STEPS):
                trial = values + step
                H, H_u, H_uu = sense * np.array(passes.hamiltonian(sweep, trial))
                worse = ~(floor <= H) & (np.abs(step) > 1e-7 * sizes[j])
                if not worse.any():
                    break
                step[worse] /= 2
            values = trial
        if not (np.abs(values - before) > 1e-10 * sizes[owner]).any():
            break
    return values
