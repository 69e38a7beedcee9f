"""Good policies found by exhaustion. Their values come from a replay, so no grid's error is in those."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from benchmarks.pitfalls.fishery import NUMBERS, Fishery, Plant
from benchmarks.pitfalls.replay import Policy, replay
from ocfish.arrays import Array

_STOCKS = np.linspace(0, 1, 301)
"""No single stock here grows beyond its capacity."""
_CONTROLS = 61
"""Levels of the control in the backward recursion."""
_FORWARD_CONTROLS = 2001
"""Going forward there is only one stock to try them at, so there can be more."""
_PERIODS_A_YEAR = 8
"""Runge-Kutta steps in a unit of continuous time. A control that is not held may change at each."""
_DATES = 12
"""Dates that are tried, where one is to be chosen. They lie closer together near the start."""
_ASCENTS = 60
"""Steps of projected gradient ascent. Each about halves the distance to the maximum."""


def best_on_grid(fishery: Fishery) -> float:
    """The objective of a feasible policy that is close to the global optimum."""
    if isinstance(fishery.equations, Plant):
        policies = [best_calendar(fishery, fishery.equations)]
    elif fishery.dated:
        periods = np.unique(np.geomspace(1, fishery.horizon * _PERIODS_A_YEAR, _DATES).round())
        policies = [value_iteration(fishery, date) for date in (0, *periods / _PERIODS_A_YEAR)]
    else:
        policies = [value_iteration(fishery)]
    return max(replay(fishery, policy).objective for policy in policies)


def value_iteration(fishery: Fishery, date: float = 0.0) -> Policy:
    """For one stock: Bellman's recursion on a grid, and then its greedy policy from the initial stock."""
    periods = fishery.horizon * (_PERIODS_A_YEAR if fishery.timing == "continuous" else 1)
    edges = np.linspace(0, fishery.horizon, periods + 1)
    coarse, fine = (np.linspace(0, fishery.most, count) for count in (_CONTROLS, _FORWARD_CONTROLS))
    values = [np.zeros_like(_STOCKS)]
    for t in edges[-2:0:-1]:
        following, gain = _period(fishery, t, _STOCKS[:, None], coarse, date)
        values.append((gain + np.interp(following, _STOCKS, values[-1])).max(axis=1))
    x, levels = fishery.start, []
    for t, later in zip(edges[:-1], reversed(values), strict=True):
        following, gain = _period(fishery, t, x, fine, date)
        best = np.argmax(gain + np.interp(following, _STOCKS, later))
        x = following[best]
        levels.append(fine[best])
    return Policy.piecewise(edges, np.array(levels), date)


def _period(fishery: Fishery, t: float, x: Any, u: Array, date: float) -> tuple[Array, Array]:
    """The stock after the period that starts at t, and the present value of the period's profit."""
    if fishery.timing == "discrete":
        following, profit = fishery.flows(t, x, u)
        return following, np.exp(-fishery.discount * t) * profit
    h, gain = 1 / _PERIODS_A_YEAR, 0.0
    for step in range(_PERIODS_A_YEAR if fishery.timing == "held" else 1):
        middle = t + (step + 0.5) * h
        slope, change = 0.0, 0.0
        # The classical Runge-Kutta method. Time enters the equations only by a date, which is on an edge.
        for node, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            slope, profit = fishery.flows(middle, x + node * h * slope, u, date)
            change = change + weight * h * slope
            gain = gain + weight * h * np.exp(-fishery.discount * (middle + (node - 0.5) * h)) * profit
        x = x + change
    return x, gain


def best_calendar(fishery: Fishery, plant: Plant) -> Policy:
    """Try every calendar of open and closed seasons, each with its best catches.

    Once the calendar is given the fixed cost is sunk, and the catches solve a concave problem. All these
    problems are solved together, by projected gradient ascent with the gradient from the adjoint recursion.
    """
    steps, decay = fishery.horizon, np.exp(-fishery.discount)
    caps = fishery.most * np.array(list(product((0, 1), repeat=steps))).T[:, :, None]
    catches = caps * np.ones_like(plant.growth)
    for _ in range(_ASCENTS):
        stocks, _ = _seasons(fishery, catches)
        costate = 0.0
        for t in reversed(range(steps)):
            slope = plant.price(NUMBERS, t) - 2 * plant.crowding * catches[t] - decay * costate
            catches[t] = np.clip(catches[t] + slope / (4 * plant.crowding), 0, caps[t])
            costate = plant.amenity + decay * costate * (1 + plant.growth * (1 - 2 * stocks[t]))
    _, objectives = _seasons(fishery, catches)
    return Policy.piecewise(np.arange(steps + 1.0), catches[:, np.argmax(objectives)])


def _seasons(fishery: Fishery, catches: Array) -> tuple[list[Array], Array]:
    """The stocks in each season, and the objective of each calendar."""
    stocks, objectives = [np.broadcast_to(fishery.start, catches[0].shape)], np.zeros(catches.shape[1])
    for t, h in enumerate(catches):
        following, profit = fishery.flows(t, stocks[-1], h)
        stocks.append(following)
        objectives += np.exp(-fishery.discount * t) * profit
    return stocks, objectives
