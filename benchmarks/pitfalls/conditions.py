"""Necessary conditions that any local optimum must meet, measured on a fishery's own statement."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.pitfalls.fishery import Fishery
from benchmarks.pitfalls.replay import Policy, Replay, inside, integrate, replay
from ocfish.arrays import Array

_TIMES = 9
"""At which H is searched in each interval. Both ends are among them, and so both sides of every jump."""
_CONTROLS = 4001
"""Levels of the control at which H is evaluated. A grid can only understate the residual."""
_COMPLEX_STEP = 1e-30
"""Im H(x + i s) / s is dH/dx to rounding, since nothing is subtracted."""
_NUDGE = 1e-3
"""The share of its range by which a control or a date is moved: too little to leave a basin."""


def maximum_residual(fishery: Fishery, policy: Policy, path: Replay) -> float:
    """The most that another control adds to H at any time, for one stock with smooth equations.

    With H = L + costate * f, the costate solves costate' = discount * costate - dH/dx backward from 0.
    The gain is relative to the mean over time of the largest |L| + |costate * f| that any control gives.
    """

    def hamiltonian(t: Any, x: Any, u: Any, costate: Any) -> Any:
        change, profit = fishery.flows(t, x, u)
        return profit + costate * change

    def adjoint(t: float, costate: Array, start: float, end: float, forward: Any) -> Array:
        x, u = forward(t)[0] + 1j * _COMPLEX_STEP, policy.control(inside(t, start, end))
        return fishery.discount * costate - hamiltonian(t, x, u, costate).imag / _COMPLEX_STEP

    levels = np.linspace(0, fishery.most, _CONTROLS)[:, None]
    final, gains, size = np.zeros(1), [], 0.0
    for start, end, forward in reversed(path.intervals):
        backward = integrate(partial(adjoint, start=start, end=end, forward=forward), (end, start), final)
        final = backward.y[:, -1]
        t = inside(np.linspace(start, end, _TIMES), start, end)
        x, costate = forward(t)[0], backward.sol(t)[0]
        change, profit = fishery.flows(t, x, levels)
        gains.append((profit + costate * change).max(axis=0) - hamiltonian(t, x, policy.control(t), costate))
        size += (abs(profit) + abs(costate * change)).max(axis=0).mean() * (end - start) / fishery.horizon
    return float(np.max(gains) / size)


def best_nearby(fishery: Fishery, policy: Policy) -> float:
    """The best objective after a small move of the date, or of one control in one year."""
    return max((replay(fishery, other).objective for other in _nudged(fishery, policy)), default=-np.inf)


def _redated(policy: Policy, date: float) -> Policy:
    """The jump of the control moves too: between the dates, it is the control beyond the old one."""
    early, late = sorted((date, policy.date))
    extended = policy.control(np.clip(2 * policy.date - date, policy.edges[0], policy.edges[-1]))
    edges = np.union1d(policy.edges, [policy.date])
    return Policy(edges, lambda t: np.where((early <= t) & (t < late), extended, policy.control(t)), date)


def _nudged(fishery: Fishery, policy: Policy) -> Iterator[Policy]:
    for nudge in (-_NUDGE, _NUDGE):
        if fishery.dated:
            yield _redated(policy, np.clip(policy.date + nudge * fishery.horizon, 0, fishery.horizon))
        if fishery.timing != "continuous":
            levels = policy.control(policy.edges[:-1])
            for index in np.ndindex(levels.shape):
                moved = levels.copy()
                moved[index] = np.clip(levels[index] + nudge * fishery.most, 0, fishery.most)
                yield Policy.piecewise(policy.edges, moved)
