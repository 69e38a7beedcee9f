"""The greedy trajectory of a value function, and the rivals that the grid cannot tell from it.

A trajectory starts at the initial state, and is not rounded to the grid.

The grid's error accrues step by step, so it can misjudge two policies only in proportion to the time that
they spend apart. The recursion is therefore run again with a bonus, at a generous rate of error, for each
step outside a tube round the trajectories found so far. If the best policy still keeps to those tubes, no
policy outside them is within the error. If it leaves them, it is a rival, and gets a tube of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.grids import Controls, Unresolved, by_periods, neighbours
from ocfish.bellman.programme import FEASIBLE, INFEASIBLE, Programme, Stepper, Values

_REFINEMENT = {1: 3, 2: 2, 3: 1}
"""Going forward there is one state to try the controls at, so they can lie this many times closer."""
_STEP_WORK = 8.0

TUBE = 0.06
"""Trajectories lie in one basin if they stay within this share of the grid of each other. The bonus grows
from nothing at that distance to its full rate at twice that."""
MOST_TRAJECTORIES = 4
"""Each costs the caller a local solve. More ties than this are better left to a search from many starts."""
_RIPPLE = 1 / 3
"""The grid of controls leaves ripples on the value function. Within the tube, a peak counts only behind a
valley deeper than this share of the margin, which is about the measured error."""
_NEGLIGIBLE = 1e-3
"""A bonus that adds less than this share of itself to the value was earned by numerical diffusion alone."""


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
            following, payoff, excess_error = programme.advance(stepper, k)
            worth = payoff + np.interp(following, nodes, values.table[k + 1])
            if not all_near:
                unsure = (excess_error > 0) & ~self.controls.near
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


def close_trajectories(
    follower: Follower, values: Values, best: Trajectory, margin: float
) -> tuple[list[Trajectory], bool]:
    """`best` and its rivals within `margin` over the whole horizon, and whether they are all there."""
    programme, found, complete = follower.programme, [best], True
    interpolation = _interpolation_errors(programme, values, margin)
    examined = 0
    while len(found) <= MOST_TRAJECTORIES:
        if by_periods(programme.model) and examined < len(found):
            for forced in _second_peaks(follower, found[examined], best, margin):
                if len(found) <= MOST_TRAJECTORIES and not any(
                    _begins(programme, t, found[examined], forced) for t in found
                ):
                    found.append(follower.follow(values, forced))
            examined += 1
            continue
        tilted = programme.solve(*_bonus(programme, found, margin, interpolation))
        gain = np.interp(best.states[0], programme.states.nodes, tilted.table[0] - values.table[0])
        if gain <= _NEGLIGIBLE * margin:
            return found, complete
        rival = follower.follow(tilted)
        if any(_same(programme, rival, known) for known in found):
            return found, complete
        # Separate excursions could be taken in any combination, and only one combination is tried.
        away = _gaps(programme, rival, best) > TUBE
        complete &= int(np.count_nonzero(np.diff(away.astype(int), prepend=0) > 0)) <= 1
        found.append(rival)
    return found[:MOST_TRAJECTORIES], False


def _positions(programme: Programme, trajectory: Trajectory) -> Array:
    """At every time of the grid. A trajectory that has stopped stays where it is."""
    x = trajectory.states
    return programme.states.locate(x[np.minimum(np.arange(programme.steps + 1), len(x) - 1)])


def _gaps(programme: Programme, one: Trajectory, other: Trajectory) -> Array:
    return np.abs(_positions(programme, one) - _positions(programme, other)) * programme.telling


def _same(programme: Programme, one: Trajectory, other: Trajectory) -> bool:
    ends = programme.edges[[len(one.choices), len(other.choices)]] / programme.edges[-1]
    return bool(max(_gaps(programme, one, other).max(), abs(ends[0] - ends[1])) <= TUBE)


def _shares(programme: Programme) -> Array:
    """The share of the discounted time that the step up to each time takes."""
    weights = np.append(0, np.diff(programme.edges) * programme.discounts[:-1])
    return weights / weights.sum()


def _interpolation_errors(programme: Programme, values: Values, margin: float) -> Array:
    """At each time and node, by how much a chord falls short of a concave value function.

    It tells where the grid is worse than along the best trajectory, which gave `margin`. The kinks that
    penalties make are not the model's, so it is capped.
    """
    table, cells = values.table, np.diff(programme.states.nodes)
    slopes = np.diff(table, axis=1) / cells
    errors = np.zeros_like(table)
    errors[:, 1:-1] = (slopes[:, :-1] - slopes[:, 1:]) * (cells[:-1] + cells[1:]) / 16
    cap = 10 * margin * _shares(programme)[:, None]
    return np.where(table > FEASIBLE, np.clip(errors, 0, cap), 0.0)


def _bonus(
    programme: Programme, found: list[Trajectory], margin: float, interpolation: Array
) -> tuple[Array, Array]:
    """For being at each time and node, and for stopping at each time."""

    def ramp(distances: Array) -> Array:
        return np.clip(np.abs(distances).min(axis=0) / TUBE - 1, 0, 1)

    centres = np.array([_positions(programme, t) for t in found])
    rate = (margin * _shares(programme)[:, None] + interpolation) * programme.telling[:, None]
    ends = programme.edges[[len(t.choices) for t in found]]
    stopping = margin * ramp((programme.edges - ends[:, None]) / programme.edges[-1])
    return rate * ramp(programme.states.position - centres[:, :, None]), stopping


def _second_peaks(
    follower: Follower, trajectory: Trajectory, best: Trajectory, margin: float
) -> Iterator[tuple[int, ...]]:
    """The first choices of each policy that leaves `trajectory` for another local maximum of one decision.

    Pulses can be rearranged without leaving the tubes of those already found, so no bonus would show them.
    """
    programme, worth = follower.programme, trajectory.worth
    steps = np.arange(len(worth))
    regret = worth[steps, list(trajectory.choices)][:, None] - worth
    behind = max(best.earned - trajectory.earned, 0)
    allowance = margin * np.cumsum(_shares(programme)[::-1])[::-1][1 : len(worth) + 1] - behind
    peaks = (worth >= neighbours(worth, follower.controls.shape, INFEASIBLE)).all(axis=0)
    arrivals = programme.states.locate(trajectory.arrivals)
    gaps = np.abs(arrivals - programme.states.locate(trajectory.states[1:])[:, None])
    close = peaks & (gaps > TUBE / 2) & (regret <= allowance[:, None]) & programme.telling[steps, None]
    for k, j in sorted(np.argwhere(close).tolist(), key=lambda at: regret[at[0], at[1]]):
        ends = np.unravel_index([j, trajectory.choices[k]], follower.controls.shape)
        between = np.ravel_multi_index(tuple(sum(pair) // 2 for pair in ends), follower.controls.shape)
        if gaps[k, j] > TUBE or worth[k, j] - worth[k, between] > _RIPPLE * margin:
            yield (*trajectory.choices[:k], j)


def _begins(programme: Programme, known: Trajectory, parent: Trajectory, forced: tuple[int, ...]) -> bool:
    """Whether `known` already goes the way that these first choices take from `parent`."""
    count, locate = len(forced), programme.states.locate
    x = np.append(parent.states[:count], parent.arrivals[count - 1, forced[-1]])
    return (
        len(known.states) > count and np.abs(locate(known.states[: count + 1]) - locate(x)).max() <= TUBE / 2
    )
