"""A feedback policy in words and figures."""

from __future__ import annotations

import math

import numpy as np

from ocfish.arrays import Array
from ocfish.present.document import Document, Section
from ocfish.present.text import amount, extent, number, small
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
        [q.name, extent(*solved, _DIGITS), extent(*usual, _DIGITS), q.unit]
        for q, solved, usual in zip(about.states, policy.range.values(), policy.usual, strict=True)
    ]
    said = _in_words(policy) if len(about.states) == 1 else _at_start(policy)
    return Document(
        f"{about.name}: the optimal feedback policy",
        "good",
        [
            Section("Policy at time 0" if finite else "Policy", notes=[f"{said}."]),
            Section("Value", rows),
            Section("States", ranges, ["Name", "Solved for", "Usually", "Unit"], "<<<<"),
        ],
    )


def _in_words(policy: Policy) -> str:
    """For one state, such as "no catch below 0.383, then take all above it"."""
    about, bands = policy.problem, policy.snapshots[0].bands
    # Only a lone control that somewhere takes all the stock, or all above some level, is known to be a catch.
    is_catch = len(about.controls) == 1 and any(_escapement(*_along(policy, b, 0)) is not None for b in bands)
    parts = []
    for i, band in enumerate(bands[:_MOST_BANDS]):
        if band.jump and {"interior", "boundary"} & {*band.kinds, *bands[i - 1].kinds}:
            parts.append(_jump(policy, bands[i - 1], band))
        phrase = " and ".join(_rule(policy, band, j, is_catch) for j in range(len(about.controls)))
        if band is not bands[-1]:
            phrase += f" {'up to' if i else 'below'} {amount(band.end, about.states[0].unit, _DIGITS)}"
        parts.append(phrase)
    if len(bands) > _MOST_BANDS:
        parts.append(f"{len(bands) - _MOST_BANDS} more changes")
    return ", then ".join(parts)


def _jump(policy: Policy, before: Band, after: Band) -> str:
    """Of the control that jumps most."""
    x = after.start + _SAME * np.array([before.start - before.end, after.end - after.start])
    sides = policy.at(0, **{policy.problem.states[0].name: x})
    name = max(sides, key=lambda name: np.ptp(sides[name]) / (np.abs(sides[name]).max() or 1))
    return f"{name} jumps from {number(sides[name][0], 2)} to {number(sides[name][1], 2)}"


def _along(policy: Policy, band: Band, j: int) -> tuple[Array, Array]:
    """Stocks x inside the band, and control j at each."""
    x = np.linspace(band.start, band.end, 35)[1:-1]
    return x, policy.at(0, **{policy.problem.states[0].name: x})[policy.problem.controls[j].name]


def _escapement(x: Array, u: Array) -> float | None:
    """The stock x - u that a varying control u leaves, if that is constant."""
    varies = np.ptp(u) > _SAME * np.abs(u).max()
    if varies and np.ptp(x - u) <= _SAME * min(np.ptp(x), max(np.abs(x - u).max(), _SAME * x[0])):
        return float(np.median(x - u))
    return None


def _rule(policy: Policy, band: Band, j: int, is_catch: bool) -> str:
    state, control = policy.problem.states[0], policy.problem.controls[j]
    x, u = _along(policy, band, j)
    near = _SAME * np.abs(u).max()
    if np.ptp(u) <= near:
        level = float(np.median(u))
        return (
            "no catch"
            if is_catch and not level
            else f"{control.name} = {amount(level, control.unit, _DIGITS)}"
        )
    if (left := _escapement(x, u)) is not None:
        if abs(left) <= _SAME * abs(x[0]):
            return "take all"
        shown = number(left, _DIGITS)
        return f"take all above {'it' if shown == number(band.start, _DIGITS) else shown}"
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
