"""From rows of cells to a table: its header among titles and comments, its row names, and its limits of
size."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError, unknown_name
from ocfish.inputs.cells import Notation, fitting, is_label, missing, numeric, shown

Record = tuple[int, list[str]]
"""The number of a row, and its cells."""

_COMMENTED_OUT = re.compile(r"#+(\s|[-+.]?\d)")
"""Starts a row that is meant to be skipped. A spreadsheet's errors, such as #N/A or #NV, do not match."""
_REMARK = re.compile(r"# |```|#[-=*#]*[-=*]|#.*[a-z]")
"""Starts a comment, in a row that holds no number."""
_MAX_CELLS = 20_000_000
"""No file within the limit of size writes out more, but short rows under a long header could imply them."""
_MAX_LINES = 3_000_000
"""With blank ones and comments. It leaves room for two of those to each of the most cases."""
_NO_DATA = re.compile(rb'\n[ \t,;|"]*+(?:`|#(?!\d)|(?=\n)|\Z)')
_TOP_ROWS = 100
"""How far down the header is looked for, after the comments that open the file."""
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d")
_UNNAMED = ("", "Unnamed: 0", "...1")
"""Their heading, also after pandas or readr has read and saved the file again."""


@dataclass(frozen=True)
class Table:
    """The cells of a file as text. Rows are numbered as a spreadsheet shows them."""

    path: str
    """The file, with the sheet if it is a workbook."""
    header: list[str]
    header_row: int
    """0 if there is no header."""
    rows: list[int]
    columns: list[list[str]]
    usual_mark: str | None = None
    """The decimal mark that holds where no number tells."""
    guessed: str | None = None
    """The code page, if nothing in the file confirms it."""
    row_names: bool = False
    """Whether the first column is known to hold R's row names."""
    warm_up: int = 0
    """The number of Stan's warm-up draws that were left out."""

    @classmethod
    def of(cls, path: str, header_row: int, header: list[str], records: Iterable[Record]) -> Table:
        """From the rows below the header, without those that are blank or comments."""
        kept = _without_comments([record for record in records if any(record[1])], header)
        if not kept:
            raise ModelError(f"{path} has no rows of numbers below a header.")
        for row, cells in kept:
            if any(cells[len(header) :]):
                raise ModelError(
                    f"{path}, row {row}, column {len(header) + 1}: the row has more cells than the header. "
                    "Name the column, or put quotes around a cell that contains the separator."
                )
        columns = [[cells[j] if j < len(cells) else "" for _, cells in kept] for j in range(len(header))]
        return cls(path, header, header_row, [row for row, _ in kept], columns)

    def place(self, row: int, column: int) -> str:
        name = f" ({shown(self.header[column])})" if self.header[column] else ""
        return f"{self.path}, row {row}, column {column + 1}{name}"

    def fault(self, row: int, column: int, reason: object) -> ModelError:
        return ModelError(f"{self.place(row, column)}: {reason}")

    def find(self, heading: str) -> int:
        """The one column that has this heading."""
        fits = fitting(heading, self.header)
        found = [j for j, name in enumerate(self.header) if name in fits]
        if not found:
            error = unknown_name("column", heading, filter(None, self.header))
            raise ModelError(f"{self.path}, row {self.header_row or self.rows[0]}: {error}")
        if len(found) > 1:
            raise self.fault(self.header_row, found[1], f"column {found[0] + 1} could also be {heading!r}.")
        return found[0]

    def numbers(self, columns: Sequence[int], decimal: str | None) -> Array:
        """Shape (rows, columns)."""
        notation = Notation.of([c for j in columns for c in self.columns[j]], self.usual_mark, decimal)
        values = np.column_stack([notation.read_all(self.columns[j]) for j in columns])
        for i, k in np.argwhere(np.isnan(values))[:1].tolist():
            raise self.fault(self.rows[i], columns[k], notation.objection(self.columns[columns[k]][i]))
        return values


def too_long(path: str, most: int) -> ModelError:
    return ModelError(f"{path} has more rows than the limit of {most:,}. Thin it, or split it.")


def notice(message: str) -> None:
    """Warn at the line of the caller's own program."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("ocfish."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _without_comments(records: list[Record], header: list[str]) -> list[Record]:
    marked = {row: cells for row, cells in records if cells[0].startswith(("#", "```"))}
    if not marked:
        return records
    first = [cells[0] for row, cells in records if row not in marked]
    labelled = not any(map(numeric, first)) or is_label(header[0], first)  # "#1" may then name a case

    def comment(cells: list[str]) -> bool:
        if any(map(numeric, cells)):
            return not labelled and bool(_COMMENTED_OUT.match(cells[0]))
        ruled = not any(cells[1:]) and (cells[0] == "#" or (len(header) > 1 and not cells[0].strip("#")))
        return ruled or (bool(_REMARK.match(cells[0])) and not missing(cells[0]))

    return [(row, cells) for row, cells in records if row not in marked or not comment(cells)]


def check_length(path: str, body: str, width: int, most: int) -> None:
    """Refuse too many rows before any is parsed. A line that may hold no data is not counted."""
    rows = body.count("\n") + 1
    if rows > _MAX_LINES:
        raise ModelError(f"{path} has more lines than the limit of {_MAX_LINES:,}. Thin it, or split it.")
    if rows > most or rows * width > _MAX_CELLS:
        data = b"\n" + body.encode("utf-8", "replace")
        codes = np.frombuffer(data, np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"'))
        rows -= len(_NO_DATA.findall(data)) + int(np.count_nonzero(quoted & (codes == ord("\n"))))
    if rows > most:
        raise too_long(path, most)
    if rows * width > _MAX_CELLS:
        raise ModelError(f"{path} has more cells than the limit of {_MAX_CELLS:,}. Delete unused columns.")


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
