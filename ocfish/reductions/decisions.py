"""Free the decisions that stand in initial values and terminal expressions, where the methods allow no
control.

A state that starts from a decision d is written as x = y + x0(d) - x0(pin), so that y starts from a fixed
value. A decision that is needed at the end is carried there by a state of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.model import Graph, Model
from ocfish.model.decisions import pins, swap
from ocfish.model.expressions import Number, used
from ocfish.model.graph import column
from ocfish.model.spec import UNBOUNDED, Declared, Requirement, Spec
from ocfish.reductions.reduction import Reduction, keeping, restricted, with_values
from ocfish.results.solution import Solution
from ocfish.roles import Role


class FreeDecisions(Reduction):
    @classmethod
    def of(cls, model: Model, near: Solution | None) -> FreeDecisions | None:
        """With the decisions of a solution as the pins, the states y are that solution's own."""
        if not any(c.decision for c in model.graph.spec.controls):
            return None
        graph = model.graph.cached(_released if model.horizon < math.inf else _released_for_ever)
        return None if graph is model.graph else cls(model, pinned_at(model, near).changed(graph))

    def forward(self, solution: Solution) -> Solution:
        found, times = super().forward(solution), solution.curves.times
        elapsed = times > 0 if self.model.discrete else times
        for i, state in enumerate(self.model.graph.spec.states):
            if state.role is Role.CARRIED:
                found = with_values(found, [i], solution.at(0.0)[state.owner] * elapsed[:, :, None])
        return _with_prices(found, -_last_step_prices(found, self.model.paths.names))

    def back(self, solution: Solution) -> Solution:
        chosen, states = pinned_at(self.original, solution), slice(len(self.original.states))
        x = solution.curves.values[:, :, states] + (chosen.x0 - self.model.x0[states])
        shifted = with_values(solution, states, x)
        found = _with_prices(restricted(shifted, chosen), _last_step_prices(solution, chosen.paths.names))
        return keeping(found, shifted)


def pinned_at(model: Model, solution: Solution | None) -> Model:
    """With a solution's decisions in its initial values and terminal expressions."""
    if solution is None or not (names := pins(model.graph.spec)):
        return model
    return model.changed(values={name: solution.at(0.0)[name] for name in names})


def _last_step_prices(solution: Solution, paths: Sequence[str]) -> Array:
    """What the copy of each path constraint at the last step adds to its price."""
    rows = zip(solution.problem.terminals, solution.duals.terminals if solution.duals else (), strict=False)
    prices = {q.owner: price for q, price in rows if q.role is Role.LAST_STEP}
    return np.array([prices.get(name, 0.0) for name in paths])


def _with_prices(solution: Solution, added: Array) -> Solution:
    duals = solution.duals
    return solution if duals is None else replace(solution, duals=replace(duals, paths=duals.paths + added))


def _released(graph: Graph) -> Graph:
    """For a finite horizon. It is the same graph if nothing needs rewriting."""
    spec = _release(graph.spec, finite=True)
    return graph if spec is graph.spec else Graph(spec)


def _released_for_ever(graph: Graph) -> Graph:
    spec = _release(graph.spec, finite=False)
    return graph if spec is graph.spec else Graph(spec)


def _release(spec: Spec, finite: bool) -> Spec:
    decisions = [c for c in spec.controls if c.decision]
    chosen = [c for c in decisions if c.name in spec.parameters]
    free = swap([spec.parameters[c.name] for c in chosen], [c.symbol for c in chosen])
    # The solver's state starts from the stand-in value. The user's is that plus a constant shift.
    shifted = {s.name: s for s in spec.states if s.chosen_start}
    shifts = {n: free(s.initial.value) - s.initial.value for n, s in shifted.items() if s.initial}
    moved = [(s.symbol, name) for name, s in shifted.items()]
    for delay in (d for d in spec.delays if d.source in shifted):
        if shifted[delay.source].history_given:
            raise ModelError(
                f"State {delay.source!r} starts from a decision and is delayed, so it cannot have a "
                "history of its own. Leave history= out: it is then the initial value."
            )
        moved.append((delay.symbol, delay.source))
    shift = swap([symbol for symbol, _ in moved], [symbol + shifts[name] for symbol, name in moved])
    bounds = [Requirement.bounds_of(s) for s in shifted.values()]
    new = replace(
        spec,
        states=tuple(replace(s, bounds=UNBOUNDED) if s.chosen_start else s for s in spec.states),
        requirements=(*spec.requirements, *(r for r in bounds if r.ranges[0].given)),
    ).mapped(shift, lambda expr: shift(free(expr)))
    if spec.discrete:
        new = replace(new, dynamics={n: rate - shifts.get(n, 0) for n, rate in new.dynamics.items()})
    last = _last_step(new, decisions) if spec.discrete and finite else []
    if not chosen and not last:
        return spec
    return _carried(replace(new, requirements=(*new.requirements, *last)), decisions)


def _last_step(spec: Spec, decisions: list[Declared]) -> list[Requirement]:
    """A limit that involves a control is not imposed at the last step, but one with a decision must be."""
    once = used(column(c.symbol for c in decisions))
    acting = used(column([*(c.symbol for c in spec.controls), *(d.symbol for d in spec.delays)])) - once
    return [
        Requirement(
            f"{r.name} (last step)", "terminal", r.imposed, r.ranges, role=Role.LAST_STEP, owner=r.name
        )
        for r in spec.requirements
        if r.kind == "path"
        and used(r.expr) & once
        and used(r.imposed) & used(column([spec.t, *(s.symbol for s in spec.states)]))
        and not used(r.expr) & acting
    ]


def _carried(spec: Spec, decisions: list[Declared]) -> Spec:
    """With a state for each decision that is needed at the end: its last value, or else its integral."""
    ends = [r.expr for r in spec.constraints("terminal")]
    ends = column([*ends, spec.objective.terminal if spec.objective else ca.SX(0)])
    old, new, states, rates = [], [], [], {}
    for c in (c for c in decisions if c.symbol.element_hash() in used(ends)):
        old.append(c.symbol)
        if c.name in spec.parameters and ca.jacobian(ends, c.symbol).is_zero():
            new.append(spec.parameters[c.name])  # it cancels, as in a periodic condition
            continue
        name = f"{c.name} (carried)"
        carrier = Declared(name, ca.SX.sym(name), UNBOUNDED, "", ca.SX(0), Number("", 0.0))
        states.append(replace(carrier, role=Role.CARRIED, owner=c.name))
        rates[name] = c.symbol
        new.append(states[-1].symbol if spec.discrete else states[-1].symbol / spec.t)
    spec = replace(spec, states=(*spec.states, *states), dynamics={**spec.dynamics, **rates})
    return spec.mapped(lambda expr: expr, swap(old, new))
