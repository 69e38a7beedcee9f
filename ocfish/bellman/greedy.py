"""Follow the greedy policy of a value function from the initial state, without rounding it to the grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import Controls
from ocfish.bellman.programme import FEASIBLE, INFEASIBLE, Programme, Values
from ocfish.bellman.sizes import Unresolved
from ocfish.bellman.transitions import Stepper

_REFINEMENT = {1: 3, 2: 2, 3: 1}
"""Going forward there is one state to try the controls at, so they can lie this many times closer."""
_STEP_WORK = 8.0


@dataclass(frozen=True, eq=False)
class Trajectory:
    states: Array
    """At each time until it stops."""
    choices: tuple[int, ...]
    """For each step, an index into the follower's controls."""
    earned: float
    """The relaxed objective of this policy, which has no error of interpolation."""
    promised: float
    """The value function's estimate of it."""
    worth: Array
    arrivals: Array
    """For each step and control: the payoff so far plus the value after it, and the next state."""


class Follower:
    def __init__(self, programme: Programme) -> None:
        model = programme.model
        self.programme = programme
        self.controls = Controls.of(model, programme.sizes, _REFINEMENT[len(model.controls)])
        substeps = 1 if model.discrete else 2 * programme.substeps
        self._stepper = Stepper(model, substeps, len(self.controls.points))
        self._stepper.points[:, 1:] = self.controls.points

    def follow(self, values: Values, forced: Sequence[int] = ()) -> Trajectory:
        """The greedy trajectory, after the `forced` first choices."""
        programme, stepper = self.programme, self._stepper
        programme.spend(programme.steps * (_STEP_WORK + stepper.work))
        nodes, all_near = programme.states.nodes, self.controls.near.all()
        x, choices, earned = [float(programme.model.x0[0])], list[int](), programme.constant
        worths, arrivals = np.empty((2, programme.steps, len(self.controls.points)))
        for k in range(programme.steps):
            stepper.points[:, 0] = x[-1]
            following, payoff, doubt = programme.advance(stepper, k)
            worth = payoff + np.interp(following, nodes, values.table[k + 1])
            if not all_near:
                unsure = (doubt > 0) & ~self.controls.near
                worth[unsure] = INFEASIBLE
            worth[~programme.allowed(following, payoff)] = INFEASIBLE
            j = forced[k] if k < len(forced) else int(worth.argmax())
            if k and k >= len(forced) and programme.may_stop[k] and self._stop(values, k, x[-1]) >= worth[j]:
                break
            if worth[j] < FEASIBLE:
                raise Unresolved("the greedy policy comes to a dead end")
            if not all_near and programme.telling[k]:
                self._check_inside(j, unsure)
            worths[k], arrivals[k] = earned + worth, following
            earned += float(payoff[j])
            x.append(float(following[j]))
            choices.append(j)
        count = len(choices)
        earned += float(programme.ending(count, np.array(x[-1:]))[0])
        promised = float(np.interp(x[0], nodes, values.table[0])) + programme.constant
        return Trajectory(np.array(x), tuple(choices), earned, promised, worths[:count], arrivals[:count])

    def _stop(self, values: Values, k: int, x: float) -> float:
        bonus = 0.0 if values.bonus is None else values.bonus[k]
        return float(self.programme.ending(k, np.array([x]))[0] + bonus)

    def _check_inside(self, j: int, unsure: Array) -> None:
        """A policy that takes the largest control on offer might do better with a larger one."""
        if not self.controls.near[j] and (
            self.controls.outermost[j] or neighbours(unsure, self.controls.shape, False)[:, j].any()
        ):
            raise Unresolved("the greedy policy takes the largest control that the grid resolves")


def neighbours(values: Array, shape: tuple[int, ...], beyond: float) -> Array:
    """For values on a tensor grid (the last axis), those of the neighbours: one first index per direction."""
    grid = values.reshape(*values.shape[:-1], *shape)
    found = []
    for axis in range(values.ndim - 1, grid.ndim):
        for shift, wrapped in ((1, 0), (-1, -1)):
            moved = np.roll(grid, shift, axis)
            np.moveaxis(moved, axis, 0)[wrapped] = beyond
            found.append(moved.reshape(values.shape))
    return np.array(found)
