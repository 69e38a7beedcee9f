"""Which columns hold the times of a series and which its values, and whether times such as 202010 are
dates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice, pairwise

from ocfish.errors import ModelError
from ocfish.inputs.cells import is_label, is_text, missing, readings, shown
from ocfish.inputs.dates import BadDate, Date, compact_date, exists, is_date
from ocfish.inputs.table import Table, has_row_names

TIMES = ("t", "time", "year", "step")
"""Headings that name the time outright. Those below give way to them."""
_YEARS = ("year", "years", "yr", "yy", "yyyy", "tsyear", "jahr", "année", "annee", "año", "ano", "anno", "år")
DATES = ("date", "datetime", "timestamp", "yyyymm", "yyyymmdd", "yearmonth", "yearmon", "datum", "fecha")
_USUAL = ("time", *_YEARS, *DATES, "decimalyear", "decimaldate")
QUARTERS = ("quarter", "qtr")
_MONTHS = ("month", "mon", "mo", "mm", "monat", "mois", "mes")
_DAYS = ("day", "dd", "dy", "tag", "jour", "dia", "día")
CALENDAR = (1000, 2999)
"""The numbers that pass for calendar years."""
_SAMPLE = 20
"""Filled cells that show what a column holds."""
_COMPACT = re.compile(r"([12][0-9]{5}|[12][0-9]{7})(?:[.,]0+)?")
_YEAR_POINT_MONTH = re.compile(r"([12][0-9]{3})[.,](0[1-9]|1[0-2]?)")
_SERIAL = re.compile(r"[0-9]{5}(?:[.,][0-9]*)?")
_NEVER_DATES = "step"
_WAY_OUT = f"If they are plain numbers, head the column {_NEVER_DATES!r}."


def keyword(heading: str) -> str:
    """The letters of a heading, without a unit in brackets."""
    return re.sub(r"[(\[].*|[\s_./#-]", "", heading).lower()


def is_calendar_year(value: float) -> bool:
    return CALENDAR[0] <= value < CALENDAR[1] + 1


def is_time_heading(heading: str) -> bool:
    return keyword(heading) in _USUAL


def series_columns(
    table: Table, column: str | None, time: Sequence[str], origin: float
) -> tuple[tuple[int, ...], int]:
    """The column of the times, or those of the year, month and perhaps day; then that of the values."""
    what, when = None if column is None else table.find(column), tuple(map(table.find, time))
    filled = [j for j, cells in enumerate(table.columns) if any(cells)]
    labels = [j for j in filled if table.header_row and is_label(table.header[j], table.columns[j])]
    if len(filled) > 2 and filled[0] in labels and not table.header[filled[0]]:
        filled.pop(0)  # the row count that R and pandas write
    free = [j for j in filled if j != what]
    if not when and len(free) > (what is None):
        when = (_time(table, free, what, origin),)
    if len(when) == 1:
        when = _with_month(table, when[0], free, spare=what is None)
    if what is None:
        words = labels if table.header_row else [j for j in free if is_text(table.columns[j])]
        what = _values(table, [j for j in free if j not in when and (j not in words or len(filled) == 2)])
    if not when or what is None or what in when:
        raise ModelError(f"{table.path} needs one column of times and another of values, both in numbers.")
    return when, what


def _time(table: Table, free: list[int], what: int | None, origin: float) -> int:
    header, first = table.header, free[0]
    outright = [j for j in free if header[j].lower() in TIMES and header[j] != "T"]  # T is a temperature
    usual = [j for j in free if j not in outright and _is_usual(table, j)]
    if not outright and not usual:
        return _first_times(table, free)
    # With the values unnamed, a first column beside one of times is as likely to hold them.
    settled = what is not None or all(is_text(table.columns[j]) for j in usual if j != first)
    if not outright and settled and _starts_at(table, first, origin):
        return first
    ranks = [[j for j in rank if _holds_times(table.columns[j])] for rank in (outright, usual)]
    if not any(ranks):
        return _first_times(table, [*outright, *usual][:1])
    for rank in ranks:
        # A year beside a date repeats, and the date is then the time.
        distinct = [j for j in rank if _is_distinct(table, _with_month(table, j, free, what is None))]
        if len(distinct) > 1:
            reason = "two columns could be the time. Name one with time=."
            raise table.fault(table.header_row, distinct[1], reason)
        if distinct:
            return distinct[0]
    return (ranks[0] or ranks[1])[0]


def _is_usual(table: Table, j: int) -> bool:
    return is_time_heading(table.header[j]) or all(map(is_date, _sample(table.columns[j]) or [""]))


def _sample(cells: list[str]) -> list[str]:
    return list(islice((cell for cell in cells if not missing(cell)), _SAMPLE))


def _holds_times(cells: list[str]) -> bool:
    return any(readings(cell) or is_date(cell) for cell in _sample(cells))


def _is_distinct(table: Table, columns: tuple[int, ...]) -> bool:
    return len(set(zip(*(table.columns[j] for j in columns), strict=True))) == len(table.rows)


def _rough(cells: list[str]) -> list[float]:
    """The numbers, whatever the decimal mark, or none if some cell is no number."""
    found = [readings(cell) for cell in cells]
    return [min(each.values(), key=abs) for each in found] if all(found) else []


def _starts_at(table: Table, j: int, origin: float) -> bool:
    """Whether a column rises through the origin, as the steps of a model do beside their dates."""
    times = _rough(table.columns[j])
    if len(times) < 2 or any(a >= b for a, b in pairwise(times)):
        return False
    alike = is_calendar_year(origin) == is_calendar_year(times[0])
    return alike and times[0] <= origin <= 2 * times[-1] - times[-2]


def _first_times(table: Table, free: list[int]) -> int:
    """The first column. After one of text, only calendar years can be told from values."""
    if not is_text(table.columns[free[0]]) or _holds_times(table.columns[free[0]]):
        return free[0]
    for j in [j for j in free if not is_text(table.columns[j])][:1]:
        years = _rough(table.columns[j])
        if years and all(is_calendar_year(year) and year.is_integer() for year in years):
            return j
    reason = "is not a number or a date, and no other column is headed as a time. Name one with time=."
    raise table.fault(table.rows[0], free[0], f"{shown(table.columns[free[0]][0])} {reason}")


def _with_month(table: Table, year: int, free: list[int], spare: bool) -> tuple[int, ...]:
    """A column of years with those of the month and day. With `spare`, one must be left for the values."""
    found = [year]
    for headings in (_MONTHS, _DAYS) if keyword(table.header[year]) in _YEARS else ():
        named = [j for j in free if keyword(table.header[j]) in headings]
        if not named and headings is _MONTHS:
            found += [j for j in free if keyword(table.header[j]) in QUARTERS][:1]
        if not named:
            break
        found.append(named[0])
    left = any(j not in found and not is_text(table.columns[j]) for j in free)
    return tuple(found) if left or not spare else (year,)


def _values(table: Table, free: list[int]) -> int | None:
    names = has_row_names(table)
    free = [j for j in free if not (j == 0 and names) and not _is_usual(table, j)] or free
    if len(free) > 1:
        choices = ", ".join(repr(table.header[j]) for j in free[:30])
        advice = "Name one with column=." if table.header_row else "Add a header, and name one with column=."
        reason = f"several columns could hold the values: {choices}. {advice}"
        raise table.fault(table.header_row or table.rows[0], free[1], reason)
    return free[0] if free else None


def compact_dates(heading: str, cells: Sequence[str], origin: float) -> list[Date]:
    """The dates in a column of YYYYMM or YYYYMMDD. Empty if it holds plain numbers.

    The origin tells which: as plain numbers, they could never reach back to an origin that is a year.
    """
    if keyword(heading) == _NEVER_DATES:
        return []
    _refuse_months_as_decimals(cells)
    if keyword(heading) in DATES and is_calendar_year(origin) and all(map(_SERIAL.fullmatch, cells)):
        reason = "may be a spreadsheet's count of days. Format the column as dates, as in 2020-01-31."
        raise BadDate(0, f"{cells[0]} {reason}")
    digits = [match[1] for cell in cells if (match := _COMPACT.fullmatch(cell))]
    if len(digits) < len(cells) or len(set(map(len, digits))) > 1:
        return []
    dates, named = list(map(compact_date, digits)), keyword(heading) in DATES
    valid = all(map(exists, dates))
    if origin < CALENDAR[1] + 1:
        return dates if valid or (exists(dates[0]) and (named or origin >= CALENDAR[0])) else []
    # Within one year, or one month for days, plain numbers count the months or days rightly.
    leap = next((i for i, (a, b) in enumerate(pairwise(digits), 1) if a[:-2] != b[:-2]), None)
    steps = {int(b) - int(a) for a, b in pairwise(digits)}
    even = len(steps) == 1 and (len(digits) > 2 or digits[0][-2:] == digits[-1][-2:])
    if valid and leap and (named or not even):
        first = "-".join(filter(None, (digits[0][:4], digits[0][4:6], digits[0][6:])))
        raise BadDate(
            leap,
            f"{cells[leap - 1]} and {cells[leap]} look like dates, but with origin={origin:.10g} they would "
            f"be {int(digits[leap]) - int(digits[leap - 1]):,} apart. Give the origin as a year, or as a "
            f"date such as origin={first!r}. {_WAY_OUT}",
        )
    return []


def _refuse_months_as_decimals(cells: Sequence[str]) -> None:
    """2020.12 followed by 2021.01 is December and January, unless some time has other decimals."""
    if not all(map(_YEAR_POINT_MONTH.fullmatch, cells)):
        return
    for i, (a, b) in enumerate(pairwise(cells), 1):
        if (a[5:], b[5:]) == ("12", "01"):
            reason = "could be a month or a decimal year. Write months as in 2020-01."
            raise BadDate(i, f"{shown(b)} {reason} {_WAY_OUT}")
