"""Advance all replicates to the horizon, and yield each step.

Continuous time uses Strang's splitting: half a step of diffusion, a step of the drift by the classical
Runge-Kutta method, and the other half of the diffusion. The bias of a mean is then of second order in the
step where the noise is constant or proportional to its state, and of first order otherwise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.fishery import Fishery
from ocfish.simulation.rules import Rule
from ocfish.simulation.time_grid import TimeGrid

_INSIDE = 2e-11
"""The share of the horizon by which a time is moved into its piece, past the rounding of a jump's time."""


@dataclass(frozen=True, eq=False)
class Step:
    """Arrays have a row for each replicate. The last step of a run has no length, and holds its end."""

    start: float
    end: float
    instant: dict[str, Array]
    """At the start, as `Equations.instant` gives it."""
    totals: Array
    """The integral of the rates over the step; in discrete time, the rates themselves."""
    cut: Array
    """Which controls were cut to a bound at the start."""
    closing: dict[str, Array] | None = None
    """If asked for in continuous time, the instant just before the end."""


def iterate(ensemble: Ensemble, rules: list[Rule]) -> Iterator[Step]:
    """The steps of a discrete model."""
    count, x = int(ensemble.model.horizon), ensemble.x0
    fishery = Fishery(ensemble, rules, np.arange(count + 2.0))
    equations = fishery.equations
    for k in range(count):
        fishery.enter(k)
        instant = fishery.follow(equations.instant, k, x)
        rates = instant["rates"]
        fishery.check(k, x, rates[:, : equations.payoff], rates[:, equations.payoff])
        fishery.remember([rates[:, equations.variables]])
        x = rates[:, : equations.payoff]
        yield Step(k, k + 1, instant, rates, fishery.cut(rates))
    fishery.enter(count)
    yield _last(count, fishery.repeat(count, x, rates[:, equations.controls]), len(rules))


def integrate(
    ensemble: Ensemble, rules: list[Rule], grid: TimeGrid, halvings: int, closing: bool = False
) -> Iterator[Step]:
    """The steps of a continuous model, with each cell of the grid halved so many times."""
    model, x, steps, pieces = ensemble.model, ensemble.x0, grid.steps(halvings), grid.pieces(halvings)
    fishery, noisy = Fishery(ensemble, rules, pieces), bool(model.graph.spec.diffusion)
    equations, places = fishery.equations, np.searchsorted(pieces, steps).tolist()
    cells = enumerate(np.diff(grid.cells).tolist())
    increments = (part for cell, width in cells for part in ensemble.increments(cell, width, halvings + 1))
    for first, last in pairwise(places):
        edges, before = pieces[first : last + 1].tolist(), x
        start, end = edges[0], edges[-1]
        times = [_within(a, b, model.horizon) for a, b in pairwise(edges)]
        fishery.enter(times[0][1])
        instant = fishery.follow(equations.instant, times[0][0], x)
        rates, totals = instant["rates"], np.zeros_like(instant["rates"])
        cut, u = fishery.cut(rates), rates[:, equations.controls]
        if noisy:
            x = fishery.diffuse(times[0][0], x, u, (end - start) / 2, next(increments))
        for i, (a, b) in enumerate(pairwise(edges)):
            if i:
                fishery.enter(times[i][1])
            if i or noisy:
                rates = fishery.follow(equations.stage, times[i][0], x)["rates"]
            gained, u = _runge_kutta(fishery, times[i], b - a, x, rates)
            x = x + gained[:, : equations.payoff]
            totals += gained
        if noisy:
            x = fishery.diffuse(times[-1][2], x, u, (end - start) / 2, next(increments))
        fishery.check(start, before, x, totals[:, equations.payoff])
        ended = fishery.follow(equations.instant, times[-1][2], x) if closing or last == places[-1] else None
        yield Step(start, end, instant, totals, cut, ended)
    assert ended is not None
    yield _last(model.horizon, ended, len(rules))


def _within(start: float, end: float, horizon: float) -> tuple[float, float, float]:
    """The start, middle and end of a piece, on its own side of any jump."""
    margin = min(_INSIDE * horizon, (end - start) / 4)
    return start + margin * bool(start), (start + end) / 2, end - margin


def _runge_kutta(
    fishery: Fishery, times: tuple[float, float, float], length: float, x: Array, first: Array
) -> tuple[Array, Array]:
    """The integral of the rates over a piece, and the controls at its end."""
    equations, (start, middle, end) = fishery.equations, times
    nx, stages = equations.payoff, [first]
    for t, share in ((middle, 0.5), (middle, 0.5), (end, 1.0)):
        ahead = x + share * length * stages[-1][:, :nx]
        fishery.check(start, x, ahead, stages[-1][:, nx])  # before a rule is blamed for a state that is NaN
        stages.append(fishery.follow(equations.stage, t, ahead)["rates"])
    inner, last = stages[1] + stages[2], stages[3]
    gained = length / 6 * (first + 2 * inner + last)
    if len(fishery.model.lags):
        points = [rates[:, equations.variables].copy() for rates in (first, inner / 2, last)]
        points[1][:, :nx] = x + length / 24 * (5 * first + 4 * inner - last)[:, :nx]  # the dense output
        points[2][:, :nx] = x + gained[:, :nx]
        fishery.remember(points)
    return gained, last[:, equations.controls]


def _last(t: float, instant: dict[str, Array], controls: int) -> Step:
    rates = instant["rates"]
    return Step(t, t, instant, np.zeros_like(rates), np.zeros((len(rates), controls), dtype=bool))
