"""The one reader of tables, which tells the kind of file and its encoding from its content."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import replace

from ocfish.errors import ModelError
from ocfish.files import PathLike, marked_encoding, read_bytes
from ocfish.inputs.aligned import read_aligned
from ocfish.inputs.cells import readings, visible
from ocfish.inputs.dates import is_date
from ocfish.inputs.delimited import read_delimited
from ocfish.inputs.table import Table, count_names, notice, too_long

MAX_BYTES = 20_000_000
_ZIP = b"PK\x03\x04"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an .xls workbook, or one with a password. Save the sheet as .xlsx or CSV.",
    b"\x1f\x8b": "is a compressed archive. Unpack it first.",
}
_TOP = re.compile(r"(?:[ \t]*(?:[#%].*)?\n){0,2000}+(?:.*\n?){0,300}")
"""The lines that show the layout: the opening comments, then room for a title and for many rows."""
_TOP_LENGTH = 300_000
"""Characters. Fewer lines will do where they are very long."""
_LONGEST_LINE = 500_000
"""Among those lines, each of which is split in several ways. It holds some 50,000 columns."""
_SAMPLE = 100
"""Cells of a column that show what it holds."""
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936")
_HEADER_BYTES = 65_536
"""Where a heading may show the code page."""


def read_table(
    path: PathLike, names: Collection[str], most: int, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """Read up to `most` rows of a text file or a workbook. `names` help to find the header."""
    if not isinstance(sheet, str | None):
        raise ModelError(f"A sheet is chosen by its name, as text, not by {sheet!r}.")
    data, where = read_bytes(path, MAX_BYTES), os.fspath(path)
    for start, kind in _UNREAD.items():
        if data.startswith(start):
            raise ModelError(f"{where} {kind}")
    if data.startswith(_ZIP):
        from ocfish.inputs.workbook import read_workbook

        table = read_workbook(where, data, names, sheet, most)
    elif sheet is not None:
        raise ModelError(f"{where} is not a workbook, so it has no sheet {sheet!r}. Leave out that option.")
    else:
        text, guessed = _decoded(where, data, names, encoding)
        table = replace(_from_text(where, text, names, most), guessed=guessed)
    if len(table.rows) > most:
        raise too_long(where, most)
    if table.warm_up:
        notice(f"{where}: the {table.warm_up:,} draws of Stan's warm-up were left out.")
    return table


def _from_text(path: str, text: str, names: Collection[str], most: int) -> Table:
    """Spaces also stand inside labels and numbers, so they separate cells only if nothing else does."""
    top = _top(text)
    if max(map(len, top.split("\n"))) > _LONGEST_LINE:
        raise ModelError(f"{path} has a line longer than the limit of {_LONGEST_LINE:,} characters.")
    try:
        separated = _holds_numbers(read_delimited(path, top, top, names, len(top), cut=True), names)
    except ModelError:
        separated = False
    if not separated and (table := read_aligned(path, top, text, names, most)):
        return table
    return read_delimited(path, top, text, names, most)


def _top(text: str) -> str:
    match = _TOP.match(text)
    assert match
    end = text.find("\n", _TOP_LENGTH, match.end())
    return match[0] if end < 0 else text[: text.find("\n", end + 1) + 1 or None]


def _holds_numbers(table: Table, names: Collection[str]) -> bool:
    if len(table.header) == 1 and not count_names(table.header, names):
        return False
    samples = (cells[:_SAMPLE] for cells in table.columns)
    return any(2 * sum(bool(readings(c)) or is_date(c) for c in cells) >= len(cells) for cells in samples)


def _decoded(path: str, data: bytes, names: Collection[str], encoding: str | None) -> tuple[str, str | None]:
    """The text with one kind of line end, and the code page if it is a guess."""
    known, guessed = encoding or marked_encoding(data), None
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, UnicodeError) as error:
        if known:
            raise ModelError(f"Cannot read {path} as {known}: {error}. Save it as UTF-8.") from None
        # Digits are the same in every code page, so a wrong guess can garble only a label.
        wanted, top = [name for name in names if not name.isascii()], data[:_HEADER_BYTES]
        shown = [page for page in _CODE_PAGES if any(n in top.decode(page, "replace") for n in wanted)]
        guessed = None if shown else _CODE_PAGES[0]
        text = _mixed(data, (shown or _CODE_PAGES)[0])
    if "\0" in text:
        raise ModelError(f"{path} is not a text file. Save it as CSV in UTF-8.")
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    return visible(text), guessed


def _mixed(data: bytes, page: str) -> str:
    """One line pasted from elsewhere must not garble the rest of a file in UTF-8."""
    if data.decode("utf-8", "ignore").isascii():
        return data.decode(page, "replace")
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    both = zip(*(data.decode(encoding, "replace").split("\n") for encoding in ("utf-8", page)), strict=True)
    return "\n".join([other if "\N{REPLACEMENT CHARACTER}" in line else line for line, other in both])
