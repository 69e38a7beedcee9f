"""A problem with its values filled in: what the solvers, the certificate and the analysis read."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.limits import MAX_STEPS, MAX_UNKNOWNS
from ocfish.model.breaks import written_breaks
from ocfish.model.events import has_terms, short_events
from ocfish.model.graph import Graph
from ocfish.model.spec import CLOCK, Requirement, Spec, duration
from ocfish.numerics.grids import distinct

_SLIVER = 5e-7
"""An event within this share of the horizon of another break adds only a badly conditioned piece."""
WHOLE_PERIODS = 1e-9
"""A count of periods this near a whole number is that number, but for rounding."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """Named quantities with their limits, infinite where absent and equal for an equation."""

    names: tuple[str, ...]
    lower: Array
    upper: Array

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(cls, names: list[str], ranges: list[tuple[float, float]]) -> Bounds:
        lower, upper = np.array(ranges, dtype=float).reshape(-1, 2).T
        return cls(tuple(names), lower, upper)

    def room(self, values: Array) -> Array:
        """The distance to the nearer limit, negative beyond it."""
        return np.minimum(values - self.lower, self.upper - values)


@dataclass(frozen=True, eq=False)
class Integrals(Bounds):
    """One row per integral constraint, or per period of one (named `quota[0]`, `quota[1]`, ...)."""

    edges: tuple[Array, ...]
    """For each integrand, the ends of its periods. Its rows are consecutive."""

    def rows(self, t: Array) -> Array:
        """The row that each integrand adds to at each time: shape (times, integrands)."""
        found, first = np.empty((len(t), len(self.edges)), dtype=int), 0
        for j, edges in enumerate(self.edges):
            found[:, j] = first + edges[1:-1].searchsorted(t, "right")
            first += len(edges) - 1
        return found


@dataclass(frozen=True, eq=False)
class Outset:
    """Where a problem starts, so far as that differs from what was declared. None of it is compiled in."""

    states: Mapping[str, float] = field(default_factory=dict)
    past: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)
    """States and controls as functions of the times before 0."""
    used: Mapping[str, float] = field(default_factory=dict)
    """How much of each integral constraint, or of its present period, has been used up."""


@dataclass(frozen=True, eq=False)
class Model:
    """Numbers that go with a `Graph`. Arrays follow the order of the graph's columns."""

    name: str
    graph: Graph
    values: Mapping[str, float]
    horizon: float
    """The final time or number of steps; the longest if it is free."""
    shortest: float
    discount: float
    p: Array
    x0: Array
    states: Bounds
    controls: Bounds
    holds: Array
    """The period over which each control is constant, or 0."""
    lags: Array
    sources: Array
    """For each delayed value, its index among the states and then the controls."""
    integrals: Integrals
    terminals: Bounds
    paths: Bounds
    """The user's path constraints, then one row per bounded state."""
    outset: Outset

    @classmethod
    def of(
        cls,
        name: str,
        graph: Graph,
        values: Mapping[str, float],
        span: tuple[float, float],
        discount: float,
        outset: Outset | None = None,
    ) -> Model:
        spec, (shortest, horizon), outset = graph.spec, span, outset or Outset()
        names = [v.name for v in (*spec.states, *spec.controls)]
        if spec.discrete and horizon < math.inf and horizon * len(names) > MAX_UNKNOWNS:
            raise ModelError(
                f"{horizon:,.0f} steps of {len(names)} states and controls exceed the limit of "
                f"{MAX_UNKNOWNS:,} unknowns. Use fewer steps."
            )
        for _, series in spec.series:
            series.check_covers(values.get(CLOCK, 0) + (horizon - 1 if spec.discrete else horizon))
        holds = np.array([c.period(values, spec.discrete) for c in spec.controls])
        holds[np.isinf(holds)] = horizon
        for control, hold in zip(spec.controls, holds, strict=True):
            if hold and horizon < math.inf:
                _count(horizon, hold, f"control {control.name!r}")

        def limits(kind: str) -> Bounds:
            found = spec.constraints(kind)
            return Bounds.of([r.name for r in found], [r.ranges[0].at(values) for r in found])

        model = cls(
            name,
            graph,
            values,
            horizon,
            shortest,
            discount,
            p=np.array([values[n] for n in spec.parameters]),
            x0=np.array(
                [outset.states[s.name] if s.name in outset.states else s.start(values) for s in spec.states]
            ),
            states=Bounds.of([s.name for s in spec.states], [s.bounds.at(values) for s in spec.states]),
            controls=Bounds.of([c.name for c in spec.controls], [c.bounds.at(values) for c in spec.controls]),
            holds=holds,
            lags=np.array([duration(d.lag, values, spec.discrete, zero=True) for d in spec.delays]),
            sources=np.array([names.index(d.source) for d in spec.delays], dtype=int),
            integrals=_integrals(spec, values, horizon, outset.used),
            terminals=limits("terminal"),
            paths=limits("path"),
            outset=outset,
        )
        rows = Counter((*model.integrals.names, *model.terminals.names, *model.paths.names))
        if twice := [row for row, count in rows.items() if count > 1]:
            raise ModelError(
                f"Duplicate name {twice[0]!r}: it already stands for the bounds of a state or for one "
                "period of a constraint. Give your constraint another name."
            )
        return model

    def changed(
        self,
        graph: Graph | None = None,
        *,
        values: Mapping[str, float] | None = None,
        horizon: float | None = None,
        discount: float | None = None,
        outset: Outset | None = None,
    ) -> Model:
        """The same problem on another graph, or with some of its numbers replaced."""
        return Model.of(
            self.name,
            graph or self.graph,
            {**self.values, **(values or {})},
            (self.shortest, self.horizon) if horizon is None else (horizon, horizon),
            self.discount if discount is None else discount,
            outset or self.outset,
        )

    def until(self, end: float) -> Model:
        """With a row for each period of its quotas up to this time, if the horizon is infinite."""
        if self.horizon < math.inf or not len(self.integrals):
            return self
        return replace(self, integrals=_integrals(self.graph.spec, self.values, end, self.outset.used))

    @property
    def discrete(self) -> bool:
        return self.graph.spec.discrete

    @property
    def sense(self) -> int:
        """+1 to maximise, -1 to minimise."""
        goal = self.graph.spec.objective
        return goal.sense if goal else 1

    @property
    def free_time(self) -> bool:
        return self.shortest < self.horizon

    @cached_property
    def shocks(self) -> Bounds:
        """The ends of each uniform shock. Those of a standard normal one are infinite."""
        shocks = self.graph.spec.shocks
        return Bounds.of([s.name for s in shocks], [s.ends(self.values) for s in shocks])

    def known(self, t: Array) -> Array:
        """The input `k` for the pieces that hold these times. Pass a time inside the piece, not its end."""
        return self.graph.known(t, self.p)

    def history(self, t: Array) -> Array:
        """States and then controls at times before 0."""
        found = self.graph.past(t[:, None], self.p)["history"]
        for column, name in enumerate(self.states.names + self.controls.names if self.outset.past else ()):
            if name in self.outset.past:
                found[:, column] = self.outset.past[name](t)
        return found

    def delayed_history(self, t: float) -> Array:
        """What each delayed value is at this time, if that still looks back before time 0."""
        if not len(self.lags):
            return np.empty(0)
        return self.history(np.minimum(t - self.lags, 0))[np.arange(len(self.lags)), self.sources]

    def periods(self, control: int) -> Array:
        """The ends of the periods of a held control, from 0 to the horizon."""
        return _edges(self.horizon, self.holds[control], "a held control")

    @cached_property
    def breaks(self) -> Array:
        """Times inside a finite horizon that must be grid points: an input or a period changes, or an event.

        The model may jump there, so evaluate it at `inside` times, never at a break itself.
        With a free final time the grid stretches, so it cannot hold the events and they are left out.
        """
        if self.free_time or not self.events.size:
            return self._changes
        return np.union1d(self._changes, self.events)

    @cached_property
    def events(self) -> Array:
        """Times that resolve the places where an expression of time alone varies unusually fast."""
        if self.discrete or self.horizon == math.inf or not has_terms(self.graph):
            return np.empty(0)
        ends = np.array([0, self.horizon])
        found = short_events(self.graph, self.p, np.union1d(ends, distinct(self._jumps, self.horizon)))
        found, changes = distinct(found, self.horizon), np.union1d(ends, self._changes)
        after = np.searchsorted(changes, found)
        return found[np.minimum(changes[after] - found, found - changes[after - 1]) > _SLIVER * self.horizon]

    @cached_property
    def _jumps(self) -> Array:
        """Where an expression of time alone jumps or bends."""
        parts = [series.breaks - self.values.get(CLOCK, 0) for _, series in self.graph.spec.series]
        return np.concatenate([*parts, written_breaks(self.graph, self.p, self.horizon)])

    @cached_property
    def _changes(self) -> Array:
        periods = [self.periods(j) for j in np.flatnonzero(self.holds).tolist()]
        return distinct(np.concatenate([self._jumps, *periods, *self.integrals.edges]), self.horizon)


