"""A model as tables: its objective, equations, variables, constraints and parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from ocfish.errors import ModelError
from ocfish.model.expressions import Number, formula
from ocfish.model.spec import UNBOUNDED, Range, Spec
from ocfish.names import stem
from ocfish.present.document import Document, Section
from ocfish.present.text import FULL_DIGITS, counted, discounting, extent, limits, listing, number
from ocfish.results.describe import whole
from ocfish.results.records import Description, Quantity
from ocfish.roles import Role
from ocfish.symbolic.printing import quoted
from ocfish.symbolic.recorded import Formulas

_MOST_LIMITS = 30
Values = Mapping[str, float]


def statement(
    about: Description,
    initial: Sequence[float],
    series: Iterable[str] = (),
    periods: Mapping[str, float] | None = None,
) -> list[Section]:
    """A description holds neither the names of `series` nor the `periods` of integral constraints."""
    variables = (*about.states, *about.controls, *about.shocks)
    formulas = Formulas([*(q.name for q in variables), *dict(about.parameters), *series])
    states = [[q.name, _initial(x), limits(q), q.unit] for q, x in zip(about.states, initial, strict=True)]
    controls = [
        [q.name, _allowed(q), q.unit, f"periods of {number(hold)}" if hold else ""]
        for q, hold in zip(about.controls, about.holds, strict=True)
        if q.name not in about.decisions
    ]
    decisions = [[q.name, _allowed(q), q.unit] for q in about.controls if q.name in about.decisions]
    outputs = [[f"{quoted(q.name)} = {formulas.tidy(q.formula)}", q.unit] for q in about.outputs]
    parameters = [[name, number(value, FULL_DIGITS)] for name, value in about.parameters]
    return [
        Section("Objective", _objective(about, formulas), columns="<="),
        Section("Dynamics", [[_equation(about, q, formulas)] for q in about.states], columns="="),
        Section("States", states, ["Name", "Initial value", "Bounds", "Unit"], "<><<"),
        Section("Controls", controls, ["Name", "Bounds", "Unit", "Constant over"], "<<<<"),
        Section("Decisions", decisions, ["Name", "Bounds", "Unit"], "<<<"),
        Section("Shocks", [[q.name, _distribution(q)] for q in about.shocks], ["Name", "At each step"], "<<"),
        Section("Outputs", outputs, ["Definition", "Unit"], "=<"),
        Section("Constraints", _constraints(about, formulas, periods or {}), ["Name", "On", "Limit"], "<=<"),
        Section("Parameters", parameters, ["Name", "Value"], "<>"),
    ]


def _allowed(control: Quantity) -> str:
    if control.whole is None:
        return limits(control)
    parts = ["whole numbers"] if limits(control) == "none" else [limits(control), "whole numbers"]
    if control.whole.min_up:
        parts.append(f"at 1 for at least {number(control.whole.min_up)} at a time")
    if control.whole.max_switches < math.inf:
        parts.append(f"at most {number(control.whole.max_switches)} switches")
    return ", ".join(parts)


def _initial(value: float) -> str:
    return "to be chosen" if math.isnan(value) else number(value, FULL_DIGITS)


def _distribution(shock: Quantity) -> str:
    ends = extent(shock.lower, shock.upper, FULL_DIGITS)
    return "standard normal" if shock.upper == math.inf else f"uniform from {ends}"


def _objective(about: Description, formulas: Formulas) -> list[list[str]]:
    mean = "expected " if about.shocks or about.diffusion else ""
    parts = [
        [f"the {mean}{'sum' if about.discrete else 'integral'} of", formulas.tidy(about.running)],
        [f"the {mean}final value of", formulas.tidy(about.terminal)],
    ]
    verbs = ("Maximise" if about.sense > 0 else "Minimise", "plus")
    given = [part for part in parts if part[1] != "0"]
    rows = [[f"{verb} {label}", text] for verb, (label, text) in zip(verbs, given, strict=False)]
    if rows and about.discount:
        rows.append(["discounted by", f"exp({number(-about.discount, FULL_DIGITS)}*t)"])
    return rows


def _equation(about: Description, state: Quantity, formulas: Formulas) -> str:
    name = quoted(state.name)
    if state.formula and (noise := dict(about.diffusion).get(state.name)):
        return f"d{name} = ({formulas.tidy(state.formula)}) dt + ({formulas.tidy(noise)}) dW"
    left = f"{name}(t + 1)" if about.discrete else f"d{name}/dt"
    return f"{left} = {formulas.tidy(state.formula)}" if state.formula else f"{left} is not given"


def _constraints(about: Description, formulas: Formulas, periods: Mapping[str, float]) -> list[list[str]]:
    total, rows = "sum" if about.discrete else "integral", []
    for (name, text), group in groupby(about.integrals, lambda q: (stem(q.name), q.formula)):
        found = list(group)
        name = name if len(found) > 1 else found[0].name
        when = f", in each of {len(found):,} periods" if len(found) > 1 else ""
        if name in periods:
            when = f"{when or ', in each period'} of {number(periods[name])}"
        rows.append([name, f"{total} of {formulas.tidy(text)}", _by_period(found, when)])
    rows += [[q.name, formulas.tidy(q.formula), f"{limits(q)}, at the end"] for q in about.terminals]
    paths = [q for q in about.paths if q.role is not Role.BOUNDS]
    return rows + [[q.name, formulas.tidy(q.formula), f"{limits(q)}, {_when(q)}"] for q in paths]


def _when(path: Quantity) -> str:
    if path.window is None:
        return "at all times"
    start, end = path.window
    return f"from t = {number(start)} " + ("on" if math.isinf(end) else f"to {number(end)}")


def _by_period(rows: Sequence[Quantity], when: str) -> str:
    each = [limits(q) for q in rows]
    if len(set(each)) == 1:
        return each[0] + when
    rest = [f"and {len(each) - _MOST_LIMITS:,} more"] if len(each) > _MOST_LIMITS else []
    lines = [f"[{i}] {limit}" for i, limit in enumerate(each[:_MOST_LIMITS])]
    return "\n".join([f"{when.removeprefix(', ')}:", *lines, *rest])


def draft(name: str, spec: Spec, values: Values, span: tuple[float, float], discount: float) -> Document:
    """A problem as it has been declared so far. Nothing is compiled, so an incomplete one displays too."""
    about = _description(name, spec, values, span, discount)
    initial = [_value(s.initial, values) for s in spec.states]
    periods = {r.name: _value(r.per, values) for r in spec.requirements if r.per is not None}
    series = [
        [
            s.name,
            s.kind,
            f"{len(s.times):,}",
            extent(*s.times[[0, -1]]),
            extent(min(s.values), max(s.values)),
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
        controls=tuple(
            replace(quantity(c.name, c.unit, c.bounds), whole=whole(c, values)) for c in spec.controls
        ),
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


def _setting(about: Description) -> str:
    if about.longest == math.inf:
        length = "infinite horizon"
    elif about.discrete:
        length = counted(about.longest, "step")
    elif about.shortest < about.longest:
        length = f"horizon free from {extent(about.shortest, about.longest)}"
    else:
        length = f"horizon {number(about.longest)}"
    return f"{'discrete' if about.discrete else 'continuous'} time, {length}, {discounting(about)}"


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
