"""Delayed states and controls, and outputs of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca

from ocfish.errors import ModelError
from ocfish.model.expressions import Expression, Number, formula, used
from ocfish.model.graph import column
from ocfish.model.spec import Delay, Output, duration

if TYPE_CHECKING:
    from ocfish.model.declarations import Declarations


def delayed(builder: Declarations, symbol: ca.SX, lag: Expression) -> ca.SX:
    """A scalar state, control or output at `t - lag`."""
    key = symbol.element_hash() if isinstance(symbol, ca.SX) and symbol.is_scalar(True) else 0
    kind, name = builder._symbols.get(key, ("", ""))
    outputs = [o for o in builder._spec.outputs if o.expr.element_hash() == key]
    if output := next((o for o in outputs if o.history is not None), None):
        return _output(builder, output, _lag(builder, output.name, lag))
    if kind in ("state", "control"):
        return _variable(builder, name, _lag(builder, name, lag))
    if outputs:
        return _output(builder, outputs[0], _lag(builder, outputs[0].name, lag))
    shown = formula(symbol) if isinstance(symbol, ca.SX) else symbol
    raise ModelError(
        f"delayed() takes a state or control of this problem, or an output, not {shown}. To delay an "
        "expression, declare it with output() first."
    )


def _lag(builder: Declarations, name: str, lag: Expression) -> Number:
    number = builder._number(lag, f"The lag of {name!r}")
    duration(number, builder._values, builder._spec.discrete, zero=True)
    return number


def _variable(builder: Declarations, name: str, lag: Number) -> ca.SX:
    late = ca.SX.sym(f"{name}(t-{lag.value})" if lag.names else f"{name}(t-{lag.value:g})")
    builder._symbols[late.element_hash()] = ("delayed value", late.name())
    builder._change(delays=(*builder._spec.delays, Delay(late, name, lag)))
    return late


def _output(builder: Declarations, output: Output, lag: Number) -> ca.SX:
    """The output of the delayed values. It shares those that have been declared already."""
    spec, inside = builder._spec, used(output.expr)
    for symbol, data in spec.series:
        if symbol.element_hash() in inside:
            raise ModelError(
                f"Output {output.name!r} cannot be delayed, since the series {data.name!r} in it has no "
                "values before time 0. Delay an output without it, and declare the earlier values as "
                "a series."
            )

    for shock in spec.shocks:
        if shock.symbol.element_hash() in inside:
            raise ModelError(
                f"Output {output.name!r} cannot be delayed, since it holds the shock {shock.name!r}. Declare "
                "a state whose dynamics are this output: that is its value one step earlier."
            )

    def late(name: str, total: Number) -> ca.SX:
        same = (d for d in builder._spec.delays if d.source == name)
        known = next((d for d in same if ca.is_equal(ca.SX(d.lag.value), ca.SX(total.value), 1)), None)
        return known.symbol if known else _variable(builder, name, total)

    pairs = [(spec.t, spec.t - lag.value)]
    for variable in (*spec.states, *spec.controls):
        if variable.symbol.element_hash() in inside and not variable.decision:
            pairs.append((variable.symbol, late(variable.name, lag)))
    for delay in spec.delays:
        if delay.symbol.element_hash() in inside:
            total = _lag(builder, delay.source, delay.lag.value + lag.value)
            pairs.append((delay.symbol, late(delay.source, total)))
    old, new = (column(side) for side in zip(*pairs, strict=True))
    value = ca.substitute(output.expr, old, new)
    if output.history is None:
        return value
    return ca.if_else(spec.t < lag.value, ca.substitute(output.history, old, new), value)
