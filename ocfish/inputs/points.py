"""The points of a series in a table: down two columns, or across the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.inputs.cells import Notation, fitting, is_text, is_total, missing, numeric, shown
from ocfish.inputs.dates import BadDate, Date, decimal_years, is_date, month_named, written_dates
from ocfish.inputs.table import Table, notice
from ocfish.inputs.time_column import (
    QUARTERS,
    compact_dates,
    is_calendar_year,
    is_time_heading,
    keyword,
    series_columns,
)

Place = tuple[int, int]
"""A row as a spreadsheet counts it, and a column from 0."""

_HALF_YEAR = 6
"""Months. Rows that are further apart, and one to a year, are a yearly series."""
_LEAST_YEARS = 3
"""So many consecutive years in a row are a header, and not values."""


@dataclass(frozen=True)
class Points:
    table: Table
    name: str
    times: Array
    """Rows of two numbers whose sum is the time. For a date, the year and the share of it."""
    dated: bool
    written: list[str]
    """The times as the file gives them."""
    time_places: list[Place]
    cells: list[str]
    """The values, not yet read."""
    places: list[Place]
    notation: Notation

    def time_fault(self, i: int, reason: str) -> ModelError:
        return self.table.fault(*self.time_places[i], reason)


def find_points(
    table: Table, column: str | None, time: Sequence[str], origin: float, decimal: str | None
) -> Points:
    """`time` has no heading, one, or those of the year, the month and perhaps the day."""
    table = _without_notes(table)
    if not time and (years := _years_across(table)):
        return _along_row(table, years, column, decimal)
    months = [j for j, heading in enumerate(table.header) if month_named(heading)]
    if column is None and len(time) < 2 and [month_named(table.header[j]) for j in months] == [*range(1, 13)]:
        (year, *_), _ = series_columns(table, table.header[months[0]], time, origin)
        return _by_month(table, year, months, decimal)
    when, what = series_columns(table, column, time, origin)
    if len(when) > 1 and len(time) < 2 and _is_yearly(table, when):
        when = when[:1]
    written = ["-".join(parts) for parts in zip(*(table.columns[j] for j in when), strict=True)]
    time_places, places = ([(row, j) for row in table.rows] for j in (when[0], what))
    try:
        dates = _joined(table, when) if len(when) > 1 else _dates(table, when[0], origin)
        times = decimal_years(dates, written) if dates else None
    except BadDate as error:
        raise table.fault(*time_places[error.index], error) from None
    cells, plain = table.columns[what], [] if dates else table.columns[when[0]]
    notation = Notation.of(plain + cells, table.usual_mark, decimal)
    if times is None:
        times = np.column_stack([notation.read_all(plain), np.zeros(len(plain))])
        for i in np.flatnonzero(np.isnan(times[:, 0]))[:1].tolist():
            raise table.fault(table.rows[i], when[0], _no_time(plain[i], notation))
    return Points(
        table, table.header[what], times, bool(dates), written, time_places, cells, places, notation
    )


def _no_time(cell: str, notation: Notation) -> str:
    if missing(cell) or numeric(cell):
        return notation.objection(cell).replace(", with no unit or date", ", or a date as in 2020-01-31")
    return f"{shown(cell)} is not a number or a date. Write a time as in 2020, 2020-01 or 2020-01-31."


def _without_notes(table: Table) -> Table:
    """Without a row of units under the header, and without lines of text under the last point."""

    def is_note(i: int) -> bool:
        cells = [column[i] for column in table.columns if not missing(column[i])]
        return not any(numeric(c) or is_date(c) or c[0].isdigit() for c in cells)

    for cells in table.columns:
        if len(cells) > 1 and is_total(cells[-1]) and not is_total(cells[-2]) and not is_note(-1):
            raise ModelError(
                f"{table.path}, row {table.rows[-1]}: {cells[-1]!r} is no point. Delete the row."
            )
    # A time heading under another kind of heading shows that a title was taken for the header.
    pairs = zip(table.header, table.columns, strict=True)
    second_header = any(is_time_heading(c[0]) for heading, c in pairs if not is_time_heading(heading))
    named = any(map(is_time_heading, table.header))
    start, end = int(is_note(0) and not (named and second_header)), len(table.rows)
    while end > start and is_note(end - 1):
        end -= 1
    if start == end:
        raise ModelError(f"{table.path} has no rows of numbers below a header.")
    return replace(table, rows=table.rows[start:end], columns=[cells[start:end] for cells in table.columns])


def _dates(table: Table, j: int, origin: float) -> list[Date]:
    """Empty if the column holds plain numbers."""
    cells = table.columns[j]
    if is_date(next((cell for cell in cells if not missing(cell)), "")):
        return written_dates(cells)
    return compact_dates(table.header[j], cells, origin)


def _whole(table: Table, i: int, j: int, part: str) -> int:
    cell = table.columns[j][i]
    if part == "month" and (month := month_named(cell)):
        return month
    if not (match := re.fullmatch(r"[Qq]?([0-9]{1,4})(?:[.,]0+)?", cell)):
        raise table.fault(table.rows[i], j, f"{shown(cell)} is not a {part}. Write a whole number.")
    return int(match[1])


def _joined(table: Table, columns: tuple[int, ...]) -> list[Date]:
    parts = ("year", "quarter" if keyword(table.header[columns[1]]) in QUARTERS else "month", "day")
    dates = []
    for i in range(len(table.rows)):
        year, month, *day = (_whole(table, i, j, part) for j, part in zip(columns, parts, strict=False))
        dates.append(Date(year, 3 * month - 2 if parts[1] == "quarter" else month, day[0] if day else None))
    return dates


def _is_yearly(table: Table, columns: tuple[int, ...]) -> bool:
    """Whether the months only say when each year's value was taken, as in a table of surveys."""
    if len(set(table.columns[columns[0]])) < len(table.rows):
        return False
    try:
        dates = _joined(table, columns[:2])
    except ModelError:
        return True
    if not all(1 <= date.month <= 12 for date in dates):
        return True
    if any(abs(12 * (b.year - a.year) + b.month - a.month) < _HALF_YEAR for a, b in pairwise(dates)):
        return False
    if any(date.month > 1 for date in dates):
        both = tuple(table.header[j] for j in columns)
        notice(f"{table.path} has one row a year, so {both[1]!r} is not used. To use it, give time={both}.")
    return True


