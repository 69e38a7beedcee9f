"""Numbers as spreadsheets write them, with either decimal mark."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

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


def missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def numeric(cell: str) -> bool:
    """Whether a cell was meant as a number or a date, readable or not."""
    return bool(_NUMERIC.fullmatch(cell))


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark with which it is a number."""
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
    def of(cls, cells: Iterable[str], usual: str | None, stated: str | None) -> Notation:
        """From the cells that can be read only one way. `usual` holds where none of them tells."""
        if stated is not None:
            if stated not in _FORMS:
                raise ModelError(f"decimal must be '.' or ',', not {stated!r}.")
            return cls(frozenset(stated), grouped=True, stated=True)
        marks, grouped = set[str](), False
        for cell in cells:
            if len(found := readings(cell)) == 1:
                marks.update(found)
                grouped |= any(_OTHER[mark] in cell for mark in found)
        return cls(frozenset(marks or usual or ""), grouped)

    def read(self, cell: str) -> float:
        """The number, or a `ValueError` that says what is wrong with the cell."""
        shown = repr(cell if len(cell) <= 40 else f"{cell[:40]}...")
        if missing(cell):
            what = f"{shown} marks a missing value" if cell else "the cell is empty"
            raise ValueError(f"{what}. Fill in a number, or delete the row.")
        found = readings(cell)
        if self.stated:
            found = {mark: value for mark, value in found.items() if mark in self.marks}
        if not found:
            how = f" with the decimal mark {min(self.marks)!r}" if self.stated else ""
            raise ValueError(f"{shown} is not a number{how}. Write digits only, with no unit or date.")
        if len(set(found.values())) == 1:
            return found.popitem()[1]
        # A thousandfold error is at stake, so thousands are assumed only where another cell shows them.
        if len(self.marks) == 1 and ((mark := min(self.marks)) in cell or self.grouped):
            return found[mark]
        small, large = sorted(found.values(), key=abs)
        raise ValueError(
            f"{shown} is ambiguous: it could be {small:g} or {large:g}. Save the numbers without thousands "
            "separators, or state the decimal mark with the option decimal."
        )
