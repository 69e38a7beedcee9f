"""The text of a table, in whatever encoding it was saved, and how long it is."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from ocfish.errors import ModelError
from ocfish.files import marked_encoding
from ocfish.inputs.table import too_long

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_HEADER_BYTES = 65_536
"""Where a heading may show the code page."""
_MAX_CELLS = 20_000_000
"""No file within the limit of size writes out more, but short rows under a long header could imply them."""
_NO_DATA = re.compile(rb'\n[ \t,;|"]*+(?:[#`]|(?=\n)|\Z)')


def decoded(path: str, data: bytes, names: Collection[str], encoding: str | None) -> tuple[str, str | None]:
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


def visible(text: str) -> str:
    """Without the marks of no width that come along when text is pasted."""
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text


def check_length(path: str, body: str, width: int, most: int) -> None:
    """Refuse too many rows before any is parsed. A line that may hold no data is not counted."""
    rows = body.count("\n") + 1
    if rows > most or rows * width > _MAX_CELLS:
        data = b"\n" + body.encode("utf-8", "replace")
        codes = np.frombuffer(data, np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"'))
        rows -= len(_NO_DATA.findall(data)) + int(np.count_nonzero(quoted & (codes == ord("\n"))))
    if rows > most:
        raise too_long(path, most)
    if rows * width > _MAX_CELLS:
        raise ModelError(f"{path} has more cells than the limit of {_MAX_CELLS:,}. Delete unused columns.")


def _mixed(data: bytes, page: str) -> str:
    """One line pasted from elsewhere must not garble the rest of a file in UTF-8."""
    if data.decode("utf-8", "ignore").isascii():
        return data.decode(page, "replace")
    return "".join(_line(line, page) for line in data.splitlines(keepends=True))


def _line(data: bytes, page: str) -> str:
    try:
        return data.decode()
    except UnicodeError:
        return data.decode(page, "replace")
