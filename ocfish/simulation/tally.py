"""Reduce a run to what is reported, step by step, so that no path has to be kept."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.limits import Clock
from ocfish.results.evaluation import LEVELS, Risk
from ocfish.simulation.ensemble import Ensemble
from ocfish.simulation.equations import Equations
from ocfish.simulation.risks import PathRisks, integral_risks, terminal_risks
from ocfish.simulation.schemes import Step

_MOST_TIMES = 1_000
"""At which quantiles are kept: more than a plot can show."""
_SAME_TIME = 1e-9
"""The share of the span by which a time may differ from its end through rounding."""
_REPORTS = 50
"""Lines of progress in one run."""


class Earnings:
    """The objective of each replicate, and how the payoff fades."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, self._equations = ensemble, ensemble.model.graph.cached(Equations)
        self.objectives, self._quarters = np.zeros(ensemble.size), np.zeros(4)
        self.ends: dict[str, Array] = {}

    def add(self, step: Step) -> None:
        ensemble, model = self._ensemble, self._ensemble.model
        if step.end > step.start:
            earned = step.totals[:, self._equations.payoff]
            self.objectives += earned
            self._quarters[int(4 * step.start / model.horizon)] += np.abs(earned).sum() / len(earned)
            return
        x, end = step.instant["rates"][:, self._equations.shown][:, : len(model.states)], np.array([step.end])
        known = model.known(end if model.discrete else end * (1 - _SAME_TIME))[0]
        self.ends = self._equations.ends(end, x, known, ensemble.p)
        payoff = self.ends["payoff"][:, 0]
        if not (usable := model.sense * payoff < np.inf).all():
            raise ModelError(
                f"The terminal part of the objective is {payoff[usable.argmin()]} in {(~usable).sum():,} of "
                f"{ensemble.size:,} replicates. Look for a division by zero, or a log or root out of range."
            )
        self.objectives += payoff * np.exp(-ensemble.discount[:, 0] * model.horizon)

    @property
    def worth(self) -> float:
        """The size of the objective, with a floor where gains and losses cancel."""
        return max(abs(float(self.objectives.mean())), 1e-3 * float(self._quarters.sum())) or 1.0

    @property
    def rest(self) -> float:
        """What would come after the horizon: the last two quarters, continued as a geometric series."""
        third, fourth = self._quarters[2:].tolist()
        if fourth < third:
            return fourth**2 / (third - fourth)
        return fourth if fourth <= np.finfo(float).eps * self.worth else math.inf


class Tally:
    """A run under one rule. The objective covers the horizon, and all else the `span` at its start."""

    def __init__(self, ensemble: Ensemble, steps: Iterable[Step], span: float, label: str) -> None:
        model = ensemble.model
        self._ensemble, self._equations = ensemble, model.graph.cached(Equations)
        self.span, self.earnings, self._paths = span, Earnings(ensemble), PathRisks(ensemble)
        shape = (ensemble.size, len(model.states) + len(model.controls) + len(model.graph.spec.outputs))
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
        ensemble, ends = self._ensemble, self.earnings.ends
        totals = integral_risks(ensemble, self._integrals[0], self._integrals[1], self.span)
        return self._paths.risks() | totals | terminal_risks(ensemble, ends["terminals"], ends["sizes"])

    def _add(self, step: Step) -> None:
        model, equations = self._ensemble.model, self._equations
        length, middle = step.end - step.start, (step.start + step.end) / 2
        self.earnings.add(step)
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
