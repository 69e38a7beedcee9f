"""The automatic relaxation: a line search safeguards each update, and multipliers hold the constraints.

With the constraints c(u) between limits, the sweeps minimise the augmented Lagrangian

    -sense * J(u) + sum((y^2 - multiplier^2) / (2 penalty)),
    y = penalty * (distance of c(u) + multiplier / penalty beyond its limits)

Its gradient is the switching function at the prices y, which then become the next multipliers.
"""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.hamiltonian import Path
from ocfish.conditions.sample import VISIBLE
from ocfish.conditions.scales import Scales, scales_of
from ocfish.sweep.guess import Guess
from ocfish.sweep.outcome import Stalled
from ocfish.sweep.textbook.grid import Grid, resolving_grid
from ocfish.sweep.textbook.iteration import NO_MULTIPLIERS, ROUNDS, Iteration, lacking
from ocfish.sweep.textbook.passes import Forward, Sweep
from ocfish.sweep.textbook.quasi_newton import Proximal, QuasiNewton

_STIFFEST = 10_000
"""The rate of the dynamics times the horizon, which is about the number of steps that keep a pass stable.
Beyond this a solve would take minutes."""
_CORRELATION = 3.0
"""The states remember a change of the control for about this many of their response times."""
_ARMIJO = 1e-4
"""A step must earn this share of what its slope promises."""
_BACKTRACK = 0.3
"""A step that does not is cut to this share of its length."""
_SHORTEST = 1e-7
"""The line search gives up at this share of the first length."""
_ROUNDING = 1e-14
"""A change of the objective below this share of the gross flows may be rounding."""
_FAINTEST = 1e-2 * VISIBLE
"""Where the discount factor is below this, no line search could see a bad step, so the control moves less."""
_PATIENCE = 150
"""Updates after which sweeps that have neither halved the residual nor gained `tol` are ended."""
_FIRST_PENALTY = 10.0
"""In gross objectives for missing a limit by its own size. A large penalty slows the sweeps."""
_PENALTY_GROWTH, _PROGRESS = 5.0, 0.25
"""The penalty grows by the factor `_PENALTY_GROWTH` unless a round cuts the miss to the share `_PROGRESS`."""
_MOST_PENALTY = 1e9
"""A miss that outlasts this penalty will not go."""
_CONSTRAINT_SHARE = 0.03
"""The share of `tol` that the constraints may miss by, and that their miss may be worth."""
_EARLY_RESIDUAL = 1e-2
"""While the constraints still miss, the residual need only fall to this share of their miss."""


