"""Count how often the replicates break each constraint."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.names import grouped
from ocfish.results.evaluation import Risk, standard_error
from ocfish.simulation.breaches import ALLOWED
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations
from ocfish.simulation.schemes import Step


def broken(values: Array, limits: tuple[Array, Array], sizes: Array) -> Array:
    """As in a simulation, a value may pass its limit by a small share of its size, and NaN is a breach."""
    slack = ALLOWED * sizes
    return ~((values >= limits[0] - slack) & (values <= limits[1] + slack))


def _vectors(names: tuple[str, ...]) -> dict[str, list[int]]:
    rows = {name: i for i, name in enumerate(names)}
    return {name: [rows[m] for m in members] for name, members in grouped(names).items() if name not in rows}


class PathRisks:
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


def integral_risks(ensemble: Ensemble, totals: Array, sizes: Array, span: float) -> dict[str, Risk]:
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


def terminal_risks(ensemble: Ensemble, values: Array, sizes: Array) -> dict[str, Risk]:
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
