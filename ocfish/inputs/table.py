"""The one reader of CSV input."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.files import PathLike, marked_encoding, read_bytes
from ocfish.inputs.cells import Notation, missing, numeric

MAX_BYTES = 20_000_000
_TITLE_ROWS = 100
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936")
_LABELS = ("label", "name", "scenario", "case", "id", "draw", "run", "note", "notes", "comment")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass(frozen=True)
class Table:
    """The cells of a file as text. Rows are numbered as a spreadsheet shows them."""

    path: str
    header: list[str]
    header_row: int
    rows: list[int]
    columns: list[list[str]]
    usual_mark: str | None
    guessed: str | None
    """The code page, if nothing in the file confirms it."""

    def fault(self, row: int, column: int, reason: object) -> ModelError:
        name = f" ({self.header[column][:40]!r})" if self.header[column] else ""
        return ModelError(f"{self.path}, row {row}, column {column + 1}{name}: {reason}")

    def numbers(self, columns: Sequence[int], decimal: str | None) -> Array:
        """Shape (rows, columns)."""
        notation = Notation.of((c for j in columns for c in self.columns[j]), self.usual_mark, decimal)
        values = np.empty((len(self.rows), len(columns)))
        for i, row in enumerate(self.rows):
            for k, j in enumerate(columns):
                try:
                    values[i, k] = notation.read(self.columns[j][i])
                except ValueError as error:
                    raise self.fault(row, j, error) from None
        return values


def read_table(path: PathLike, names: Collection[str], encoding: str | None = None) -> Table:
    """Read a CSV file. The header is the row that has most of `names`, or else the one above the numbers."""
    text, guessed = _decoded(path, names, encoding)
    if stated := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        text = "\n" + text[stated.end() :]
    heads = {d: _head(text, d, names) for d in (stated[1] if stated else ";\t,|")}
    delimiter = max(heads, key=lambda d: heads[d][0])
    _, header_row, lines, header = heads[delimiter]
    for row, cells in enumerate(islice(_records(_reader(text, delimiter, False)), max(header_row - 1, 0)), 1):
        # A setting such as "discount,0.1" must not pass for a title.
        if any(map(numeric, cells)) and fitting(cells[0], names):
            raise ModelError(
                f"{path}, row {row}, column 1: {cells[0]!r} is above the header. Make it a column."
            )
    body = "".join(text.split("\n", lines)[lines:])
    body = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', body, flags=re.MULTILINE)
    if len(header) == 1:  # how pandas writes a missing value that would otherwise be a blank row
        body = re.sub(r'^""$', "NA", body, flags=re.MULTILINE)
    rows, columns, row = [], [list[str]() for _ in header], header_row
    try:
        for row, cells in enumerate(_records(_reader(body, delimiter, strict=True)), header_row + 1):
            if not any(cells) or (cells[0].startswith(("# ", "```")) and not any(map(numeric, cells))):
                continue
            if any(cells[len(header) :]):
                raise ModelError(
                    f"{path}, row {row}, column {len(header) + 1}: the row has more cells than the header. "
                    f"Name the column, or put quotes around a cell that contains {delimiter!r}."
                )
            rows.append(row)
            for j, column in enumerate(columns):
                column.append(cells[j] if j < len(cells) else "")
    except csv.Error as error:
        raise ModelError(f"{path}, row {row + 1}: {error}. Check that each quote is closed.") from None
    if not rows:
        raise ModelError(f"{path} has no rows of numbers below a header.")
    mark = "." if delimiter == "," or len(header) == 1 else None
    return Table(os.fspath(path), header, header_row, rows, columns, mark, guessed)


def fitting(cell: str, names: Collection[str]) -> list[str]:
    """The names that a heading can stand for: itself, or else those that differ only in letter case."""
    if cell in names:
        return [cell]
    folded = unicodedata.normalize("NFKC", cell).casefold()
    return [name for name in names if unicodedata.normalize("NFKC", name).casefold() == folded]


def _decoded(path: PathLike, names: Collection[str], encoding: str | None) -> tuple[str, str | None]:
    data, guessed = read_bytes(path, MAX_BYTES), None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    known = encoding or marked_encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, UnicodeError) as error:
        if known:
            raise ModelError(f"Cannot read {path} as {known}: {error}. Save it as UTF-8.") from None
        # Digits are the same in every code page, so a wrong guess can garble only a label.
        wanted = [name for name in names if not name.isascii()]
        shown = [p for p in _CODE_PAGES if any(n in data[:65536].decode(p, "replace") for n in wanted)]
        guessed = None if shown else _CODE_PAGES[0]
        text = "".join(_line(line, (shown or _CODE_PAGES)[0]) for line in data.splitlines(keepends=True))
    if "\0" in text:
        raise ModelError(f"{path} is not a text file. Save it as CSV in UTF-8.")
    return re.sub(r"\r\r\n|\r\n?", "\n", text).translate(_INVISIBLE), guessed


def _line(data: bytes, page: str) -> str:
    """One line pasted from elsewhere must not garble the rest of a file in UTF-8."""
    try:
        return data.decode()
    except UnicodeError:
        return data.decode(page, "replace")


def _reader(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _records(reader: Iterable[list[str]]) -> Iterator[list[str]]:
    return ([cell.strip() for cell in cells] for cells in reader)


def _head(text: str, delimiter: str, names: Collection[str]) -> tuple[tuple[int, ...], int, int, list[str]]:
    """How well a delimiter fits, then the header's row, last line and cells. Without one, blank cells."""
    reader = _reader(text[:100_000], delimiter, strict=False)
    top = [(cells, reader.line_num) for cells in islice(_records(reader), _TITLE_ROWS)]
    top = top or [([], 0)]
    first = next((i for i, (cells, _) in enumerate(top) if any(map(numeric, cells))), len(top))
    hits = [0 if any(map(numeric, c)) else sum(bool(fitting(cell, names)) for cell in c) for c, _ in top]
    above = [i for i in range(first) if not all(map(missing, top[i][0]))]
    if max(hits):
        # Names also turn up in a title, and in a second table that must not hide the first.
        begin = next(i for i, count in enumerate(hits) if count)
        end = next((i for i in range(begin, len(top)) if any(map(numeric, top[i][0]))), len(top))
        at = max(range(begin, end), key=lambda i: (hits[i], i))
    elif above:
        at = above[-1]
    else:
        cells = top[min(first, len(top) - 1)][0]
        return (0, sum(map(numeric, cells)), 0), 0, 0, [""] * len(cells)
    cells, line = top[at]
    below = next((c for c, _ in top[at + 1 :] if any(c)), [])
    paired = min(sum(map(bool, cells)), sum(map(numeric, below)))
    return (hits[at], paired, len(cells)), at + 1, line, cells


def is_label(heading: str, cells: list[str]) -> bool:
    """A column of numbers is a label only by its heading, or as the row count that R and pandas write."""
    counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    if heading.lower() in _LABELS or (not heading and cells in counts):
        return True
    filled = [cell for cell in cells if not missing(cell)]
    return not any(map(numeric, filled)) and any(re.search(r"^\D*[^\W\d]", cell) for cell in filled)