class AutomaticRelaxation(Iteration):
    adaptive = True
    advice = "Use method='sweep'."
    _penalty = _FIRST_PENALTY

    def first_grid(self, guess: Guess) -> Grid:
        if not self.model.discrete and guess.rate * self.model.horizon > _STIFFEST:
            raise lacking(f"stiff dynamics that need more than {_STIFFEST:,} explicit steps")
        return resolving_grid(self.model, guess)

    def settle(self, target: float) -> None:
        """Sweep until the constraints hold, and the residual is below `target` or no longer falls."""
        passes, controls = self.passes, self.model.controls
        self._bounds = controls.lower[passes.owner], controls.upper[passes.owner]
        widths, discount = np.diff(passes.grid.t), np.exp(-self.model.discount * passes.middle)
        self._present = widths * np.maximum(discount, _FAINTEST)
        self._judged = passes.shared((widths * np.maximum(discount, VISIBLE))[:, None])
        self._rescale()
        self._set_penalties()
        self._update = QuasiNewton(self._proximal())
        self._accept(self._sweep(self.last.values))
        miss, previous = self._miss(), np.inf
        for _ in range(ROUNDS):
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
        values = self.last.forward.constraints
        violations = np.abs(values - np.clip(values, self._lower, self._upper)) / self._constraint_sizes
        if violations.max(initial=0) > self.tol:
            raise Stalled(NO_MULTIPLIERS)

    def _ascend(self, target: float) -> bool:
        """Under fixed multipliers. Returns whether the residual reached the target."""
        mark, cost, waited = np.inf, np.inf, 0
        while (residual := self.history[-1][1]) > target:
            waited += 1
            if residual < mark / 2 or self._cost(self.last) < cost - self.tol * self.scales.objective:
                mark, cost, waited = residual, self._cost(self.last), 0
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
        sizes = np.maximum(self.sizes[self.passes.owner], np.abs(old.values))
        least, most = np.maximum(lower - old.values, -sizes), np.minimum(upper - old.values, sizes)
        gradient, curvature = self._derivatives(old)
        change = self._update.change(gradient, curvature, least, most, sizes)
        slope, length = gradient @ change, 1.0
        while slope < 0 and length > _SHORTEST:
            move = length * change
            values = np.where(move <= lower - old.values, lower, old.values + move)
            new = self._sweep(np.where(move >= upper - old.values, upper, values))
            if self._cost(new) <= self._cost(old) + _ARMIJO * length * slope + _ROUNDING * self.scales.gross:
                new_gradient, curvature = self._derivatives(new)
                self._update.remember(new.values - old.values, new_gradient - gradient, curvature)
                self._accept(new)
                return True
            self._record(old, self._residual())
            length *= _BACKTRACK
        return False

    def _accept(self, sweep: Sweep) -> None:
        self._require_finite(self._cost(sweep))
        self.last = sweep
        self._record(sweep, self._residual())

    def _prices(self, forward: Forward) -> Array:
        shifted = forward.constraints + self._multipliers / self._penalties
        return self.model.sense * self._penalties * (shifted - np.clip(shifted, self._lower, self._upper))

    def _cost(self, sweep: Sweep) -> float:
        """The augmented Lagrangian. It is infinite if the control takes the model out of its domain."""
        penalty = float((sweep.prices**2 - self._multipliers**2) @ (0.5 / self._penalties))
        cost = penalty - self.model.sense * sweep.forward.objective
        return cost if np.isfinite(cost + sweep.backward.H_u.sum()) else np.inf

    def _derivatives(self, sweep: Sweep) -> tuple[Array, Array]:
        """The gradient of the cost, and the size of H's own curvature."""
        return -self.model.sense * sweep.backward.H_u, np.nan_to_num(np.abs(sweep.backward.H_uu), posinf=0)

    def _residual(self) -> float:
        """The largest switching function that the bounds do not excuse, in current value over its size."""
        (values, _, backward, _), owner, (lower, upper) = self.last, self.passes.owner, self._bounds
        room = np.where(self.model.sense * backward.H_u < 0, values - lower, upper - values)
        slope = np.abs(backward.H_u) / self._judged / self.scales.switching[owner]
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
        self._constraint_sizes = np.maximum(sizes, self._limit_sizes)

    def _proximal(self) -> Proximal:
        """In current value, so that the late control converges as fast as the early one."""
        passes = self.passes
        lengths = passes.shared(np.diff(passes.grid.t)[:, None]) / (_CORRELATION * self.scales.time)
        alone = ~passes.linear[passes.owner] | (np.diff(passes.owner, prepend=0) > 0)
        return Proximal(
            passes.shared(self._present[:, None] / self.sizes**2), np.where(alone, np.inf, lengths)
        )

    def _set_penalties(self) -> None:
        """Each limit weighs as much as the time that it acts on, so a late one is not held too stiffly."""
        model, rows, share = self.model, self.passes.rows, self._present / self._present.sum()
        periods = np.bincount(rows.ravel(), share.repeat(rows.shape[1]), len(model.integrals))
        ending = max(np.exp(-model.discount * model.horizon), _FAINTEST)
        weights = np.append(periods, np.full(len(model.terminals), ending))
        self._penalties = self._penalty * self.scales.gross * weights / self._constraint_sizes**2

    def _miss(self) -> float:
        """How far broken or priced constraints are from their limits, or what that is worth if more."""
        gaps = np.abs(self.model.sense * self.last.prices - self._multipliers) / self._penalties
        worth = gaps @ np.abs(self.last.prices) / self.scales.objective
        return float(max((gaps / self._constraint_sizes).max(initial=0), worth))
