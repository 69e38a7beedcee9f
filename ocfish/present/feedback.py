"""A feedback policy in words and figures."""

from __future__ import annotations

import math

import numpy as np

from ocfish.present.document import Document, Section
from ocfish.present.text import amount, number, small
from ocfish.results.policy import Band, Policy

_SAME = 1e-3
"""A control follows a simple formula if it stays within this share of its size from it."""
_MOST_BANDS = 6
_DIGITS = 3
_SOURCES = ("grid", "quadrature", "range")


def policy_document(policy: Policy) -> Document:
    about, errors = policy.problem, policy.errors
    finite = about.longest < math.inf
    start = ", ".join(
        f"{q.name} = {amount(x, q.unit)}" for q, x in zip(about.states, policy.initial, strict=True)
    )
    parts = ", ".join(f"{name} {small(errors[name])}" for name in _SOURCES if name in errors)
    mean = "expected " if about.shocks or about.diffusion else ""
    rows = [
        ["Value", f"{number(policy.objective, 8)}, the {mean}objective from {start}"],
        ["Relative error", f"{small(policy.error_estimate)} ({parts})"],
        *([["After time 0", small(errors["later"])]] if "later" in errors else []),
        ["Of the controls", f"up to {small(errors['controls'])}"],
    ]
    ranges = [
        [q.name, _between(*solved), _between(*usual), q.unit]
        for q, solved, usual in zip(about.states, policy.range.values(), policy.usual, strict=True)
    ]
    said = in_words(policy) if len(about.states) == 1 else _at_start(policy)
    return Document(
        f"{about.name}: the optimal feedback policy",
        "good",
        [
            Section("Policy at time 0" if finite else "Policy", notes=[f"{said}."]),
            Section("Value", rows),
            Section("States", ranges, ["Name", "Solved for", "Usually", "Unit"], "<<<<"),
        ],
    )


def in_words(policy: Policy) -> str:
    """For one state, such as "no catch below 0.383, then take all above it"."""
    bands, unit = policy.snapshots[0].bands, policy.problem.states[0].unit
    rules = [[_rule(policy, band, j) for j in range(len(policy.problem.controls))] for band in bands]
    if len(rules[0]) == 1 and any(rule.startswith("take all") for (rule,) in rules):
        (control,) = policy.problem.controls
        nothing = f"{control.name} = {amount(0, control.unit)}"
        rules = [["no catch" if rule == nothing else rule] for (rule,) in rules]
    parts = []
    for i, (band, own) in enumerate(zip(bands[:_MOST_BANDS], rules, strict=False)):
        phrase = " and ".join(own).replace(f"above {number(band.start, _DIGITS)}", "above it")
        end = "" if band is bands[-1] else f" {'up to' if i else 'below'} {amount(band.end, unit, _DIGITS)}"
        if band.jump and {"interior", "boundary"} & {*band.kinds, *bands[i - 1].kinds}:
            parts.append(_jump(policy, bands[i - 1], band))
        parts.append(f"{phrase}{end}")
    rest = [f"{len(bands) - _MOST_BANDS} more changes"] * (len(bands) > _MOST_BANDS)
    return ", then ".join([*parts, *rest])


def _jump(policy: Policy, before: Band, after: Band) -> str:
    """Of the control that jumps most."""
    x = after.start + _SAME * np.array([before.start - before.end, after.end - after.start])
    sides = policy.at(0, **{policy.problem.states[0].name: x})
    name = max(sides, key=lambda name: np.ptp(sides[name]) / (np.abs(sides[name]).max() or 1))
    return f"{name} jumps from {number(sides[name][0], 2)} to {number(sides[name][1], 2)}"


def _rule(policy: Policy, band: Band, j: int) -> str:
    state, control = policy.problem.states[0], policy.problem.controls[j]
    x = np.linspace(band.start, band.end, 35)[1:-1]
    u = policy.at(0, **{state.name: x})[control.name]
    near = _SAME * np.abs(u).max()
    if np.ptp(u) <= near:
        return f"{control.name} = {amount(float(np.median(u)), control.unit, _DIGITS)}"
    if np.ptp(x - u) <= _SAME * min(np.ptp(x), max(np.abs(x - u).max(), _SAME * x[0])):
        left = float(np.median(x - u))
        return "take all" if abs(left) <= _SAME * abs(x[0]) else f"take all above {number(left, _DIGITS)}"
    share = float(u @ x / (x @ x))
    if (np.abs(u - share * x) <= _SAME * np.abs(u) + _SAME * near).all():
        return f"{control.name} = {number(share, _DIGITS)} {state.name}"
    if band.kinds[j] != "interior":
        return f"{control.name} on {'a constraint' if band.kinds[j] == 'boundary' else 'its bound'}"
    steps = np.diff(u)
    trend = "rising" if (steps > -near).all() else "falling" if (steps < near).all() else "varying"
    return f"{control.name} {trend} with {state.name}"


def _at_start(policy: Policy) -> str:
    about = policy.problem
    chosen = policy.at(**{q.name: x for q, x in zip(about.states, policy.initial, strict=True)})
    return "At the initial states, " + ", ".join(
        f"{q.name} = {amount(chosen[q.name], q.unit, 4)}" for q in about.controls
    )


def _between(low: float, high: float) -> str:
    return f"{number(low, _DIGITS)} to {number(high, _DIGITS)}"
