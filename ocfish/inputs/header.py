"""Find the header among titles and comments."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ocfish.errors import ModelError
from ocfish.inputs.cells import fitting, missing, numeric

_TOP_ROWS = 100
"""How far down the header is looked for, after the comments that open the file."""
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d")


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
    wide = [i for i in above if len(_headings(top[i], names)) >= width]
    plain = [i for i in wide if not _commented(top[i])]
    if max(hits):
        # Names also turn up in a title, and in a second table that must not hide the first.
        begin = next(i for i, count in enumerate(hits) if count)
        end = next((i for i in range(begin, len(top)) if any(map(numeric, top[i]))), len(top))
        at = max(range(begin, end), key=lambda i: (hits[i], i))
        if _commented(top[at]):
            at = next((i for i in plain if i > at), at)
    elif above and not _commented(top[above[-1]]):
        at = above[-1]
    elif wide:
        at = (plain or wide)[-1]
    else:
        return Header(Fit(0, sum(map(numeric, data)), 0), 0, [""] * len(data))
    cells = _headings(top[at], names)
    below = next((c for c in top[at + 1 :] if any(c) and (any(map(numeric, c)) or not _commented(c))), [])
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


def _is_data(cells: list[str]) -> bool:
    if _commented(cells):
        return False
    gap = len(cells) > 1 and bool(_TIMESTAMP.match(cells[0])) and all(c and missing(c) for c in cells[1:])
    return gap or any(map(numeric, cells))


def _headings(cells: list[str], names: Collection[str]) -> list[str]:
    """Without the mark of a comment. A comment may also list the headings with spaces between them."""
    if not _commented(cells) or fitting(cells[0], names) or not (bare := cells[0].lstrip("# \t")):
        return cells
    if len(cells) == 1 and not fitting(bare, names) and fitting(bare.split()[0], names):
        return bare.split()
    return [bare, *cells[1:]]