def _by_month(table: Table, year: int, months: list[int], decimal: str | None) -> Points:
    """A row for each year, and a column for each month."""
    dates = [Date(_whole(table, i, year, "year"), m) for i in range(len(table.rows)) for m in range(1, 13)]
    written = [f"{date.year}-{date.month:02}" for date in dates]
    cells = [table.columns[j][i] for i in range(len(table.rows)) for j in months]
    places = [(row, j) for row in table.rows for j in months]
    times, notation = decimal_years(dates, written), Notation.of(cells, table.usual_mark, decimal)
    return Points(table, "months", times, True, written, places, cells, places, notation)


def _years_across(table: Table) -> list[int]:
    """The columns from the first year to the last, if labels and consecutive years head the table."""
    top = [cells[0] for cells in table.columns]
    columns = [j for j, cell in enumerate(top) if numeric(cell)]
    if any(table.header[1:]) or len(columns) < _LEAST_YEARS or len(table.rows) < 2:
        return []
    years = [int(top[j]) if re.fullmatch("[0-9]{4}", top[j]) else 0 for j in columns]
    steps = {b - a for a, b in pairwise(years)}
    return columns[:: steps.pop()] if steps in ({1}, {-1}) and all(map(is_calendar_year, years)) else []


def _along_row(table: Table, years: list[int], name: str | None, decimal: str | None) -> Points:
    """A column for each year, and a row for each series."""
    texts = [cells for cells in table.columns[: min(years)] if is_text(cells[1:])]
    labels = {i: [cells[i] for cells in texts] for i in range(1, len(table.rows))}
    found = [i for i in labels if name is None or fitting(name, labels[i])]
    if not found:
        known = dict.fromkeys(label for each in labels.values() for label in each)
        raise ModelError(f"{table.path} has a column for each year. {unknown_name('row', name, known)}")
    if len(found) > 1:
        raise ModelError(
            f"{table.path} has a column for each year, and rows {table.rows[found[0]]} and "
            f"{table.rows[found[1]]} could both hold the values. Give column= a label that only one row has."
        )
    written, cells = ([table.columns[j][i] for j in years] for i in (0, found[0]))
    time_places, places = ([(table.rows[i], j) for j in years] for i in (0, found[0]))
    times = np.array([(int(year), 0.0) for year in written])
    notation = Notation.of(cells, table.usual_mark, decimal)
    return Points(table, name or "", times, False, written, time_places, cells, places, notation)
