"""What a cell holds: a heading, a label, a number as spreadsheets write it, or a code for a missing value.

A number may have either decimal mark. A code is a number such as -99.99.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", ".", "?"])
_NUMERIC = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,'\u2019\s/:%eE)]*|[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN = str.maketrans({"\u2212": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](?P<part>\d*))?(?(gap)|(?:[eE](?P<power>[-+]?\d{{1,4}}))?) ?(?P<percent>%?)",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_UNGROUPED = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?", re.ASCII)
"""A number as programs write it. Most files hold no others, and are read in one go."""
_LABELS = ("label", "name", "scenario", "case", "id", "draw", "run", "note", "notes", "comment")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_SHOWN = 40
"""Characters of a cell that a message quotes."""
_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")
_FILLS = (-32768, -32767, 32767, -2147483648, -2147483647)
"""The ends of the ranges of integers, with which binary formats fill gaps."""
_HUGE = 1e20
"""From here on a value is the fill of a netCDF file, such as 1e20, -1e34 or 9.97e36, if others are not."""
_HUGE_RATIO = 1e6
"""Counts of cells or larvae can be huge too, but do not leap by this factor."""
_FAR = 2.5
"""A code is so many times further from 0 than any value on its side. An index of up to 35 still has -99."""
_UNLIKE = 10
"""The ratio at which two numbers are no longer of like size."""
_SPREADS = 3
"""So many times the range of the other values from them, a number is far outside whatever its size."""


class Stored(str):
    """A number that a workbook stores as one, so that no decimal mark is in doubt."""


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= _SHOWN else f"{cell[:_SHOWN]}...")


def fitting(cell: str, names: Collection[str]) -> list[str]:
    """The names that a heading can stand for: itself, or else those that differ only in letter case."""
    if cell in names:
        return [cell]
    folded = unicodedata.normalize("NFKC", cell).casefold()
    return [name for name in names if unicodedata.normalize("NFKC", name).casefold() == folded]


def is_text(cells: Sequence[str]) -> bool:
    """Whether a column holds words and no numbers. An amount with a unit, as in "355 t", is neither."""
    filled = [cell for cell in cells if not missing(cell)]
    return not any(map(numeric, filled)) and any(re.search(r"^\D*[^\W\d]", cell) for cell in filled)


def is_label(heading: str, cells: list[str]) -> bool:
    """A column of numbers is a label only by its heading, or as the row count that R and pandas write."""
    counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    return heading.lower() in _LABELS or (not heading and cells in counts) or is_text(cells)


def is_total(label: str) -> bool:
    return bool(re.fullmatch(r"(grand )?totals?:?|sum:?", label, re.IGNORECASE))


def missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def numeric(cell: str) -> bool:
    """Whether a cell was meant as a number or a date, readable or not."""
    return bool(_NUMERIC.fullmatch(cell)) or isinstance(cell, Uncalculated)


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark with which it is a number."""
    if isinstance(cell, Stored):
        return dict.fromkeys(_FORMS, float(cell))
    if cell.lower().lstrip("+-") in ("inf", "infinity") and numeric(cell):
        return dict.fromkeys(_FORMS, float(cell))
    found, text = {}, cell.translate(_PLAIN)
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            whole = match["whole"].replace(match["gap"] or " ", "")
            power = int(match["power"] or 0) - 2 * len(match["percent"])
            if math.isfinite(value := float(f"{match['sign']}0{whole}.{match['part'] or 0}e{power}")):
                found[mark] = value
    return found


