"""Missing values in a series: leave out those that the user names, and refuse others that would be used."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.inputs.cells import missing, readings, shown
from ocfish.inputs.codes import suspects
from ocfish.inputs.points import Points
from ocfish.inputs.table import notice

Missing: TypeAlias = float | str | Iterable[float | str] | None

_SINGLE_PRECISION = 1e-7
"""A code that has passed through a binary file is off by so much."""
_ROUNDING = 1e-12
"""A time so close to the horizon, relative to it, is at the horizon."""
_LISTED = 5
"""Rows that a notice names."""


def codes_of(given: Missing) -> list[float | str] | None:
    """The option `missing` as a list, in which NaN is "NA". None if it was not given."""
    if given is None:
        return None
    codes: list[Any] = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if any(isinstance(code, bool) or not isinstance(code, str | Real) for code in codes):
        raise ModelError(f"missing takes a code such as -99.99 or 'NA', or a list of codes, not {given!r}.")
    return [
        code.strip() if isinstance(code, str) else "NA" if code != code else float(code) for code in codes
    ]


def usable(
    points: Points, times: Array, codes: list[float | str] | None, end: float, kind: str
) -> tuple[Array, Array]:
    """The indices and values of the points to keep, for a series that is used from time 0 to `end`.

    The series is cut at the nearest gaps outside that span, so that a longer horizon cannot bridge them.
    """
    values = points.notation.read_all(points.cells)
    named = _named(points.cells, values, codes or [])
    kept = np.flatnonzero(~named)
    if len(kept) < 2:
        raise ModelError(f"{points.table.path} has fewer than two values that are not missing.")
    values, times = values[kept], times[kept]
    far, doubtful = suspects(values) if codes != [] else np.zeros((2, len(kept)), bool)
    gaps = np.flatnonzero(far | ~np.isfinite(values))
    first, last = _needed(times, end, kind)
    for i in gaps[(first <= gaps) & (gaps <= last)][:1].tolist():
        cell = points.cells[kept[i]]
        reason = _reason(points, cell, values[i], bool(far[i]))
        if end == math.inf and times[i] > 0 and (far[i] or missing(cell)):
            reason += " If the problem ends before then, give horizon=."
        row, column = points.places[kept[i]]
        raise points.table.fault(row, column, reason)
    run = slice(gaps[gaps < first].max(initial=-1) + 1, gaps[gaps > last].min(initial=len(kept)))
    for i in kept[first : last + 1][doubtful[first : last + 1]][:1].tolist():
        notice(
            f"{points.table.place(*points.places[i])}: {points.cells[i]} was read as a value. If it marks a "
            f"missing one, give missing={points.notation.read(points.cells[i]):g}; if not, missing=[]."
        )
    if named.any():
        _report(points, np.flatnonzero(named).tolist())
    return kept[run], values[run]


def _named(cells: list[str], values: Array, codes: list[float | str]) -> Array:
    named = np.zeros(len(cells), bool)
    for code in codes:
        if isinstance(code, str):
            named |= [missing(cell) if missing(code) else cell.lower() == code.lower() for cell in cells]
        numbers = set(readings(code).values()) if isinstance(code, str) else {code}
        if len(numbers) == 1:
            number = numbers.pop()
            exact = number.is_integer() and abs(number) < 2**53  # its neighbours are other whole numbers
            named |= np.isclose(values, number, rtol=0 if exact else _SINGLE_PRECISION, atol=0)
    return named


def _needed(times: Array, end: float, kind: str) -> tuple[int, int]:
    """The first and the last of the two or more points that set the values from time 0 to `end`."""
    first = int(np.searchsorted(times, 0, side="right")) - 1
    if kind == "step":
        last = int(np.searchsorted(times, end * (1 + _ROUNDING), side="right")) - 1
    else:
        last = int(np.searchsorted(times, end * (1 - _ROUNDING)))
    first = min(max(first, 0), len(times) - 2)
    return first, min(max(last, first + 1), len(times) - 1)


def _reason(points: Points, cell: str, value: float, far: bool) -> str:
    if far:
        return (
            f"{cell} looks like a code for a missing value, far outside the others. Give "
            f"missing={value:.10g} to leave such rows out, or missing=[] if it is a real value."
        )
    if math.isinf(value):
        return "only the last time may be infinite."
    if missing(cell):
        what = f"{shown(cell)} marks a missing value" if cell else "the cell is empty"
        return f"{what}. Fill in a number, or give missing='NA' to leave such rows out."
    return points.notation.objection(cell)


def _report(points: Points, left_out: list[int]) -> None:
    rows = list(dict.fromkeys(points.places[i][0] for i in left_out))
    listed = ", ".join(map(str, rows[:_LISTED])) + ", ..." * (len(rows) > _LISTED)
    count = f"{len(left_out):,} missing values were" if len(left_out) > 1 else "1 missing value was"
    notice(f"{points.table.path}: {count} left out, in row{'s' * (len(rows) > 1)} {listed}.")
