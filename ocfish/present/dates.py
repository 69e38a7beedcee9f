"""Times as the reader is to see them: years, if the problem has an origin."""

from __future__ import annotations

from ocfish.present.text import number
from ocfish.results.records import Description

_DIGITS = 7
"""Of a year, which leaves three decimals: about a third of a day."""


def date(about: Description, t: float) -> str:
    """The year, without a thousands separator, or else the time itself."""
    return number(t) if about.origin is None else f"{about.origin + t:.{_DIGITS}g}"


def moment(about: Description, t: float) -> str:
    """A time as it stands in a sentence."""
    if about.origin is not None:
        return date(about, t)
    return f"step {t:,.0f}" if about.discrete else f"t = {number(t, 5)}"


def time_label(about: Description) -> str:
    return "year" if about.origin is not None else "step" if about.discrete else "time"