def _count(horizon: float, period: float, what: str) -> int:
    if horizon / period > MAX_STEPS:
        raise ModelError(
            f"The period {period:g} of {what} cuts the horizon into more than the limit of "
            f"{MAX_STEPS:,} periods. Lengthen it, or shorten the horizon."
        )
    return max(1, math.ceil(horizon / period - WHOLE_PERIODS))


def _edges(horizon: float, period: float, what: str) -> Array:
    if period >= horizon:
        return np.array([0.0, horizon])
    return np.append(period * np.arange(_count(horizon, period, what)), horizon)


def _integrals(
    spec: Spec, values: Mapping[str, float], horizon: float, used: Mapping[str, float]
) -> Integrals:
    names, ranges, edges = [], [], []
    for r in spec.constraints("integral"):
        if r.per is None or horizon == math.inf:
            ends, limits = np.array([0.0, horizon]), [r.ranges[0].at(values)]
            names.append(r.name)
        else:
            ends, limits = _periods(r, duration(r.per, values, spec.discrete, zero=False), values, horizon)
            names += [f"{r.name}[{i}]" for i in range(len(limits))]
        (lower, upper), spent = limits[0], used.get(r.name, 0)
        ranges += [(lower - spent, upper - spent), *limits[1:]]
        edges.append(ends)
    rows = Bounds.of(names, ranges)
    return Integrals(rows.names, rows.lower, rows.upper, tuple(edges))


def _periods(
    r: Requirement, period: float, values: Mapping[str, float], horizon: float
) -> tuple[Array, list[tuple[float, float]]]:
    """The ends and the limits of the periods of a quota. A restarted problem has only those that are left."""
    clock = values.get(CLOCK, 0)
    ends = _edges(clock + horizon, period, repr(r.name)) - clock
    count, over = len(ends) - 1, math.floor(clock / period + WHOLE_PERIODS)
    if len(r.ranges) not in (1, count):
        raise ModelError(
            f"Constraint {r.name!r} lists {len(r.ranges)} limits, but the horizon has {count} periods."
        )
    limits = [each.at(values) for each in r.ranges] * (count // len(r.ranges))
    return np.r_[0, ends[over + 1 : -1], horizon], limits[over:]
