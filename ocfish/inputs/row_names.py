"""The row names that R and pandas write in front of a table."""

from __future__ import annotations

import re

from ocfish.inputs.table import Record, Table

_UNNAMED = ("", "Unnamed: 0", "...1")
"""Their heading, also after pandas or readr has read and saved the file again."""


def lacks_heading(header: list[str], records: list[Record], body: str, delimiter: str) -> bool:
    """Whether each row starts with a name for which the header has no cell, as from R's `write.table`.

    A number that its decimal comma or a separator of thousands has cut in two also makes a row one cell
    longer. So the names must be in quotes, or count the rows where no such cut is possible.
    """
    rows = [cells for _, cells in records if any(cells)]
    if not rows or not all(len(cells) == len(header) + 1 for cells in rows) or not any(c[-1] for c in rows):
        return False
    names = [cells[0] for cells in rows]
    if body.lstrip().startswith('"'):
        return len(set(names)) == len(names) and (delimiter != "," or all(map(str.isdecimal, names)))
    grouped = delimiter == " " and any(all(_could_be_cut(c, j) for c in rows) for j in range(2, len(rows[0])))
    return delimiter != "," and not grouped and names == [str(i + 1) for i in range(len(rows))]


def has_row_names(table: Table) -> bool:
    """Whether the first column has no heading, and is in quotes or holds distinct whole numbers."""
    if not table.header_row or table.header[0] not in _UNNAMED:
        return False
    cells = table.columns[0]
    return len(set(cells)) == len(cells) and (table.row_names or all(map(str.isdecimal, cells)))


def _could_be_cut(cells: list[str], j: int) -> bool:
    return bool(re.fullmatch(r"-?\d{1,3} \d{3}([.,]\d*)?", f"{cells[j - 1]} {cells[j]}"))
