"""A problem as it has been declared so far. Nothing is compiled, so an incomplete one displays too."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from ocfish.errors import ModelError
from ocfish.model.expressions import Number, formula
from ocfish.model.spec import UNBOUNDED, Range, Spec
from ocfish.present.document import Document, Section
from ocfish.present.formulas import Formulas
from ocfish.present.statement import statement
from ocfish.present.text import listing, number
from ocfish.results.records import Description, Quantity

Values = Mapping[str, float]


def draft(name: str, spec: Spec, values: Values, span: tuple[float, float], discount: float) -> Document:
    about = _description(name, spec, values, span, discount)
    initial = {s.name: _value(s.initial, values) for s in spec.states}
    periods = {r.name: _value(r.per, values) for r in spec.requirements if r.per is not None}
    series = [
        [
            s.name,
            s.kind,
            f"{len(s.times):,}",
            _extent(*s.times[[0, -1]]),
            _extent(min(s.values), max(s.values)),
        ]
        for _, s in spec.series
    ]
    formulas, late = Formulas(values), {d.source for d in spec.delays}
    past = [
        [v.name, formulas.tidy(formula(v.history))] for v in (*spec.states, *spec.controls) if v.name in late
    ]
    sections = [
        *statement(about, initial, [s.name for _, s in spec.series], periods),
        Section("Series", series, ["Name", "Kind", "Points", "Times", "Values"], "<<><<"),
        Section("Before time 0", past, ["Name", "Value"], "<="),
    ]
    return Document(f"{name}: {_setting(about)}", "plain", sections, _missing(spec))


def _description(
    name: str, spec: Spec, values: Values, span: tuple[float, float], rate: float
) -> Description:
    def quantity(name: str, unit: str, bounds: Range, text: str = "") -> Quantity:
        return Quantity(name, unit, _value(bounds.lower, values), _value(bounds.upper, values), text)

    def constraints(kind: str) -> tuple[Quantity, ...]:
        return tuple(
            replace(
                quantity(f"{r.name}[{i}]" if len(r.ranges) > 1 else r.name, "", bounds, formula(r.expr)),
                role=r.role,
                owner=r.owner,
                window=r.window.at(values) if r.window else None,
            )
            for r in spec.constraints(kind)
            for i, bounds in enumerate(r.ranges)
        )

    goal, rates = spec.objective, {state: formula(expr) for state, expr in spec.dynamics.items()}
    return Description(
        name=name,
        discrete=spec.discrete,
        sense=goal.sense if goal else 1,
        discount=rate,
        shortest=span[0],
        longest=span[1],
        parameters=tuple(values.items()),
        states=tuple(quantity(s.name, s.unit, s.bounds, rates.get(s.name, "")) for s in spec.states),
        controls=tuple(quantity(c.name, c.unit, c.bounds) for c in spec.controls),
        outputs=tuple(Quantity(o.name, o.unit, formula=formula(o.expr)) for o in spec.outputs),
        integrals=constraints("integral"),
        terminals=constraints("terminal"),
        paths=constraints("path"),
        holds=tuple(_value(c.hold, values) for c in spec.controls),
        decisions=tuple(c.name for c in spec.controls if c.decision),
        origin=spec.origin,
        shocks=tuple(quantity(s.name, "", s.uniform or UNBOUNDED) for s in spec.shocks),
        diffusion=tuple((state, formula(expr)) for state, expr in spec.diffusion.items()),
        running=formula(goal.running) if goal else "0",
        terminal=formula(goal.terminal) if goal else "0",
    )


def _value(given: Number | None, values: Values) -> float:
    try:
        return 0.0 if given is None else float(given.at(values))
    except (ModelError, KeyError):  # a fault, or a decision yet to be chosen: the display must still work
        return math.nan


def _extent(low: float, high: float) -> str:
    return f"{number(low)} to {number(high)}"


def _setting(about: Description) -> str:
    if about.longest == math.inf:
        length = "infinite horizon"
    elif about.discrete:
        length = f"{about.longest:,.0f} step{'s' * (about.longest != 1)}"
    elif about.shortest < about.longest:
        length = f"horizon free from {_extent(about.shortest, about.longest)}"
    else:
        length = f"horizon {number(about.longest)}"
    rate = f"discount rate {number(about.discount)}" if about.discount else "not discounted"
    return f"{'discrete' if about.discrete else 'continuous'} time, {length}, {rate}"


def _missing(spec: Spec) -> str:
    still = [s.name for s in spec.states if s.name not in spec.dynamics]
    parts = {
        "a state": not spec.states,
        f"the dynamics of {listing(still, 6)}": bool(still),
        "a control": not spec.controls,
        "an objective": spec.objective is None,
    }
    absent = [part for part, lacking in parts.items() if lacking]
    return f"Not declared yet: {'; '.join(absent)}." if absent else ""
