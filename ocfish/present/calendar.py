"""The calendar of a control that is open (1) or closed (0), in words."""

from __future__ import annotations

import math
from itertools import groupby

import numpy as np

from ocfish.present.text import date, moment
from ocfish.results.solution import Solution

_MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
_MOST_LINES = 12
"""Seasons, or groups of years, that are listed. A report has every period."""
_WHOLE = 1e-6
"""A time this near the start of a month, in months, is that start."""


def calendar_in_words(solution: Solution, column: int) -> list[str]:
    """By the names of months if the periods are months of dated years, and otherwise season by season."""
    about = solution.problem
    first = math.nan if about.origin is None else 12 * about.origin
    if abs(12 * about.holds[column] - 1) < _WHOLE and abs(first - np.round(first)) < _WHOLE:
        lines, rest = _closed_months(solution, column, round(first)), "open (1) otherwise"
    else:
        seasons = [arc for arc in solution.structure[column] if arc.kind == "upper"]
        lines = [f"open (1) from {moment(about, arc.start)} until {date(about, arc.end)}" for arc in seasons]
        rest = "closed otherwise"
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"{len(lines) - _MOST_LINES + 1:,} more such lines"]
    return [*(f"{line}," for line in lines), f"and {rest}."]


def _closed_months(solution: Solution, column: int, first: int) -> list[str]:
    """`first` counts the months from the year 0 to time 0. Successive years that are alike share a line."""
    months = np.arange(math.ceil(12 * solution.final_time - _WHOLE))
    middles = np.minimum((months + 0.5) / 12, solution.final_time)
    closed = first + months[solution.at(middles)[solution.problem.controls[column].name] == 0]
    years = range(first // 12, (first + months[-1]) // 12 + 1)
    lines = []
    for own, alike in groupby(years, lambda year: (closed[closed // 12 == year] % 12).tolist()):
        span = list(alike)
        when = f"of {span[0]}" if len(span) == 1 else f"of each year from {span[0]} to {span[-1]}"
        if own:
            lines.append(f"closed in {_named(own)} {when}")
    return lines


def _named(months: list[int]) -> str:
    """Three or more in a row are given by their ends."""
    parts = []
    for _, numbered in groupby(enumerate(months), lambda pair: pair[1] - pair[0]):
        names = [_MONTHS[month] for _, month in numbered]
        parts += names if len(names) < 3 else [f"{names[0]} to {names[-1]}"]
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
