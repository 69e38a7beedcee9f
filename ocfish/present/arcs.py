"""A control's arcs in words that are true of any model, and the values of held controls by period."""

from __future__ import annotations

import math

import numpy as np

from ocfish.arrays import Array
from ocfish.limits import MAX_STEPS
from ocfish.present.calendar import calendar_in_words
from ocfish.present.document import Section
from ocfish.present.text import amount, date, listing, moment, number, with_unit
from ocfish.results.records import Arc, Quantity
from ocfish.results.solution import Solution
from ocfish.roles import Role

_FIRST = 5
"""The arcs that are listed from the start of a long policy."""
_LAST = 2
"""The arcs or values that are listed from its end."""
_SAMPLES = 201
_BOUND_SAMPLES = 19
"""Inner times at which a moving bound must have a price, since constraints may take turns on one arc."""
_PERIODS = 10
"""The first values of a held control that are listed. A report has them all."""
_MOST_TABLE_ROWS = 100_000
_MOST_TABLE_COLUMNS = 8
"""Beyond these, the periods get no table."""
_NOISE = 1e-6
"""A value below this share of the largest is what a barrier leaves of 0."""
_ON_BOUNDS = ({"lower"}, {"upper"}, {"lower", "upper"})
_MANNER = {"interior": "", "singular": "singular, ", "boundary": "held by a constraint, "}


def policy(solution: Solution, column: int) -> list[str]:
    """One sentence about a control, with a line for each arc. The middle of a long one is left out."""
    control = solution.problem.controls[column]
    arcs = solution.structure[column] if solution.structure else ()
    if control.whole and (control.lower, control.upper) == (0, 1) and len(arcs) > 1:
        return calendar_in_words(solution, column)
    if listed := _by_period(solution, column, arcs):
        return listed
    if not arcs:
        return [f"{_course(_sample(solution, 0, solution.final_time)[control.name], control.unit)}."]
    skipped = len(arcs) - _FIRST - _LAST
    lines = []
    for i, arc in enumerate(arcs):
        if skipped < 2 or not _FIRST <= i < _FIRST + skipped:
            lines.append(f"{_rule(solution, control, arc)}{_extent(solution, arc, i, len(arcs))}")
        elif i == _FIRST:
            lines.append(f"{skipped:,} more arcs until {moment(solution.problem, arcs[-_LAST].start)}")
    ends = [","] * (len(lines) - 1) + ["."]
    return [f"{'then ' if i else ''}{line}{ends[i]}" for i, line in enumerate(lines)]


def vector_policy(solution: Solution, name: str, columns: list[int]) -> list[str]:
    """A long vector of controls in two lines: its range, and the entries that never leave a bound."""
    values, controls = solution[name], solution.problem.controls
    low, high = (0.0 if abs(v) < _NOISE * np.abs(values).max() else v for v in (values.min(), values.max()))
    lines = [f"between {number(low, 4)} and {amount(high, controls[columns[0]].unit, 4)}."]
    for side in ("lower", "upper") if solution.structure else ():
        kinds = [{arc.kind for arc in solution.structure[j]} for j in columns]
        if resting := [controls[j].name for j, own in zip(columns, kinds, strict=True) if own == {side}]:
            lines.append(f"At the {side} bound throughout: {listing(resting, 4)}.")
    return lines


def schedule(solution: Solution, hold: float, title: str) -> Section:
    """The value in each period of the controls that are held for this long."""
    about = solution.problem
    controls = [q for q, own in zip(about.controls, about.holds, strict=True) if own == hold]
    if not 0 < solution.final_time / hold <= _MOST_TABLE_ROWS or len(controls) > _MOST_TABLE_COLUMNS:
        return Section(title)
    starts, ends, held = _periods(solution, hold)
    for q in controls:
        held[q.name][np.abs(held[q.name]) < _NOISE * np.abs(solution[q.name]).max()] = 0
    columns = zip(starts, ends, *(held[q.name] for q in controls), strict=True)
    header = ["From", "Until", *(with_unit(q.name, q.unit) for q in controls)]
    rows = [[date(about, start), date(about, end), *map(number, row)] for start, end, *row in columns]
    return Section(title, rows, header, ">" * len(header))


def _periods(solution: Solution, hold: float) -> tuple[Array, Array, dict[str, Array]]:
    """The starts and ends of the periods of this length, and the solution within each."""
    starts = hold * np.arange(math.ceil(solution.final_time / hold - 1e-9))
    ends = np.minimum(starts + hold, solution.final_time)
    return starts, ends, solution.at(starts if solution.problem.discrete else (starts + ends) / 2)


def _by_period(solution: Solution, column: int, arcs: tuple[Arc, ...]) -> list[str]:
    """The values of a held control that is not on its bounds throughout, with equal neighbours as one."""
    about, end = solution.problem, solution.final_time
    control, hold = about.controls[column], about.holds[column]
    if not 1 < end / (hold or math.inf) <= MAX_STEPS or {arc.kind for arc in arcs} in _ON_BOUNDS:
        return []
    starts, _, held = _periods(solution, hold)
    values = held[control.name]
    values[np.abs(values) < _NOISE * np.abs(values).max()] = 0
    shown = [amount(float(f"{value:.4g}"), control.unit) for value in values]
    changes = [i for i in range(len(shown)) if i == 0 or shown[i] != shown[i - 1]]
    lines = [f"{shown[i]} from {moment(about, starts[i])}" for i in changes]
    if len(lines) > _PERIODS + _LAST + 1:
        lines[_PERIODS:-_LAST] = [f"{len(lines) - _PERIODS - _LAST:,} more values"]
    return [f"{line}," for line in lines[:-1]] + [f"{lines[-1]}."]


def _moving_bound(solution: Solution, control: Quantity, arc: Arc) -> str:
    """The words for a boundary arc, if what binds all along it is a bound that depends on states or time."""
    about, duals = solution.problem, solution.duals
    rows = {(q.role, q.owner): j for j, q in enumerate(about.paths, len(about.states) + len(about.controls))}
    if arc.kind != "boundary" or duals is None:
        return ""
    times = np.linspace(arc.start, min(arc.end, solution.final_time), _BOUND_SAMPLES + 2)[1:-1]
    densities = np.abs(duals.curves(times)).min(axis=0)
    for side in (Role.LOWER, Role.UPPER):
        if (j := rows.get((side, control.name))) is not None:
            worth = densities[j] * np.abs(solution[control.name]).max() * solution.final_time
            if worth > solution.tol * abs(solution.objective):
                return f"at its {side}, "
    return ""


def _extent(solution: Solution, arc: Arc, index: int, count: int) -> str:
    comma = "" if arc.kind in ("lower", "upper") else ","
    if index < count - 1:
        return f"{comma} until {moment(solution.problem, arc.end)}"
    if solution.problem.longest == math.inf:
        return f"{comma} for ever" if solution.settled else f"{comma} as far as computed"
    return f"{comma} to the end" if index else f"{comma} throughout"


def _rule(solution: Solution, control: Quantity, arc: Arc) -> str:
    if arc.kind in ("lower", "upper"):
        return f"at its {arc.kind} bound of {amount(getattr(control, arc.kind), control.unit)}"
    values = _sample(solution, arc.start, arc.end)
    words = (_moving_bound(solution, control, arc) or _MANNER[arc.kind]) + _course(
        values[control.name], control.unit
    )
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
