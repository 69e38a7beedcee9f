"""The past of a run, for its delayed values.

Fixed steps only go forward, and keep the latest intervals of every replicate. An adaptive integrator takes
steps back, and its steps resolve no control, so it keeps the whole path and asks the rules again.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.model import Model
from ocfish.simulation.closed_loop import ClosedLoop
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.rules import Rule

MAX_REMEMBERED = 60_000_000
"""The most numbers in a ring of past values, which then takes half a gigabyte."""


class RecentPast:
    """A ring of intervals, each a parabola through its start, middle and end; in discrete time, one value."""

    def __init__(self, ensemble: Ensemble, rules: list[Rule], edges: Array) -> None:
        model = ensemble.model
        self._ensemble, self._edges, self._sources, self._count = ensemble, edges, model.sources, 0
        self._lags = lags = ensemble.each(lambda draw: draw.lags)
        self._shortest, self._longest = lags.min(initial=math.inf), lags.max(initial=0)
        self._shortest_of_controls = lags[:, model.sources >= len(model.states)].min(initial=math.inf)
        reach = np.arange(len(edges)) - np.searchsorted(edges, edges - self._longest)
        shape = (int(reach.max()) + 2, ensemble.size, len(model.lags), 1 if model.discrete else 3)
        if np.prod(shape) > MAX_REMEMBERED:
            raise ModelError(
                f"The delays of {ensemble.size:,} replicates need {np.prod(shape):,} past values, above the "
                f"limit of {MAX_REMEMBERED:,}. Use fewer replicates."
            )
        self._true = self._seen = np.zeros(shape)
        if ensemble.observation_error.any() and any(rule.delayed for rule in rules):
            self._seen = np.zeros(shape)
        self._rows, self._columns = np.arange(ensemble.size)[:, None], np.arange(len(model.lags))

    def add(self, points: list[Array], factors: Array) -> None:
        """The next interval: the states and controls at its points, and the factors of misreading."""
        place, self._count = self._count % len(self._true), self._count + 1
        for i, point in enumerate(points):
            self._true[place, :, :, i] = point[:, self._sources]
        if self._seen is not self._true:  # a control takes any factor, since no rule reads it
            self._seen[place] = self._true[place] * factors.take(self._sources, 1, mode="clip")[:, :, None]

    def reaches_controls(self, t: float) -> bool:
        return bool(t - self._shortest_of_controls >= self._edges[self._count])

    def delayed(self, t: float, x: Array, u: Array) -> Array:
        return self._read(self._true, t, x, u)

    def seen(self, t: float, x: Array, u: Array) -> Array:
        return self._read(self._seen, t, x, u)

    def _read(self, ring: Array, t: float, x: Array, u: Array) -> Array:
        """The time lies in the next interval."""
        edges, count, then = self._edges, self._count, t - self._lags
        i = edges[1 : max(count, 1)].searchsorted(then, side="right")
        points = ring[i % len(ring), self._rows, self._columns]
        found = points[..., 0]
        if points.shape[-1] > 1:
            s = (then - edges[i]) / (edges[i + 1] - edges[i])
            found = (2 * s - 1) * ((s - 1) * found + s * points[..., 2]) + 4 * s * (1 - s) * points[..., 1]
        if t - self._shortest >= edges[count]:  # a lag shorter than the step reaches into the step itself
            now = np.hstack([x, u])[:, self._sources]
            last = points[..., -1] if count else now
            share = self._lags / (t - edges[count]) if t > edges[count] else 0
            found = np.where(then >= edges[count], now + share * (last - now), found)
        if t < self._longest:
            for j in np.flatnonzero((then < 0).any(axis=0)):
                before = self._ensemble.model.graph.past(np.minimum(then[:, [j]], 0), self._ensemble.p)
                found[:, j] = np.where(then[:, j] < 0, before["history"][:, self._sources[j]], found[:, j])
        return found


class _LagGroup(NamedTuple):
    """The delayed values that share a lag: their `places` among all, and their `sources`."""

    lag: float
    places: Array
    sources: Array
    has_controls: bool

    @classmethod
    def of(cls, model: Model, lag: float) -> _LagGroup:
        places = np.flatnonzero(model.lags == lag)
        return cls(lag, places, model.sources[places], bool(model.sources[places].max() >= len(model.states)))


class WholePast:
    """The steps of a single run without noise, and the `loop` that reads them.

    Each step is a function of time that gives the states, and then the running totals of the discounted
    payoff and of each integrand.
    """

    def __init__(self, ensemble: Ensemble, rules: list[Rule]) -> None:
        self.model = model = ensemble.model
        self.loop, self._nx = ClosedLoop(ensemble, rules, self, strict=True), len(model.states)
        self.edges: list[float] = [0.0]
        self.steps: list[Callable[..., Array]] = []
        self.present = (0.0, model.x0)
        """The time and the states at which the integrator is trying the next step."""
        self._starts: list[float] = []
        self._held: list[Array] = []
        self.groups = [_LagGroup.of(model, lag) for lag in np.unique(model.lags).tolist()]

    def enter(self, start: float, end: float, x: Array) -> None:
        """Move the loop on to the interval between two breaks, and keep the controls that are held in it."""
        self.present = (start, x)
        self.loop.enter((start + end) / 2)
        self.loop.ask(start, x[None], self.loop.asked)
        self._starts.append(start)
        self._held.append(self.loop.asked[0].copy())

    def states(self, t: float) -> Array:
        (now, x), last = self.present, self.edges[-1]
        if t < last:
            return self.steps[bisect_right(self.edges, t) - 1](t)[: self._nx]
        if t == now:
            return x
        # A lag shorter than the step reaches into the step itself. The last polynomial continued is
        # the integrator's own predictor; bending it to meet the present state keeps lag 0 as the limit.
        there, here = (self.steps[-1](s)[: self._nx] if self.steps else self.model.x0 for s in (t, now))
        return there + (x - here) * (t - last) / (now - last) if now > t else there

    def controls(self, times: list[float], x: Array) -> Array:
        """At times from 0 up to the present, with a row of states for each."""
        u = np.array([self._held[bisect_right(self._starts, t) - 1] for t in times])
        if not self.loop.all_held:
            for i, t in enumerate(times):
                self.loop.ask(t, x[i : i + 1], u[i : i + 1])
        return u

    def reaches_controls(self, t: float) -> bool:
        return False

    def delayed(self, t: float, x: Array, u: Array) -> Array:
        return self._read(t, with_controls=True)

    def seen(self, t: float, x: Array, u: Array) -> Array:
        return self._read(t, with_controls=False)

    def _read(self, t: float, with_controls: bool) -> Array:
        late = np.empty(len(self.model.lags))
        for lag, places, sources, has_controls in self.groups:
            values = self.states(t - lag) if t >= lag else self.model.history(np.array([t - lag]))[0]
            if t >= lag and has_controls and with_controls:
                values = np.concatenate([values, self.controls([t - lag], values[None])[0]])
            late[places] = values.take(sources, mode="clip")  # a control that is left out takes any value
        return late[None]
