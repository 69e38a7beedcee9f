"""The record of many replicates: their run is reduced to what is reported, step by step, so that no path has
to be kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.limits import Clock
from ocfish.names import grouped
from ocfish.numerics.horizon import tail_after
from ocfish.results.evaluation import LEVELS, Risk, standard_error
from ocfish.simulation.closed_loop import Step, terminal_payoff, terminal_values
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations
from ocfish.simulation.path import broken, worth

_MOST_TIMES = 1_000
"""The most times at which quantiles are kept: more than a plot can show."""
_SAME_TIME = 1e-9
"""The share of the span by which a time may differ from its end through rounding."""
_REPORTS = 50
"""The number of lines of progress in one run."""


class Tally:
    """A run under one rule. The objective covers the horizon, and all else the `span` at its start."""

    def __init__(self, ensemble: Ensemble, steps: Iterable[Step], span: float, label: str) -> None:
        model = ensemble.model
        self._ensemble, self._equations = ensemble, model.graph.cached(Equations)
        self.span, self._paths = span, _PathRisks(ensemble)
        self.objectives, self._quarters = np.zeros(ensemble.size), np.zeros(4)
        shape = (ensemble.size, self._equations.shown.stop - self._equations.shown.start)
        self._totals, self._changes, self._amounts, self._sum = (np.zeros(shape, order="F") for _ in range(4))
        self._level: Array | None = None
        self._period, self._elapsed, self._covered = 0, 0.0, 0.0
        self._integrals = np.zeros((2, ensemble.size, len(model.integrals)))
        """The totals, and those of the absolute values."""
        self._cut = np.zeros(len(model.controls))
        self._ranks = np.rint(np.array(LEVELS) * (ensemble.size - 1)).astype(int)
        self.times: list[float] = []
        self.quantiles: list[Array] = []
        self.longest_step, reported = 0.0, -1
        for step in steps:
            self._add(step)
            if (part := int(_REPORTS * step.end / model.horizon)) > reported:
                Clock().report(
                    f"{label}: {ensemble.size:,} replicates at t = {step.end:g} of {model.horizon:g}"
                )
                reported = part
        self._close_period()
        self._final = step.instant["rates"][:, self._equations.states]
        self.objectives += terminal_payoff(ensemble, self._final)
        self.worth = worth(self.objectives.mean(), self._quarters.sum())

    @property
    def tail(self) -> float:
        """What a replicate would earn after the horizon, in absolute value."""
        third, fourth = self._quarters[2:].tolist()
        return tail_after(third, fourth, float(np.finfo(float).eps) * self.worth)

    @property
    def means(self) -> Array:
        """Over time, of each state, control and output in each replicate."""
        return self._totals / self._covered

    @property
    def variabilities(self) -> Array:
        return np.asarray((self._changes / np.where(self._amounts == 0, 1, self._amounts)).mean(axis=0))

    @property
    def cut(self) -> Array:
        return self._cut / self._covered

    @property
    def risks(self) -> dict[str, Risk]:
        ensemble, ends = self._ensemble, terminal_values(self._ensemble, self._final)
        totals = _integral_risks(ensemble, self._integrals[0], self._integrals[1], self.span)
        return self._paths.risks() | totals | _terminal_risks(ensemble, ends["terminals"], ends["sizes"])

    def _add(self, step: Step) -> None:
        model, equations = self._ensemble.model, self._equations
        length, middle = step.end - step.start, (step.start + step.end) / 2
        if length:
            earned = step.totals[:, equations.payoff]
            self.objectives += earned
            self._quarters[int(4 * step.start / model.horizon)] += np.abs(earned).sum() / len(earned)
        self.longest_step = max(self.longest_step, length)
        if len(model.integrals):
            rows, gained = model.integrals.rows(np.array([middle]))[0], step.totals[:, equations.integrands]
            self._integrals[:, :, rows] += [gained, np.abs(gained)]
        if step.start > self.span * (1 + _SAME_TIME):
            return
        within = step.start < self.span * (1 - _SAME_TIME)
        if len(model.paths):
            self._paths.add(step, within)
        if not (within and self.times) or step.start - self.times[-1] >= self.span / _MOST_TIMES:
            ordered = np.sort(step.instant["rates"][:, equations.shown].T)
            self.times.append(step.start)
            self.quantiles.append(np.where(np.isnan(ordered[:, -1:]), np.nan, ordered[:, self._ranks]))
        if within:
            if (period := int(middle / self._ensemble.period)) != self._period:
                self._close_period()
                self._period = period
            self._sum += step.totals[:, equations.shown]
            self._elapsed += length
            self._cut += length * step.cut.mean(axis=0)

    def _close_period(self) -> None:
        """The last period may be a short one, so periods are compared by their mean rates."""
        level = self._sum / self._elapsed
        if self._level is not None:
            self._changes += np.abs(level - self._level)
        self._amounts += np.abs(level)
        self._totals += self._sum
        self._level, self._covered, self._elapsed = level, self._covered + self._elapsed, 0.0
        self._sum[:] = 0


def _vectors(names: tuple[str, ...]) -> dict[str, list[int]]:
    rows = {name: i for i, name in enumerate(names)}
    return {name: [rows[m] for m in members] for name, members in grouped(names).items() if name not in rows}


class _PathRisks:
    """Takes the steps of a run in order. A vector is broken where any of its entries is."""

    def __init__(self, ensemble: Ensemble) -> None:
        model = ensemble.model
        self._discrete, self._limits = model.discrete, ensemble.limits("paths")
        self._vectors = _vectors(model.paths.names)
        self._names = [*model.paths.names, *self._vectors]
        self._in_step = self._widened(model.graph.cached(Equations).in_step[None], np.any)[0]
        self._sizes = np.zeros((ensemble.size, len(model.paths)), order="F")
        self._time_broken = np.zeros((ensemble.size, len(self._names)), order="F")
        self._kept = np.ones_like(self._time_broken)
        """For each replicate, the probability that it has kept each constraint so far."""
        self._rows: list[tuple[float, Array, Array]] = []
        self._length, self._distances = 0.0, np.empty(0)

    def add(self, step: Step, within: bool) -> None:
        """`within` tells whether the step lies in the span. The one that starts at its end does not."""
        instant, length = step.instant, (step.end - step.start) * within
        self._sizes = np.fmax(self._sizes, np.where(instant["sizes"] < np.inf, instant["sizes"], 0))
        breaches = broken(instant["paths"], self._limits, self._sizes)
        active = self._widened((instant["active"] != 0) | breaches, np.any).any(axis=0)
        if self._discrete:  # the initial state is given, and no control or shock acts after the last step
            lengths = np.where(self._in_step, length, self._length)
        else:
            lengths = np.array((length + self._length) / 2)
        weights = active * lengths
        breaches = self._widened(breaches, np.any) & (weights > 0)
        self._time_broken += weights * breaches
        self._kept *= ~breaches
        if "volatility" in instant:
            self._kept *= self._widened(self._kept_between(instant), np.prod)
        self._rows.append((step.start, weights, breaches.mean(axis=0)))
        self._length = length

    def risks(self) -> dict[str, Risk]:
        if not self._rows:
            return {}
        times, weights, shares = (np.array(part) for part in zip(*self._rows, strict=True))
        found = {}
        for j, name in enumerate(self._names):
            counted, time_broken = weights[:, j] > 0, self._time_broken[:, j] / (weights[:, j].sum() or 1)
            found[name] = _risk(time_broken, 1 - self._kept[:, j], times[counted], shares[counted, j])
        return found

    def _kept_between(self, instant: dict[str, Array]) -> Array:
        """The probability that a Brownian bridge from the last instant to this one reached no limit.

        Looking only at the steps would miss a share of the crossings that falls as the root of the step.
        Distances are in units of the noise, which is taken as linear in the value (Lamperti's transform).
        """
        values, volatility, slope = instant["paths"], instant["volatility"], instant["slope"]
        scores = np.array([(limit - values) / volatility for limit in self._limits])
        distances = np.abs(np.where(slope == 0, scores, np.log1p(slope * scores) / slope))
        before, self._distances = self._distances, np.where(np.isnan(distances), np.inf, distances)
        if not self._length:
            return np.ones_like(values)
        return np.asarray(
            np.nan_to_num(-np.expm1(-2 * before * self._distances / self._length), nan=1).prod(0)
        )

    def _widened(self, columns: Array, combine: Callable[..., Any]) -> Array:
        """With a further column for each vector."""
        more = [combine(columns[:, rows], axis=1) for rows in self._vectors.values()]
        return np.column_stack([columns, *more]) if more else columns


def _integral_risks(ensemble: Ensemble, totals: Array, sizes: Array, span: float) -> dict[str, Risk]:
    """Of each row; of each constraint with `per`, over its periods within the span; and of each vector."""
    model = ensemble.model
    breaches, ends = broken(totals, ensemble.limits("integrals"), sizes), model.integrals.edges
    names = tuple(r.name for r in model.graph.spec.constraints("integral"))
    times = np.concatenate([np.empty(0), *(edges[1:] for edges in ends)])
    found = {name: _at(breaches[:, [i]], times[[i]]) for i, name in enumerate(model.integrals.names)}
    parts = np.split(breaches, np.cumsum([len(edges) - 1 for edges in ends], dtype=int), axis=1)
    for name, rows in ({name: [i] for i, name in enumerate(names)} | _vectors(names)).items():
        edges = ends[rows[0]]
        if all(np.array_equal(ends[i], edges) for i in rows):
            within = edges[:-1] < span
            found[name] = _at(np.any([parts[i] for i in rows], axis=0)[:, within], edges[1:][within])
    return found


def _terminal_risks(ensemble: Ensemble, values: Array, sizes: Array) -> dict[str, Risk]:
    names, end = ensemble.model.terminals.names, np.array([ensemble.model.horizon])
    breaches = broken(values, ensemble.limits("terminals"), sizes)
    rows = {name: [i] for i, name in enumerate(names)} | _vectors(names)
    return {name: _at(np.asarray(breaches[:, own].any(axis=1))[:, None], end) for name, own in rows.items()}


def _at(breaches: Array, times: Array) -> Risk:
    """From a column of breaches for each time."""
    return _risk(
        breaches.mean(axis=1), np.asarray(breaches.any(axis=1), dtype=float), times, breaches.mean(axis=0)
    )


def _risk(time_broken: Array, ever: Array, times: Array, shares: Array) -> Risk:
    worst = float(shares.max(initial=0))
    errors = standard_error(time_broken), standard_error(ever), math.sqrt(worst * (1 - worst) / len(ever))
    return Risk(float(time_broken.mean()), float(ever.mean()), worst, *errors, times, shares)
