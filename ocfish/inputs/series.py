"""A known function of time, from a CSV file."""

from __future__ import annotations

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.files import PathLike
from ocfish.inputs.table import Table, fitting, is_label, read_table
from ocfish.limits import MAX_STEPS
from ocfish.model.expressions import real
from ocfish.model.series import Series, Times

_TIMES = ("t", "time", "year", "step")


def read_series(
    path: PathLike,
    column: str | None = None,
    *,
    time: str | None = None,
    origin: float = 0,
    horizon: float | None = None,
    kind: str = "linear",
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Array, Array]:
    """The times and values for `problem.series(name, times, values)`.

    Parameters
    ----------
    path
        A CSV file.
    column, time
        The headings of the values and of the times, needed only where the file leaves a choice.
    origin
        The time in the file, such as a calendar year, that is time 0 of the problem.
    horizon
        If given, the series must reach this long after the origin. Otherwise the problem checks that when
        it is solved, and the times tell it the file, row and column to name.
    kind
        `"linear"` between the points, or a `"step"` from each time on.
    decimal
        The decimal mark, `"."` or `","`, if the file leaves it in doubt.
    encoding
        Such as `"cp1251"`, if the file is neither Unicode nor Windows-1252.
    """
    for heading in (column, time):
        if not isinstance(heading, str | None):
            raise ModelError(f"A column is chosen by its heading, not by {heading!r}.")
    table = read_table(path, [name for name in (column, time) if name] or _TIMES, encoding)
    when, what = _columns(table, column, time)
    rows, start = table.rows, real(origin, "origin")
    if not 2 <= len(rows) <= MAX_STEPS:
        raise ModelError(f"A series needs from 2 to {MAX_STEPS:,} rows, but {path} has {len(rows):,}.")
    numbers = table.numbers([when, what], decimal)
    for i, k in np.argwhere(np.isinf(numbers)).tolist():
        if (i, k) != (len(rows) - 1, 0):
            raise table.fault(rows[i], (when, what)[k], "only the last time may be infinite.")
    written = table.columns[when]
    for i in np.flatnonzero(np.diff(numbers[:, 0]) <= 0).tolist():
        reason = f"times must increase, but {written[i + 1]} follows {written[i]}. Sort the rows."
        raise table.fault(rows[i + 1], when, reason)
    series = Series.of(table.header[what], numbers[:, 0] - start, numbers[:, 1], kind)
    if series.times[0] > 0:
        raise table.fault(
            rows[0],
            when,
            f"the series starts at {written[0]} and does not cover the horizon, which starts at {start:g}. "
            f"Add earlier rows, or give origin={numbers[0, 0]:.10g} if that is time 0 of the problem.",
        )
    length = 0.0 if horizon is None else real(horizon, "horizon", finite=False)
    try:
        series.check_covers(length)
    except ModelError:
        raise table.fault(
            rows[-1],
            when,
            f"the series ends at {written[-1]} and does not cover the horizon, from {start:g} to "
            f"{start + length:g}. Add later rows, or shorten the horizon.",
        ) from None
    first, last = (f"{written[i]} in {table.path}, row {rows[i]}, column {when + 1}" for i in (0, -1))
    return Times.of(series.times, (first, last), kind), series.values


def _columns(table: Table, column: str | None, time: str | None) -> tuple[int, int]:
    """The columns of the times and of the values."""
    header = table.header
    what, when = (None if name is None else _find(table, name) for name in (column, time))
    filled = [j for j, cells in enumerate(table.columns) if any(cells)]
    labels = [j for j in filled if table.header_row and is_label(header[j], table.columns[j])]
    if len(filled) > 2 and filled[0] in labels and not header[filled[0]]:
        filled.pop(0)  # the row count that R and pandas write
    free = [j for j in filled if j not in (what, when)]
    if when is None and free:
        named = [j for j in free if header[j].lower() in _TIMES and header[j] != "T"]  # T is a temperature
        if len(named) > 1:
            reason = "two columns could be the time. Name one with time=."
            raise table.fault(table.header_row, named[1], reason)
        when = (named or free)[0]
    free = [j for j in free if j != when and (j not in labels or len(filled) == 2)]
    if what is None and len(free) > 1:
        choices = ", ".join(repr(header[j]) for j in free[:30])
        reason = f"several columns could hold the values: {choices}. Name one with column=."
        raise table.fault(table.header_row or table.rows[0], free[1], reason)
    if what is None and free:
        what = free[0]
    if when is None or what is None or when == what:
        raise ModelError(f"{table.path} needs one column of times and another of values, both in numbers.")
    return when, what


def _find(table: Table, name: str) -> int:
    fits = fitting(name, table.header)
    found = [j for j, heading in enumerate(table.header) if heading in fits]
    if not found:
        error = unknown_name("column", name, filter(None, table.header))
        raise ModelError(f"{table.path}, row {table.header_row or table.rows[0]}: {error}")
    if len(found) > 1:
        raise table.fault(table.header_row, found[1], f"column {found[0] + 1} could also be {name!r}.")
    return found[0]
