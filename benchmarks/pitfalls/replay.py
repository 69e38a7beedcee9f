"""Integrate a fishery's own statement under a given policy, with SciPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import ocfish as oc
from benchmarks.pitfalls.fishery import Fishery
from ocfish.arrays import Array

_INSIDE = 1e-9
"""The share of an interval by which its ends are read inside it, to take the right side of a jump."""
_RTOL = 1e-10
"""Four digits beyond the tolerance of the answers that are judged."""
_ATOL = 1e-12
"""Stocks, costates and profits are of order 1 in a fishery's own units."""
_LONGEST_STEP = 0.25
"""Keeps the integrator from stepping over a brief excursion beyond a jump."""


@dataclass(frozen=True)
class Policy:
    edges: Array
    """The control is smooth between these times."""
    control: Callable[[Any], Any]
    """At a time or an array of times, in the fishery's own units."""
    date: float = 0.0

    @classmethod
    def piecewise(cls, edges: Array, levels: Array, date: float = 0.0) -> Policy:
        return cls(edges, lambda t: levels[np.searchsorted(edges[1:-1], t, side="right")], date)

    @classmethod
    def of(cls, fishery: Fishery, solution: oc.Solution) -> Policy:
        def control(t: Any) -> Any:
            return np.asarray(solution.at(t)["u"]) / fishery.units.control

        if fishery.timing == "continuous":
            return cls(solution.curves.edges, control, solution.decisions["date"] if fishery.dated else 0.0)
        years = np.arange(fishery.horizon + 1.0)
        return cls.piecewise(years, np.array([control(year) for year in years[:-1]]))


@dataclass(frozen=True)
class Replay:
    objective: float
    stocks: Array
    controls: Array
    """Both at the start of each interval."""
    intervals: tuple[tuple[float, float, Callable[[Any], Array]], ...] = ()
    """In continuous time: the start, the end, and the stock and the profit so far as functions of time."""


def inside(t: Any, start: float, end: float) -> Any:
    margin = _INSIDE * (end - start)
    return np.clip(t, start + margin, np.nextafter(end - margin, start))


def integrate(rates: Callable[..., Any], span: tuple[float, float], initial: Any) -> Any:
    found = solve_ivp(
        rates, span, initial, "DOP853", dense_output=True, rtol=_RTOL, atol=_ATOL, max_step=_LONGEST_STEP
    )
    if not found.success:
        raise ArithmeticError(f"The judge's integration over {span} failed: {found.message}")
    return found


def replay(fishery: Fishery, policy: Policy) -> Replay:
    return _recur(fishery, policy) if fishery.timing == "discrete" else _flow(fishery, policy)


def _recur(fishery: Fishery, policy: Policy) -> Replay:
    x, objective, stocks = fishery.start, 0.0, []
    controls = policy.control(np.arange(fishery.horizon))
    for t, u in enumerate(controls):
        stocks.append(x)
        x, profit = fishery.flows(t, x, u)
        objective += np.exp(-fishery.discount * t) * profit
    return Replay(float(objective), np.array(stocks), controls)


def _flow(fishery: Fishery, policy: Policy) -> Replay:
    def rates(t: float, y: Array, span: tuple[float, float]) -> tuple[float, float]:
        within = inside(t, *span)
        change, profit = fishery.flows(within, y[0], policy.control(within), policy.date)
        return change, np.exp(-fishery.discount * t) * profit

    edges = np.union1d(policy.edges, [policy.date])
    y, stocks, intervals = np.array([fishery.start, 0.0]), [], []
    for span in pairwise(edges):
        stocks.append(y[0])
        found = integrate(partial(rates, span=span), span, y)
        y = found.y[:, -1]
        intervals.append((*span, found.sol))
    return Replay(float(y[1]), np.array(stocks), policy.control(edges[:-1]), tuple(intervals))
