"""Tell dates without separators, such as 202010, from plain numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from ocfish.inputs.cells import shown
from ocfish.inputs.dates import BadDate, Date, compact_date, exists
from ocfish.inputs.time_column import CALENDAR, DATES, keyword

_COMPACT = re.compile(r"([12][0-9]{5}|[12][0-9]{7})(?:[.,]0+)?")
_YEAR_POINT_MONTH = re.compile(r"([12][0-9]{3})[.,](0[1-9]|1[0-2]?)")
_NEVER_DATES = "step"
_WAY_OUT = f"If they are plain numbers, head the column {_NEVER_DATES!r}."


def compact_dates(heading: str, cells: Sequence[str], origin: float) -> list[Date]:
    """The dates in a column of YYYYMM or YYYYMMDD. Empty if it holds plain numbers.

    The origin tells which: as plain numbers, they could never reach back to an origin that is a year.
    """
    if keyword(heading) == _NEVER_DATES:
        return []
    _refuse_months_as_decimals(cells)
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
