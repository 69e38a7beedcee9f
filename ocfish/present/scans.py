"""A scan as CSV and as text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ocfish.files import PathLike, write_text
from ocfish.present.text import listing, number, table, wrapped
from ocfish.results.csv_text import csv_line, one_line
from ocfish.results.scan import Columns, Record

_ROWS, _REASONS, _INPUTS = 20, 5, 6
_RIVALS = 2
"""More would not fit on the line of a case."""


def write_csv(header: Sequence[str], records: Iterable[Record], path: PathLike) -> None:
    text = "".join(f"{csv_line(cells)}\r\n" for cells in (header, *(r.values() for r in records)))
    # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
    write_text(path, text if text.isascii() else f"\ufeff{text}")


@dataclass
class Digest:
    """The counts, the first rows and the first failures of a scan of any length."""

    name: str
    columns: Columns
    counts: Counter[str] = field(default_factory=Counter)
    first: list[Record] = field(default_factory=list)
    failures: list[Record] = field(default_factory=list)

    @property
    def failed(self) -> int:
        return self.counts.total() - self.counts["solved"]

    def add(self, record: Record) -> None:
        self.counts[record["status"]] += 1
        if len(self.first) < _ROWS:
            self.first.append(record)
        if record["error"] and len(self.failures) < _REASONS:
            self.failures.append(record)

    def __str__(self) -> str:
        total, columns = self.counts.total(), self.columns
        tally = "".join(f", {count:,} {status}" for status, count in self.counts.most_common())
        shown = ["case", *["label"] * columns.labelled, *columns.inputs[:_INPUTS], "objective", "status"]
        optimality, _, rivals = columns.claims
        contested = any(record[rivals] for record in self.first)
        shown += [optimality, *[rivals] * contested]
        rows = [shown, *([_cell(record[name]) for name in shown] for record in self.first)]
        lines = [f"Scan of {self.name}: {total:,} case{'s' * (total != 1)}{tally}.", ""]
        words = ("label", "status", optimality, rivals)
        lines += table(rows, "".join("<" if name in words else ">" for name in shown))
        lines += [f"and {total - _ROWS:,} more"] * (total > _ROWS) + self._evidence()
        lines += [""] * bool(self.failures)
        for record in self.failures:
            lines += wrapped(f"Case {_cell(record['case'])}: {one_line(record['error'])}", "", "  ")
        lines += [f"{self.failed - _REASONS:,} more failed."] * (self.failed > _REASONS)
        return "\n".join(lines)

    def _evidence(self) -> list[str]:
        """The sentences behind the optimality of the rows that are shown, each with its cases."""
        optimality, evidence, _ = self.columns.claims
        cases: dict[str, list[str]] = {}
        for record in self.first:
            if record[evidence]:
                sentence = f"{record[optimality]}: {one_line(record[evidence])}"
                cases.setdefault(sentence, []).append(_cell(record["case"]))
        lines = [""] * bool(cases)
        for sentence, numbers in list(cases.items())[:_REASONS]:
            lines += wrapped(
                f"Case{'s' * (len(numbers) > 1)} {listing(numbers, _REASONS)}, {sentence}.", "", "  "
            )
        return lines


def _cell(value: object) -> str:
    if isinstance(value, list):
        return "; ".join(map(_cell, value[:_RIVALS])) + "; ..." * (len(value) > _RIVALS)
    return "" if value is None else number(value, 7) if isinstance(value, float) else one_line(value)[:40]
