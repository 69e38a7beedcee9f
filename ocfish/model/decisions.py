"""Decisions in initial values and terminal expressions, where the methods allow no control.

There a decision is *pinned*: a parameter of its name stands in, and a simulation only has to set that. To be
optimised it is *released* again, by shifting each state that starts from it and by a state that carries it to
the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import casadi as ca

from ocfish.errors import ModelError
from ocfish.model.expressions import Number, used
from ocfish.model.frozen import Model
from ocfish.model.graph import Graph, column
from ocfish.model.spec import UNBOUNDED, Declared, Requirement, Spec
from ocfish.roles import Role


def pins(spec: Spec) -> list[str]:
    """The decisions that have a parameter to stand in for them."""
    return [c.name for c in spec.controls if c.name in spec.parameters]


def usual_pins(spec: Spec, values: Mapping[str, float]) -> dict[str, float]:
    """The middle of each range. Without a range 0, so that a shifted state takes the size of its changes."""
    chosen = [c for c in spec.controls if c.name in spec.parameters]
    usual = {c.name: c.usual(values) for c in chosen}
    ends = {c.name: c.bounds.at(values) for c in chosen}
    zeros = usual | {name: 0.0 for name, (lower, upper) in ends.items() if math.isinf(upper - lower)}
    try:
        for state in (s for s in spec.states if s.chosen_start):
            state.start({**values, **zeros})
    except ModelError:  # an initial value is not defined at 0
        return usual
    return zeros


def with_pins(model: Model, chosen: Mapping[str, float], graph: Graph | None = None) -> Model:
    """The model with these stand-in values, on its own graph or on a rewritten one."""
    span, values = (model.shortest, model.horizon), {**model.values, **chosen}
    return Model.of(model.name, graph or model.graph, values, span, model.discount)


def pinned(spec: Spec) -> Spec:
    """With a parameter in place of each decision in an initial value or a terminal expression."""
    if not (decisions := [c for c in spec.controls if c.decision]):
        return spec
    ends = [r.expr for r in spec.constraints("terminal")] + [s.history for s in spec.states]
    ends += [ca.SX(s.initial.value) for s in spec.states if s.initial]
    inside = used(column([*ends, spec.objective.terminal if spec.objective else ca.SX(0)]))
    decisions = [c for c in decisions if c.symbol.element_hash() in inside]
    twins = {c.name: ca.SX.sym(c.name) for c in decisions}
    pin = _swap([c.symbol for c in decisions], list(twins.values()))

    def state(s: Declared) -> Declared:
        if s.initial is None or not twins.keys() & s.initial.names:
            return s
        initial = replace(s.initial, value=pin(s.initial.value))
        return replace(s, initial=initial, history=pin(s.history), chosen_start=True)

    spec = replace(spec, parameters={**spec.parameters, **twins}, states=tuple(map(state, spec.states)))
    return spec.mapped(lambda expr: expr, pin)


def released(graph: Graph) -> Graph:
    """The graph on which a finite horizon is optimised. It is the same one if nothing needs rewriting."""
    spec = _release(graph.spec, finite=True)
    return graph if spec is graph.spec else Graph(spec)


def released_for_ever(graph: Graph) -> Graph:
    """The same for an infinite horizon."""
    spec = _release(graph.spec, finite=False)
    return graph if spec is graph.spec else Graph(spec)


def _release(spec: Spec, finite: bool) -> Spec:
    if not (decisions := [c for c in spec.controls if c.decision]):
        return spec
    chosen = [c for c in decisions if c.name in spec.parameters]
    free = _swap([spec.parameters[c.name] for c in chosen], [c.symbol for c in chosen])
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
    shift = _swap([symbol for symbol, _ in moved], [symbol + shifts[name] for symbol, name in moved])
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
    return spec.mapped(lambda expr: expr, _swap(old, new))


def _swap(old: list[ca.SX], new: list[ca.SX]) -> Callable[[ca.SX], ca.SX]:
    before, after = column(old), column(new)
    return lambda expr: ca.substitute(ca.SX(expr), before, after) if old else expr
