"""A model as tables: its objective, equations, variables, constraints and parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from ocfish.names import stem
from ocfish.present.document import Section
from ocfish.present.formulas import Formulas
from ocfish.present.text import number
from ocfish.results.records import Description, Quantity
from ocfish.roles import Role

_DIGITS = 10
_MOST_LIMITS = 30


def statement(
    about: Description,
    initial: Mapping[str, float],
    series: Iterable[str] = (),
    periods: Mapping[str, float] | None = None,
) -> list[Section]:
    """A description holds neither the names of `series` nor the `periods` of integral constraints."""
    variables = (*about.states, *about.controls, *about.shocks)
    formulas = Formulas([*(q.name for q in variables), *dict(about.parameters), *series])
    states = [[q.name, _initial(initial[q.name]), limits(q), q.unit] for q in about.states]
    controls = [
        [q.name, limits(q), q.unit, f"periods of {number(hold)}" if hold else ""]
        for q, hold in zip(about.controls, about.holds, strict=True)
        if q.name not in about.decisions
    ]
    decisions = [[q.name, limits(q), q.unit] for q in about.controls if q.name in about.decisions]
    outputs = [[f"{formulas.name(q.name)} = {formulas.tidy(q.formula)}", q.unit] for q in about.outputs]
    parameters = [[name, number(value, _DIGITS)] for name, value in about.parameters]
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


def _initial(value: float) -> str:
    return "to be chosen" if math.isnan(value) else number(value, _DIGITS)


def _distribution(shock: Quantity) -> str:
    ends = f"{number(shock.lower, _DIGITS)} to {number(shock.upper, _DIGITS)}"
    return "standard normal" if shock.upper == math.inf else f"uniform from {ends}"


def limits(q: Quantity) -> str:
    lower, upper = number(q.lower, _DIGITS), number(q.upper, _DIGITS)
    if q.lower == q.upper:
        return f"exactly {lower}"
    if q.lower == -math.inf:
        return "none" if q.upper == math.inf else f"at most {upper}"
    return f"at least {lower}" if q.upper == math.inf else f"{lower} to {upper}"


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
        rows.append(["discounted by", f"exp({number(-about.discount, _DIGITS)}*t)"])
    return rows


def _equation(about: Description, state: Quantity, formulas: Formulas) -> str:
    name = formulas.name(state.name)
    if state.formula and (noise := dict(about.diffusion).get(state.name)):
        return f"d{name} = ({formulas.tidy(state.formula)}) dt + ({formulas.tidy(noise)}) dW"
    left = f"{name}(t + 1)" if about.discrete else f"d{name}/dt"
    return f"{left} = {formulas.tidy(state.formula)}" if state.formula else f"{left} is not given"


def _constraints(about: Description, formulas: Formulas, periods: Mapping[str, float]) -> list[list[str]]:
    total, rows = "sum" if about.discrete else "integral", []
    for (name, formula), group in groupby(about.integrals, lambda q: (stem(q.name), q.formula)):
        found = list(group)
        name = name if len(found) > 1 else found[0].name
        when = f", in each of {len(found):,} periods" if len(found) > 1 else ""
        if name in periods:
            when = f"{when or ', in each period'} of {number(periods[name])}"
        rows.append([name, f"{total} of {formulas.tidy(formula)}", _by_period(found, when)])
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
    rest = [f"and {len(each) - _MOST_LIMITS:,} more"] * (len(each) > _MOST_LIMITS)
    lines = [f"[{i}] {limit}" for i, limit in enumerate(each[:_MOST_LIMITS])]
    return "\n".join([f"{when.removeprefix(', ')}:", *lines, *rest])
