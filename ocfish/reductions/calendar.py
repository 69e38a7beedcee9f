"""Whole numbers: relaxed to real ones, or fixed by a calendar.

With a calendar fixed, each integer control becomes a known step function of time, and each integer decision
is held by its bounds. The control stays in the model with nothing to do, so that a method has one even if
there is no other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.conditions.arcs import runs
from ocfish.conditions.assemble import reassembled
from ocfish.conditions.sample import Sample
from ocfish.model import Graph, Model
from ocfish.model.decisions import swap
from ocfish.model.expressions import used
from ocfish.model.series import Series
from ocfish.model.spec import Declared, Range, Requirement
from ocfish.model.whole_numbers import Choices
from ocfish.reductions.decisions import pinned_at
from ocfish.reductions.reduction import Reduction, with_values
from ocfish.results.records import Arc, Certificate, Condition, Residual
from ocfish.results.solution import Solution

_EXACT = 1e-9
"""A stored value may differ from a whole number by this much, for rounding."""


def relaxed(model: Model) -> Model:
    """With real numbers in place of whole ones, and so without `min_up` and `max_switches`."""
    return model.changed(model.graph.cached(_relaxed))


def values_in(choices: Choices, solution: Solution) -> Array:
    """What a solution makes of each choice, whole or not."""
    return solution.curves(choices.middle)[
        np.arange(len(choices)), len(choices.model.states) + choices.control
    ]


def is_settled(model: Model, requirement: Requirement) -> bool:
    """Whether the calendar alone decides if this constraint is met."""
    spec = model.graph.spec
    whole = {c.name for c in spec.controls if c.integer}
    others = [v.symbol for v in (*spec.states, *spec.controls) if v.name not in whole]
    others += [d.symbol for d in spec.delays if d.source not in whole]
    others += [spec.parameters[c.name] for c in spec.controls if c.name in spec.parameters.keys() - whole]
    return not used(requirement.expr) & used(ca.vertcat(*others, spec.t if model.free_time else ca.SX(0)))


@dataclass(frozen=True, eq=False)
class FixedCalendar(Reduction):
    """The constraints that the calendar settles are left out. The replay checks them."""

    choices: Choices
    calendar: Array

    @classmethod
    def of(cls, choices: Choices, calendar: Array) -> FixedCalendar:
        model, spec = choices.model, choices.model.graph.spec
        controls, pins, steps = list(spec.controls), {}, list[_Steps]()
        for j in choices.controls:
            control, own = spec.controls[j], choices.control == j
            level = float(calendar[own][0]) if control.decision else 0.0
            controls[j] = replace(_real(control), bounds=Range.between(level, level))
            if not control.decision:
                steps += _steps(model, control, choices.start[own], calendar[own])
            elif control.name in spec.parameters:
                pins[control.name] = level
        replaced = swap([each.old for each in steps], [each.new for each in steps])
        spec = replace(
            spec,
            controls=tuple(controls),
            series=(*spec.series, *((each.symbol, each.series) for each in steps)),
            delays=tuple(d for d in spec.delays if not any(d.symbol is each.old for each in steps)),
            requirements=tuple(r for r in spec.requirements if not is_settled(model, r)),
        )
        graph = Graph(spec.mapped(replaced, lambda expr: expr))
        return cls(model, model.changed(graph, values=pins), choices, calendar)

    @classmethod
    def along(cls, model: Model, solution: Solution | None) -> FixedCalendar | None:
        """At the whole numbers nearest to a solution's, if the model has any."""
        if solution is None or (choices := Choices.of(model)) is None:
            return None
        return cls.of(choices, np.nan_to_num(values_in(choices, solution)).round())

    def forward(self, solution: Solution) -> Solution:
        found, model, nx = super().forward(solution), self.model, len(self.model.states)
        for j in self.choices.controls:
            found = with_values(found, [nx + j], model.controls.lower[j])
        if found.duals is None:
            return found
        idle = [nx + j for j in self.choices.controls if not model.graph.spec.controls[j].decision]
        values = found.duals.curves.values.copy()
        values[:, :, idle] = 0  # their switching functions
        return replace(found, duals=replace(found.duals, curves=replace(found.duals.curves, values=values)))

    def back(self, solution: Solution) -> Solution:
        """The switching function of an integer control is then what a small change of it would be worth."""
        found, model, choices = super().back(solution), self.original, self.choices
        edges, structure = found.curves.edges, list(found.structure)
        t = edges[:-1] if model.discrete else (edges[:-1] + edges[1:]) / 2
        for j in choices.controls:
            own = choices.control == j
            levels, starts = self.calendar[own], choices.start[own]
            held = levels[np.searchsorted(starts[1:], t, side="right")]
            found = with_values(found, [len(model.states) + j], held[:, None, None])
            kinds = np.select(
                [levels == choices.lower[own], levels == choices.upper[own]], ["lower", "upper"], "interior"
            )
            labels, ends = runs(kinds, np.append(starts, found.final_time))
            if structure:
                structure[j] = tuple(
                    Arc(str(kind), float(a), float(b))
                    for kind, a, b in zip(labels, ends, ends[1:], strict=False)
                )
        found = replace(found, structure=tuple(structure))
        if found.duals is None:
            return found
        # The other switching functions stay, since on a kink they hold a generalised gradient.
        anew = reassembled(pinned_at(model, found), found).duals
        assert anew is not None
        columns, values = len(model.states) + np.array(choices.controls), found.duals.curves.values.copy()
        values[:, :, columns] = anew.curves.values[:, :, columns]
        return replace(found, duals=replace(found.duals, curves=replace(found.duals.curves, values=values)))

    def checked(self, certificate: Certificate, reduced: Solution, replay: Sample) -> Certificate:
        """With the distance from whole numbers, or 1 if they break a bound, `min_up` or `max_switches`."""
        columns = len(self.original.states) + np.array(self.choices.controls)
        values = replay.solution.curves.values[:, :, columns]
        miss = np.abs(values - values.round()).max() if self.choices.allowed(self.calendar[None])[0] else 1
        whole = Residual(Condition.WHOLE_NUMBERS.value, float(miss), _EXACT)
        return replace(certificate, residuals=(*certificate.residuals, whole))


class _Steps(NamedTuple):
    """A step function, and the expression of it that takes the place of a control or a delayed value."""

    symbol: ca.SX
    series: Series
    old: ca.SX
    new: ca.SX


def _steps(model: Model, control: Declared, starts: Array, levels: Array) -> Iterator[_Steps]:
    spec = model.graph.spec
    lags = zip(spec.delays, model.lags.tolist(), strict=True)
    for old, lag in [(control.symbol, 0), *((d.symbol, lag) for d, lag in lags if d.source == control.name)]:
        symbol, times = ca.SX.sym(control.name), np.r_[-1, starts + lag, np.inf]
        series = Series(control.name, times, np.r_[levels[0], levels, levels[-1]], "step")
        history = ca.substitute(control.history, spec.t, spec.t - lag)
        yield _Steps(symbol, series, old, ca.if_else(spec.t < lag, history, symbol) if lag else symbol)


def _relaxed(graph: Graph) -> Graph:
    return Graph(replace(graph.spec, controls=tuple(map(_real, graph.spec.controls))))


def _real(control: Declared) -> Declared:
    return replace(control, integer=False, min_up=None, max_switches=None)
