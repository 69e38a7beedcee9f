"""A known function of time, from a table.

Missing values that the user names are left out. Others are refused if they would be used.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.files import PathLike
from ocfish.inputs.cells import is_text, missing, readings, shown, suspects
from ocfish.inputs.dates import BadDate, decimal_years, is_date, written_dates
from ocfish.inputs.points import Points, find_points
from ocfish.inputs.reader import read_table
from ocfish.inputs.table import notice
from ocfish.inputs.time_column import TIMES
from ocfish.limits import MAX_STEPS
from ocfish.model.expressions import real
from ocfish.model.series import Series, Times

_SAME_DATE = 1e-6
"""Years, or half a minute. An origin so close to a date of the file is that date, rounded."""
Missing: TypeAlias = float | str | Iterable[float | str] | None

_SINGLE_PRECISION = 1e-7
"""A code that has passed through a binary file is off by so much."""
_ROUNDING = 1e-12
"""A time so close to the horizon, relative to it, is at the horizon."""
_LISTED = 5
"""Rows that a notice names."""


def read_series(
    path: PathLike,
    column: str | None = None,
    *,
    time: str | Sequence[str] | None = None,
    origin: float | str | datetime.date = 0,
    horizon: float | None = None,
    kind: str = "linear",
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
    sheet: str | None = None,
) -> tuple[Array, Array]:
    """The times and values for `problem.series(name, times, values)`. Dates become decimal years.

    Parameters
    ----------
    path
        A CSV file, a table aligned with spaces, or an .xlsx workbook.
    column, time
        The headings of the values and of the times, needed only where the file leaves a choice. `time` may
        list those of the year, the month and perhaps the day.
    origin
        The time in the file, such as a calendar year or a date, that is time 0 of the problem.
    horizon
        If given, the series must reach this long after the origin, and later gaps do no harm. Otherwise the
        problem checks the length when it is solved, and the times tell it the file, row and column to name.
    kind
        `"linear"` between the points, or a `"step"` from each time on.
    decimal
        The decimal mark, `"."` or `","`, if the file leaves it in doubt.
    encoding
        Such as `"cp1251"`, if the file is neither Unicode nor Windows-1252.
    missing
        The code for a missing value, such as `-99.99` or `"NA"`, or a list of codes. Those rows are left out
        with a warning. With `[]`, a number that looks like a code is a value.
    sheet
        The name of the sheet, if a workbook has several.
    """
    headings, codes, start = _headings(column, time), _codes_of(missing), _origin(origin)
    length = None if horizon is None else real(horizon, "horizon", finite=False)
    names = [name for name in (column, *headings) if name] or TIMES
    table = read_table(path, names, MAX_STEPS, encoding, sheet)
    points = find_points(table, column, headings, start.sum(), decimal)
    if not 2 <= (count := len(points.cells)) <= MAX_STEPS:
        raise ModelError(f"A series needs from 2 to {MAX_STEPS:,} rows, but {path} has {count:,}.")
    _check_order(points)
    if points.dated and (distances := np.abs((points.times - start).sum(axis=1))).min() < _SAME_DATE:
        start = points.times[distances.argmin()]
    times = (points.times - start).sum(axis=1)
    kept, values = _usable(points, times, codes, math.inf if length is None else length, kind)
    series = Series.of(points.name, times[kept], values, kind)
    _check_span(points, series, kept, start.sum(), length)
    ends = [(points.written[i], *points.time_places[i]) for i in (kept[0], kept[-1])]
    first, last = (f"{when} in {table.path}, row {row}, column {j + 1}" for when, row, j in ends)
    return Times.of(series.times, (first, last), kind), series.values


def _headings(column: object, time: object) -> list[str]:
    parts: list[Any] = list(time) if isinstance(time, list | tuple) else [] if time is None else [time]
    for heading in parts if column is None else [column, *parts]:
        if not isinstance(heading, str):
            raise ModelError(f"A column is chosen by its heading, not by {heading!r}.")
    if len(parts) > 3:
        raise ModelError("time takes one heading, or those of the year, the month and perhaps the day.")
    return parts


def _origin(origin: object) -> Array:
    """Two numbers whose sum it is, as for the times of `Points`."""
    text = origin.isoformat()[:10] if isinstance(origin, datetime.date) else origin
    if not (isinstance(text, str) and is_date(text)):
        return np.array([real(origin, "origin"), 0])
    try:
        return decimal_years(written_dates([text]), [text])[0]
    except BadDate as error:
        raise ModelError(f"origin: {error}") from None


def _check_order(points: Points) -> None:
    written, times = points.written, points.times.sum(axis=1)
    for i in np.flatnonzero(np.isinf(times[:-1]))[:1].tolist():
        raise points.time_fault(i, "only the last time may be infinite.")
    if not (back := np.flatnonzero(np.diff(times) <= 0) + 1).size:
        return
    seen: dict[float, int] = {}
    for i, time in enumerate(times.tolist()):
        if (earlier := seen.setdefault(time, i)) != i:
            rows = points.time_places[earlier][0], points.time_places[i][0]
            reason = f"times must increase, but {written[i]} is repeated from row {rows[0]}."
            raise points.time_fault(i, f"{reason} {_why_repeated(points, rows)}")
    reason = f"times must increase, but {written[back[0]]} follows {written[back[0] - 1]}. Sort the rows."
    raise points.time_fault(back[0], reason)


def _why_repeated(points: Points, rows: tuple[int, int]) -> str:
    table = points.table
    a, b = map(table.rows.index, rows)
    for j, cells in enumerate(table.columns):
        if cells[a] != cells[b] and is_text(cells):
            return (
                f"Column {shown(table.header[j]) if table.header[j] else j + 1} has {shown(cells[a])} there "
                f"and {shown(cells[b])} here, so the table may hold several series. Keep the rows of one."
            )
    return "If the table holds several series, as of several stocks, keep the rows of one."


def _check_span(points: Points, series: Series, kept: Array, start: float, length: float | None) -> None:
    first, last = int(kept[0]), int(kept[-1])
    # Dates may start within the year of the origin. Whether that will do is for the problem to say.
    if series.times[0] > 0 and points.dated and length is None and series.times[0] < 1:
        return
    if series.times[0] > 0:
        raise points.time_fault(
            first,
            f"the series starts at {points.written[first]} and does not cover the horizon, which starts at "
            f"{start:g}. Add earlier rows, or give origin={points.times[first].sum():.11g} if that is time 0 "
            "of the problem.",
        )
    try:
        series.check_covers(length or 0)
    except ModelError:
        raise points.time_fault(
            last,
            f"the series ends at {points.written[last]} and does not cover the horizon, from {start:g} to "
            f"{start + (length or 0):g}. Add later rows, or shorten the horizon.",
        ) from None


def _codes_of(given: Missing) -> list[float | str] | None:
    """The option `missing` as a list, in which NaN is "NA". None if it was not given."""
    if given is None:
        return None
    codes: list[Any] = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if any(isinstance(code, bool) or not isinstance(code, str | Real) for code in codes):
        raise ModelError(f"missing takes a code such as -99.99 or 'NA', or a list of codes, not {given!r}.")
    return [
        code.strip() if isinstance(code, str) else "NA" if code != code else float(code) for code in codes
    ]


def _usable(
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
    listed = ", ".join(map(str, rows[:_LISTED])) + (", ..." if len(rows) > _LISTED else "")
    count = f"{len(left_out):,} missing values were" if len(left_out) > 1 else "1 missing value was"
    notice(f"{points.table.path}: {count} left out, in row{'s' * (len(rows) > 1)} {listed}.")
