"""Decisions in initial values and terminal expressions, where the methods allow no control.

There a decision is *pinned*: a parameter of its name stands in, and a simulation only has to set that. To be
optimised it is released again, by `reductions.decisions`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import casadi as ca

from ocfish.errors import ModelError
from ocfish.model.expressions import used
from ocfish.model.graph import column
from ocfish.model.spec import Declared, Spec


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


def pinned(spec: Spec) -> Spec:
    """With a parameter in place of each decision in an initial value or a terminal expression."""
    if not (decisions := [c for c in spec.controls if c.decision]):
        return spec
    ends = [r.expr for r in spec.constraints("terminal")] + [s.history for s in spec.states]
    ends += [ca.SX(s.initial.value) for s in spec.states if s.initial]
    inside = used(column([*ends, spec.objective.terminal if spec.objective else ca.SX(0)]))
    decisions = [c for c in decisions if c.symbol.element_hash() in inside]
    twins = {c.name: ca.SX.sym(c.name) for c in decisions}
    pin = swap([c.symbol for c in decisions], list(twins.values()))

    def state(s: Declared) -> Declared:
        if s.initial is None or not twins.keys() & s.initial.names:
            return s
        initial = replace(s.initial, value=pin(s.initial.value))
        return replace(s, initial=initial, history=pin(s.history), chosen_start=True)

    spec = replace(spec, parameters={**spec.parameters, **twins}, states=tuple(map(state, spec.states)))
    return spec.mapped(lambda expr: expr, pin)


def swap(old: list[ca.SX], new: list[ca.SX]) -> Callable[[ca.SX], ca.SX]:
    """The function that puts these expressions in place of these symbols."""
    before, after = column(old), column(new)
    return lambda expr: ca.substitute(ca.SX(expr), before, after) if old else expr
