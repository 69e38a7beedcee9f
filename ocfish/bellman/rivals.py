"""Find the trajectories that the grid cannot tell from its best.

The grid's error accrues step by step, so it can misjudge two policies only in proportion to the time that
they spend apart. The recursion is therefore run again with a bonus, at a generous rate of error, for each
step outside a tube round the trajectories found so far. If the best policy still keeps to those tubes, no
policy outside them is within the error. If it leaves them, it is a rival, and gets a tube of its own.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.greedy import Follower, Trajectory, neighbours
from ocfish.bellman.grids import by_periods
from ocfish.bellman.programme import FEASIBLE, INFEASIBLE, Programme, Values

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
