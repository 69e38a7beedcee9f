"""An infinite horizon becomes a long finite one. The way back cuts off its ending, and values what
follows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.assemble import path_prices
from ocfish.conditions.measure import measure
from ocfish.conditions.sample import Sample
from ocfish.conditions.second_order import SecondOrderNote
from ocfish.conditions.tail import tail
from ocfish.errors import ModelError, Unsupported
from ocfish.model import Graph, Model
from ocfish.model.features import Feature
from ocfish.model.frozen import WHOLE_PERIODS
from ocfish.model.spec import Range, Requirement
from ocfish.reductions.reduction import Reduction
from ocfish.results.curves import Curves
from ocfish.results.describe import describe
from ocfish.results.records import Certificate, Condition
from ocfish.results.solution import Duals, Solution
from ocfish.starts.constant import control_levels
from ocfish.starts.stepping import evaluate

MARGIN = 3.0
"""In units of 1/discount: the end of the finite horizon, where its policy may differ, and which is cut
off."""
TOL_SHARE = 0.5
"""Of the tolerance, for the finite problem. The rest is for the value of what follows the cut."""
_EARLIEST_CUT = 0.5
"""Cuts are tried back to this share of the latest, in case the ending reaches further back."""
_CUTS = 4
"""So many are tried."""
_LEAST_MOTION = 1e-7
"""A path with less relative motion than this is at rest, however tight the tolerance."""
_BELOW_ZERO = 1e-3
"""The model is probed this share of each initial state below 0, to see whether it is singular there."""
_RESERVE = 0.01
"""This share of such a stock is kept: clear of the singularity, and too little to matter earlier."""


class Truncation(Reduction):
    @classmethod
    def of(cls, model: Model, length: float) -> Truncation:
        return cls(model, model.changed(horizon=length))

    def with_reserve(self) -> Truncation | None:
        """With a terminal floor on each stock at whose exhaustion the model is singular, if there is one.

        A finite horizon would use such a stock up, although no infinite path goes near that.
        """
        finite, spec, x0 = self.model, self.model.graph.spec, self.model.x0
        levels = control_levels(finite, finite.horizon).levels
        u = levels[len(levels) // 2 :]
        x = np.repeat(np.where(np.eye(len(x0), dtype=bool), -_BELOW_ZERO * x0, x0), len(u), axis=0)
        with np.errstate(all="ignore"):
            at = evaluate(finite, np.zeros(len(x)), x, np.tile(u, (len(x0), 1)))
        defined = np.isfinite(at["dynamics"].sum(axis=1) + at["running"][:, 0])
        reserves = [
            Requirement(
                f"(reserve of {s.name})", "terminal", s.symbol, (Range.between(_RESERVE * size, math.inf),)
            )
            for s, size, fine in zip(spec.states, x0.tolist(), defined.reshape(len(x0), -1), strict=True)
            if size > 0 and not fine.any()
        ]
        if not reserves:
            return None
        graph = Graph(replace(spec, requirements=(*spec.requirements, *reserves)))
        return replace(self, model=finite.changed(graph))

    def back(self, solution: Solution) -> Solution:
        """The solution up to a time that the ending leaves alone, certified on the infinite horizon."""
        whole, model, tol = solution, self.original, solution.tol / TOL_SHARE
        assert whole.duals is not None and whole.certificate is not None
        with np.errstate(all="ignore"):
            sample = Sample.of(self.model, whole, whole.duals)
            cells, later, uncertainty = self._surest_cut(sample, tol)
        end, size = float(sample.edges[cells]), sample.scales.objective
        count = int(np.searchsorted(whole.curves.edges, end)) + model.discrete
        added = later - float((sample.present * sample.at["running"][:, :, 0])[cells:].sum())
        at_rest = uncertainty * math.exp(model.discount * end) <= math.sqrt(tol) * size
        kept = np.isin(self.model.integrals.names, model.until(end).integrals.names)
        duals = replace(whole.duals, integrals=whole.duals.integrals[kept])
        found = replace(
            whole,
            problem=describe(model.until(end)),
            objective=whole.objective + added,
            error_estimate=whole.error_estimate + uncertainty / size,
            tol=tol,
            curves=_head(whole.curves, count),
            duals=_duals_until(model, duals, count, end),
            structure=tuple(
                tuple(arc._replace(end=min(arc.end, end)) for arc in arcs if arc.start < end)
                for arcs in whole.structure
            ),
            tail=later,
            rivals=tuple(rival + added for rival in whole.rivals),
            settled=model.graph.autonomous and at_rest and not len(model.integrals),
        )
        # The second variation was checked on the whole horizon, which allows every variation of a part.
        first = measure(model, found).certificate
        second = tuple(r for r in whole.certificate if r.name == Condition.SECOND_VARIATION)
        notes = tuple(note for note in whole.certificate.notes if isinstance(note, SecondOrderNote))
        return replace(found, certificate=Certificate(first.residuals + second, first.notes + notes))

    def _surest_cut(self, sample: Sample, tol: float) -> tuple[int, float, float]:
        """How many of the sample's intervals to keep, the value of what follows, and its uncertainty."""
        discount, horizon = self.model.discount, self.model.horizon
        allowed, latest = (
            period_starts(self.original.until(horizon), sample.solution),
            horizon - MARGIN / discount,
        )
        options = []
        for time in np.linspace(latest, _EARLIEST_CUT * latest, _CUTS):
            end = allowed[np.abs(allowed - time).argmin()] if allowed.size else horizon
            cells = int(np.searchsorted(sample.edges, end))
            later, uncertainty = tail(sample, cells)
            options.append((cells, later, uncertainty))
            if uncertainty * math.exp(discount * end) <= max(tol, _LEAST_MOTION) * sample.scales.objective:
                return options[-1]  # the path is at rest in current value too
        return min(options, key=lambda option: option[2])


