"""Numbers, dates, lists and tables as plain text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence

from ocfish.results.records import Description, Quantity

WIDTH = 100
FULL_DIGITS = 10
"""For a number that the user gave."""
_YEAR_DIGITS = 7
"""This leaves a year three decimals: about a third of a day."""


def number(value: float, digits: int = 6) -> str:
    """To so many significant digits, with thousands separated; the whole part is never rounded."""
    if 1000 <= abs(value) < 1e13:
        text = f"{value:,.{max(0, digits - 1 - int(math.log10(abs(value))))}f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    return f"{value + 0.0:.{digits}g}"  # adding zero drops the sign of -0.0


def amount(value: float, unit: str, digits: int = 6) -> str:
    return f"{number(value, digits)} {unit}".rstrip()


def with_unit(name: str, unit: str) -> str:
    """In square brackets, since "x (t)" would read as a function of time and not as tonnes."""
    return f"{name} [{unit}]" if unit else name


def counted(count: float, noun: str) -> str:
    """Such as "1 step" or "1,000 steps"."""
    return f"{count:,.0f} {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def extent(low: float, high: float, digits: int = 6) -> str:
    return f"{number(low, digits)} to {number(high, digits)}"


def small(value: float) -> str:
    """An error, for which two digits are enough."""
    return "0" if value == 0 else f"{value:.1e}"


def listing(items: Sequence[str], most: int) -> str:
    """Items joined by commas, with those beyond `most` only counted."""
    if len(items) <= most + 1:
        return ", ".join(items)
    return f"{', '.join(items[:most])} and {len(items) - most:,} more"


def table(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Lines with columns aligned left or right, by the "<" or ">" for each. An empty row is a gap."""
    widths = [max(len(row[i]) for row in rows if len(row) > i) for i in range(len(align))]
    return [
        "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, align, widths, strict=False)).rstrip()
        for row in rows
    ]


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """Lines of at most `WIDTH` characters, after the given prefixes."""
    glued = text.replace(" = ", "\0=\0")  # a name stays on the line of its value
    lines = textwrap.wrap(glued, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [first]


def notes(sentences: Iterable[str]) -> list[str]:
    return [line for sentence in sentences for line in wrapped(sentence, "Note: ", " " * 6)]


def date(about: Description, t: float) -> str:
    """The year, without a thousands separator, or else the time itself."""
    return number(t) if about.origin is None else f"{about.origin + t:.{_YEAR_DIGITS}g}"


def moment(about: Description, t: float) -> str:
    """A time as it stands in a sentence."""
    if about.origin is not None:
        return date(about, t)
    return f"step {t:,.0f}" if about.discrete else f"t = {number(t, 5)}"


def time_label(about: Description) -> str:
    return "year" if about.origin is not None else "step" if about.discrete else "time"


def discounting(about: Description) -> str:
    return f"discount rate {number(about.discount)}" if about.discount else "not discounted"


def limits(q: Quantity) -> str:
    lower, upper = number(q.lower, FULL_DIGITS), number(q.upper, FULL_DIGITS)
    if q.lower == q.upper:
        return f"exactly {lower}"
    if q.lower == -math.inf:
        return "none" if q.upper == math.inf else f"at most {upper}"
    return f"at least {lower}" if q.upper == math.inf else f"{lower} to {upper}"
