"""Cells and lines of CSV that a spreadsheet or a terminal can open safely."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from numbers import Real


def csv_line(cells: Iterable[object]) -> str:
    """One line, without its ending. Numbers keep every digit, and text stays text in a spreadsheet."""
    line = io.StringIO()
    shown = (c if c is None or isinstance(c, Real) else as_text(one_line(c)) for c in cells)
    csv.writer(line, lineterminator="").writerow(shown)
    return line.getvalue()


def as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def one_line(value: object) -> str:
    """On one line, and without the codes that steer a terminal."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(value)).split())
