"""Which columns of a table of cases or draws set parameters, and which are labels."""

from __future__ import annotations

import re

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.inputs.cells import fitting, is_label
from ocfish.inputs.codes import suspects
from ocfish.inputs.row_names import has_row_names
from ocfish.inputs.table import Table, notice

_COUNTERS = (".chain", ".iteration", ".draw")
"""The names that R's package posterior reserves for where a draw comes from."""
_LEAST_CODE = -99
"""In a table of cases, -9 is as likely an exponent, and 9999 a bound that is never to bind."""
_CHOOSE = "Choose the columns to use with columns=, or with --columns on the command line."


def is_diagnostic(heading: str) -> bool:
    """Whether a column is a sampler's own. Stan ends those with two underscores."""
    return heading.endswith("__") or heading in _COUNTERS


def case_columns(
    table: Table, known: list[str], chosen: list[str] | None, decimal: str | None, strict: bool
) -> tuple[tuple[str, ...], Array, list[str]]:
    """The names that the table sets, their values with a row for each case, and the labels."""
    if not table.header_row:
        raise table.fault(table.rows[0], 0, f"there is no header. Name each column: {', '.join(known[:30])}.")
    used, texts = _sorted(table, known, chosen)
    values = table.numbers(list(used.values()), decimal)
    for j, column in zip(used.values(), values.T, strict=True):
        _check_codes(table, j, column, strict)
    return tuple(used), values, _labels(table, texts)


def _sorted(table: Table, known: list[str], chosen: list[str] | None) -> tuple[dict[str, int], list[int]]:
    """The column of each name that is set, and the columns of labels."""
    wanted = range(len(table.header)) if chosen is None else [table.find(heading) for heading in chosen]
    used: dict[str, int] = {}
    texts = []
    for j, (heading, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        names = fitting(heading, known)
        if names and j in wanted:
            if len(names) > 1:
                reason = f"it could be {' or '.join(names)}. Match the letter case."
                raise table.fault(table.header_row, j, reason)
            if used.setdefault(names[0], j) != j:
                reason = f"column {used[names[0]] + 1} sets {names[0]!r} already."
                raise table.fault(table.header_row, j, reason)
        elif names or not (heading or any(cells)):
            continue
        elif is_label(heading, cells) or (j == 0 and has_row_names(table)):
            texts.append(j)
        elif j in wanted and not (chosen is None and is_diagnostic(heading)):
            fault = unknown_name("column", heading, known) if heading else "the column has no name."
            advice = "Head it with the name that it sets." if chosen else _CHOOSE
            raise table.fault(
                table.header_row, j, f"{fault} {advice} A column of labels can be headed 'label'."
            )
    if not used:
        raise table.fault(table.header_row, wanted[0], unknown_name("column", table.header[wanted[0]], known))
    return used, texts


def _check_codes(table: Table, j: int, values: Array, strict: bool) -> None:
    """The row of a scan shows its own values, but among pooled draws a code would go unseen."""
    if not (low := values <= _LEAST_CODE).any():
        return
    far, doubtful = suspects(values)
    for i in np.flatnonzero(low & far)[:1].tolist() or np.flatnonzero(low & doubtful)[:1].tolist():
        reason = f"{table.columns[j][i]} looks like a code for a missing value"
        if strict and far[i]:
            advice = "Delete the row, or give the draws as a list of dicts if it is a real value."
            raise table.fault(table.rows[i], j, f"{reason}. {advice}")
        notice(f"{table.place(table.rows[i], j)}: {reason}, but was read as a value.")


def _labels(table: Table, texts: list[int]) -> list[str]:
    parts = zip(*(table.columns[j] for j in texts), strict=True)
    labels = [", ".join(filter(None, each)) for each in parts] or [""] * len(table.rows)
    if re.fullmatch(r"(grand )?totals?:?|sum:?", labels[-1], re.IGNORECASE):
        raise ModelError(
            f"{table.path}, row {table.rows[-1]}: {labels[-1]!r} is no case. Delete or rename it."
        )
    if table.guessed and (odd := next((label for label in labels if not label.isascii()), None)):
        advice = f"If {odd!r} looks wrong, give the option encoding."
        notice(f"{table.path} is not UTF-8, and was read as {table.guessed}. {advice}")
    return labels
