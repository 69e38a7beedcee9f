"""Facts arranged in tables, and their two forms: plain text and HTML.

In HTML, everything that a user named passes through `escaped`.
"""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import TextWrapper
from typing import Literal

from ocfish.present.text import WIDTH, counted, table, wrapped

MOST_ROWS = 60
_CELL = 60
# Text keeps the colour of its surroundings and tints are translucent, so that any notebook theme works.
STYLE = """
.ocfish { line-height: 1.45; max-width: 56rem; overflow-wrap: break-word }
.ocfish .verdict { margin: 0 0 .8em; padding: .55em .9em; border-left: .4em solid #888; background: #8882 }
.ocfish .verdict.good { border-color: #009e73; background: #009e7322 }
.ocfish .verdict.bad { border: .15em solid #e0401f; border-left-width: .4em; background: #e0401f26 }
.ocfish .verdict p { margin: .3em 0 0 }
.ocfish section > h2 { font-size: 1.1em; font-weight: 600; margin: 1.3em 0 .35em }
.ocfish section > p { margin: .5em 0 }
.ocfish .scroll { overflow-x: auto }
.ocfish .scroll table { border-collapse: collapse; table-layout: auto; margin: 0;
  color: inherit; font-size: inherit }
.ocfish .scroll table tr { background: none; color: inherit }
.ocfish .scroll table :is(th, td) { text-align: left; vertical-align: baseline; white-space: pre-line;
  max-width: none; padding: .25em .6em; border: 0; border-bottom: 1px solid #8884 }
.ocfish .scroll table th { font-weight: 600 }
.ocfish .scroll table thead th { border-bottom-color: #888 }
.ocfish .scroll table .number { text-align: right; font-variant-numeric: tabular-nums }
.ocfish .scroll table td.number { white-space: nowrap }
.ocfish .scroll table td.formula { font-family: ui-monospace, Menlo, Consolas, monospace; font-size: .92em }
.ocfish .scroll table :is(td.formula, .long) { overflow-wrap: anywhere; min-width: 8em }
.ocfish .scroll table tr.failed { background: #e0401f26; font-weight: 600 }
"""
_CLASSES = {">": "number", "=": "formula"}
_LONG_WORD = 20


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
            [f"Not shown: {counted(rest, 'more row')}.", *self.notes] if rest > 0 else self.notes,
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


def escaped(text: str) -> str:
    """A dollar sign gets an element of its own, where a notebook cannot pair it into mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def fragment(document: Document) -> str:
    """What a notebook shows."""
    body = verdict(document) + as_html(document.sections, MOST_ROWS)
    return f'<div class="ocfish tex2jax_ignore mathjax_ignore"><style>{STYLE}</style>\n{body}</div>'


def verdict(document: Document) -> str:
    caution = f"<p>{escaped(document.caution)}</p>" if document.caution else ""
    headline = f"<strong>{escaped(document.headline)}</strong>"
    return f'<div class="verdict {document.tone}">{headline}{caution}</div>\n'


def as_html(parts: Sequence[Section], most: int) -> str:
    return "".join(_section(part.abridged(most)) for part in parts if part.rows or part.notes)


def _section(part: Section) -> str:
    lines = [f"<h2>{escaped(part.title)}</h2>"] if part.title else []
    if part.rows:
        head = "".join(_cell("th", *pair) for pair in zip(part.header, part.columns, strict=False))
        lines += ['<div class="scroll"><table>' + (f"<thead><tr>{head}</tr></thead>" if head else "")]
        lines += ["<tbody>", *(_row(row, part) for row in part.rows), "</tbody></table></div>"]
    lines += [f"<p>{escaped(note)}</p>" for note in part.notes]
    return "\n".join(["<section>", *lines, "</section>\n"])


def _row(row: Sequence[str], part: Section) -> str:
    pairs = list(zip(row, part.columns, strict=True))
    failed = any(kind == "!" and text != "ok" for text, kind in pairs)
    labelled = not part.header and len(pairs) > 1
    cells = "".join(_cell("th" if labelled and i == 0 else "td", *pair) for i, pair in enumerate(pairs))
    return ('<tr class="failed">' if failed else "<tr>") + cells + "</tr>"


def _cell(tag: str, text: str, kind: str) -> str:
    style = _CLASSES.get(kind, "long" if any(len(word) > _LONG_WORD for word in text.split()) else "")
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{escaped(text)}</{tag}>"
