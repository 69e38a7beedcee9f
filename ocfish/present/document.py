"""Facts arranged in tables, before they become text, a notebook's output or a page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import TextWrapper
from typing import Literal

from ocfish.present.text import WIDTH, table, wrapped

MOST_ROWS = 60
_CELL = 60


@dataclass(frozen=True)
class Section:
    """A titled table with sentences below it. Every string is plain text; a cell may have several lines."""

    title: str
    rows: Sequence[Sequence[str]] = ()
    header: Sequence[str] = ()
    columns: str = "<<"
    """For each column: "<" words, ">" a number, "=" a formula, or "!" a verdict, "ok" or otherwise."""
    notes: Sequence[str] = ()

    def abridged(self, most: int) -> Section:
        """Without blank columns, and with the rows beyond `most` only counted."""
        rows, rest = self.rows[:most], len(self.rows) - most
        kept = [i for i in range(len(self.columns)) if any(row[i] for row in rows)]
        return Section(
            self.title,
            [[row[i] for i in kept] for row in rows],
            [self.header[i] for i in kept] if self.header else (),
            "".join(self.columns[i] for i in kept),
            [f"Not shown: {rest:,} more row{'s' * (rest > 1)}.", *self.notes] if rest > 0 else self.notes,
        )


@dataclass(frozen=True)
class Document:
    headline: str
    tone: Literal["good", "bad", "plain"]
    sections: Sequence[Section]
    caution: str = ""
    """What the reader must know before using any number below."""


def as_plain_text(document: Document) -> str:
    lines = wrapped(document.headline) + (wrapped(document.caution) if document.caution else [])
    for section in (s.abridged(MOST_ROWS) for s in document.sections if s.rows or s.notes):
        lines += ["", section.title] if section.title else [""]
        if section.rows:
            rows = [part for row in (section.header, *section.rows) for part in _lines(row)]
            align = "".join(">" if kind == ">" else "<" for kind in section.columns)
            lines += [f"  {line}" for line in table(rows, align)]
        lines += [line for note in section.notes for line in wrapped(note, "  ", "  ")]
    return "\n".join(lines)


def _lines(row: Sequence[str]) -> list[list[str]]:
    """A long cell is folded, so that it does not push the next column off the screen."""
    width = WIDTH - 2 if len(row) == 1 else _CELL
    folder = TextWrapper(width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    cells = [[part for line in cell.split("\n") for part in folder.wrap(line)] for cell in row]
    height = max(map(len, cells), default=0)
    return [[cell[i] if i < len(cell) else "" for cell in cells] for i in range(height)]