def check_infinite(model: Model) -> None:
    goal, advice = model.graph.spec.objective, "Use a finite horizon."
    if model.discount == 0:
        raise ModelError(f"An infinite horizon needs a positive discount rate. Set discount=. Or: {advice}")
    if len(model.terminals) or (goal and not goal.terminal.is_zero()):
        raise ModelError(f"An infinite horizon has no end, so no terminal payoff or constraint. {advice}")
    for r in model.graph.spec.constraints("integral"):
        if r.per is None:
            raise Unsupported(
                f"The integral constraint {r.name!r} cannot span an infinite horizon. Give it a period with "
                "per=, make the running total a state with a bound, or use a finite horizon.",
                Feature.INTEGRALS,
            )
        if len(r.ranges) > 1:
            raise ModelError(
                f"Constraint {r.name!r} lists limits, but an infinite horizon needs one for all periods."
            )


def period_starts(model: Model, solution: Solution) -> Array:
    """The inner edges of a solution at which every held control and every quota starts a period."""
    edges = solution.curves.edges[1 : -1 - model.discrete]
    for hold in model.holds[model.holds > 0]:
        edges = edges[np.abs(edges / hold - np.round(edges / hold)) < WHOLE_PERIODS]
    for ends in model.integrals.edges:
        count = np.interp(edges, ends, np.arange(len(ends)))
        edges = edges[np.abs(count - np.round(count)) < WHOLE_PERIODS]
    return edges


def _head(curves: Curves, count: int) -> Curves:
    return Curves(curves.edges[: count + 1], curves.values[:count])


def _duals_until(model: Model, duals: Duals, count: int, end: float) -> Duals:
    """On the first `count` intervals. The price of a path constraint includes its last density for ever."""
    curves, jumps = _head(duals.curves, count), duals.jumps[: count + 1]
    density = Curves(curves.edges, curves.values[:, :, curves.values.shape[2] - len(model.paths) :])
    annuity = 1 / math.expm1(model.discount) if model.discrete else 1 / model.discount
    paths = path_prices(density, jumps, model.discount)
    paths += density.values[-1, -1] * annuity * math.exp(-model.discount * end)
    return Duals(curves, jumps, duals.integrals, np.zeros(0), paths)
