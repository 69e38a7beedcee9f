"""Find the header among titles and comments, and the row names that R and pandas write in front of a
table."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ocfish.errors import ModelError
from ocfish.inputs.cells import fitting, missing, numeric
from ocfish.inputs.table import Record, Table

_TOP_ROWS = 100
"""How far down the header is looked for, after the comments that open the file."""
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d")
_UNNAMED = ("", "Unnamed: 0", "...1")
"""Their heading, also after pandas or readr has read and saved the file again."""


class Fit(NamedTuple):
    """How well a row serves as the header. The greatest decides between separators."""

    names: int
    numbers_below: int
    width: int


class Header(NamedTuple):
    fit: Fit
    row: int
    """From 1, or 0 if there is no header. The cells are then blank."""
    cells: list[str]


def top_rows(rows: Iterable[list[str]]) -> list[list[str]]:
    """The rows among which the header must be."""
    top, opening = list[list[str]](), 0
    for cells in rows:
        if opening == len(top) and (_commented(cells) or not any(cells)):
            opening += 1
        top.append(cells)
        if len(top) == opening + _TOP_ROWS:
            break
    return top or [[]]


def find_header(top: list[list[str]], names: Collection[str]) -> Header:
    """The row that has most of `names`, or else the one above the numbers. It may be a comment."""
    hits = [0 if any(map(numeric, cells)) else count_names(cells, names) for cells in top]
    first = next((i for i, cells in enumerate(top) if _is_data(cells)), len(top))
    data = top[min(first, len(top) - 1)]
    width = max((j + 1 for j, cell in enumerate(data) if cell), default=0)
    above = [i for i in range(first) if not all(map(missing, top[i])) and not any(map(numeric, top[i]))]
    wide = [i for i in above if len(_headings(top[i], names, width)) >= width]
    if max(hits):
        # Names also turn up in a title, and in a second table that must not hide the first.
        begin = next(i for i, count in enumerate(hits) if count)
        end = next((i for i in range(begin, len(top)) if any(map(numeric, top[i]))), len(top))
        at = max(range(begin, end), key=lambda i: (hits[i], i))
        if _commented(top[at]):
            at = next((i for i in range(at, end) if _has_content(top[i]) and len(top[i]) >= width), at)
    elif above and not _commented(top[above[-1]]):
        at = above[-1]
    elif wide:
        at = ([i for i in wide if _has_content(top[i])] or wide)[-1]
    else:
        return Header(Fit(0, sum(map(numeric, data)), 0), 0, [""] * len(data))
    cells = _headings(top[at], names, width)
    below = next(filter(_has_content, top[at + 1 :]), [])
    paired = min(sum(map(bool, cells)), sum(map(numeric, below)))
    return Header(Fit(count_names(cells, names), paired, len(cells)), at + 1, cells)


def count_names(cells: list[str], names: Collection[str]) -> int:
    return sum(bool(fitting(cell, names)) for cell in cells)


def check_title(path: str, title: list[list[str]], names: Collection[str]) -> None:
    """A setting such as "discount,0.1" must not pass for a title."""
    for row, cells in enumerate(title, 1):
        if any(map(numeric, cells)) and fitting(cells[0], names):
            raise ModelError(
                f"{path}, row {row}, column 1: {cells[0]!r} is above the header. Make it a column."
            )


def _commented(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not missing(cells[0])


def _has_content(cells: list[str]) -> bool:
    return not _commented(cells) and not all(map(missing, cells)) and not cells[0].startswith("```")


def _is_data(cells: list[str]) -> bool:
    if _commented(cells):
        return False
    gap = len(cells) > 1 and bool(_TIMESTAMP.match(cells[0])) and all(c and missing(c) for c in cells[1:])
    return gap or any(map(numeric, cells))


def _headings(cells: list[str], names: Collection[str], width: int) -> list[str]:
    """Without the mark of a comment. A comment may also list the headings with spaces between them."""
    if not _commented(cells) or fitting(cells[0], names) or not (bare := cells[0].lstrip("# \t")):
        return cells
    if len(cells) == 1 < width == len(bare.split()) and fitting(bare.split()[0], names):
        return bare.split()
    return [bare, *cells[1:]]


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