@dataclass(frozen=True)
class Notation:
    """What is known of how one file writes its numbers."""

    marks: frozenset[str]
    """The decimal marks that it uses."""
    grouped: bool
    """Whether it separates thousands with the other mark."""
    stated: bool = False

    @classmethod
    def of(cls, cells: Sequence[str], usual: str | None, stated: str | None) -> Notation:
        """From the cells that can be read only one way. `usual` holds where none of them tells."""
        if stated is not None:
            if stated not in _FORMS:
                raise ModelError(f"decimal must be '.' or ',', not {stated!r}.")
            return cls(frozenset(stated), grouped=True, stated=True)
        if usual == "." and all(map(_UNGROUPED.fullmatch, cells)):
            return cls(frozenset(usual), grouped=False)
        marks, grouped = set[str](), False
        for cell in cells:
            if len(found := readings(cell)) == 1:
                marks.update(found)
                grouped |= any(_OTHER[mark] in cell for mark in found)
        return cls(frozenset(marks or usual or ""), grouped)

    def read_all(self, cells: Sequence[str]) -> Array:
        """The numbers, with NaN for each cell that `read` refuses."""
        if self.marks == {"."} and all(map(_UNGROUPED.fullmatch, cells)):
            values = np.array(list(map(float, cells)))
            if np.isfinite(values).all():
                return values
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            with suppress(ValueError):
                values[i] = self.read(cell)
        return values

    def objection(self, cell: str) -> str:
        """Why `read` refuses the cell."""
        try:
            self.read(cell)
        except ValueError as error:
            return str(error)
        return ""

    def read(self, cell: str) -> float:
        """The number, or a `ValueError` that says what is wrong with the cell."""
        if isinstance(cell, Uncalculated):
            raise ValueError(
                f"the formula {shown(cell)} has no saved value. Open the workbook in a spreadsheet program, "
                "recalculate it and save it."
            )
        if missing(cell):
            what = f"{shown(cell)} marks a missing value" if cell else "the cell is empty"
            raise ValueError(f"{what}. Fill in a number, or delete the row.")
        found = readings(cell)
        if self.stated:
            found = {mark: value for mark, value in found.items() if mark in self.marks}
        if not found:
            how = f" with the decimal mark {min(self.marks)!r}" if self.stated else ""
            raise ValueError(f"{shown(cell)} is not a number{how}. Write digits only, with no unit or date.")
        if len(set(found.values())) == 1:
            return found.popitem()[1]
        # A thousandfold error is at stake, so thousands are assumed only where another cell shows them.
        if len(self.marks) == 1 and ((mark := min(self.marks)) in cell or self.grouped):
            return found[mark]
        small, large = sorted(found.values(), key=abs)
        raise ValueError(
            f"{shown(cell)} is ambiguous: it could be {small:g} or {large:g}. Save the numbers without "
            "thousands separators, or state the decimal mark with the option decimal."
        )


class Suspects(NamedTuple):
    """Masks of the values that look like codes."""

    far: Array
    """Too far from the other values to be one of them."""
    doubtful: Array
    """Outside the other values, but of a size that they could reach."""


def suspects(values: Array) -> Suspects:
    """Judge each value that is written like a code against those that are not. NaN is ignored."""
    finite = np.isfinite(values)
    codes = [value for value in np.unique(values[finite]).tolist() if _could_be_code(value)]
    others = values[finite & ~np.isin(values, codes)]
    outside = [code for code in codes if _is_outside(code, others)]
    far = [code for code in outside if not _is_within_reach(code, others)]
    return Suspects(np.isin(values, far), np.isin(values, outside) & ~np.isin(values, far))


def _digits(value: float) -> str:
    """To single precision, in which -99.9 is -99.900002."""
    return f"{value:.0f}" if value.is_integer() else f"{value:.7g}"


def _could_be_code(value: float) -> bool:
    return abs(value) >= _HUGE or value in _FILLS or bool(_NINES.fullmatch(_digits(value)))


def _is_short(code: float) -> bool:
    """Real data often hit -9, -9.9, -99, 99 or 999, and seldom a longer run of nines."""
    return _digits(code) in ("-9", "-9.9", "-99", "99", "999")


def _is_outside(code: float, others: Array) -> bool:
    if not others.size:
        return -_HUGE < code < 0 and not _is_short(code)
    size = np.abs(others).max()
    if abs(code) >= _HUGE:
        return bool(abs(code) > _HUGE_RATIO * size > 0)
    return bool(code < _FAR * min(others.min(), 0) if code < 0 else code > _FAR * size > 0)


def _is_within_reach(code: float, others: Array) -> bool:
    if not _is_short(code):
        return False
    size = np.abs(others).max()
    if code == -9:  # a code in ICES surveys, but too ordinary a number to refuse
        return True
    if code > 0:
        return bool(code <= _UNLIKE * size)
    like_size = -code <= _FAR * size and np.median(np.abs(others)) <= _UNLIKE * -code
    return bool(like_size and (others.size == 1 or others.min() - code <= _SPREADS * np.ptp(others)))


def visible(text: str) -> str:
    """Without the marks of no width that come along when text is pasted."""
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text
