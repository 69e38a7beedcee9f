"""What both update rules share: the control and the multipliers of one solve, and one sweep with them."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ocfish.arrays import Array, magnitude
from ocfish.budget import Budget
from ocfish.conditions.arcs import read_arcs
from ocfish.conditions.assemble import assemble
from ocfish.errors import Unsupported
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.records import Arc
from ocfish.results.solution import Solution
from ocfish.sweep.guess import Guess
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.textbook.grid import Grid
from ocfish.sweep.textbook.passes import Forward, Passes, Sweep

ROUNDS = 40
"""The most updates of the multipliers on one grid."""
NO_MULTIPLIERS = "no multipliers were found that meet the constraints"
_SWEEP_COST = 0.25
"""A sweep factorises nothing, so it counts as this share of a Newton iteration of its size."""


def lacking(feature: str) -> Unsupported:
    return Unsupported(f"The textbook sweep cannot handle {feature}. Use method='sweep'.", feature)


class Iteration(ABC):
    """A subclass is a rule for updating the control and the multipliers. `last` is its best sweep so far."""

    adaptive: bool
    """Whether the rule chooses its own grids."""
    advice: str
    """What to do if it does not converge."""

    def __init__(self, model: Model, tol: float, budget: Budget) -> None:
        self.model, self.tol, self.budget = model, tol, budget
        self._lower = np.append(model.integrals.lower, model.terminals.lower)
        self._upper = np.append(model.integrals.upper, model.terminals.upper)
        self._limit_sizes = np.maximum(magnitude(self._lower), magnitude(self._upper))
        self._multipliers = np.zeros(len(self._lower))
        """Of the integral and then the terminal constraints, for a maximum."""
        self.history: list[tuple[float, float]] = []

    @abstractmethod
    def first_grid(self, guess: Guess) -> Grid: ...

    @abstractmethod
    def settle(self, target: float) -> None:
        """Sweep on this grid until the constraints hold, and the rule's residual is small."""

    def move_to(self, grid: Grid, controls: Curves, sizes: Array) -> bool:
        """Start on a grid. False if the passes turn NaN or infinite there, and then nothing has changed."""
        model, passes = self.model, Passes(self.model, grid, staircase=self.adaptive)
        values, prices = passes.values_of(controls), model.sense * self._multipliers
        forward = passes.forward(values)
        backward = passes.backward(forward, prices)
        if not np.isfinite(forward.objective + forward.states.sum() + backward.H_u.sum()):
            return False
        self.passes, self.last = passes, Sweep(values, forward, backward, prices)
        self.unknowns = len(grid.t) * (len(model.states) + len(model.controls))
        self.sizes = np.maximum(sizes, np.abs(forward.controls).max(axis=(0, 1)))
        """The typical sizes of the controls."""
        return True

    def solution(self) -> Solution:
        """The last sweep, with no arcs, certificate or error estimate."""
        return assemble(self.model, self.passes.extremal(self.last), "textbook", self.tol)

    def arcs(self, solution: Solution) -> tuple[tuple[Arc, ...], ...]:
        return read_arcs(self.model, solution)

    def _sweep(self, values: Array) -> Sweep:
        self.budget.check(self.unknowns)
        forward = self.passes.forward(values)
        prices = self._prices(forward)
        sweep = Sweep(values, forward, self.passes.backward(forward, prices), prices)
        self.budget.spend(_SWEEP_COST * self.unknowns)
        return sweep

    def _prices(self, forward: Forward) -> Array:
        """What the backward pass charges for the constraints."""
        return self.model.sense * self._multipliers

    def _require_finite(self, value: float) -> None:
        if not np.isfinite(value):
            raise Stalled(f"sweep {len(self.history) + 1} turned NaN or infinite")

    def _record(self, sweep: Sweep, residual: float) -> None:
        objective = sweep.forward.objective
        self.history.append((objective, residual))
        self.budget.report(
            f"textbook sweep {len(self.history)}: J = {objective:.8g}, residual {residual:.1e}"
        )
