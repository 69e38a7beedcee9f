"""Sweeps on one grid: a line search safeguards each update, and multipliers hold the constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.budget import Budget
from ocfish.conditions.assemble import assemble
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.sample import VISIBLE
from ocfish.conditions.scales import Scales, scales_of
from ocfish.model import Model
from ocfish.results.curves import Curves
from ocfish.results.solution import Solution
from ocfish.sweep.automatic.grid import Grid
from ocfish.sweep.automatic.passes import Backward, Forward, Passes
from ocfish.sweep.automatic.proximal import Proximal
from ocfish.sweep.automatic.update import Update
from ocfish.sweep.outcome import Stalled

_CORRELATION = 3.0
"""The states remember a change of the control for about this many of their response times."""
_SWEEP_COST = 0.25
"""A sweep factorises nothing, so it counts as this share of a Newton iteration of its size."""
_ARMIJO, _BACKTRACK, _SHORTEST = 1e-4, 0.3, 1e-7
"""A step must earn this share of what its slope promises. If not it is cut to this, down to this length."""
_ROUNDING = 1e-14
"""A change of the objective below this share of the gross flows may be rounding."""
_FAINTEST = 1e-2 * VISIBLE
"""Where the discount factor is below this, no line search could see a bad step, so the control moves less."""
_PATIENCE = 150
"""Updates after which sweeps that have neither halved the residual nor gained `tol` are ended."""
_FIRST_PENALTY, _PENALTY_GROWTH, _MOST_PENALTY = 10.0, 5.0, 1e9
"""In gross objectives for missing a limit by its own size. A large penalty slows the sweeps."""
_PROGRESS = 0.25
"""The penalty grows unless a round of multipliers cuts the constraints' miss to this share."""
_ROUNDS = 40
"""Of multipliers, on one grid."""
_CONSTRAINT_SHARE = 0.03
"""The share of `tol` that the constraints may miss by, and that their miss may be worth."""
_EARLY_RESIDUAL = 1e-2
"""While the constraints still miss, the residual need only fall to this share of their miss."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """One forward and one backward pass."""

    values: Array
    forward: Forward
    backward: Backward
    prices: Array
    cost: float
    """The augmented Lagrangian, as something to minimise."""
    gradient: Array
    curvature: Array


class Iteration:
    """The control and the multipliers of one solve, carried from grid to grid."""

    def __init__(self, model: Model, tol: float, budget: Budget, sizes: Array) -> None:
        """`sizes` are the typical sizes of the controls."""
        self.model, self.tol, self._budget, self._sizes = model, tol, budget, sizes
        self._lower = np.append(model.integrals.lower, model.terminals.lower)
        self._upper = np.append(model.integrals.upper, model.terminals.upper)
        self._multipliers, self._penalties = np.zeros(len(self._lower)), np.zeros(len(self._lower))
        self._penalty = _FIRST_PENALTY
        self.history: list[tuple[float, float]] = []

    def move_to(self, grid: Grid, controls: Curves) -> bool:
        """Start on a grid. False if the passes turn NaN or infinite there, and then nothing has changed."""
        model, passes = self.model, Passes(self.model, grid)
        values = passes.values_of(controls)
        forward = passes.forward(values)
        prices = model.sense * self._multipliers
        backward = passes.backward(forward, prices)
        if not np.isfinite(forward.objective + forward.states.sum() + backward.H_u.sum()):
            return False
        self.passes, self.last = passes, Sweep(values, forward, backward, prices, 0.0, values, values)
        self.unknowns = len(grid.t) * (len(model.states) + len(model.controls))
        self._bounds = model.controls.lower[passes.owner], model.controls.upper[passes.owner]
        discount = np.exp(-model.discount * passes.middle)
        self._present = np.diff(grid.t) * np.maximum(discount, _FAINTEST)
        self._judged = passes.shared((np.diff(grid.t) * np.maximum(discount, VISIBLE))[:, None])
        self._sizes = np.maximum(self._sizes, np.abs(forward.controls).max(axis=(0, 1)))
        return True

    def solution(self) -> Solution:
        """The last accepted sweep, with no arcs, certificate or error estimate."""
        found = self.passes.extremal(self.last.forward, self.last.backward, self.last.prices)
        return assemble(self.model, found, "textbook", self.tol)

    def settle(self, target: float) -> None:
        """Sweep until the constraints hold, and the residual is below `target` or no longer falls."""
        self._rescale()
        self._set_penalties()
        self._update = Update(self._proximal())
        self._accept(self._sweep(self.last.values))
        miss, previous = self._miss(), np.inf
        for _ in range(_ROUNDS):
            wanted = max(target, _EARLY_RESIDUAL * min(miss, 1))
            reached = self._ascend(wanted)
            self._rescale()
            miss, self._multipliers = self._miss(), self.model.sense * self.last.prices
            met = miss <= _CONSTRAINT_SHARE * self.tol
            if met and (not reached or self._residual() <= 2 * target):
                return
            if not met and miss > _PROGRESS * previous:
                if self._penalty > _MOST_PENALTY:
                    break
                self._penalty *= _PENALTY_GROWTH
                self._set_penalties()
                self._update.forget()
            previous = miss
            self._accept(self._sweep(self.last.values))
        if self._violations().max(initial=0) > self.tol:
            raise Stalled("no multipliers were found that meet the constraints")

    def _ascend(self, target: float) -> bool:
        """Under fixed multipliers. Returns whether the residual reached the target."""
        mark, cost, waited = np.inf, np.inf, 0
        while (residual := self.history[-1][1]) > target:
            waited += 1
            if residual < mark / 2 or self.last.cost < cost - self.tol * self.scales.objective:
                mark, cost, waited = residual, self.last.cost, 0
            if waited > _PATIENCE:
                return False
            if not self._step():
                if not self._update.informed:
                    return False
                self._update.forget()
        return True

    def _step(self) -> bool:
        """One update, shortened until the augmented Lagrangian improves. False if it never does."""
        old, (lower, upper) = self.last, self._bounds
        sizes = np.maximum(self._sizes[self.passes.owner], np.abs(old.values))
        least, most = np.maximum(lower - old.values, -sizes), np.minimum(upper - old.values, sizes)
        change = self._update.change(old.gradient, old.curvature, least, most, sizes)
        slope, length = old.gradient @ change, 1.0
        while slope < 0 and length > _SHORTEST:
            move = length * change
            values = np.where(move <= lower - old.values, lower, old.values + move)
            new = self._sweep(np.where(move >= upper - old.values, upper, values))
            if new.cost <= old.cost + _ARMIJO * length * slope + _ROUNDING * self.scales.gross:
                self._update.remember(new.values - old.values, new.gradient - old.gradient, new.curvature)
                self._accept(new)
                return True
            self._record()
            length *= _BACKTRACK
        return False

    def _accept(self, sweep: Sweep) -> None:
        if not np.isfinite(sweep.cost):
            raise Stalled(f"sweep {len(self.history) + 1} turned NaN or infinite")
        self.last = sweep
        self._record()

    def _sweep(self, values: Array) -> Sweep:
        """Its cost is infinite if the control takes the model out of its domain."""
        sense, work = self.model.sense, _SWEEP_COST * self.unknowns
        self._budget.check(work)
        forward = self.passes.forward(values)
        shifted = forward.constraints + self._multipliers / self._penalties
        multipliers = self._penalties * (shifted - np.clip(shifted, self._lower, self._upper))
        backward = self.passes.backward(forward, sense * multipliers)
        penalty = float((multipliers**2 - self._multipliers**2) @ (0.5 / self._penalties))
        cost = penalty - sense * forward.objective
        gradient, curvature = -sense * backward.H_u, np.nan_to_num(np.abs(backward.H_uu), posinf=0)
        cost = cost if np.isfinite(cost + gradient.sum()) else np.inf
        self._budget.spend(work)
        return Sweep(values, forward, backward, sense * multipliers, cost, gradient, curvature)

    def _record(self) -> None:
        """After each sweep. One that was rejected repeats the entry before it."""
        objective, residual = self.last.forward.objective, self._residual()
        self.history.append((objective, residual))
        self._budget.report(
            f"textbook sweep {len(self.history)}: J = {objective:.8g}, residual {residual:.1e}"
        )

    def _residual(self) -> float:
        """The largest switching function that the bounds do not excuse, in current value over its size."""
        sweep, owner, (lower, upper) = self.last, self.passes.owner, self._bounds
        room = np.where(sweep.gradient > 0, sweep.values - lower, upper - sweep.values)
        slope = np.abs(sweep.gradient) / self._judged / self.scales.switching[owner]
        return float(np.minimum(slope, room / self.scales.controls[owner]).max())

    def _rescale(self) -> None:
        """Take the usual sizes from the last sweep, and that of each constraint from its terms."""
        model, solution, rows = self.model, self.solution(), self.passes.rows
        assert solution.duals is not None
        path = Path(model, solution.curves, solution.duals.curves, solution.duals.integrals, model.horizon)
        self.scales: Scales = scales_of(path, solution.objective)
        flows = np.diff(self.passes.grid.t)[:, None] * self.scales.integrands
        sizes = np.append(
            np.bincount(rows.ravel(), flows.ravel(), len(model.integrals)), self.scales.terminals
        )
        limits = np.abs(np.nan_to_num([self._lower, self._upper], posinf=0, neginf=0))
        self._constraint_sizes = np.maximum(sizes, limits.max(axis=0))

    def _proximal(self) -> Proximal:
        """In current value, so that the late control converges as fast as the early one."""
        passes = self.passes
        lengths = passes.shared(np.diff(passes.grid.t)[:, None]) / (_CORRELATION * self.scales.time)
        alone = ~passes.linear[passes.owner] | (np.diff(passes.owner, prepend=0) > 0)
        return Proximal(
            passes.shared(self._present[:, None] / self._sizes**2), np.where(alone, np.inf, lengths)
        )

    def _set_penalties(self) -> None:
        """Each limit weighs as much as the time that it acts on, so a late one is not held too stiffly."""
        model, rows, share = self.model, self.passes.rows, self._present / self._present.sum()
        periods = np.bincount(rows.ravel(), share.repeat(rows.shape[1]), len(model.integrals))
        ending = max(np.exp(-model.discount * model.horizon), _FAINTEST)
        weights = np.append(periods, np.full(len(model.terminals), ending))
        self._penalties = self._penalty * self.scales.gross * weights / self._constraint_sizes**2

    def _violations(self) -> Array:
        values = self.last.forward.constraints
        return np.abs(values - np.clip(values, self._lower, self._upper)) / self._constraint_sizes

    def _miss(self) -> float:
        """How far broken or priced constraints are from their limits, or what that is worth if more."""
        gaps = np.abs(self.model.sense * self.last.prices - self._multipliers) / self._penalties
        worth = gaps @ np.abs(self.last.prices) / self.scales.objective
        return float(max((gaps / self._constraint_sizes).max(initial=0), worth))
