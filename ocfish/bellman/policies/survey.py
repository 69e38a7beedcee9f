"""Find the range of one state in continuous time, on a coarse grid."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.bellman.policies.answer import RARE, SELDOM, SHARE, fault, out_of_reach
from ocfish.bellman.policies.domain import Span
from ocfish.bellman.policies.law import Law
from ocfish.bellman.policies.levels import Level, inside, relative_gap, solve_level
from ocfish.bellman.policies.propagation import quantiles
from ocfish.budget import Budget

_HALVINGS = 1
_MOST_ROUNDS, _MOST_STEADY = 12, 3


class Survey(NamedTuple):
    span: Span
    level: Level
    error: float
    """By how much the last widening of the grid changed the value."""
    usual: tuple[float, float]


def survey(law: Law, span: Span, tol: float, budget: Budget) -> Survey:
    """Widen the span until it covers where the policy leads, and a wider grid changes nothing there."""
    change, level = math.inf, None
    for _ in range(_MOST_ROUNDS):
        with budget.stage("range") as record:
            narrow = level = solve_level(law, span, budget, _HALVINGS, level, tol)
            if (wider := span.extended(True, True)) != span:
                level = solve_level(law, wider, budget, _HALVINGS, narrow, tol)
            x = inside(span, narrow.nodes)
            change = relative_gap(
                span, x, *(np.interp(x, own.nodes, own.values[0]) for own in (narrow, level))
            )
            record.size, record.outcome = len(level.nodes), f"a wider grid changes the value by {change:.1e}"
        visits = _visits(law, span, level)
        if (following := _walled(law, span, level, visits, SHARE * tol)) == span:
            following = span.following(*_reach(span, level, visits, RARE), 1 + (len(level.times) > 1))
        if following == span and change <= SHARE * tol:
            return Survey(
                replace(wider, steady=_steady(span, level)),
                level,
                change,
                _reach(span, level, visits, SELDOM),
            )
        span = following if following != span else wider
    raise out_of_reach({"range": change}, tol)


def _steady(span: Span, level: Level) -> tuple[float, ...]:
    """Where the drift at time 0 turns from up to down."""
    widths, chain = np.diff(level.nodes), level.chains[0]
    drift = chain.up[1:-1] * widths[1:] - chain.down[1:-1] * widths[:-1]
    turns = level.nodes[2:-1][(drift[:-1] > 0) & (drift[1:] <= 0)]
    return tuple(inside(span, turns)[-_MOST_STEADY:].tolist())


def _visits(law: Law, span: Span, level: Level) -> list[Array]:
    """The probability of each node under the policy: at each time, or discounted over all time."""
    mass, found = np.zeros(len(level.nodes)), []
    mass[np.abs(level.nodes - span.start).argmin()] = 1
    rates = 1 / np.diff(level.times) if len(level.times) > 1 else [law.model.discount]
    for chain, rate in zip(level.chains, rates, strict=False):
        mass = chain.resolve(rate, rate * mass, transpose=True)
        found.append(mass)
    return found


def _reach(span: Span, level: Level, visits: list[Array], tail: float) -> tuple[float, float]:
    ends = [end for mass in visits for end in quantiles(level.nodes, mass, tail)]
    return min(span.start, *ends), max(span.start, *ends)


def _walled(law: Law, span: Span, level: Level, visits: list[Array], most: float) -> Span:
    """Without the states from which the policy meets a fault with a discounted probability above `most`."""
    x, risk = level.nodes, np.zeros(len(level.nodes))
    rates = 1 / np.diff(level.times) if len(level.times) > 1 else [0.0]
    for chain, rate in list(zip(level.chains, rates, strict=False))[::-1]:
        fails, leaving = chain.faults > 0, law.model.discount + rate
        absorbed = chain._replace(down=chain.down * ~fails, up=chain.up * ~fails)
        risk = absorbed.resolve(leaving, np.where(fails, leaving, rate * risk))
    if np.interp(span.start, x, risk) > most:
        odds = [np.where(c.faults > 0, mass, -1) for c, mass in zip(level.chains, visits, strict=False)]
        k, node = np.unravel_index(np.argmax(odds), np.shape(odds))
        raise fault(law, level.chains[k].faults[node], level.times[k], x[[node]], level.chains[k].u[node])
    risky = np.flatnonzero((risk > most) & np.isin(x, inside(span, x)))
    below, above = risky[x[risky] < span.start], risky[x[risky] > span.start]
    low = min(float(x[below[-1] + 1]), span.start) if below.size else span.walls[0]
    high = max(float(x[above[0] - 1]), span.start) if above.size else span.walls[1]
    return replace(span, walls=(low, high)).covering(*span.covered) if risky.size else span
