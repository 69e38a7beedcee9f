"""Dates as decimal years.

A day starts at the share of its year that has passed. A month without a day is a twelfth of a year, so that
monthly values are evenly spaced. The year and the share are kept apart until the origin is subtracted,
which loses no digits.
"""

from __future__ import annotations

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.inputs.cells import shown

_NAMES = "january february march april may june july august september october november december"
MONTHS = tuple(name[:3].title() for name in _NAMES.split())
_MONTH = {name[:size]: i for i, name in enumerate(_NAMES.split(), 1) for size in (3, 4, None)}
_SECONDS_A_DAY = 86_400
_CLOCK = (
    r"(?:[T ]\s*(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|[-+]\d\d:?(?:\d\d)?)?)?"
)
_YEAR, _NAME = r"(?P<year>\d{4})", rf"(?P<month>{'|'.join(_MONTH)})\.?"
_FORMS = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?){_CLOCK}",
        rf"{_YEAR}[-/M](?P<month>\d\d?)",
        rf"{_YEAR}[- ]?Q(?P<quarter>[1-4])",
        rf"(?P<first>\d\d?)(?P<gap>[-/.])(?P<last>\d\d?)(?P=gap){_YEAR}{_CLOCK}",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"(?:(?P<day>\d\d?)\.?[- /]?)?{_NAME}[- /]?{_YEAR}{_CLOCK}",
        rf"{_NAME} (?P<day>\d\d?),? {_YEAR}{_CLOCK}",
        rf"{_YEAR}[- /]{_NAME}(?:[- /](?P<day>\d\d?))?",
    )
]
_SHORT_YEAR = re.compile(rf"(\d\d?([-/.])\d\d?\2|(\d\d?[- ])?{_NAME}[- ])\d\d", re.ASCII | re.IGNORECASE)


class Date(NamedTuple):
    year: int
    month: int
    day: int | None = None
    seconds: float = 0


class BadDate(ValueError):
    """The cell at `index` is at fault."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


def is_date(cell: str) -> bool:
    """Whether a cell is written as a date that could not be a number."""
    return _fields(cell) is not None or bool(_SHORT_YEAR.fullmatch(cell))


def month_named(cell: str) -> int | None:
    return _MONTH.get(cell.lower().removesuffix("."))


def written_dates(cells: Sequence[str]) -> list[Date]:
    """Where the year comes last, the column as a whole must show whether the day or the month is first."""
    fields = []
    for i, cell in enumerate(cells):
        if (found := _fields(cell)) is None:
            why = "has a year of two digits" if _SHORT_YEAR.fullmatch(cell) else "is not a date"
            raise BadDate(i, f"{shown(cell)} {why}. Write dates as in 2020-01-31.")
        fields.append(found)
    if len(cells) > 1 and all(map(_could_be_season, cells)):
        reason = "could be a month, or a season that spans two years. Write a full date, or a year alone."
        raise BadDate(0, f"{shown(cells[0])} {reason}")
    day, month = ("first", "last") if _day_is_first(cells, fields) else ("last", "first")
    return [
        _date(each | {"day": each[day], "month": each[month]} if day in each else each) for each in fields
    ]


def compact_date(cell: str) -> Date:
    """From YYYYMM or YYYYMMDD."""
    return Date(int(cell[:4]), int(cell[4:6]), int(cell[6:]) if cell[6:] else None)


def exists(date: Date) -> bool:
    if not 1 <= date.month <= 12 or date.seconds > _SECONDS_A_DAY:
        return False
    return date.day is None or 1 <= date.day <= calendar.monthrange(_like(date.year), date.month)[1]


def decimal_years(dates: Sequence[Date], written: Sequence[str]) -> Array:
    """Rows of the year and the share of it. The time of day counts only if some day has several rows."""
    hourly = len({date[:3] for date in dates}) < len(dates)
    years = np.empty((len(dates), 2))
    for i, date in enumerate(dates):
        if not exists(date):
            raise BadDate(i, f"{shown(written[i])} is not a date of the calendar.")
        if (date.day is None) != (dates[0].day is None):
            raise BadDate(
                i, f"{shown(written[i])} and {shown(written[0])} mix days and months. Use one form."
            )
        if date.day is None:
            years[i] = date.year, (date.month - 1) / 12
        else:
            year = _like(date.year)
            days = (datetime.date(year, date.month, date.day) - datetime.date(year, 1, 1)).days
            share = (days + hourly * date.seconds / _SECONDS_A_DAY) / (365 + calendar.isleap(year))
            years[i] = date.year, share
    return years


def _like(year: int) -> int:
    """A year with the same calendar that `datetime` can hold. The calendar repeats every 400 years."""
    return 2000 + year % 400


def _fields(cell: str) -> dict[str, str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return {name: text for name, text in match.groupdict().items() if text}
    return None


def _could_be_season(cell: str) -> bool:
    """As in 2010/11."""
    match = re.fullmatch(r"(\d{4})[-/](\d\d)", cell)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _day_is_first(cells: Sequence[str], fields: list[dict[str, str]]) -> bool:
    pairs = {i: (int(each["first"]), int(each["last"])) for i, each in enumerate(fields) if "first" in each}
    early, late = (next((i for i, pair in pairs.items() if pair[k] > 12), None) for k in (0, 1))
    if early is not None and late is not None and early != late:
        reason = f"{shown(cells[early])} has the day first, but {shown(cells[late])} has the month first."
        raise BadDate(max(early, late), f"{reason} Write dates as in 2020-01-31.")
    if early is None and late is None:
        for i in (i for i, (first, last) in pairs.items() if first != last):
            reason = "is ambiguous: the day and the month could be swapped. Write dates as in 2020-01-31."
            raise BadDate(i, f"{shown(cells[i])} {reason}")
    return late is None


def _date(fields: dict[str, str]) -> Date:
    if "quarter" in fields:
        return Date(int(fields["year"]), 3 * int(fields["quarter"]) - 2)
    hour, minute, second = (float(fields.get(name, 0)) for name in ("hour", "minute", "second"))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"].upper() == "PM")
    month = month_named(fields["month"]) or int(fields["month"])
    day = int(fields["day"]) if "day" in fields else None
    return Date(int(fields["year"]), month, day, 3600 * hour + 60 * minute + second)
