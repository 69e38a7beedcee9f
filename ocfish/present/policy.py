"""A control's arcs in words that are true of any model."""

from __future__ import annotations

import math

import numpy as np

from ocfish.arrays import Array
from ocfish.present.text import amount, listing, number
from ocfish.results.records import Arc, Quantity
from ocfish.results.solution import Solution

_FIRST, _LAST = 5, 2
_SAMPLES = 201
_MANNER = {"interior": "", "singular": "singular, ", "boundary": "held by a constraint, "}


def policy(solution: Solution, column: int) -> list[str]:
    """One sentence about a control, with a line for each arc. The middle of a long one is left out."""
    control = solution.problem.controls[column]
    arcs = solution.structure[column] if solution.structure else ()
    if not arcs:
        return [f"{_course(_sample(solution, 0, solution.final_time)[control.name], control.unit)}."]
    skipped = len(arcs) - _FIRST - _LAST
    lines = []
    for i, arc in enumerate(arcs):
        if skipped < 2 or not _FIRST <= i < _FIRST + skipped:
            lines.append(f"{_rule(solution, control, arc)}{_extent(solution, arc, i, len(arcs))}")
        elif i == _FIRST:
            lines.append(f"{skipped:,} more arcs until {_moment(solution, arcs[-_LAST].start)}")
    ends = [","] * (len(lines) - 1) + ["."]
    return [f"{'then ' if i else ''}{line}{ends[i]}" for i, line in enumerate(lines)]


def _extent(solution: Solution, arc: Arc, index: int, count: int) -> str:
    comma = "" if arc.kind in ("lower", "upper") else ","
    if index < count - 1:
        return f"{comma} until {_moment(solution, arc.end)}"
    if solution.problem.longest == math.inf:
        return f"{comma} for ever" if solution.settled else f"{comma} as far as computed"
    return f"{comma} to the end" if index else f"{comma} throughout"


def _moment(solution: Solution, t: float) -> str:
    return f"step {t:,.0f}" if solution.problem.discrete else f"t = {number(t, 5)}"


def _rule(solution: Solution, control: Quantity, arc: Arc) -> str:
    if arc.kind in ("lower", "upper"):
        return f"at its {arc.kind} bound of {amount(getattr(control, arc.kind), control.unit)}"
    values = _sample(solution, arc.start, arc.end)
    words = _MANNER[arc.kind] + _course(values[control.name], control.unit)
    if arc.kind == "interior" and solution.problem.longest < math.inf:
        return words
    levels = [(q.name, _level(values[q.name], q.unit)) for q in solution.problem.states]
    steady = [f"{name} {level}" for name, level in levels if level and len(values[name]) > 1]
    return f"{words}, with {listing(steady, 2)}" if steady else words


def _sample(solution: Solution, start: float, end: float) -> dict[str, Array]:
    end = min(end, solution.final_time)
    start = min(start, end)
    if solution.problem.discrete:
        return solution.at(np.arange(start, max(end, start + 1)))
    margin = 1e-7 * (end - start)  # the ends themselves may belong to the neighbouring arcs
    return solution.at(np.linspace(start + margin, end - margin, _SAMPLES))


def _level(values: Array, unit: str) -> str:
    """Where a series rests, to the digits that hold; empty if it does not rest."""
    if not np.isfinite(values).all():
        return ""
    middle = float(np.sort(values)[len(values) // 2])
    gaps = np.abs(values - middle)
    if gaps.max() <= 2e-6 * abs(middle):
        return f"at {amount(middle, unit)}"
    close = (gaps <= 1e-3 * abs(middle)).mean()
    if close < 0.75:
        return ""
    return f"{'near' if close == 1 else 'mostly near'} {amount(middle, unit, 4)}"


def _course(values: Array, unit: str) -> str:
    if not np.isfinite(values).all():
        return "not finite everywhere"
    if level := _level(values, unit):
        return level
    first, last, low, high = values[0], values[-1], values.min(), values.max()
    slack, steps = 1e-3 * (high - low), np.diff(values)

    def short(value: float) -> str:
        return number(0 if abs(value) < 1e-3 * slack else value, 4)

    span = f"from {short(first)} to {short(last)} {unit}".rstrip()
    if steps.clip(max=0).sum() >= -slack:
        return f"rising {span}"
    if steps.clip(min=0).sum() <= slack:
        return f"falling {span}"
    turns = [f"a low of {short(low)}"] if low < min(first, last) - slack else []
    turns += [f"a high of {short(high)}"] if high > max(first, last) + slack else []
    return f"varying {span}" + (f", with {' and '.join(turns)}" if turns else "")
