"""The cells of a file below its header, and messages that point into them."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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
